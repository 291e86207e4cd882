"""What is done with all the visits of some jobs. Jobs with a line missing wait until the whole visits are known."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qnlog.engine.rows import NEVER, NONE, Array, Kind, Rows, only, size, take
from qnlog.engine.spool import Spool
from qnlog.measure.time.profile import Profile
from qnlog.measure.time.sampler import Sampler
from qnlog.measure.time.sweep_loop import PROBE
from qnlog.measure.visits.jobs import JobFollower, JobSums
from qnlog.measure.visits.repair import Repairer, WholeVisits, first_time, is_whole, last_time


@dataclass
class Followed:
    """`in_flight` has each device's jobs at the start of the log, and at its end."""

    whole: WholeVisits
    in_flight: Array
    jobs: JobSums | None
    sampler: Sampler | None

    def merge(self, other: Self) -> None:
        """The other may know only the first of its devices."""
        self.whole.merge(other.whole)
        self.in_flight[:, : other.in_flight.shape[1]] += other.in_flight
        if self.jobs and other.jobs:
            self.jobs.merge(other.jobs)
        if self.sampler and other.sampler:
            self.sampler.merge(other.sampler)


@dataclass(frozen=True)
class VisitFollower:
    """It follows the visits to `paired` devices. They come in order of job, and either all have a job or none has."""

    profile: Profile
    paired: Array
    jobs: JobFollower
    sampler: Sampler | None

    def nothing_yet(self) -> Followed:
        """For the others to be merged into."""
        return replace(self._blank(), jobs=JobSums.of_none(self.jobs.grid, len(self.paired)))

    @property
    def are_all_events_pairable(self) -> bool:
        return bool(self.paired.all() and not self.profile.follows_busy.any())

    def is_pairable(self, events: Rows) -> Array:
        if self.are_all_events_pairable:
            return np.ones(size(events), bool)
        return self.paired.take(events["device"]) & (events["kind"] <= Kind.DROP)

    def pairable(self, events: Rows) -> Rows:
        return only(events, self.is_pairable(events))

    def follow(self, visits: Rows, broken: Spool, probes: Spool, user_events: Spool) -> Followed:
        """`broken` gets the visits of each job that has one that is not whole.

        `probes` gets the arrival and stay of each whole visit to a device that logs no starts.
        """
        profile, found = self.profile, self._blank()
        visits = _at(visits, self.paired)
        are_whole = is_whole(visits, profile)
        found.whole.add(whole := only(visits, are_whole))
        if found.sampler:
            found.sampler.add_visits(_at(whole, profile.follows_present | profile.follows_starts))
        probed = _at(whole, profile.follows_only_present)
        probe = {"time": probed["arrival"], "device": probed["device"], "kind": np.full(size(probed), PROBE, np.int8)}
        probes.append(probe | {"stay": probed["end"] - probed["arrival"]})
        if whole is not visits:
            waits = ~are_whole if visits["job"][0] == NONE else np.isin(visits["job"], visits["job"][~are_whole])
            broken.append(take(visits, waits))
            visits = take(visits, ~waits)
        self._follow_jobs(found, visits, first_time(visits), last_time(visits), user_events)
        return found

    def follow_broken(self, repairer: Repairer, visits: Rows, assumed: Spool, user_events: Spool) -> Followed:
        """`assumed` gets the events that stand in for missing lines."""
        found = self._blank()
        visits, events = repairer.repair(visits)
        assumed.append(events)
        first, last = first_time(visits), last_time(visits)
        for jobs, at_edge in zip(found.in_flight, (first == repairer.before_all, last == NEVER), strict=True):
            jobs += np.bincount(visits["device"][at_edge], minlength=len(jobs))
        self._follow_jobs(found, visits, first, last, user_events)
        return found

    def _follow_jobs(self, found: Followed, visits: Rows, first: Array, last: Array, user_events: Spool) -> None:
        if found.sampler:
            found.sampler.add_for_replay(visits, first)
        if size(visits) and visits["job"][0] != NONE:
            found.jobs = self.jobs.follow(visits, first, last, found.sampler, user_events)

    def _blank(self) -> Followed:
        devices = len(self.paired)
        return Followed(
            WholeVisits(devices), np.zeros((2, devices), np.int64), None, self.sampler and self.sampler.blank()
        )


def _at(visits: Rows, devices: Array) -> Rows:
    if devices.all():
        return visits
    return only(visits, devices.take(visits["device"])) if devices.any() else take(visits, slice(0))
