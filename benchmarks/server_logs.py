"""A day of logs as servers leave them, for the benchmarks: nginx's, rotated and gzipped, and OTLP's lines of JSON."""

import gzip
import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

MIDNIGHT, HOURS, UPSTREAMS = 1_767_225_600, 24, 8
# Each span but the first is the child of the one before. Kind 2 is a server's, and 3 a client's.
CHAIN = [("edge", 2), ("edge", 3), ("cart", 2), ("cart", 3), ("store", 2)]
TRACES_IN_AN_EXPORT = 200


def write_rotated_nginx(folder: Path, lines: int) -> None:
    """A file for each hour, numbered as by logrotate, so that the order of the names is not that of the times."""
    folder.mkdir()
    random, each = np.random.default_rng(4), lines // HOURS
    for hour in range(HOURS):
        begin = MIDNIGHT + 3600 * hour
        dates = [datetime.fromtimestamp(begin + second, UTC).strftime("%d/%b/%Y:%T %z") for second in range(3600)]
        ends, lasts = np.sort(random.integers(0, 3_600_000, each)), random.lognormal(-2.5, 0.8, each)
        columns = (ends, lasts, random.integers(0, 5000, each), random.integers(1, UPSTREAMS + 1, each))
        with gzip.open(folder / f"access.log.{HOURS - hour}.gz", "wt", compresslevel=6) as file:
            for end, seconds, item, upstream in zip(*(column.tolist() for column in columns), strict=True):
                file.write(
                    f'10.0.0.{item % 250} - - [{dates[end // 1000]}] "GET /products/{item} HTTP/1.1" 200 {item + 512} '
                    f'"-" "Wget/1.21.3" rt={seconds:.3f} urt={seconds:.3f} ua=10.0.1.{upstream}:8080 '
                    f"msec={begin + end // 1000}.{end % 1000:03}\n"
                )


def write_traces(path: Path, spans: int) -> None:
    """Each service exports its spans in batches, a line for each."""
    random, traces = np.random.default_rng(5), spans // len(CHAIN)
    begins = MIDNIGHT * 10**9 + np.sort(random.integers(0, HOURS * 3600 * 10**9, traces))
    with path.open("w") as file:
        for first in range(0, traces, TRACES_IN_AN_EXPORT):
            exports: dict[str, list[dict]] = {service: [] for service, _ in CHAIN}
            for begin in begins[first : first + TRACES_IN_AN_EXPORT]:
                times = (begin + random.integers(10**5, 3 * 10**7, 2 * len(CHAIN)).cumsum()).tolist()
                trace, parent = random.bytes(16).hex(), {}
                for depth, (service, kind) in enumerate(CHAIN):
                    ids = {"traceId": trace, "spanId": random.bytes(8).hex(), **parent}
                    exports[service].append(ids | span(kind, times[depth], times[-1 - depth]))
                    parent = {"parentSpanId": ids["spanId"]}
            for service, own in exports.items():
                resource = {"attributes": [attribute("service.name", stringValue=service)]}
                export = {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": own}]}]}
                print(json.dumps(export, separators=(",", ":")), file=file)


def span(kind: int, start: int, end: int) -> dict:
    return {
        "name": "GET /carts",
        "kind": kind,
        "startTimeUnixNano": str(start),
        "endTimeUnixNano": str(end),
        "attributes": [
            attribute("http.route", stringValue="/carts"),
            attribute("http.response.status_code", intValue="200"),
        ],
        "status": {},
    }


def attribute(key: str, **value: str) -> dict:
    return {"key": key, "value": value}
