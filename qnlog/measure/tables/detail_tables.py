"""What the sample shows, as tables: percentiles, routing, and completion rates by queue length."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from qnlog.engine.rows import NONE, SECOND, Array
from qnlog.formatting import known
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.service_times import Behavior
from qnlog.measure.measurement import Measurement
from qnlog.measure.system import JobsBasis
from qnlog.measure.time.histograms import in_period, percentile_within
from qnlog.measure.time.sample import OUTSIDE, Detail

_PERCENTS = (50, 90, 95, 99)
# A percentile needs a few jobs beyond it.
MIN_JOBS_BEYOND = 2
_MAX_ROUTES = 5000


def percentiles(begin: Array, end: Array) -> dict[str, float | None] | None:
    return percentiles_of((end - begin)[(begin != NONE) & (end != NONE)] / SECOND)


def percentiles_of(seconds: Array) -> dict[str, float | None] | None:
    if not (known := [percent for percent in _PERCENTS if len(seconds) * (100 - percent) >= 100 * MIN_JOBS_BEYOND]):
        return None
    values = dict(zip(known, np.percentile(seconds, known).tolist(), strict=True))
    return {f"p{percent}": values.get(percent) for percent in _PERCENTS}


def device_percentiles(detail: Detail, name: str) -> dict[str, float | None] | None:
    visits = detail.visits.get(name)
    return percentiles(visits["arrival"], visits["end"]) if visits else None


def system_percentiles(measurement: Measurement) -> dict[str, float | None] | None:
    if (counted := measurement.counted_requests) and len(counted.bounds):
        within = in_period(counted, counted.all_within, measurement.grid)
        return {f"p{each}": percentile_within(counted.bounds, within, each / 100) for each in _PERCENTS}
    return percentiles(*times) if (times := measurement.times_of_jobs) else None


def routing_table(detail: Detail) -> pd.DataFrame:
    """A `source` or `target` of None is the outside."""
    leaving: Counter[int] = Counter()
    for (source, _), jobs in detail.routes.items():
        leaving[source] += jobs
    names = dict(enumerate(detail.names)) | {OUTSIDE: None}
    rows = [(names[source], names[to], jobs, jobs / leaving[source]) for (source, to), jobs in detail.routes.items()]
    rows.sort(key=lambda row: (-row[2], row[0] or "", row[1] or ""))
    table = pd.DataFrame(rows[:_MAX_ROUTES], columns=["source", "target", "jobs", "share"], dtype=object)
    return table.astype({"jobs": int, "share": float})


def rate_table(behaviors: Mapping[str, Behavior]) -> pd.DataFrame:
    rows = [
        (name, int(least), int(most), round(float(jobs), 6), int(completions), float(rate))
        for name, behavior in behaviors.items()
        if (curve := behavior.curve)
        for least, most, jobs, completions, rate in zip(
            curve.least, curve.most, curve.jobs, curve.completions, curve.rates, strict=True
        )
    ]
    return pd.DataFrame(rows, columns=["device", "least", "most", "queue_length", "completions", "rate"])


def wait_percentiles(detail: Detail, name: str) -> dict[str, float | None] | None:
    """Of the jobs served."""
    visits = detail.visits.get(name)
    return percentiles(visits["arrival"], visits["start"]) if visits else None


def served_response_time(measurement: Measurement, detail: Detail) -> float | None:
    system = measurement.system
    if system.basis == JobsBasis.REFERENCE or np.isnan(system.area[0]):
        return None
    is_whole = system.basis == JobsBasis.SYSTEM or len(measurement.devices) == 1
    by_device = detail.stays.get(system.counted_at or "", (0, 0.0)) if is_whole else (0, 0.0)
    jobs, seconds = detail.job_stays if system.basis == JobsBasis.JOB_ID else by_device
    return seconds / jobs if jobs else None


def is_mostly_unfinished(measurement: Measurement, detail: Detail) -> bool:
    """Whether jobs that were still there when the log ended hold over half of all the time that jobs spent."""
    served, overall = (
        served_response_time(measurement, detail),
        measurement.system.rates(measurement.grid).response_time,
    )
    unfinished = sum(flow.in_flight[1] for flow in measurement.devices)
    return bool(
        served and overall > 2 * served and unfinished > np.nansum([each.drops for each in measurement.devices])
    )


def time_from_start(measurement: Measurement, detail: Detail) -> float | None:
    """The mean time of a job where its starts and ends are logged, and no arrivals."""
    flows, done = [flow for flow in measurement.devices if not flow.has_only_samples], measurement.system.done.sum()
    if not any(flow.busy_from in (BusySource.STARTS, BusySource.CPUS) for flow in flows) or not done > 0:
        return None
    if measurement.system.basis == JobsBasis.JOB_ID and detail.job_stays[0]:
        return detail.job_stays[1] / detail.job_stays[0]
    if any(flow.busy_from != BusySource.STARTS for flow in flows):
        return None
    return known(sum(_time_in_service(flow, detail) for flow in flows) / done)


def _time_in_service(flow: DeviceFlow, detail: Detail) -> float:
    """Of the jobs served. Busy time also holds those that were broken off."""
    if not flow.drops.any() or not (visits := detail.visits.get(flow.name)):
        return float(flow.busy_time.sum())
    is_served = (visits["start"] != NONE) & (visits["end"] != NONE)
    return float(np.mean((visits["end"] - visits["start"])[is_served]) / SECOND * flow.completed.sum())
