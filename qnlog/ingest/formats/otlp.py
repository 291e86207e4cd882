"""OpenTelemetry traces in OTLP's JSON encoding, as the Collector's file exporter writes them."""

import re
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.kernels import Task, engine
from qnlog.errors import QnlogError
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.files.line_blocks import Block, MarkedBlock
from qnlog.ingest.formats.containers.json_columns import (
    JSON,
    MEMBERS,
    TEXT,
    WrongShapeError,
    decoded,
    decoded_once,
    first_by,
    items_in,
    joined,
    member,
    only_where,
    unless_blank,
    unless_empty,
)
from qnlog.ingest.formats.containers.json_text import is_one_a_line
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.span_tags import (
    Tags,
    TagSets,
    instances_in,
    is_one_of,
    peers_in,
    sample_rates_in,
    statuses_in,
)
from qnlog.ingest.formats.traces import Spans, SpansIn, blocks_to_share, decode_block, lay_out_traces, open_traces
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options

_CONSUMER = ("5", "SPAN_KIND_CONSUMER")
_CLIENT, _ERROR = ("3", "SPAN_KIND_CLIENT"), ("2", "STATUS_CODE_ERROR")
_LINKING = {"traceId": TEXT, "parentSpanId": TEXT, "kind": TEXT, "links": JSON}
_SPAN = {
    **dict.fromkeys(["traceId", "spanId", "parentSpanId", "name", "kind", "traceState"], TEXT),
    **dict.fromkeys(["startTimeUnixNano", "endTimeUnixNano"], TEXT),
    **dict.fromkeys(["status", "attributes"], JSON),
}
# Tempo calls the groups `batches`, and early versions had another word for scopes.
_GROUPS, _SCOPES = ("resourceSpans", "batches"), ("scopeSpans", "instrumentationLibrarySpans")
_NO_LINKS = pa.table(dict.fromkeys(["consumer", "trace", "span"], pa.array([], pa.string())))


def _recognizes(head: str) -> bool:
    return bool(re.search(r'"(resourceSpans|scopeSpans|instrumentationLibrarySpans)"\s*:', head))


def _open(file: TextFile, name: str, options: Options) -> Table:
    return open_traces(file, name, "otlp", partial(_survey, file, name), ["start_ns", "end_ns"])


def _survey(file: TextFile, name: str) -> SpansIn:
    """Finds the names that services in several namespaces share, and the span that each consumer is linked from."""

    def in_each_block(kernel: Callable[[Block | MarkedBlock], Any]) -> Generator[tuple[Any, Any], None, None]:
        return engine().run((Task(partial(kernel, block)) for block in blocks_to_share(file, name)), ())

    with closing(in_each_block(_needs_a_survey)) as answers:
        if not any(is_needed for is_needed, _ in answers):
            return partial(_spans_in, [], _NO_LINKS)
    parts = [part for part, _ in in_each_block(partial(_survey_block, name, is_one_a_line(file.head)))]
    namespaces = Counter(service for service, _ in set().union(*(services for services, _ in parts)))
    # Of a trace's several links, the last stands.
    links = pa.concat_tables(links for _, links in parts).combine_chunks()[::-1]
    return partial(_spans_in, [service for service, count in namespaces.items() if count > 1], links)


def _needs_a_survey(block: Block | MarkedBlock) -> bool:
    text = pa.array([block.fetch().data], pa.binary())
    # Each alone is searched for several times as fast as both together.
    return any(
        pc.match_substring_regex(text, each).true_count for each in (r"service\.namespace", r'links"\s*:\s*\[\s*\{')
    )


def _survey_block(name: str, is_one_a_line: bool, block: Block | MarkedBlock) -> tuple[set[tuple[str, str]], pa.Table]:
    fetched = block.fetch()
    try:
        return decode_block(fetched, name, is_one_a_line, _services_and_links)[0]
    except (WrongShapeError, QnlogError):
        # Reading the spans names the place of the fault.
        return set(), _NO_LINKS


