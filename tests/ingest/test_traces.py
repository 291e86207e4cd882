"""Traces, worked on paper, in each of their formats."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.assertions import assert_trouble, column, said
from tests.support.paper_traces import DEMANDS, otlp, spans
from tests.support.simulated import EPOCH


def jaeger(rows, sampler=lambda trace: {}, indent=None):
    traces = {}
    for trace, span, parent, service, kind, start, end in rows:
        tags = {"span.kind": kind, **({} if parent else sampler(trace))}
        fields = {"traceID": trace, "spanID": span, "operationName": "GET /", "processID": service}
        fields |= {"startTime": start // 1000, "duration": (end - start) // 1000}
        fields["references"] = [{"refType": "CHILD_OF", "traceID": trace, "spanID": parent}] if parent else []
        fields["tags"] = [{"key": key, "value": value} for key, value in tags.items()]
        whole = traces.setdefault(trace, {"traceID": trace, "spans": [], "processes": {}})
        whole["spans"].append(fields)
        whole["processes"][service] = {"serviceName": service}
    return json.dumps({"data": list(traces.values())}, indent=indent)


def table(rows):
    return pd.DataFrame(rows, columns=["trace_id", "span_id", "parent_span_id", "service", "kind", "start", "end"])


def with_duration(rows, unit):
    frame = table(rows)
    return frame.assign(Duration=(frame.pop("end") - frame["start"]) / unit).drop(columns="end", errors="ignore")


FORMS = {
    "otlp": otlp,
    "jaeger": jaeger,
    "indented jaeger": lambda rows: jaeger(rows, indent=1),
    "csv": lambda rows: table(rows).to_csv(index=False),
    "parquet": lambda rows: table(rows).to_parquet(),
    "bare microseconds": lambda rows: with_duration(rows, 10**3).to_csv(index=False),
    "bare seconds": lambda rows: with_duration(rows, 10**9).to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_demand_is_self_time_and_a_call_is_one_visit(report, write, form):
    found = report(write(FORMS[form](spans()), "traces"))
    assert column(found, "demand") == approx(DEMANDS)
    assert column(found, "visit_ratio") == {"auth": 1, "db": 2, "web": 1}
    assert (found["system"]["completions"], found["system"]["response_time"]) == (10, approx(0.1))
    assert found["bottleneck"]["max_throughput"] is None
    assert "no sampling rate" in said(found)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (otlp(spans(), "a=b,ot=rv:00000000000000;th:c"), []),
        (jaeger(spans(), lambda _: {"sampler.type": "probabilistic", "sampler.param": 0.25}), []),
        (table(spans()).to_csv(index=False), ["--sample-rate", "0.25"]),
    ],
    ids=["otlp", "jaeger", "option"],
)
def test_rates_are_scaled_by_the_sampling_rate_and_demands_are_not(report, write, content, options):
    found = report(write(content), *options, "--from", EPOCH, "--to", EPOCH + 10, "--servers", "db=2")
    assert (found["system"]["completions"], found["system"]["throughput"]) == (10, approx(4))
    assert (found["system"]["response_time"], found["input"]["sample_rate"]) == (approx(0.1), 0.25)
    assert column(found, "demand") == approx(DEMANDS)
    assert column(found, "utilization") == {"auth": None, "db": approx(4 * 0.044 / 2), "web": None}
    assert "A sample cannot show" in said(found)


def test_each_trace_has_its_own_sampling_rate(report, write):
    log = jaeger(
        spans(), lambda trace: {"sampler.type": "probabilistic", "sampler.param": 0.1 if trace[-1] < "2" else 1}
    )
    assert report(write(log), "--from", EPOCH, "--to", EPOCH + 10)["system"]["throughput"] == approx((2 * 10 + 8) / 10)


def test_skew_that_a_few_spans_show_is_counted_and_not_shifted(report, write):
    found = report(write(otlp(spans([("a", None, "web", "server", 10, 30), ("b", "a", "db", "server", 5, 15)]))))
    assert column(found, "demand") == approx({"db": 0.010, "web": 0.015})
    assert "10 spans began before their parents, by up to 5 ms" in said(found)


def test_one_id_for_both_sides_of_a_call(report, write):
    trace = [
        ("a", None, "web", "server", 0, 50),
        ("b", "a", "web", "client", 10, 40),
        ("b", "a", "db", "server", 15, 35),
    ]
    found = report(write(jaeger(spans([*trace, ("c", "b", "disk", "server", 20, 25)]))))
    assert column(found, "demand") == approx({"db": 0.015, "disk": 0.005, "web": 0.030})


def test_repeated_spans_orphans_and_a_cut_line(report, write):
    write(otlp(spans(traces=4)), "traces/1.json")
    write(otlp(spans()) + otlp(spans([("z", "lost", "mail", "server", 1, 3)], 1)) + '{"resourceSp', "traces/2.json")
    found = report("traces")
    assert found["input"]["rows_set_aside"] == {"logged twice": 28, "last line cut short": 1}
    assert column(found, "demand") == approx({**DEMANDS, "mail": 0.0002})
    assert "no parent in the log" in said(found)


def test_filters_take_whole_traces_by_their_roots(report, write):
    found = report(write(otlp(spans())), "--keep", "tenant=[0-2]", "--skip", "service_name=db")
    assert (found["system"]["completions"], column(found, "demand")) == (3, approx(DEMANDS))


@pytest.mark.parametrize("seed", range(3))
def test_self_time_against_counting_milliseconds(report, write, seed):
    rng, trace = np.random.default_rng(seed), [("s0", None, "s0", "server", 0, 900)]
    for number in range(1, 40):
        start = int(rng.integers(800))
        trace.append(
            (f"s{number}", f"s{rng.integers(number)}", f"s{number}", "server", start, start + int(rng.integers(150)))
        )
    expected = {
        span: len(set(range(start, end)).difference(*(range(*each[4:]) for each in trace if each[1] == span))) / 1000
        for span, _, _, _, start, end in trace
    }
    assert column(report(write(otlp(spans(trace, 2)))), "demand") == approx(expected)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (jaeger(spans())[:-50], ["line 1", "not valid JSON"]),
        (jaeger(spans()).replace('"references": []', '"references": 7'), ["not jaeger JSON"]),
        ('{"resourceSpans": ' + "[" * 100_000, ["line 1", "limit of 200"]),
        ('{"timestamp": ' + "[" * 500 + "]" * 500 + "}\n", ["line 1", "limit of 200"]),
        ("[" * 100_000, ["limit of 200"]),
        ('{"resourceSpans": []}\n', ["no rows"]),
    ],
    ids=range(6),
)
def test_bad_json(cli, write, content, words):
    assert_trouble(cli("report", write(content, "traces.json")), "traces.json", *words)


def test_a_hotel_in_jaeger(report, public_logs):
    found = report(public_logs / "jaeger-hotel-load100.json")
    assert (found["system"]["completions"], found["system"]["response_time"]) == (428, approx(0.042476, abs=1e-6))
    assert found["system"]["throughput"] == approx(428 / 0.3 / found["period"]["seconds"])
    assert column(found, "visit_ratio") == approx(dict.fromkeys(found["devices"], 1))
    assert "Clocks were skewed by up to 1." in said(found)


def test_train_tickets_in_a_span_table(report, public_logs):
    found = report(public_logs / "nezha-trainticket-spans.csv")
    assert (found["system"]["completions"], found["system"]["response_time"]) == (71, approx(0.209049, abs=1e-6))
    assert found["devices"]["ts-gateway-service"]["visit_ratio"] == 1
    # Its calls are made one after another, so the self times add up to the whole.
    assert sum(column(found, "demand").values()) == approx(0.209049, rel=0.03)
