"""The model follows the evidence, and says how sure it is."""

import numpy as np
import pandas as pd
import pytest
from predictions import make_cases, run
from pytest import approx

import qnlog
from qnlog.model import Cycle, Device, MultiClass, Network, mva_curve, solve
from qnlog.model import single_queue as by_formula
from tests.support.simulated import (
    arrival_times,
    as_events,
    daily_arrivals,
    load_dependent,
    lose,
    queue,
    service_times,
    single_queue,
    then,
)


def mean_stay(visits):
    return (visits["completion"] - visits["arrival"]).mean()


def three_devices(cv=1.0):
    rng = np.random.default_rng(3)
    arrivals = arrival_times(rng, (20_000, 1))
    web = queue("web", arrivals, service_times(rng, len(arrivals), 0.5, cv))
    app = then(web, "app", service_times(rng, len(web), 2.4, cv), servers=4)
    return pd.concat([web, app, then(app, "db", service_times(rng, len(app), 1.5, cv), servers=2)])


def assert_is_the_three_devices(found):
    assert found.devices["servers"].to_dict() == {"app": 4, "db": 2, "web": 1}
    assert found.devices["demand"].to_dict() == approx({"app": 2.4, "db": 1.5, "web": 0.5}, rel=0.05)
    assert (found.bottleneck.device, found.bottleneck.max_throughput) == ("db", approx(2 / 1.5, rel=0.05))


@pytest.mark.parametrize(("cv", "ids"), [(0.5, True), (1, True), (2, True), (1, False), (2, False)])
def test_arrivals_and_completions_alone_give_the_model(cv, ids):
    assert_is_the_three_devices(qnlog.analyze(as_events(three_devices(cv), starts=False, ids=ids)))


def test_with_regular_service_and_no_ids_a_count_may_be_one_off_and_is_called_an_estimate():
    found = qnlog.analyze(as_events(three_devices(0.5), starts=False, ids=False))
    assert found.devices["servers"].to_dict() == approx({"app": 4, "db": 2, "web": 1}, abs=1)
    assert (found.bottleneck.device, found.bottleneck.max_throughput) == ("db", approx(2 / 1.5, rel=0.05))
    assert any("estimates" in each for each in found.warnings)


def test_a_lock_that_is_not_taken_in_order_keeps_its_ceiling():
    rng, waiting, now, rows = np.random.default_rng(0), [], 0.0, []
    arrivals = list(arrival_times(rng, (20_000, 0.6)))[::-1]
    while arrivals or waiting:
        while arrivals and (not waiting or arrivals[-1] <= now):
            waiting.append(arrivals.pop())
        arrival = waiting.pop(rng.integers(len(waiting)))
        rows.append(("lock", arrival, now := max(now, arrival) + rng.uniform(0.9, 1.1)))
    found = qnlog.analyze(pd.DataFrame(rows, columns=["device", "arrival", "completion"]))
    assert found.bottleneck.max_throughput == approx(1, rel=0.01)


@pytest.mark.parametrize("starts", [True, False])
@pytest.mark.parametrize("device", ["web", "db"])
def test_lost_completions_leave_the_model_as_it_was(starts, device):
    found = qnlog.analyze(lose(as_events(three_devices(), starts=starts), "completion", 0.02, device=device))
    assert_is_the_three_devices(found)
    assert "missing" in found.trust.reason


@pytest.mark.parametrize("starts", [True, False])
def test_shared_cores(starts):
    rng = np.random.default_rng(0)
    arrivals = arrival_times(rng, (80_000, 1))
    log = load_dependent("cpu", arrivals, service_times(rng, len(arrivals), 2.8, cv=2), lambda jobs: min(jobs, 4))
    found = qnlog.analyze(log if starts else log.drop(columns="start"), what_if="load=1.2")
    assert (found.devices.at["cpu", "servers"], found.devices.at["cpu", "demand"]) == (4, approx(2.8, rel=0.05))
    # Shared servers behave as M/M/m whatever the service is like.
    assert found.what_if["response_time"][0] == approx(by_formula(1.2, 2.8, 4).response_time, rel=0.15)


