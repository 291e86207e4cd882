"""The outlook for a measurement, set beside what was measured."""

from dataclasses import replace

from qnlog.checks.flow_balance import FlowBalance, Span
from qnlog.checks.stretches import runs_of
from qnlog.forecast.advice import Sizing
from qnlog.forecast.bottleneck import bottleneck_without_jobs
from qnlog.forecast.fit import Fit
from qnlog.forecast.outlook import Outlook, look_ahead
from qnlog.forecast.overloads import explain_overloads
from qnlog.forecast.scenarios import Scenario
from qnlog.measure.measurement import Measurement
from qnlog.model import Solution
from qnlog.model.target import Target
from qnlog.wording import duration, known, shorten

_MOST_MISMATCH = 0.25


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
    return replace(outlook, baseline=baseline, sizing=_checked_sizing(fit, outlook.sizing), warnings=warnings)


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
    rates = (arrived / seconds)[(arrived >= 30) & (arrived > usual + 4 * usual**0.5)]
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
