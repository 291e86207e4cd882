"""Jaeger's JSON, as its UI downloads it and its query service returns it."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import Array
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.json_columns import (
    JSON,
    MEMBERS,
    TEXT,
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
from qnlog.ingest.formats.traces import Spans, lay_out_traces, open_traces
from qnlog.ingest.parse.values import as_numpy
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options

_SPAN = {
    **dict.fromkeys(["traceID", "spanID", "parentSpanID", "operationName", "startTime", "duration", "processID"], TEXT),
    **dict.fromkeys(["references", "tags", "process"], JSON),
}
_TRACE = {**_SPAN, "spans": [_SPAN], "processes": JSON}
_REFERENCE = {"refType": TEXT, "traceID": TEXT, "spanID": TEXT}
_PROCESS = {"serviceName": TEXT, "tags": JSON}


def _recognizes(head: str) -> bool:
    return all(re.search(rf'"{key}"\s*:', head) for key in ("spanID", "operationName", "spans|references"))


def _open(file: TextFile, name: str, options: Options) -> Table:
    return open_traces(file, name, "jaeger", lambda: _spans_in, ["start_us", "duration_us"])


def _spans_in(documents: pa.Array) -> Spans:
    """From a list of traces, a trace, or a span that carries its own process."""
    found = decoded(documents, {"data": [_TRACE], **_TRACE})
    traces, _ = items_in(member(found, "data"), _alone(found, _TRACE, member(found, "data").is_null()))
    is_a_span = pc.and_(member(traces, "spans").is_null(), member(traces, "spanID").is_valid())
    spans, trace_of_span = items_in(member(traces, "spans"), _alone(traces, _SPAN, is_a_span))
    trace = pc.coalesce(unless_blank(member(spans, "traceID")), member(traces, "traceID").take(trace_of_span))
    processes, process_of_span = decoded_once(_processes(spans, traces, trace_of_span), _PROCESS)
    tags, process_tags, parent = _tags(spans), _tags(processes).take(process_of_span), _parents(spans, trace)
    kind = tags.text("span.kind")
    is_error = pc.or_(
        is_one_of(tags.json("error"), "true", '"true"', "1"), is_one_of(tags.text("otel.status_code"), "ERROR")
    )
    return Spans(
        trace,
        member(spans, "spanID"),
        pc.coalesce(unless_blank(member(parent, "spanID")), member(spans, "parentSpanID")),
        member(processes, "serviceName").take(process_of_span),
        member(spans, "operationName"),
        pc.if_else(is_one_of(member(parent, "refType"), "FOLLOWS_FROM"), "detached", kind),
        member(spans, "startTime"),
        member(spans, "duration"),
        _sample_rates(tags),
        instances_in(process_tags),
        peers_in(tags, is_one_of(kind, "client")),
        statuses_in(tags, is_error),
        process_tags | tags,
    )


def _alone(objects: pa.Array, keys: Iterable[str], is_wanted: pa.Array) -> pa.Array:
    """Returns each wanted object, with those members only, in a list of its own. The other lists are empty."""
    items = pa.StructArray.from_arrays([member(objects, key) for key in keys], list(keys)).filter(is_wanted)
    return pa.ListArray.from_arrays(np.append(0, np.cumsum(as_numpy(is_wanted))).astype(np.int32), items)


def _processes(spans: pa.Array, traces: pa.Array, trace_of_span: Array) -> pa.Array:
    """Returns each span's process as JSON: its own, or the one that it names among its trace's."""
    tables, table_of_trace = decoded_once(member(traces, "processes"), MEMBERS)
    listed, table_of_listed = items_in(tables)

    def keys(table: Array, names: pa.Array) -> pa.Array:
        return joined(pa.array(table).cast(pa.string()), " ", names)

    wanted = keys(table_of_trace[trace_of_span], member(spans, "processID"))
    named = member(listed, "value").take(pc.index_in(wanted, keys(table_of_listed, member(listed, "key"))))
    return pc.coalesce(unless_empty(member(spans, "process")), named)


def _parents(spans: pa.Array, trace: pa.Array) -> pa.Array:
    """Returns each span's first reference within its trace, and one that makes it a child before any other."""
    references, owners = items_in(decoded(unless_empty(member(spans, "references")), [_REFERENCE]))
    rows = np.flatnonzero(as_numpy(pc.equal(member(references, "traceID"), trace.take(owners)).fill_null(True)))
    rows = rows[np.argsort(~as_numpy(is_one_of(member(references, "refType"), "CHILD_OF"))[rows], kind="stable")]
    return references.take(rows).take(first_by(owners[rows], len(spans)))


def _tags(owners: pa.Array) -> Tags:
    lists, numbers = decoded_once(member(owners, "tags"), [{"key": TEXT, "value": JSON}])
    return Tags.of(TagSets.listed_in(lists), numbers)


def _sample_rates(tags: Tags) -> pa.Array:
    """The rate-limiting samplers give traces a second, which says nothing of how many were passed over."""
    sampler = tags.text("sampler.type")
    return pc.coalesce(
        only_where(is_one_of(sampler, "probabilistic"), tags.first("sampler.param")),
        only_where(is_one_of(sampler, "const"), "1"),
        sample_rates_in(tags.text("w3c.tracestate")),
    )


FORMAT = Format("jaeger", lay_out_traces, TextReader(_recognizes, _open, is_json=True))
