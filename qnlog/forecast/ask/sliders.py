"""The what-ifs behind the page's sliders: which there are, and their answers, within a fixed amount of work."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.methods.calls import CALLS_FOR_AN_ANSWER, CallTrees
from qnlog.forecast.methods.method import Effort, Method
from qnlog.forecast.methods.replay import VISITS_FOR_A_SHAPE, VISITS_FOR_AN_ANSWER
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import Scenario, scenario_of
from qnlog.measure.replicas import ReplicaSet
from qnlog.model import Change, Device, Network
from qnlog.model.exceptions import MAX_REPLICAS, MAX_SERVERS, MAX_USERS
from qnlog.model.network import classes_of, cycle_of, total_users

# Work is counted in replayed visits, and never timed, so that a log always gives the same page. Each of these budgets
# is about half a second.
REPLAY_BUDGET, SOLVER_BUDGET = 1_700_000, 1_500_000
# Rough costs of a solution, of each of its devices, and of each population that MVA passes through.
_COST_OF_A_SOLUTION, _COST_OF_A_DEVICE, _COST_OF_A_STATE = 3000, 400, 10
# So many servers in a state cost one visit more, and so many steps of a cycle one solution more.
_SERVERS_A_VISIT, _STEPS_A_SOLUTION = 15, 24
# Trees of calls are never copied, so that so many calls cost what one visit does.
_CALLS_A_VISIT = 4
# The load slider ends this far past the ceiling, within these factors of today's load.
_PAST_THE_CEILING, _MIN_TOP, _MAX_TOP = 1.5, 1.5, 20
_LIGHTER, _HEAVIER_LOADS = 0.75, 4
_SPEEDS = (1, 1.5, 2)
# A second device matters if it saturates by the time that the first is twice as fast.
_MATTERS = 0.4

Position = tuple[int, ...]


@dataclass(frozen=True)
class Slider:
    """`stops` are in rising order, and the one at `start` is today's."""

    stops: tuple[Change, ...]
    start: int


@dataclass(frozen=True)
class Sliders:
    """The first slider is the load, and the first position today's. `answers` has a row for each of `positions`."""

    sliders: list[Slider]
    positions: tuple[Position, ...]
    answers: pd.DataFrame


def work_out_sliders(asker: Asker) -> Sliders | None:
    """The last sliders are left out until each position has an answer, or only the load and one more are left."""
    if isinstance(asker.method, Refusal) or not asker.limit.utilization:
        return None
    sliders = _sliders(asker, 1 / asker.limit.utilization)
    while len(plan := list(_within_budget(asker, sliders))) < math.prod(len(each.stops) for each in sliders):
        if len(sliders) <= 2:
            break
        sliders.pop()
    if len(plan) < len(sliders[0].stops):
        return None
    positions, scenarios, efforts = zip(*plan, strict=True)
    return Sliders(sliders, positions, asker.table(scenarios, efforts))


def _within_budget(asker: Asker, sliders: list[Slider]) -> Iterator[tuple[Position, Scenario, Effort]]:
    """Positions nearest to today's come first, and the farthest go without tails, or without an answer."""

    def distance(position: Position) -> tuple[int, int]:
        moves = [abs(at - each.start) for at, each in zip(position, sliders, strict=True)]
        return sum(map(bool, moves[1:])), sum(moves)

    replay_left, solver_left = float(REPLAY_BUDGET), float(SOLVER_BUDGET)
    for position in sorted(product(*(range(len(each.stops)) for each in sliders)), key=distance):
        scenario = scenario_of([each.stops[at] for at, each in zip(position, sliders, strict=True) if at != each.start])
        solver_left -= _solver_cost(asker, scenario)
        if solver_left < 0 or (replay_left < 0 and isinstance(asker.method, Method) and asker.method.follows_jobs):
            return
        yield position, scenario, Effort.TAILS if replay_left >= 0 else Effort.MEANS
        replay_left -= _replay_cost(asker, scenario) if replay_left >= 0 else 0


