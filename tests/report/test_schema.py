"""Reports against the published JSON Schema."""

import json

import pytest
from jsonschema import Draft202012Validator

from tests.support.nights import configure, day_of, log_day, report_of
from tests.support.paths import ROOT

SCHEMA = json.loads((ROOT / "docs/report.schema.json").read_text())


def closed(schema):
    """The schema allows keys that later releases add. Here none may be left out of it."""
    if not isinstance(schema, dict):
        return schema
    unless_stated = {"additionalProperties": False} if "required" in schema else {}
    return unless_stated | {key: closed(each) for key, each in schema.items()}


def errors_in(report):
    return [f"{each.json_path}: {each.message}" for each in Draft202012Validator(closed(SCHEMA)).iter_errors(report)]


def test_the_schema_is_one_and_catches_a_fault(report, samples):
    Draft202012Validator.check_schema(SCHEMA)
    found = report(samples / "three-tier.csv")
    assert len(errors_in(found | {"schema": 2, "flow_balance": found["flow_balance"] | {"status": "fine"}})) == 2


@pytest.mark.parametrize(
    "log",
    ["noon-overload.csv", "interactive.csv", "busy-idle.csv", "load-test", "load-test/sar.csv", "shop-traces.jsonl.gz"],
)
def test_reports(report, samples, log):
    assert errors_in(report(samples / log, "--target-response", "1s")) == []


@pytest.mark.parametrize("model", sorted((ROOT / "sample_models").glob("*.toml")), ids=lambda path: path.stem)
def test_solved_models(json_of, model):
    assert errors_in(json_of("solve", model)) == []


def test_a_nights_report(cli):
    configure("[gates]\ndemand_growth = 0.1\n")
    for day in range(2):
        log_day(day)
        cli("nightly", "--date", day_of(day))
        assert errors_in(report_of(day)) == []
