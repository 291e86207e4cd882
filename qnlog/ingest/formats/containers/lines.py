"""Text logs with an entry a line, split into fields by a pattern."""

import codecs
import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import Array
from qnlog.ingest.files import line_marks
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.files.line_blocks import MAX_LINE_BYTES, Block, read_blocks, too_long
from qnlog.ingest.parse.match_loop import extract_groups
from qnlog.ingest.parse.values import as_numpy
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.raw_table import RawBatch, Rejected, Split, splits_of

_GROUP = re.compile(r"\(\?P<(\w+)>")
# Any pattern has this field too: the lines after an entry that are none themselves.
FOLLOWING = "following"
ISO_TIME = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:?\d\d)"
COMMON_TIME = r"\[(?P<time>\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [+-]\d{4})\]"


def read_lines(file: TextFile, name: str, most_bytes: int = MAX_LINE_BYTES) -> Iterator[tuple[pa.Array, Array]]:
    """Batches of lines, each with its line end, and their numbers."""
    return (split_lines(block, name, most_bytes) for block in read_blocks(file, name, most_bytes))


def split_lines(block: Block, name: str, most_bytes: int = MAX_LINE_BYTES) -> tuple[pa.Array, Array]:
    data = block.data.removeprefix(codecs.BOM_UTF8) if block.first_line == 1 else block.data
    offsets = np.concatenate([[0], *line_marks.line_ends_in(memoryview(data)[:-1]), [len(data)]]).astype(np.int32)
    if (is_long := np.diff(offsets) > most_bytes).any():
        raise too_long(name, block.first_line + int(is_long.argmax()), most_bytes)
    lines = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))
    return lines, np.arange(block.first_line, block.first_line + len(lines))


def fields_of(pattern: str) -> list[str]:
    return _GROUP.findall(pattern)


def field_splits(
    file: TextFile,
    name: str,
    pattern: str,
    columns: list[str],
    is_entry: Callable[[pa.Array], Array] | None = None,
    comment_mark: str = "#",
) -> Iterator[Split]:
    """The pattern's named groups. Of the lines that do not match, `is_entry` says which were meant to, if not all."""
    return splits_of(file, name, partial(read_fields, name, pattern, columns, is_entry, comment_mark))


def read_fields(
    name: str,
    pattern: str,
    columns: list[str],
    is_entry: Callable[[pa.Array], Array] | None,
    comment_mark: str,
    block: Block,
) -> Iterator[RawBatch]:
    lines, numbers = split_lines(block, name)
    fields = extract_groups(lines, _GROUP.sub(lambda group: group[0] if group[1] in columns else "(?:", pattern))
    matched, rejected = as_numpy(fields.is_valid()), []
    if not matched.all():
        fields = fields.drop_null()
        others = lines.filter(pa.array(~matched))
        rejected = reject(others, numbers[~matched], is_entry(others) if is_entry else True, comment_mark)
    values = {each: following(lines, matched) if each == FOLLOWING else fields.field(each) for each in columns}
    yield RawBatch(values, numbers[matched], rejected)


def following(lines: pa.Array, is_entry: Array, is_wanted: Array | bool = True) -> pa.Array:
    """For each entry, the wanted lines between it and the next, as one text."""
    is_wanted = ~is_entry & is_wanted
    ends = np.append(np.cumsum(is_wanted)[is_entry], is_wanted.sum()).astype(np.int32)
    return pc.binary_join(pa.ListArray.from_arrays(ends, lines.filter(pa.array(is_wanted))), "")


def reject(
    lines: pa.Array,
    numbers: Array,
    is_entry: Array | bool = True,
    comment_mark: str = "#",
    other: str = reasons.NOT_A_REQUEST,
) -> list[Rejected]:
    """Sorts lines that could not be used by reason. Blank ones are not counted."""
    text = pc.utf8_trim(lines, " \t\r\n\x00\x1a\ufeff")
    tests = {
        "": as_numpy(pc.equal(text, "")),
        reasons.COMMENT: as_numpy(pc.starts_with(text, comment_mark)),
        reasons.CUT_SHORT: ~as_numpy(pc.ends_with(lines, "\n")),
        reasons.UNREADABLE_LINE: np.broadcast_to(is_entry, len(lines)),
    }
    found = np.select(list(tests.values()), range(len(tests)), len(tests))
    return [
        Rejected(reason, numbers[found == index], text.filter(pa.array(found == index)))
        for index, reason in enumerate([*tests, other])
        if reason and (found == index).any()
    ]


def holding(mark: str, lines: pa.Array) -> Array:
    return as_numpy(pc.match_substring(lines, mark))
