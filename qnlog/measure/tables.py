"""The operational quantities, as tables: by device and window, and by device over the period."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from qnlog.measure.devices import DeviceFlow
from qnlog.measure.measurement import Measurement
from qnlog.stream.rows import Array, exact

_COUNTS = ["arrivals", "completions", "drops"]
DEVICE_COLUMNS = [
    *("kind", "servers", "arrivals", "completions", "drops", "busy_time", "utilization", "throughput", "service_time"),
    *("queue_length", "response_time", "residence_time", "visit_ratio", "demand", "arrival_rate", "imbalance"),
    *("servers_basis", "servers_at_least", "busy_time_from", "lost_lines"),
]


def ratio(numerator: Array | float, denominator: Array | float) -> Array:
    """NaN, not infinity, where there is nothing to divide by."""
    return np.divide(numerator, np.where(denominator == 0, np.nan, denominator))


def window_table(measurement: Measurement) -> pd.DataFrame:
    grid, flows = measurement.grid, measurement.devices
    quantities = _quantities(flows, grid.by_window, np.diff(grid.edges[grid.window_edges]) / 1e9)
    edges = pd.to_datetime(grid.edges[grid.window_edges], unit="ns", utc=True).tz_convert(grid.zone)
    table = pd.DataFrame(
        {
            "window_start": edges[:-1].repeat(len(flows)),
            "window_end": edges[1:].repeat(len(flows)),
            "device": np.tile(np.array([flow.name for flow in flows], object), grid.windows),
            **{name: values.T.reshape(-1) for name, values in quantities.items()},
        }
    )
    return table.astype(dict.fromkeys(_COUNTS, "Int64"))


def device_table(measurement: Measurement, slices: Array | None = None) -> pd.DataFrame:
    """Over the whole period, or over the chosen slices."""
    flows, chosen = measurement.devices, slice(None) if slices is None else slices

    def total(by_slice: Array) -> Array:
        return by_slice[..., chosen].sum(axis=-1, keepdims=True)

    jobs_done = total(measurement.system.done)
    quantities = _quantities(flows, total, total(np.diff(measurement.grid.edges)) / 1e9)
    for name, column in (("residence_time", "area"), ("visit_ratio", "completed"), ("demand", "busy_time")):
        quantities[name] = ratio(exact(total(_stack(flows, column))), jobs_done)
    table = pd.DataFrame(
        {
            "kind": ["delay" if flow.servers.basis == "delay" else "queue" for flow in flows],
            "servers": pd.array([flow.servers.count for flow in flows], "Int64"),
            **{name: values[:, 0] for name, values in quantities.items()},
            "servers_basis": [flow.servers.basis for flow in flows],
            "servers_at_least": pd.array([flow.servers.at_least for flow in flows], "Int64"),
            "busy_time_from": [flow.busy_from for flow in flows],
            "lost_lines": total(_stack(flows, "lost_lines"))[:, 0],
        },
        index=pd.Index([flow.name for flow in flows], name="device"),
    )
    return table.astype(dict.fromkeys(_COUNTS, "Int64"))[DEVICE_COLUMNS]


def _stack(flows: list[DeviceFlow], column: str) -> Array:
    return np.array([getattr(flow, column) for flow in flows])


def _quantities(flows: list[DeviceFlow], total: Callable[[Array], Array], seconds: Array) -> dict[str, Array]:
    arrivals, completions, drops, arrived, completed, busy_time, area = (
        exact(total(_stack(flows, column))) for column in (*_COUNTS, "arrived", "completed", "busy_time", "area")
    )
    servers = np.array([[flow.servers.count or np.nan] for flow in flows])
    return {
        "arrivals": arrivals,
        "completions": completions,
        "drops": drops,
        "busy_time": busy_time,
        "arrival_rate": arrived / seconds,
        "throughput": completed / seconds,
        "utilization": busy_time / (servers * seconds),
        "service_time": ratio(busy_time, completed),
        "queue_length": area / seconds,
        "response_time": ratio(area, completed),
        "imbalance": ratio(arrivals - completions, np.maximum(arrivals, completions)),
    }
