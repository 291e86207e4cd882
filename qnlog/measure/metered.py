"""Devices whose busy time is logged as amounts: CPUs held, the self time of spans, or counter samples."""

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from qnlog.ingest.log import Log, Meter
from qnlog.measure.devices import DeviceFlow
from qnlog.measure.grid import Grid
from qnlog.measure.servers import Servers, lower_limit
from qnlog.measure.sweep import DeviceSweep
from qnlog.stream.ordering import in_order
from qnlog.stream.rows import NEVER, SECOND, Array, Quantity, Rows, begins_run, exact, take
from qnlog.stream.spool import Spool

_COLUMNS = {
    Quantity.BUSY: "busy_time",
    Quantity.PRESENT: "area",
    Quantity.ARRIVED: "arrived",
    Quantity.COMPLETED: "completed",
}


def with_amounts(
    flows: dict[int, DeviceFlow], log: Log, grid: Grid, given: dict[int, Servers]
) -> dict[int, DeviceFlow]:
    if not log.meters:
        return flows
    totals = {column: _spread(log, grid, quantity) for quantity, column in _COLUMNS.items()}
    covered = {column: _spread(log, grid, quantity, True) for quantity, column in _COLUMNS.items() if log.sampled}
    peaks, flows = _peaks(log), dict(flows)
    for code, flow in flows.items():
        own, meter = {column: values[code] for column, values in totals.items()}, log.meters.get(code)
        if meter and meter.source == "samples":
            flow = _from_samples(flow, meter, own, {column: each[code] for column, each in covered.items()}, grid)
        elif meter or (code == log.system and log.sample_rate):
            flow = _weighted(flow, meter, own, int(peaks[code]), bool(log.sample_rate), grid)
        flows[code] = replace(flow, servers=given.get(code, flow.servers))
    return flows


def _spread(log: Log, grid: Grid, quantity: Quantity, as_seconds: bool = False) -> Array:
    """Level times seconds, by device and slice; or the seconds alone."""
    shape = len(log.codes), grid.slices + 2
    within, steps = np.zeros((2, shape[0] * shape[1]))
    for rows in log.amounts.batches("quantity", "device", "begin", "end", "level"):
        rows = take(rows, rows["quantity"] == quantity)
        level, offset = np.ones(len(rows["level"])) if as_seconds else rows["level"], rows["device"] * np.intp(shape[1])
        is_count = (rows["begin"] == rows["end"]) & (quantity >= Quantity.ARRIVED)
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
    sources = np.array([log.meters[code].source if code in log.meters else "" for code in range(len(log.codes))])
    with Spool() as steps:
        for rows in log.amounts.batches():
            rows = take(rows, (rows["quantity"] == Quantity.BUSY) & (sources[rows["device"]] != "samples"))
            servers = np.where(sources[rows["device"]] == "cpus", rows["level"], 1)
            steps.append(_steps(rows, servers))
        for chunk in in_order(steps, "time"):
            chunk = take(chunk, np.lexsort((chunk["step"], chunk["time"], chunk["device"])))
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


def _weighted(flow: DeviceFlow, meter: Meter | None, own: Rows, peak: int, is_sample: bool, grid: Grid) -> DeviceFlow:
    """Neither batch jobs nor spans wait only for servers, so their waiting shows no server count."""
    if meter:
        is_plain = meter.source == "cpus" and np.allclose(own["busy_time"], flow.busy_time, rtol=1e-9)
        waiting = flow.present if meter.source == "cpus" and np.isnan(flow.waiting[0]) else flow.waiting
        source, servers = "starts" if is_plain else meter.source, lower_limit(peak)
        if is_sample:
            servers = Servers(None, "lower_limit", max(peak, ceil(own["busy_time"].sum() / grid.period_seconds), 1))
        flow = replace(flow, busy_time=own["busy_time"], busy_from=source, servers=servers, waiting=waiting)
        flow = replace(flow, is_clock_coarse=False)
    if not is_sample:
        return flow
    scaled = {column: getattr(flow, column) + own[column] for column in ("area", "arrived", "completed")}
    return replace(flow, unscaled=flow, **scaled)


def _from_samples(flow: DeviceFlow, meter: Meter, own: Rows, covered: Rows, grid: Grid) -> DeviceFlow:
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
    flow = replace(flow, watched=watched, samples=0 if meter.edges is None else len(meter.edges), **columns)
    if "arrived" in watched and "completed" in watched:
        growth = (flow.arrived - flow.completed) * (watched["arrived"] & watched["completed"])
        present = exact(np.concatenate([[0], np.cumsum(growth)]))
        present -= present.min()
        flow = replace(flow, present=present, sweep=DeviceSweep.from_levels(present))
    if "busy_time" not in watched:
        return flow
    servers = Servers(meter.servers, "samples") if meter.servers else lower_limit(meter.at_least or 1)
    return replace(flow, busy_from="samples", servers=servers, is_clock_coarse=False)
