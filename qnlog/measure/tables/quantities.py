"""The operational quantities, as tables: by device and window, and by device over the period."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from qnlog.engine.rows import Array
from qnlog.formatting import to_datetime
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.sums import COUNTS, Sums, quantities_of, stack
from qnlog.measure.tables.windows import by_window
from qnlog.measure.time.grid import Grid

DEVICE_COLUMNS = [
    *("kind", "servers", "arrivals", "completions", "drops", "busy_time", "utilization", "throughput", "service_time"),
    *("queue_length", "response_time", "residence_time", "visit_ratio", "demand", "arrival_rate", "imbalance"),
    *("servers_basis", "servers_at_least", "busy_time_from", "lost_lines"),
]


def window_table(measurement: Measurement) -> pd.DataFrame:
    grid, flows = measurement.grid, measurement.devices
    edges = pd.to_datetime(grid.edges[grid.window_edges], unit="ns", utc=True).tz_convert(grid.zone)
    columns: dict[str, Any] = {
        "window_start": edges[:-1].repeat(len(flows)),
        "window_end": edges[1:].repeat(len(flows)),
        "device": pd.Index([flow.name for flow in flows]).take(
            np.tile(np.arange(len(flows), dtype=np.int16), grid.windows)
        ),
    }
    for name in list(quantities := by_window(measurement)):
        values = quantities.pop(name).reshape(-1)
        columns[name] = pd.array(values, "Int64") if name in COUNTS else values
    return pd.DataFrame(columns, copy=False)


def device_table(measurement: Measurement, slices: Array | None = None) -> pd.DataFrame:
    """Over the whole period, or over the chosen slices."""
    flows, chosen = measurement.devices, slice(None) if slices is None else slices

    def total(by_slice: Array) -> Array:
        return by_slice[..., chosen].sum(axis=-1, keepdims=True)

    if not flows:
        return pd.DataFrame(columns=DEVICE_COLUMNS, index=pd.Index([], name="device"))
    sums = Sums(flows, measurement.grid, total)
    quantities = quantities_of(sums)
    for name, column in (("residence_time", "area"), ("visit_ratio", "completed"), ("demand", "busy_time")):
        quantities[name] = sums.per_job(column, measurement.system)
    table = pd.DataFrame(
        {
            "kind": ["delay" if flow.servers.basis == ServersBasis.DELAY else "queue" for flow in flows],
            "servers": pd.array([flow.servers.count for flow in flows], "Int64"),
            **{name: values[:, 0] for name, values in quantities.items()},
            "servers_basis": [flow.servers.basis.value for flow in flows],
            "servers_at_least": pd.array([flow.servers.at_least for flow in flows], "Int64"),
            "busy_time_from": [flow.busy_from and flow.busy_from.value for flow in flows],
            "lost_lines": total(stack(flows, "lost_lines"))[:, 0],
        },
        index=pd.Index([flow.name for flow in flows], name="device"),
    )
    return table.astype(dict.fromkeys(COUNTS, "Int64"))[DEVICE_COLUMNS]


def servers_by_time(flow: DeviceFlow, grid: Grid) -> list[dict[str, Any]] | None:
    servers, schedule = flow.servers, flow.servers.schedule
    if servers.count is None:
        return None
    edges = [to_datetime(int(edge), grid.zone) for edge in (schedule.edges if schedule else grid.edges[[0, -1]])]
    sizes = zip(schedule.sizes.tolist(), schedule.bases, strict=True) if schedule else [(servers.count, servers.basis)]
    return [
        {"start": start, "end": end, "servers": size, "basis": basis.value}
        for (start, end), (size, basis) in zip(pairwise(edges), sizes, strict=True)
    ]
