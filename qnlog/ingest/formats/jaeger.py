"""Jaeger's JSON, as its UI downloads it and its query service returns it."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.otlp import sample_rate_in
from qnlog.ingest.formats.traces import Span, instance_in, lay_out_traces, open_traces, peer_in, status_in
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options


def _recognizes(head: str) -> bool:
    return all(re.search(rf'"{key}"\s*:', head) for key in ("spanID", "operationName", "spans|references"))


def _open(file: TextFile, name: str, options: Options) -> Table:
    return open_traces(file, name, "jaeger", _spans_in, ["start_us", "duration_us"])


def _spans_in(document: Any) -> Iterator[Span]:
    """From a list of traces, a trace, or a span that carries its own process."""
    for trace in document if isinstance(document, list) else document.get("data", [document]) or []:
        for span in trace.get("spans", [trace] if "spanID" in trace else []) or []:
            process = span.get("process") or (trace.get("processes") or {}).get(span.get("processID")) or {}
            tags, trace_id = _tags(span), span.get("traceID") or trace.get("traceID")
            references = [each for each in span.get("references") or [] if each.get("traceID", trace_id) == trace_id]
            parent: dict[str, Any] = min(references, key=lambda each: each.get("refType") != "CHILD_OF", default={})
            yield Span(
                trace_id,
                span.get("spanID"),
                parent.get("spanID") or span.get("parentSpanID"),
                process.get("serviceName"),
                span.get("operationName"),
                "detached" if parent.get("refType") == "FOLLOWS_FROM" else tags.get("span.kind"),
                span.get("startTime"),
                span.get("duration"),
                _sample_rate(tags),
                instance_in(_tags(process)),
                peer_in(tags) if tags.get("span.kind") == "client" else None,
                status_in(tags, tags.get("error") in (True, "true") or tags.get("otel.status_code") == "ERROR"),
                partial(_tags, process, span),
            )


def _tags(*owners: dict[str, Any]) -> dict[str, Any]:
    return {tag.get("key"): tag.get("value") for owner in owners for tag in owner.get("tags") or []}


def _sample_rate(tags: dict[str, Any]) -> Any:
    """The rate-limiting samplers give traces a second, which says nothing of how many were passed over."""
    by_sampler = {"probabilistic": tags.get("sampler.param"), "const": 1}
    return by_sampler.get(tags.get("sampler.type", "")) or sample_rate_in(tags.get("w3c.tracestate"))


FORMAT = Format("jaeger", lay_out_traces, TextReader(_recognizes, _open, is_json=True))
