"""A file read in many pieces gives what it gives in one."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qnlog.engine.rows import NEVER, NONE, order_by
from qnlog.ingest.read import reading
from tests.support.alike import assert_alike
from tests.support.simulated import EPOCH, as_events, two_tiers

EVENTS = as_events(two_tiers(0, 300))[["timestamp", "device", "event", "job_id"]]
LINES = EVENTS.to_csv(index=False).splitlines(keepends=True)


def with_lines(changes):
    return "".join(changes.get(number, line) for number, line in enumerate(LINES, 1))


def dated(pattern, first, zone="UTC"):
    times = pd.Timestamp(first, tz="UTC") + pd.to_timedelta((EVENTS["timestamp"] - EPOCH) * 40, "s")
    return EVENTS.assign(timestamp=times.dt.tz_convert(zone).dt.strftime(pattern)).to_csv(index=False)


FILES = {
    "bad lines": with_lines({40: "oops\n", 700: "\n", 701: "# note\n", 900: "noon,db,start,5\n", 1500: LINES[0]}),
    "title and CRLF": ("Export\n\n" + with_lines({800: "a,b\n"})).replace("\n", "\r\n"),
    "all quoted": EVENTS.to_csv(index=False, quoting=1),
    "line breaks in quotes": EVENTS.assign(note=np.where(EVENTS.index % 7, "", "one\ntwo")).to_csv(index=False),
    "cut short": EVENTS[["timestamp", "job_id", "device", "event"]].to_csv(index=False)[:-4],
    "no last line end": "".join(LINES).rstrip(),
    "late device and class": EVENTS.assign(
        device=EVENTS["device"].mask(EVENTS["job_id"] > 200, "z" + EVENTS["device"]),
        job_class=np.where(EVENTS["job_id"] > 150, "a", "b"),
    ).to_csv(index=False),
    "another spelling": with_lines({1600: LINES[1599].replace("db", "DB").replace("app", "App")}),
    "stray zero": with_lines({1200: "0,db,start,1\n"}),
    "day first, told late": dated("%d/%m/%Y %H:%M:%S.%f", "2026-03-12 21:00"),
    "summer time ends": dated("%Y-%m-%d %H:%M:%S.%f", "2026-10-24 23:30", "Europe/Berlin"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_csv_file(name, write, report, shrink):
    words = [write(FILES[name].encode()), *["--tz", "Europe/Berlin"] * name.startswith("summer")]
    whole = report(*words)
    shrink(97)
    assert_alike(report(*words), whole)


def test_bad_lines_keep_their_numbers(write, report, shrink):
    shrink(97)
    examples = report(write(gzip.compress(FILES["bad lines"].encode()), "log.csv.gz"))["input"]["examples"]
    assert sorted(each[0].split(":")[0] for each in examples.values()) == sorted(
        f"log.csv.gz line {number}" for number in (40, 701, 900, 1500)
    )


@pytest.mark.parametrize("line", range(95, 125, 2))
def test_a_quote_left_open_is_found_wherever_a_split_ends(line, write, cli, shrink):
    shrink(97)
    result = cli("measure", write(with_lines({line: LINES[line - 1].rsplit(",", 1)[0] + ',"7\n'})))
    assert f"log.csv line {line}: a quote opens" in result.stderr


def test_files_that_overlap(write, report, shrink):
    whole = report(write("".join(LINES)))
    shrink(97)
    found = report(write("".join(LINES[:1000]), "a.csv"), write("".join(LINES[:1] + LINES[800:]), "b.csv"))
    assert found["input"]["rows_set_aside"] == {"logged twice": 200}
    assert_alike(found, whole, but=("input", "warnings"))


@pytest.mark.parametrize("name", ["shop-24-users.log", "load-test/results.jtl"])
def test_other_formats(name, samples, report, shrink):
    logs = [samples / name, *[samples / "load-test/sar.csv"] * name.endswith("jtl")]
    whole = report(*logs)
    shrink(1500)
    assert_alike(report(*logs), whole)


def test_shuffled_rows_are_dealt_twice_when_there_are_many_ranges(write, report, shrink):
    whole = report(write("".join(LINES)))
    shrink(12)
    assert_alike(report(write(EVENTS.sample(frac=1, random_state=0).to_csv(index=False))), whole)


@pytest.mark.parametrize("values", [range(5), [NONE, -1, 0, NEVER], range(0, 2**50, 2**45)])
def test_the_packed_order_is_the_lexical_one(values):
    columns = np.random.default_rng(0).choice(values, (3, 500))
    assert order_by(*columns).tolist() == sorted(range(500), key=lambda row: columns[:, row].tolist())


PERIOD = ("--from", EPOCH + 2000, "--to", EPOCH + 2600)
VISITS = two_tiers(1, 5000)


def in_both_formats(rows, report, *words):
    rows.to_csv("log.csv", index=False)
    rows.to_parquet("log.parquet", row_group_size=500, index=False)
    found, whole = (report(name, *PERIOD, *words) for name in ("log.parquet", "log.csv"))
    assert_alike(found, whole, but=["input"])
    return found["input"]["rows_read"] / len(rows)


@pytest.mark.parametrize("shape", [as_events, lambda visits: visits, lambda visits: visits.drop(columns="job_id")])
def test_a_period_skips_row_groups(shape, report):
    assert in_both_formats(shape(VISITS), report) < 0.3


def test_a_skipped_row_group_is_never_opened(report):
    as_events(VISITS).to_parquet("log.parquet", row_group_size=500, index=False)
    whole, content = report("log.parquet", *PERIOD), bytearray(Path("log.parquet").read_bytes())
    content[len(content) // 10 : len(content) // 5] = bytes(len(content) // 5 - len(content) // 10)
    Path("log.parquet").write_bytes(content)
    assert report("log.parquet", *PERIOD) == whole


@pytest.mark.parametrize("shape", [as_events, lambda visits: visits])
def test_a_job_that_spans_the_period_is_not_skipped(shape, report):
    long = {"job_id": 900, "arrival": EPOCH + 900, "start": EPOCH + 900, "completion": EPOCH + 4000, "device": "batch"}
    visits = pd.concat([VISITS, pd.DataFrame([long])]).sort_values("completion")
    in_both_formats(shape(visits), report, "--servers", "batch=2")
    assert report("log.parquet", *PERIOD, "--servers", "batch=2")["devices"]["batch"]["utilization"] == 0.5


def test_what_the_period_cannot_settle_is_read_whole(report):
    events = as_events(VISITS)
    assert in_both_formats(events.drop(columns="job_id"), report) == 1
    assert in_both_formats(events[(events["job_id"] % 50 > 0) | (events["event"] != "completion")], report) == 1


def test_a_text_file_that_is_rotated_while_it_is_read(cli, monkeypatch):
    events = as_events(two_tiers(0, 100))
    events.to_csv("log.csv", index=False)
    read_once = reading.read_once
    monkeypatch.setattr(
        reading, "read_once", lambda *given: events[:9].to_csv("log.csv", index=False) or read_once(*given)
    )
    result = cli("measure", "log.csv")
    assert (result.exit_code, "log.csv changed while it was being read" in result.stderr) == (2, True), result.stderr
