"""Counts and areas, which need no order: batches fold into tallies, and tallies merge."""

from typing import Self

import numpy as np

from qnlog.measure.grid import Grid
from qnlog.stream.rows import SECOND, Array, Kind, Rows


class TimeSums:
    """Sums of nanoseconds. They stay integers, so the order of adding cannot change a digit."""

    def __init__(self, *shape: int) -> None:
        # In two parts, because 300 years of job-time would overflow one.
        self._high, self._low = np.zeros((2, *shape), np.int64)

    def add(self, flat_index: Array, nanoseconds: Array, times: Array | int = 1) -> None:
        np.add.at(self._high.reshape(-1), flat_index, (nanoseconds >> 30) * times)
        np.add.at(self._low.reshape(-1), flat_index, (nanoseconds & (2**30 - 1)) * times)

    def merge(self, other: Self) -> None:
        self._high += other._high
        self._low += other._low

    @property
    def nanoseconds(self) -> Array:
        return (self._high + (self._low >> 30)) * 2.0**30 + (self._low & (2**30 - 1))


class Tally:
    """Events by device, bucket and kind, and the area under each level.

    `level_steps` gives, for each level, how each kind of event moves it at each device.
    """

    def __init__(self, grid: Grid, *level_steps: Array) -> None:
        self._grid, self._level_steps = grid, level_steps
        self._shape = (len(level_steps[0]), grid.slices + 2)
        self._counts = np.zeros((*self._shape, len(Kind)), np.int64)
        self._time_left = [TimeSums(*self._shape) for _ in level_steps]

    def add(self, events: Rows) -> None:
        time, device, kind = events["time"], events["device"].astype(np.intp), events["kind"]
        bucket = self._grid.bucket(time)
        cell = device * self._shape[1] + bucket
        np.add.at(self._counts.reshape(-1), cell * len(Kind) + kind, 1)
        # A step of the level holds from its event to the end of the slice.
        time_left = self._grid.edges[np.minimum(bucket, self._grid.slices)] - time
        for sums, steps in zip(self._time_left, self._level_steps, strict=True):
            sums.add(cell, time_left, steps.reshape(-1)[device * len(Kind) + kind])

    def merge(self, other: Self) -> None:
        self._counts += other._counts
        for mine, theirs in zip(self._time_left, other._time_left, strict=True):
            mine.merge(theirs)

    def count(self, *kinds: Kind) -> Array:
        """By device and slice."""
        return self._counts[:, 1:-1, kinds].sum(axis=2)

    def level_at_edges(self, level: int, initial: Array | int = 0) -> Array:
        moves = np.einsum("dbk,dk->db", self._counts[:, :-1], self._level_steps[level].astype(np.int64))
        return np.cumsum(moves, axis=1) + np.reshape(initial, (-1, 1))

    def area(self, level: int, initial: Array | int = 0) -> Array:
        """Job-seconds, by device and slice."""
        area = TimeSums(*self._shape)
        area.merge(self._time_left[level])
        carried_in = np.pad(self.level_at_edges(level, initial), ((0, 0), (1, 0)))
        widths = np.tile(np.pad(np.diff(self._grid.edges), 1), len(carried_in))
        area.add(np.arange(carried_in.size), widths, carried_in.reshape(-1))
        return area.nanoseconds[:, 1:-1] / SECOND
