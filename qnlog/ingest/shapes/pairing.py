"""Joins the events that share a job and a device into visits."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from qnlog.compiling import compiled, inlined
from qnlog.engine.grouping import Groups
from qnlog.engine.ordering import sorted_by
from qnlog.engine.rows import (
    NONE,
    Array,
    Kind,
    Rows,
    begins_run,
    concatenate,
    is_uniform,
    mixed,
    order_by,
    size,
    take,
    unsigned,
)

_SLOTS = ("arrival", "start", "end")
_END, _LATEST, _DROP = _SLOTS.index("end"), len(_SLOTS), int(Kind.DROP)
# Any line of a visit may give these, and a blank is less than every value.
_CARRIED = ("user", "job_class", "server", "size", "priority")


class _Visits(NamedTuple):
    """`following` is the job's next visit to the same device. `of_event` is by event, and the rest by visit."""

    times: Array
    job: Array
    device: Array
    dropped: Array
    is_irregular: Array
    following: Array
    of_event: Array


def pair_events(events: Rows, jobs: Groups | None = None) -> Rows:
    """Visits, job by job, with NONE for each line that is missing.

    `events` are all those of some jobs, but no busy events. If `jobs` is given, only those are paired.
    """
    time, device, kind = events["time"], events["device"], events["kind"]
    jobs = Groups.by(events["job"]) if jobs is None else jobs
    if (time[1:] < time[:-1]).any() or kind.max(initial=0) == Kind.DROP:
        jobs = jobs.sorted_by(time, (kind == Kind.DROP).astype(np.int64), device)
    rows = int((jobs.ends - jobs.firsts).sum())
    made = _Visits(
        times=np.empty((len(_SLOTS), rows), np.int64),
        job=np.empty(rows, np.int64),
        device=np.empty(rows, device.dtype),
        dropped=np.zeros(rows, bool),
        is_irregular=np.empty(rows, bool),
        following=np.empty(rows, np.int32),
        of_event=np.empty(len(time), np.int32),
    )
    cursors = np.full((int(device.max(initial=0)) + 1, len(_SLOTS) + 1), -1)
    count = _pair_by_rank(made, cursors, jobs, time, unsigned(device), unsigned(kind), events["job"])
    visits = dict(zip(_SLOTS, made.times, strict=True)) | {
        "job": made.job,
        "dropped": made.dropped,
        "device": made.device,
    }
    visits = _with_carried(take(visits, slice(count)), events, jobs, made.of_event)
    return (
        _paired_again(visits, made.is_irregular[:count], take(events, jobs.rows))
        if made.is_irregular[:count].any()
        else visits
    )


@compiled(fills=2)
def _pair_by_rank(
    made: _Visits, cursors: Array, jobs: Groups, time: Array, device: Array, kind: Array, job: Array
) -> int:
    """Joins a job's nth arrival, start and end at each device. That is right unless lines are missing among several.

    `cursors` have, for each device, the next visit that lacks each line, and then the latest visit.
    """
    times, following, count = made.times, made.following, 0
    for group in range(len(jobs.firsts)):
        first = count
        for place in range(jobs.firsts[group], jobs.ends[group]):
            row = jobs.order[place]
            own, slot = device[row], np.uint8(min(kind[row], _END))
            is_new_here = cursors[own, _LATEST] < first
            if is_new_here or cursors[own, slot] < 0:
                if not is_new_here:
                    following[cursors[own, _LATEST]] = count
                for each in range(_LATEST):
                    times[each, count] = NONE
                    cursors[own, each] = count if is_new_here or cursors[own, each] < 0 else cursors[own, each]
                cursors[own, _LATEST], following[count], made.job[count], made.device[count] = count, -1, job[row], own
                count += 1
            visit = np.uint32(cursors[own, slot])
            times[slot, visit], cursors[own, slot], made.of_event[row] = time[row], following[visit], visit
            if kind[row] == _DROP:
                made.dropped[visit] = True
    _mark_irregular(made.is_irregular, times, following, count)
    return count


