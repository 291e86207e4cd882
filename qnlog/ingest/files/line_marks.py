"""Where a text file can be cut into blocks of whole lines. They are noted while its encoding is checked."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import Array

BYTES_PER_BLOCK = 12 * 2**20
SHORT_BLOCK = 1 / 4
_CHUNKS_IN_A_BLOCK = 12
_BYTES_CHECKED = 4096
_BYTES_SEARCHED = 2**19
# It unpacks several times as fast as gzip, and its frames can follow one another.
REPACKED = "lz4"


class Mark(NamedTuple):
    """The bytes and the line ends before it, and a checksum of the last few of those bytes.

    In a repacked copy, a frame begins there, `packed_at` that offset.
    """

    offset: int
    line_ends: int
    checked: int = 0
    checksum: int = 0
    packed_at: int = 0

    def follows(self, data: bytes) -> bool:
        return zlib.crc32(data[len(data) - self.checked :]) == self.checksum


@dataclass
class LineMarker:
    """It is given a file's bytes in chunks of `chunk_bytes`, and repacks them into `copy` if there is one."""

    copy: IO[bytes] | None = None
    _marks: list[Mark] = field(default_factory=lambda: [Mark(0, 0)])
    _end: Mark = field(default_factory=lambda: Mark(0, 0))
    _has_long_line: bool = False

    @property
    def chunk_bytes(self) -> int:
        return BYTES_PER_BLOCK // _CHUNKS_IN_A_BLOCK

    def add(self, chunk: bytes) -> None:
        cut, line_ends = chunk.rfind(b"\n") + 1, self._end.line_ends + count_line_ends(chunk)
        self._has_long_line |= not cut and len(chunk) == self.chunk_bytes

        def mark(begin: int, at: int) -> Mark:
            if self.copy and at > begin:
                self.copy.write(pa.compress(memoryview(chunk)[begin:at], REPACKED))
            checked, packed_at = chunk[max(at - _BYTES_CHECKED, 0) : at], self.copy.tell() if self.copy else 0
            return Mark(self._end.offset + at, line_ends, len(checked), zlib.crc32(checked), packed_at)

        if is_cut := cut > 0 and self._end.offset + len(chunk) >= len(self._marks) * BYTES_PER_BLOCK:
            self._marks.append(mark(0, cut))
        self._end = mark(cut if is_cut else 0, len(chunk))

    def marks(self) -> tuple[Mark, ...]:
        """None if a line is very long. A short last block is joined to the one before, which it can be judged by."""
        is_short = len(self._marks) > 1 and self._end.offset - self._marks[-1].offset < BYTES_PER_BLOCK * SHORT_BLOCK
        return () if self._has_long_line else (*self._marks[: len(self._marks) - is_short], self._end)


def count_line_ends(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def line_ends_in(data: memoryview) -> Iterator[Array]:
    """The offsets just after them. A piece at a time is searched, which stays in the processor's cache."""
    text = np.frombuffer(data, np.uint8)
    for first in range(0, len(text), _BYTES_SEARCHED):
        yield np.flatnonzero(text[first : first + _BYTES_SEARCHED] == ord("\n")) + (first + 1)
