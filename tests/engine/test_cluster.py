"""A real Dask scheduler with two workers, and moto's S3 server, all on loopback."""

import gzip
import os
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from qnlog.engine import cluster as on_cluster
from tests.support.alike import assert_alike
from tests.support.loopback import comes_to_listen, free_port, running
from tests.support.paper_traces import otlp, spans
from tests.support.simulated import EPOCH, as_events, lose, two_tiers

distributed = pytest.importorskip("distributed")
boto3 = pytest.importorskip("boto3")
pytestmark = pytest.mark.xdist_group("cluster")

VISITS = two_tiers(0, 1500)
EVENTS = lose(as_events(VISITS), "completion", 0.01)
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(scope="module")
def bucket():
    port = free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        with running("moto.server", "-H", "127.0.0.1", "-p", port):
            assert comes_to_listen(port, seconds=60)
            client = boto3.client("s3", endpoint_url=settings["AWS_ENDPOINT_URL"])
            client.create_bucket(Bucket="logs")
            yield lambda key, content: client.put_object(Bucket="logs", Key=key, Body=content)


@pytest.fixture(scope="module")
def dask(bucket, tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("dask")
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        scheduler = stack.enter_context(running("dask", "scheduler", "--port", port, *LOOPBACK, cwd=folder))

        def add_worker():
            words = ("worker", address, "--no-nanny", "--nthreads", 1, "--local-directory", folder, *LOOPBACK)
            return stack.enter_context(running("dask", *words, cwd=folder))

        workers = [add_worker(), add_worker()]
        with distributed.Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield SimpleNamespace(flag=("--scheduler", address), scheduler=scheduler, workers=workers)


def save(rows, name):
    rows.to_parquet(name, row_group_size=1000, index=False) if "parquet" in name else rows.to_csv(name, index=False)
    return name


def with_classes_and_users(events):
    return events.assign(job_class=np.where(events["job_id"] % 3, "web", "api"), user=events["job_id"] % 40)


LOGS = {
    "in order.parquet": EVENTS,
    "classes.csv": with_classes_and_users(as_events(VISITS[VISITS["job_id"] < 500], starts=False)),
    "no ids.csv.gz": as_events(VISITS, since=EPOCH + 900, starts=False, ids=False),
    "visits.csv": VISITS,
    "read twice.csv": EVENTS.assign(
        timestamp=pd.to_datetime(EVENTS["timestamp"] + 20 * 86_400, unit="s").dt.strftime("%d/%m/%Y %H:%M:%S.%f"),
        note="one\ntwo",
    )[:2000],
}


@pytest.mark.parametrize("name", LOGS)
def test_the_cluster_gives_the_local_result(name, dask, report, shrink):
    whole = report(save(LOGS[name], name))
    shrink(1500)
    found = report(name, *dask.flag)
    assert found == report(name)
    assert_alike(found, whole)


def test_workers_read_traces(dask, report, write, shrink, monkeypatch):
    whole = report(write(otlp(spans(traces=60)), "traces.json"))
    shrink(1500)
    local = report("traces.json")
    # Only the workers can still decode them.
    monkeypatch.delattr("qnlog.ingest.formats.traces.decode_block")
    assert report("traces.json", *dask.flag) == local
    assert_alike(local, whole)


def test_shuffled_rows_go_through_dasks_shuffle(dask, report, shrink, monkeypatch):
    whole = report(save(EVENTS, "log.parquet"))
    save(EVENTS.assign(job_id="job-" + EVENTS["job_id"].astype(str)).sample(frac=1, random_state=0), "log.parquet")
    shrink(3000)
    monkeypatch.setattr("qnlog.engine.ordering.MAX_READINGS", 1.9)
    monkeypatch.delattr("qnlog.engine.kernels.Threads")
    assert_alike(report("log.parquet", *dask.flag), whole)


def test_logs_in_s3(dask, bucket, report, shrink):
    whole = report(save(EVENTS, "log.csv"))
    bucket("day/hour=0/a.parquet", EVENTS[:3000].to_parquet(row_group_size=1000))
    bucket("day/hour=0/b.csv", EVENTS[3000:6000].to_csv(index=False).encode())
    bucket("day/hour=1/c.csv.gz", gzip.compress(EVENTS[6000:].to_csv(index=False).encode()))
    bucket("day/_SUCCESS", b"")
    shrink(1500)
    for words in (
        ["s3://logs/day"],
        ["s3://logs/day/**/*.*"],
        ["s3://logs/d*/hour=[01]"],
        ["s3://logs/day/", *dask.flag],
    ):
        assert_alike(report(*words), whole, but=["input"])
    assert report("s3://logs/day/hour=0/a.parquet")["input"]["rows_used"] == 3000


def test_a_night_from_s3(bucket, cli, write):
    bucket("nights/2026-01-01.parquet", VISITS.to_parquet())
    bucket("nights/2025-06-01.csv", b"device,arrival,completion\ndb,1748736000,1748736001\n")
    write('logs = ["s3://logs/nights"]', "qnlog.toml")
    result = cli("nightly", "--date", "2026-01-01")
    assert result.exit_code == 0, result.stderr
    assert "s3://logs/nights/2026-01-01.parquet" in Path("reports/2026-01-01/report.json").read_text()


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("s3://logs/absent.csv", "s3://logs/absent.csv: no such object"),
        ("s3://absent/*.csv", "s3://absent/*.csv"),
        ("s3://", "names no bucket"),
        ("s3://key:secret@logs/a.csv", "holds keys or settings"),
    ],
)
def test_a_bad_url(url, words, bucket, cli):
    result = cli("report", url)
    assert (result.exit_code, words in result.stderr, "secret@" in result.stderr) == (2, True, False)


