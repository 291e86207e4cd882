"""Devices whose busy time is logged as amounts: CPUs held, the self time of spans, or counter samples."""

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from qnlog.engine.memory import give_back_freed_memory
from qnlog.engine.ordering import in_order
from qnlog.engine.rows import NEVER, NO_DEVICE, SECOND, Array, Quantity, Rows, begins_run, exact, order_by, take
from qnlog.engine.spool import Spool
from qnlog.ingest.log import BusySource, Log, ReportedBusyTime
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import Servers, ServersBasis, lower_limit
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.sweep import DeviceSweep

_COLUMNS = {
    Quantity.BUSY: "busy_time",
    Quantity.PRESENT: "area",
    Quantity.ARRIVED: "arrived",
    Quantity.COMPLETED: "completed",
}


def with_amounts(
    flows: dict[int, DeviceFlow], log: Log, grid: Grid, given: dict[int, Servers]
) -> dict[int, DeviceFlow]:
    if not log.reported_busy_times:
        return flows
    give_back_freed_memory()
    totals = {column: spread(log, grid, quantity) for quantity, column in _COLUMNS.items()}
    covered = {column: spread(log, grid, quantity, True) for quantity, column in _COLUMNS.items() if log.sampled}
    totals |= {"held": spread(log, grid, Quantity.HELD)} if log.tracing else {}
    peaks, flows = _peaks(log), dict(flows)
    for code, flow in flows.items():
        own, reported = {column: values[code] for column, values in totals.items()}, log.reported_busy_times.get(code)
        if reported and reported.source == BusySource.SAMPLES:
            flow = _from_samples(flow, reported, own, {column: each[code] for column, each in covered.items()}, grid)
        elif reported or (code == log.system and log.input.sample_rate):
            flow = _weighted(flow, reported, own, int(peaks[code]), bool(log.input.sample_rate), grid)
        flows[code] = replace(flow, servers=given.get(code, flow.servers))
    return flows


def spread(log: Log, grid: Grid, quantity: Quantity, as_seconds: bool = False) -> Array:
    """Level times seconds, by device and slice; or the seconds alone."""
    shape = len(log.codes), grid.slices + 2
    within, steps = np.zeros((2, shape[0] * shape[1]))
    for batch in log.amounts.stored:
        if not (batch.read("quantity")["quantity"] == quantity.value).any():
            continue
        rows = batch.read("quantity", "device", "begin", "end", "level")
        rows = take(rows, (rows["quantity"] == quantity) & (rows["device"] != NO_DEVICE))
        level, offset = (
            np.ones(len(rows["level"])) if as_seconds else rows["level"],
            rows["device"].astype(np.intp) * shape[1],
        )
        is_count = (rows["begin"] == rows["end"]) & quantity.is_a_rate
        np.add.at(within, (offset + grid.bucket(rows["begin"]))[is_count], level[is_count])
        for time, sign in ((rows["begin"], 1), (rows["end"], -1)):
            time = time.clip(grid.edges[0], grid.edges[-1])
            bucket = np.searchsorted(grid.edges, time, side="right")
            np.add.at(
                within, offset + bucket, sign * level * (grid.edges[bucket.clip(max=grid.slices)] - time) / SECOND
            )
            np.add.at(steps, offset + bucket, sign * level)
    carried_in = np.cumsum(steps.reshape(shape), axis=1)[:, :-2]
    total = within.reshape(shape)[:, 1:-1] + carried_in * grid.seconds
    return np.where(exact(total / grid.seconds) > 0, total, 0)


