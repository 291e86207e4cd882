"""Users, and the time that they think between one request and the next."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qnlog.engine.kernels import each, fill
from qnlog.engine.ordering import ranges
from qnlog.engine.rows import DEVICE_TYPE, NONE, SECOND, Array, Kind, Rows, begins_run, events_at, order_by, take
from qnlog.engine.spool import Spool
from qnlog.ingest.log import Log
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.profile import steps
from qnlog.measure.time.tally import Tally, TimeSums
from qnlog.measure.visits.pacing import ROUNDING, Pacing, pacing_of

_ACTIVE = steps([Kind.ARRIVAL], [Kind.COMPLETION])[None, :]


@dataclass(frozen=True)
class Users:
    """Over the period. A return is an arrival from a user seen before; it overlaps if their last has not yet left.

    `distinct` counts names, and `at_once` the requests that they can have under way together. `user_seconds`, by slice,
    run from each user's first request in a run to their last.
    """

    distinct: int
    returns: int
    overlapping_returns: int
    idle_seconds: float
    completions: int
    at_once: int
    user_seconds: Array
    pacing: Pacing


def spool_user_events(log: Log, devices: Array, user_events: Spool) -> None:
    """For a log whose jobs have no ids: each user's comings and goings at the chosen devices."""
    fill("Users", partial(_keep_user_events, devices), log.events.parts() + log.visits.parts(), user_events)


def _keep_user_events(devices: Array, rows: Rows, user_events: Spool) -> None:
    def keep(time: Array, kind: Array) -> None:
        chosen = devices[rows["device"]] & (rows["user"] != NONE) & (time != NONE)
        chosen &= np.isin(kind, (Kind.ARRIVAL, Kind.COMPLETION, Kind.DROP))
        user_events.append(take({"user": rows["user"], "time": time, "kind": kind.astype(np.int8)}, chosen))

    if "kind" in rows:
        keep(rows["time"], rows["kind"])
    else:
        begin = np.where(rows["arrival"] == NONE, rows["start"], rows["arrival"])
        keep(begin, np.full(len(begin), Kind.ARRIVAL))
        keep(rows["end"], np.where(rows["dropped"], Kind.DROP, Kind.COMPLETION))


def follow_users(user_events: Spool, grid: Grid) -> Users | None:
    counts, idle_time, pacing = np.zeros(5, np.int64), TimeSums(1), Pacing()
    active = Tally(grid, _ACTIVE)
    with ranges(user_events.stored, "user") as parts:
        for own_counts, own_idle_time, sessions, own_pacing in each("Users", partial(_follow, grid), parts):
            counts, pacing = counts + own_counts, pacing + own_pacing
            idle_time.merge(own_idle_time)
            active.merge(sessions)
    distinct, returns, overlapping, completions, at_once = counts.tolist()
    idle_seconds = idle_time.nanoseconds[0] / SECOND
    if not distinct:
        return None
    return Users(distinct, returns, overlapping, idle_seconds, completions, at_once, active.area()[0], pacing)


def _follow(grid: Grid, chunk: Rows) -> tuple[list[int], TimeSums, Tally, Pacing]:
    chunk = take(chunk, order_by(chunk["user"], chunk["time"], -chunk["kind"]))
    time, arrives = chunk["time"], chunk["kind"] == Kind.ARRIVAL
    # The pause between two runs is no thinking, so a user begins afresh in each.
    is_first = begins_run(chunk["user"], np.searchsorted(grid.edges[grid.runs[1:, 0]], time, "right"))
    firsts, session = np.flatnonzero(is_first), np.cumsum(is_first) - 1

    step = np.where(arrives, 1, -1)
    after = np.cumsum(step)
    after -= (after - step)[firsts][session]
    # Only the level at the end of an instant is real; it shows whether a request was in flight from the start.
    settled = np.roll(begins_run(session, time), -1)
    after -= np.minimum(np.minimum.reduceat(np.where(settled, after, 0), firsts), 0)[session]
    before, lasts = after - step, np.diff(time, append=time[-1]) > ROUNDING

    bucket = grid.bucket(time)
    inside = (bucket > 0) & (bucket <= grid.slices)
    arrivals_so_far = np.cumsum(arrives) - (np.cumsum(arrives) - arrives)[firsts][session]
    returning = inside & arrives & ((arrivals_so_far > 1) | (time > time[firsts][session]))
    gaps, idle_time = np.diff(time, prepend=time[0])[inside & ~is_first & (before == 0)], TimeSums(1)
    idle_time.add(np.zeros(len(gaps), np.intp), gaps)
    overlaps = returning & (before > 0) & (lasts | np.roll(arrives, -1))
    counted = [int(rows.sum()) for rows in (returning, overlaps, inside & (chunk["kind"] == Kind.COMPLETION))]

    at_once = np.maximum.reduceat(np.where(lasts, after, 1), firsts).clip(1)
    is_seen, by_user = np.logical_or.reduceat(inside, firsts), np.flatnonzero(begins_run(chunk["user"][firsts]))
    most = np.maximum.reduceat(at_once * is_seen, by_user)
    ends = np.concatenate([time[firsts], np.maximum.reduceat(time, firsts)])
    kinds = np.repeat([Kind.ARRIVAL, Kind.COMPLETION], len(firsts))
    sessions = Tally.of(events_at(ends, kinds, np.zeros(len(ends), DEVICE_TYPE)), grid, _ACTIVE)
    pacing = pacing_of(session[inside], time[inside], arrives[inside])
    return [int((most > 0).sum()), *counted, int(most.sum())], idle_time, sessions, pacing
