"""Everything that the chosen method has to say, whether it was fitted to a log or read from a file."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import ceil
from typing import Any

import pandas as pd

from qnlog.checks.flow_balance import Interval
from qnlog.engine.beside import side_by_side
from qnlog.engine.rows import runs_of
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.ceiling import Bottleneck, find_bottleneck
from qnlog.forecast.ask.ladder import ladder_table
from qnlog.forecast.ask.overloads import busiest_window_rate, explain_overloads
from qnlog.forecast.ask.plotted_curves import load_curve, users_curve
from qnlog.forecast.ask.prediction_row import Prediction, prediction_table
from qnlog.forecast.ask.replica_loss import Replicas, replica_sets
from qnlog.forecast.ask.sizing import Sizing, Targets, size_for_targets
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.logged_system import NOTABLE_LOSSES
from qnlog.forecast.methods.bottleneck import bounds_of
from qnlog.forecast.methods.calls import CallTrees
from qnlog.forecast.methods.method import Effort, Method
from qnlog.forecast.methods.solver import Solver
from qnlog.forecast.modelfile.model_writer import describe_model
from qnlog.forecast.scenarios import NO_CHANGE, Scenario, suggest_remedies, suggest_scenarios
from qnlog.formatting import count, duration, known, listing, rate, shorten
from qnlog.model import Bounds, Change, balanced_job_bounds
from qnlog.model.network import Network, total_users
from qnlog.thresholds import NEARLY_SATURATED

# So far past the knee, or the ceiling, throughput is flat.
_PAST_THE_KNEE, _PAST_THE_CEILING = 2, 1.25
# The trial is of all jobs together. One class's mean is less sure, and may miss the log's by this share.
_CLASS_WITHIN = 0.25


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
    """`unchanged` is the row for no change. The ceiling `is_extrapolated` if it rests on a view from well below it."""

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
    unchanged: Prediction | None = field(default=None, kw_only=True)
    is_extrapolated: bool = field(default=False, kw_only=True)
    replica_sets: tuple[Replicas, ...] = field(default=(), kw_only=True)


def make_forecast(asker: Asker, asked: list[Scenario], targets: Targets) -> Forecast:
    method, seen = asker.method if isinstance(asker.method, Method) else None, asker.seen
    is_steady = not (seen and seen.unsteadiness)
    bottleneck, today = find_bottleneck(asker, is_steady), asker.predict(NO_CHANGE, Effort.TAILS)
    baseline, ceiling = _baseline(asker, today), bottleneck.max_throughput
    users, overload = baseline.users or 0, baseline.overload_arrival_rate
    suggested = []
    if method and ceiling and bottleneck.device:
        replicas = method.fitted.replicas_of(bottleneck.device)
        remedies: list[tuple[Change, ...]] = [
            (each,) for each in suggest_remedies(asker.network[bottleneck.device], replicas, not is_steady)
        ]
        if isinstance(method, CallTrees) and bottleneck.limits_with:
            remedies.append(method.with_all_grown((bottleneck.device, *bottleneck.limits_with)))
        suggested = suggest_scenarios(asker.network, remedies, users, overload and overload / asker.limit.throughput)
    suggested = [each for each in suggested if each.changes not in [other.changes for other in asked]]
    sized = [NO_CHANGE, *asked, *(each for each in suggested if each.is_at_overload and len(each.changes) == 1)]
    predictions = side_by_side(asker.predict, asked + suggested)
    has_curves = bool(ceiling) and is_steady and today.method is not None
    # The model file is the solver's, with its scaled waits, even if another method did better.
    stored = method if isinstance(method, Solver) else next((m for m in asker.passed if isinstance(m, Solver)), method)
    # Holding times count a call again at each of its callers, so the file has the self times.
    in_file = stored.fitted if stored else None
    if in_file and in_file.bare_time is not None and seen and isinstance(seen.demands, FittedModel):
        in_file = seen.demands
    is_extrapolated = bool(ceiling and asker.speed_doubt and asker.speed_doubt.busiest < NEARLY_SATURATED)
    return Forecast(
        baseline,
        bottleneck,
        *(_bounds(asker, method) if method else (Bounds(), Bounds())),
        what_if=prediction_table(predictions),
        ladder=ladder_table(asker if has_curves else None),
        sizing=tuple(size_for_targets(asker, each, targets) for each in sized if targets.mean or targets.goals),
        users_curve=users_curve(asker, [each.users or 0 for each in predictions]) if has_curves else None,
        load_curve=load_curve(asker) if has_curves and not users else None,
        model=describe_model(in_file.model, in_file.shown_servers) if in_file else None,
        warnings=(*_doubts_from_log(asker, today), *_warnings(method, bottleneck, is_extrapolated)) if method else (),
        unchanged=today,
        is_extrapolated=is_extrapolated,
        replica_sets=replica_sets(asker),
    )


def _baseline(asker: Asker, today: Prediction) -> Baseline:
    modelled: dict[str, Any] = {}
    network = asker.network if isinstance(asker.method, Method) else None
    if isinstance(asker.method, Method) and network:
        modelled = {
            "users": total_users(asker.method.fitted.model) or None,
            "think_time": network.think_time,
            "arrival_rate": network.arrival_rate or None,
            "method": today.method,
            "model_throughput": today.throughput if today.method else None,
            "model_response_time": today.response_time,
        }
    if (seen := asker.seen) is None:
        return Baseline(**modelled)
    measurement, moment = seen.measurement, seen.measurement.grid.moment
    overload, unexplained = explain_overloads(seen, network, asker.limit.throughput if network else 0.0)
    return Baseline(
        **modelled,
        throughput=known(seen.rates.throughput),
        response_time=known(seen.rates.response_time),
        busiest_window_arrival_rate=None if measurement.threads else busiest_window_rate(measurement),
        overload_arrival_rate=overload,
        # Replay accounts for the backlogs and losses that it gives back.
        unexplained=() if isinstance(asker.method, Method) and asker.method.follows_jobs else unexplained,
        left_out=tuple(Interval(moment(start), moment(end)) for start, end in runs_of(~seen.baseline)),
    )


def _bounds(asker: Asker, method: Method) -> tuple[Bounds, Bounds]:
    """The asymptotic bounds need only demands and pools. The balanced ones need the solvers' assumptions too."""
    network, model = asker.network, method.fitted.model
    is_solved = isinstance(method, Solver) and (isinstance(model, Network) or not total_users(model))
    is_balanced = is_solved and not asker.limit.refusal
    return bounds_of(network, asker.limit), balanced_job_bounds(network) if is_balanced else Bounds()


