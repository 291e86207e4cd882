"""Each device's service, visit by visit and by the length of its queue."""

from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import NONE, SECOND, Array, Rows, begins_run
from qnlog.engine.searching import places_in
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.time.sample import Detail
from qnlog.thresholds import MAX_SHARE_OUT_OF_TURN

# So many put a mean within about 7%, and a coefficient of variation within 10%.
MIN_VISITS = 200


@dataclass(frozen=True)
class Service:
    """When each service began, its seconds, and the jobs then present; or on arrival, if jobs start out of turn."""

    start: Array
    seconds: Array
    found: Array
    is_from_gaps: bool = False

    @property
    def variability(self) -> float:
        """The squared coefficient of variation."""
        return float(self.seconds.var() / self.seconds.mean() ** 2)


@dataclass(frozen=True)
class RateCurve:
    """The completions, and the seconds, while `least` to `most` jobs were present; and those jobs' mean."""

    least: Array
    most: Array
    jobs: Array
    completions: Array
    seconds: Array

    @property
    def rates(self) -> Array:
        return self.completions / self.seconds


@dataclass(frozen=True)
class Behavior:
    """`is_shared` where jobs overtake each other, as under processor sharing or priorities."""

    service: Service | None = None
    curve: RateCurve | None = None
    is_shared: bool = False


def behavior_of(flow: DeviceFlow, detail: Detail) -> Behavior:
    levels, visits = detail.levels.get(flow.name), detail.visits.get(flow.name)
    if (
        levels is None
        or flow.is_clock_coarse
        or flow.drift
        or flow.busy_from not in (BusySource.STARTS, BusySource.PRESENCE, BusySource.BUSY_EVENTS)
    ):
        return Behavior()
    has_arrivals, servers = not np.isnan(flow.area[0]), flow.servers.count if flow.servers.is_capacity_known else None
    curve = _rate_curve(levels, servers or 1) if has_arrivals else None
    start = None
    if visits and flow.busy_from == BusySource.STARTS:
        start = visits["start"]
    elif visits and servers and has_arrivals and (visits["arrival"] != NONE).all():
        start = starts_in_turn(visits["arrival"], visits["end"], servers)
        if ((start >= visits["end"]) & (visits["end"] > visits["arrival"])).mean() > MAX_SHARE_OUT_OF_TURN:
            return Behavior(_between_completions(levels) if servers == 1 else None, curve, is_shared=True)
    elif visits and flow.busy_from == BusySource.PRESENCE:
        start = visits["arrival"]

    if visits and start is not None:
        # Where some jobs go first, a long queue picks which are served. The queue that a job met on arrival does not.
        is_picked = has_arrivals and (start < np.maximum.accumulate(start)).mean() > MAX_SHARE_OUT_OF_TURN
        found = levels["present_after" if has_arrivals else "serving"]
        found = found[places_in(levels["time"], visits["arrival"] if is_picked else start).clip(max=len(found) - 1)]
        service = Service(start, (visits["end"] - start).clip(0) / SECOND, found)
    elif servers == 1 and has_arrivals:
        service = _between_completions(levels)
    else:
        return Behavior(None, curve)
    return Behavior(service if len(service.seconds) >= MIN_VISITS and service.seconds.any() else None, curve)


def _between_completions(levels: Rows) -> Service:
    """One server's service is the time with work to do between one completion and the next."""
    ends = np.flatnonzero(levels["completions"])
    worked = np.cumsum(levels["seconds"] * (levels["present"] > 0))[ends]
    return Service(levels["time"][ends[:-1]], np.diff(worked), levels["present_after"][ends[:-1]].clip(1), True)


# More points on a curve of rates would show noise.
_MAX_POINTS = 50


def _rate_curve(levels: Rows, servers: int) -> RateCurve | None:
    """Neighboring lengths are joined until each point rests on enough completions."""
    seconds, completions = (
        np.bincount(levels["present"].clip(0), levels[name])[1:] for name in ("seconds", "completions")
    )
    if completions.sum() < MIN_VISITS:
        return None
    jobs, enough = np.arange(1, len(seconds) + 1), max(completions.sum() / _MAX_POINTS, MIN_VISITS / 2)
    groups, gathered = np.zeros(len(seconds), int), 0.0
    for at in range(1, len(seconds)):
        gathered += completions[at - 1]
        is_full = gathered >= (MIN_VISITS / 2 if at <= servers else enough)
        groups[at], gathered = groups[at - 1] + is_full, gathered * (not is_full)
    if completions[groups == groups[-1]].sum() < enough / 2:
        groups = np.minimum(groups, max(groups[-1] - 1, 0))
    firsts = np.flatnonzero(begins_run(groups))
    done, time, area = (np.add.reduceat(each, firsts) for each in (completions, seconds, seconds * jobs))
    if not (time > 0).all() or not done.all():
        return None
    return RateCurve(jobs[firsts], np.append(jobs[firsts[1:]] - 1, jobs[-1]), area / time, done, time)


def starts_in_turn(arrival: Array, end: Array, servers: int) -> Array:
    """With m servers, first come, first served, the nth job starts once the (n - m)th completion frees one."""
    return np.maximum(arrival, np.concatenate([arrival[:servers], np.sort(end)])[: len(end)])
