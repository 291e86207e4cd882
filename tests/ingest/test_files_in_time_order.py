"""Long logs as servers leave them: rotated, compressed, and from several hosts."""

import gzip
import os
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from qnlog.engine.rows import NEVER
from qnlog.ingest.read import reading
from qnlog.ingest.read.file_order import FileOrder
from qnlog.ingest.table.raw_table import Split
from tests.support.alike import assert_alike
from tests.support.simulated import EPOCH, as_events, two_tiers

EVENTS = as_events(two_tiers(0, 1500))


@pytest.fixture
def readings_if_long(monkeypatch, shrink):
    """Gives a list, with whether each reading of the log kept no rows."""

    def make_long():
        shrink(600)
        monkeypatch.setattr("qnlog.engine.nearly_in_order.ROWS_OF_SLACK", 2400)
        readings, read_once = [], reading.read_once

        def noted(*given):
            readings.append(None)
            readings[-1] = (log := read_once(*given)).is_drained
            return log

        monkeypatch.setattr(reading, "read_once", noted)
        return readings

    return make_long


def nginx_lines(count):
    random = np.random.default_rng(0)
    for number, end in enumerate(np.sort(EPOCH + 3000 * random.random(count))):
        stamp, took = datetime.fromtimestamp(end, UTC), random.exponential(0.2)
        line = (
            f'10.0.0.7 - - [{stamp:%d/%b/%Y:%H:%M:%S} +0000] "GET /items/{number} HTTP/1.1" 200 5 "-" "curl" '
            f"rt={took:.3f} urt={took:.3f} ua=10.0.1.{random.integers(3)}:80 msec={end:.3f}\n"
        )
        yield line if number % 700 != 99 else line[:60] + "\n"


def rotated(lines):
    size = len(lines) // 11 + 1
    return {f"access.log.{11 - each}.gz": lines[each * size : (each + 1) * size] for each in range(11)}


def of_hosts(lines):
    return {f"web{host}-{name}": own for host in range(3) for name, own in rotated(lines[host::3]).items()}


def of_unlike_hosts(lines):
    return {"busy.log.gz": lines[::2], "early.log.gz": lines[1:2000:2], "late.log.gz": lines[2001::2]}


@pytest.mark.parametrize("divide", [rotated, of_hosts, of_unlike_hosts])
def test_gzipped_files_are_measured_as_they_are_read_whatever_their_names(divide, report, readings_if_long):
    Path("logs").mkdir()
    for name, lines in divide(list(nginx_lines(6000))).items():
        Path("logs", name).write_bytes(gzip.compress("".join(lines).encode()))
    whole, readings = report("logs"), readings_if_long()
    assert whole["system"]["completions"] == 6000 - len(range(99, 6000, 700))
    assert_alike(report("logs"), whole)
    assert readings == [True]


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_job_is_followed_from_one_hosts_file_to_anothers(ending, report, readings_if_long):
    names = []
    for device, own in EVENTS.groupby("device"):
        names.append(name := f"{device}.{ending}")
        own.to_csv(name, index=False) if ending == "csv" else own.to_parquet(name, row_group_size=600, index=False)
    whole, readings = report(*names), readings_if_long()
    assert_alike(report(*names), whole)
    assert readings == [True]


def test_too_many_hosts_to_merge_are_still_read_only_once(json_of, readings_if_long):
    names = [f"{host}.csv" for host in range(24)]
    for host, name in enumerate(names):
        EVENTS[EVENTS["job_id"] % len(names) == host].to_csv(name, index=False)
    whole, readings = json_of("measure", *names), readings_if_long()
    assert_alike(json_of("measure", *names), whole)
    assert readings == [False]


def test_the_next_split_is_from_the_file_that_is_furthest_behind():
    order, turns = FileOrder([(100, 130), (0, 100), (0, 60)]), []
    lasts = [[130], [10, 50, 100], [40, 60]]
    for number, split in order.turns([[Split(tuple, 1 / len(own))] * len(own) for own in lasts]):
        order.note_read(number, split.share, lasts[number].pop(0))
        turns.append((number, order.horizon))
    assert turns == [(1, 0), (2, 10), (1, 40), (2, 50), (1, 100), (0, NEVER)]


def test_a_compressed_log_with_no_years_takes_its_year_from_the_file_and_not_from_its_copy(json_of):
    lines = [
        f"Mar  4 12:00:{second:02} host app[7]: served the page in {10 + second * 37 % 61}ms\n" for second in range(60)
    ]
    Path("app.log.gz").write_bytes(gzip.compress("".join(lines).encode()))
    os.utime("app.log.gz", (changed := datetime(2019, 3, 5, tzinfo=UTC).timestamp(), changed))
    assert json_of("measure", "app.log.gz")["period"]["start"].startswith("2019-03-04")
