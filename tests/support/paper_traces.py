"""A trace worked on paper, and two ways to write spans as OTLP."""

import json

from tests.support.simulated import EPOCH

# Span, parent, service, kind, and start and end in milliseconds.
# web: 100 less its calls, which cover 10 to 70, is 40; its client spans add 4 and 6. auth: 36 less db's 10 is 26.
TRACE = [
    ("a1", None, "web", "server", 0, 100),
    ("a2", "a1", "web", "client", 10, 50),
    ("a3", "a2", "auth", "server", 12, 48),
    ("a4", "a1", "web", "client", 30, 70),
    ("a5", "a4", "db", "server", 33, 67),
    ("a6", "a3", "auth", "internal", 15, 40),
    ("a7", "a6", "db", "server", 20, 30),
]
DEMANDS = {"auth": 0.026, "db": 0.044, "web": 0.050}


def spans(trace=TRACE, traces=10):
    for number in range(traces):
        for span, parent, service, kind, *times in trace:
            start, end = (((EPOCH + number) * 1000 + each) * 10**6 for each in times)
            yield f"f{number:031x}", span, parent, service, kind, start, end


def otlp(rows, trace_state=""):
    """A line for each span, last first, as spans of one trace are exported apart."""
    lines = []
    for trace, span, parent, service, kind, start, end in rows:
        fields = {"traceId": trace, "spanId": span, "parentSpanId": parent or "", "name": "GET /"}
        fields |= {"kind": {"internal": 1, "server": 2, "client": 3}[kind], "traceState": trace_state}
        fields |= {"startTimeUnixNano": str(start), "endTimeUnixNano": str(end)}
        fields["attributes"] = [{"key": "tenant", "value": {"stringValue": trace[-1]}}]
        resource = {"attributes": [{"key": "service.name", "value": {"stringValue": service}}]}
        lines.append(
            json.dumps({"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": [fields]}]}]}) + "\n"
        )
    return "".join(reversed(lines))


def one_export(*spans):
    """Each span is its service, trace, id, parent, kind, start and end in milliseconds, and anything else."""
    groups = []
    for service, trace, span, parent, kind, start, end, more in spans:
        names = zip(("service.name", "service.namespace"), service.split("."), strict=False)
        times = {"startTimeUnixNano": (1000 * EPOCH + start) * 10**6, "endTimeUnixNano": (1000 * EPOCH + end) * 10**6}
        own = {"traceId": trace, "spanId": span, "parentSpanId": parent, "kind": kind, "name": "GET /", **times, **more}
        resource = {"attributes": [{"key": key, "value": {"stringValue": value}} for key, value in names]}
        groups.append({"resource": resource, "scopeSpans": [{"spans": [own]}]})
    return json.dumps({"resourceSpans": groups})
