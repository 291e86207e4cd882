"""The runs of a load test: the stretches between long silences."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qnlog.engine.rows import NONE, SECOND, Array, Rows, order_by
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.segments import cheapest_path
from qnlog.thresholds import MIN_SAMPLE

# A pause between runs lasts this long, and this many times the 90th percentile of the pauses within one, or the
# time that each job adds to one.
_MIN_PAUSE, _TIMES_USUAL = 10 * SECOND, 30
# More stretches are the bursts of a quiet server.
_MAX_RUNS = 100
_SLICES_IN_A_RUN, _MAX_SLICES = 200, 4000
_MAX_TICKS = 2_000_000
_RUNNING, _SILENT = 0, 1
# The beginning and end of each, and its jobs.
Stretches = tuple[Array, Array, Array]


def with_runs(grid: Grid, stretches: Iterable[Stretches], visits: int) -> Grid:
    """Each run gets slices of its own, since the period's may be longer than a whole run."""
    first, last = int(grid.edges[0]), int(grid.edges[-1])
    tick = max(SECOND, (last - first) // _MAX_TICKS if visits > _MAX_TICKS else 0)
    found = list(stretches)
    begin, end, jobs = map(np.concatenate, zip(*found, strict=True)) if found else np.zeros((3, 0))
    begin, end, jobs = _joined(begin, end, jobs, tick)
    inside = (end > first) & (begin < last)
    begin, end, jobs = begin[inside], end[inside], jobs[inside]
    if len(begin) < 2:
        return grid
    # The pauses too short to have been kept are at least one for each tick of activity.
    pauses = np.sort(begin[1:] - end[:-1])
    longer = (len(pauses) + (end - begin).sum() // tick) // 10
    usual = max(pauses[-longer - 1] if longer < len(pauses) else 0, (end - begin).sum() // jobs.sum())
    begin, end, jobs = _runs_among(begin, end, jobs, max(_MIN_PAUSE, _TIMES_USUAL * usual))
    if not 1 < len(begin) <= _MAX_RUNS or np.median(jobs) < MIN_SAMPLE:
        return grid
    # A run holds its last instant.
    runs = np.column_stack([begin, end + 1]).clip(first, last)
    parts = min(_SLICES_IN_A_RUN, _MAX_SLICES // len(runs))
    marks = runs[:, :1] + (np.diff(runs) * np.linspace(0, 1, parts, endpoint=False)).astype(np.int64)
    edges = np.unique(np.concatenate([grid.edges, marks.ravel(), runs[:, 1]]))
    windows = np.searchsorted(edges, grid.edges[grid.window_edges])
    return replace(grid, edges=edges, window_edges=windows, run_edges=np.searchsorted(edges, runs))


def busy_stretches(visits: Rows) -> Stretches:
    known = (visits["arrival"] != NONE) & (visits["end"] != NONE)
    return _joined(visits["arrival"][known], visits["end"][known], np.ones(known.sum(), int), SECOND)


def _runs_among(begin: Array, end: Array, jobs: Array, longest_pause: int) -> Stretches:
    """Joins the stretches of each run. A run is charged for each pause in it, and no stretch can be silence."""
    costs = np.zeros((2 * len(begin) - 1, 2))
    costs[1::2, _RUNNING], costs[::2, _SILENT] = begin[1:] - end[:-1], np.inf
    # A silence takes two changes.
    states = cheapest_path(costs, longest_pause / 2)[0]
    firsts = np.flatnonzero(np.append(True, states[1::2] == _SILENT))
    return begin[firsts], np.maximum.reduceat(end, firsts), np.add.reduceat(jobs, firsts)


def _joined(begin: Array, end: Array, jobs: Array, pause: int) -> Stretches:
    """Stretches, in order, with those that are no more than `pause` apart made one."""
    order = order_by(begin)
    begin, reached = begin[order], np.maximum.accumulate(end[order])
    firsts = np.flatnonzero(np.append(True, begin[1:] - reached[:-1] > pause)[: len(begin)])
    if not len(firsts):
        return begin, end, jobs
    return begin[firsts], np.maximum.reduceat(reached, firsts), np.add.reduceat(jobs[order], firsts)
