"""Seeded random logs against a plain, slow reference."""

import pickle
from datetime import UTC

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx

import qnlog
from qnlog.engine import ordering, spool
from qnlog.engine.rows import SECOND, Kind, events_at
from qnlog.ingest.files import line_marks
from qnlog.ingest.formats.containers import delimited
from qnlog.ingest.table import raw_table
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.profile import steps
from qnlog.measure.time.tally import Tally
from qnlog.measuring import read_and_measure
from qnlog.options import make_options
from tests.support.reference import SERVERS, random_visits, reference, reference_levels, reference_routes
from tests.support.simulated import EPOCH, as_events, lose

pytestmark = pytest.mark.parametrize("seed", range(4))


def assert_same(one, other):
    def flat(analysis):
        content = {key: value for key, value in analysis.to_dict().items() if key not in ("input", "what_if")}
        return pd.json_normalize(content).iloc[0].to_dict()

    assert flat(one) == flat(other)
    pd.testing.assert_frame_equal(one.what_if, other.what_if)
    pd.testing.assert_frame_equal(one.windows, other.windows, check_exact=True)


@pytest.mark.parametrize("shape", [lambda visits: visits, as_events, lambda visits: as_events(visits, ids=False)])
def test_windows_match_the_reference(seed, shape):
    visits = random_visits(seed)
    windows = qnlog.analyze(shape(visits), window=7 + seed, start=31.5, end=250, servers=SERVERS).windows
    assert windows["window_start"].iloc[0].timestamp() == 31.5
    for row in windows.to_dict("records"):
        expected = reference(visits, row["device"], row["window_start"].timestamp(), row["window_end"].timestamp())
        assert {key: row[key] for key in expected} == approx(expected)


def test_a_log_cut_at_both_ends_matches_the_reference(seed):
    visits = random_visits(seed)
    # A visit that spans the whole recording leaves no line in it, so the cut is wider than any visit.
    devices = qnlog.analyze(as_events(visits, since=50, until=260), start=60, end=250, servers=SERVERS).devices
    for device in SERVERS:
        expected = reference(visits, device, 60, 250)
        assert devices.loc[device, list(expected)].to_dict() == approx(expected)


def test_busy_time_without_starts_is_the_area_under_the_servers_at_work(seed):
    db = random_visits(seed).query("device == 'db'")
    ticks = np.arange(0, 200, 1 / 8)
    present = [((db["arrival"] <= tick) & (tick < db["completion"])).sum() for tick in ticks]
    found = qnlog.analyze(as_events(db, starts=False), start=0, end=200, servers={"db": 3})
    assert found.devices.at["db", "busy_time"] == approx(np.minimum(present, 3).sum() / 8)


@pytest.mark.parametrize("ids", [True, False])
def test_time_at_each_level_matches_the_reference(seed, ids):
    visits = random_visits(seed)
    measured = read_and_measure(as_events(visits, ids=ids), make_options(start=31.5, end=250, window=7))
    for flow in measured.measurement.devices:
        seconds, waiting = reference_levels(visits, flow.name, 31.5, 250)
        assert flow.sweep.in_period["seconds"][: len(seconds)] == approx(seconds)
        assert flow.sweep.in_period["waiting"][: len(waiting)] == approx(waiting)
        assert flow.sweep.in_period["seconds"].sum() == approx(250 - 31.5)
        in_log, _ = reference_levels(visits, flow.name, visits["arrival"].min(), visits["completion"].max())
        assert flow.sweep.in_log["seconds"] == approx(in_log, abs=1e-6)


def test_stays_and_routes_match_the_visits_that_the_events_came_from(seed):
    # A visit of no length could have come before or after another of the same instant.
    visits = random_visits(seed).groupby("job_id").filter(lambda job: (job["completion"] > job["arrival"]).all())
    detail = read_and_measure(
        as_events(visits).sample(frac=1, random_state=seed), make_options(), True
    ).measurement.detail
    names = [*detail.names, None]
    assert {
        (names[source], names[target]): jobs for (source, target), jobs in detail.routes.items()
    } == reference_routes(visits)
    for name, own in visits.groupby("device"):
        found = zip(*(detail.visits[name][time] / SECOND for time in ("arrival", "start", "end")), strict=True)
        assert list(found) == sorted(zip(own["arrival"], own["start"], own["completion"], strict=True))


def test_windows_sum_to_the_whole_and_the_laws_hold(seed):
    found = pickle.loads(pickle.dumps(qnlog.analyze(random_visits(seed), window=13, servers=SERVERS)))
    sums = ["arrivals", "completions", "busy_time"]
    assert found.windows.groupby("device")[sums].sum().to_numpy(float) == approx(found.devices[sums].to_numpy(float))
    for rows in (found.windows.query("completions > 0"), found.devices.reset_index()):
        throughput, servers = rows["throughput"].to_numpy(), rows["device"].map(SERVERS).to_numpy()
        assert rows["utilization"].to_numpy() == approx(throughput * rows["service_time"] / servers)
        assert rows["queue_length"].to_numpy() == approx(throughput * rows["response_time"])
    assert found.devices["residence_time"].sum() == approx(found.system.response_time)


def test_tallies_of_parts_merge_into_the_tally_of_the_whole(seed):
    visits = random_visits(seed)
    grid = Grid(np.array([50, 120, 200]) * SECOND, np.arange(3), 80, False, UTC)
    in_service = steps([Kind.START], [Kind.COMPLETION])[None, :]
    whole = Tally(grid, in_service)
    for column, kind in [("start", Kind.START), ("completion", Kind.COMPLETION)]:
        times = (visits.query("device == 'db'")[column] * SECOND).to_numpy(np.int64)
        for part in np.array_split(np.sort(times), 7):
            whole.merge(Tally.of(events_at(part, kind, np.zeros(len(part), int)), grid, in_service))
    assert whole.area()[0] == approx([reference(visits, "db", *span)["busy_time"] for span in [(50, 120), (120, 200)]])


@pytest.mark.parametrize("ids", [True, False])
def test_row_order_files_and_batch_size_change_nothing(seed, ids, monkeypatch):
    starts = seed % 2 == 0
    events = lose(as_events(random_visits(seed), since=20, until=280, ids=ids, starts=starts), "any", 0.01, seed)
    events = events.assign(timestamp=events["timestamp"] + EPOCH)
    whole = qnlog.analyze(events)

    shuffled = events.sample(frac=1, random_state=seed)
    assert_same(whole, qnlog.analyze(pa.table(shuffled)))

    monkeypatch.setattr(raw_table, "ROWS_PER_BATCH", 97)
    monkeypatch.setattr(delimited, "BYTES_PER_BATCH", 2000)
    monkeypatch.setattr(line_marks, "BYTES_PER_BLOCK", 2000)
    monkeypatch.setattr(spool, "BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(ordering, "ROWS_PER_CHUNK", 150)
    assert_same(whole, qnlog.analyze(events))

    monkeypatch.setattr(ordering, "MAX_READINGS", 0)
    shuffled[:500].to_csv("a.csv", index=False)
    shuffled[500:].to_parquet("b.parquet")
    assert_same(whole, qnlog.analyze(["b.parquet", "a.csv"]))
