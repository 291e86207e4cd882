"""Response times from a metric's histogram, which knows only how many jobs were within each of a few bounds."""

import numpy as np

from qnlog.engine.rows import Array
from qnlog.ingest.log import CountedRequests
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.stay_counts import SECONDS_OF_BUCKETS, StayCounts


def percentile_within(bounds: Array, within: Array, share: float) -> float | None:
    """Jobs are taken to be spread evenly in a bucket, as in histogram_quantile. Beyond the last bound there is none."""
    if not len(bounds) or bounds[-1] < np.inf or not within[-1] > 0:
        return None
    within, edges = np.maximum.accumulate(np.append(0, within)), np.append(0, bounds)
    upper = int(np.searchsorted(within, wanted := share * within[-1]))
    return (
        float(np.interp(wanted, within[upper - 1 : upper + 1], edges[upper - 1 : upper + 1]))
        if edges[upper] < np.inf
        else None
    )


def in_period(counted: CountedRequests, amounts: Array, grid: Grid) -> Array:
    return counted.between(amounts, grid.edges[[0, -1]])[..., 0]


def stay_counts_of(counted: CountedRequests, grid: Grid) -> StayCounts | None:
    """Jobs beyond the last bound are put at it."""
    if len(counted.bounds) < 2 or counted.bounds[-1] < np.inf:
        return None
    found = StayCounts.of(grid)
    for row, within in enumerate(counted.between(counted.all_within, found.edges).T):
        within = np.maximum.accumulate(np.append(0, within))
        so_far = np.interp(SECONDS_OF_BUCKETS, np.append(0, counted.bounds[:-1]), within[:-1], right=within[-1])
        found.counts[row] = np.diff(np.rint(so_far), prepend=0)
    return found