def _sliders(asker: Asker, at_ceiling: float) -> list[Slider]:
    network = asker.network
    limit = asker.limit
    first, *others = sorted(
        network.ranking, key=lambda each: (each.name != limit.device, each.name not in limit.partners)
    )
    assert isinstance(asker.method, Method)
    if (replicas := asker.method.fitted.replicas_of(first.name)) and replicas.is_a_device:
        return [
            _load_slider(network, at_ceiling),
            _slider("speed", replicas.name, set(_SPEEDS), 1),
            _replica_slider(replicas),
        ]
    sliders = [_load_slider(network, at_ceiling), *_device_sliders(asker, first, is_first=True)]
    if others and others[0].demand_per_server >= _MATTERS * first.demand_per_server:
        sliders += _device_sliders(asker, others[0], is_first=False)
    return sliders


def _load_slider(network: Network, at_ceiling: float) -> Slider:
    top = np.clip(_PAST_THE_CEILING * at_ceiling, _MIN_TOP, _MAX_TOP)
    factors = [_LIGHTER, *np.geomspace(1, top, _HEAVIER_LOADS + 1)]
    if network.users:
        counts = {min(max(round(float(f"{network.users * each:.2g}")), 1), MAX_USERS) for each in factors if each != 1}
        return _slider("users", None, counts, network.users)
    return _slider("load", None, {float(f"{each:.2g}") for each in factors}, 1)


def _device_sliders(asker: Asker, device: Device, is_first: bool) -> list[Slider]:
    speed = _slider("speed", device.name, set(_SPEEDS if is_first else _SPEEDS[-1:]), 1)
    pools = asker.replay.log.system.pools if asker.replay else []
    if any(each.name == device.name and each.schedule for each in pools):
        return [
            Slider(tuple(Change("servers", more, device.name, is_relative=True) for more in (-1, 0, 1, 2)), 1),
            speed,
        ]
    if device.speeds or not device.servers:
        return [speed]
    assert isinstance(asker.method, Method)
    if is_first and (replicas := asker.method.fitted.replicas_of(device.name)) and replicas.count > 1:
        return [_replica_slider(replicas), speed]
    now, step = device.servers, math.ceil(device.servers / 4)
    counts = {now - step, now + step, max(2 * now, now + 2)} if is_first else {now + step}
    return [_slider("servers", device.name, {each for each in counts if 1 <= each <= MAX_SERVERS}, now), speed]


def _replica_slider(replicas: ReplicaSet) -> Slider:
    now = replicas.count
    return _slider("replicas", replicas.name, {now - 1, now + math.ceil(now / 4), min(2 * now, MAX_REPLICAS)}, now)


def _slider(quantity: str, device: str | None, values: set[float] | set[int], now: float) -> Slider:
    ordered = sorted({*values, now})
    return Slider(tuple(Change(quantity, each, device) for each in ordered), ordered.index(now))


def _solver_cost(asker: Asker, scenario: Scenario) -> float:
    assert isinstance(asker.method, Method)
    model = asker.method.fitted.model
    users = next((each.value for each in scenario.changes if each.quantity == "users"), None)
    factor = users / total_users(model) if users else 1
    states = math.prod(factor * (each.users or 0) + 1 for each in classes_of(model).values())
    steps = len(cycle.loads) if (cycle := cycle_of(model)) else 1
    per_state = sum(min(each.servers or 1, states) for each in model.devices) / _SERVERS_A_VISIT
    return (
        _COST_OF_A_SOLUTION
        + _COST_OF_A_DEVICE * len(model.devices) * (1 + steps / _STEPS_A_SOLUTION)
        + states * (_COST_OF_A_STATE + per_state)
    )


def _replay_cost(asker: Asker, scenario: Scenario) -> float:
    if isinstance(asker.method, CallTrees):
        is_stable = asker.network.users or (asker.method.limit_in(scenario).utilization or 0) < 1
        return max(CALLS_FOR_AN_ANSWER, len(asker.method.log.trees)) / _CALLS_A_VISIT if is_stable else 0
    if asker.replay is None or asker.replay.fitted.refusal_of(scenario):
        return 0
    visits = VISITS_FOR_AN_ANSWER if asker.method is asker.replay else VISITS_FOR_A_SHAPE
    return 0 if isinstance(replay := asker.replay.replay_of(scenario, visits), Refusal) else replay.visits_to_run