def test_a_slow_spell_with_ample_servers_is_no_ceiling():
    rng = np.random.default_rng(0)
    arrivals = arrival_times(rng, (10_000, 2))
    for mean in (0.5, 5):
        services = service_times(rng, len(arrivals), mean) * np.where(arrivals > 5000, 2, 1)
        log = queue("api", arrivals, services, servers=500)
        assert [qnlog.analyze(each).bottleneck.max_throughput for each in (log, log.drop(columns="start"))] == [
            None
        ] * 2


def test_variable_service_at_two_servers():
    predicted = qnlog.analyze(single_queue(0, (100_000, 0.65), servers=2, cv=2), what_if="load=1.2").what_if.iloc[0]
    truth = mean_stay(single_queue(1, (800_000, 0.78), servers=2, cv=2))
    assert predicted["response_time"] == approx(truth, rel=0.1)
    assert predicted["response_time_interval"][0] < truth < predicted["response_time_interval"][1]


def times_of(rng, count, mean, cv):
    if cv <= 1:
        return rng.gamma(cv**-2, mean * cv**2, count)
    share = (1 + np.sqrt((cv**2 - 1) / (cv**2 + 1))) / 2
    return rng.exponential(mean / 2 / np.where(rng.random(count) < share, share, 1 - share))


# Published simulations of one queue at a rate of 0.8, by the coefficients of variation of arrivals and service.
PUBLISHED = {
    (1, 0.5): 3.50,
    (1, 2): 11.07,
    (0.5, 1): 3.26,
    (0.5, 0.5): 1.85,
    (0.5, 2): 9.19,
    (2, 1): 10.83,
    (2, 2): 17.22,
}


@pytest.mark.parametrize("cvs", PUBLISHED)
def test_a_log_at_a_lower_load_predicts_the_published_queue(cvs):
    rng = np.random.default_rng(0)
    log = queue("db", np.cumsum(times_of(rng, 60_000, 1.5, cvs[0])), times_of(rng, 60_000, 1, cvs[1]))
    assert qnlog.analyze(log, what_if="load=1.2").what_if["response_time"][0] == approx(PUBLISHED[cvs], rel=0.15)


def test_a_delay_before_service_does_not_grow_with_load():
    log = single_queue(0, (40_000, 0.3))
    found = qnlog.analyze(log.assign(arrival=log["arrival"] - 0.5), servers={"db": 1}, what_if="load=2.5")
    assert found.what_if["response_time"][0] == approx(0.5 + 1 / (1 - 0.75), rel=0.15)


def a_day(seed, load=1.0, service=lambda arrivals: 1):
    rng = np.random.default_rng(seed)
    arrivals = daily_arrivals(rng, 0.45 * load, 0.6, 86_400)
    return queue("db", arrivals, service_times(rng, len(arrivals), 1) * service(arrivals))


def test_a_daily_cycle():
    found = qnlog.analyze(a_day(0), what_if=["load=1.2", "load=1.6", "load=0.9"])
    assert (found.bottleneck.headroom, found.peak.headroom) == approx((1 / 0.45 - 1, 1 / 0.72 - 1), abs=0.06)
    assert 10 <= found.peak.start.hour <= 13
    more, much_more, less = found.what_if.to_dict("records")[:3]
    assert more["response_time"] == approx(np.mean([mean_stay(a_day(seed, 1.2)) for seed in range(1, 5)]), rel=0.12)
    assert much_more["response_time"] == approx(np.mean([mean_stay(a_day(seed, 1.6)) for seed in range(1, 5)]), rel=0.3)
    assert [row["peak"]["stable"] for row in (more, much_more)] == [True, False]
    assert [row["beyond_observed"] for row in (more, less)] == [True, False]
    assert (found.trust.level, abs(found.backtest.response_time.error) < 0.15) == ("high", True)

    found.write("out")
    assert qnlog.solve("out/model.toml", what_if="load=1.2").what_if["response_time"][0] == more["response_time"]


def test_there_is_no_peak_where_the_busiest_hour_came_before_any_job_was_counted():
    random = np.random.default_rng(0)
    arrival = np.sort(np.append(random.uniform(0, 6 * 3600, 3000), random.uniform(0, 3600, 1500)))
    work = (service := random.exponential(1.2, len(arrival))).cumsum()
    end = work + np.maximum.accumulate(arrival - (work - service))
    visits = pd.DataFrame({"device": "db", "arrival": arrival, "start": end - service, "completion": end})
    whole = visits[visits["arrival"] > 7200].assign(device="system", start=np.nan)
    assert qnlog.analyze(pd.concat([visits, whole])).peak is None


