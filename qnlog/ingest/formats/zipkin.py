"""Zipkin's JSON, version 2: a list of spans, or of traces."""

import re
from collections.abc import Iterator
from typing import Any

from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.traces import Span, instance_in, lay_out_traces, open_traces, peer_in, status_in
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options


def _recognizes(head: str) -> bool:
    return all(re.search(rf'"{key}"\s*:', head) for key in ("traceId", "id", "localEndpoint"))


def _open(file: TextFile, name: str, options: Options) -> Table:
    return open_traces(file, name, "zipkin", _spans_in, ["start_us", "duration_us"])


def _spans_in(document: Any) -> Iterator[Span]:
    if isinstance(document, list):
        yield from (span for each in document for span in _spans_in(each))
        return
    tags, local, remote = (document.get(key) or {} for key in ("tags", "localEndpoint", "remoteEndpoint"))
    address = {"peer.ipv4": remote.get("ipv4"), "peer.port": remote.get("port")}
    yield Span(
        document.get("traceId"),
        document.get("id"),
        document.get("parentId"),
        local.get("serviceName") or "unknown",
        document.get("name"),
        document.get("kind"),
        document.get("timestamp"),
        document.get("duration"),
        None,
        instance_in(tags) or local.get("ipv4") or local.get("ipv6"),
        (remote.get("serviceName") or peer_in(address | tags)) if document.get("kind") == "CLIENT" else None,
        status_in(tags, "error" in tags, tags.get("error")),
        tags.copy,
    )


FORMAT = Format("zipkin", lay_out_traces, TextReader(_recognizes, _open, is_json=True))
