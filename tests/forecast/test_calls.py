"""What-ifs on traces, against fresh SimPy runs of the changed system."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from simpy_calls import Run, Service, saturated

import qnlog
from qnlog.forecast.ask.sliders import work_out_sliders
from qnlog.forecast.scenarios import Scenario
from qnlog.model import Change
from tests.support.assertions import assert_trouble
from tests.support.pages import Page
from tests.support.traced import NESTED, nested, traces


@pytest.fixture(autouse=True)
def shorter_runs(monkeypatch):
    monkeypatch.setattr("qnlog.forecast.methods.calls.CALLS_FOR_AN_ANSWER", 60_000)
    monkeypatch.setattr("qnlog.forecast.methods.calls._CALLS_FOR_A_SHAPE", 20_000)
    monkeypatch.setattr("qnlog.model.calling.run._MIN_CALLS_TO_SATURATE", 10_000)


@cache
def of_nested():
    return qnlog.analyze(nested(), target=["p95=900ms"])


@cache
def true_ceiling():
    return saturated(NESTED, 6000)[0]


def row_of(found, change):
    return found.ask(change).iloc[0]


def test_two_pools_limit_together_below_what_either_would_alone():
    """Alone, the backend would allow 30 a second, and the front 32."""
    found = of_nested()
    assert found.bottleneck.max_throughput == approx(true_ceiling(), rel=0.04)
    assert (
        found.bottleneck.max_throughput_interval[0] < true_ceiling() < found.bottleneck.max_throughput_interval[1] < 30
    )
    assert {found.bottleneck.device, *found.bottleneck.limits_with} == {"front", "back"}
    assert {each.method: each.status for each in found.methods}["calls"] == "chosen"
    assert found.bounds.response_time_lower == approx(0.252, rel=0.04)


@pytest.mark.parametrize(
    ("change", "services", "load"),
    [
        ("load=1.15", {}, 1.15),
        (
            "load=1.3,back.servers=+2,front.servers=12",
            {"back": Service(5, 0.1), "front": replace(NESTED["front"], workers=12)},
            1.3,
        ),
        ("back.speed=2", {"back": Service(3, 0.05)}, 1),
        ("back.visits=0.5", {"front": Service(8, 0.15, ({"back": 0.5},))}, 1),
    ],
)
def test_a_what_if_against_a_run_of_it(change, services, load):
    row, run = row_of(of_nested(), change), Run(NESTED | services, seed=5).open(19 * load, 5000)
    assert row["response_time"] == approx(run.mean, rel=0.1)
    assert row["response_time_percentiles"]["p95"] == approx(
        np.percentile([each[1] for each in run.done], 95), rel=0.15
    )


def test_closed_users_against_a_run_of_them():
    row, run = row_of(of_nested(), "users=30,think=1s"), Run(NESTED, seed=5).closed(30, 5000, think_time=1)
    assert (row["response_time"], row["throughput"]) == approx((run.mean, 30 / (1 + run.mean)), rel=0.08)


def test_a_traced_load_test_with_no_pauses_is_closed():
    found = qnlog.analyze(Run(NESTED, spans=[]).closed(20, 2000).table())
    assert (found.system.users, found.baseline.method) == (20, "calls")
    assert found.bottleneck.max_throughput == approx(true_ceiling(), rel=0.04)
    assert row_of(found, "users=4")["response_time"] == approx(Run(NESTED).closed(4, 2000).mean, rel=0.06)


def test_the_target_the_ladder_and_the_sliders_come_from_the_calls(monkeypatch):
    found = of_nested()
    most = found.sizing[0].most_arrival_rate / found.baseline.arrival_rate
    tails = [row_of(found, f"load={most * each:.3f}")["response_time_percentiles"]["p95"] for each in (0.95, 1.05)]
    assert tails[0] < 0.9 < tails[1]
    assert {step.partition(".")[0] for step in found.ladder["step"]} == {"front", "back"}
    assert found.ladder["max_throughput"].is_monotonic_increasing
    monkeypatch.setattr("qnlog.forecast.ask.sliders.REPLAY_BUDGET", 600_000)
    monkeypatch.setattr("qnlog.forecast.ask.sliders.SOLVER_BUDGET", 600_000)
    assert set(work_out_sliders(found.asker).answers["method"]) == {"calls"}


def test_the_page_has_the_map_and_the_critical_path_and_a_name_stays_text():
    page = Page(qnlog.analyze(nested()[lambda t: t["trace_id"] <= 400].replace({"back": "<b>back"})))
    assert "front calls <b>back 1 times a request" in page.text
    assert not page.all("b")
    assert "<b>back" in page.charts["Where the slowest 5% spend their time"]


def test_the_pool_that_others_wait_for_is_the_bottleneck_and_not_its_full_caller():
    services = {"front": Service(8, 0.02, ({"a": 1, "b": 1},)), "a": Service(1, 0.05), "b": Service(4, 0.05)}
    limit = qnlog.analyze(traces(services, 15)).bottleneck
    assert (limit.device, limit.limits_with, limit.max_throughput) == ("a", (), approx(1 / 0.0505, rel=0.05))


def test_a_sample_gives_no_ceiling_until_it_is_told_the_sizes():
    sample = nested()[lambda t: t["trace_id"] % 4 == 0]
    withheld = qnlog.analyze(sample, sample_rate=0.25, servers={"back": 3}, what_if=["load=1.2"])
    assert (withheld.bottleneck.max_throughput, withheld.bottleneck.rivals) == (None, ("front",))
    assert pd.isna(withheld.what_if["response_time"][0])
    told = qnlog.analyze(sample, sample_rate=0.25, servers={"front": 8, "back": 3})
    assert told.bottleneck.max_throughput == approx(true_ceiling(), rel=0.08)


def test_an_entry_whose_waiting_does_not_show_is_no_reason_to_name_the_next_pool():
    services = {"front": Service(4, 0.15, ({"back": 1},)), "back": Service(2, 0.05)}
    table = traces(services, 14)[lambda t: t["service"] != "client"]
    assert qnlog.analyze(table).bottleneck.max_throughput is None
    told = qnlog.analyze(table, servers={"front": 4})
    assert (told.bottleneck.device, told.trust.level) == ("front", "low")
    assert told.bottleneck.max_throughput == approx(saturated(services, 3000)[0], rel=0.05)


def test_a_queue_inside_an_asynchronous_service_withholds_the_ceiling_of_the_next_pool():
    """Its one thread allows 25 a second, and the backend 50. The spans begin before the thread is free."""
    table = traces({"front": Service(1, 0.04, ({"back": 1},), is_async=True), "back": Service(2, 0.04)}, 20, 2000)
    sent = table["parent_span_id"].map(table.set_index("span_id")["start"].astype("Int64")) + 500_000
    is_front = (table["service"] == "front") & (table["kind"] == "SERVER")
    found = qnlog.analyze(table.assign(start=table["start"].mask(is_front, sent).astype("int64")))
    assert (found.bottleneck.max_throughput, found.bottleneck.rivals[0]) == (None, "front")
    assert any("calls queue inside it: front" in each for each in found.warnings)


def test_a_size_that_the_waits_refute_gives_no_response_times():
    found = qnlog.analyze(nested(), servers={"back": 6}, what_if=["load=1.2"])
    assert (found.replay.status, pd.isna(found.what_if["response_time"][0])) == ("differs", True)


@pytest.mark.parametrize(("weights", "shares"), [(None, (1 / 3, 1 / 2, 1 / 4)), ((2, 1, 1), (1 / 2, 2 / 3, 3 / 8))])
def test_the_busiest_replica_sets_the_ceiling_with_one_lost_and_one_more(weights, shares):
    """A replica of 2 workers can do 20 a second. `shares` are those of the busiest, as is and with those changes."""
    found = qnlog.analyze(traces({"api": Service(2, 0.1, replicas=3, weights=weights)}, 25, 2500))
    ceilings = [found.bottleneck.max_throughput, *found.ask("api.replicas=-1", "api.replicas=+1")["max_throughput"]]
    assert ceilings == approx([2 / 0.1005 / each for each in shares], rel=0.06)
    (api,) = found.replica_sets
    assert (api.max_throughput_with_one_lost, api.is_uneven) == (ceilings[1], weights is not None)
    assert "no replica" in row_of(found, "api.replicas=-3")["note"]


def test_retries_take_over_near_the_ceiling_and_not_below():
    found = qnlog.analyze(traces({"api": Service(3, 0.1)}, 19))
    calm, storm, patient = found.ask("timeout=1s,tries=3", "load=1.45,timeout=1s,tries=3", "load=1.45").to_dict(
        "records"
    )
    assert (calm["stable"], calm["lost"], storm["stable"], patient["stable"]) == (True, 0, False, True)
    assert "clients give up" in storm["note"]


def test_a_logged_timeout_and_its_retries_go_on_in_a_what_if():
    run = Run({"api": Service(3, 0.1, shape=1)}, spans=[], timeout=0.5, tries=2).open(12, 2500)
    trees = qnlog.analyze(run.table()).asker.method.log.trees
    assert (np.unique(trees.timeout).tolist(), trees.tries.max(), len(trees)) == ([approx(0.5), np.inf], 2, 5000)


def test_timeouts_serve_a_plain_log_though_the_solver_was_chosen(samples):
    found = qnlog.analyze(samples / "three-tier.csv")
    p90 = found.system.response_time_percentiles["p90"]
    row = row_of(found, f"timeout={p90}s")
    assert (found.baseline.method, row["method"], row["lost"]) == ("open", "replay", approx(0.1, abs=0.01))
    assert row["max_throughput"] == approx(found.bottleneck.max_throughput)


def test_with_nothing_to_replay_a_timeout_has_no_answer(cli, samples):
    scenario = Scenario("timeout=1s", (Change("timeout", 1),))
    row = qnlog.solve(samples.parent / "sample_models" / "timesharing.toml").asker.predict(scenario)
    assert (row.stable, row.response_time, "needs a replay" in row.note) == (None, None, True)
    assert_trouble(cli("report", samples / "three-tier.csv", "--what-if", "db.timeout=1s"), "all the clients")
