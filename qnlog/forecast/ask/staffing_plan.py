"""The servers needed in each hour of a day or a week, for the targets to hold for the jobs that arrive in each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

import numpy as np

from qnlog.engine.rows import SECOND, Array, begins_run
from qnlog.forecast.methods.changed_replay import ChangedReplay, ReplayedJobs
from qnlog.formatting import to_datetime
from qnlog.measure.time.occupancy import WEEK, Bins
from qnlog.model.goals import Goal
from qnlog.model.replaying.trace import by_job

HOUR = 3600 * SECOND
# Weekdays differ if their loads spread by this share, as one quiet day makes them.
_WEEKLY_SWING = 0.2
_MAX_POOLS, _MAX_ROUNDS = 3, 25
# A change in one hour is felt in the next, so only every third is tried at once.
_STRIDE = 3
# An hour whose service alone misses a target is asked to come this near to its best.
_NEAR_BEST = 1.05
_PLENTY = 10**6


@dataclass(frozen=True)
class Plan:
    """By device: the servers in each hour of one cycle, and its server-hours, `planned` and `today`."""

    hours: dict[str, list[dict[str, Any]]]
    server_hours: dict[str, dict[str, float]]


def staffing_plan(replay: ChangedReplay, goals: Sequence[Goal], bins: Bins, zone: tzinfo) -> Plan | None:
    planner = _Planner(replay, goals, bins)
    if not planner.names or (sizes := planner.solve()) is None:
        return None
    first = int(planner.marks[0]) + int(np.argmax(planner.slots == 0)) * HOUR * (len(planner.slots) > 2 * planner.cycle)
    at = np.flatnonzero(planner.marks[:-1] >= first)[: planner.cycle]
    today = {name: planner.servers_today(name) for name in planner.names}
    hours = {
        name: [
            {
                "start": to_datetime(int(planner.marks[i]), zone),
                "end": to_datetime(int(planner.marks[i + 1]), zone),
                "servers": int(own[planner.slots[i]]),
                "today": round(float(today[name][planner.slots[i]]), 1),
            }
            for i in at
        ]
        for name, own in zip(planner.names, sizes, strict=True)
    }
    planned = {name: float(own.sum()) for name, own in zip(planner.names, sizes, strict=True)}
    return Plan(
        hours, {name: {"planned": planned[name], "today": round(float(today[name].sum()), 1)} for name in hours}
    )


class _Planner:
    """`marks` are the hours of the period, and `slots` their places in the cycle. Sizes are by pool and slot."""

    def __init__(self, replay: ChangedReplay, goals: Sequence[Goal], bins: Bins) -> None:
        self._replay, self._goals, self._origin = replay, goals, int(bins.edges[0])
        offset = int(bins.wall[-1] - bins.edges[-2])
        self.marks = (
            np.arange((self._origin + offset) // HOUR, (bins.edges[-1] - 1 + offset) // HOUR + 2) * HOUR - offset
        )
        nearest = np.searchsorted(bins.edges[1:-1], self.marks[:-1], "right").clip(1, len(bins) - 1)
        wall_hours = (self.marks[:-1] + bins.wall[nearest] - bins.edges[nearest]) // HOUR
        self._now = replay.run()
        arrivals = np.bincount(self._hour_of(self._now), minlength=len(wall_hours))
        self.cycle = _cycle_of(wall_hours, arrivals)
        # Day 4 since the epoch was a Monday.
        self.slots = (wall_hours - 4 * 24) % self.cycle
        self._is_open = np.bincount(self.slots, arrivals, self.cycle) > 0
        busiest = sorted(self._now.utilizations, key=lambda name: -self._now.utilizations[name])
        self.names = busiest[:_MAX_POOLS]

    def solve(self) -> Array | None:
        sizes = np.full((len(self.names), self.cycle), _PLENTY) * self._is_open
        best = self._run(sizes)
        if not all(best.value(goal) <= goal.limit for goal in self._goals):
            return None
        limits = np.maximum([[goal.limit] for goal in self._goals], _NEAR_BEST * self._values(best))
        for row in reversed(range(len(self.names))):
            sizes = self._fewest(sizes, row, limits)
        # Hours that could not meet a target on their own may leave the whole short of it.
        for _ in range(_MAX_ROUNDS):
            outcome = self._run(sizes)
            if all(outcome.value(goal) <= goal.limit for goal in self._goals):
                return sizes
            waits = np.bincount(self.slots[self._hour_of(outcome)], outcome.wait, self.cycle)
            sizes = sizes + (waits >= np.quantile(waits[self._is_open], 1 - 1 / _STRIDE)) * self._is_open
        return None

    def servers_today(self, name: str) -> Array:
        """The logged servers by slot, in the hours in which jobs arrive."""
        pool = next(each for each in self._replay.system.pools if each.name == name)
        by_hour = np.diff(pool.server_time((self.marks - self._origin) / SECOND)) / 3600
        by_slot = np.bincount(self.slots, by_hour, self.cycle) / np.bincount(self.slots, minlength=self.cycle).clip(1)
        return by_slot * self._is_open

    def _fewest(self, sizes: Array, row: int, limits: Array) -> Array:
        """From each hour's work, servers are added where a limit is missed, and then taken back where they can be."""
        sizes = sizes.copy()
        sizes[row] = np.maximum(self._work(self.names[row]), 1) * self._is_open
        for _ in range(_MAX_ROUNDS):
            if not (misses := self._misses(sizes, limits)).any():
                break
            sizes[row] += misses * np.ceil(np.sqrt(sizes[row]) / _STRIDE).astype(int)
        may_shrink = sizes[row] > 1
        for turn in range(_MAX_ROUNDS):
            if not may_shrink.any():
                break
            tried, fewer = may_shrink & (np.arange(self.cycle) % _STRIDE == turn % _STRIDE), sizes.copy()
            fewer[row] -= tried
            misses = self._misses(fewer, limits) if tried.any() else tried
            failed = tried & np.any([np.roll(misses, -later) for later in range(-1, _STRIDE - 1)], axis=0)
            sizes[row] -= tried & ~failed
            may_shrink &= ~failed & (sizes[row] > 1)
        return sizes

    def _work(self, name: str) -> Array:
        """The servers that the jobs arriving in each slot keep busy, rounded down."""
        system = self._replay.system
        at_pool = system.jobs.pool == [each.name for each in system.pools].index(name)
        work = by_job(system.jobs, system.jobs.service * system.jobs.size * at_pool).mean()
        share = np.bincount(self.slots[self._hour_of(self._now)], minlength=self.cycle) / len(self._now.arrival)
        jobs = share * self._now.served * len(system.jobs) * (1 - self._now.lost)
        speed = math.prod(
            each.value for each in self._replay.changes if (each.quantity, each.target) == ("speed", name)
        )
        return (jobs * work / speed / 3600 / np.bincount(self.slots, minlength=self.cycle).clip(1)).astype(int)

    def _run(self, sizes: Array) -> ReplayedJobs:
        """After its last open hour a pool stays until its queue is empty."""
        times, pools = (
            (self.marks[:-1] - self._origin) / SECOND,
            {each.name: each for each in self._replay.system.pools},
        )
        schedules = {}
        for name, own in zip(self.names, sizes[:, self.slots], strict=True):
            steps = list(zip(times[own > 0].tolist(), own[own > 0].tolist(), strict=True))
            schedules[name] = replace(pools[name], servers=steps[0][1], schedule=steps[1:])
        changes = tuple(
            each for each in self._replay.changes if not (each.quantity == "servers" and each.target in self.names)
        )
        return replace(self._replay, changes=changes, schedules=schedules).run()

    def _hour_of(self, outcome: ReplayedJobs) -> Array:
        return np.searchsorted((self.marks[1:-1] - self._origin) / SECOND, outcome.arrival, "right")

    def _values(self, outcome: ReplayedJobs) -> Array:
        """By goal and slot."""
        slot, values = self.slots[self._hour_of(outcome)], np.zeros((len(self._goals), self.cycle))
        order = np.argsort(slot, kind="stable")
        for rows in np.split(order, np.flatnonzero(begins_run(slot[order]))[1:]):
            served, lost = rows[~outcome.is_lost[rows]], float(outcome.is_lost[rows].mean())
            values[:, slot[rows[0]]] = [
                each.value(outcome.response[served], outcome.wait[served], lost) for each in self._goals
            ]
        return values

    def _misses(self, sizes: Array, limits: Array) -> Array:
        return np.asarray((self._values(self._run(sizes)) > limits).any(axis=0))


def _cycle_of(wall_hours: Array, arrivals: Array) -> int:
    """In hours. A week, if the log holds one and its days differ."""
    if len(wall_hours) < WEEK // HOUR:
        return 24
    weekday = wall_hours // 24 % 7
    rates = np.bincount(weekday, arrivals) / np.bincount(weekday)
    return WEEK // HOUR if rates.std() > _WEEKLY_SWING * rates.mean() else 24
