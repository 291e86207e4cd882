"""A live Prometheus: the real one for what it answers, and a stand-in on loopback for how a server can fail."""

import json
import ssl
import subprocess
import threading
import tomllib
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from pytest import approx

from tests.support import prometheus as real
from tests.support.loopback import free_port
from tests.support.nights import NO_CHARTS, report_of, snapshot
from tests.support.paths import ROOT
from tests.support.prometheus import DAY, MIDNIGHT

pytestmark = pytest.mark.xdist_group("prometheus")
FIRST_DAY = ("--from", "2026-03-02", "--to", "2026-03-03")
SCRAPE = 60
# 40 a second of 4 ms, and 10 of 30 ms.
DEMAND = (40 * 0.004 + 10 * 0.03) / 50


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Two days of two pods. One restarts at 09:00, and the other is replaced at 15:00. Prometheus watches itself."""
    if not real.IS_INSTALLED:
        pytest.skip("Prometheus is not installed")
    folder, times = tmp_path_factory.mktemp("prometheus"), MIDNIGHT + np.arange(-600, 2 * DAY + 600, SCRAPE)
    replaced = MIDNIGHT + 15 * 3600
    lives = {"bcdfg": times, "hjklm": times[times <= replaced], "npqrs": times[times >= replaced]}
    series = [
        (name, labels, own, values)
        for suffix, own in lives.items()
        for name, labels, values in real.pod(
            f"api-7d9f8b6c5d-{suffix}", own, 0.5, SCRAPE, (suffix == "bcdfg") * (MIDNIGHT + 9 * 3600)
        )
    ]
    series.append(("process_cpu_seconds_total", {"job": "prometheus"}, times, 0.9 * (times - times[0])))
    real.write_openmetrics(folder / "shop.txt", series)
    with real.serving(folder, folder / "shop.txt") as address:
        yield address


def test_the_usual_metrics_are_found(shop, report):
    found = report("--prometheus", shop, *FIRST_DAY, "--what-if", "api.replicas=+1")
    system, api = found["system"], found["devices"]["api"]
    assert list(found["devices"]) == ["api"]
    assert (api["servers"], api["replicas"], api["demand"]) == (2, 2, approx(DEMAND, rel=0.005))
    assert (system["throughput"], system["response_time"]) == approx((50, 0.056), rel=0.005)
    assert system["failures"] == approx(0.2 * DAY, rel=0.01)
    assert found["flow_balance"]["status"] == "held"
    assert [found["bottleneck"]["max_throughput"], found["what_if"][0]["max_throughput"]] == approx(
        [2 / DEMAND, 3 / DEMAND], rel=0.01
    )
    demands = {name: each["devices"]["api"]["demand"] for name, each in found["classes"].items()}
    assert demands == approx({"/items/{id}": 0.004, "/invoice": 0.03}, rel=0.02)
    assert (found["time_spent"][0]["name"], found["time_spent"][0]["share"]) == ("/invoice", approx(2 / 2.8, rel=0.01))
    # Four fifths are between 10 and 50 ms, and the rest between 50 and 250.
    assert [system["response_time_percentiles"][each] for each in ("p50", "p95")] == approx([0.035, 0.2], rel=0.01)
    assert "throttled in many periods at api (20%)" in " ".join(found["warnings"])


def test_queries_of_ones_own_may_be_raw_and_may_pass_the_limit_of_points(shop, json_of):
    cpu, jobs = 'busy_time=process_cpu_seconds_total{job="pods"}', "http_server_request_duration_seconds_count"
    for completions in (jobs, f"sum(rate({jobs}[5m]))", f"sum(increase({jobs}[5m]))"):
        found = json_of(
            "inspect", "--prometheus", shop, *FIRST_DAY, "--query", cpu, "--query", f"completions={completions}"
        )
        assert found["devices"]["api"]["demand"] == approx(DEMAND, rel=0.01)
    found = json_of("inspect", "--prometheus", shop, *FIRST_DAY, "--window", "5s", "--query", cpu)
    assert found["input"]["rows_read"] > 2 * 11_000
    assert found["devices"]["api"]["busy_time"] == approx(50 * DEMAND * DAY, rel=0.01)


def test_beside_a_request_log_it_supplies_the_cpus(shop, json_of, write):
    ends = MIDNIGHT + 3600 + np.arange(7201)
    log = write("timestamp,duration_ms\n" + "".join(f"{each},{100 + each % 7}\n" for each in ends))
    found = json_of("inspect", log, "--prometheus", shop)
    busy = sum(rate.mean() * demand for rate, (demand, _) in zip(real.loads(ends), real.ROUTES.values(), strict=True))
    assert found["devices"]["api"]["demand"] == approx(busy, rel=0.03)
    assert "completions" not in dict(found["input"]["queries"])


def test_a_pattern_stays_text_in_a_query(shop, cli, json_of):
    found = json_of("inspect", "--prometheus", shop, *FIRST_DAY, "--skip", 'pod=x"}\\) or up{a="|.*-bcdfg')
    assert found["devices"]["api"]["busy_time"] == approx(25 * DEMAND * DAY, rel=0.01)
    wrong = cli("inspect", "--prometheus", shop, *FIRST_DAY, "--query", "busy_time=rate(")
    assert (wrong.exit_code, "parse error" in wrong.stderr) == (2, True)


def test_the_guide_from_an_address_to_a_nightly_report(shop, cli, monkeypatch):
    monkeypatch.setattr("qnlog.report.page.charts_of", lambda _: NO_CHARTS)
    guide = (ROOT / "docs/guides/prometheus.md").read_text().replace("http://127.0.0.1:9090", shop)
    commands = [
        line.split()[1:] for line in guide.splitlines() if line.startswith("qnlog") and "sample_logs" not in line
    ]
    assert [cli(*words).exit_code for words in commands] == [0] * 4
    config = Path("qnlog.toml").read_text()
    assert tomllib.loads(config)["prometheus"] == shop and "container_cpu_usage_seconds_total" in config
    night = report_of(1)
    assert night["track_record"]["utilization"]["error"] == approx(0, abs=0.01)
    assert night["runway"]["status"] == "too_little_history"

    before = {path: content for path, content in snapshot().items() if path.parent.name != "reports"}
    assert "no data for 2026-03-09" in cli("nightly", "--date", "2026-03-09").stderr
    Path("qnlog.toml").write_text(config.replace(shop, f"http://127.0.0.1:{free_port()}"))
    down = cli("nightly", "--date", "2026-03-03")
    assert (down.exit_code, "cannot be reached" in down.stderr) == (2, True)
    assert {path: snapshot()[path] for path in before} == before


def matrix(query):
    times = range(int(query["start"][0]), int(query["end"][0]) + 1, int(query["step"][0]))
    values = [[each, "NaN" if each % 7 == 0 else "0.5"] for each in times]
    return {
        "status": "success",
        "data": {"resultType": "matrix", "result": [{"metric": {"job": "a"}, "values": values}]},
    }


@contextmanager
def stand_in(answer, certificate=None):
    """`answer` is given the number of the request and its query. Yields the address, and the headers that came."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(self.headers)
            status, headers, body = answer(len(seen), parse_qs(urlsplit(self.path).query))
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            for name, text in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, text)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http{'s' * bool(certificate)}://127.0.0.1:{server.server_port}", seen
        server.shutdown()


