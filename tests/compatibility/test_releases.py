"""What each release promised. Its folder beside this file was written by that release, and is never edited."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest
from pytest import approx

import qnlog
from qnlog.nightly.history import read_history
from tests.support import surface
from tests.support.alike import leaves
from tests.support.nights import day_of, log_day

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def promised(release, section):
    return json.loads((release / "surface.json").read_text())[section]


def test_every_command_and_flag_remains(release):
    now = surface.flags()
    assert {flag: now.get(flag) for flag in promised(release, "flags")} == promised(release, "flags")


def test_every_public_name_takes_the_same_arguments(release):
    now = surface.signatures()
    for name, before in promised(release, "signatures").items():
        # Every call of the release gave its required arguments, so those may gain a default.
        required = [each[:2] for each in before if each[2] is None]
        after = [[*each[:2], None] if each[:2] in required else each for each in now[name]]
        positional = [each for each in before if each[1] != "KEYWORD_ONLY"]
        assert after[: len(positional)] == positional, name
        assert [each for each in before if each not in after] == [], name
        assert [each for each in after if each not in before and each[2] is None] == [], name


def test_every_key_attribute_column_and_metric_remains(release):
    now = surface.keys()
    lost = {name: set(before) - set(now[name]) for name, before in promised(release, "keys").items()}
    assert {name: keys for name, keys in lost.items() if keys} == {}


def test_its_model_file_solves_as_it_did(release, json_of):
    now, before = leaves(json_of("solve", release / "model.toml")), json.loads((release / "solved.json").read_text())
    numbers = {key: value for key, value in leaves(before).items() if isinstance(value, float)}
    assert {key: now[key] for key in numbers} == approx(numbers, rel=1e-9)
    assert qnlog.solve(release / "model.toml").model["users"] == 20


def test_its_config_sets_the_same_options(release, report, samples):
    shutil.copy(release / "qnlog.toml", "qnlog.toml")
    shutil.copy(samples / "interactive.csv", "interactive.csv")
    now, before = report("--config", "qnlog.toml"), json.loads((release / "report.json").read_text())
    assert now["period"] == before["period"]
    assert now["what_if"][0]["change"] == tomllib.loads(Path("qnlog.toml").read_text())["what_if"][0]
    assert now["sizing"][0]["target_response_time"] == before["sizing"][0]["target_response_time"] == 2


def test_its_report_can_be_compared(release, json_of):
    found = json_of("compare", release / "report.json", release / "report.json")["comparison"]
    stored = json.loads((release / "report.json").read_text())["devices"]
    assert {name: each["demand"]["usual"] for name, each in found["devices"].items()} == {
        name: each["demand"] for name, each in stored.items()
    }


def test_its_history_opens_whole_and_goes_on(release, json_of):
    shutil.copytree(release / "history", "history")
    shutil.copy(release / "nightly.toml", "qnlog.toml")
    history, days = read_history(Path("history")), [day_of(number) for number in range(3)]
    assert (list(history.days), history.damaged) == (days, {})
    stored = {path: path.read_bytes() for path in Path("history").glob("*/*")}

    log_day(3)
    night = json_of("nightly", "--date", day_of(3))
    assert night["comparison"]["against"] == list(map(str, days))
    assert night["comparison"]["devices"]["db"]["demand"]["usual"] == 60
    assert [gate["status"] for gate in night["gates"]] == ["passed"] * 5
    assert {path: path.read_bytes() for path in stored} == stored
    assert [day for day in days if f"{day}/report.html" not in Path("history/index.html").read_text()] == []
