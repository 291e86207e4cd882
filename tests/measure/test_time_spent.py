"""Where the time goes, slow spells and bursts, on logs whose answers are known by construction."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import qnlog
from qnlog.measure.tables.slow_spells import find_slow_spells, service_over_time, steps_of
from qnlog.measuring import read_and_measure
from qnlog.options import make_options
from qnlog.report.answers import bottleneck_sentences, remedy_sentences
from qnlog.report.sentences import workload_text

NINE = pd.Timestamp("2026-03-02 09:00", tz="UTC")


def requests(arrivals, seconds, **columns):
    begin = NINE + pd.to_timedelta(np.round(arrivals, 6), "s")
    return pd.DataFrame({"arrival": begin, "duration_ms": np.round(1000 * seconds, 3), **columns})


def measured(log, **options):
    return read_and_measure(log, make_options(**options), in_detail=True)


@pytest.fixture(scope="module")
def shop():
    """In each 20 requests: 1 invoice of 600 ms, 2 avatars of 10 ms that fail, and 17 items of 20 to 36 ms."""
    turn, arrivals = np.arange(4000) % 20, np.sort(np.random.default_rng(0).uniform(0, 1000, 4000))
    paths = np.select([turn == 0, turn < 3], ["POST /orders/N/invoice", "GET /users/N/avatar"], "GET /items/N?k=N")
    seconds = np.select([turn == 0, turn < 3], [0.6, 0.01], (17 + turn) / 1000)
    paths = [path.replace("N", str(770_000 + number)) for number, path in enumerate(paths)]
    return requests(arrivals, seconds, request=paths, status=np.where((turn == 1) | (turn == 2), 500, 200))


def test_routes_by_their_share_of_the_time(shop):
    table = measured(shop).time_spent
    assert table["name"].tolist() == ["POST /orders/{id}/invoice", "GET /items/{id}", "GET /users/{id}/avatar"]
    assert table[["jobs", "failures"]].to_numpy().tolist() == [[200, 0], [3400, 0], [400, 400]]
    assert table["share"].tolist() == approx(np.array([600, 476, 20]) / 1096)
    assert table["response_time"].tolist() == approx([0.6, 0.028, 0.01])
    assert table["p95"].tolist() == approx([0.6, 0.036, 0.01])


def test_only_the_period_counts(shop):
    ends, middle = shop["arrival"] + pd.to_timedelta(shop["duration_ms"], "ms"), NINE + pd.Timedelta("500s")
    assert measured(shop, start=middle).time_spent["jobs"].sum() == (ends >= middle).sum()


def test_a_healthy_log_gets_answers(shop):
    analysis = qnlog.analyze(shop)
    assert bottleneck_sentences(analysis)[0].startswith("No limit was seen. It sustained 4")
    first, *rest = remedy_sentences(analysis)
    assert first == "Speed up POST /orders/{id}/invoice: it is 5% of the jobs and 55% of the time."
    assert "pass --servers queue=N, or run a load test" in rest[-2]
    assert rest[-1] == "GET /users/{id}/avatar always fails: 400 of 400 times."
    assert "7700" not in str(analysis.time_spent.to_dict())


def test_devices_are_the_steps_where_jobs_have_no_names():
    first = requests(np.arange(100.0), np.full(100, 0.1), job_id=range(100), device="web")
    second = requests(np.arange(100.0) + 0.1, np.full(100, 0.3), job_id=range(100), device="db")
    table = measured(pd.concat([first, second])).time_spent
    assert (table["name"].tolist(), table["share"].tolist()) == (["db", "web"], approx([0.75, 0.25]))


def hour(seed, slower=1, busier=1):
    """Five a second, and otherwise from minute 20 to minute 25."""
    random = np.random.default_rng(seed)
    more = random.uniform(1200, 1500, 1500 * (busier - 1))
    arrivals = np.sort(np.append(random.uniform(0, 3600, 18_000), more))
    factor = np.where((arrivals >= 1200) & (arrivals < 1500), slower, 1)
    return steps_of(measured(requests(arrivals, factor * random.exponential(0.1, len(arrivals)))).measurement)


@pytest.mark.parametrize("busier", [1, 2])
def test_a_slow_spell_is_named_with_whether_load_came(busier):
    [spell] = find_slow_spells(hour(0, slower=4, busier=busier))
    assert [(each - NINE).total_seconds() for each in (spell.start, spell.end)] == approx([1200, 1500], abs=35)
    # An exponential's median is ln 2 of its mean.
    assert (spell.p50, spell.usual_p50) == approx((0.277, 0.0693), rel=0.1)
    assert (spell.with_more_load, spell.load_ratio) == (busier == 2, approx(busier, rel=0.15))


@pytest.mark.parametrize("seed", range(3))
def test_chance_makes_no_spell(seed):
    steps = hour(seed, busier=3)
    assert find_slow_spells(steps) == ()
    assert service_over_time(steps)[["p50", "p95"]].median().tolist() == approx([0.0693, 0.2996], rel=0.06)


def test_a_mostly_idle_log_is_described_by_its_bursts():
    arrivals = np.concatenate([day * 86_400 + np.arange(jobs) / 10 for day, jobs in enumerate([200, 600, 300])])
    analysis = qnlog.analyze(requests(arrivals, np.full(len(arrivals), 0.05)))
    bursts = analysis.bursts
    assert (bursts.count, bursts.arrival_rate, bursts.largest.jobs) == (3, approx(10, rel=0.01), 600)
    assert analysis.bottleneck.sustained_throughput == approx(10, rel=0.01)
    assert "1,100 jobs in 3 bursts" in workload_text(analysis) and "/h" not in workload_text(analysis)


def test_stamps_of_whole_seconds_make_no_burst_faster():
    arrivals = np.concatenate([day * 86_400 + np.arange(2000) // 100 for day in range(3)])
    bursts = measured(requests(arrivals, np.random.default_rng(0).uniform(0.001, 0.002, 6000))).measurement.bursts
    assert (bursts.count, bursts.arrival_rate) == (3, approx(100, rel=0.01))


def test_a_step_from_one_tick_to_two_is_no_spell():
    arrivals = np.sort(np.random.default_rng(0).uniform(0, 1000, 5000)).round(3)
    log = requests(arrivals, np.where((arrivals > 300) & (arrivals < 500), 0.002, 0.001))
    assert find_slow_spells(steps_of(measured(log).measurement)) == ()


def test_rare_jobs_at_random_are_no_bursts():
    arrivals = np.sort(np.random.default_rng(0).uniform(0, 86_400, 300))
    assert measured(requests(arrivals, np.full(300, 0.05))).measurement.bursts is None
