"""Jobs, known by their ids: each runs from its first event to its last."""

from dataclasses import dataclass

import numpy as np

from qnlog.ingest.log import Log
from qnlog.measure.excerpt import Excerpt
from qnlog.measure.grid import Grid
from qnlog.measure.profile import steps
from qnlog.measure.tally import Tally
from qnlog.stream.ordering import in_order
from qnlog.stream.rows import DEVICE_TYPE, NEVER, NONE, Array, Kind, Rows, begins_run, concatenate, events_at, take
from qnlog.stream.spool import Spool


@dataclass(frozen=True)
class Jobs:
    """By slice: jobs begun, jobs done, and job-seconds. By device: the mean visits of the jobs that ran whole."""

    begun: Array
    done: Array
    area: Array
    visits_per_job: Array


def follow_jobs(
    stays: Spool, grid: Grid, log: Log, before_all: int, user_events: Spool, excerpt: Excerpt | None
) -> Jobs:
    """Also fills `user_events` with the beginning and end of each job that has a user."""
    tally = Tally(grid, steps([Kind.ARRIVAL], [Kind.COMPLETION, Kind.DROP])[None, :])
    devices = len(log.codes)
    visits, whole_jobs = np.zeros(devices), 0
    for chunk in in_order(stays, "job"):
        begins = begins_run(chunk["job"])
        firsts, job = np.flatnonzero(begins), np.cumsum(begins) - 1
        begin, end = np.minimum.reduceat(chunk["begin"], firsts), np.maximum.reduceat(chunk["end"], firsts)
        served = chunk["ended"] & ~chunk["dropped"]
        ends_dropped = np.logical_or.reduceat(chunk["dropped"] & (chunk["end"] == end[job]), firsts)
        done = (end != NEVER) & ~ends_dropped & np.logical_or.reduceat(served, firsts)

        whole = done & (begin != before_all)
        visits += np.bincount(chunk["device"][served & whole[job]], minlength=devices)
        whole_jobs += int(whole.sum())
        if excerpt:
            excerpt.add_jobs(begin, end, whole)
            route = take(chunk, whole[job] & (chunk["device"] != log.system))
            excerpt.add_moves(take(route, _in_order_of_time(route)))

        end = np.where(end == NEVER, NONE, end)
        nowhere = np.zeros(len(begin), DEVICE_TYPE)
        leaves = np.where(done, Kind.COMPLETION, Kind.DROP)
        events = concatenate([events_at(begin, Kind.ARRIVAL, nowhere), events_at(end, leaves, nowhere)])
        tally.add(events)
        user = np.maximum.reduceat(chunk["user"], firsts)
        user = np.concatenate([user, user[end != NONE]])
        user_events.append({"user": user[user != NONE], **{k: events[k][user != NONE] for k in ("time", "kind")}})
    begun, finished = tally.count(Kind.ARRIVAL)[0], tally.count(Kind.COMPLETION)[0]
    return Jobs(begun, finished, tally.area(0)[0], visits / max(whole_jobs, 1))


def _in_order_of_time(stays: Rows) -> Array | slice:
    """Within each job. Most logs have them so already."""
    if ((np.diff(stays["begin"]) > 0) | (np.diff(stays["job"]) != 0)).all():
        return slice(None)
    return np.lexsort((stays["device"], stays["end"], stays["begin"], stays["job"]))
