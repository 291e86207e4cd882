"""The samples against the simulations that made them, and real logs against values measured elsewhere."""

import gzip
from pathlib import Path

import pandas as pd
import pytest
from make_samples import write_samples
from make_traces import shop_traces
from pytest import approx

from tests.support.assertions import column


def test_the_samples_are_what_their_script_makes(samples):
    write_samples(Path())
    made = sorted(Path().rglob("*.*"))
    assert len(made) == 7
    assert [path for path in made if path.read_text() != (samples / path).read_text()] == []


def test_the_traces_are_what_their_script_makes(samples):
    assert gzip.decompress((samples / "shop-traces.jsonl.gz").read_bytes()) == shop_traces()


@pytest.mark.parametrize(
    ("name", "servers", "demands", "status"),
    [
        ("three-tier", {"web": 1, "app": 2, "db": 2}, {"web": 0.05, "app": 0.3, "db": 0.6}, "held"),
        ("noon-overload", {"intake": 1, "render": 2}, {"intake": 1.5, "render": 10}, "violated"),
        ("interactive", {"cpu": 1, "disk": 1}, {"cpu": 0.2, "disk": 0.12}, "held"),
        ("busy-idle", {"cpu": 1, "disk": 1}, {"cpu": 0.1, "disk": 0.18}, "held"),
    ],
)
def test_each_sample_tells_its_story(report, samples, name, servers, demands, status):
    found = report(samples / f"{name}.csv")
    assert column(found, "servers") == servers
    assert column(found, "demand") == approx(demands, rel=0.05)
    assert found["flow_balance"]["status"] == status


def test_the_interactive_sample_is_closed(report, samples):
    system = report(samples / "interactive.csv")["system"]
    assert (system["users"], system["think_time"]) == (20, approx(5, rel=0.05))


def test_the_shop_at_24_users_predicts_its_runs_at_60(report, samples):
    what_ifs = ["--what-if", "users=60", "--what-if", "users=60,orders.servers=4"]
    found = report(samples / "shop-24-users.events.csv", "--users", 24, "--think", "0.5s", *what_ifs)
    assert column(found, "servers") == {"catalog": 4, "orders": 2, "search": 1}
    assert (found["flow_balance"]["status"], found["bottleneck"]["device"]) == ("held", "orders")
    assert (column(found, "completions")["orders"], column(found, "busy_time")["orders"]) == (1568, 178.875)
    assert [row["throughput"] for row in found["what_if"][:2]] == approx([70.1, 101.3], rel=0.05)
    assert [row["response_time"] for row in found["what_if"][:2]] == approx([0.358, 0.0952], rel=0.1)


def test_the_shop_is_sized_as_its_later_run_bore_out(report, samples):
    # With 60 users, it took 358 ms as it was, and 95 ms with two more servers at orders.
    options = ["--users", 24, "--think", "0.5s", "--what-if", "users=60", "--target-response", "100ms"]
    sizing = report(samples / "shop-24-users.events.csv", *options)["sizing"][1]
    assert (sizing["met"], sizing["added_servers"]) == (False, {"orders": 2})


def test_a_machine_shop(report, public_logs):
    found = report(public_logs / "production.csv", "--map", "device=Activity")
    milling = found["devices"]["Turning & Milling"]
    assert (found["system"]["completions"], milling["completions"], milling["busy_time"]) == (225, 1269, 23_225_880)
    log = pd.read_csv(public_logs / "production.csv", parse_dates=["Start Timestamp", "Complete Timestamp"])
    cases = log.groupby("Case ID")
    seconds = (cases["Complete Timestamp"].max() - cases["Start Timestamp"].min()).dt.total_seconds()
    assert (found["system"]["response_time"], found["bottleneck"]["max_throughput"]) == (approx(seconds.mean()), None)


def test_an_emergency_department(report, public_logs):
    found = report(public_logs / "bupar-patients.csv")
    triage = found["devices"]["Triage and Assessment"]
    assert (triage["completions"], triage["busy_time"]) == (500, 23_589_898)
    assert found["bottleneck"]["device"] == "Triage and Assessment"


def test_loan_applications(report, public_logs):
    log = public_logs / "bpic2012-oct2011.csv"
    found, scheduled = report(log), (pd.read_csv(log)["lifecycle:transition"] == "SCHEDULE").sum()
    assert found["input"]["rows_set_aside"] == {"unknown event": scheduled}
    assert column(found, "completions")["W_Completeren aanvraag"] == 4079
    # The month's end may cut a case short.
    assert found["system"]["completions"] == approx(pd.read_csv(log)["case:concept:name"].nunique(), abs=1)
    assert any("capacity" in text.lower() for text in found["warnings"])
