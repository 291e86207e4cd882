"""Exports of metrics. Each holds an hour by the minute, in which 3,000 to 4,200 requests a minute take 7 ms of CPU."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import qnlog
from qnlog.ingest.shapes.metrics.meaning import role_of_name
from qnlog.report.replica_text import loss_sentences
from tests.support.assertions import assert_trouble
from tests.support.prometheus import MIDNIGHT

TIMES = MIDNIGHT + 60 * np.arange(1, 61)
STAMPS = pd.to_datetime(TIMES, unit="s").astype(str)
JOBS = np.tile([3000, 4200, 3600], 20)
CORES = JOBS * 0.007 / 60


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def reply(*series, **more):
    result = [
        {
            "metric": labels,
            "values": [[int(at), str(value)] for at, value in zip(TIMES, values, strict=True) if value is not None],
        }
        for labels, values in series
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}, **more})


def named(name, values, **labels):
    return {"__name__": name, **labels}, values


def long(**metrics):
    tables = [
        pd.DataFrame({"time": STAMPS, "metric": name, "service": "db", "value": each}) for name, each in metrics.items()
    ]
    return pd.concat(tables).to_csv(index=False)


CPU, REQUESTS = np.cumsum(CORES * 60), np.cumsum(JOBS)
RESTARTED = np.where(np.arange(60) >= 30, CPU - CPU[29], CPU)
EXPORTS = {
    "a column for each": {"a.csv": csv(Time=STAMPS, Requests=JOBS, **{"CPU_db [%]": 100 * CORES, "Memory": JOBS})},
    "modes": {"a.csv": csv(time=STAMPS, host="db", cpu_user=80 * CORES, cpu_idle=100 - 100 * CORES, rps=JOBS / 60)},
    "modes as legends": {
        "CPU Basic.csv": csv(Time=STAMPS, **{"Busy User": 0.75 * CORES, "Busy Other": CORES / 4, "Idle": 1 - CORES}),
        "requests.csv": csv(Time=STAMPS, value=JOBS),
    },
    "victoria": {
        "a.json": "".join(
            json.dumps({"metric": {"__name__": name}, "values": x.tolist(), "timestamps": (1000 * TIMES).tolist()})
            + "\n"
            for name, x in (("process_cpu_seconds_total", CPU), ("http_requests_total", REQUESTS))
        )
    },
    "a row for each": {"a.csv": long(process_cpu_usage=CORES, http_requests_total=REQUESTS, heap_bytes=1e6 * JOBS)},
    "a total for each minute": {"a.csv": long(cpu_percent=100 * CORES, requests_total=JOBS)},
    "a file for each": {
        "CPUUtilization.csv": csv(Timestamp=STAMPS, Average=100 * CORES, Unit="Percent"),
        "RequestCount.csv": csv(Timestamp=STAMPS[4::5], Sum=JOBS.reshape(-1, 5).sum(axis=1)),
    },
    "grafana": {
        "CPU Usage-data-2026-03-02 01_00_00.csv": "sep=,\n" + csv(Time=STAMPS, db=[f"{each:.0%}" for each in CORES]),
        "Panel.csv": csv(Time=1000 * TIMES, **{'http_requests{code="200"}': [f"{x / 60_000}K req/s" for x in JOBS]}),
    },
    "raw": {
        "a.json": reply(
            named("process_cpu_seconds_total", RESTARTED, job="db"), named("http_requests_total", REQUESTS, job="db")
        )
    },
    "after rate": {
        "cpu.json": reply(({"job": "db"}, CORES)),
        "requests.json": reply(({"code": "200"}, JOBS / 80), ({"code": "404"}, JOBS / 240)),
    },
}


@pytest.mark.parametrize("files", EXPORTS.values(), ids=EXPORTS)
def test_each_layout_with_no_options(files, write, json_of):
    found = json_of("inspect", *(write(text, name) for name, text in files.items()))
    [device] = found["devices"].values()
    assert (device["demand"], device["utilization"]) == approx((0.007, 0.42), rel=0.01)
    assert [each for each in found["input"]["guesses"] if "was taken as completions" in each]


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("http_server_requests_seconds_count", "completions"),
        ("http_server_requests_seconds_max", None),
        ("http_server_requests_active_seconds_gcount", "in_flight"),
        ("istio_request_duration_milliseconds_bucket", "buckets"),
        ("istio_request_bytes_count", None),
        ("http_client_request_duration_seconds_count", None),
        ("grpc_server_started_total", "arrivals"),
        ("grpc_server_handled_total", "completions"),
        ("kube_pod_container_resource_requests", None),
        ("node_cpu_guest_seconds_total", None),
        ("CPUCreditBalance", None),
        ("system_cpu_count", "servers"),
    ],
)
def test_what_a_name_measures(name, role):
    assert role_of_name(name) == role


def cpu(values=CPU, name="process_cpu_seconds_total", **labels):
    return named(name, values, **{"job": "db", "instance": "h1:80"} | labels)


def node(host, cores):
    idle = np.cumsum(60 * (1 - CORES / cores))
    modes = (("idle", idle), ("user", CPU / cores))
    return [
        cpu(x, "node_cpu_seconds_total", job="node", instance=f"{host}:9100", cpu=str(n), mode=mode)
        for n in range(cores)
        for mode, x in modes
    ]


def container(pod, share=1.0, limit=None, name="app"):
    labels = {"pod": f"db-{pod}", "container": name}
    usage = named("container_cpu_usage_seconds_total", share * CPU, **labels)
    return [usage, *[named("kube_pod_container_resource_limits", [limit] * 60, resource="cpu", **labels)] * bool(limit)]


@pytest.mark.parametrize(
    ("series", "device", "ceiling"),
    [
        ([cpu()], "db", None),
        ([cpu(), named("python_info", [1] * 60, job="db", instance="h1:80")], "db", 1 / 0.007),
        ([cpu(), *node("h1", 4)], "db", 4 / 0.007),
        (node("h1", 2), "h1/cpu", 2 / 0.007),
        ([*container(0, 0.5, 2), *container(1, 0.5, 2), *container(0, 0.5, name="")], "db", 4 / 0.007),
        ([*container(0, 1, 1.5), named("container_cpu_usage_seconds_total", 9 * CPU, id="/")], "db", 1.5 / 0.007),
        ([*container(0, 1, 4), *container(0, 0.1, 0.2, "proxy")], "db/proxy", 0.2 / 0.0007),
    ],
    ids=["no cores", "python", "its host's", "a host", "pods", "a fraction", "a sidecar"],
)
def test_cores_and_the_ceiling(series, device, ceiling, write, report):
    found = report(write(reply(*series, named("http_requests_total", REQUESTS, job="db")), "a.json"))["bottleneck"]
    assert (found["device"], found["max_throughput"]) == (device, ceiling and approx(ceiling, rel=0.01))


def test_each_replica_has_a_queue_of_its_own(samples, report):
    found = report(samples / "shop-metrics.json.gz", "--what-if", "load=1.4")
    demands = {name: each["devices"]["api"]["demand"] for name, each in found["classes"].items()}
    assert demands == approx({"/items/{id}": 0.008, "/checkout": 0.04}, rel=0.03)
    # Each of the sample's pods shares one core, so its jobs present are U / (1 - U) at each moment.
    hours = np.arange(360) / 60
    rates = 1.4 * np.array([15 + 20 * np.sin(np.pi * hours / 6), 5 + 3 * np.sin(np.pi * hours)])
    busy = np.array([0.008, 0.04]) @ rates
    assert found["what_if"][0]["response_time"] == approx((busy / (1 - busy)).sum() / rates.sum(), rel=0.1)


BACKLOG = np.append(np.zeros(30), 600 * np.arange(1, 31))


@pytest.mark.parametrize(
    ("series", "status"),
    [
        ([], "inconclusive"),
        ([named("http_requests_in_flight", JOBS % 7, job="db")], "held"),
        ([named("work_queue_depth", BACKLOG, job="db")], "violated"),
        ([named("http_requests_started_total", REQUESTS + BACKLOG, job="db")], "violated"),
    ],
)
def test_flow_balance_needs_a_count_of_the_jobs_under_way(series, status, write, cli):
    log = write(reply(cpu(), named("http_requests_total", REQUESTS, job="db"), *series), "a.json")
    assert json.loads(cli("balance", log, "--json").stdout)["flow_balance"]["status"] == status


def test_work_that_does_not_follow_the_requests_is_pointed_out(write, json_of):
    steady = cpu(np.arange(60) * 30, job="backup", instance="h2:80")
    log = write(
        reply(cpu(), steady, named("http_requests_total", REQUESTS, job="db"), warnings=["store down"]), "a.json"
    )
    said = " ".join(json_of("inspect", log)["warnings"])
    assert "Most of the work at backup did not rise" in said and "may lack some series" in said


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"status":"error","errorType":"bad_data","error":"exceeded maximum resolution"}', "exceeded maximum"),
        ('{"status":"success","data":{"resultType":"vector","result":[]}}', "Use query_range"),
        (reply(), "matched no series"),
        (reply(({"job": "db"}, CORES)), "nothing says what a measures"),
    ],
)
def test_a_reply_that_cannot_be_used(text, said, write, cli):
    result = cli("inspect", write(text, "a.json"))
    assert (result.exit_code, said in result.stderr) == (2, True)


def test_a_cpu_that_could_be_in_cores(write, json_of):
    log = write(csv(time=STAMPS, cpu=4 * CORES, requests=JOBS))
    assert "If it is cores" in " ".join(json_of("inspect", log)["warnings"])
    assert json_of("inspect", log, "--map", "cores_in_use=cpu")["devices"]["cpu"]["demand"] == approx(0.028)


def test_series_that_differ_in_a_label_are_no_duplicates(write, json_of):
    rows = [pd.DataFrame({"time": STAMPS, "station": "db", "zone": zone, "utilization": CORES}) for zone in "ab"]
    device = json_of("inspect", write(pd.concat(rows).to_csv(index=False)))["devices"]["db"]
    assert (device["servers"], device["utilization"]) == (2, approx(0.42))


def test_requests_with_their_cpu_times_stay_requests(write, json_of):
    times = np.random.default_rng(1).exponential(0.2, 600).cumsum()
    log = csv(timestamp=MIDNIGHT + times, duration_ms=20 + np.arange(600) % 9, cpu_ms=3)
    assert json_of("inspect", write(log), "--map", "duration=duration_ms")["input"]["files"][0]["shape"] == "visit"


def test_beside_traces_they_supply_the_cpus(samples, write):
    """The traces have 1,800 requests in 121.3 s. Only the catalog has several replicas."""
    times = MIDNIGHT + np.arange(-10, 140, 5)
    cpu = write(csv(time=times, service="orders", cpu_usage_cores=0.8), "cpu.csv")
    found = qnlog.analyze([samples / "shop-traces.jsonl.gz", cpu], servers={"orders/cpu": 1})
    assert found.bottleneck.device == "orders/cpu"
    assert found.bottleneck.max_throughput == approx(1800 / 121.3 / 0.8, rel=0.01)
    assert "one replica of catalog would leave" in loss_sentences(found)[0]
    assert "the traces alone" in json.dumps(found.to_dict())


@pytest.mark.parametrize(
    ("log", "complaint"),
    [
        (csv(Time=STAMPS, Requests=[f"{each:,}" for each in JOBS], cpu_pct=100 * CORES), "thousands separator"),
        (csv(Time=46083 + np.arange(60) / 1440, Requests=JOBS, cpu_pct=100 * CORES), "spreadsheet's days"),
    ],
    ids=["thousands", "days"],
)
def test_what_a_spreadsheet_left_in_doubt_is_refused(cli, write, log, complaint):
    assert_trouble(cli("inspect", write(log)), complaint)


def test_thousands_may_be_set_apart_by_spaces(write, json_of):
    log = csv(Time=STAMPS, Requests=[f"{each:,}".replace(",", "\xa0") for each in JOBS], cpu_db_pct=100 * CORES)
    assert json_of("inspect", write(log))["devices"]["db"]["demand"] == approx(0.007)


def test_rows_that_are_left_out_do_not_make_a_percentage(write, json_of):
    log = write(csv(timestamp=STAMPS, device=["a", "b"] * 30, utilization=[0.4, 80] * 30))
    assert json_of("inspect", log, "--keep", "device=a")["devices"]["a"]["utilization"] == approx(0.4)


@pytest.mark.parametrize(("rows", "pause", "since_boot"), [(2, 0, 3), (25, 0, 1), (25, 300, 3)])
def test_each_run_of_vmstat_begins_with_the_average_since_boot(rows, pause, since_boot, write, json_of):
    text = ""
    for run in range(3):
        text += " r b swpd free us sy id wa st UTC\n"
        for row in range(rows):
            text += f" 1 0 0 9 78 2 20 0 0 {pd.Timestamp(MIDNIGHT + (run * rows + row) * 5 + run * pause, unit='s')}\n"
    assert json_of("inspect", write(text, "v.txt"))["input"]["rows_set_aside"]["average since boot"] == since_boot
