"""A tracer's JSON as a table of spans."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from qnlog.errors import QnlogError
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.json_text import read_documents
from qnlog.ingest.shapes import spans
from qnlog.ingest.table import raw_table
from qnlog.ingest.table.cells import Decoder
from qnlog.ingest.table.raw_table import RawBatch, Rejected, Table

_STRING = r'"(?:[^"\\]|\\.)*"'
# A pod is one replica, though each process in it may have an id of its own.
_INSTANCE_KEYS = ("k8s.pod.name", "k8s.pod.uid", "service.instance.id", "container.id", "host.name", "hostname", "ip")
_PORT_KEYS = ("server.port", "net.peer.port", "network.peer.port", "peer.port")
# It leaves out a URL's credentials, path and query.
_HOST = re.compile(r"(?:\w+://)?(?:[^/]*@)?(?P<host>\[[\w:]+\]|[^/?#:@]+)(?::(?P<port>\d+))?(?:[/?#]|$)")
_BARE_ADDRESS = re.compile(r"[\d.]+|\[.*|localhost")
_DEADLINE_EXCEEDED = "4"


class Span(NamedTuple):
    """Values are as the JSON has them. `tags` gives those of the span and of its process, when asked."""

    trace_id: Any
    span_id: Any
    parent_span_id: Any
    service_name: Any
    operation_name: Any
    span_kind: Any
    start: Any
    end_or_duration: Any
    sample_rate: Any
    instance_id: Any
    peer_name: Any
    span_status: Any
    tags: Callable[[], dict[str, Any]]


def open_traces(
    file: TextFile, name: str, format: str, spans_in: Callable[[Any], Iterator[Span]], times: list[str]
) -> Table:
    """`times` name the two columns of times. The tags near the head of the file are offered as columns too."""
    tags = re.findall(r'"key"\s*:\s*"([\w.-]+)"', file.head)
    for pairs in re.findall(rf'"tags"\s*:\s*\{{((?:{_STRING}|[^"}}])*)', file.head):
        tags += re.findall(rf'"([\w.-]+)"\s*:\s*(?:{_STRING})?', pairs)
    own = [*Span._fields[:6], *times, *Span._fields[8:-1]]

    def read(columns: list[str]) -> Iterator[RawBatch]:
        rows: list[tuple[Any, ...]] = []
        rejected: list[Rejected] = []
        wanted = [column for column in columns if column not in own]
        spans_read = 0

        def batch() -> RawBatch:
            values = dict(zip([*own, *wanted], zip(*rows, strict=True), strict=False))
            texts = {column: [None if v is None else str(v) for v in values.get(column, ())] for column in columns}
            positions = np.arange(spans_read - len(rows), spans_read) + 1
            return RawBatch({c: pa.array(each, pa.string()) for c, each in texts.items()}, positions, list(rejected))

        for document in read_documents(file, name):
            if isinstance(document, Rejected):
                rejected.append(Rejected(document.reason, document.positions, document.texts, "line"))
                continue
            try:
                for span in spans_in(document[1]):
                    rows.append((*span[:-1], *(map(span.tags().get, wanted) if wanted else ())))
                    spans_read += 1
                    if len(rows) == raw_table.ROWS_PER_BATCH:
                        yield batch()
                        rows, rejected = [], []
            except (AttributeError, TypeError, ValueError) as error:
                raise QnlogError(
                    f"{name} line {document[0]}, after span {spans_read}: this is not {format} JSON ({error}). "
                    "Export the traces again, or correct --format."
                ) from error
        yield batch()

    return Table(name, format, [*own, *(tag for tag in dict.fromkeys(tags) if tag not in own)], read, "span")


def lay_out_traces(table: Table, given: Mapping[str, str]) -> Decoder:
    return spans.lay_out(table, {"sample_rate": "sample_rate", "peer": "peer_name", **given})


def instance_in(tags: Mapping[str, Any]) -> Any:
    return next((tags[key] for key in _INSTANCE_KEYS if tags.get(key)), None)


def peer_in(tags: Mapping[str, Any]) -> str | None:
    """Names a client span's callee. A bare address keeps its port, since one host may have several services."""
    name = next((str(tags[key]) for key in spans.PEER_KEYS if tags.get(key)), None)
    port = next((tags[key] for key in _PORT_KEYS if tags.get(key)), None)
    if found := _HOST.match(name or str(tags.get("url.full") or tags.get("http.url") or "")):
        name, port = found["host"], found["port"] or port
    return f"{name}:{port}" if name and port and _BARE_ADDRESS.fullmatch(name) else name


def status_in(tags: Mapping[str, Any], is_error: bool, message: Any = None) -> str | None:
    """Says that a span failed, and what it gave as the cause, in which a timeout shows."""
    if not is_error:
        return None
    is_late = str(tags.get("rpc.grpc.status_code")) == _DEADLINE_EXCEEDED
    # A reply that says "Gateway Timeout" is a reply all the same.
    is_reply = tags.get("http.response.status_code") or tags.get("http.status_code")
    causes = (tags.get("error.type"), tags.get("otel.status_description"), message, is_late and "deadline")
    return " ".join(["error", *(str(each) for each in causes if each and not is_reply)])
