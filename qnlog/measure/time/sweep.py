"""What only time order shows of a device: its time at each level, and how irregular its flow is."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from qnlog.engine.rows import NEVER, NONE, Array, Rows, begins_run
from qnlog.measure.time.occupancy import Occupancy
from qnlog.measure.time.profile import Level

LEVELS = tuple(Level)
SUMS = (
    *("seconds", "completions", "waiting"),
    *("gaps_after", "gap_seconds_after", "gap_squares_after"),
    *("finders", "stay", "stay_squared"),
)
# Enough for a variance,
_MIN_GAPS_IN_A_GROUP = 200
# in groups no shorter than an hour of a day.
_MAX_GROUPS = 24


@dataclass(frozen=True)
class Histogram:
    """Each of SUMS, by level. The level is the jobs in service where that is logged, and else the jobs present."""

    _places: Array = field(default_factory=lambda: np.zeros(0, np.intp))
    _sums: Rows = field(default_factory=lambda: dict.fromkeys(SUMS, np.zeros(0)))
    _length: int = 1

    def __getitem__(self, name: str) -> Array:
        return np.bincount(self._places, self._sums[name], self._length).astype(float, copy=False)


@dataclass(frozen=True)
class Gaps:
    """In a few groups: the count, sum and sum of squares of the gaps between arrivals, or between completions."""

    moments: Array = field(default_factory=lambda: np.zeros((3, 1)))

    @classmethod
    def of(cls, by_slice: Array) -> Self:
        group = np.cumsum(by_slice[0]) // max(_MIN_GAPS_IN_A_GROUP, by_slice[0].sum() / _MAX_GROUPS)
        return cls(np.add.reduceat(by_slice, np.flatnonzero(begins_run(group)), axis=1))

    def variability(self, without_worst: bool = False) -> float:
        """The squared coefficient of variation, taken within groups so that a daily cycle does not add to it."""
        count, total, squares = self.moments
        kept = total > 0
        if without_worst and kept.sum() > 1:
            kept[np.argmax(squares)] = False
        if not kept.any():
            return 1.0
        return float((count[kept] * squares[kept] / total[kept] ** 2 * count[kept]).sum() / count[kept].sum()) - 1


@dataclass(frozen=True)
class DeviceSweep:
    """`floors` and `peaks` hold each level's least and greatest value by slice.

    Nothing needs the peak of those waiting.
    """

    floors: Array
    peaks: Array
    in_period: Histogram = field(default_factory=Histogram)
    in_log: Histogram = field(default_factory=Histogram)
    arrival_gaps: Gaps = field(default_factory=Gaps)
    service_gaps: Gaps = field(default_factory=Gaps)
    occupancy: Occupancy = field(default_factory=Occupancy)

    @classmethod
    def from_levels(cls, present: Array) -> Self:
        """For counters, which show the jobs present only at the edges of slices."""
        floors, peaks = (np.full((len(LEVELS), len(present) - 1), each) for each in (NEVER, NONE))
        floors[0], peaks[0] = np.minimum(present[:-1], present[1:]), np.maximum(present[:-1], present[1:])
        return cls(floors, peaks)

    def floor(self, level: Level) -> Array:
        return self.floors[LEVELS.index(level)]

    def peak(self, level: Level) -> Array:
        return self.peaks[LEVELS.index(level)]
