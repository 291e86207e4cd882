"""The forecast for a measurement, set beside what was measured."""

from dataclasses import replace

from qnlog.checks.flow_balance import FlowBalance, Interval
from qnlog.engine.rows import runs_of
from qnlog.forecast.fit.network_fit import UNBALANCED, Fit
from qnlog.forecast.predict.bottleneck import bottleneck_without_jobs
from qnlog.forecast.predict.from_model import Forecast, forecast_model
from qnlog.forecast.predict.overloads import explain_overloads
from qnlog.forecast.predict.scenarios import Scenario
from qnlog.forecast.predict.service_levels import Targets
from qnlog.formatting import duration, known, shorten
from qnlog.measure.measurement import Measurement
from qnlog.model import Solution
from qnlog.thresholds import ERRORS_OUT, MIN_SAMPLE

# A calibrated model comes nearer than this to the logged response time, unless it is the wrong model.
MAX_MISMATCH = 0.25


def forecast_log(
    measurement: Measurement, balance: FlowBalance, fit: Fit, asked: list[Scenario], targets: Targets
) -> Forecast:
    fitted, grid = fit.fitted, measurement.grid
    overload: float | None = None
    unexplained: tuple[str, ...] = ()
    # A load test's overloads are among its steps.
    if not measurement.is_load_test:
        overload, unexplained = explain_overloads(measurement, balance, fit.network, fitted.load or 0.0)
    forecast, solution = forecast_model(fitted, asked, targets, overload and fitted.load and overload / fitted.load)
    if fitted.model is None:
        known_capacity = {flow.name for flow in measurement.devices if flow.servers.is_capacity_known}
        forecast = replace(forecast, bottleneck=bottleneck_without_jobs(fit.table, fitted.obstacle, known_capacity))
    baseline = replace(
        forecast.baseline,
        throughput=known(fit.rates.throughput),
        response_time=known(fit.rates.response_time),
        busiest_window_arrival_rate=None if measurement.threads else _busiest_window(measurement),
        overload_arrival_rate=overload,
        # Replay accounts for the backlogs and losses that it gives back.
        unexplained=() if fitted.replaying and fitted.replaying.is_the_method else unexplained,
        left_out=tuple(Interval(grid.moment(start), grid.moment(end)) for start, end in runs_of(~fit.slices)),
    )
    if fitted.replaying and fitted.replaying.is_the_method:
        own = [each for each in fit.warnings if each != UNBALANCED]
    elif (fitted.replaying and fitted.replaying.obstacle) or (fitted.threads and forecast.baseline.method != "open"):
        own = fit.warnings
    else:
        own = [*fit.warnings, *(_check_against_log(fit, solution) if solution else [])]
    return replace(forecast, baseline=baseline, warnings=(*own, *forecast.warnings))


def _busiest_window(measurement: Measurement) -> float | None:
    """Of the windows that stand out from the mean by more than chance."""
    grid = measurement.grid
    arrived, seconds = grid.by_window(measurement.system.arrived), grid.by_window(grid.seconds)
    usual = arrived.sum() * seconds / seconds.sum()
    rates = (arrived / seconds)[
        (arrived >= MIN_SAMPLE) & (arrived > usual + ERRORS_OUT * (usual / (measurement.sample_rate or 1)) ** 0.5)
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
        if measured and abs(modelled / measured - 1) > MAX_MISMATCH
    ]
    return misses[:3]
