"""Users, and the time that they think between one request and the next."""

from dataclasses import dataclass

import numpy as np

from qnlog.ingest.log import Log
from qnlog.measure.grid import Grid
from qnlog.measure.tally import TimeSums
from qnlog.stream.ordering import in_order
from qnlog.stream.rows import NONE, SECOND, Array, Kind, Rows, begins_run, take
from qnlog.stream.spool import Spool


@dataclass(frozen=True)
class Users:
    """Over the period. A return is an arrival from a user seen before; it overlaps if their last has not yet left."""

    distinct: int
    returns: int
    overlapping_returns: int
    idle_seconds: float
    completions: int
    are_threads: bool


def spool_user_events(log: Log, devices: Array, user_events: Spool) -> None:
    """For a log whose jobs have no ids: each user's comings and goings at the chosen devices."""

    def keep(rows: Rows, time: Array, kind: Array) -> None:
        chosen = devices[rows["device"]] & (rows["user"] != NONE) & (time != NONE)
        chosen &= np.isin(kind, (Kind.ARRIVAL, Kind.COMPLETION, Kind.DROP))
        user_events.append(take({"user": rows["user"], "time": time, "kind": kind.astype(np.int8)}, chosen))

    for events in log.events.batches():
        keep(events, events["time"], events["kind"])
    for visits in log.visits.batches():
        begin = np.where(visits["arrival"] == NONE, visits["start"], visits["arrival"])
        keep(visits, begin, np.full(len(begin), Kind.ARRIVAL))
        keep(visits, visits["end"], np.where(visits["dropped"], Kind.DROP, Kind.COMPLETION))


def follow_users(user_events: Spool, grid: Grid, are_threads: bool) -> Users | None:
    """A load generator's users `are_threads`, and so closed even while they ramp up."""
    distinct = returns = overlapping = completions = 0
    idle_time = TimeSums(1)
    for chunk in in_order(user_events, "user"):
        chunk = take(chunk, np.lexsort((-chunk["kind"], chunk["time"], chunk["user"])))
        time, arrives = chunk["time"], chunk["kind"] == Kind.ARRIVAL
        is_first = begins_run(chunk["user"])
        firsts, user = np.flatnonzero(is_first), np.cumsum(is_first) - 1

        step = np.where(arrives, 1, -1)
        after = np.cumsum(step)
        after -= (after - step)[firsts][user]
        # Only the level at the end of an instant is real; it shows whether a request was in flight from the start.
        settled = np.roll(begins_run(chunk["user"], time), -1)
        after -= np.minimum(np.minimum.reduceat(np.where(settled, after, 0), firsts), 0)[user]
        before = after - step

        bucket = grid.bucket(time)
        inside = (bucket > 0) & (bucket <= grid.slices)
        arrivals_so_far = np.cumsum(arrives) - (np.cumsum(arrives) - arrives)[firsts][user]
        returning = inside & arrives & ((arrivals_so_far > 1) | (time > time[firsts][user]))
        gaps = np.diff(time, prepend=time[0])[inside & ~is_first & (before == 0)]
        idle_time.add(np.zeros(len(gaps), np.intp), gaps)
        distinct += len(np.unique(user[inside]))
        returns += int(returning.sum())
        overlapping += int((returning & (before > 0)).sum())
        completions += int((inside & (chunk["kind"] == Kind.COMPLETION)).sum())
    return (
        Users(distinct, returns, overlapping, idle_time.nanoseconds[0] / SECOND, completions, are_threads)
        if distinct
        else None
    )
