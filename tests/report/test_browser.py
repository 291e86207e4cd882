"""report.html in Chromium."""

import shlex
import shutil

import pandas as pd
import pytest

import qnlog
from qnlog.formatting import duration, percent, rate
from tests.support.paths import ROOT
from tests.support.simulated import single_queue

pytestmark = pytest.mark.xdist_group("browser")
THREE_TIER = ROOT / "sample_logs" / "three-tier.csv"
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True}


@pytest.fixture
def small_panels():
    """These pages have their whole panels."""


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture(scope="module")
def three_tier(browser, tmp_path_factory):
    qnlog.analyze(THREE_TIER).write(folder := tmp_path_factory.mktemp("three-tier"))
    return folder


@pytest.fixture
def visit(browser):
    """Any error on a page, such as a breach of its policy, fails the test."""
    errors, pages = [], []

    def open_page(folder, **options):
        pages.append(page := browser.new_page(offline=True, **options))
        page.on("pageerror", errors.append)
        page.on("console", errors.append)
        page.goto((folder / "report.html").as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert errors == []


def slide(page, title, *keys):
    page.get_by_role("slider", name=title).focus()
    for key in keys:
        page.keyboard.press(key)


def shown(page, part):
    return page.locator(f"[data-part={part}], [data-cell={part}]").inner_text()


def assert_the_command_agrees(page, report, log):
    row = report(log, *shlex.split(shown(page, "command")))["what_if"][0]
    assert [shown(page, part) for part in ("throughput", "response_time", "p95", "lost", "bottleneck")] == [
        rate(row["throughput"]),
        duration(row["response_time"]),
        duration(row["response_time_percentiles"]["p95"]),
        percent(row["lost"]),
        f"{row['bottleneck']} {percent(row['utilization'])}",
    ]


def test_sliders_move_by_keyboard_and_answer_as_the_command_does(visit, three_tier, report):
    page = visit(three_tier)
    slide(page, "Load", "ArrowRight", "Tab", "ArrowRight")
    assert shown(page, "command") == "--what-if load=1.3,db.servers=3"
    assert_the_command_agrees(page, report, THREE_TIER)


def test_a_replayed_answer_is_the_commands_too(visit, tmp_path, samples, report):
    qnlog.analyze(samples / "help-desk.csv").write(tmp_path)
    slide(page := visit(tmp_path), "Load", "ArrowRight", "Tab", "ArrowRight")
    assert shown(page, "command") == "--what-if load=1.2,queue.servers=+1"
    assert shown(page, "lost") == percent(
        report(samples / "help-desk.csv", *shown(page, "command").split())["what_if"][0]["lost"]
    )


def test_what_is_unseen_or_unstable_is_marked_and_a_target_gets_its_remedy(visit, three_tier):
    # db is 59% busy on two servers, so it cannot take twice the load, and three can.
    slide(page := visit(three_tier), "Load", "ArrowRight")
    assert "beyond any load" in shown(page, "marks")
    slide(page, "Load", "End", "ArrowLeft")
    assert (shown(page, "command"), shown(page, "response_time")) == ("--what-if load=2", "unstable")
    page.locator("[data-part=target]").fill("60")
    assert shown(page, "verdict").startswith("This misses the target. At this load, it is met by load=2,db.")
    slide(page, "Servers at db", "ArrowRight")
    assert shown(page, "verdict") == "This meets the target."
    assert shown(page, "command") == "--what-if load=2,db.servers=3 --target mean=60s"


def test_a_time_chart_shows_its_values_on_a_tap_and_by_keyboard(visit, three_tier):
    windows = pd.read_parquet(three_tier / "windows.parquet").query("device == 'db'")
    page = visit(three_tier, **PHONE)
    plot = page.locator(".plot").first
    plot.tap(position={"x": 1, "y": 50})
    assert f"db: {percent(windows['utilization'].iloc[0])}" in plot.locator(".readout").inner_text()
    plot.press("ArrowRight")
    assert f"db: {percent(windows['utilization'].iloc[1])}" in plot.locator(".readout").inner_text()


def test_it_reads_with_scripts_off_and_prints_light_from_dark_mode(visit, three_tier):
    page = visit(three_tier, java_script_enabled=False, color_scheme="dark")
    assert not page.locator(".panel").is_visible()
    assert page.get_by_text("db.servers=3").first.is_visible()
    assert [page.locator(link.get_attribute("href")).count() for link in page.locator("nav a").all()] == [1] * 8
    paper = "getComputedStyle(document.body).backgroundColor"
    assert page.evaluate(paper) == "rgb(26, 26, 26)"
    page.emulate_media(media="print")
    assert page.evaluate(paper) == "rgb(255, 255, 255)"


def test_two_hundred_devices_fit_a_phone_and_their_names_stay_text(visit, tmp_path):
    names = ["</script><img src=x> it's", *(f"pod{number}" for number in range(1, 200))]
    log = pd.concat(single_queue(n, (100, 0.3 if n else 0.8)).assign(device=name) for n, name in enumerate(names))
    qnlog.analyze(log.drop(columns="job_id"), servers=dict.fromkeys(names, 1)).write(tmp_path)
    slide(page := visit(tmp_path, **PHONE), "Servers at </script>", "ArrowRight")
    assert shlex.split(shown(page, "command")) == ["--what-if", f"{names[0]}.servers=2"]
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["viewport"]["width"]
