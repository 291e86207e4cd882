"""report.html."""

import numpy as np
import pandas as pd
import pytest

import qnlog
from qnlog.formatting import duration, told_apart
from qnlog.ingest.log import Input, Shape, SourceFile
from qnlog.measure.curve.steps import Step
from qnlog.report.charts import time_charts
from qnlog.report.sentences import log_name
from qnlog.report.table_cells import range_text
from tests.support.pages import Page
from tests.support.simulated import as_events, lose, single_queue


def test_the_answers_come_first_and_the_page_needs_nothing_else(samples):
    page = Page(qnlog.analyze(samples / "noon-overload.csv"))
    top = page.text[: page.text.index("What was measured")]
    for answer in (
        "did not hold at render",
        "The bottleneck is render, with no headroom",
        "One more server at render",
        "Trust is",
    ):
        assert answer in top
    assert list(page.charts) == [
        *("Utilization", "Backlog", "Flow at render", "Response time", "Demands", "Completion rate by queue length"),
        "Routing",
        *(f"{what} against {by}" for by in ("load", "jobs in the system") for what in ("Throughput", "Response time")),
        "Foretold against logged",
    ]
    assert all(img["src"].startswith("data:") for img in page.all("img"))
    assert not page.all("link") + [script for script in page.all("script") if "src" in script]


def test_the_map_shows_the_overload_in_its_place(samples):
    # The log runs from 09:00 to 17:00, and the overload from 12:00 to 13:00.
    [red] = [
        cell for cell in Page(qnlog.analyze(samples / "noon-overload.csv")).all("rect") if cell["class"] == "overload"
    ]
    assert (float(red["x"]), float(red["width"])) == pytest.approx((37.5, 12.5), abs=1.5)


@pytest.mark.parametrize("name", ["<script>x()</script>", r"$\frac{$x$", '"><img src=x>', "{{ 7*7 }}", "_数据库"])
def test_names_stay_text(name):
    queues = [single_queue(0, (500, 0.7)).assign(device=name), single_queue(1, (500, 0.2)).assign(device="other")]
    page = Page(qnlog.analyze(pd.concat(queues).drop(columns="job_id")))
    assert f"The bottleneck is {name}:" in page.text
    assert name in page.charts["Demands"]
    assert page.all("script").count({}) == 1
    assert all(img["src"].startswith("data:") for img in page.all("img"))


def test_losses_are_marked_when_they_happened_and_the_plan_is_drawn(samples):
    page = Page(qnlog.analyze(samples / "help-desk.csv", target="lost=3%"))
    # The desk is open for 10 hours of each of five days.
    losing = [float(cell["width"]) for cell in page.all("rect") if cell["class"] == "losses"]
    assert len(losing) >= 5 and sum(losing) < 50
    assert {"Failures and losses", "Servers by the hour at queue"} <= page.charts.keys()
    assert "Demands" not in page.charts
    assert "from 2026-03-04 09:00" in page.text


def test_a_sliver_of_a_window_makes_no_spike():
    arrivals = np.append([59.99, 59.995], np.arange(60, 3000.0))
    log = pd.DataFrame({"arrival": arrivals, "completion": arrivals + 0.001})
    [flow] = [each for each in time_charts(qnlog.analyze(log, window="1m")) if each.title.startswith("Flow")]
    assert flow.axes.get_ylim()[1] < 1.5


def test_text_that_a_reader_would_trip_on():
    assert range_text((117, 125), duration) == "117 to 125 s"
    upstreams = [f"198.51.100.{number}:80" for number in range(1, 9)]
    assert list(told_apart(upstreams, 6).values()) == [f"….{number}:80" for number in range(1, 9)]
    files = [SourceFile(f"logs/access.log.{number}.gz", "", Shape.VISIT, {}, {}) for number in range(1, 25)]
    assert log_name(Input(tuple(files), 0, 0, {}, {}, ())) == "access.log* (24 files)"
    assert Step(np.arange(1), 1, 0, 0.3, 0, 0.1 + 0.2, 0, 0).goodput == 0


def test_two_hundred_devices():
    queues = [single_queue(n, (200, 0.8 if n == 77 else 0.3)).assign(device=f"pod{n}") for n in range(200)]
    page = Page(qnlog.analyze(pd.concat(queues).drop(columns="job_id"), servers={f"pod{n}": 1 for n in range(200)}))
    assert len([svg for svg in page.all("svg") if "data-part" not in svg]) == 20
    assert [text for text in page.charts["Demands"] if text.startswith("pod")][::10] == ["pod77"]
    assert "pod199" in page.text


VISITS = single_queue(0, (3000, 0.6))
EVENTS = as_events(VISITS)


@pytest.mark.parametrize(
    ("log", "options"),
    [
        pytest.param(VISITS[:1], {}, id="one visit"),
        pytest.param(VISITS.assign(completion=VISITS["arrival"], start=VISITS["arrival"]), {}, id="no time spent"),
        pytest.param(EVENTS.query("event == 'arrival'"), {}, id="only arrivals"),
        pytest.param(EVENTS.query("event == 'start'"), {}, id="only starts"),
        pytest.param(EVENTS.query("event == 'completion'"), {"what_if": "load=2"}, id="only completions"),
        pytest.param(EVENTS.query("event != 'arrival'"), {}, id="no arrivals"),
        pytest.param(EVENTS.replace({"event": {"start": "busy", "completion": "idle"}}), {}, id="no completions"),
        pytest.param(lose(EVENTS.drop(columns="job_id"), "completion", 0.1), {}, id="lost lines"),
        pytest.param(as_events(single_queue(0, (3000, 1.5)), 3000), {}, id="overloaded throughout"),
        pytest.param(single_queue(0, (500, 0.6), servers=30), {"servers": {"db": 1}}, id="too few servers given"),
        pytest.param(VISITS, {"delay": "db"}, id="only a delay"),
        pytest.param(VISITS, {"window": "500ms"}, id="many windows"),
        pytest.param(VISITS, {"window": "7d"}, id="one window"),
        pytest.param(VISITS, {"start": 100, "end": 100.0001}, id="an instant"),
    ],
)
def test_a_thin_log_still_gets_a_page_with_no_placeholder_in_it(log, options):
    words = Page(qnlog.analyze(log, **options)).text.split("Did flow balance hold?")[1].replace(".", " ").split()
    assert "bottleneck?" in words
    assert not {"nan", "None", "<NA>", "inf", "nan%", "inf%"} & set(words)
