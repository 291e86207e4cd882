"""How one pool ran its queue, from its visits: their service, patience and order, its room, and its overheads."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qnlog.checks.episodes import MIN_CASES
from qnlog.engine.rows import SECOND, Array, Rows, take
from qnlog.engine.searching import places_in
from qnlog.forecast.fit.logged_routes import CannotReplayError
from qnlog.formatting import shorten
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.service_times import starts_in_turn
from qnlog.model import draw_patience
from qnlog.model.replaying.pools import Order, Pool
from qnlog.model.replaying.run import run_jobs
from qnlog.model.replaying.trace import Jobs
from qnlog.thresholds import ERRORS_OUT, MAX_SHARE_OUT_OF_TURN, MIN_SAMPLE

# A longer wrap-up than this share of service is more likely a wrong count of servers, which the replay should show.
_MAX_WRAP_UP = 0.5
# Other rules than the plainest must leave at most this share of their error.
_CLEARLY_BETTER = 0.9
_MAX_PRIORITIES = 20
# A full room turns away at least this share of those who find it so. Rounded timestamps blur the rest.
_SHARE_TURNED_AWAY = 0.8
# Service that is this correlated from one job to the next still holds their waiting.
_MAX_SERVICE_CORRELATION = 0.1
_NEIGHBORS = 50
# Service that varies by less than this share has no waiting in it to speak of.
_STEADY_SERVICE = 0.1


def logs_starts(flow: DeviceFlow) -> bool:
    return flow.busy_from in (BusySource.STARTS, BusySource.CPUS)


def pool_of(flow: DeviceFlow, visits: Rows, origin: int, seed: int) -> tuple[Pool, Rows]:
    """`visits` are in order of arrival. Also gives their `service`, `patience`, `priority` and `is_aborted`."""
    pool = _sized(flow, origin)
    arrival, end = visits["arrival"], visits["end"]
    has_starts = logs_starts(flow) and not np.isnan(visits["start"]).all()
    if has_starts:
        start, service = visits["start"], end - np.nan_to_num(visits["start"])
        service = np.where(np.isnan(start), np.nan, service)
    else:
        pool, start, service = _recovered(pool, visits)
    gave_up = visits["dropped"] & np.isnan(start)
    waited = np.where(np.isnan(start), np.where(gave_up, end - arrival, 0), start - arrival)
    known = np.flatnonzero(np.isfinite(service) & (arrival >= 0))
    if not len(known):
        raise CannotReplayError(f"no job was served at {shorten(flow.name)}")
    if not np.isfinite(service).all():
        like = nearby(arrival[known], arrival, np.random.default_rng(seed), known)
        service = np.where(np.isfinite(service), service, service[like])
    # One still in service as the log ends has held its server for that long at least.
    so_far = np.where(np.isinf(end) & ~np.isnan(start), end[np.isfinite(end)].max() - np.nan_to_num(start), 0)
    service = np.maximum(service, so_far)

    is_turned_away = np.zeros(len(arrival), bool)
    if has_starts:
        pool = _with_overheads(pool, visits, waited, service)
        if (room := _room(visits, gave_up & (waited == 0))) is not None:
            pool, is_turned_away = replace(pool, room=room), gave_up & (waited == 0)
    patience = draw_patience(waited, gave_up & ~is_turned_away, seed)
    # Where nobody queues, a job that left did so for reasons of its own.
    is_aborted = visits["dropped"] & (~gave_up | (pool.servers is None))
    service = np.where(gave_up & is_aborted, (waited - pool.dispatch_time).clip(0), service)
    columns = {"service": service, "patience": patience, "is_aborted": is_aborted, "size": visits["size"]}
    pool, priority = _best_rules(pool, visits, columns, waited) if has_starts else (pool, np.zeros(len(arrival), int))
    return pool, columns | {"priority": priority, "waited": waited if has_starts else end - arrival - service}


def nearby(times: Array, wanted: Array, random: np.random.Generator, among: Array, width: int = 0) -> Array:
    """Draws for each time `wanted` one of `among`, from the `width` or more whose `times` are nearest to it."""
    width = min(max(width, 2 * _NEIGHBORS), len(times))
    least = (places_in(times, wanted) - width // 2).clip(0, len(times) - width)
    return among[least + random.integers(width, size=len(wanted))]


def _sized(flow: DeviceFlow, origin: int) -> Pool:
    """Through closed hours a pool keeps its last size, as it stays until its queue is empty."""
    servers, schedule = flow.servers, flow.servers.schedule
    if not servers.is_capacity_known:
        return Pool(flow.name, None)
    if schedule is None or not schedule.varies:
        return Pool(flow.name, servers.count)
    times, sizes = (schedule.edges[:-1] - origin)[schedule.is_open] / SECOND, schedule.sizes[schedule.is_open]
    changes = list(zip(times.tolist(), sizes.tolist(), strict=True))
    if not sizes[-1]:
        changes.append(((schedule.edges[-1] - origin) / SECOND, int(sizes[sizes > 0][-1])))
    return Pool(flow.name, changes[0][1], changes[1:])


def _recovered(pool: Pool, visits: Rows) -> tuple[Pool, Array, Array]:
    """Starts and service, where only stays were logged: from the order if jobs kept it, and else by equal shares."""
    arrival, end = visits["arrival"], visits["end"]
    if pool.servers is None:
        return pool, arrival, end - arrival
    start = starts_in_turn(arrival, end, pool.servers)
    if ((start >= end) & (end > arrival) & (end < np.inf)).mean() <= MAX_SHARE_OUT_OF_TURN:
        start = np.where(np.isinf(start), np.nan, np.minimum(start, end))
        service = end - start
    else:
        times = np.sort(np.concatenate([arrival, end[np.isfinite(end)]]))
        present = np.searchsorted(arrival, times, "right") - np.searchsorted(np.sort(end), times, "right")
        given = np.concatenate([[0], np.cumsum(np.diff(times) * np.minimum(1, pool.servers / present[:-1].clip(1)))])
        service = np.where(np.isinf(end), np.inf, np.interp(end, times, given) - np.interp(arrival, times, given))
        pool, start = replace(pool, order=Order.SHARING), arrival
    ranks = np.argsort(np.argsort(service[np.isfinite(service)], kind="stable"))
    chance = ERRORS_OUT / max(len(ranks), 1) ** 0.5
    is_varied = len(ranks) > MIN_SAMPLE and np.nanstd(service[np.isfinite(service)]) > _STEADY_SERVICE * np.nanmedian(
        service
    )
    if is_varied and np.corrcoef(ranks[1:], ranks[:-1])[0, 1] > max(_MAX_SERVICE_CORRELATION, chance):
        raise CannotReplayError(f"{shorten(pool.name)} logs no starts, and its waiting cannot be told from its service")
    return pool, start, service


def _with_overheads(pool: Pool, visits: Rows, waited: Array, service: Array) -> Pool:
    """Dispatch is the usual wait of a job that found a server free. Wrap-up is what servers idled while jobs queued."""
    arrival, has_started = visits["arrival"], ~np.isnan(visits["start"])
    if pool.servers is None:
        return replace(pool, dispatch_time=float(np.median(waited[has_started])))
    start, end, size = (visits[name][has_started] for name in ("start", "end", "size"))
    found = np.arange(len(arrival)) - places_in(np.sort(visits["end"]), arrival, "right")
    changes, sizes = np.reshape([(-np.inf, pool.servers), *pool.schedule], (-1, 2)).T

    def servers_at(times: Array) -> Array:
        return sizes[np.searchsorted(changes, times, "right") - 1]

    found_room = has_started & ((found + 1) * size.mean() <= (servers_at(arrival) + 1) / 2)
    dispatch = float(np.median(waited[found_room])) if found_room.sum() >= MIN_SAMPLE else 0.0
    is_queued = waited > dispatch
    joined, left = (arrival + dispatch)[is_queued], np.sort((arrival + waited)[is_queued])
    times = np.sort(np.concatenate([joined, left, start, end[np.isfinite(end)], changes[1:]]))
    queued = places_in(joined, times, "right") - places_in(left, times, "right")
    serving = places_in(np.sort(start), times, "right") - places_in(np.sort(end), times, "right")
    servers = servers_at(times)
    idle = np.diff(times) @ ((servers - serving) * (queued > 0) * (servers > 0))[:-1]
    wrap_up = max(idle, 0) / max((is_queued & has_started).sum(), MIN_SAMPLE)
    is_credible = wrap_up <= _MAX_WRAP_UP * service.mean() and (size == 1).all()
    return replace(pool, dispatch_time=dispatch, wrap_up_time=round(float(wrap_up), 7) if is_credible else 0.0)


def _room(visits: Rows, left_at_once: Array) -> int | None:
    """The number waiting at which nearly every arrival left at once, and below which hardly any did."""
    if left_at_once.sum() < MIN_CASES:
        return None
    stayed = take(visits, ~left_at_once)
    left_queue = np.sort(np.where(np.isnan(stayed["start"]), stayed["end"], stayed["start"]))
    came_before = np.cumsum(~left_at_once) - ~left_at_once
    found = (came_before - np.searchsorted(left_queue, visits["arrival"], "right")).clip(0)
    room = int(np.median(found[left_at_once]))
    had_to_queue = left_at_once | ~(visits["start"] <= visits["arrival"])
    is_full = found >= room
    is_sharp = min(left_at_once[is_full & had_to_queue].mean(), is_full[left_at_once].mean()) >= _SHARE_TURNED_AWAY
    return room if is_sharp else None


def _best_rules(pool: Pool, visits: Rows, columns: Rows, waited: Array) -> tuple[Pool, Array]:
    """Of the rules that the log allows, those whose waits come nearest to each job's own. The plainest win a tie.

    Servers that idle beside a queue may be wrapping up, or may be on the breaks that made the queue.
    """
    tried = list(_orders(replace(pool, wrap_up_time=0), visits, waited))
    if pool.wrap_up_time:
        tried += [(replace(each, wrap_up_time=pool.wrap_up_time), priority) for each, priority in tried]
    if len(tried) == 1:
        return tried[0]
    errors = []
    for each, priority in tried:
        jobs = Jobs(visits["arrival"], priority=priority, **columns)
        errors.append(np.abs(run_jobs(jobs, [each], np.arange(len(jobs))).waits - waited).mean())
    return next(each for each, error in zip(tried, errors, strict=True) if _CLEARLY_BETTER * error <= min(errors))


def _orders(pool: Pool, visits: Rows, waited: Array) -> Iterator[tuple[Pool, Array]]:
    """Each with the visits' priorities. Labels are ranked by how long their jobs waited."""
    no_priority, start = np.zeros(len(waited), int), visits["start"][~np.isnan(visits["start"])]
    yield pool, no_priority
    if pool.servers is None or (start < np.maximum.accumulate(start)).mean() <= MAX_SHARE_OUT_OF_TURN:
        return
    for name in ("priority", "job_class"):
        labels, label = np.unique(visits[name], return_inverse=True)
        if 1 < len(labels) <= _MAX_PRIORITIES:
            has_waited = waited > pool.dispatch_time
            mean_waits = np.bincount(label, waited * has_waited) / np.bincount(label, has_waited).clip(1)
            yield replace(pool, order=Order.PRIORITY), np.argsort(np.argsort(mean_waits))[label]
    if (visits["size"] != 1).any():
        yield replace(pool, order=Order.FIRST_FIT), no_priority
