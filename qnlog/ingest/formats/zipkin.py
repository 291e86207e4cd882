"""Zipkin's JSON, version 2: a list of spans, or of traces."""

import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.json_columns import (
    JSON,
    MEMBERS,
    TEXT,
    decoded,
    decoded_once,
    joined,
    member,
    only_where,
)
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.span_tags import (
    Tags,
    TagSets,
    instances_in,
    is_one_of,
    peers_in,
    statuses_in,
)
from qnlog.ingest.formats.traces import Spans, lay_out_traces, open_traces
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options

_SPAN = {
    **dict.fromkeys(["traceId", "id", "parentId", "name", "kind", "timestamp", "duration"], TEXT),
    **dict.fromkeys(["tags", "localEndpoint", "remoteEndpoint"], JSON),
}


def _recognizes(head: str) -> bool:
    return all(re.search(rf'"{key}"\s*:', head) for key in ("traceId", "id", "localEndpoint"))


def _open(file: TextFile, name: str, options: Options) -> Table:
    return open_traces(file, name, "zipkin", lambda: _spans_in, ["start_us", "duration_us"])


def _spans_in(documents: pa.Array) -> Spans:
    spans = decoded(documents, _SPAN)
    tags, local = _members(member(spans, "tags")), _members(member(spans, "localEndpoint"))
    remote, is_client = _members(member(spans, "remoteEndpoint"), "peer."), is_one_of(member(spans, "kind"), "CLIENT")
    return Spans(
        member(spans, "traceId"),
        member(spans, "id"),
        member(spans, "parentId"),
        local.first("serviceName").fill_null("unknown"),
        member(spans, "name"),
        member(spans, "kind"),
        member(spans, "timestamp"),
        member(spans, "duration"),
        pa.nulls(len(spans), pa.string()),
        pc.coalesce(instances_in(tags), local.first("ipv4", "ipv6")),
        pc.coalesce(only_where(is_client, remote.first("peer.serviceName")), peers_in(remote | tags, is_client)),
        statuses_in(tags, tags.json("error").is_valid(), tags.first("error")),
        tags,
    )


def _members(objects: pa.Array, prefix: str = "") -> Tags:
    """Returns the members of each object as tags, with the prefix before their keys."""
    members, numbers = decoded_once(objects, MEMBERS)
    sets = TagSets.listed_in(members)
    return Tags.of(replace(sets, keys=joined(prefix, sets.keys)), numbers)


FORMAT = Format("zipkin", lay_out_traces, TextReader(_recognizes, _open, is_json=True))
