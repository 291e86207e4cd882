"""The operational quantities, as tables: by device and window, and by device over the period."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from qnlog.engine.rows import Array, exact
from qnlog.formatting import to_datetime
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.measurement import Measurement
from qnlog.measure.system import SystemFlow
from qnlog.measure.time.grid import Grid

_COUNTS = ["arrivals", "completions", "drops"]
DEVICE_COLUMNS = [
    *("kind", "servers", "arrivals", "completions", "drops", "busy_time", "utilization", "throughput", "service_time"),
    *("queue_length", "response_time", "residence_time", "visit_ratio", "demand", "arrival_rate", "imbalance"),
    *("servers_basis", "servers_at_least", "busy_time_from", "lost_lines"),
]
_SLICES_AT_ONCE = 100_000


def ratio(numerator: Array | float, denominator: Array | float) -> Array:
    """NaN, not infinity, where there is nothing to divide by."""
    return np.divide(numerator, np.where(denominator == 0, np.nan, denominator))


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
    by_window: dict[str, Array] = defaultdict(lambda: np.empty((grid.windows, len(flows))))
    for devices, sums in _window_sums(measurement):
        for name, values in _quantities(sums).items():
            by_window[name][:, devices] = _unless_misplaced(values, sums.flows, measurement).T
    for name in list(by_window):
        values = by_window.pop(name).reshape(-1)
        columns[name] = pd.array(values, "Int64") if name in _COUNTS else values
    return pd.DataFrame(columns, copy=False)


def peak_utilizations(measurement: Measurement) -> Array:
    """By device, over the windows that the period does not cut to under half their width."""
    grid, peaks = measurement.grid, np.empty(len(measurement.devices))
    widths = np.diff(grid.edges[grid.window_edges])
    for devices, sums in _window_sums(measurement):
        utilizations = _unless_misplaced(sums.utilization(), sums.flows, measurement)
        peaks[devices] = np.fmax.reduce(utilizations[:, 2 * widths >= widths.max()], axis=1)
    return peaks


def _window_sums(measurement: Measurement) -> Iterator[tuple[slice, "_Sums"]]:
    """A few devices at a time, as there may be millions of windows."""
    grid, flows = measurement.grid, measurement.devices
    for first in range(0, max(len(flows), 1), step := _SLICES_AT_ONCE // grid.slices + 1):
        yield slice(first, first + step), _Sums(flows[first : first + step], grid, grid.by_window)


def _unless_misplaced(by_window: Array, flows: list[DeviceFlow], measurement: Measurement) -> Array:
    if measurement.grid.window_seconds >= measurement.timestamp_seconds:
        return by_window
    return np.where(np.array([[flow.is_overlap_false] for flow in flows]), np.nan, by_window)


def device_table(measurement: Measurement, slices: Array | None = None) -> pd.DataFrame:
    """Over the whole period, or over the chosen slices."""
    flows, chosen = measurement.devices, slice(None) if slices is None else slices

    def total(by_slice: Array) -> Array:
        return by_slice[..., chosen].sum(axis=-1, keepdims=True)

    if not flows:
        return pd.DataFrame(columns=DEVICE_COLUMNS, index=pd.Index([], name="device"))
    sums = _Sums(flows, measurement.grid, total)
    quantities = _quantities(sums)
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
            "lost_lines": total(_stack(flows, "lost_lines"))[:, 0],
        },
        index=pd.Index([flow.name for flow in flows], name="device"),
    )
    return table.astype(dict.fromkeys(_COUNTS, "Int64"))[DEVICE_COLUMNS]


def _stack(flows: list[DeviceFlow], column: str) -> Array:
    return np.array([getattr(flow, column) for flow in flows])


@dataclass(frozen=True)
class _Sums:
    """Sums over slices. A ratio is taken over the slices in which counters, if any, watched both of its parts."""

    flows: list[DeviceFlow]
    grid: Grid
    total: Callable[[Array], Array]

    def watched(self, column: str) -> Array | bool:
        if not any(column in flow.watched for flow in self.flows):
            return True
        return np.array([flow.watched.get(column, np.ones(self.grid.slices, bool)) for flow in self.flows])

    def of(self, column: str, within: Array | bool = True) -> Array:
        values, watched = _stack(self.flows, column), self.watched("busy_time" if column == "occupied" else column)
        sums = exact(self.total(values if within is True else values * within))
        return sums if watched is True else np.where(self.total(np.asarray(watched, int)) > 0, sums, np.nan)

    def seconds(self, column: str) -> Array:
        return self.total(np.diff(self.grid.edges) * self.watched(column)) / 1e9

    def utilization(self) -> Array:
        capacity = np.array([[flow.servers.count or np.nan] for flow in self.flows]) * self.seconds("busy_time")
        for row, flow in enumerate(self.flows):
            if flow.servers.schedule:
                capacity[row] = self.total(flow.servers.schedule.by_slice)
        return ratio(self.of("occupied"), capacity)

    def per_visit(self, column: str) -> Array:
        return ratio(self.of(column, self.watched("completed")), self.of("completed", self.watched(column)))

    def per_job(self, column: str, system: SystemFlow) -> Array:
        return ratio(self.of(column, system.watched), self.total(system.done * self.watched(column)))


def _quantities(sums: _Sums) -> dict[str, Array]:
    arrivals, completions = sums.of("arrivals"), sums.of("completions")
    return {
        # A window may hold part of a counter sample.
        "arrivals": np.rint(arrivals),
        "completions": np.rint(completions),
        "drops": sums.of("drops"),
        "busy_time": sums.of("busy_time"),
        "arrival_rate": ratio(sums.of("arrived"), sums.seconds("arrived")),
        "throughput": ratio(sums.of("completed"), sums.seconds("completed")),
        "utilization": sums.utilization(),
        "service_time": sums.per_visit("busy_time"),
        "queue_length": ratio(sums.of("area"), sums.seconds("area")),
        "response_time": sums.per_visit("area"),
        "imbalance": ratio(arrivals - completions, np.maximum(arrivals, completions)),
    }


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
