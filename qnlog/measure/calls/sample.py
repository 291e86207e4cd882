"""The whole traces that are kept in memory: all of the period's, or those that began in evenly spaced runs of it."""

import numpy as np

from qnlog.engine.rows import SECOND, Array, Rows, begins_run, concatenate, size, take
from qnlog.engine.spool import Spool
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.sample import Runs
from qnlog.model.calling.trees import NO_CALLER, topmost

MAX_CALLS = 300_000
_TIMES = ("sent", "arrival", "begin", "end", "answered", "trace_begin")


def sample_calls(calls: Spool, grid: Grid) -> tuple[Rows, Runs] | None:
    """Returns one tree for each trace, in order of time, with every caller before its calls.

    Times are seconds of the period. `tree` numbers the trees. It is None if no trace began in the period.
    """
    period = Runs.of(grid, 1)
    in_period = sum(int(period.in_period(rows["trace_begin"]).sum()) for rows in calls.batches("trace_begin"))
    runs, parts, so_far = Runs.of(grid, min(MAX_CALLS / max(in_period, 1), 1)), [], 0
    for rows in calls.batches():
        rows = whole_trees(rows, runs.hold(rows["trace_begin"]))
        parts.append(rows | {"caller": np.where(rows["caller"] == NO_CALLER, NO_CALLER, rows["caller"] + so_far)})
        so_far += size(rows)
    if not so_far:
        return None
    rows = _under_one_root(concatenate(parts))
    parts.clear()
    rows = in_calling_order(rows, "sent")
    times = {name: (rows[name] - runs.start) / SECOND for name in _TIMES}
    return rows | times | {"tree": np.cumsum(begins_run(rows["job"])) - 1}, runs


def whole_trees(calls: Rows, is_kept: Array) -> Rows:
    """Returns the calls that are kept and whose callers all are. Callers that go round in a circle are left out."""
    top = topmost(np.where(is_kept, calls["caller"], NO_CALLER))
    return _reordered(calls, np.flatnonzero(is_kept[top] & (calls["caller"][top] == NO_CALLER)))


def in_calling_order(calls: Rows, time: str) -> Rows:
    """Returns the traces in order of time, each level by level, and each level in order of the column `time`."""
    return _reordered(calls, np.lexsort((calls[time], _depths(calls["caller"]), calls["job"], calls["trace_begin"])))


def _reordered(calls: Rows, rows: Array) -> Rows:
    if np.array_equal(rows, np.arange(size(calls))):
        return calls
    moved_to = np.full(size(calls) + 1, NO_CALLER)
    moved_to[rows] = np.arange(len(rows))
    return take(calls, rows) | {"caller": moved_to[calls["caller"][rows]]}


def _under_one_root(calls: Rows) -> Rows:
    """A call whose caller's span is missing is still work for its request, though nothing is known to wait for it."""
    tops = np.flatnonzero(calls["caller"] == NO_CALLER)
    tops = tops[np.lexsort((calls["begin"][tops], ~calls["is_root"][tops], calls["job"][tops]))]
    is_first = begins_run(calls["job"][tops])
    caller, is_orphan = calls["caller"].copy(), np.zeros(size(calls), bool)
    caller[tops[~is_first]] = tops[is_first][np.cumsum(is_first) - 1][~is_first]
    is_orphan[tops[~is_first]] = True
    return calls | {"caller": caller, "is_orphan": is_orphan, "is_detached": calls["is_detached"] | is_orphan}


def _depths(caller: Array) -> Array:
    depth, above = (caller != NO_CALLER).astype(np.intp), np.where(caller == NO_CALLER, np.arange(len(caller)), caller)
    while (more := depth[above]).any():
        depth, above = depth + more, above[above]
    return depth
