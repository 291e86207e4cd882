"""Text logs with an entry a line, split into fields by a pattern."""

import codecs
import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.errors import QnlogError
from qnlog.ingest import ledger as reasons
from qnlog.ingest.encoding import TextFile
from qnlog.ingest.table import RawBatch, Rejected
from qnlog.ingest.values import as_numpy
from qnlog.stream.rows import Array

BYTES_PER_BATCH = 16 * 2**20
MOST_LINE_BYTES = 4 * 2**20
_GROUP = re.compile(r"\(\?P<(\w+)>")


def read_lines(file: TextFile, name: str, most_bytes: int = MOST_LINE_BYTES) -> Iterator[tuple[pa.Array, Array]]:
    """Batches of lines, each with its line end, and their numbers."""
    unfinished: list[bytes] = []
    number = 1

    def split(data: bytes) -> tuple[pa.Array, Array]:
        data = data.removeprefix(codecs.BOM_UTF8) if number == 1 else data
        ends = np.flatnonzero(np.frombuffer(data, np.uint8)[:-1] == ord("\n")) + 1
        offsets = np.concatenate([[0], ends, [len(data)]]).astype(np.int32)
        _check_length(np.diff(offsets), name, number, most_bytes)
        lines = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))
        return lines, np.arange(number, number + len(lines))

    for chunk in file.chunks(BYTES_PER_BATCH):
        if cut := chunk.rfind(b"\n") + 1:
            lines, numbers = split(b"".join([*unfinished, chunk[:cut]]))
            unfinished, number = [], number + len(lines)
            yield lines, numbers
        unfinished.append(chunk[cut:])
        _check_length(np.array([sum(map(len, unfinished))]), name, number, most_bytes)
    if any(unfinished):
        yield split(b"".join(unfinished))


def _check_length(lengths: Array, name: str, first_number: int, most_bytes: int) -> None:
    if lengths.max() > most_bytes:
        raise QnlogError(
            f"{name} line {first_number + int((lengths > most_bytes).argmax())} is longer than the limit of "
            f"{most_bytes // 2**20} MB. Remove it, or give a log with one entry a line."
        )


def fields_of(pattern: str) -> list[str]:
    return _GROUP.findall(pattern)


def read_fields(
    file: TextFile, name: str, pattern: str, columns: list[str], is_entry: Callable[[pa.Array], Array]
) -> Iterator[RawBatch]:
    """The pattern's named groups. Of the lines that do not match, `is_entry` says which were meant to."""
    wanted = _GROUP.sub(lambda group: group[0] if group[1] in columns else "(?:", pattern)
    for lines, numbers in read_lines(file, name):
        fields = pc.extract_regex(lines, wanted)
        matched, rejected = as_numpy(fields.is_valid()), []
        if not matched.all():
            fields = fields.drop_null()
            others = lines.filter(pa.array(~matched))
            rejected = reject(others, numbers[~matched], is_entry(others))
        yield RawBatch({column: fields.field(column) for column in columns}, numbers[matched], rejected)


def reject(lines: pa.Array, numbers: Array, is_entry: Array | bool = True) -> list[Rejected]:
    """Sorts lines that could not be used by reason. Blank ones are not counted."""
    text = pc.utf8_trim(lines, " \t\r\n\x00\x1a\ufeff")
    tests = {
        "": as_numpy(pc.equal(text, "")),
        reasons.COMMENT: as_numpy(pc.starts_with(text, "#")),
        reasons.CUT_SHORT: ~as_numpy(pc.ends_with(lines, "\n")),
        reasons.UNREADABLE_LINE: np.broadcast_to(is_entry, len(lines)),
    }
    found = np.select(list(tests.values()), range(len(tests)), len(tests))
    return [
        Rejected(reason, numbers[found == index], text.filter(pa.array(found == index)))
        for index, reason in enumerate([*tests, reasons.NOT_A_REQUEST])
        if reason and (found == index).any()
    ]
