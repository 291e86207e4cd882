"""The measured sections of a log's result: the system, its devices and its classes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qnlog.checks.evidence import Evidence
from qnlog.engine.rows import Array
from qnlog.forecast.fit.bootstrap import Draws
from qnlog.forecast.fit.class_fit import class_workloads
from qnlog.forecast.fit.workload import Workload
from qnlog.formatting import known
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.call_tables import recovered_waits
from qnlog.measure.tables.detail_tables import (
    device_percentiles,
    is_mostly_unfinished,
    served_response_time,
    system_percentiles,
    time_from_start,
    wait_percentiles,
)
from qnlog.measure.tables.quantities import device_table, servers_by_time
from qnlog.measure.tables.windows import peak_utilizations
from qnlog.measure.time.sample import Detail
from qnlog.results import CurvePoint, JobClass, RunSummary, System

# Rounded timestamps, and the edges of the period, leave about this much idle.
_ALWAYS_BUSY = 0.97


def devices_of(evidence: Evidence, draws: Draws | None) -> pd.DataFrame:
    devices = device_table(evidence.measurement)
    services = {name: each.service for name, each in evidence.behaviors.items() if each.service and not each.is_shared}
    columns: dict[str, list[Any]] = {
        "demand_interval": [draws and draws.of_demand(str(name), demand) for name, demand in devices["demand"].items()],
        "servers_by_time": [servers_by_time(flow, evidence.measurement.grid) for flow in evidence.measurement.devices],
        "servers_shown_on": [flow.servers.shown_on for flow in evidence.measurement.devices],
        "wait_percentiles": [wait_percentiles(evidence.detail, name) for name in devices.index],
        "response_time_percentiles": [device_percentiles(evidence.detail, name) for name in devices.index],
    }
    service_cv = [services[name].variability ** 0.5 if name in services else float("nan") for name in devices.index]
    measurement, logged = evidence.measurement, {name: evidence.detail.waits[name] for name in devices.index}
    waits = {name: seconds / visits for name, (visits, seconds) in logged.items() if visits}
    counts = {name: each.count for each in measurement.replicas for name in each.devices}
    done = measurement.system.done.sum() or np.nan
    traced = {each.name for each in measurement.calls.pools} if measurement.calls else ()
    held = {flow.name: flow.occupied.sum() / done for flow in measurement.devices if flow.name in traced}
    objects = {name: pd.Series(values, devices.index, object) for name, values in columns.items()}
    return devices.assign(
        service_cv=service_cv,
        wait=pd.Series(waits | recovered_waits(measurement.calls), dtype=float),
        **objects,
        peak_utilization=peak_utilizations(measurement),
        replicas=pd.Series(counts, dtype="Int64"),
        holding_time=pd.Series(held, dtype=float),
    )


def system_of(measurement: Measurement, workload: Workload) -> System:
    system = measurement.system
    rates, done = system.rates(measurement.grid), known(system.done_in_log.sum())
    failed = np.nan if measurement.failed is None else measurement.failed.sum()
    return System(
        failures=None if measurement.failed is None else round(failed * (measurement.sample_rate or 1)),
        goodput=known(np.maximum(np.round(rates.throughput - failed / measurement.grid.period_seconds, 12), 0)),
        workload=workload.kind,
        completions=None if done is None else round(done),
        throughput=known(rates.throughput),
        response_time=known(rates.response_time),
        users=workload.users,
        think_time=workload.think_time,
        arrival_rate=known(rates.arrival_rate),
        jobs_from=system.basis,
        counted_at=system.counted_at,
    )


def with_times_of_jobs(system: System, measurement: Measurement, detail: Detail) -> System:
    """Adds what single jobs show. Their mean is also the response time where time per completion is not one.

    That is so where jobs that never left hold most of the time, and where only service is logged.
    """
    served, overall = served_response_time(measurement, detail), system.response_time
    if overall is None:
        overall = time_from_start(measurement, detail)
    elif served and is_mostly_unfinished(measurement, detail):
        overall = served
    percentiles = system_percentiles(measurement)
    return replace(system, response_time=overall, served_response_time=served, response_time_percentiles=percentiles)


def response_time_warnings(system: System, measurement: Measurement, detail: Detail) -> Iterator[str]:
    if system.response_time is not None and np.isnan(measurement.system.area[0]):
        yield "The response time runs from each job's start, as any earlier wait is not logged."
    elif is_mostly_unfinished(measurement, detail):
        yield (
            "The response time is that of the jobs that finished. Those still open at the end hold most of the time, "
            "and will raise it."
        )


def classes_from(whole: Measurement, parts: dict[str, Measurement], slices: Array) -> dict[str, JobClass]:
    return {
        name: JobClass(**vars(system_of(parts[name], own)), devices=device_table(parts[name]))
        for name, own in class_workloads(whole, parts, slices).items()
    }


def curve_sections(measurement: Measurement, utilization: float | None) -> dict[str, Any]:
    """A log of one load has no curve to level off, and is saturated if its bottleneck's `utilization` says so."""
    if (curve := measurement.curve) is None:
        return {}
    moment, shows_failures = measurement.grid.moment, measurement.failed is not None
    runs = (
        RunSummary(
            moment(first),
            moment(last),
            known(each.users),
            each.throughput,
            each.area / each.done if each.done else None,
        )
        for each, (first, last) in zip(curve.runs, measurement.grid.runs, strict=True)
    )
    points = (
        CurvePoint(
            users=known(each.users),
            jobs_present=each.present,
            throughput=each.throughput,
            goodput=each.goodput if shows_failures else None,
            response_time=each.response_time,
            seconds=each.seconds,
        )
        for each in curve.steps
    )
    return {
        "runs": tuple(runs),
        "measured_curve": tuple(points),
        "saturated": curve.is_saturated or (utilization or 0) >= _ALWAYS_BUSY,
        "is_load_test": measurement.is_load_test,
    }
