"""Callees, instances and errors, as OpenTelemetry's conventions and the tracers' own formats give them."""

import json

import numpy as np
import pyarrow as pa
import pytest
from pytest import approx

from qnlog.ingest.formats.span_tags import Tags, TagSets, instances_in, peers_in, statuses_in
from tests.support.assertions import column
from tests.support.simulated import EPOCH

YES = pa.array([True])


def of_one_span(tags):
    values = pa.array(map(json.dumps, tags.values()))
    return Tags.of(TagSets(pa.array(list(tags)), values, np.zeros(len(tags), int), 1), np.array([0]))


@pytest.mark.parametrize(
    ("tags", "name"),
    [
        ({"peer.service": "db", "db.system": "postgresql", "server.address": "pg1"}, "db"),
        ({"service.peer.name": "db", "db.system.name": "postgresql"}, "db"),
        ({"db.system.name": "redis", "server.address": "cache"}, "redis"),
        ({"server.address": "pay.example.com", "server.port": 443}, "pay.example.com"),
        ({"net.peer.name": "127.0.0.1", "net.peer.port": 8001}, "127.0.0.1:8001"),
        ({"http.url": "https://ann:secret@pay.example.com/v1/cards?id=7"}, "pay.example.com"),
        ({"url.full": "http://[::1]:9000/"}, "[::1]:9000"),
        ({"http.url": "/cards?id=7"}, None),
        ({"peer.service": "", "db.system": 'caf\u00e9 "1"'}, 'caf\u00e9 "1"'),
        ({"http.method": "GET"}, None),
    ],
)
def test_a_callees_name(tags, name):
    assert peers_in(of_one_span(tags), YES).to_pylist() == [name]


def test_a_pod_goes_before_its_processes_id():
    tags = of_one_span({"service.instance.id": "7", "k8s.pod.name": "web-1", "host.name": "node"})
    assert instances_in(tags).to_pylist() == ["web-1"]


def test_a_reply_that_speaks_of_a_timeout_is_a_reply():
    reply, late = of_one_span({"http.response.status_code": 504}), of_one_span({"rpc.grpc.status_code": 4})
    assert statuses_in(reply, YES, pa.array(["Gateway Timeout"])).to_pylist() == ["error"]
    assert statuses_in(late, YES).to_pylist() == ["error deadline"]


# Span, parent, service, kind, start and end in milliseconds, and tags.
def tree(number):
    failure = {"error": "true"} if number < 2 else {}
    return [
        ("a", None, "web", "server", 0, 100, failure),
        ("b", "a", "web", "client", 10, 40, {"db.system": "postgresql"}),
        ("c", "a", "web", "client", 50, 80, {"server.address": "auth.shop.svc"}),
        # Sampling lost one of auth's spans, and that is no other service.
        *[("d", "c", "auth", "server", 55, 75, {})] * (number != 5),
    ]


def spans():
    for number in range(10):
        for span, parent, service, kind, start, end, tags in tree(number):
            micros = (EPOCH + number) * 10**6 + start * 1000
            yield (
                f"{number + 1:016x}",
                span,
                parent,
                service,
                kind,
                micros,
                (end - start) * 1000,
                tags,
                f"10.0.0.{number % 2}",
            )


def pairs(tags, wrap=lambda value: value):
    return [{"key": key, "value": wrap(value)} for key, value in tags.items()]


def as_otlp():
    def text(value):
        return {"stringValue": value}

    groups = []
    for trace, span, parent, service, kind, start, lasts, tags, host in spans():
        own = {"traceId": trace, "spanId": span, "parentSpanId": parent, "kind": f"SPAN_KIND_{kind.upper()}"}
        own |= {"startTimeUnixNano": start * 1000, "endTimeUnixNano": (start + lasts) * 1000}
        own |= {"attributes": pairs(tags, text), "status": {"code": 2} if "error" in tags else {}}
        resource = {"attributes": pairs({"service.name": service, "service.instance.id": host}, text)}
        groups.append({"resource": resource, "scopeSpans": [{"spans": [own]}]})
    return json.dumps({"resourceSpans": groups})


def as_otlp_with_floats():
    return as_otlp().replace('"SPAN_KIND_CLIENT"', "3.0").replace('"code": 2', '"code": 2.0')


def as_jaeger():
    rows = [
        {"traceID": trace, "spanID": span, "parentSpanID": parent, "operationName": "GET", "references": []}
        | {"startTime": start, "duration": lasts, "tags": pairs(tags | {"span.kind": kind})}
        | {"process": {"serviceName": service, "tags": pairs({"ip": host})}}
        for trace, span, parent, service, kind, start, lasts, tags, host in spans()
    ]
    return json.dumps({"data": [{"spans": rows}]})


def as_zipkin():
    rows = [
        {"traceId": trace, "id": span, "parentId": parent, "kind": kind.upper(), "timestamp": start, "duration": lasts}
        | {
            "localEndpoint": {"serviceName": service, "ipv4": host},
            "tags": tags | {"note": 'a "}" b', "zone": host[-1]},
        }
        for trace, span, parent, service, kind, start, lasts, tags, host in spans()
    ]
    return json.dumps(rows)


def as_table():
    lines = [
        "trace_id,span_id,parent_id,service,kind,start_us,duration_us,host,status_code,db.system,tags.server.address"
    ]
    for *fields, tags, host in spans():
        named = (tags.get(key) for key in ("db.system", "server.address"))
        lines.append(",".join(str(each or "") for each in (*fields, host, "ERROR" * ("error" in tags), *named)))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("form", [as_otlp, as_otlp_with_floats, as_jaeger, as_zipkin, as_table])
def test_every_format_gives_callees_replicas_and_failures(report, write, form):
    found = report(write(form(), "traces"))
    assert column(found, "demand") == approx({"web": 0.052, "postgresql": 0.03, "auth": 0.018})
    assert column(found, "holding_time")["web"] == approx(0.1)
    assert column(found, "replicas") == {"web": 2, "auth": 2, "postgresql": None}
    assert {each["callee"]: each["per_job"] for each in found["calls"]} == approx({"auth": 0.9, "postgresql": 1})
    assert (found["system"]["failures"], found["system"]["goodput"]) == (2, approx(0.8 * found["system"]["throughput"]))


def test_zipkins_tags_are_fields_and_a_callee_can_be_renamed(report, write):
    found = report(write(as_zipkin(), "traces"), "--keep", "zone=1", "--rename", "postgresql=db")
    assert (found["system"]["completions"], sorted(found["devices"])) == (5, ["auth", "db", "web"])


def test_endless_hosts_are_joined(report, write):
    lines = [
        f"{n},1,,web,server,{EPOCH + n},0.5,\n{n},2,1,web,client,{EPOCH + n}.1,0.2,h{n}.example" for n in range(1, 61)
    ]
    found = report(write("trace_id,span_id,parent_id,service,kind,start,duration_s,peer.service\n" + "\n".join(lines)))
    assert (len(found["devices"]), found["devices"]["(other callees)"]["completions"]) == (52, 10)


def test_a_consumers_wait_is_its_lag_behind_the_message(report, write):
    rows = [f"{n},1,,api,server,{EPOCH + n},0.5\n{n},2,1,api,producer,{EPOCH + n}.1,0.1\n" for n in range(1, 11)]
    rows += [f"{n},3,2,mail,consumer,{EPOCH + n + 3},0.3\n" for n in range(1, 11)]
    found = report(write("trace_id,span_id,parent_id,service,kind,start,duration_s\n" + "".join(rows)))
    assert (found["devices"]["mail"]["wait"], found["system"]["response_time"]) == approx((2.8, 0.5))
