"""The part of a log that is kept in memory for statistical checks: all of it, or evenly spaced runs of time."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qnlog.engine.rows import Array, Rows, size
from qnlog.engine.searching import places_in
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.occupancy import DAY
from qnlog.measure.time.stay_counts import StayCounts

OUTSIDE = -1
MAX_EVENTS = 1_000_000
# One in each hour of a day.
RUNS = 24


class Runs(NamedTuple):
    """The sampled times: the first `length` of each `stride`, in the period from `start` to `last`, inclusive."""

    start: int
    last: int
    stride: int
    length: int

    @classmethod
    def of(cls, grid: Grid, share: float) -> Self:
        start, end = int(grid.edges[0]), int(grid.edges[-1])
        stride = (end - start) // RUNS + 1 if share < 1 else end - start + 1
        return cls(start, end - (not grid.includes_end), stride, round(stride * share))

    def in_period(self, times: Array) -> Array:
        return (times >= self.start) & (times <= self.last)

    def hold(self, times: Array) -> Array:
        if len(times):
            run, into_run = divmod(int(times.min()) - self.start, self.stride)
            if into_run >= self.length and times.max() < self.start + (run + 1) * self.stride:
                return np.zeros(len(times), bool)
        inside = self.in_period(times)
        return inside if self.length == self.stride else inside & ((times - self.start) % self.stride < self.length)


def share_to_sample(events_in_period: float) -> float:
    return min(MAX_EVENTS / max(events_in_period, 1), 1.0)


@dataclass(frozen=True)
class Detail:
    """`share` is how much of the period the rows cover. They are in time order, and keyed by device name.

    `levels` are a device's intervals: each ends at `time`, after `seconds`. `visits` are whole ones, and `jobs` too.
    `moves` are jobs going from a `source` to a `target`, which index `names` or are OUTSIDE, with their `history`.
    `routes` count every move in the period. `stays` are the count and total seconds of every whole visit that ended in
    it, and `job_stays` of every whole job. `waits` are the same from arrival to start. `for_replay` has every visit
    that begins in the sample or is under way as the period begins, served or not. `stay_counts` are of every whole job.
    """

    names: list[str]
    share: float
    run_starts: Array
    run_length: int
    levels: dict[str, Rows]
    visits: dict[str, Rows]
    jobs: Rows | None
    moves: Rows | None
    routes: Counter[tuple[int, int]]
    stays: dict[str, tuple[int, float]]
    job_stays: tuple[int, float]
    waits: dict[str, tuple[int, float]]
    for_replay: Rows | None
    class_names: list[str]
    stay_counts: StayCounts | None

    def present_before(self, name: str, times: Array) -> Array:
        levels = self.levels[name]
        return levels["present"][places_in(levels["time"], times).clip(max=size(levels) - 1)]

    def stratum(self, times: Array) -> Array:
        """Comparing like hours with like keeps a daily cycle out of a test."""
        span = self.run_starts[-1] + self.run_length - self.run_starts[0]
        if span > 2 * DAY:
            return times % DAY // (DAY // RUNS)
        return ((times - self.run_starts[0]) / (span + 1) * RUNS).astype(np.intp).clip(0, RUNS - 1)
