"""Counter samples, alone and beside a request log."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import qnlog
from tests.support.assertions import assert_trouble, column, said
from tests.support.simulated import EPOCH, arrival_times

SAMPLES = """
    timestamp,device,busy_time,completions
    10,cpu,4,20
    10,disk,6,60
    20,cpu,6,30
    20,disk,9,90
"""


def test_the_laws_on_samples_alone(report, write):
    found = report(write(SAMPLES))
    assert (found["period"]["seconds"], found["system"]["throughput"]) == (20, 2.5)
    assert column(found, "utilization") == {"cpu": 0.5, "disk": 0.75}
    assert column(found, "demand") == approx({"cpu": 0.2, "disk": 0.3})
    assert column(found, "visit_ratio") == {"cpu": 1, "disk": 3}
    assert (found["bottleneck"]["device"], found["bottleneck"]["max_throughput"]) == ("disk", approx(1 / 0.3))
    assert (found["system"]["response_time"], found["flow_balance"]["status"]) == (None, "inconclusive")
    assert column(report(write(SAMPLES), "--reference", "disk"), "demand")["cpu"] == approx(0.2 / 3)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("utilization", ["0.25", "0.75"]),
        ("utilization", ["0.25", "0.75,10\nTotal,,2"]),
        ("utilization", ["25", "75"]),
        ("utilization", ["25 %", "75%"]),
        ("busy_time_ms", ["10000", "30000"]),
    ],
)
def test_units_and_servers(report, write, name, values):
    log = write(f"timestamp,device,{name},interval\n10,cpu,{values[0]},10\n20,cpu,{values[1]},10\n")
    cpu = report(log, "--servers", "cpu=4")["devices"]["cpu"]
    assert (cpu["utilization"], cpu["busy_time"]) == (0.5, 40)


def test_a_gap_in_the_samples_is_not_idle_time(report, json_of, write):
    log = write("timestamp,device,utilization\n" + "".join(f"{end},cpu,0.5\n" for end in (10, 20, 30, 70, 80)))
    found = report(log)
    assert (found["devices"]["cpu"]["utilization"], found["devices"]["cpu"]["busy_time"]) == (0.5, 25)
    assert len(found["flow_balance"]["holes"]) == 1
    assert [row["utilization"] for row in json_of("measure", log)["windows"]] == [0.5] * 3 + [None] * 3 + [0.5] * 2


def test_running_totals(cli, report, write):
    rows = "".join(f"{10 * n},cpu,{1000 + 4 * n},{50 * n}\n" for n in range(20))
    assert_trouble(cli("report", write(f"timestamp,device,busy_time,completions\n{rows}")), "line 21", "_total")
    cpu = report(write(f"timestamp,device,busy_time_total,completions_total\n{rows}200,cpu,0,0\n"))["devices"]["cpu"]
    assert (cpu["utilization"], cpu["throughput"], cpu["completions"]) == (approx(0.4), approx(5), 950)


def test_two_samples_that_no_label_tells_apart_are_refused(cli, write):
    log = write("timestamp,device,utilization\n10,cpu,0.1\n10,cpu,0.9\n20,cpu,0.1\n20,cpu,0.8\n")
    assert_trouble(cli("report", log), "line 3", "line 2", "--keep")


@pytest.mark.parametrize(("surge", "status"), [(0, "held"), (400, "violated")])
def test_flow_balance_from_arrivals_and_completions(surge, status):
    rng, rows, backlog = np.random.default_rng(0), [], 0
    for minute in range(1, 121):
        arrivals = rng.poisson(800 + surge * (40 < minute <= 60))
        completions = min(backlog + arrivals - rng.integers(5), 1000)
        backlog += arrivals - completions
        rows.append((60 * minute, "db", completions * 0.06, arrivals, completions))
    found = qnlog.analyze(pd.DataFrame(rows, columns=["timestamp", "device", "busy_time", "arrivals", "completions"]))
    assert found.flow_balance.status == status
    spans = [(each.cause, each.start.timestamp(), each.end.timestamp()) for each in found.flow_balance.findings]
    assert spans == [("overload", 2400, 3600)] * bool(surge)


SADF = """\
web;-1;2026-03-04 08:00:00 UTC;LINUX-RESTART\t(8 CPU)
# hostname;interval;timestamp;CPU;%user;%nice;%system;%iowait;%steal;%idle
web;60;2026-03-04 09:01:00 UTC;-1;20.00;0.00;10.00;30.00;0.00;40.00
web;60;2026-03-04 09:02:00 UTC;-1;40.00;0.00;10.00;0.00;0.00;50.00
# hostname;interval;timestamp;proc/s;cswch/s
web;60;2026-03-04 09:01:00 UTC;1.00;900.00
# hostname;interval;timestamp;DEV;tps;rkB/s;wkB/s;dkB/s;areq-sz;aqu-sz;await;%util
web;60;2026-03-04 09:01:00 UTC;nvme0n1;1000.00;1.00;1.00;0.00;4.00;2.00;2.00;95.00
web;60;2026-03-04 09:02:00 UTC;nvme0n1;1000.00;1.00;1.00;0.00;4.00;2.00;2.00;95.00
"""


@pytest.mark.parametrize("text", [SADF, SADF.replace(".", ","), SADF.replace(";", ", ").rstrip()])
def test_sadf(report, write, text):
    found = report(write(text))
    cpu, disk = found["devices"]["web/cpu"], found["devices"]["web/nvme0n1"]
    assert (cpu["servers"], cpu["utilization"], cpu["busy_time"]) == (8, approx(0.4), approx(0.4 * 8 * 120))
    assert (disk["utilization"], disk["completions"], disk["response_time"]) == approx((0.95, 120_000, 0.002))
    assert (found["bottleneck"]["headroom"], found["system"]["completions"]) == (None, None)
    assert "100% is not its capacity" in said(found)


def mixed_load(write, varies, demands=(0.01, 0.05), idle=0.1, seed=0):
    """An hour of two classes, whose work is done as they complete, and a CPU sampled from before it until after."""
    rng, requests, busy = np.random.default_rng(seed), [], np.full(140, idle * 30)
    for name, demand in zip("ab", demands, strict=True):
        ends = (
            arrival_times(rng, *((150, rng.uniform(1, 9)) for _ in range(24))) if varies else np.arange(0.1, 3600, 0.2)
        )
        requests.append(pd.DataFrame({"completion": EPOCH + ends, "response_time": 0.06, "class": name}))
        busy += np.bincount((ends // 30).astype(int) + 10, rng.exponential(demand, len(ends)), 140)
    samples = pd.DataFrame({"timestamp": EPOCH - 270 + 30 * np.arange(140), "device": "cpu", "utilization": busy / 30})
    requests = pd.concat(requests)
    logs = write(requests.to_csv(index=False), "requests.csv"), write(samples.to_csv(index=False), "cpu.csv")
    return logs, busy[10:130].sum() / len(requests)


def class_demands(found, device="cpu"):
    return {name: each["devices"][device]["demand"] for name, each in found["classes"].items()}


def test_demands_by_the_law_and_by_regression(report, write):
    logs, demand = mixed_load(write, varies=True)
    found = report(*logs)
    assert column(found, "demand") == {"cpu": approx(demand, rel=0.005)}
    assert class_demands(found) == approx({"a": 0.01, "b": 0.05}, abs=0.003)
    assert found["bottleneck"]["max_throughput"] == approx(1 / demand, rel=0.005)
    assert "there with no requests" in said(found)


def test_a_demand_is_never_above_its_response_time(report, write):
    demands = class_demands(report(*mixed_load(write, varies=True, demands=(0.01, 0.07))[0]))
    assert demands["b"] == approx(0.06, rel=1e-3)


def test_a_steady_mix_cannot_separate_the_classes(report, write):
    logs, demand = mixed_load(write, varies=False)
    found = report(*logs)
    assert (class_demands(found), column(found, "demand")) == (
        {"a": None, "b": None},
        {"cpu": approx(demand, rel=0.005)},
    )
    assert "varied too little" in said(found)


def test_samples_of_another_time_are_refused(cli, write, samples):
    assert_trouble(cli("report", samples / "load-test/results.jtl", write(SADF.replace(" 09:", " 11:"))), "--tz")


def test_jmeter_with_sar(report, samples):
    found = report(samples / "load-test")
    assert (column(found, "servers"), found["system"]["users"]) == ({"web1/cpu": 2}, 16)
    assert class_demands(found, "web1/cpu") == approx({"browse": 0.04, "search": 0.2}, abs=0.02)
    assert found["baseline"]["model_response_time"] == approx(found["system"]["response_time"], rel=0.1)
    assert found["flow_balance"]["status"] == "held"


def test_the_sysstat_fixture(report, public_logs):
    found = report(public_logs / "sadf-d-sysstat-fixture.csv")
    # Its five rows for all CPUs, each over the seconds since the one before.
    busy = np.average([17.0, 4.21, 28.15, 23.61, 25.69], weights=[31, 10, 10, 10, 31]) / 100
    assert found["devices"]["SYSSTAT.TEST/cpu"]["utilization"] == approx(busy)
    assert list(found["input"]["rows_set_aside"]) == ["neither all CPUs nor a disk", "comment"]


def test_librede(report, public_logs):
    found = report(public_logs / "librede")
    assert found["devices"]["host1_CPU"]["demand"] == approx(0.0749, rel=0.02)
    for name, demand in class_demands(found, "host1_CPU").items():
        assert 0 < demand <= found["classes"][name]["response_time"]
