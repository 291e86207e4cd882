"""How many jobs took how long, in each part of the period. It counts every job, however long the log."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qnlog.engine.rows import SECOND, Array
from qnlog.engine.searching import places_in
from qnlog.measure.time.grid import Grid

_MAX_PARTS = 240
# Buckets are 4% wide, from a microsecond to 200 days. The first holds all shorter stays.
_PER_OCTAVE, _FIRST_OCTAVE, _OCTAVES = 16, 10, 44
_BUCKETS = _PER_OCTAVE * _OCTAVES
SECONDS_OF_BUCKETS = np.append(0, 2 ** (_FIRST_OCTAVE + (np.arange(1, _BUCKETS) + 0.5) / _PER_OCTAVE) / SECOND)


@dataclass(frozen=True)
class StayCounts:
    """`counts` are by the part in which jobs ended, and by bucket. `cuts` are the grid's edges between the parts."""

    cuts: Array
    edges: Array
    counts: Array

    @classmethod
    def of(cls, grid: Grid) -> Self:
        cuts = np.append(np.arange(0, grid.slices, -(-grid.slices // _MAX_PARTS)), grid.slices)
        return cls(cuts, grid.edges[cuts], np.zeros((len(cuts) - 1, _BUCKETS), np.uint32))

    def __reduce__(self) -> tuple[Any, ...]:
        """A task fills only a few parts, so only those are sent."""
        parts = np.flatnonzero(self.counts.any(axis=1))
        return _with_parts, (self.cuts, self.edges, parts, self.counts[parts])

    def add(self, begin: Array, end: Array) -> None:
        """Takes jobs that ended in the period."""
        if not len(end):
            return
        octaves = np.log2((end - begin).astype(np.float32).clip(1)) - _FIRST_OCTAVE
        bucket = (octaves * _PER_OCTAVE).astype(np.intp).clip(0, _BUCKETS - 1)
        cell = places_in(self.edges[1:-1], end, "right") * _BUCKETS + bucket
        found = np.bincount(cell - (first := cell.min()))
        self.counts.reshape(-1)[first : first + len(found)] += found.astype(np.uint32)


def _with_parts(cuts: Array, edges: Array, parts: Array, counts: Array) -> StayCounts:
    found = StayCounts(cuts, edges, np.zeros((len(cuts) - 1, _BUCKETS), np.uint32))
    found.counts[parts] = counts
    return found


def percentile_of(counts: Array, share: float) -> Array:
    """In seconds, of each row of counts by bucket."""
    so_far = np.cumsum(counts, axis=-1)
    wanted = share * so_far[..., -1:]
    bucket = np.argmax(so_far >= wanted, axis=-1, keepdims=True)
    reached, within = (np.take_along_axis(each, bucket, -1) for each in (so_far, counts))
    past_the_middle = 0.5 - (reached - wanted) / within.clip(1)
    return (SECONDS_OF_BUCKETS[bucket] * 2 ** (past_the_middle / _PER_OCTAVE))[..., 0]