def _peaks(log: Log) -> Array:
    """The most servers at work at once. A sampled span stands for several, but shows only one."""
    level, peak = np.zeros((2, len(log.codes)))
    sources = np.array(
        [
            log.reported_busy_times[code].source if code in log.reported_busy_times else ""
            for code in range(len(log.codes))
        ]
    )
    with Spool() as steps:
        for rows in log.amounts.batches():
            holds_cpus = (rows["quantity"] == Quantity.BUSY) & (sources[rows["device"]] == BusySource.CPUS)
            rows = take(rows, holds_cpus | (rows["quantity"] == Quantity.HELD))
            servers = np.where(rows["quantity"] == Quantity.BUSY, rows["level"], 1)
            steps.append(_steps(rows, servers))
        for chunk in in_order(steps, "time"):
            chunk = take(chunk, order_by(chunk["device"], chunk["time"], np.ceil(chunk["step"]).astype(np.int64)))
            is_first = begins_run(chunk["device"])
            firsts, after = np.flatnonzero(is_first), np.cumsum(chunk["step"])
            after += level[chunk["device"]] - (after - chunk["step"])[firsts][np.cumsum(is_first) - 1]
            np.maximum.at(peak, chunk["device"], after)
            np.add.at(level, chunk["device"], chunk["step"])
    return peak


def _steps(rows: Rows, servers: Array) -> Rows:
    steps = {
        "time": np.concatenate([rows["begin"], rows["end"]]),
        "device": np.tile(rows["device"], 2),
        "step": np.concatenate([servers, -servers]),
    }
    return take(steps, steps["time"] != NEVER)


def _weighted(
    flow: DeviceFlow, reported: ReportedBusyTime | None, own: Rows, peak: int, is_sample: bool, grid: Grid
) -> DeviceFlow:
    """Batch jobs do not wait only for servers, and a service's pool is found later, from its calls."""
    if reported:
        is_plain = reported.source == BusySource.CPUS and np.allclose(own["busy_time"], flow.busy_time, rtol=1e-9)
        waiting = flow.present if reported.source == BusySource.CPUS and np.isnan(flow.waiting[0]) else flow.waiting
        source, servers = BusySource.STARTS if is_plain else reported.source, lower_limit(peak)
        if reported.servers:
            servers = Servers(reported.servers, ServersBasis.HEADER)
        elif is_sample:
            mean = own.get("held", own["busy_time"]).sum() / grid.period_seconds
            servers = Servers(None, ServersBasis.LOWER_LIMIT, max(peak, ceil(mean), 1))
        flow = replace(
            flow, busy_time=own["busy_time"] * reported.own_share, busy_from=source, servers=servers, waiting=waiting
        )
        flow = replace(flow, is_clock_coarse=False, held=own["held"] if source == BusySource.SELF_TIME else None)
    if not is_sample:
        return flow
    scaled = {column: getattr(flow, column) + own[column] for column in ("area", "arrived", "completed")}
    return replace(flow, unscaled=flow, **scaled)


def _from_samples(flow: DeviceFlow, reported: ReportedBusyTime, own: Rows, covered: Rows, grid: Grid) -> DeviceFlow:
    """Events, where the device has them too, give all but its busy time."""
    watched = {
        column: seconds >= grid.seconds / 2
        for column, seconds in covered.items()
        if seconds.any() and (column == "busy_time" or np.isnan(getattr(flow, column)[0]))
    }
    columns: dict[str, Any] = {
        column: np.where(seen, own[column] * grid.seconds / np.where(seen, covered[column], 1), 0)
        for column, seen in watched.items()
    }
    for rate, counted in (("arrived", "arrivals"), ("completed", "completions")):
        if rate in watched:
            columns[counted], watched[counted] = columns[rate], watched[rate]
    flow = replace(flow, watched=watched, samples=0 if reported.edges is None else len(reported.edges), **columns)
    if "arrived" in watched and "completed" in watched:
        growth = (flow.arrived - flow.completed) * (watched["arrived"] & watched["completed"])
        present = exact(np.concatenate([[0], np.cumsum(growth)]))
        present -= present.min()
        flow = replace(flow, present=present, sweep=DeviceSweep.from_levels(present))
    if "busy_time" not in watched:
        return flow
    servers = (
        Servers(reported.servers, ServersBasis.SAMPLES) if reported.servers else lower_limit(reported.at_least or 1)
    )
    return replace(flow, busy_from=BusySource.SAMPLES, servers=servers, is_clock_coarse=False)
