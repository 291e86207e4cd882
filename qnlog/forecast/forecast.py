"""Everything that the model has to say about a measurement."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import pandas as pd

from qnlog.checks.flow_balance import FlowBalance, Span
from qnlog.checks.stretches import runs_of
from qnlog.forecast.bottleneck import Bottleneck, bottleneck_without_jobs, find_bottleneck
from qnlog.forecast.fit import Fit
from qnlog.forecast.model_file import describe_network
from qnlog.forecast.overloads import explain_overloads
from qnlog.forecast.predictions import Prediction, load_curve, predict, users_curve
from qnlog.forecast.scenarios import Scenario, suggest_scenarios
from qnlog.measure.measurement import Measurement
from qnlog.model.bounds import Bounds, asymptotic_bounds
from qnlog.wording import duration, known

_MOST_MISMATCH = 0.25
_WHAT_IF_TYPES: dict[str, Any] = {"stable": "boolean", "users": "Int64", "suggested": bool} | dict.fromkeys(
    ("throughput", "response_time", "utilization", "max_throughput"), float
)


@dataclass(frozen=True)
class Baseline:
    """The load that what-ifs start from: as measured outside the windows `left_out`, and as the model has it.

    `unexplained` names the devices that lost balance at a load which the model says they can take.
    """

    throughput: float | None
    response_time: float | None
    model_throughput: float | None
    model_response_time: float | None
    busiest_window_arrival_rate: float | None
    overload_arrival_rate: float | None
    unexplained: tuple[str, ...]
    left_out: tuple[Span, ...]


@dataclass(frozen=True)
class Forecast:
    baseline: Baseline
    bottleneck: Bottleneck
    bounds: Bounds
    what_if: pd.DataFrame
    users_curve: pd.DataFrame | None
    load_curve: pd.DataFrame | None
    model: dict[str, Any] | None
    warnings: list[str]


def forecast(measurement: Measurement, balance: FlowBalance, fit: Fit, asked: list[Scenario]) -> Forecast:
    network, scenarios = fit.network, asked
    bounds, by_users, by_load = Bounds(), None, None
    overload, unexplained = explain_overloads(measurement, balance, network)
    if network is None:
        known_capacity = {flow.name for flow in measurement.devices if flow.servers.is_capacity_known}
        bottleneck = bottleneck_without_jobs(fit, known_capacity)
    else:
        bottleneck = find_bottleneck(network, fit.shown_servers, network.arrival_rate)
        bounds = Bounds(response_time_lower=network.total_demand)
    if network and bottleneck.max_throughput:
        suggested = suggest_scenarios(network, overload and overload / network.arrival_rate)
        scenarios = asked + [each for each in suggested if each.changes not in [other.changes for other in asked]]
    predictions = [predict(fit, scenario) for scenario in scenarios]
    if network and bottleneck.max_throughput:
        bounds, by_users = asymptotic_bounds(network), users_curve(network, predictions)
        by_load = None if network.users else load_curve(network, bottleneck.max_throughput)

    today, grid = predict(fit, Scenario("", ())), measurement.grid
    baseline = Baseline(
        throughput=known(fit.rates.throughput),
        response_time=known(fit.rates.response_time),
        model_throughput=today.throughput,
        model_response_time=today.response_time,
        busiest_window_arrival_rate=_busiest_window(measurement),
        overload_arrival_rate=overload,
        unexplained=unexplained,
        left_out=tuple(Span(grid.moment(start), grid.moment(end)) for start, end in runs_of(~fit.slices)),
    )
    what_if = pd.DataFrame(map(asdict, predictions), columns=[field.name for field in fields(Prediction)])
    model = describe_network(network, fit.shown_servers) if network else None
    warnings = fit.warnings + _check_against_log(baseline)
    return Forecast(baseline, bottleneck, bounds, what_if.astype(_WHAT_IF_TYPES), by_users, by_load, model, warnings)


def _busiest_window(measurement: Measurement) -> float | None:
    """Of the windows that stand out from the mean by more than chance."""
    grid = measurement.grid
    arrived, seconds = grid.by_window(measurement.system.arrived), grid.by_window(grid.seconds)
    usual = arrived.sum() * seconds / seconds.sum()
    rates = (arrived / seconds)[(arrived >= 30) & (arrived > usual + 4 * usual**0.5)]
    return float(rates.max()) if len(rates) else None


def _check_against_log(baseline: Baseline) -> list[str]:
    modelled, measured = baseline.model_response_time, baseline.response_time
    if modelled is not None and measured is None:
        return ["The log shows no waiting times, so the model's response times could not be checked against it."]
    if modelled is not None and measured and abs(modelled / measured - 1) > _MOST_MISMATCH:
        return [
            f"At the logged load the model gives a response time of {duration(modelled)}, but the log shows "
            f"{duration(measured)}. Trust its ceilings more than its response times."
        ]
    return []