def _doubts_from_log(asker: Asker, today: Prediction) -> Iterator[str]:
    if (seen := asker.seen) is None:
        return
    if seen.is_unbalanced and not (isinstance(asker.method, Method) and asker.method.follows_jobs):
        yield "Too few windows were balanced to fit the model on, so it uses them all. Treat it as rough."
    missed = []
    # The log's mean holds the time of the jobs that were lost, and a prediction's does not.
    for name, own in today.classes.items() if (seen.replay_check.lost.measured or 0) <= NOTABLE_LOSSES else ():
        logged = seen.classes[name].system.rates(seen.measurement.grid, seen.baseline).response_time
        if abs(own["response_time"] - logged) > _CLASS_WITHIN * logged:
            missed.append(f"{shorten(name, 32)} ({duration(own['response_time'])} for the logged {duration(logged)})")
    if missed:
        yield f"With no change, the model misses these classes, so trust only totals: {listing(missed, longest=80)}."


def _warnings(method: Method, found: Bottleneck, is_extrapolated: bool) -> Iterator[str]:
    fitted = method.fitted
    yield from fitted.warnings
    thrashing = [each.name for each in fitted.model.devices if each.speeds and each.speeds[-1] < max(each.speeds)]
    if names := listing(thrashing):
        yield f"A long queue slows {names} down, so throughput may peak below the ceiling and then fall."
    if is_extrapolated and found.max_throughput:
        load = rate(_PAST_THE_CEILING * found.max_throughput)
        if total_users(fitted.model) and found.knee:
            load = count(ceil(_PAST_THE_KNEE * found.knee), "user")
        advice = f"A test that ramps up to {load} would settle it."
        yield f"Saturation was not seen, so the ceiling is an extrapolation. {advice}"
