"""Sizing, the ladder, the curves and the sliders, on models that can be solved by hand."""

import numpy as np
import pytest
from pytest import approx

import qnlog
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.sliders import work_out_sliders
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.methods.solver import Solver
from qnlog.model import Device, Network

OPEN = "arrival_rate = 1\n[devices.app]\ndemand = 0.3\n[devices.db]\ndemand = 0.5\n"


@pytest.fixture
def small_panels():
    """These tests look at the whole panel."""


@pytest.fixture
def solve(write):
    return lambda text=OPEN, **options: qnlog.solve(write(text, "model.toml"), **options)


def test_the_bottleneck_and_its_headroom(solve):
    found = solve().bottleneck
    assert (found.device, found.near_ties, found.rivals) == ("db", (), ())
    assert (found.max_throughput, found.utilization, found.headroom, found.knee) == approx((2, 0.5, 1, 1.6))


def test_a_mean_is_sized_and_a_percentile_needs_a_log(solve):
    one_queue = "arrival_rate = 0.5\n[devices.db]\ndemand = 1\n"
    [met], [missed] = (solve(one_queue, target=f"mean={limit}s").sizing for limit in (4, 1.25))
    assert (met.met, met.most_arrival_rate, met.values) == (True, approx(0.75, abs=0.01), {"mean=4s": approx(2)})
    assert (missed.met, missed.speedup.factor, missed.added_servers) == (False, approx(1.3, abs=0.01), {"db": 1})
    assert "need a log" in solve(target="p95=4s").sizing[0].note


def test_the_ladder_relieves_each_bottleneck_in_turn(solve):
    ladder = solve().ladder
    assert ladder["step"][:2].tolist() == ["db.servers=2", "app.servers=2"]
    # M/M/1 responds in S / (1 - U), and M/M/2 in S / (1 - U^2).
    before, after = 0.3 / 0.7 + 0.5 / 0.5, 0.3 / 0.7 + 0.5 / (1 - 0.25**2)
    assert (ladder["response_time"][0], ladder["gain"][0]) == approx((after, 1 - after / before))


def test_the_load_curve_runs_from_idle_to_just_short_of_the_ceiling(solve):
    curve = solve().load_curve
    rates = curve["arrival_rate"].to_numpy()
    assert (rates[0] < 0.1, 1.9 < rates[-1] < 2, (np.diff(rates) > 0).all()) == (True, True, True)
    assert curve["response_time"].to_numpy() == approx(0.3 / (1 - 0.3 * rates) + 0.5 / (1 - 0.5 * rates))


def test_the_users_curve_passes_the_knee_and_each_what_if(solve):
    closed = "users = 5\nthink_time = 9\n[devices.db]\ndemand = 1\n"
    assert solve(closed).users_curve["users"].max() == 25
    assert 200 in solve(closed, what_if="users=200").users_curve["users"].tolist()


@pytest.mark.parametrize(("times", "warns"), [([1, 0.5, 0.8], True), ([1, 0.6, 0.5], False)])
def test_a_device_that_a_long_queue_slows_is_named(solve, times, warns):
    found = solve(f"users = 5\nthink_time = 9\n[devices.db]\nservice_time_by_queue_length = {times}\n")
    assert any("slows db down" in each for each in found.warnings) == warns


def sliders_of(*demands, **workload):
    devices = [Device(name, demand, servers=2) for name, demand in zip(("db", "app"), demands, strict=False)]
    return work_out_sliders(Asker(Solver(FittedModel(Network(devices, **workload)))))


def test_sliders_start_from_today_and_reach_past_the_ceiling():
    panel = sliders_of(1, arrival_rate=1)
    load, servers, speed = ([stop.value for stop in each.stops] for each in panel.sliders)
    assert (load[0], load[-1], servers, speed) == (0.75, 3, [1, 2, 3, 4], [1, 1.5, 2])
    assert [each.stops[at].value for each, at in zip(panel.sliders, panel.positions[0], strict=True)] == [1, 2, 1]
    assert (len(panel.positions), panel.answers["response_time"][0]) == (len(load) * 4 * 3, approx(1 / (1 - 0.5**2)))


@pytest.mark.parametrize(("demand", "devices"), [(0.8, {"db", "app"}), (0.2, {"db"})])
def test_a_second_device_gets_a_slider_if_it_is_close_behind(demand, devices):
    assert {each.stops[0].target for each in sliders_of(1, demand, arrival_rate=1).sliders[1:]} == devices


def test_closed_users_get_a_slider_of_users():
    users = sliders_of(1, users=10, think_time=9).sliders[0]
    assert (users.stops[users.start].quantity, users.stops[users.start].value) == ("users", 10)
    assert users.stops[-1].value > 20
