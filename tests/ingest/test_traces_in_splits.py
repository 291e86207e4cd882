"""A tracer's JSON that is read in many splits gives what it gives in one."""

import json
from pathlib import Path

import pytest
from pytest import approx

from qnlog.ingest.files.encoding import text_file
from qnlog.ingest.formats.traces import blocks_to_share
from tests.support.assertions import assert_trouble, column
from tests.support.paper_traces import DEMANDS, one_export, otlp, spans

LINES = otlp(spans(traces=30)).splitlines(keepends=True)


@pytest.fixture(autouse=True)
def small_splits(monkeypatch):
    """Each has some twenty of the lines above."""
    monkeypatch.setattr("qnlog.ingest.files.line_marks.BYTES_PER_BLOCK", 9600)


def with_line(number, line):
    return "".join([*LINES[: number - 1], line, *LINES[number - 1 :]])


def test_faulty_spans_are_named_by_their_number_in_the_file(report, write):
    timeless = LINES[0].replace("startTimeUnixNano", "other")
    lines = [*LINES[:99], '{"resourceSpans": [],}\n', "\n", timeless, *LINES[99:], LINES[5], '{"a": tru}\n']
    found = report(write("".join(lines), "t.json"))
    assert column(found, "demand") == approx(DEMANDS)
    assert {reason: [each.split(":")[0] for each in own] for reason, own in found["input"]["examples"].items()} == {
        "unreadable line": ["t.json line 100", "t.json line 215"],
        "missing time": ["t.json span 100"],
        "logged twice": ["t.json span 212"],
    }


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('{"resourceSpans": [{"scopeSpans": [{"spans": 7}]}]}', "7 stands where a list should"),
        ('{"resourceSpans": [{"scopeSpans": [{"spans": [null]}]}]}', "null stands where an object should"),
        ('{"result": {"batches": {"a": 1}}}', "an object stands where a list should"),
        ('"done"', "text stands where an object should"),
    ],
)
def test_a_document_of_the_wrong_shape_stops_the_run(cli, write, line, words):
    assert_trouble(cli("report", write(with_line(151, line + "\n"), "t.json")), "line 151, after span 150", words)


def test_an_error_names_the_span_by_its_number_in_the_file(cli, write):
    start = json.loads(LINES[0])["resourceSpans"][0]["scopeSpans"][0]["spans"][0]["startTimeUnixNano"]
    assert_trouble(cli("report", write(with_line(151, LINES[0].replace(start, "1.77E+18")), "t.json")), "span 151")


def test_every_wrapping_is_read_and_half_a_character_is_no_fault(report, write):
    wrappings = [
        lambda line: line,
        lambda line: line.replace("resourceSpans", "batches"),
        lambda line: line.replace("scopeSpans", "instrumentationLibrarySpans"),
        lambda line: f'{{"result": {line}}}',
        lambda line: f"[[{line}], []]",
        lambda line: line.replace('"tenant"', r'"cut \ud83d"'),
        lambda line: line.replace('"traceState": ""', '"status": null, "links": {}') + '\n{"resourceLogs": [{}]}',
    ]
    lines = [wrappings[at % len(wrappings)](line.strip()) for at, line in enumerate(LINES)]
    found = report(write("\n".join(lines), "t.json"))
    assert (column(found, "demand"), found["input"]["rows_set_aside"]) == (approx(DEMANDS), {})


def test_links_and_namespaces_reach_across_splits(report, write):
    first = one_export(("mail.shop", "u", "b", "", 5, 50, 300, {"links": [{"traceId": "t", "spanId": "a"}]}))
    last = one_export(("mail.billing", "t", "a", "", 2, 0, 100, {}))
    found = report(write("".join([first, "\n", *LINES, last]), "t.json"))
    assert (found["system"]["completions"], sorted(found["devices"])) == (
        31,
        sorted([*DEMANDS, "billing/mail", "shop/mail"]),
    )


def test_only_roots_count_towards_the_limit_on_classes(report, write, monkeypatch):
    monkeypatch.setattr("qnlog.measure.classes.by_class.MAX_CLASS_NAMES", 2)
    roots = [("web", f"t{n}", "a", "proxy", 2, 1000 * n, 1000 * n + 100, {"name": "ab"[n % 2]}) for n in range(60)]
    calls = [("db", f"t{n}", "b", "a", 2, 1000 * n, 1000 * n + 50, {"name": f"query {n}"}) for n in range(60)]
    assert list(report(write("\n".join(map(one_export, roots + calls)), "t.json"))["classes"]) == ["a", "b"]


def test_of_a_tag_given_twice_the_later_stands(report, write):
    span = '{"traceId": "a", "id": "b", "timestamp": 1772409600000000, "duration": 5, "localEndpoint": {}, '
    log = write(f'[{span}"tags": {{"zone": "1", "zone": "2"}}}}]', "t.json")
    assert report(log, "--keep", "zone=2")["system"]["completions"] == 1


def as_one_document(indent):
    groups = [group for line in LINES for group in json.loads(line.replace("GET /", '], \\" ,{'))["resourceSpans"]]
    return json.dumps({"result": {"resourceSpans": groups}, "warnings": [{}]}, indent=indent)


@pytest.mark.parametrize("indent", [None, 1])
def test_a_long_document_is_cut_between_its_groups(report, write, indent):
    log = write(as_one_document(indent), "t.json")
    assert len(list(blocks_to_share(text_file(Path(log)), log))) > 5
    found = report(log)
    assert (column(found, "demand"), found["input"]["rows_used"]) == (approx(DEMANDS), len(LINES))


def test_a_fault_in_a_long_document_is_named_at_its_line(cli, write):
    lines = as_one_document(1).splitlines()
    assert_trouble(
        cli("report", write("\n".join([*lines[:5000], "?", *lines[5000:]]), "t.json")), "line 5001, column 1"
    )


def test_transit_times_do_not_depend_on_the_splits(report, write, shrink, monkeypatch):
    # The way to db grows from trace to trace, so each chunk of traces has a median of its own.
    rows = [
        (service, f"t{n}", span, parent, kind, 1000 * n + start, 1000 * n + end, {})
        for n in range(400)
        for service, span, parent, kind, start, end in [
            ("web", "a", "", 3, 0, 900),
            ("db", "b", "a", 2, 100 + n, 700),
        ]
    ]
    log = write("\n".join(map(one_export, rows)), "t.json")
    shrink(150)
    in_splits = report(log)
    monkeypatch.setattr("qnlog.ingest.files.line_marks.BYTES_PER_BLOCK", 2**20)
    assert in_splits == report(log)
