"""The chosen method's answers, and the bounds, along a range of users or of load."""

from dataclasses import asdict, replace
from math import ceil

import numpy as np
import pandas as pd

from qnlog.engine.beside import side_by_side
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.methods.bottleneck import bounds_of, knee_of
from qnlog.forecast.methods.method import Answer, Effort, Method
from qnlog.forecast.methods.solver import Solver
from qnlog.forecast.scenarios import Scenario, scenario_of
from qnlog.model import Change, Network, asymptotic_bounds, mva_curve
from qnlog.model.exceptions import MAX_USERS
from qnlog.model.network import total_users
from qnlog.model.problem import problem_of
from qnlog.model.solver import choose_method

# One run of MVA gives every point. Otherwise each takes a solution of its own, or a replay.
_POINTS_OF_MVA, _POINTS_SOLVED, _POINTS_REPLAYED = 120, 30, 8


def users_curve(asker: Asker, marks: list[int]) -> pd.DataFrame | None:
    """Runs from one user to well past the knee, and through each of `marks`. Users of an open load do not think."""
    assert isinstance(asker.method, Method)
    fitted = asker.method.fitted
    marks = [total_users(fitted.model), *marks]
    most = min(max(ceil(2.5 * (knee_of(asker.network, asker.limit) or 0)), ceil(1.1 * max(marks)), 10), MAX_USERS)

    def with_users(users: int) -> Scenario:
        return scenario_of([Change("users", users), *[Change("think", 0)] * bool(fitted.threads)])

    def spread(count: int) -> list[int]:
        return np.union1d(np.linspace(1, most, count).round(), np.maximum(marks, 1)).astype(int).tolist()

    fullest = fitted.changed(with_users(most))
    is_exact = isinstance(fullest, Network) and choose_method(problem_of(fullest), "auto") == "exact_mva"
    if isinstance(asker.method, Solver) and isinstance(fullest, Network) and is_exact and asker.has_light_load:
        curve, counts = mva_curve(fullest), spread(_POINTS_OF_MVA)
        points = [
            (n, curve.throughput[n - 1], curve.response_time[n - 1], asymptotic_bounds(replace(fullest, users=n)))
            for n in counts
        ]
    else:
        counts = spread(_points(asker))
        answers = _answers(asker, dict(zip(counts, map(with_users, counts), strict=True)))
        points = [
            (int(n), each.throughput, each.response_time, bounds_of(each.network, each.limit))
            for n, each in answers.items()
        ]
    table = pd.DataFrame(
        {"users": users, "throughput": throughput, "response_time": response_time, **asdict(bounds)}
        for users, throughput, response_time, bounds in points
    )
    return table.astype(dict.fromkeys(table.columns[1:], float)) if points else None


def load_curve(asker: Asker) -> pd.DataFrame | None:
    """Runs from almost no load to just short of saturation, with the points closer where it bends."""
    assert asker.limit.ceiling is not None
    rates = asker.limit.ceiling * 0.99 * (1 - np.linspace(0.99, 0, _points(asker)) ** 2)
    answers = _answers(
        asker, {rate: scenario_of([Change("load", rate / asker.network.arrival_rate)]) for rate in rates}
    )
    times = {rate: each.response_time for rate, each in answers.items() if not each.network.users}
    return pd.DataFrame({"arrival_rate": times.keys(), "response_time": times.values()}) if len(times) > 1 else None


def _points(asker: Asker) -> int:
    return _POINTS_REPLAYED if isinstance(asker.method, Method) and asker.method.follows_jobs else _POINTS_SOLVED


def _answers(asker: Asker, scenarios: dict[float, Scenario]) -> dict[float, Answer]:
    """Leaves out the scenarios that are refused or unstable."""
    answers = zip(
        scenarios, side_by_side(lambda each: asker.answer(each, Effort.MEANS), scenarios.values()), strict=True
    )
    return {key: each for key, each in answers if isinstance(each, Answer) and each.response_time is not None}
