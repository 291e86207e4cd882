"""The operational quantities, from sums over slices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import Array, exact
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.system import SystemFlow
from qnlog.measure.time.grid import Grid

COUNTS = ["arrivals", "completions", "drops"]


def ratio(numerator: Array | float, denominator: Array | float) -> Array:
    """NaN, not infinity, where there is nothing to divide by."""
    return np.divide(numerator, np.where(denominator == 0, np.nan, denominator))


def stack(flows: list[DeviceFlow], column: str) -> Array:
    return np.array([getattr(flow, column) for flow in flows])


@dataclass(frozen=True)
class Sums:
    """Sums over slices. A ratio is taken over the slices in which counters, if any, watched both of its parts."""

    flows: list[DeviceFlow]
    grid: Grid
    total: Callable[[Array], Array]

    def watched(self, column: str) -> Array | bool:
        if not any(column in flow.watched for flow in self.flows):
            return True
        return np.array([flow.watched.get(column, np.ones(self.grid.slices, bool)) for flow in self.flows])

    def of(self, column: str, within: Array | bool = True) -> Array:
        values, watched = stack(self.flows, column), self.watched("busy_time" if column == "occupied" else column)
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


def quantities_of(sums: Sums) -> dict[str, Array]:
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
