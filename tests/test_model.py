"""The solvers against published figures and independent solvers (GNU Octave's queueing package, mpmath)."""

import json
import random
from dataclasses import asdict
from pathlib import Path

import pytest
from pytest import approx

from qnlog.model.bounds import asymptotic_bounds
from qnlog.model.changes import Change, apply_changes
from qnlog.model.closed import closed_curve, solve_closed
from qnlog.model.network import Device, Network
from qnlog.model.open import solve_open

CASES = json.loads((Path(__file__).parent / "solver-cases.json").read_text())

# R. Jain's timesharing system.
TIMESHARING = Network(
    (Device("cpu", 5 / 181, 181), Device("a", 4 / 80, 80), Device("b", 3 / 100, 100)), users=17, think_time=18
)
TWO_DISKS = Network(
    (Device("cpu", 0.040, 10), Device("a", 0.030, 7.5), Device("b", 0.025, 1.5)), users=30, think_time=5
)


def network_of(inputs):
    stations = zip(inputs["service_time"], inputs["visits"], inputs["servers"], strict=True)
    devices = tuple(Device(str(i), s, v, None if m == "delay" else m) for i, (s, v, m) in enumerate(stations))
    return Network(devices, inputs.get("population"), inputs.get("think_time", 0), inputs.get("arrival_rate", 0))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_agrees_with_independent_solvers(case):
    network, expected = network_of(case["inputs"]), case["expected"]
    if case["kind"].startswith("bounds"):
        bounds = asdict(asymptotic_bounds(network))
        assert {key: bounds[key] for key in expected} == approx(expected, rel=1e-9)
        return
    solution = solve_closed(network, network.users) if network.users else solve_open(network)
    assert solution.throughput == approx(expected["system_throughput"], rel=1e-9)
    assert solution.response_time == approx(expected["system_response_time"], rel=1e-9)
    assert solution.queue_lengths == approx(expected["queue_length"], rel=1e-9)


def test_timesharing():
    solution = solve_closed(TIMESHARING, 17)
    assert solution.throughput == approx(0.19628395, abs=5e-9)
    assert solution.response_time == approx(68.60922, abs=5e-6)
    assert solution.queue_lengths == approx((8.88, 3.19, 1.40), abs=0.01)
    assert TIMESHARING.bottleneck.name == "cpu"
    assert TIMESHARING.knee == approx(6)
    curve = closed_curve(TIMESHARING, 40)
    assert curve.users[curve.response_time < 100].max() == 23


def test_warehouse_with_the_charger_as_reference():
    network = Network((Device("a", 150), Device("b", 50, servers=None), Device("c", 100)), think_time=30)
    solution = solve_closed(network, 3)
    assert solution.response_time == approx(513.578501, abs=1e-6)
    assert solution.throughput == approx(0.00551898, abs=1e-8)
    assert solution.queue_lengths == approx((1.670917, 0.275949, 0.887565), abs=1e-6)


def test_warehouse_with_delivery_as_reference():
    devices = (Device("a", 6), Device("b", 2, servers=None), Device("c", 4), Device("d", 1.2, servers=None))
    solution = solve_closed(Network(devices), 3)
    assert solution.throughput == approx(0.13797455, abs=1e-8)
    assert solution.response_time == approx(21.74314, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "bottleneck"),
    [
        (Change("speed", 2, "cpu"), "a"),
        (Change("speed", 0.5, "a"), "a"),
        (Change("speed", 0.5, "b"), "cpu"),
        (Change("visits", 25, "b"), "b"),
        (Change("servers", 2, "cpu"), "a"),
    ],
)
def test_two_disks_what_ifs(change, bottleneck):
    assert apply_changes(TWO_DISKS, (change,)).bottleneck.name == bottleneck


def test_a_saturated_open_network_has_no_solution():
    assert solve_open(Network((Device("a", 0.5),), arrival_rate=2)) is None


@pytest.mark.parametrize("seed", range(30))
def test_random_networks_keep_littles_law_and_their_bounds(seed):
    rng = random.Random(seed)
    devices = tuple(
        Device(str(i), 10 ** rng.uniform(-3, 1), rng.uniform(0.1, 5), rng.choice([None, 1, 2, 8, 64, 512]))
        for i in range(rng.randint(1, 6))
    )
    users = rng.choice([1, 2, 30, 700, 5000])
    network = Network(devices, users, rng.choice([0, 1, 100]))
    solution, bounds = solve_closed(network, users), asymptotic_bounds(network)
    assert sum(solution.queue_lengths) + solution.throughput * network.think_time == approx(users, rel=1e-8)
    assert bounds.throughput_lower * (1 - 1e-9) <= solution.throughput <= bounds.throughput_upper * (1 + 1e-9)
    assert closed_curve(network, users + 5).throughput[users - 1] == approx(solution.throughput, rel=1e-8)
