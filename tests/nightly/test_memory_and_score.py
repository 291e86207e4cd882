"""Pools that earlier days showed, the track record, and the routes that changed."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from make_days import serve
from pytest import approx

from qnlog.checks.status import Status
from qnlog.forecast.ask.day_fit import read_fit
from qnlog.forecast.choose.trust import UNTESTED, Trust, TrustLevel
from qnlog.measuring import read_and_measure
from qnlog.nightly.comparison import compare
from qnlog.nightly.history import DeviceRecord, Record, RouteRecord, Track
from qnlog.nightly.memory import recall
from qnlog.nightly.track_record import Score, TrackRecord, TrackStatus, score_of, with_record
from qnlog.options import RememberedPool, make_options
from tests.support.nights import configure, day_of, report_of

NO_DAY = Record(Status.HELD, 10_000, 1, 1, (None, None), None, (), None, {}, (), (), "")


def pool_day(number, busy, servers=8, invoice=150):
    """Items take 50 s, and one job in five is an invoice. `busy` is the mean number at work if those take 150 s."""
    random, jobs = np.random.default_rng(number), round(busy / 70 * 86_000)
    arrival, is_invoice = np.sort(random.uniform(0, 86_000, jobs)), np.arange(jobs) % 5 == 0
    service = np.where(is_invoice, invoice, 50) * random.gamma(4, 1 / 4, jobs)
    start, midnight = serve(arrival, service, servers), pd.Timestamp(day_of(number))
    times = {"arrival": arrival, "start": start, "completion": start + service}
    table = pd.DataFrame({name: midnight + pd.to_timedelta(each.round(3), "s") for name, each in times.items()})
    return table.assign(device="app", path=np.where(is_invoice, "/invoices/7", "/items/8"))


def test_a_week_with_a_quiet_day_a_slow_release_and_a_resize(cli):
    days = [pool_day(0, 5.6), pool_day(1, 1), pool_day(2, 4.5), pool_day(3, 4, invoice=300)]
    days.append(pool_day(4, 6.5, servers=12, invoice=300))
    Path("logs").mkdir()
    for number, table in enumerate(days):
        table.to_parquet(f"logs/{day_of(number)}.parquet")
    configure('[nightly]\nlongest_job = "1m"\n[gates]\ntrack_record = true\nleast_headroom = 0.1\n')
    assert cli("nightly", "--date", day_of(4), "--catch-up", 4).exit_code == 1
    first, quiet, busy, release, resize = reports = list(map(report_of, range(5)))

    app = quiet["devices"]["app"]
    assert (app["servers"], app["servers_basis"], app["servers_shown_on"]) == (8, "history", "2026-03-02")
    assert quiet["bottleneck"]["max_throughput"] == approx(8 / 70, rel=0.05)
    assert [gate["status"] for gate in quiet["gates"]] == ["passed"] * 3
    assert "remembered: app had 8 on 2026-03-02" in Path("reports/2026-03-03/summary.md").read_text()
    assert quiet["runway"]["status"] == "too_little_history"

    statuses = [each["track_record"]["status"] for each in reports]
    assert statuses == ["not_possible", "foretold", "foretold", "missed", "missed"]
    track = busy["track_record"]
    assert (track["from_day"], track["load_ratio"]) == ("2026-03-03", approx(4.5, rel=0.02))
    assert track["utilization"]["predicted"] == approx(4.5 / 8, rel=0.05)
    # Allen and Cunneen's formula gives a wait of 1.7 s.
    assert track["response_time"]["predicted"] == approx(71.7, rel=0.06)
    assert track["p95"]["predicted"] == approx(track["p95"]["measured"], rel=0.1)
    assert release["gates"][-1]["status"] == "failed"
    assert release["comparison"]["findings"][0].startswith("The system changed since 2026-03-04")
    assert list(release["comparison"]["routes"]) == ["/invoices/{id}"]
    assert "on 12 where it had 8 servers" in resize["track_record"]["summary"]
    assert "within 10% on 2 of the last 4 days, at up to 4.5 times the load" in Path("reports/index.html").read_text()

    assert len(json.dumps(first["fit"])) < 3000 and read_fit(first["fit"])
    for damage in ({"version": 2}, {"points": []}, {"load": "x"}, {"network": {"devices": 1}}, {"more": 1}):
        assert read_fit(first["fit"] | damage) is None


@pytest.mark.parametrize(
    ("has_starts", "busy", "pool", "basis"),
    [
        (True, 1, RememberedPool(8, day_of(0)), "history"),
        (True, 5, RememberedPool(8, day_of(0)), "lower_limit"),
        (True, 1, RememberedPool(8, day_of(0), replicas=2), "lower_limit"),
        (False, 1, RememberedPool(8, day_of(0), service_time=70), "history"),
        (False, 1, RememberedPool(8, day_of(0), service_time=50), "lower_limit"),
        (False, 5, RememberedPool(5, day_of(0), service_time=70), "lower_limit"),
    ],
    ids=["quiet", "more at work", "other replicas", "an estimate", "other service", "more served"],
)
def test_a_day_takes_a_size_unless_it_contradicts_it(has_starts, busy, pool, basis):
    log = pool_day(0, busy, servers=40).drop(columns=[] if has_starts else "start")
    [flow] = read_and_measure(log, replace(make_options(), remembered={"app": pool})).measurement.devices
    assert flow.servers.basis == basis


def showing(basis, **sizes):
    return replace(NO_DAY, devices={"app": DeviceRecord(True, *[None] * 9, servers_basis=basis, **sizes)})


SIXTEEN = showing("waiting", servers=16)


@pytest.mark.parametrize(
    ("days", "servers", "why"),
    [
        ({20: SIXTEEN, 21: showing("lower_limit", servers_at_least=16)}, 16, None),
        ({20: SIXTEEN, 21: showing("waiting", servers=24), 31: SIXTEEN}, 24, None),
        ({20: SIXTEEN, 21: showing("lower_limit", servers_at_least=17)}, None, "2026-03-23 contradicted that"),
        ({20: SIXTEEN, 21: showing("waiting", servers=24, size_varied=True)}, None, "changed its size"),
        ({1: SIXTEEN, 29: showing("history", servers=16)}, None, "over 28 days ago"),
        ({20: showing("given", servers=16)}, None, None),
    ],
)
def test_what_is_remembered(days, servers, why):
    memory = recall({day_of(number): record for number, record in days.items()}, day_of(30), 28)
    assert (memory.pools["app"].servers if memory.pools else None) == servers
    assert why in memory.forgotten["app"] if why else not memory.forgotten


def test_the_score_is_of_the_last_thirty_days_that_were_foretold():
    def track(number):
        error = 0.3 if number % 10 == 0 else 0.05
        return Track(day_of(0), {5: 4, 25: 1.6, 30: 3}.get(number, 1), 1, 1 + error, error, number == 30, "")

    history = {day_of(number): replace(NO_DAY, track=track(number)) for number in range(45)}
    assert score_of(history, day_of(39)) == Score(30, 27, 1, 1.6)
    assert "within 10% on 27 of the last 30 days, at up to 1.6 times the load" in Score(30, 27, 1, 1.6).text


@pytest.mark.parametrize(
    ("before", "score", "after"),
    [
        (Trust(TrustLevel.MODERATE, UNTESTED), Score(30, 27, 1, 1.6), "high"),
        (Trust(TrustLevel.MODERATE, UNTESTED), Score(30, 27, 1, 1.05), "moderate"),
        (Trust(TrustLevel.MODERATE, "lines are missing"), Score(30, 27, 1, 1.6), "moderate"),
        (Trust(TrustLevel.HIGH, ""), Score(30, 15, 1, 1.6), "moderate"),
        (Trust(TrustLevel.HIGH, ""), Score(30, 15, 12, 1.6), "low"),
        (Trust(TrustLevel.HIGH, ""), Score(3, 0, 3, 0), "high"),
    ],
)
def test_the_record_informs_trust(before, score, after):
    assert with_record(before, score, TrackRecord(TrackStatus.FORETOLD, "")).level == after


def with_routes(waits=False, **routes):
    total = sum(jobs * cost for jobs, cost in routes.values())
    own = {name: RouteRecord(jobs, cost, waits, jobs * cost / total) for name, (jobs, cost) in routes.items()}
    return replace(NO_DAY, routes=own)


@pytest.mark.parametrize(
    ("now", "findings"),
    [
        (with_routes(item=(18_000, 1.02), bill=(2000, 10.3)), []),
        (with_routes(item=(9000, 1), bill=(1000, 15)), ["bill got 50% dearer: 15 s against 10 s."]),
        (with_routes(item=(8000, 1), bill=(2000, 10)), ["bill came more often: 20% of the jobs against 10%."]),
        (
            with_routes(True, item=(9000, 6), bill=(1000, 15)),
            ["The main routes all got slower alike, so none is the cause."],
        ),
        (with_routes(item=(8900, 1), bill=(1000, 10), pdf=(100, 30)), ["pdf is new: 1% of the jobs, at 30 s."]),
    ],
)
def test_which_route_changed(now, findings):
    assert list(compare(now, {"before": with_routes(item=(9000, 1), bill=(1000, 10))}).findings) == findings
