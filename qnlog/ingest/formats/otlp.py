"""OpenTelemetry traces in OTLP's JSON encoding, as the Collector's file exporter writes them."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.json_text import read_documents
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.traces import Span, instance_in, lay_out_traces, open_traces, peer_in, status_in
from qnlog.ingest.table.raw_table import Rejected, Table
from qnlog.options import Options

_THRESHOLD_DIGITS = 14
_CONSUMER = (5, "SPAN_KIND_CONSUMER")
_CLIENT, _ERROR = (3, "SPAN_KIND_CLIENT"), (2, "STATUS_CODE_ERROR")


def _recognizes(head: str) -> bool:
    return bool(re.search(r'"(resourceSpans|scopeSpans|instrumentationLibrarySpans)"\s*:', head))


def _open(file: TextFile, name: str, options: Options) -> Table:
    return open_traces(file, name, "otlp", partial(_spans_in, *_survey(file, name)), ["start_ns", "end_ns"])


def _survey(file: TextFile, name: str) -> tuple[set[str], dict[str, tuple[str, str]]]:
    """The services' names that are in several namespaces, and the span that each consumer's trace is linked from."""
    namespaces: dict[str, set[str]] = defaultdict(set)
    links = {}
    if not any(re.search(rb'service\.namespace|"links"\s*:\s*\[\s*\{', chunk) for chunk in file.chunks()):
        return set(), {}
    # Reading the spans names the place of any fault.
    with suppress(AttributeError, TypeError, ValueError):
        for document in read_documents(file, name):
            for resource, span in () if isinstance(document, Rejected) else _each_span(document[1]):
                namespaces[resource.get("service.name", "")].add(resource.get("service.namespace", ""))
                if span.get("links") and not span.get("parentSpanId") and span.get("kind") in _CONSUMER:
                    links[_id(span, "traceId")] = _id(span["links"][0], "traceId"), _id(span["links"][0], "spanId")
    return {service for service, own in namespaces.items() if len(own) > 1}, links


def _id(owner: dict[str, Any], key: str) -> str:
    """Hexadecimal may be in either letter case, but base64's matters."""
    text = str(owner.get(key) or "")
    return text if text.endswith("=") else text.lower()


def _each_span(document: Any) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """With the attributes of its resource."""
    if isinstance(document, list):
        yield from (found for each in document for found in _each_span(each))
        return
    # Jaeger's API wraps it in `result`, and Tempo calls the list `batches`.
    document = document.get("result", document)
    for group in document.get("resourceSpans") or document.get("batches") or []:
        resource = _attributes(group.get("resource") or {})
        for scope in group.get("scopeSpans") or group.get("instrumentationLibrarySpans") or []:
            yield from ((resource, span) for span in scope.get("spans") or [])


def _spans_in(shared_names: set[str], links: dict[str, tuple[str, str]], document: Any) -> Iterator[Span]:
    """A consumer's trace is work for the request that sent its message, and no request of its own."""
    for resource, span in _each_span(document):
        trace, sender = links.get(_id(span, "traceId"), (_id(span, "traceId"), ""))
        service, namespace = resource.get("service.name") or "unknown_service", resource.get("service.namespace")
        status, is_client = span.get("status") or {}, span.get("kind") in _CLIENT
        is_error = status.get("code") in _ERROR
        tags = _attributes(span) if is_client or is_error else {}
        yield Span(
            trace,
            _id(span, "spanId"),
            _id(span, "parentSpanId") or sender,
            f"{namespace}/{service}" if namespace and service in shared_names else service,
            span.get("name"),
            span.get("kind"),
            span.get("startTimeUnixNano"),
            span.get("endTimeUnixNano"),
            sample_rate_in(span.get("traceState")),
            instance_in(resource),
            peer_in(tags) if tags and is_client else None,
            status_in(tags, is_error, status.get("message")),
            partial(_attributes, span, resource),
        )


def _attributes(owner: dict[str, Any], inherited: dict[str, Any] | None = None) -> dict[str, Any]:
    own = {
        each.get("key"): next(iter((each.get("value") or {}).values()), None) for each in owner.get("attributes") or []
    }
    return (inherited or {}) | own


def sample_rate_in(trace_state: str | None) -> float | None:
    """`ot=th:c` rejects the lowest 0xc000... of 56 bits, and so keeps a quarter. The older `p:2` keeps 2 ** -2."""
    found = trace_state and re.search(r"(?:^|,)\s*ot=(?:[^,]*;)?(?:th:([0-9a-f]{1,14})|p:(\d\d?))\b", trace_state)
    if not found:
        return None
    if found[2]:
        return 2.0 ** -int(found[2]) if int(found[2]) < 63 else None
    return 1 - int(found[1].ljust(_THRESHOLD_DIGITS, "0"), 16) / 16**_THRESHOLD_DIGITS


FORMAT = Format("otlp", lay_out_traces, TextReader(_recognizes, _open, is_json=True))
