"""Counts and areas, which need no order: batches make tallies, and tallies merge."""

from types import EllipsisType
from typing import Self

import numpy as np

from qnlog.compiling import compiled, inlined
from qnlog.engine.rows import SECOND, Array, Kind, Rows
from qnlog.measure.time.grid import Grid

_LOW_BITS = 30
_LOW_MASK = 2**_LOW_BITS - 1


class TimeSums:
    """Sums of nanoseconds. They stay integers, so the order of adding cannot change a digit."""

    def __init__(self, *shape: int) -> None:
        # In two parts, because 300 years of job-time would overflow one.
        self.parts = np.zeros((2, *shape), np.int64)

    def add(self, flat_index: Array, nanoseconds: Array, times: Array | None = None) -> None:
        times = np.ones(len(flat_index), np.int64) if times is None else times
        columns = (each.astype(np.int64, copy=False) for each in (flat_index, nanoseconds, times))
        _add_times(self.parts.reshape(2, -1), *columns)

    def merge(self, other: Self, at: tuple[slice, ...] | slice | EllipsisType = ...) -> None:
        for mine, theirs in zip(self.parts, other.parts, strict=True):
            mine[at] += theirs

    @property
    def nanoseconds(self) -> Array:
        high, low = self.parts
        return (high + (low >> _LOW_BITS)) * 2.0**_LOW_BITS + (low & _LOW_MASK)


@inlined
def add_time(parts: Array, index: int, nanoseconds: int, times: int) -> None:
    """To the `parts` of one-dimensional TimeSums."""
    parts[0, index] += (nanoseconds >> _LOW_BITS) * times
    parts[1, index] += (nanoseconds & _LOW_MASK) * times


@compiled(fills=1)
def _add_times(parts: Array, index: Array, nanoseconds: Array, times: Array) -> None:
    for row in range(len(index)):
        add_time(parts, index[row], nanoseconds[row], times[row])


class Tally:
    """Events by device, bucket and kind, and the area under a level. `steps` say how each kind of event moves that.

    A tally of only some `buckets` is for merging into a whole one.
    """

    def __init__(self, grid: Grid, steps: Array, buckets: range | None = None) -> None:
        self._grid, self._steps = grid, steps
        self._buckets = range(grid.slices + 2) if buckets is None else buckets
        self._shape = (len(steps), len(self._buckets))
        self._counts = np.zeros((Kind.DROP + 1, *self._shape), np.int64)
        self._time_left = TimeSums(*self._shape)

    @classmethod
    def of(cls, events: Rows, grid: Grid, steps: Array) -> Self:
        time, device, kind = events["time"], events["device"].astype(np.intp), events["kind"].astype(np.intp)
        bucket = grid.bucket(time)
        tally = cls(grid, steps, range(bucket.min(), bucket.max() + 1) if len(time) else range(0))
        cell, counts = device * len(tally._buckets) + bucket - tally._buckets.start, tally._counts
        counts += np.bincount(kind * counts[0].size + cell, minlength=counts.size).reshape(counts.shape)
        # A step of the level holds from its event to the end of the slice.
        tally._time_left.add(cell, grid.edges.take(bucket, mode="clip") - time, steps.take(device * len(Kind) + kind))
        return tally

    def merge(self, part: Self) -> None:
        buckets = slice(part._buckets.start, part._buckets.stop)
        self._counts[..., buckets] += part._counts
        self._time_left.merge(part._time_left, (slice(None), buckets))

    def count(self, kind: Kind) -> Array:
        """By device and slice."""
        return self._counts[kind, :, 1:-1]

    def area(self) -> Array:
        """Job-seconds, by device and slice."""
        area = TimeSums(*self._shape)
        area.merge(self._time_left)
        moves = (self._steps.T[: len(self._counts), :, None] * self._counts).sum(axis=0)
        carried_in = np.cumsum(moves, axis=1) - moves
        widths = np.tile(np.pad(np.diff(self._grid.edges), 1), len(carried_in))
        area.add(np.arange(carried_in.size), widths, carried_in.reshape(-1))
        return area.nanoseconds[:, 1:-1] / SECOND
