"""report.html."""

import pandas as pd
import pytest

import qnlog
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
        *("Utilization", "Backlog", "Flow at render", "Demands", "Completion rate by queue length"),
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
    page = Page(qnlog.analyze(single_queue(0, (500, 0.7)).assign(device=name)))
    assert f"The bottleneck is {name}:" in page.text
    assert name in page.charts["Demands"]
    assert page.all("script").count({}) == 1
    assert all(img["src"].startswith("data:") for img in page.all("img"))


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
