"""The pass over visits: pairs events, repairs what is missing, and spools what later passes need."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from qnlog.ingest.log import Log
from qnlog.measure.excerpt import Excerpt
from qnlog.measure.overtaking import places_gained
from qnlog.measure.pairing import pair_events
from qnlog.measure.profile import Profile
from qnlog.measure.repair import Repairer, WholeVisits, first_time, is_whole, last_time
from qnlog.stream.rows import NEVER, NONE, Array, Kind, Rows, take
from qnlog.stream.spool import Spool


@dataclass(frozen=True)
class Pairing:
    """By device: whether its visits are `paired`, whether its ids failed to match, and its jobs in flight.

    `gained` counts, where no starts are logged, the visits that got so many places ahead of their turn.
    """

    paired: Array
    mismatched: Array
    in_flight_at_start: Array
    in_flight_at_end: Array
    gained: Array


def follow_visits(
    log: Log, profile: Profile, before_all: int, assumed: Spool, probes: Spool, stays: Spool, excerpt: Excerpt | None
) -> Pairing:
    """Fills three spools.

    `assumed` gets the events that stand in for missing lines. `probes` gets the arrival and stay of each whole visit
    to a device that logs no starts. `stays` gets each visit that belongs to a known job.
    """
    has_ids = log.events_without_job == 0
    with Spool() as paired_events:
        for visits in _pair(log, has_ids):
            paired_events.append(visits)

        def all_visits() -> Iterator[Rows]:
            return chain(log.visits.batches(), paired_events.batches())

        whole = WholeVisits(profile, all_visits())
        paired = has_ids & whole.ids_match
        repairer = Repairer(profile, whole, log.first, log.last, before_all)
        at_start, at_end = np.zeros((2, len(paired)), np.int64)
        for visits in all_visits():
            visits = visits if paired.all() else take(visits, paired[visits["device"]])
            device = visits["device"]
            are_whole = is_whole(visits, profile)
            if excerpt:
                excerpt.add_visits(take(visits, are_whole & (profile.follows_present | profile.follows_starts)[device]))
            probed = take(visits, profile.follows_only_present[device] & are_whole)
            probes.append(
                {"time": probed["arrival"], "device": probed["device"], "stay": probed["end"] - probed["arrival"]}
            )
            visits, events = repairer.repair(visits)
            assumed.append(events)
            stay = {name: visits[name] for name in ("job", "user", "device", "dropped")}
            stay |= {"begin": first_time(visits), "end": last_time(visits), "ended": visits["end"] != NONE}
            stays.append(take(stay, visits["job"] != NONE))
            at_start += np.bincount(device[stay["begin"] == before_all], minlength=len(paired))
            at_end += np.bincount(device[stay["end"] == NEVER], minlength=len(paired))
    return Pairing(paired, has_ids & ~paired, at_start, at_end, places_gained(probes, len(paired)))


def _pair(log: Log, has_ids: Array) -> Iterator[Rows]:
    with Spool() as pairable:
        for events in log.events.batches():
            chosen = has_ids[events["device"]] & (events["kind"] <= Kind.DROP)
            pairable.append(events if chosen.all() else take(events, chosen))
        yield from pair_events(pairable)
