"""Everything that a model has to say, whether it came from a log or a file."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import pandas as pd

from qnlog.checks.flow_balance import Interval
from qnlog.engine.beside import side_by_side
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.modelfile.model_writer import describe_model
from qnlog.forecast.predict.bottleneck import Bottleneck, find_bottleneck
from qnlog.forecast.predict.plotted_curves import load_curve, users_curve
from qnlog.forecast.predict.prediction_row import Prediction
from qnlog.forecast.predict.predictions import describe, predict
from qnlog.forecast.predict.scenarios import NO_CHANGE, Scenario, suggest_scenarios
from qnlog.forecast.predict.service_levels import Targets, size_for_targets
from qnlog.forecast.predict.upgrades import Sizing, ladder_of
from qnlog.formatting import listing
from qnlog.model import Bounds, Solution, asymptotic_bounds, balanced_job_bounds
from qnlog.model.network import Model, total_users
from qnlog.model.solver import solve_or_blend

_COLUMN_TYPES: dict[str, Any] = {
    "stable": "boolean",
    "beyond_observed": "boolean",
    "users": "Int64",
    "suggested": bool,
} | dict.fromkeys(("throughput", "response_time", "utilization", "max_throughput", "wait", "lost"), float)
_NOT_IN_LADDER = [
    "response_time_percentiles",
    "wait",
    "wait_percentiles",
    "lost",
    "whole_period",
    "suggested",
    "throughput_interval",
    "response_time_interval",
    "beyond_observed",
    "peak",
]


@dataclass(frozen=True)
class Baseline:
    """The load that what-ifs start from: as the model has it, and as measured outside the windows `left_out`.

    `unexplained` names the devices that lost balance at a load which the model says they can take.
    """

    users: int | None = None
    think_time: float | None = None
    arrival_rate: float | None = None
    method: str | None = None
    model_throughput: float | None = None
    model_response_time: float | None = None
    throughput: float | None = None
    response_time: float | None = None
    busiest_window_arrival_rate: float | None = None
    overload_arrival_rate: float | None = None
    unexplained: tuple[str, ...] = ()
    left_out: tuple[Interval, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    baseline: Baseline
    bottleneck: Bottleneck
    bounds: Bounds
    balanced_bounds: Bounds
    what_if: pd.DataFrame
    ladder: pd.DataFrame
    sizing: tuple[Sizing, ...]
    users_curve: pd.DataFrame | None
    load_curve: pd.DataFrame | None
    model: dict[str, Any] | None
    warnings: tuple[str, ...]


def forecast_model(
    fitted: FittedModel, asked: list[Scenario], targets: Targets, overload: float | None = None
) -> tuple[Forecast, Solution | None]:
    """Also gives the solution with no change. `overload` is a peak load, as a factor on the model's."""
    model = fitted.model
    predictions = side_by_side(partial(predict, fitted), asked)
    if model is None:
        sizing = _sizing(fitted, [NO_CHANGE, *asked], [predict(fitted, NO_CHANGE), *predictions], targets)
        nothing = Forecast(
            baseline=Baseline(),
            bottleneck=Bottleneck(),
            bounds=Bounds(),
            balanced_bounds=Bounds(),
            what_if=prediction_table(predictions),
            ladder=_ladder_table([]),
            sizing=sizing,
            users_curve=None,
            load_curve=None,
            model=None,
            warnings=(),
        )
        return nothing, None

    network, solution = solve_or_blend(model)
    today, users = describe(fitted, NO_CHANGE, model, network, solution), total_users(model)
    replaying = fitted.replaying
    if fitted.threads or (replaying and replaying.is_the_method):
        today = predict(fitted, NO_CHANGE)
    bottleneck = find_bottleneck(network, fitted.shown_servers, fitted.load or today.throughput or network.arrival_rate)
    if fitted.draws and bottleneck.max_throughput:
        bottleneck = replace(bottleneck, max_throughput_interval=fitted.draws.of_ceiling(network))
    if fitted.threads and bottleneck.max_throughput:
        bottleneck = replace(bottleneck, knee=fitted.threads * bottleneck.max_throughput / network.arrival_rate)
    is_mixed = bool(users) and network.users is None
    # Without a ceiling, delays are all there is to solve; with an unknown one, nothing can be said.
    is_solvable, ceiling = today.stable is not None, bottleneck.max_throughput
    suggested = suggest_scenarios(network, users, overload, bool(replaying and replaying.obstacle)) if ceiling else []
    scenarios = asked + [each for each in suggested if each.changes not in [other.changes for other in asked]]
    predictions += side_by_side(partial(predict, fitted), scenarios[len(asked) :])
    sized = len(asked) + bool(overload and ceiling and not users and suggested[0] in scenarios)
    # Curves and the ladder are the solvers' alone.
    is_steady = ceiling is not None and not (replaying and replaying.obstacle)
    has_curves = is_steady and (solution is not None or not is_mixed)
    forecast = Forecast(
        baseline=Baseline(
            users=users or None,
            think_time=network.think_time,
            arrival_rate=network.arrival_rate or None,
            method=today.method,
            model_throughput=today.throughput,
            model_response_time=today.response_time,
        ),
        bottleneck=replace(bottleneck, knee=None) if is_mixed or not is_steady else bottleneck,
        bounds=asymptotic_bounds(network) if is_solvable else Bounds(response_time_lower=network.total_demand),
        balanced_bounds=balanced_job_bounds(network) if is_solvable and (network is model or not users) else Bounds(),
        what_if=prediction_table(predictions),
        ladder=_ladder_table(ladder_of(fitted) if is_steady else []),
        sizing=_sizing(fitted, [NO_CHANGE, *scenarios[:sized]], [today, *predictions], targets),
        users_curve=users_curve(model, network, [each.users or 0 for each in predictions]) if has_curves else None,
        load_curve=load_curve(network, ceiling) if ceiling and is_steady and not users else None,
        model=describe_model(model, fitted.shown_servers),
        warnings=_thrashing_warnings(model),
    )
    return forecast, solution if is_solvable else None


