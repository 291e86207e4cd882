"""A text file in blocks of whole lines, which can be parsed apart."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pyarrow as pa

from qnlog.errors import QnlogError
from qnlog.ingest.files import line_marks
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.files.line_marks import Mark
from qnlog.ingest.files.storage import not_the_same, open_bytes

MAX_LINE_BYTES = 4 * 2**20
_EDGES_IN_A_BLOCK = 200


@dataclass(frozen=True)
class Block:
    """`share` is how much of the file it is."""

    data: bytes
    first_line: int
    line_ends: int
    share: float

    def fetch(self) -> "Block":
        return self

    def edges(self) -> list["Block"]:
        """Its first lines and its last."""
        data, reach = self.data, line_marks.BYTES_PER_BLOCK // _EDGES_IN_A_BLOCK
        head, tail = data[: data.find(b"\n", reach) + 1], data[data.rfind(b"\n", 0, -reach) + 1 :]
        if not head or len(head) + len(tail) >= len(data):
            return [self]
        ends = line_marks.count_line_ends(tail)
        last = Block(tail, self.first_line + self.line_ends - ends, ends, 0)
        return [Block(head, self.first_line, line_marks.count_line_ends(head), 0), last]

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels to a worker compressed."""
        packed = pa.compress(self.data, "lz4", asbytes=True)
        return _unpacked, (packed, len(self.data), self.first_line, self.line_ends, self.share)


def _unpacked(packed: bytes, length: int, *fields: Any) -> Block:
    return Block(pa.decompress(packed, length, "lz4", asbytes=True), *fields)


@dataclass(frozen=True)
class MarkedBlock:
    """A block that is yet to be read. Another machine finds it in `origin`, if that is given."""

    location: str
    origin: str | None
    begin: Mark
    end: Mark
    share: float

    def fetch(self) -> Block:
        try:
            with open_bytes(self.location) as file:
                data = self._read_from(file)
        except (OSError, pa.ArrowException) as error:
            raise not_the_same(self.location, error) from error
        if len(data) != self.end.offset - self.begin.offset or not self.end.follows(data):
            raise not_the_same(self.location)
        return Block(data, self.begin.line_ends + 1, self.end.line_ends - self.begin.line_ends, self.share)

    def _read_from(self, file: pa.NativeFile) -> bytes:
        length = self.end.offset - self.begin.offset
        if not self.end.packed_at:
            return file.read_at(length, self.begin.offset)
        packed = file.read_at(self.end.packed_at - self.begin.packed_at, self.begin.packed_at)
        with pa.input_stream(pa.py_buffer(packed), line_marks.REPACKED) as stream:
            return stream.read(length)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.origin is None:
            return self.fetch().__reduce__()
        return MarkedBlock, (self.origin, self.origin, self.begin, self.end, self.share)


def blocks_to_parse(file: TextFile, name: str) -> Iterator[Block | MarkedBlock]:
    if not file.marks:
        return read_blocks(file, name)
    location, size = str(file.path), file.marks[-1].offset
    return (
        MarkedBlock(location, file.origin, begin, end, (end.offset - begin.offset) / size)
        for begin, end in pairwise(file.marks)
    )


def read_blocks(file: TextFile, name: str, most_line_bytes: int = MAX_LINE_BYTES) -> Iterator[Block]:
    """A short last block is joined to the one before, so that the last line has others to be judged by."""
    line, offset, reported, unfinished, is_last = 1, 0, 0, b"", False
    with pa.OSFile(str(file.path)) as raw, pa.input_stream(raw, compression=file.compression) as stream:
        size, chunk = raw.size(), stream.read(line_marks.BYTES_PER_BLOCK)
        while chunk and not is_last:
            ahead = stream.read(line_marks.BYTES_PER_BLOCK)
            if is_last := len(ahead) < line_marks.BYTES_PER_BLOCK * line_marks.SHORT_BLOCK:
                chunk += ahead
            cut = len(chunk) if is_last else chunk.rfind(b"\n") + 1
            if cut:
                data, unfinished = b"".join([unfinished, memoryview(chunk)[:cut]]), b""
                line_ends = line_marks.count_line_ends(data)
                reached = size if is_last else min(raw.tell() if file.compression else offset + len(data), size)
                yield Block(data, line, line_ends, (reached - reported) / size)
                line, offset, reported = line + line_ends, offset + len(data), reached
            unfinished, chunk = unfinished + chunk[cut:], ahead
            if len(unfinished) > most_line_bytes:
                raise too_long(name, line, most_line_bytes)


def too_long(name: str, line: int, most_bytes: int) -> QnlogError:
    return LongLineError(
        f"{name} line {line} is longer than the limit of {most_bytes // 2**20} MB. Remove it, or give a log with one "
        "entry a line."
    )


class LongLineError(QnlogError):
    pass
