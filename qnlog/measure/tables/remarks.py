"""What the measurement guessed, and where it falls short, in words."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from qnlog.formatting import count, duration, listing, number, percent, rate, shorten
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.measurement import Measurement
from qnlog.measure.system import JobsBasis

_BUSY_TIME_FROM = {
    BusySource.BUSY_EVENTS: "is from busy events",
    BusySource.STARTS: "runs from start to completion",
    BusySource.PRESENCE: "is the area under min(jobs present, servers), as no starts were logged,",
    BusySource.CPUS: "is the CPUs that each job held, from its start to its end,",
    BusySource.SELF_TIME: "is each span less its children, and so includes waiting inside a service,",
    BusySource.SAMPLES: "is from counter samples",
}
_SERVERS_FROM = {
    ServersBasis.WAITING: "the number in service while others waited",
    ServersBasis.CEILING: "a number in service that was often reached and never passed",
    ServersBasis.STAYS: "how long jobs stayed, by how many they found present",
    ServersBasis.RATES: "the completion rate at each queue length",
    ServersBasis.PLATEAU: "the rate at which throughput levelled off, and the response time at light load",
}
_REPORTED = (BusySource.CPUS, BusySource.SELF_TIME, BusySource.SAMPLES)
_MAX_NAMED = 5
# A little over 1, as rounded timestamps make visits seem to overlap.
IMPOSSIBLE_UTILIZATION = 1.02
# Samples seldom begin and end with the log.
_WHOLE_PERIOD = 0.99
# Stays over this many times their service are not a case of nobody waiting.
_NOTABLE_WAITING = 1.1
# Fewer errors are the usual few.
_NOTABLE_FAILURES = 0.01


def guesses(measurement: Measurement) -> Iterator[str]:
    where = partial(_where, measurement)
    system = measurement.system
    if system.basis == JobsBasis.ENTRY:
        yield (
            f"Jobs done were counted at {shorten(system.counted_at or '')}, a guess at where work enters. "
            "Visit ratios and demands are per completion there; --reference chooses another device."
        )
    elif system.basis == JobsBasis.JOB_ID:
        yield "Jobs were counted by job id. A job is done at its last completion, unless it is still at a device."
    if measurement.opening_hours:
        closed = 1 - measurement.open_seconds.sum() / measurement.grid.period_seconds
        yield (
            f"For {percent(closed)} of the period nothing was logged, at the same hours each day or week. Those were "
            "taken as closed: utilization, the baseline and the ceiling are of the open hours."
        )
    if names := where(lambda flow: flow.servers.varies):
        yield f"The pool changed its size at {names}. Utilization is over the servers that there were."
    if where(lambda flow: flow.busy_from == BusySource.SELF_TIME):
        yield (
            "A service's response time, residence time and queue length include the services that it calls. So does "
            "its utilization, as a caller keeps its worker while it waits."
        )
    if measurement.calls and (
        names := listing([each.name for each in measurement.calls.pools if each.service.is_async])
    ):
        yield f"More calls were open at {names} than it has servers, so only its own work was taken to hold one."
    for each in (each for each in measurement.replicas if each.is_a_device):
        yield f"{listing(list(each.calls))} are alike, and were taken as the replicas of {shorten(each.name)}."
    if names := where(
        lambda flow: (
            (measurement.grid.seconds * flow.watched.get("busy_time", True)).sum()
            < _WHOLE_PERIOD * measurement.grid.period_seconds
        )
    ):
        yield f"The samples of {names} cover part of the period. Utilization and demand there are over that part."
    if measurement.detail and measurement.detail.share < 1:
        yield (
            f"Percentiles and the tests of assumptions rest on {percent(measurement.detail.share)} of the period, "
            "in evenly spaced runs. Counts, means and flow balance rest on all of it."
        )
    if measurement.calls and (runs := measurement.calls.runs).length < runs.stride:
        yield f"Pools, calls and their replay rest on the traces of {percent(runs.length / runs.stride)} of the period."
    for source, how in _BUSY_TIME_FROM.items():
        if names := _names([flow for flow in measurement.devices if flow.busy_from == source]):
            yield f"Busy time {how} at {names}."
    for basis, evidence in _SERVERS_FROM.items():
        if names := _names([flow for flow in measurement.devices if flow.servers.basis == basis], _servers):
            yield f"Servers were inferred from {evidence}: {names}. --servers DEVICE=N overrides this."
    if names := _names([flow for flow in measurement.devices if flow.servers.shown_on], _servers_as_shown):
        yield f"Load showed no limit, so servers were taken from earlier days: {names}."
    if names := where(lambda flow: flow.busy_from and np.isnan(flow.arrivals[0]) and not flow.has_only_samples):
        yield f"There are no arrival times at {names}, so waiting there is unknown."
    for edge, when, line in ((0, "began", "beginning"), (1, "ended", "end")):
        if flows := [flow for flow in measurement.devices if flow.in_flight[edge]]:
            visits = count(sum(flow.in_flight[edge] for flow in flows), "visit")
            yield f"{visits} with no {line} to pair with, at {_names(flows)}: taken as in flight when the log {when}."


def warnings(measurement: Measurement) -> Iterator[str]:
    where = partial(_where, measurement)
    period = measurement.grid.period_seconds
    if names := where(
        lambda flow: flow.servers.count and flow.occupied.sum() > IMPOSSIBLE_UTILIZATION * flow.servers.count * period
    ):
        yield f"Utilization is over 100% at {names}: the log shows more servers at work than the count allows."
    if names := where(lambda flow: flow.drift):
        yield f"Lines may be missing at {names}, with no job ids to repair them by. What rests on them is unknown."
    if flows := [flow for flow in measurement.devices if not flow.busy_from and not np.isnan(flow.drops[0])]:
        ends = np.nansum([(flow.arrivals, flow.completions, flow.drops) for flow in flows])
        lines = count(ends, "line")
        yield (
            f"Nothing could be paired at {_names(flows)}{f' ({lines})' if ends else ''}: only one end of each visit is "
            "logged, so time there is unknown."
        )
    if names := where(lambda flow: flow.lost_lines.any(), lambda flow: f" ({flow.lost_lines.sum():,})"):
        yield f"Some lines had no partner to pair with, and the missing ones were given typical times: {names}."
    if measurement.mismatched_ids:
        yield (
            f"Job ids do not pair up at {listing(measurement.mismatched_ids)}, and were ignored there. "
            "Check --map job_id=COLUMN."
        )
    if names := where(lambda flow: flow.is_clock_coarse):
        fix = " Log finer stamps, such as nginx's $msec." if measurement.timestamp_seconds else ""
        yield (
            f"The stamps are coarser than a visit at {names}. Means hold over many visits, but servers do not "
            f"show.{fix}"
        )
    if measurement.grid.window_seconds < measurement.timestamp_seconds:
        least = duration(measurement.timestamp_seconds)
        yield f"Windows narrower than the stamps are left unknown. Give a --window of {least} or more."
    if names := where(lambda flow: flow.has_unsure_baseline and not flow.drift):
        yield (
            f"The log begins mid-stream, has no job ids, and seldom shows {names} empty. More jobs may have been in "
            "flight than it reveals, so queue lengths, busy times and servers there are lower limits."
        )
    if names := where(
        lambda flow: flow.servers.is_estimate and flow.servers.count != 1,
        _servers,
    ):
        yield (
            f"No starts are logged, so these server counts are estimates, and utilization and the ceiling rest on "
            f"them: {names}. Confirm them with --servers DEVICE=N."
        )
    if names := where(lambda flow: flow.servers.basis == ServersBasis.ASSUMED, _servers):
        yield f"The log says too little about servers, so these are assumed: {names}. Pass --servers DEVICE=N."
    if names := where(
        lambda flow: (
            flow.servers.basis == ServersBasis.LOWER_LIMIT
            and flow.busy_time.any()
            and flow.busy_from not in _REPORTED
            and not _has_unexplained_waiting(flow)
        ),
        lambda flow: f" (at least {flow.servers.at_least})",
    ):
        why = (
            "the servers named never all had a queue, so there may be more"
            if measurement.names_servers
            else "load was not seen to make jobs wait"
        )
        yield f"Capacity is unknown where {why}: {names}. Pass --servers DEVICE=N or --delay DEVICE."
    if names := where(lambda flow: flow.servers.basis == ServersBasis.LOWER_LIMIT and _has_unexplained_waiting(flow)):
        yield (
            f"Jobs waited at {names} however many were in service, so capacity is unknown. If the queue feeds several "
            "pools, pass --map server=COLUMN or --map device=COLUMN; otherwise --servers DEVICE=N."
        )
    if names := where(
        lambda flow: (
            flow.servers.basis == ServersBasis.LOWER_LIMIT
            and flow.busy_from in _REPORTED
            and (flow.busy_from != BusySource.SAMPLES or flow.servers.count is None)
            and not (measurement.calls and measurement.calls.pool_of(flow.name))
        ),
        lambda flow: f" (at least {flow.servers.at_least:,})",
    ):
        yield f"This kind of log does not show capacity: {names}. Pass --servers DEVICE=N or --delay DEVICE."
    yield from _warnings_on_services(measurement)


def _warnings_on_services(measurement: Measurement) -> Iterator[str]:
    graph, by_reason = measurement.calls, defaultdict[str, list[DeviceFlow]](list)
    for flow in measurement.devices:
        if graph and (pool := graph.pool_of(flow.name)) and flow.held is not None:
            by_reason[graph.why_no_size(pool)] += [flow] * (flow.servers.basis == ServersBasis.LOWER_LIMIT)
    for reason, flows in by_reason.items():
        if names := _names(flows, lambda flow: f" (at least {flow.servers.at_least:,})"):
            yield f"Capacity is unknown where {reason}: {names}. Pass --servers DEVICE=N or --delay DEVICE."
    if graph and (names := listing([name for name in graph.contended if name not in graph.unexplained_waits])):
        yield (
            f"Own work at {names} slows when more calls come, as on shared CPUs. The ceiling takes it to keep today's "
            "pace, and so is likely too high; more workers may not help."
        )
    for each in (each for each in measurement.replicas if each.is_uneven):
        busiest, share = max(each.shares.items(), key=lambda item: item[1])
        yield (
            f"The load on the {each.count} replicas of {shorten(each.name, 32)} is uneven: {shorten(busiest, 40)} took "
            f"{percent(share)} of it, where an even share is {percent(1 / each.count)}."
        )


def curve_warnings(measurement: Measurement) -> Iterator[str]:
    """What an engineer would point out on the plot of a load test."""
    if (curve := measurement.curve) is None or not measurement.is_timed_from_outside:
        return
    if curve.fit and (fallen := curve.fallen):
        load = f"{count(round(fallen.users), 'user')} and " if fallen.users > 0 else ""
        yield (
            f"The server thrashes: its best rate was {rate(curve.fit.ceiling)}. With {load}{number(fallen.present)} "
            f"jobs present it fell to {rate(fallen.throughput, curve.fit.ceiling)}."
        )
    failed, done = (sum(getattr(run, name) for run in curve.runs) for name in ("failed", "done"))
    if failed > _NOTABLE_FAILURES * done:
        text = f"Of the replies, {failed:,.0f} ({percent(failed / done)}) failed. They were served, and so count."
        yield f"{text} Goodput at the top load was {rate(curve.baseline.goodput)}." if curve.baseline else text
    if curve.cold and curve.baseline:
        seconds = sum(each.seconds for each in curve.cold)
        yield f"A cold start of {duration(seconds)} was left out of the curve and the model, and is no backlog."


def _where(
    measurement: Measurement, test: Callable[[DeviceFlow], object], label: Callable[[DeviceFlow], str] = lambda flow: ""
) -> str:
    return _names([flow for flow in measurement.devices if test(flow)], label)


def _servers(flow: DeviceFlow) -> str:
    schedule = flow.servers.schedule
    least = f"{schedule.sizes[schedule.is_open].min()} to " if schedule and schedule.varies else ""
    return f" {least}{flow.servers.count}"


def _has_unexplained_waiting(flow: DeviceFlow) -> bool:
    return bool(flow.busy_from == BusySource.STARTS and flow.area.sum() > _NOTABLE_WAITING * flow.busy_time.sum())


def _names(flows: list[DeviceFlow], label: Callable[[DeviceFlow], str] = lambda flow: "") -> str:
    """The devices with the most work first, since only a few are named."""
    flows = sorted(flows, key=lambda flow: -np.nansum(flow.busy_time))
    return listing([shorten(flow.name, 32) + label(flow) for flow in flows], most=_MAX_NAMED, longest=64)


def _servers_as_shown(flow: DeviceFlow) -> str:
    return f" {flow.servers.count} on {flow.servers.shown_on}"
