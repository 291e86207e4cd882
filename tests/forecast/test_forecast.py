"""What-ifs, against queueing formulas worked by hand and against runs made afterwards."""

import tomllib
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import qnlog
from tests.support.simulated import closed_loop, single_queue


def clockwork(jobs, gap, **service_times):
    """A job every `gap` seconds, through each device in turn with no waiting, so that demands are exact."""
    rows = []
    for job in range(jobs):
        now = job * gap
        for device, seconds in service_times.items():
            rows.append((job, device, now, now, now := now + seconds))
    return pd.DataFrame(rows, columns=["job_id", "device", "arrival", "start", "completion"])


def analyze(**options):
    """One job a second, with 0.25 s of app and 0.5 s of db."""
    return qnlog.analyze(clockwork(200, 1, app=0.25, db=0.5), end=200, servers={"app": 1, "db": 1}, **options)


def solve_its_model(**options):
    """The model file has exponential times, for which there are formulas. The clockwork itself never waits."""
    analyze().write("out")
    return qnlog.solve("out/model.toml", **options)


@pytest.mark.parametrize(
    ("change", "throughput", "response_time", "bottleneck"),
    [
        ("load=1.5", 1.5, 0.25 / 0.625 + 0.5 / 0.25, "db"),
        ("db.speed=4", 1, 0.25 / 0.75 + 0.125 / 0.875, "app"),
        ("db.visits=0.25", 1, 0.25 / 0.75 + 0.125 / 0.875, "app"),
        # M/M/2 responds in S / (1 - U^2).
        ("load=3, db.servers=2, app.speed=2", 3, 0.125 / 0.625 + 0.5 / (1 - 0.75**2), "db"),
        ("users=1,think=2s", 1 / 2.75, 0.75, "db"),
        # MVA by hand: the second user finds 1/3 of a job at app and 2/3 at db.
        ("users=2", 12 / 7, 0.25 * 4 / 3 + 0.5 * 5 / 3, "db"),
    ],
)
def test_each_change(change, throughput, response_time, bottleneck):
    row = solve_its_model(what_if=change).what_if.iloc[0]
    assert (row["change"], row["bottleneck"], row["stable"]) == (change, bottleneck, True)
    assert (row["throughput"], row["response_time"]) == approx((throughput, response_time))


def test_clockwork_is_not_given_the_waits_of_random_work():
    found = analyze(what_if="db.speed=4")
    assert (found.baseline.model_response_time, found.what_if["response_time"][0]) == approx((0.75, 0.375))
    found.write("out")
    assert (
        "# The log rejected this model: with no change it gives a mean of 1.33 s" in Path("out/model.toml").read_text()
    )


def test_a_load_past_the_ceiling_is_unstable_and_has_no_response_time():
    row = analyze(what_if="load=2.5").to_dict()["what_if"][0]
    assert (row["stable"], row["response_time"], row["bottleneck"]) == (False, None, "db")


def test_without_what_ifs_useful_ones_are_picked():
    assert analyze().what_if["change"].tolist() == ["load=1.2", "load=1.5", "db.speed=2", "db.servers=2"]


def test_an_open_log_gets_the_closed_curve():
    curve = solve_its_model().users_curve.set_index("users")
    assert curve["throughput"][[1, 2]].tolist() == approx([4 / 3, 12 / 7])
    assert curve["throughput_upper"][[1, 5]].tolist() == approx([4 / 3, 2])


def test_users_and_think_time_follow_from_each_other():
    assert analyze(users=10).system.think_time == approx(9.25)
    assert analyze(think="9250ms").system.users == 10
    assert "do not fit this log" in analyze(users=10, think=1).warnings[0]


def test_bounds_and_knee_of_a_closed_workload():
    found = analyze(users=10, think=9.25)
    assert (found.bottleneck.knee, found.bounds.throughput_upper, found.bounds.response_time_lower) == approx(
        (20, 1, 0.75)
    )


def test_sizing_from_a_log():
    # M/M/1 at half load: 1 / (1 - rate) = 4, and 1 / (speed - 0.5) = 1.25.
    log = single_queue(0, (40_000, 0.5))
    assert qnlog.analyze(log, target_response=4).sizing[0].most_arrival_rate == approx(0.75, abs=0.02)
    [sizing] = qnlog.analyze(log, target_response=1.25).sizing
    assert (sizing.met, sizing.speedup.factor, sizing.added_servers) == (False, approx(1.3, abs=0.03), {"db": 1})


def test_sizing_says_when_the_log_cannot_check_it():
    found = qnlog.analyze(single_queue(0, (2000, 0.5)).drop(columns="arrival"), target_response=4)
    assert "model alone" in found.sizing[0].note


def test_near_ties_are_named():
    found = qnlog.analyze(clockwork(100, 2, a=0.5, b=0.48, c=0.1), servers=dict.fromkeys("abc", 1))
    assert (found.bottleneck.device, found.bottleneck.near_ties) == ("a", ("b",))


def test_the_model_file():
    analyze().write("out")
    assert tomllib.loads(Path("out/model.toml").read_text()) == {
        "schema": 1,
        "arrival_rate": 1,
        "devices": {
            "app": {"service_time": 0.25, "visits": 1, "servers": 1},
            "db": {"service_time": 0.5, "visits": 1, "servers": 1},
        },
    }


def test_a_light_run_predicts_a_heavy_one():
    stations = {"app": (0.1, 1), "db": (0.45, 3)}
    predicted = qnlog.analyze(closed_loop(0, 12, 2.0, 3000, stations), what_if="users=25").what_if.iloc[0]
    jobs = closed_loop(1, 25, 2.0, 3000, stations).groupby("job_id")
    assert predicted["throughput"] == approx(len(jobs) / 3000, rel=0.03)
    assert predicted["response_time"] == approx((jobs["completion"].max() - jobs["arrival"].min()).mean(), rel=0.1)


def test_a_surge_of_another_mix_is_not_laid_at_the_bottleneck():
    steady = single_queue(1, (9000, 0.6))
    surge = single_queue(2, (3000, 0.2), (300, 3), (5700, 0.2)).assign(device="mail")
    found = qnlog.analyze(pd.concat([steady.assign(job_id="a" + steady["job_id"].astype(str)), surge]))
    assert (found.bottleneck.device, found.baseline.unexplained) == ("db", ("mail",))
    assert found.baseline.overload_arrival_rate is None