def test_a_steady_load_has_no_peak_and_no_backtest_to_boast_of():
    found = qnlog.analyze(single_queue(0, (20_000, 0.6)))
    assert (found.peak, found.bottleneck_by_time, found.warnings, found.trust.level) == (None, (), (), "moderate")


def test_demand_that_rises_with_load_fails_the_backtest():
    found = qnlog.analyze(a_day(0, service=lambda arrivals: 0.8 - 0.3 * np.cos(2 * np.pi * arrivals / 86_400)))
    assert any("Demand rises with load" in each for each in found.warnings)
    assert (found.backtest.response_time.error < -0.3, found.trust.level) == (True, "low")


def test_a_bottleneck_that_moves():
    day = single_queue(0, (20_000, 0.7), (20_000, 0.2))
    night = single_queue(1, (20_000, 0.2), (20_000, 0.8)).assign(device="batch", job_id=lambda rows: rows.index + 10**6)
    found = qnlog.analyze(pd.concat([day, night]))
    assert [each.device for each in found.bottleneck_by_time] == ["db", "batch"]
    assert (found.peak.device, found.peak.utilization) == ("batch", approx(0.8, abs=0.07))
    assert any("bottleneck moves" in each for each in found.warnings)


def test_intervals_cover_the_truth_and_repeat():
    found = [qnlog.analyze(single_queue(seed, (4000, 0.6)), what_if="load=1.2") for seed in range(20)]
    truths = [
        (lambda each: each.devices.at["db", "demand_interval"], 1),
        (lambda each: each.bottleneck.max_throughput_interval, 1),
        (lambda each: each.what_if["throughput_interval"][0], 0.72),
        (lambda each: each.what_if["response_time_interval"][0], 1 / 0.28),
    ]
    for interval, truth in truths:
        assert sum(interval(each)[0] < truth < interval(each)[1] for each in found) >= 17
        assert np.median([interval(each)[1] / interval(each)[0] for each in found]) < 1.6
    assert qnlog.analyze(single_queue(0, (4000, 0.6)), what_if="load=1.2").to_dict() == found[0].to_dict()


@pytest.mark.parametrize("number", [1, 11])
def test_some_of_the_ciw_benchmark(number):
    row = run(make_cases(0)[number], scale=0.2)
    assert abs(row["throughput"]) < 0.05
    assert abs(row["response_time"]) < 0.25
    assert "violated" not in row.values()


def test_a_wait_factor_is_pollaczek_and_khinchines():
    # With a cv of 2, the factor is 2.5, and the wait 0.8 * 5 / (2 * 0.2).
    assert solve(Network([Device("db", 1, wait_factor=2.5)], arrival_rate=0.8)).response_time == approx(11)


@pytest.mark.parametrize("factor", [0.2, 4])
def test_a_wait_factor_keeps_a_closed_models_limits(factor):
    devices = [Device("cpu", 0.3, wait_factor=factor), Device("db", 1, servers=2, wait_factor=factor)]
    curve = mva_curve(Network(devices, 300, 10))
    assert (curve.response_time[0], curve.throughput[-1]) == approx((1.3, 2), rel=1e-4)
    assert (np.diff(curve.throughput) > -1e-9).all()
    # Many users who think long are as good as open arrivals.
    crowd, halves = Network(devices, 2000, 1500), dict.fromkeys("ab", Network(devices, 1000, 1500))
    as_open = solve(Network(devices, arrival_rate=solve(crowd).throughput)).response_time
    assert [solve(each).response_time for each in (crowd, MultiClass(halves))] == approx([as_open] * 2, rel=0.02)


def test_a_cycle_is_steady_states_when_slow_and_a_fluid_when_overloaded():
    def response_time(rate, cycle):
        return solve(Network([Device("db", 1)], arrival_rate=rate, cycle=cycle)).response_time

    assert response_time(0.5, Cycle(1e9, (1, 4))) == approx(0.2 / 0.8 + 0.8 / 0.2, rel=1e-3)
    # A backlog of 0.5 T builds for T and drains for T / 2; the 1.5 T jobs share that triangle.
    assert response_time(0.75, Cycle(2e6, (1,) * 100 + (0,) * 100)) == approx(0.375e12 / 1.5e6, rel=0.01)