@pytest.mark.parametrize("url", ["s3://logs/odd", "s3://logs/odd/a//b.csv"])
def test_a_key_with_two_slashes_in_a_row(url, bucket, cli):
    bucket("odd/a//b.csv", b"arrival,completion\n0,1\n")
    result = cli("report", url)
    assert (result.exit_code, "two slashes" in result.stderr) == (2, True), result.stderr


def test_an_unreachable_scheduler(cli, samples, monkeypatch):
    monkeypatch.setattr(on_cluster, "SECONDS_TO_CONNECT", 1)
    result = cli("report", samples / "three-tier.csv", "--scheduler", address := f"tcp://127.0.0.1:{free_port()}")
    assert (result.exit_code, f"no Dask scheduler answers at {address}" in result.stderr) == (2, True), result.stderr


def before_task(monkeypatch, number, action):
    packed, tasks = on_cluster.Cluster._packed, []

    def counting(self, task):
        tasks.append(task)
        if len(tasks) == number:
            action()
        return packed(self, task)

    monkeypatch.setattr(on_cluster.Cluster, "_packed", counting)


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
def test_a_worker_that_sees_another_file(name, dask, cli, monkeypatch):
    before_task(monkeypatch, 1, lambda: save(EVENTS[::-1], name))
    result = cli("report", save(EVENTS, name), *dask.flag)
    assert (result.exit_code, f"{name} changed while it was being read" in result.stderr) == (2, True), result.stderr


def test_a_worker_killed_midway_and_then_the_scheduler(dask, report, cli, shrink, monkeypatch):
    """Last, as it ends the cluster."""
    shrink(1000)
    local = report(save(EVENTS, "log.parquet"))
    before_task(monkeypatch, 25, dask.workers[0].kill)
    assert report("log.parquet", *dask.flag) == local
    assert dask.workers[0].poll() is not None

    before_task(monkeypatch, 15, dask.scheduler.kill)
    result = cli("report", "log.parquet", *dask.flag)
    assert (result.exit_code, "was lost during the run" in result.stderr) == (2, True), result.stderr
