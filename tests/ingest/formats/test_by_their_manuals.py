"""Corners of each format that its own manual describes. Expected values are worked out by hand."""

import subprocess
import sys
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
from pytest import approx

from tests.support.assertions import assert_trouble, column
from tests.support.paper_traces import one_export

EPOCH = 1_780_000_000


def nginx(second, status, tries, times, statuses):
    return (
        f'192.0.2.7 - - [28/May/2026:20:26:40 +0000] "GET / HTTP/1.1" {status} 2 "-" "x" rt=0.100 ua="{tries}" '
        f'us="{statuses}" urt="{times}" msec={EPOCH + second}.000\n'
    )


def test_nginx_with_no_live_upstream_and_with_refused_tries(report, write):
    lines = [nginx(at, 200, "10.0.0.7:80", "0.100", 200) for at in range(3)] + [nginx(3, 502, "app", "0.000", 502)]
    assert column(report(write("".join(lines))), "drops") == {"10.0.0.7:80": 1}
    found = report(write(lines[0] + nginx(1, 200, "10.0.0.8:80, 10.0.0.7:80", "0.001, 0.099", "502, 200")))
    assert (column(found, "completions"), found["system"]["completions"]) == ({"10.0.0.7:80": 2, "10.0.0.8:80": 0}, 2)


def haproxy(second, rest, counters="0 0/0", url="/"):
    return f'192.0.2.7:4000 [28/May/2026:20:26:{second:02}.000] {rest} 1/1/1/1/{counters} "GET {url} HTTP/2.0"\n'


def test_haproxy_listen_sections_redirects_urls_and_retries(report, write):
    served = "shop shop/s1 0/0/0/100/100 200 5 - - ----"
    lines = [
        haproxy(0, served),
        haproxy(1, served, url="https://shop.test/health"),
        haproxy(2, "shop shop/<NOSRV> 0/-1/-1/-1/0 503 5 - - SC--"),
        haproxy(3, "shop shop/s1 0/0/-1/-1/0 302 5 - - LC--"),
        haproxy(4, "shop shop/s1 0/300/0/100/400 200 5 - - ----", counters="+1 0/0"),
    ]
    shop = report(write("".join(lines)), "--skip", "path=/health")["devices"]["shop"]
    assert (shop["completions"], shop["drops"], shop["busy_time"], shop["wait"]) == (2, 1, approx(0.5), 0)


def test_haproxy_handshakes_are_no_queue(report, write):
    lines = (f"c:1 [28/May/2026:20:26:{at:02}.000] tcp tcp/s 200/1/230 9 -- 1/1/0/0/0 0/0\n" for at in range(40))
    tcp = report(write("".join(lines)))["devices"]["tcp"]
    assert (tcp["wait"], tcp["servers_basis"]) == (0, "lower_limit")


ALL, QUARTER = {"traceState": "ot=th:0"}, {"traceState": "ot=th:c"}
TRACES = {
    "sampling by span": (
        [
            *(("web", f"t{n}", "a", "", 2, 1000 * n, 1000 * n + 100, ALL) for n in range(4)),
            ("db", "t0", "b", "a", 2, 10, 90, QUARTER),
        ],
        4,
        {"db": 0.08, "web": 0.02},
    ),
    "a consumer child": (
        [("web", "t", "a", "", 2, 0, 100, {}), ("mail", "t", "b", "a", 5, 50, 300, {})],
        1,
        {"mail": 0.25, "web": 0.1},
    ),
    "a linked consumer": (
        [
            ("web", "t", "a", "", 2, 0, 100, {}),
            ("mail", "u", "b", "", 5, 50, 300, {"links": [{"traceId": "t", "spanId": "a"}]}),
        ],
        1,
        {"mail": 0.25, "web": 0.1},
    ),
    "namespaces": (
        [
            ("api.billing", "t", "a", "", 2, 0, 100, {}),
            ("api.shop", "t", "b", "a", 2, 0, 40, {}),
            ("db.shop", "t", "c", "b", 2, 0, 10, {}),
        ],
        1,
        {"billing/api": 0.06, "db": 0.01, "shop/api": 0.03},
    ),
    "base64 ids": ([("web", trace, "a", "", 2, 0, 100, {}) for trace in ("AAQ==", "AAq==")], 2, {"web": 0.1}),
}


@pytest.mark.parametrize("case", TRACES)
def test_opentelemetry(report, write, case):
    spans, completions, demands = TRACES[case]
    found = report(write(one_export(*spans), "traces.json"))
    assert (found["system"]["completions"], column(found, "demand")) == (completions, approx(demands))


def test_a_root_whose_parent_is_not_traced_can_be_filtered(report, write):
    spans = [("web", "t", "a", "lb", 2, 0, 100, {}), ("web", "u", "a", "lb", 2, 0, 2, {"name": "GET /health"})]
    found = report(write(one_export(*spans), "t.json"), "--skip", "operation_name=GET /health")
    assert found["system"]["completions"] == 1


def test_slurm_suspensions_arrays_and_clusters(report, cli, write):
    header = "JobID|Partition|Submit|Start|End|AllocCPUS|State|Suspended|Cluster\n"
    day = "2026-05-28T00:00:00"
    rows = f"5|batch|{day}|{day}|2026-05-30T00:00:00|2|COMPLETED|1-12:00:00|a\n"
    rows += f"5|batch|{day}|{day}|2026-05-28T01:00:00|1|COMPLETED|00:00:00|b\n"
    rows += f"8_[3-9:2,12%1]|batch|{day}|Unknown|Unknown|4|PENDING|00:00:00|b\n"
    found = report(write(header + rows))
    assert (column(found, "busy_time"), found["system"]["completions"]) == ({"a/batch": 86_400, "b/batch": 3600}, 2)
    assert found["devices"]["b/batch"]["arrivals"] == 6
    relative = write(f"{header}1|batch|Ystday 22:00|Ystday 22:00|01:00:00|8|COMPLETED||a\n", "relative.psv")
    assert_trouble(cli("report", relative), "SLURM_TIME_FORMAT")


def test_sadf_with_a_zones_name_and_some_of_its_cpus(report, write):
    log = "h;-1;2026-05-28 20:00:00 CEST;LINUX-RESTART\t(4 CPU)\n# hostname;interval;timestamp;CPU;%iowait;%idle\n"
    log += "".join(f"h;600;2026-05-28 20:{at}0:00 CEST;{cpu};0.00;50.00\n" for at in (1, 2) for cpu in (-1, 0))
    found = report(write(log), "--tz", "Europe/Berlin")
    assert (column(found, "servers"), found["period"]["start"]) == ({"h/cpu": 4}, "2026-05-28T20:00:00+02:00")


def test_int96_is_utc(report):
    times = {"arrival": [datetime(2026, 6, 1)], "completion": [datetime(2026, 6, 1, 1)]}
    parquet.write_table(pa.table(times), "log.parquet", use_deprecated_int96_timestamps=True)
    assert report("log.parquet", "--tz", "Asia/Tokyo")["period"]["start"] == "2026-06-01T09:00:00+09:00"


def test_no_reader_is_left_at_work_after_a_refusal(write):
    """Arrow's streaming reader called back into Python from its own thread, even while Python was exiting."""
    log = write(
        pa.compress(b"one,two\n" + b"a ragged line, of, some, log\n1,2\n" * 400_000, "gzip", asbytes=True), "a.gz"
    )
    done = subprocess.run([sys.executable, "-m", "qnlog", "report", log], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
