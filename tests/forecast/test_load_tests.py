"""Load tests from a SimPy simulation of servers whose limits are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from load_tests import EPOCH_MS, Server, load_test, paced, thinking
from pytest import approx

import qnlog
from qnlog.measure.curve.capacity import with_curve_capacity
from qnlog.measure.devices.servers import lower_limit
from tests.support.pages import Page
from tests.support.simulated import EPOCH, arrival_times, queue

# Four workers of 200 ms: a ceiling of 20/s. With a think time of 1 s, the knee is at 24 users.
POOL = Server(workers=4, work=0.199, query=0.001, network=0, cv=0.5)


def ramp(users, seconds, server=POOL, pause=None):
    return load_test(server, np.linspace(0, 0.9 * seconds, users).tolist(), pause or thinking(1), seconds, seed=0)


def steady(users, seconds=200, server=POOL, pause=None, seed=0, after=0):
    log = load_test(server, np.linspace(0, 2, users).tolist(), pause or thinking(1), seconds, seed)
    return log.assign(timeStamp=log["timeStamp"] + 1000 * after)


@pytest.fixture(scope="module")
def to_saturation():
    return ramp(80, 300)


def test_a_ramp_to_saturation(to_saturation):
    found = qnlog.analyze(to_saturation, what_if="users=12", target_response="1s")
    assert (found.saturated, found.system.workload, found.trust.level) == (True, "closed", "high")
    assert (found.bottleneck.max_throughput, found.bottleneck.knee) == approx((20, 24), rel=0.05)
    assert found.what_if["response_time"][0] == approx(steady(12)["elapsed"].mean() / 1000, rel=0.08)
    assert found.sizing[0].most_users == approx(20 * (1 + 1), abs=2)
    assert found.measured_curve[-1].users == approx(80, abs=3)
    assert next(iter(Page(found).charts)) == "Measured throughput against users"


def test_the_same_ramp_in_the_servers_own_log(to_saturation):
    rows = {"start": to_saturation["timeStamp"], "response_time_ms": to_saturation["elapsed"]}
    found = qnlog.analyze(pd.DataFrame(rows).rename(columns={"start": "arrival"}))
    assert (found.saturated, found.bottleneck.max_throughput) == (True, approx(20, rel=0.05))


def test_a_slow_spell_is_no_saturation():
    rng = np.random.default_rng(0)
    arrivals = EPOCH + arrival_times(rng, (1000, 20))
    slow = np.where((arrivals > EPOCH + 400) & (arrivals < EPOCH + 700), 10, 1)
    found = qnlog.analyze(pd.DataFrame({"arrival": arrivals, "completion": arrivals + rng.gamma(4, 0.05 * slow)}))
    assert (found.saturated, found.bottleneck.max_throughput) == (False, None)


def test_runs_are_split_and_their_gap_is_no_think_time():
    log = pd.concat([steady(users, seed=users, after=3600 * hour) for hour, users in enumerate((5, 15, 60))])
    found = qnlog.analyze(log)
    assert [run.users for run in found.runs] == approx([5, 15, 60], rel=0.05)
    assert (found.system.think_time, found.bottleneck.knee) == approx((1, 24), rel=0.06)
    assert (found.flow_balance.status, found.bottleneck.max_throughput) == ("held", approx(20, rel=0.03))


@pytest.mark.parametrize(("counts", "is_known"), [((10, 40, 70, 120), True), ((10, 120), False)])
def test_runs_on_a_wide_pool_show_its_ceiling_only_if_several_reach_it(counts, is_known):
    """Sixteen workers hide their order, so one slow run could as well have been on a slower host."""
    wide = Server(workers=16, work=0.799, query=0.001, network=0, cv=0.5)
    runs = [steady(users, 60, wide, seed=users, after=1000 * n) for n, users in enumerate(counts)]
    ceiling = qnlog.analyze(pd.concat(runs)).bottleneck.max_throughput
    assert ceiling == (approx(20, rel=0.06) if is_known else None)


def test_groups_that_run_in_turn_are_closed_users_and_threads_that_keep_coming_are_not():
    groups = [steady(10, 60, seed=n, after=61 * n).assign(group=str(n)) for n in range(3)]
    log = pd.concat(groups).assign(threadName=lambda rows: rows.pop("group") + rows["threadName"])
    assert qnlog.analyze(log).system.workload == "closed"
    script = [(EPOCH_MS + 600 * n + 120 * step, 110, f"Users 1-{n}") for n in range(100) for step in range(17)]
    log = pd.DataFrame(script, columns=["timeStamp", "elapsed", "threadName"]).assign(label="page")
    assert qnlog.analyze(log).system.workload == "open"


def test_a_server_that_thrashes():
    slowing = Server(workers=4, work=0.199, query=0.001, network=0, cv=0.5, contention=0.02)
    runs = [steady(users, server=slowing, seed=users, after=1000 * n) for n, users in enumerate((8, 26, 80))]
    found = qnlog.analyze(pd.concat(runs), what_if="users=80")
    assert found.bottleneck.max_throughput == approx(len(runs[1]) / 200, rel=0.03)
    assert "thrashes" in found.warnings[0]
    assert found.what_if["throughput"][0] == approx(len(runs[2]) / 200, rel=0.07)
    assert pd.isna(found.ask("users=400")["throughput"][0])


def test_a_cold_start_is_left_out():
    log = steady(12)
    first = log.groupby("threadName").cumcount() == 0
    log.loc[first, ["timeStamp", "elapsed"]] += [-15_000, 15_000]
    found = qnlog.analyze(log)
    assert any("cold start" in each for each in found.warnings)
    assert found.flow_balance.status == "held"
    assert found.baseline.response_time == approx(log["elapsed"][~first].mean() / 1000, rel=0.03)


def test_one_light_run_says_how_little_it_shows():
    found = qnlog.analyze(steady(8, 600, Server(workers=1, work=0.049, query=0.001, network=0, cv=0.5)))
    low, high = found.bottleneck.max_throughput_interval
    assert (found.saturated, low < 0.7 * 20, high > 20) == (False, True, True)
    assert any("extrapolation" in each and "users" in each for each in found.warnings)


def test_paced_threads_bring_no_more_work_to_a_faster_server():
    log = steady(30, pause=paced(2))
    found = qnlog.analyze(log, servers={"server": 4}, what_if=["server.speed=2", "server.speed=0.25", "users=15"])
    assert found.system.workload == "paced"
    assert found.what_if["throughput"][:3].tolist() == approx([15, 5, 7.5], rel=0.03)
    # Once the server sets the pace, all 30 threads are always waiting on it.
    assert found.what_if["response_time"][1] == approx(30 / 5, rel=0.03)
    assert found.bottleneck.knee == approx(20 * 2, rel=0.03)


@pytest.mark.parametrize("users", [6, 60])
@pytest.mark.parametrize("pause", [thinking(1), lambda *_: 1, lambda *_: 0], ids=["random", "constant", "none"])
def test_thinking_is_no_pacing(users, pause):
    assert qnlog.analyze(steady(users, 60, pause=pause)).system.workload == "closed"


def test_a_thread_for_each_arrival_is_open():
    rng = np.random.default_rng(0)
    arrivals = arrival_times(rng, (300, 10))
    jobs = queue("server", arrivals, rng.exponential(0.05, len(arrivals)))
    times = {"timeStamp": EPOCH_MS + 1000 * jobs["arrival"], "elapsed": 1000 * (jobs["completion"] - jobs["arrival"])}
    log = pd.DataFrame(times).round().astype(int).assign(label="page", threadName=jobs["job_id"].astype(str))
    found = qnlog.analyze(log, what_if="load=2.5")
    assert (found.system.workload, found.what_if["stable"][0]) == ("open", False)


def test_injectors_share_thread_names_and_rounding_is_no_overlap():
    log = steady(20, pause=lambda *_: 0)
    log["elapsed"] += np.random.default_rng(0).integers(2, size=len(log))
    assert qnlog.analyze(log).system.users == 20
    log["threadName"] = "Users 1-" + (log["threadName"].str[8:].astype(int) % 10).astype(str)
    assert qnlog.analyze(log).system.users == 20


def test_regular_starts_are_no_coarse_clock():
    log = load_test(Server(4, 0.15, 0.001, 0, 0.5), [0, 0.2, 0.4, 0.6, 0.8], paced(1), 100, seed=0)
    assert not any("coarser" in each for each in qnlog.analyze(log).warnings)


def test_what_ifs_start_from_the_heaviest_load_short_of_a_collapse():
    slowing = Server(workers=4, work=0.199, query=0.001, network=0, cv=0.5, contention=0.02)
    runs = [steady(users, 100, slowing, seed=users, after=1000 * n) for n, users in enumerate((8, 26, 60, 100))]
    assert qnlog.analyze(pd.concat(runs)).baseline.users == 26


def test_the_top_of_a_ramp_has_the_same_users_for_its_class_as_for_the_whole():
    log = load_test(POOL, np.linspace(0, 100, 22).tolist(), thinking(1), 100, seed=0)
    found = qnlog.analyze(log, servers={"server": 4})
    assert found.baseline.users == found.asker.seen.workload.users < 21
    assert found.baseline.model_throughput == approx(found.baseline.throughput, rel=0.05)


def test_a_bend_gives_a_capacity_only_to_a_lone_device_whose_jobs_give_none():
    found = qnlog.analyze(ramp(22, 600))
    measurement = found.asker.seen.measurement
    [flow], curve = measurement.devices, measurement.curve
    uncounted = replace(flow, servers=lower_limit(22))
    assert not curve.is_saturated
    assert with_curve_capacity(uncounted, curve, measurement.grid, is_alone=True).servers.capacity == approx(
        20, rel=0.25
    )
    assert with_curve_capacity(uncounted, curve, measurement.grid, is_alone=False) is uncounted
    assert with_curve_capacity(flow, curve, measurement.grid, is_alone=True) is flow


def test_a_plateau_alone_answers_for_heavier_loads_and_not_for_light_ones():
    wide = Server(workers=16, work=0.799, query=0.001, network=0, cv=0.5)
    log = load_test(wide, [0] * 70 + [60] * 30 + [120] * 40, thinking(1), 180, seed=0)
    found = qnlog.analyze(log, what_if=["users=200", "users=10"])
    assert (found.what_if["response_time"][0], found.bottleneck.knee) == (approx(200 / 20 - 1, rel=0.06), None)
    assert "no load below saturation" in found.what_if["note"][1]