def prediction_table(predictions: list[Prediction]) -> pd.DataFrame:
    columns = [field.name for field in fields(Prediction)]
    return pd.DataFrame(map(asdict, predictions), columns=columns).astype(_COLUMN_TYPES)


def _ladder_table(rungs: list[tuple[Prediction, str, float | None]]) -> pd.DataFrame:
    own = pd.DataFrame([rung[1:] for rung in rungs], columns=["step", "gain"]).astype({"gain": float})
    return pd.concat([own, prediction_table([rung[0] for rung in rungs]).drop(columns=_NOT_IN_LADDER)], axis=1)


def _sizing(
    fitted: FittedModel, scenarios: list[Scenario], predictions: list[Prediction], targets: Targets
) -> tuple[Sizing, ...]:
    if not (targets.mean or targets.goals):
        return ()
    return tuple(size_for_targets(fitted, *each, targets) for each in zip(scenarios, predictions, strict=False))


def _thrashing_warnings(model: Model) -> tuple[str, ...]:
    if names := listing([each.name for each in model.devices if each.speeds and each.speeds[-1] < max(each.speeds)]):
        return (f"A long queue slows {names} down, so throughput may peak below the ceiling and then fall.",)
    return ()


def predictions_in(table: pd.DataFrame) -> list[Prediction]:
    columns = {
        str(name): [None if pd.isna(each) is True else each for each in own.tolist()] for name, own in table.items()
    }
    return [Prediction(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]


def each_what_if(forecast: Forecast, change: Callable[[Prediction], Prediction]) -> Forecast:
    before = predictions_in(forecast.what_if)
    after = list(map(change, before))
    return forecast if after == before else replace(forecast, what_if=prediction_table(after))
