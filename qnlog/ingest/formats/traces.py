"""A tracer's JSON as a table of spans."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from qnlog.errors import QnlogError
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.files.line_blocks import Block, MarkedBlock
from qnlog.ingest.formats.containers.json_columns import NotJsonError, WrongShapeError, are_json, objects_in
from qnlog.ingest.formats.containers.json_text import Documents, document_blocks, in_pieces, is_one_a_line
from qnlog.ingest.formats.span_tags import Tags
from qnlog.ingest.shapes import spans
from qnlog.ingest.table.cells import Decoder
from qnlog.ingest.table.counted_table import CountedTable
from qnlog.ingest.table.raw_table import IndivisibleError, RawBatch, Rejected, Split, Table

Found = TypeVar("Found")
_STRING = r'"(?:[^"\\]|\\.)*"'

# The opening of a list whose items need nothing outside them. A Jaeger trace's spans need its processes.
_LIST_OF_WHOLES = re.compile(rb'\s*(\{\s*"result"\s*:\s*)?(\{\s*"(resourceSpans|batches|data)"\s*:\s*)?\[')


class Spans(NamedTuple):
    """Columns of text. `tags` are those of each span and of its process."""

    trace_id: pa.Array
    span_id: pa.Array
    parent_span_id: pa.Array
    service_name: pa.Array
    operation_name: pa.Array
    span_kind: pa.Array
    start: pa.Array
    end_or_duration: pa.Array
    sample_rate: pa.Array
    instance_id: pa.Array
    peer_name: pa.Array
    span_status: pa.Array
    tags: Tags


# It is given a column of JSON objects.
SpansIn = Callable[[pa.Array], Spans]


def blocks_to_share(file: TextFile, name: str) -> Iterator[Block | MarkedBlock]:
    """Blocks of documents, with a long document cut into several. Only a single pass can name a fault in them."""
    has_lines = is_one_a_line(file.head)
    for block in document_blocks(file, name):
        if isinstance(block, MarkedBlock) or (has_lines and block.data.find(b"\n", 0, -1) >= 0):
            yield block
        elif opening := _LIST_OF_WHOLES.match(block.data):
            yield from in_pieces(block, opening[0])
        else:
            yield block


def decode_block(
    block: Block, name: str, is_one_a_line: bool, decode: Callable[[pa.Array], Found]
) -> tuple[Found, list[Rejected]]:
    """Returns what `decode` finds in the block's objects, and the lines that are not JSON."""
    documents = Documents.of(block, name, is_one_a_line, None)
    try:
        return decode(objects_in(documents.texts)), documents.rejected
    except (NotJsonError, WrongShapeError):
        # Few blocks have a faulty line, and to look for one means parsing them all again.
        documents = Documents.of(block, name, is_one_a_line, are_json)
        return decode(objects_in(documents.texts)), documents.rejected


@dataclass(frozen=True)
class _BlockReader:
    """`own` names the columns of `Spans`. Any other column is a tag."""

    name: str
    format: str
    is_one_a_line: bool
    spans_in: SpansIn
    own: list[str]

    def read(self, columns: list[str], spans_before: int, block: Block | MarkedBlock) -> list[RawBatch]:
        try:
            found, rejected = decode_block(block.fetch(), self.name, self.is_one_a_line, self.spans_in)
        except WrongShapeError as error:
            raise self._first_fault(block.fetch(), spans_before) from error
        values = {each: found[self.own.index(each)] if each in self.own else found.tags.text(each) for each in columns}
        return [RawBatch(values, spans_before + 1 + np.arange(len(found.span_id)), rejected)]

    def read_split(self, columns: list[str], block: Block | MarkedBlock) -> list[RawBatch]:
        fetched = block.fetch()
        try:
            return self.read(columns, 0, fetched)
        except QnlogError as error:
            raise IndivisibleError from error

    def _first_fault(self, block: Block, spans_before: int) -> QnlogError:
        documents = Documents.of(block, self.name, self.is_one_a_line, are_json)

        def fault_up_to(last: int) -> str:
            try:
                self.spans_in(objects_in(documents.texts[: last + 1]))
            except WrongShapeError as error:
                return str(error)
            return ""

        row = bisect_left(range(len(documents.texts)), True, key=lambda last: bool(fault_up_to(last)))
        spans_before += len(self.spans_in(objects_in(documents.texts[:row])).span_id)
        return QnlogError(
            f"{self.name} line {documents.lines[row]}, after span {spans_before}: this is not {self.format} JSON "
            f"({fault_up_to(row)}). Export the traces again, or correct --format."
        )


def open_traces(file: TextFile, name: str, format: str, prepare: Callable[[], SpansIn], times: list[str]) -> Table:
    """`prepare` is called once, before any spans are read. `times` name the two columns of times.

    The tags near the head of the file are offered as columns too.
    """
    head = file.head
    tags = re.findall(r'"key"\s*:\s*"([\w.-]+)"', head)
    for pairs in re.findall(rf'"tags"\s*:\s*\{{((?:{_STRING}|[^"}}])*)', head):
        tags += re.findall(rf'"([\w.-]+)"\s*:\s*(?:{_STRING})?', pairs)
    own = [*Spans._fields[:6], *times, *Spans._fields[8:-1]]

    @cache
    def reader() -> _BlockReader:
        return _BlockReader(name, format, is_one_a_line(file.head), prepare(), own)

    def read(columns: list[str]) -> Iterator[RawBatch]:
        spans_read = 0
        for block in document_blocks(file, name):
            for batch in reader().read(columns, spans_read, block):
                spans_read += len(batch.positions)
                yield batch

    def splits(columns: list[str]) -> Iterator[Split]:
        for block in blocks_to_share(file, name):
            yield Split(partial(reader().read_split, columns, block), block.share)

    names = [*own, *(tag for tag in dict.fromkeys(tags) if tag not in own)]
    return CountedTable(name, format, names, read, "span", splits=splits)


def lay_out_traces(table: Table, given: Mapping[str, str]) -> Decoder:
    return spans.lay_out(table, {"sample_rate": "sample_rate", "peer": "peer_name", **given})
