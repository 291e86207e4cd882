"""Measures one log from its events and its finished jobs as they come, on premises that may yet be revised.

What stands in for a lost line rests on the means of the whole log. So a device at which one seems lost is held back:
its events go to a spool from then on, and are swept at the end.
"""

from collections import deque
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np

from qnlog.engine.beside import Beside
from qnlog.engine.kernels import each
from qnlog.engine.nearly_in_order import NotInOnePassError, TimeOrder
from qnlog.engine.ordering import ranges, sorted_by
from qnlog.engine.rows import NEVER, NONE, Array, Kind, Rows, lengthened, mixed, only, take
from qnlog.engine.spool import Spool
from qnlog.ingest.log import Log
from qnlog.measure.passes.passed import Passed, are_jobs_known, follow_broken
from qnlog.measure.passes.premises import Premises
from qnlog.measure.passes.time_pass import TimePass, columns_to_sweep
from qnlog.measure.time.occupancy import Bins
from qnlog.measure.time.profile import LOST_LINES
from qnlog.measure.time.sweep_loop import PROBE
from qnlog.measure.visits.repair import Repairer

# The sweep has a thread of its own, which may fall so many batches behind.
_SWEEPS_BEHIND = 4


class Stream:
    """It sweeps `beside`, and keeps its few rows in the `space` of that spool.

    `stays` gets the whole visits to devices that log no starts.
    """

    def __init__(self, premises: Premises, beside: Beside, space: Spool, stays: Spool | None = None) -> None:
        self.premises, self._beside, self._stays = premises, beside, stays
        self.follower = premises.follower(premises.has_ids)
        self._followed = self.follower.nothing_yet()
        self._broken, self._user_events, self._held_back = (space.branch() for _ in range(3))
        self._by_time = TimeOrder()
        self._timed: TimePass | None = None
        self._sweeping: deque[Future[None]] = deque()
        # By device: the time after which its events are held back, and whether any visit to it was broken.
        self._swept_until = np.full(len(premises.log.codes), NEVER)
        self._had_broken = np.zeros(len(premises.log.codes), bool)
        self._had_visits_without_ids, self._assumed_digest = False, 0

    @property
    def repairer(self) -> Repairer:
        """It knows only the whole visits so far."""
        return self.premises.repairer(self._followed.whole)

    def revise(self, so_far: Log, bins: Bins | None = None) -> None:
        """Takes in new devices, and new kinds of line at those of which nothing has been summed up yet."""
        earlier, changes, devices = self.premises, self.premises.changes_in(so_far), len(so_far.codes)
        if not changes.any():
            return
        counted = {name: getattr(so_far, name) for name in ("codes", "counts", "events_without_job")}
        self.premises = premises = replace(earlier, log=replace(earlier.log, **counted), bins=bins)
        self._wait_for_sweeps()
        known = len(earlier.log.codes)
        is_summed_up = (self._followed.whole.count > 0) | (self._timed.sweeper.has_met if self._timed else False)
        is_summed_up |= self._had_broken & (earlier.has_ids != premises.has_ids[:known])
        splits_a_bin = self._timed and bins and earlier.bins and not np.isin(bins.edges, earlier.bins.edges).all()
        if (changes[:known] & is_summed_up).any() or splits_a_bin:
            raise NotInOnePassError
        self.follower = premises.follower(premises.has_ids)
        followed, self._followed = self._followed, self.follower.nothing_yet()
        self._followed.merge(followed)
        self._swept_until = lengthened(self._swept_until, devices, NEVER)
        self._had_broken = lengthened(self._had_broken, devices)
        if self._timed:
            self._timed.revise(premises)

    def add(self, events: Rows) -> None:
        events = {name: events[name] for name in columns_to_sweep("stay" in events)}
        is_late = self._holds_back and events["time"].min(initial=NEVER) <= self._by_time.released_until
        self._by_time.add(self._without_held_back(events) if is_late else events)

    def follow(self, visits: Rows) -> None:
        """They are in order of job, and either none has a job or they are all those of some jobs."""
        broken, probes = Spool(may_spill=False), Spool(may_spill=False)
        self._had_visits_without_ids |= bool((visits["job"][:1] == NONE).any())
        self._followed.merge(self.follower.follow(visits, broken, probes, self._user_events))
        for rows in broken.batches():
            self._broken.append(rows)
            self._had_broken[rows["device"]] = True
            assumed = self.repairer.repair(rows)[1]
            is_lost = np.isin(assumed["kind"], LOST_LINES) & (assumed["time"] != self.premises.before_all)
            self.hold_back(assumed["device"][is_lost])
            self.add(assumed)
        for rows in probes.batches():
            self.add(rows)
            if self._stays:
                self._stays.append(rows)

    def await_job_end(self, visits: Rows) -> None:
        """Holds back the devices at which these visits, of jobs that are not over, will add events to the log's."""
        self.hold_back(self.repairer.repair(visits)[1]["device"])
        self.hold_back(visits["device"][self._is_probed.take(visits["device"])])

    def hold_back(self, codes: Array) -> None:
        self._swept_until[codes] = np.minimum(self._swept_until[codes], self._by_time.released_until)

    def sweep(self, until: int) -> None:
        """No more events may come at or before that time, except of devices that are held back."""
        if self._timed is None and self._by_time.has_any_by(until):
            lacks_ids = self._had_visits_without_ids or not self.premises.has_ids.all()
            self._timed = TimePass(self.premises, lacks_ids, self._initial_levels())
        if self._timed is None:
            return
        # What compares devices needs the events of all in one order.
        if self._holds_back and (self._timed.across.entries or self._is_probed.any()):
            self.hold_back(np.arange(len(self._swept_until)))
        if (events := self._by_time.release(until, *self._columns)) is None:
            return
        events = self._without_held_back(events) if self._holds_back else events
        self._assumed_digest += _digest(take(events, _is_assumed(events)))
        self._sweeping.append(self._beside.start(_sweep_on, self._timed, events, self._unpaired))
        self._wait_for_sweeps(but=_SWEEPS_BEHIND)

    def finish(self, premises: Premises) -> Passed:
        """Checks its own premises against the true ones. Every job must have been followed, and every time swept."""
        self._wait_for_sweeps()
        log, followed, paired, timed = premises.log, self._followed, self.follower.paired, self._timed
        if timed is None or not self.premises.would_measure_as(premises):
            raise NotInOnePassError
        with Spool() as assumed:
            follow_broken(premises, self.follower, followed, self._broken, assumed, self._user_events)
            for events in assumed.batches():
                is_held = events["time"] > self._swept_until.take(events["device"])
                self._held_back.append(take(events, is_held))
                self._assumed_digest -= _digest(take(events, ~is_held))
        was_repaired_alike = self._assumed_digest % 2**64 == 0
        do_ids_match = followed.whole.ids_match(premises.profile)[paired].all()
        needs_no_rows = are_jobs_known(log, followed) or (timed.across.entries and not log.has_role("user"))
        if not (was_repaired_alike and do_ids_match and needs_no_rows):
            raise NotInOnePassError
        with ranges(self._held_back.stored, "time", *self._columns) as parts:
            for events in each("Sweeping", partial(sorted_by, key="time"), parts):
                timed.add(events)
        if not np.array_equal(timed.sweeper.least_initial(self._unpaired), timed.initial):
            raise NotInOnePassError
        self._timed = None
        return Passed.of(premises, paired, followed, timed, self._user_events)

    @property
    def _is_probed(self) -> Array:
        return self.premises.profile.follows_only_present & self.follower.paired

    @property
    def _columns(self) -> tuple[str, ...]:
        return columns_to_sweep(bool(self._is_probed.any()))

    @property
    def _unpaired(self) -> Array:
        return self.premises.unpaired_levels(self.follower.paired)

    @property
    def _holds_back(self) -> bool:
        return bool(self._swept_until.min() < NEVER)

    def _without_held_back(self, events: Rows) -> Rows:
        """Spools those. The assumed ones among them are left out, as they are made afresh at the end."""
        is_held = events["time"] > self._swept_until.take(events["device"])
        self._held_back.append(only(events, is_held & ~_is_assumed(events)))
        return take(events, ~is_held)

    def _wait_for_sweeps(self, but: int = 0) -> None:
        while len(self._sweeping) > but:
            self._sweeping.popleft().result()

    def _initial_levels(self) -> Array | None:
        """Those that the first rows call for. It must be asked before any are let go."""
        if not self._unpaired.any():
            return None
        trial = TimePass(replace(self.premises, sample_share=None), needs_entries=False)
        trial.add(self._by_time.earliest(*self._columns))
        return trial.sweeper.least_initial(self._unpaired)


def _sweep_on(timed: TimePass, events: Rows, unpaired: Array) -> None:
    timed.add(events)
    if unpaired.any() and (timed.sweeper.least_initial(unpaired) > timed.initial).any():
        raise NotInOnePassError


def _is_assumed(events: Rows) -> Array:
    return (events["kind"] > Kind.BUSY_END.value) & (events["kind"] < PROBE)


def _digest(events: Rows) -> int:
    """The same for the same events, in any order and any batches, once summed modulo 2^64."""
    return int(mixed(events["time"], events["device"], events["kind"]).sum())
