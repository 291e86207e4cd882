"""Logs that are measured as they are read, and logs that turn out to need their rows kept."""

import tempfile

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import qnlog
from qnlog.measure import measurement
from tests.support.alike import assert_alike
from tests.support.reference import SERVERS, random_visits, reference
from tests.support.simulated import EPOCH, as_events, two_tiers

VISITS = two_tiers(0, 3000)
EVENTS = as_events(VISITS)
MIDDLE = VISITS["job_id"].max() // 2


@pytest.fixture
def as_if_long(monkeypatch, shrink):
    """Gives the list of the times that a log was measured from spools."""

    def make_long():
        shrink(600)
        monkeypatch.setattr("qnlog.engine.nearly_in_order.ROWS_OF_SLACK", 2400)
        monkeypatch.setattr("qnlog.engine.spool.BYTES_IN_MEMORY", 50_000)
        spooled, over_spools = [], measurement.pass_over_spools
        monkeypatch.setattr(measurement, "pass_over_spools", lambda each: spooled.append(each) or over_spools(each))
        return spooled

    return make_long


def saved(rows, name="log.parquet"):
    rows.to_parquet(name, row_group_size=600, index=False) if "parquet" in name else rows.to_csv(name, index=False)
    return name


def jittered(events, rows):
    return events.iloc[np.argsort(np.arange(len(events)) + np.random.default_rng(0).integers(rows, size=len(events)))]


def is_line(job, device, event):
    return (EVENTS["job_id"] == job) & (EVENTS["device"] == device) & (EVENTS["event"] == event)


@pytest.mark.parametrize(
    "shape", [lambda visits: visits.sort_values("completion"), as_events, lambda visits: as_events(visits, ids=False)]
)
def test_windows_match_the_reference_with_no_working_file(shape, as_if_long, monkeypatch):
    visits = random_visits(3, seconds=4000)
    name, spooled = saved(shape(visits)), as_if_long()
    monkeypatch.delattr(tempfile, "TemporaryFile")
    windows = qnlog.analyze(name, window=700, start=31.5, end=3900, servers=SERVERS).windows
    for row in windows.to_dict("records"):
        expected = reference(visits, row["device"], row["window_start"].timestamp(), row["window_end"].timestamp())
        assert {key: row[key] for key in expected} == approx(expected)
    assert (len(windows), spooled) == (12, [])


IN_ONE_PASS = {
    "cut at both ends.csv": as_events(VISITS, since=EPOCH + 500.3, until=EPOCH + 2900),
    "cut with no ids.parquet": as_events(VISITS, since=EPOCH + 500.3, starts=False, ids=False),
    "no starts, a little out of order.parquet": jittered(as_events(VISITS, starts=False), 100),
    "text ids, users and aborted jobs.parquet": EVENTS.assign(
        event=EVENTS["event"].mask(
            (EVENTS["event"] == "completion") & (EVENTS["device"] == "db") & (EVENTS["job_id"] % 9 == 0), "drop"
        ),
        user=EVENTS["job_id"] % 200,
        job_id="job-" + EVENTS["job_id"].astype(str),
    ),
    "visits with no starts or ids.csv": VISITS.drop(columns=["start", "job_id"]).sort_values("completion"),
}
LATE = EVENTS.index > 0.7 * len(EVENTS)
FROM_SPOOLS = {
    "a lost arrival": EVENTS[~is_line(MIDDLE, "db", "arrival")],
    "a lost completion": EVENTS[~is_line(MIDDLE, "db", "completion")],
    "lost arrivals and no ids": EVENTS[~(LATE & (EVENTS["event"] == "arrival") & (EVENTS["job_id"] % 50 == 0))].drop(
        columns="job_id"
    ),
    "a line written late": pd.concat([EVENTS[:1000], EVENTS[1001:15000], EVENTS[1000:1001], EVENTS[15000:]]),
    "the last line written early": pd.concat([EVENTS[:9000], EVENTS[-1:], EVENTS[9000:-1]]),
    "an id used twice": EVENTS.replace({"job_id": {2 * MIDDLE - 50: 5}}),
    "a device that comes late": EVENTS.assign(device=EVENTS["device"].mask(EVENTS["job_id"] == MIDDLE, "cron")),
    "a line with no id": EVENTS.assign(job_id=EVENTS["job_id"].astype("Int64").mask(is_line(MIDDLE, "db", "start"))),
    "a name in another case": EVENTS.assign(
        device=EVENTS["device"].mask((EVENTS.index < 3000) & (EVENTS["device"] == "db"), "DB")
    ),
    "shuffled": EVENTS.sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("name", IN_ONE_PASS)
def test_one_pass_gives_the_report_of_the_spooled_rows(name, report, as_if_long, monkeypatch):
    monkeypatch.setattr("qnlog.measure.time.sample.MAX_EVENTS", 8000)
    whole, spooled = report(saved(IN_ONE_PASS[name], name)), as_if_long()
    assert_alike(report(name), whole)
    assert spooled == []


def test_files_one_after_another_and_a_part_of_their_period(report, as_if_long, monkeypatch):
    monkeypatch.setattr("qnlog.measure.time.sample.MAX_EVENTS", 4000)
    words = saved(EVENTS[:16000], "a.csv"), saved(EVENTS[16000:], "b.csv"), "--from", EPOCH + 700, "--to", EPOCH + 2500
    whole, spooled = report(*words), as_if_long()
    assert_alike(report(*words), whole)
    assert spooled == []


@pytest.mark.parametrize("fault", FROM_SPOOLS)
def test_a_wrong_guess_is_noticed_and_changes_nothing(fault, json_of, as_if_long):
    whole, spooled = json_of("measure", name := saved(FROM_SPOOLS[fault])), as_if_long()
    assert_alike(json_of("measure", name), whole)
    assert len(spooled) == 1
