"""What each method answers, and what it refuses."""

import heapq
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import qnlog
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.choose.trial import logged_loads
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.replay_check import ReplayCheck, ReplayStatus
from qnlog.forecast.fit.workload import paced_cycle
from qnlog.forecast.methods.bottleneck import find_limit
from qnlog.forecast.methods.curve import Curve
from qnlog.forecast.methods.method import Effort
from qnlog.forecast.methods.replay import Replay
from qnlog.forecast.methods.solver import within_threads
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import scenario_of
from qnlog.measure.curve.throughput_curve import ThroughputCurve
from qnlog.model import Change, Device, Network
from qnlog.model.change_kinds import KINDS
from qnlog.model.replaying.trace import changed
from tests.support.simulated import arrival_times

# Four jobs at a time, of 0.2 s each, with a sharp corner.
PLATEAU = ThroughputCurve(0.2, 4, 200, 0, 20, (19, 21), is_saturated=True, has_light_load=True)


def curve_with(contention=0, **workload):
    network = Network([Device("app", 0.2, servers=4)], **workload)
    return Curve(FittedModel(network), replace(PLATEAU, contention=contention), most_present=60)


def ask(method, *changes):
    return method.answer(scenario_of(changes), Effort.MEANS)


@pytest.mark.parametrize(
    ("changes", "throughput", "response_time"),
    [
        ([Change("users", 12)], 10, 0.2),
        ([Change("users", 60)], 20, 2),
        ([Change("users", 60), Change("speed", 2, "app")], 40, 0.5),
        ([Change("users", 60), Change("servers", 8, "app")], 40, 0.5),
        ([Change("users", 12), Change("servers", 8, "app")], 10, 0.2),
    ],
)
def test_the_curve_follows_the_response_time_law(changes, throughput, response_time):
    answer = ask(curve_with(users=30, think_time=1), *changes)
    assert (answer.throughput, answer.response_time) == approx((throughput, response_time), rel=0.01)


def test_the_curve_cannot_take_an_open_load_past_its_ceiling():
    times = [ask(curve_with(arrival_rate=10), Change("load", load)).response_time for load in (1.5, 2.1)]
    assert times == [approx(0.2, rel=0.01), None]


def test_a_collapse_is_followed_only_about_as_far_as_it_was_seen():
    thrashing = curve_with(0.02, users=30, think_time=0)
    assert ask(thrashing, Change("users", 54)).throughput == approx(10, rel=0.01)
    assert "thrashes" in ask(thrashing, Change("users", 100)).reason


def test_with_no_light_load_a_collapse_is_still_answered():
    asker = Asker(curve_with(0.02, users=30, think_time=1))
    vars(asker)["has_light_load"] = False
    light, collapsed = (asker.answer(scenario_of([Change("users", n)]), Effort.MEANS) for n in (6, 64))
    assert ("no load below saturation" in light.reason, collapsed.throughput) == (True, approx(10, rel=0.01))


def test_a_new_kind_of_change_is_refused_by_the_methods_that_do_not_know_it(seen, monkeypatch):
    monkeypatch.setitem(KINDS, "cache", KINDS["visits"])
    assert "cache" in ask(curve_with(arrival_rate=10), Change("cache", 0.5, "app")).reason
    assert "cache" in ask(Replay.fit(seen), Change("cache", 0.5, "db")).reason


def test_replay_foretells_from_the_service_of_the_fitted_blocks_alone(seen):
    loads, replay = logged_loads(seen), Replay.fit(seen)
    fitted, system = loads.blocks.mask(np.arange(0, len(loads.seconds), 2)), replay.log.system
    slowed = changed(system.jobs, service=system.jobs.service * np.where(fitted[system.slices], 1, 50))
    plain = replace(replay, fitted_slices=fitted)
    tampered = replace(plain, log=replace(replay.log, system=replace(system, jobs=slowed)))
    assert tampered.foretell(loads).response_time == approx(plain.foretell(loads).response_time)


@pytest.mark.parametrize(
    ("rate", "unknown_demand", "device"),
    [
        pytest.param(1, 0.05, "db", id="the other cannot come first"),
        pytest.param(1, 0.15, "db", id="it could, but not by much"),
        pytest.param(1, 0.5, None, id="it could by far, and the known one is idle"),
        pytest.param(4, 0.5, "db", id="the known one is busy"),
    ],
)
def test_a_limit_beside_a_device_of_unknown_capacity(rate, unknown_demand, device):
    network = Network([Device("db", 0.1), Device("api", 2 * unknown_demand, servers=None)], arrival_rate=rate)
    limit = find_limit(network, FittedModel(network, {"api": 2}))
    assert (limit.device, limit.ceiling, limit.rivals) == (device, device and 10, ("api",) * (unknown_demand > 0.1))


def test_paced_threads_are_open_until_they_fall_behind():
    light, heavy = (Network([Device("db", 0.1)], arrival_rate=rate) for rate in (5, 20))
    assert within_threads(light, 10, 1000) is light
    assert (within_threads(heavy, 10, 1000).users, within_threads(heavy, 10, 1000).think_time) == (10, 0)
    assert paced_cycle(2, np.array([0.5, 3]), 1000) == approx([2, 3])


def test_under_priorities_the_ceiling_is_servers_over_demand():
    rng = np.random.default_rng(0)
    arrivals = arrival_times(rng, (30_000, 0.4))
    is_long = rng.random(len(arrivals)) < 0.3
    services, free, waiting, rows, job = rng.exponential(np.where(is_long, 10, 1)), [0.0, 0.0], [], [], 0
    while job < len(arrivals) or waiting:
        now = free[0] if waiting else max(free[0], arrivals[job])
        while job < len(arrivals) and arrivals[job] <= now:
            heapq.heappush(waiting, (is_long[job], job))
            job += 1
        kind, next_in = heapq.heappop(waiting)
        start = max(now, arrivals[next_in])
        heapq.heapreplace(free, start + services[next_in])
        rows.append(("desk", "long" if kind else "short", arrivals[next_in], start, start + services[next_in]))
    found = qnlog.analyze(pd.DataFrame(rows, columns=["device", "class", "arrival", "start", "completion"]))
    assert found.bottleneck.max_throughput == approx(2 / services.mean(), rel=0.02)
    assert found.baseline.method == "replay"


def test_replay_refuses_a_pace_that_its_threads_could_not_keep(seen):
    replay = Replay.fit(seen)
    # The jobs present average about one, so five threads are enough, and one is not on a slower server.
    enough, too_few = (replace(replay, fitted=replace(replay.fitted, threads=count)) for count in (5, 1))
    assert ask(enough).response_time == approx(seen.rates.response_time, rel=0.01)
    assert "keep their pace" in ask(too_few, Change("speed", 0.8, "db")).reason


@pytest.mark.parametrize(("status", "is_refuted"), [(ReplayStatus.DIFFERS, True), (ReplayStatus.NOT_POSSIBLE, False)])
def test_replay_is_refuted_only_if_it_could_be_checked(seen, status, is_refuted):
    assert Replay.fit(replace(seen, replay_check=ReplayCheck(status, "why"))) == Refusal("why", is_refuted)