@inlined
def _mark_irregular(is_irregular: Array, times: Array, following: Array, count: int) -> None:
    """The visits whose lines are out of order, or are not those of the job's next visit to the device."""
    for visit in range(count):
        arrival, start, end, later = times[0, visit], times[1, visit], times[_END, visit], following[visit]
        is_odd = (start != NONE and start < arrival) or (end != NONE and end < max(arrival, start))
        for slot in range(_LATEST if later >= 0 else 0):
            is_odd = is_odd or (times[slot, visit] == NONE) != (times[slot, later] == NONE)
        is_irregular[visit] = is_odd


def _with_carried(visits: Rows, events: Rows, jobs: Groups, visit_of: Array) -> Rows:
    for name in (name for name in _CARRIED if name in events):
        if is_uniform(events[name]):
            visits[name] = np.broadcast_to(events[name][:1], size(visits))
        else:
            visits[name], rows = np.full(size(visits), events[name].min()), jobs.rows
            np.maximum.at(visits[name], visit_of.take(rows), events[name].take(rows))
    return visits


def _paired_again(visits: Rows, is_irregular: Array, events: Rows) -> Rows:
    """Wherever one of a job's visits to a device is irregular, all of those are paired one by one."""
    places = mixed(visits["job"], visits["device"])
    events = take(events, np.isin(mixed(events["job"], events["device"]), places[is_irregular]))
    events = take(events, order_by(events["job"], events["device"], events["time"], events["kind"]))
    visit = _pair_one_by_one(np.cumsum(begins_run(events["job"], events["device"])), events)
    again = take({name: events[name] for name in ("job", "device")}, np.unique(visit, return_index=True)[1])
    for slot, name in enumerate(_SLOTS):
        again[name], own = np.full(size(again), NONE), np.minimum(events["kind"], _END) == slot
        again[name][visit[own]] = events["time"][own]
    again["dropped"] = np.isin(np.arange(size(again)), visit[events["kind"] == Kind.DROP])
    again = _with_carried(again, events, Groups.by(visit), visit)
    return sorted_by(concatenate([take(visits, ~np.isin(places, places[is_irregular])), again]), "job")


def _pair_one_by_one(group: Array, events: Rows) -> Array:
    """Joins each event to the latest visit that lacks it, so that a missing line spoils one visit and no more."""
    visit = np.empty(size(events), np.int64)
    visits = 0
    rows = enumerate(zip(group.tolist(), events["time"].tolist(), events["kind"].tolist(), strict=True))
    for _, group_rows in groupby(rows, key=lambda row: row[1][0]):
        waiting: list[int] = []
        serving: list[int] = []
        for _, instant_rows in groupby(group_rows, key=lambda row: row[1][1]):
            together = [(row, kind) for row, (_, _, kind) in instant_rows]
            if len(together) > 1 and (serving or waiting):
                together = _in_order_of_happening(together, bool(serving))
            for row, kind in together:
                sources = {Kind.START: [waiting], Kind.COMPLETION: [serving, waiting], Kind.DROP: [waiting, serving]}
                if kind == Kind.COMPLETION and serving and waiting and waiting[-1] > serving[-1]:
                    sources[kind] = [waiting]
                open_visits = next((each for each in sources.get(kind, []) if each), None)
                visit[row] = open_visits.pop() if open_visits else visits
                visits += visit[row] == visits
                if kind in (Kind.ARRIVAL, Kind.START):
                    (waiting if kind == Kind.ARRIVAL else serving).append(int(visit[row]))
    return visit


def _in_order_of_happening(together: list[tuple[int, int]], is_in_service: bool) -> list[tuple[int, int]]:
    """At one instant a job leaves before it comes back, so an open visit takes its end first."""
    kinds = {kind for _, kind in together}
    if is_in_service or Kind.ARRIVAL in kinds:
        return [together[-1], *together[:-1]] if together[-1][1] >= Kind.COMPLETION else together
    return together
