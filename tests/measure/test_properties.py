"""Seeded random logs against a plain, slow reference."""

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
from tests.support.simulated import EPOCH, arrival_times, as_events, lose, queue, service_times, then

TIMES = ["arrival", "start", "completion"]
SERVERS = {"app": 1, "db": 3}
pytestmark = pytest.mark.parametrize("seed", range(4))


def random_visits(seed):
    """Times are rounded to 1/8 s, so that many events tie with each other and with window edges."""
    rng = np.random.default_rng(seed)
    arrivals = arrival_times(rng, (300, rng.uniform(0.4, 1.1)))
    app = queue("app", arrivals, service_times(rng, len(arrivals), 0.7, cv=rng.uniform(0.3, 2)))
    db = then(app, "db", service_times(rng, len(app), 2.5), servers=3)
    again = db.sample(frac=0.3, random_state=seed).assign(device="app")
    again = again.assign(arrival=again["completion"], start=again["completion"], completion=again["completion"] + 0.25)
    visits = pd.concat([app, db, again], ignore_index=True)
    visits[TIMES] = (visits[TIMES] * 8).round() / 8
    return visits


def reference(visits, device, start, end):
    found = dict.fromkeys(["arrivals", "completions", "busy_time", "area"], 0)
    for visit in visits[visits["device"] == device].itertuples():
        found["arrivals"] += start <= visit.arrival < end
        found["completions"] += start <= visit.completion < end
        found["busy_time"] += max(min(visit.completion, end) - max(visit.start, start), 0)
        found["area"] += max(min(visit.completion, end) - max(visit.arrival, start), 0)
    found["queue_length"] = found.pop("area") / (end - start)
    found["utilization"] = found["busy_time"] / (end - start) / SERVERS[device]
    return found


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


def test_windows_sum_to_the_whole_and_the_laws_hold(seed):
    found = qnlog.analyze(random_visits(seed), window=13, servers=SERVERS)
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