def _services_and_links(documents: pa.Array) -> tuple[set[tuple[str, str]], pa.Table]:
    """Returns each service with its namespace, and the links of the consumers that begin traces."""
    spans, resource = _spans_and_resources(documents, _LINKING)
    names = pa.table({key: resource.text(f"service.{key}").fill_null("") for key in ("name", "namespace")})
    services = {
        (each["name"], each["namespace"]) for each in names.group_by(names.column_names).aggregate([]).to_pylist()
    }
    spans = spans.filter(
        pc.and_(is_one_of(_enum(spans, "kind"), *_CONSUMER), pc.equal(_ids(spans, "parentSpanId"), ""))
    )
    links, owners = items_in(decoded(unless_empty(member(spans, "links")), [{"traceId": TEXT, "spanId": TEXT}]))
    consumers, firsts = np.unique(owners, return_index=True)
    columns = [
        _ids(spans, "traceId").take(consumers),
        *(_ids(links, key).take(firsts) for key in ("traceId", "spanId")),
    ]
    return services, pa.table(columns, _NO_LINKS.column_names)


def _ids(owners: pa.Array, key: str) -> pa.Array:
    """Hexadecimal may be in either letter case, but base64's matters."""
    texts = member(owners, key).fill_null("")
    return pc.if_else(pc.ends_with(texts, "="), texts, pc.ascii_lower(texts))


def _enum(owners: pa.Array, key: str) -> pa.Array:
    """Its name or its number, which a tool that holds all numbers as floats writes with a point."""
    return pc.replace_substring(member(owners, key), ".0", "")


def _spans_and_resources(documents: pa.Array, span: dict[str, str]) -> tuple[pa.Array, Tags]:
    """Returns the spans in that shape, and the attributes of each one's resource."""
    group = {"resource": JSON, **{key: [{"spans": [span]}] for key in _SCOPES}}
    export = {key: [group] for key in _GROUPS}
    # Jaeger's API wraps it in `result`.
    found = decoded(documents, {**export, "result": export})
    groups, _ = items_in(*(member(owner, key) for owner in (member(found, "result"), found) for key in _GROUPS))
    scopes, group_of_scope = items_in(*(member(groups, key) for key in _SCOPES))
    spans, scope_of_span = items_in(member(scopes, "spans"))
    resources, resource_of_group = decoded_once(member(groups, "resource"), {"attributes": JSON})
    return spans, _attributes(resources).take(resource_of_group[group_of_scope[scope_of_span]])


def _attributes(owners: pa.Array) -> Tags:
    """A value is the one member of an object, whose key names its type."""
    lists, numbers = decoded_once(member(owners, "attributes"), [{"key": TEXT, "value": MEMBERS}])
    attributes, list_of_attribute = items_in(lists)
    typed, attribute_of_typed = items_in(member(attributes, "value"))
    values = member(typed, "value").take(first_by(attribute_of_typed, len(attributes)))
    return Tags.of(TagSets(member(attributes, "key"), values, list_of_attribute, len(lists)), numbers)


def _spans_in(shared_names: list[str], links: pa.Table, documents: pa.Array) -> Spans:
    """A consumer's trace is work for the request that sent its message, and no request of its own."""
    spans, resource = _spans_and_resources(documents, _SPAN)
    trace, parent = _ids(spans, "traceId"), _ids(spans, "parentSpanId")
    if len(links):
        sender = links.take(pc.index_in(trace, links["consumer"]))
        trace = pc.coalesce(sender["trace"].combine_chunks(), trace)
        parent = pc.coalesce(unless_blank(parent), sender["span"].combine_chunks(), "")
    service = resource.first("service.name").fill_null("unknown_service")
    namespace = only_where(is_one_of(service, *shared_names), resource.first("service.namespace"))
    statuses, status_of_span = decoded_once(member(spans, "status"), {"code": TEXT, "message": TEXT})
    kind, status, tags = _enum(spans, "kind"), statuses.take(status_of_span), _attributes(spans)
    return Spans(
        trace,
        _ids(spans, "spanId"),
        parent,
        pc.coalesce(joined(namespace, "/", service), service),
        member(spans, "name"),
        kind,
        member(spans, "startTimeUnixNano"),
        member(spans, "endTimeUnixNano"),
        sample_rates_in(member(spans, "traceState")),
        instances_in(resource),
        peers_in(tags, is_one_of(kind, *_CLIENT)),
        statuses_in(tags, is_one_of(_enum(status, "code"), *_ERROR), member(status, "message")),
        resource | tags,
    )


FORMAT = Format("otlp", lay_out_traces, TextReader(_recognizes, _open, is_json=True))
