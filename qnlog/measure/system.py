"""The system as a whole: jobs entering, jobs done, and the time that they spend inside."""

from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import SECOND, Array, exact
from qnlog.ingest.log import BusySource
from qnlog.labels import Label
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.time.grid import Grid
from qnlog.measure.visits.jobs import Jobs


class JobsBasis(Label):
    """How jobs done were counted."""

    REFERENCE = "reference"
    SYSTEM = "system"
    JOB_ID = "job_id"
    ENTRY = "entry"
    NONE = "none"


@dataclass(frozen=True)
class Rates:
    """NaN where the log cannot tell."""

    arrival_rate: float
    throughput: float
    response_time: float


@dataclass(frozen=True)
class SystemFlow:
    """Arrays are by slice, and NaN where the log cannot tell. `counter` is the device that counts jobs done."""

    arrived: Array
    done: Array
    area: Array
    basis: JobsBasis
    counter: DeviceFlow | None = None

    @property
    def counted_at(self) -> str | None:
        return self.counter.name if self.counter else None

    @property
    def watched(self) -> Array | bool:
        return self.counter.watched.get("completed", True) if self.counter else True

    @property
    def done_in_log(self) -> Array:
        return self.counter.unscaled.completed if self.counter and self.counter.unscaled else self.done

    def rates(self, grid: Grid, slices: Array | slice = slice(None)) -> Rates:
        seconds, done = (np.diff(grid.edges) * self.watched)[slices].sum() / SECOND or np.nan, self.done[slices].sum()
        response_time = exact(self.area[slices].sum()) / done if done else np.nan
        return Rates(float(self.arrived[slices].sum() / seconds), float(done / seconds), float(response_time))


def measure_system(
    grid: Grid,
    resources: list[DeviceFlow],
    whole_requests: DeviceFlow | None,
    reference: DeviceFlow | None,
    jobs: Jobs | None,
    entry: DeviceFlow | None,
) -> SystemFlow:
    if whole_requests is not None and np.isnan(whole_requests.completed[0]):
        whole_requests = None
    area = _job_seconds(resources, whole_requests, jobs) + np.zeros(grid.slices)
    if reference is not None:
        return SystemFlow(reference.arrived, reference.completed, area, JobsBasis.REFERENCE, reference)
    if whole_requests is not None:
        return SystemFlow(whole_requests.arrived, whole_requests.completed, area, JobsBasis.SYSTEM, whole_requests)
    if jobs is not None:
        return SystemFlow(
            jobs.begun * (np.nan if np.isnan(area[0]) else 1.0), jobs.done.astype(float), area, JobsBasis.JOB_ID
        )
    if entry is not None:
        return SystemFlow(entry.arrived, entry.completed, area, JobsBasis.ENTRY, entry)
    return SystemFlow(area * np.nan, area * np.nan, area, JobsBasis.NONE)


def _job_seconds(resources: list[DeviceFlow], whole_requests: DeviceFlow | None, jobs: Jobs | None) -> Array | float:
    if whole_requests is not None and whole_requests.busy_from not in (None, BusySource.SAMPLES):
        # A whole request waits for nothing, so its start is as good as its arrival.
        return whole_requests.busy_time if np.isnan(whole_requests.arrivals[0]) else whole_requests.area
    if whole_requests is not None and "area" in whole_requests.watched:
        return whole_requests.area
    areas = [flow.area for flow in resources if flow.busy_from and not flow.has_only_samples]
    if jobs is not None and not any(flow.drift for flow in resources) and not np.isnan(areas).all():
        return jobs.area
    return np.sum(areas, axis=0) if areas else np.nan
