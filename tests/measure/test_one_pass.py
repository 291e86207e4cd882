"""Logs that are measured as they are read, and logs that turn out to need their rows kept."""

import tempfile

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import qnlog
from qnlog.measure import measurement
from qnlog.measure.passes import stream
from qnlog.options import make_options
from qnlog.pipeline import read_and_measure
from tests.support.alike import assert_alike
from tests.support.reference import SERVERS, random_visits, reference
from tests.support.simulated import EPOCH, as_events, lose, two_tiers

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


def with_late_devices(visits, *names):
    """Half of the later jobs go to each of these in turn, and not to `db`."""
    moved = (visits["device"] == "db") & (visits["job_id"] > MIDDLE) & (visits["job_id"] % 2 == 0)
    turn = (visits["job_id"] - MIDDLE) * len(names) // (MIDDLE + 2)
    return visits.assign(device=visits["device"].mask(moved, np.array(names)[turn.clip(0)]))


def with_classes(rows, only_at=("app", "db")):
    """A tenth of the jobs have none, and `batch` comes late. The first to come is not the first by name."""
    names = np.where(rows["job_id"] > MIDDLE, "batch", "api")
    names = pd.Series(np.where(rows["job_id"] % 3 < 2, "web", names), rows.index)
    return rows.assign(job_class=names.where(rows["device"].isin(only_at) & (rows["job_id"] % 10 != 9)))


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
    "lost lines of each kind.parquet": lose(EVENTS, "any", 0.003),
    "many lost completions, and no starts.parquet": lose(as_events(VISITS, starts=False), "completion", 0.1),
    "a long visit with no start.parquet": as_events(
        VISITS.assign(completion=VISITS["completion"] + 1500 * (VISITS.index == 2000)), starts=False
    ),
    "late devices, one with no starts.parquet": as_events(with_late_devices(VISITS, "a", "z")).query(
        "device != 'z' or event != 'start'"
    ),
    "a second device that comes late, and no ids.parquet": as_events(
        with_late_devices(VISITS[VISITS["device"] == "db"], "a"), ids=False
    ),
    "classes on a job's first visit, and a lost completion.parquet": with_classes(
        EVENTS[~is_line(MIDDLE, "db", "completion")], only_at=["app"]
    ),
    "classes of visits with no starts.parquet": with_classes(VISITS.drop(columns="start").sort_values("completion")),
}
LATE = EVENTS.index > 0.7 * len(EVENTS)
FROM_SPOOLS = {
    "lost arrivals and no ids": EVENTS[~(LATE & (EVENTS["event"] == "arrival") & (EVENTS["job_id"] % 50 == 0))].drop(
        columns="job_id"
    ),
    "a line written late": pd.concat([EVENTS[:1000], EVENTS[1001:15000], EVENTS[1000:1001], EVENTS[15000:]]),
    "the last line written early": pd.concat([EVENTS[:9000], EVENTS[-1:], EVENTS[9000:-1]]),
    "an id used twice": EVENTS.replace({"job_id": {2 * MIDDLE - 50: 5}}),
    "starts that are logged only later": EVENTS[LATE | (EVENTS["event"] != "start")],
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


@pytest.mark.parametrize(("late", "readings"), [(["a"], 1), (["a", "b", "c"], 2)])
def test_late_devices_widen_the_bins_unless_that_would_split_one(late, readings, as_if_long, monkeypatch):
    """With two devices the bins are a second wide, with three 2 s, and with five 5 s."""
    monkeypatch.setattr("qnlog.measure.time.occupancy._MAX_DEVICE_BINS", 6200)
    name = saved(as_events(with_late_devices(VISITS, *late)))

    def occupancies():
        flows = read_and_measure(name, make_options()).measurement.devices
        return [{key: cells.tolist() for key, cells in flow.sweep.occupancy.cells.items()} for flow in flows]

    whole, spooled = occupancies(), as_if_long()
    assert (occupancies() == whole, len(spooled)) == (True, readings - 1)


def test_whole_requests_that_come_late_replace_the_only_devices_visits_as_jobs(as_if_long):
    visits = VISITS[VISITS["device"] == "db"]
    whole_requests = visits[visits["job_id"] > MIDDLE].assign(device="system")
    name, spooled = saved(pd.concat([visits, whole_requests]).sort_values("completion")), as_if_long()
    detail = read_and_measure(name, make_options(), in_detail=True).measurement.detail
    assert (detail.stay_counts.counts.sum(), spooled) == (len(whole_requests), [])


def test_only_the_device_that_lost_a_line_is_kept_and_only_from_then_on(json_of, as_if_long, monkeypatch):
    kept, in_ranges = [], stream.ranges
    monkeypatch.setattr(stream, "ranges", lambda batches, *rest: kept.extend(batches) or in_ranges(batches, *rest))
    as_if_long()
    json_of("measure", saved(EVENTS[~is_line(MIDDLE, "db", "completion")]))
    # Half of the events are at `db`, and half of those come later.
    assert sum(batch.size for batch in kept) == approx(len(EVENTS) / 4, rel=0.1)


def test_classes_that_must_be_joined_are_measured_from_spools(report, as_if_long):
    name = saved(EVENTS.assign(job_class="c" + (EVENTS["job_id"] // 140).astype(str)))
    spooled = as_if_long()
    assert ("(others)" in report(name)["classes"], len(spooled)) == (True, 1)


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
