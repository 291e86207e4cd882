"""The operational quantities by device and window, as plain columns."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from qnlog.engine.rows import Array
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.sums import Sums, quantities_of

_SLICES_AT_ONCE = 100_000


@dataclass(frozen=True)
class Period:
    start: datetime
    end: datetime
    seconds: float
    window_seconds: float
    zone: str


def by_window(measurement: Measurement) -> dict[str, Array]:
    """Each quantity, with a row for each window and a column for each device."""
    found: dict[str, Array] = defaultdict(lambda: np.empty((measurement.grid.windows, len(measurement.devices))))
    for devices, sums in _window_sums(measurement):
        for name, values in quantities_of(sums).items():
            found[name][:, devices] = _unless_misplaced(values, sums.flows, measurement).T
    return dict(found)


def peak_utilizations(measurement: Measurement) -> Array:
    """By device, over the windows that the period does not cut to under half their width."""
    grid, peaks = measurement.grid, np.empty(len(measurement.devices))
    widths = np.diff(grid.edges[grid.window_edges])
    for devices, sums in _window_sums(measurement):
        utilizations = _unless_misplaced(sums.utilization(), sums.flows, measurement)
        peaks[devices] = np.fmax.reduce(utilizations[:, 2 * widths >= widths.max()], axis=1)
    return peaks


def _window_sums(measurement: Measurement) -> Iterator[tuple[slice, Sums]]:
    """A few devices at a time, as there may be millions of windows."""
    grid, flows = measurement.grid, measurement.devices
    for first in range(0, max(len(flows), 1), step := _SLICES_AT_ONCE // grid.slices + 1):
        yield slice(first, first + step), Sums(flows[first : first + step], grid, grid.by_window)


def _unless_misplaced(by_window: Array, flows: list[DeviceFlow], measurement: Measurement) -> Array:
    if measurement.grid.window_seconds >= measurement.timestamp_seconds:
        return by_window
    return np.where(np.array([[flow.is_overlap_false] for flow in flows]), np.nan, by_window)