@pytest.fixture
def ask(cli, monkeypatch):
    monkeypatch.setattr("qnlog.ingest.prometheus.client._PAUSES", (0, 0, 0))
    monkeypatch.setenv("QNLOG_PROMETHEUS_TOKEN", "s3cret")
    hour = ("--from", "2026-03-02T00:00", "--to", "2026-03-02T01:00")
    return lambda address: cli(
        "inspect", "--json", "--debug", "--prometheus", address, *hour, "--query", "utilization=u"
    )


def test_a_busy_server_is_tried_again_and_nan_is_no_sample(ask):
    with stand_in(lambda number, query: (429, {"Retry-After": 0}, b"") if number < 3 else (200, {}, matrix(query))) as (
        address,
        seen,
    ):
        result = ask(address)
    assert json.loads(result.stdout)["devices"]["a"]["utilization"] == approx(0.5)
    assert [each["Authorization"] for each in seen] == ["Bearer s3cret"] * 3
    assert "s3cret" not in result.output


@pytest.mark.parametrize(
    ("answer", "said", "requests"),
    [
        (lambda *_: (503, {}, {"status": "error", "error": "query timed out"}), "query timed out", 4),
        (lambda *_: (401, {}, {"status": "error", "error": "bad Bearer s3cret"}), "Set QNLOG_PROMETHEUS_TOKEN", 1),
        (lambda _, query: (200, {}, matrix(query) | {"warnings": ["store is down"]}), "only part of an answer", 1),
        (lambda *_: (200, {"Content-Length": 99}, b'{"status": "succ'), "broke off its answer", 1),
        (lambda *_: (200, {}, b"<html>Sign in</html>"), "no whole reply", 1),
        (lambda *_: (200, {}, {"status": "success", "data": {}}), "not a whole reply", 1),
        (lambda *_: (threading.Event().wait(0.5), (200, {}, b""))[1], "did not answer in time", 1),
    ],
)
def test_a_failing_server_is_one_error_with_no_secret(ask, monkeypatch, answer, said, requests):
    monkeypatch.setattr("qnlog.ingest.prometheus.client._SECONDS_TO_ANSWER", 0.2 if "in time" in said else 60)
    with stand_in(answer) as (address, seen):
        result = ask(address)
    assert (result.exit_code, said in result.stderr, len(seen)) == (2, True, requests)
    assert "s3cret" not in result.output


def test_a_credential_goes_to_no_other_server(ask):
    with stand_in(lambda _, query: (200, {}, matrix(query))) as (other, seen_there):
        with stand_in(lambda *_: (302, {"Location": other}, b"")) as (address, _):
            assert "follows no redirect" in ask(address).stderr
        in_the_address = ask(other.replace("//", "//ann:hunter2@"))
    assert (in_the_address.exit_code, "hunter2" in in_the_address.output, seen_there) == (2, False, [])


def test_a_password_from_a_file_and_the_check_of_tls(ask, monkeypatch, write):
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout own.pem -out own.pem -days 1"
    subprocess.run(
        [*make.split(), "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"], check=True, capture_output=True
    )
    monkeypatch.delenv("QNLOG_PROMETHEUS_TOKEN")
    monkeypatch.setenv("QNLOG_PROMETHEUS_USER", "Aladdin")
    monkeypatch.setenv("QNLOG_PROMETHEUS_PASSWORD_FILE", write("open sesame\n", "password"))
    with stand_in(lambda _, query: (200, {}, matrix(query)), "own.pem") as (address, seen):
        assert "TLS certificate" in ask(address).stderr and not seen
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", "own.pem")
        assert ask(address).exit_code == 0
    # The example of RFC 7617.
    assert seen[0]["Authorization"] == "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="
