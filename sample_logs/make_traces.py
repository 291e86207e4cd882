"""Makes shop-traces.jsonl.gz: two minutes of a simulated shop, in OTLP's JSON."""

import gzip
import json
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from simpy_calls import Run, Service

# The web tier asks the catalog and the prices at once, and then sometimes places an order. The database is not traced.
SHOP = {
    "web": Service(10, 0.04, ({"catalog": 1, "prices": 1}, {"orders": 0.3})),
    "catalog": Service(3, 0.07, ({"postgresql": 1},), replicas=2, balancing="in_turn"),
    "prices": Service(2, 0.09),
    "orders": Service(4, 0.12, ({"postgresql": 1},)),
    "postgresql": Service(None, 0.02, is_traced=False),
}
KINDS = {"INTERNAL": 1, "SERVER": 2, "CLIENT": 3}


def attributes(pairs: dict[str, str]) -> list[dict]:
    return [{"key": key, "value": {"stringValue": value}} for key, value in pairs.items() if value]


def otlp_lines(run: Run) -> str:
    """A line for each instance's spans of each ten seconds."""
    table, lines = run.table(), []
    for (_, service, instance), rows in table.groupby([table["end"] // 10**10, "service", "instance"]):
        spans = [
            {
                "traceId": f"{row['trace_id']:032x}",
                "spanId": f"{row['span_id']:016x}",
                "parentSpanId": f"{row['parent_span_id']:016x}" if row["parent_span_id"] else "",
                "name": "GET",
                "kind": KINDS[row["kind"]],
                "startTimeUnixNano": str(row["start"] // 1000 * 1000),
                "endTimeUnixNano": str(row["end"] // 1000 * 1000),
                "traceState": "ot=th:0",
                "attributes": attributes({"peer.service": row["peer.service"]}),
            }
            for row in rows.to_dict("records")
        ]
        resource = {"attributes": attributes({"service.name": service, "service.instance.id": instance})}
        lines.append(json.dumps({"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": spans}]}]}) + "\n")
    return "".join(lines)


def shop_traces() -> bytes:
    return otlp_lines(Run(SHOP, seed=1, spans=[]).open(15, 1800)).encode()


if __name__ == "__main__":
    Path(__file__).with_name("shop-traces.jsonl.gz").write_bytes(gzip.compress(shop_traces(), mtime=0))
