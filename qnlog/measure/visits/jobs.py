"""Jobs, known by their ids: each runs from its first event to its last."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qnlog.compiling import compiled
from qnlog.engine.grouping import Groups
from qnlog.engine.rows import (
    DEVICE_TYPE,
    NEVER,
    NO_DEVICE,
    NONE,
    Array,
    Kind,
    Rows,
    concatenate,
    events_at,
    is_uniform,
    only,
    size,
)
from qnlog.engine.spool import Spool
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.profile import steps
from qnlog.measure.time.sample import OUTSIDE
from qnlog.measure.time.sampler import Sampler
from qnlog.measure.time.tally import Tally

_IN_SYSTEM = steps([Kind.ARRIVAL], [Kind.COMPLETION, Kind.DROP])[None, :]
_MOVE = ("time", "source", "target", "history")
# A move's history is the device before, and how many of up to so many steps the job has made.
_STEPS_TOLD_APART = 16


@dataclass(frozen=True)
class Jobs:
    """By slice: jobs begun, jobs done, and job-seconds. By device: the mean visits of the jobs that ran whole."""

    begun: Array
    done: Array
    area: Array
    visits_per_job: Array


@dataclass
class JobSums:
    """Of some jobs: their beginnings and ends, all their `stays`, and the visits of those that ran whole."""

    tally: Tally
    stays: int
    whole_jobs: int
    whole_visits: Array

    @classmethod
    def of_none(cls, grid: Grid, devices: int) -> Self:
        return cls(Tally(grid, _IN_SYSTEM), 0, 0, np.zeros(devices, np.int64))

    def merge(self, other: Self) -> None:
        self.tally.merge(other.tally)
        self.stays += other.stays
        self.whole_jobs += other.whole_jobs
        self.whole_visits[: len(other.whole_visits)] += other.whole_visits

    def as_jobs(self) -> Jobs:
        begun, done = self.tally.count(Kind.ARRIVAL)[0], self.tally.count(Kind.COMPLETION)[0]
        return Jobs(begun, done, self.tally.area()[0], np.divide(self.whole_visits, max(self.whole_jobs, 1)))


@dataclass(frozen=True)
class JobFollower:
    """Jobs in flight as the log begins arrive at `before_all`. Visits to the `system` device are no part of a route."""

    grid: Grid
    devices: int
    system: int | None
    before_all: int

    def follow(self, visits: Rows, first: Array, last: Array, sampler: Sampler | None, user_events: Spool) -> JobSums:
        """`visits` are all those of some jobs, repaired and in order of job, with the `first` and `last` time of each.

        `user_events` gets the beginning and end of each job that has a user.
        """
        jobs, whole_visits = Groups.by(visits["job"]), np.zeros(self.devices, np.int64)
        (begin, end), done = np.empty((2, len(jobs.firsts)), np.int64), np.empty(len(jobs.firsts), bool)
        columns = first, last, visits["end"], visits["dropped"], visits["device"]
        _sum_up(begin, end, done, whole_visits, jobs.firsts, jobs.ends, *columns, self.before_all)
        whole = done & (begin != self.before_all)
        if sampler:
            sampler.add_jobs(begin, end, whole)
            moves = np.empty((len(_MOVE), size(visits) + len(begin)), np.int64)
            routes = jobs.only(whole).sorted_by(first, last, visits["device"])
            count = _trace(
                moves, routes, first, last, visits["device"], NO_DEVICE if self.system is None else self.system
            )
            sampler.add_moves(dict(zip(_MOVE, moves[:, :count], strict=True)))

        end = np.where(end == NEVER, NONE, end)
        nowhere = np.zeros(len(begin), DEVICE_TYPE)
        leaves = np.where(done, Kind.COMPLETION, Kind.DROP)
        events = concatenate([events_at(begin, Kind.ARRIVAL, nowhere), events_at(end, leaves, nowhere)])
        if (visits["user"][:1] if is_uniform(visits["user"]) else visits["user"]).max() != NONE:
            user = np.maximum.reduceat(visits["user"], jobs.firsts)
            user = np.concatenate([user, user[end != NONE]])
            user_events.append(only({"user": user, "time": events["time"], "kind": events["kind"]}, user != NONE))
        return JobSums(Tally.of(events, self.grid, _IN_SYSTEM), size(visits), int(whole.sum()), whole_visits)


@compiled(fills=4)
def _sum_up(
    begin: Array, end: Array, done: Array, whole_visits: Array, firsts: Array, ends: Array,
    first: Array, last: Array, left_at: Array, dropped: Array, device: Array, before_all: int,
) -> None:  # fmt: skip
    """A job is done if it has ended, was served somewhere, and was not dropped at its end."""
    for job in range(len(firsts)):
        begun, ended, last_dropped, was_served = NEVER, NONE, NONE, False
        for row in range(firsts[job], ends[job]):
            begun, ended = min(begun, first[row]), max(ended, last[row])
            last_dropped = max(last_dropped, last[row] if dropped[row] else NONE)
            was_served |= left_at[row] != NONE and not dropped[row]
        begin[job], end[job], done[job] = begun, ended, was_served and last_dropped < ended < NEVER
        if done[job] and begun != before_all:
            for row in range(firsts[job], ends[job]):
                whole_visits[device[row]] += left_at[row] != NONE and not dropped[row]


@compiled(fills=1)
def _trace(moves: Array, routes: Groups, first: Array, last: Array, device: Array, system: int) -> int:
    """A job enters as its first visit begins, and moves on as each visit ends. Returns the count of moves."""
    count = 0
    for job in range(len(routes.firsts)):
        source, step = OUTSIDE, 0
        for place in range(routes.firsts[job], routes.ends[job]):
            row = routes.order[place]
            if device[row] == system:
                continue
            if not step:
                moves[0, count], moves[1, count], moves[3, count] = first[row], OUTSIDE, 0
                count += 1
            moves[2, count - 1] = device[row]
            moves[0, count], moves[1, count], moves[2, count] = last[row], device[row], OUTSIDE
            moves[3, count] = (source + 1) * _STEPS_TOLD_APART + min(step, _STEPS_TOLD_APART - 1)
            source, step, count = int(device[row]), step + 1, count + 1
    return count
