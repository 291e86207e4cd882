"""The outlook for a measurement, set beside what was measured."""

from dataclasses import replace

import numpy as np

from qnlog.checks.flow_balance import FlowBalance, Span
from qnlog.checks.stretches import runs_of
from qnlog.forecast.advice import Sizing
from qnlog.forecast.bottleneck import bottleneck_without_jobs
from qnlog.forecast.fit import Fit
from qnlog.forecast.outlook import Outlook, look_ahead
from qnlog.forecast.overloads import explain_overloads
from qnlog.forecast.scenarios import Scenario
from qnlog.measure.measurement import Measurement
from qnlog.model import Bounds, Solution
from qnlog.model.target import Target
from qnlog.wording import duration, known, shorten

_MOST_MISMATCH = 0.25
_WIDE_JOBS = "jobs hold several CPUs at once, which the model cannot represent"


def forecast(
    measurement: Measurement, balance: FlowBalance, fit: Fit, asked: list[Scenario], target: Target | None
) -> Outlook:
    subject, grid = fit.subject, measurement.grid
    overload, unexplained = explain_overloads(measurement, balance, fit.network, subject.load or 0.0)
    outlook, solution = look_ahead(subject, asked, target, overload and subject.load and overload / subject.load)
    if subject.model is None:
        known_capacity = {flow.name for flow in measurement.devices if flow.servers.is_capacity_known}
        outlook = replace(outlook, bottleneck=bottleneck_without_jobs(fit.table, subject.obstacle, known_capacity))
    baseline = replace(
        outlook.baseline,
        throughput=known(fit.rates.throughput),
        response_time=known(fit.rates.response_time),
        busiest_window_arrival_rate=_busiest_window(measurement),
        overload_arrival_rate=overload,
        unexplained=unexplained,
        left_out=tuple(Span(grid.moment(start), grid.moment(end)) for start, end in runs_of(~fit.slices)),
    )
    warnings = (*fit.warnings, *(_check_against_log(fit, solution) if solution else []), *outlook.warnings)
    outlook = replace(outlook, baseline=baseline, sizing=_checked_sizing(fit, outlook.sizing), warnings=warnings)
    if subject.model is not None and any(flow.busy_from == "cpus" for flow in measurement.devices):
        return _without_response_times(outlook)
    return outlook


def _without_response_times(outlook: Outlook) -> Outlook:
    """Ceilings need only CPU-seconds. Response times would need a job to hold one server at a time."""
    note = f"There are no response times, as {_WIDE_JOBS}."
    return replace(
        outlook,
        baseline=replace(outlook.baseline, model_response_time=None),
        bottleneck=replace(outlook.bottleneck, knee=None, reason=outlook.bottleneck.reason or _WIDE_JOBS),
        bounds=Bounds(throughput_upper=outlook.bounds.throughput_upper),
        balanced_bounds=Bounds(),
        what_if=outlook.what_if.assign(
            response_time=np.nan,
            response_time_interval=None,
            peak=outlook.what_if["peak"].map(lambda peak: peak and peak | {"response_time": None}),
            classes=outlook.what_if["classes"].map(lambda _: {}),
            note=outlook.what_if["note"].fillna(note),
        ),
        ladder=outlook.ladder[:0],
        sizing=tuple(Sizing(row.change, row.target_response_time, row.job_class, note=note) for row in outlook.sizing),
        users_curve=None,
        load_curve=None,
        model=None,
        warnings=(),
    )


def _checked_sizing(fit: Fit, rows: tuple[Sizing, ...]) -> tuple[Sizing, ...]:
    """A model must not call a target met, or missed, where the log itself shows otherwise."""
    if not rows or rows[0].response_time is None:
        return rows
    modelled, measured = rows[0].response_time, fit.class_rates.get(rows[0].job_class or "", fit.rates).response_time

    def with_note(note: str) -> tuple[Sizing, ...]:
        return (replace(rows[0], note=f"{note} {rows[0].note or ''}".rstrip()), *rows[1:])

    if not measured > 0:
        return with_note("This rests on the model alone, as the log shows no response time.")
    is_far_off = abs(modelled / measured - 1) > _MOST_MISMATCH
    is_contradicted = rows[0].met != (measured <= rows[0].target_response_time)
    doubt = f"the log shows {duration(measured)} at this load, where the model gives {duration(modelled)}"
    if is_far_off and is_contradicted:
        return tuple(
            Sizing(row.change, row.target_response_time, row.job_class, note=f"Cannot tell: {doubt}.") for row in rows
        )
    if is_far_off or is_contradicted:
        return with_note(f"This is {'optimistic' if modelled < measured else 'pessimistic'}: {doubt}.")
    return rows


def _busiest_window(measurement: Measurement) -> float | None:
    """Of the windows that stand out from the mean by more than chance."""
    grid = measurement.grid
    arrived, seconds = grid.by_window(measurement.system.arrived), grid.by_window(grid.seconds)
    usual = arrived.sum() * seconds / seconds.sum()
    rates = (arrived / seconds)[
        (arrived >= 30) & (arrived > usual + 4 * (usual / (measurement.sample_rate or 1)) ** 0.5)
    ]
    return float(rates.max()) if len(rates) else None


def _check_against_log(fit: Fit, solution: Solution) -> list[str]:
    if known(fit.rates.response_time) is None:
        return ["The log shows no waiting times, so the model's response times could not be checked against it."]
    pairs = {"a response time": (solution.response_time, fit.rates.response_time)}
    for name, rates in fit.class_rates.items():
        pairs[f"{shorten(name)} a response time"] = (solution.classes[name].response_time, rates.response_time)
    misses = [
        f"At the logged load the model gives {what} of {duration(modelled)}, but the log shows {duration(measured)}. "
        "Trust its ceilings more than its response times."
        for what, (modelled, measured) in pairs.items()
        if measured and abs(modelled / measured - 1) > _MOST_MISMATCH
    ]
    return misses[:3]
