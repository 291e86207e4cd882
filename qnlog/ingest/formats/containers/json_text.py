"""JSON within stated limits: one document, or one a line."""

import codecs
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.compiling import compiled, inlined
from qnlog.engine.rows import Array
from qnlog.errors import QnlogError
from qnlog.ingest.files import line_marks
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.files.line_blocks import Block, MarkedBlock, blocks_to_parse, read_blocks
from qnlog.ingest.formats.containers.lines import read_lines, reject, split_lines
from qnlog.ingest.parse.values import as_numpy
from qnlog.ingest.table.raw_table import Rejected

MAX_BYTES = 512 * 2**20
MAX_DEPTH = 200
_QUOTE, _BACKSLASH, _COMMA, _SPACE, _OPEN_LIST, _CLOSE_LIST, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\, []{}'
_SOUND, _BROKEN, _TOO_DEEP = range(3)


def recognizes(head: str) -> bool:
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*(null\s*,\s*)*[\[{])', head))


def check_depth(text: bytes, place: str) -> None:
    if _outlines(np.array([0, len(text)], np.int32), text)[0] == _TOO_DEEP:
        raise QnlogError(f"{place}: the JSON is nested deeper than the limit of {MAX_DEPTH}. Flatten or remove it.")


def _outlines(offsets: Array, text: bytes | pa.Buffer) -> Array:
    _judge_outlines(found := np.empty(len(offsets) - 1, np.int8), offsets, np.frombuffer(text, np.uint8))
    return found


@compiled(fills=1)
def _judge_outlines(found: Array, offsets: Array, text: Array) -> None:
    """A text is broken if it has no brackets, leaves some open, or has a comma before a closing one."""
    for row in range(len(found)):
        at, end = np.uint64(offsets[row]), np.uint64(offsets[row + 1])
        depth, deepest, before, has_stray_comma = 0, 0, np.uint8(0), False
        while at < end:
            byte = text[at]
            at += np.uint64(1)
            if byte == _QUOTE:
                at = _past_string(text, at, end)
            elif byte in (_OPEN_LIST, _OPEN_OBJECT):
                depth += 1
                deepest = max(deepest, depth)
            elif byte in (_CLOSE_LIST, _CLOSE_OBJECT):
                depth -= 1
                has_stray_comma |= bool(before == _COMMA)
            before = byte if byte > _SPACE else before
        is_broken = has_stray_comma or depth != 0 or deepest == 0
        found[row] = _TOO_DEEP if deepest > MAX_DEPTH else _BROKEN if is_broken else _SOUND


@inlined
def _past_string(text: Array, at: np.uint64, end: np.uint64) -> np.uint64:
    while at < end and text[at] != _QUOTE:
        at += np.uint64(1)
        if text[at - np.uint64(1)] == _BACKSLASH:
            at += np.uint64(1)
    return at + np.uint64(1)


def is_one_a_line(head: str) -> bool:
    """Documents spread over lines indent what is inside them, or open with a line that does not close."""
    first, *rest = head.strip().splitlines()[:3]
    return first.startswith("{") and (first.rstrip().endswith("}") or not rest)


def read_documents(file: TextFile, name: str) -> Iterator[tuple[int, Any] | Rejected]:
    """Each document and its line. Among several lines, one that is not JSON is rejected."""
    if not is_one_a_line(file.head):
        check_depth(text := _whole(file, name), name)
        yield 1, _parse(text, name, 1)
        return
    for lines, numbers in read_lines(file, name, MAX_BYTES):
        for number, line in zip(numbers.tolist(), lines.cast(pa.binary()), strict=True):
            text = line.as_py()
            check_depth(text, f"{name} line {number}")
            try:
                yield number, _parse(text, name, number) if number == 1 else json.loads(text)
            except json.JSONDecodeError:
                yield from reject(pa.array([text.decode()]), np.array([number]))


def document_blocks(file: TextFile, name: str) -> Iterator[Block | MarkedBlock]:
    """Blocks of whole documents, which can be parsed apart."""
    if not is_one_a_line(file.head):
        return iter([Block(_whole(file, name).removeprefix(codecs.BOM_UTF8), 1, 0, 1.0)])
    return blocks_to_parse(file, name) if file.marks else read_blocks(file, name, MAX_BYTES)


def in_pieces(block: Block, opening: bytes) -> Iterator[Block]:
    """Cuts a long document between the items of the list that it has open after `opening`.

    Each piece is a document with the same opening. A fault in one may be named at the wrong line and column.
    """
    data, length, first = block.data, line_marks.BYTES_PER_BLOCK, len(opening)
    closing, text = b"]" + b"}" * opening.count(b"{"), np.frombuffer(data, np.uint8)
    while len(data) - first > length and (comma := _comma_between_items(text, first, first + length)):
        yield Block(
            b"".join([opening, memoryview(data)[first:comma], closing]), 1, 0, block.share * (comma - first) / len(data)
        )
        first = comma + 1
    rest = Block(opening + data[first:], 1, 0, block.share * (len(data) - first) / len(data))
    yield rest if first > len(opening) else block


@compiled(fills=0)
def _comma_between_items(text: Array, first: int, least: int) -> int:
    """Returns the place of the first from `least` on, or 0 if the list ends before. An item begins at `first`."""
    at, end, depth, comma = np.uint64(first), np.uint64(len(text)), 0, 0
    while at < end and depth >= 0:
        byte = text[at]
        at += np.uint64(1)
        if byte == _QUOTE:
            at = _past_string(text, at, end)
        elif byte in (_OPEN_LIST, _OPEN_OBJECT):
            if comma >= least:
                return comma
            depth += 1
        elif byte in (_CLOSE_LIST, _CLOSE_OBJECT):
            depth -= 1
        elif byte == _COMMA and depth == 0:
            comma = int(at) - 1
    return 0


@dataclass(frozen=True)
class Documents:
    """The texts of a block's documents, the line on which each begins, and the lines that are not JSON."""

    texts: pa.Array
    lines: Array
    rejected: list[Rejected]

    @classmethod
    def of(cls, block: Block, name: str, is_one_a_line: bool, are_json: Callable[[pa.Array], Array] | None) -> Self:
        """Python's parser judges the texts whose brackets are amiss, and those that `are_json` does not pass."""
        if is_one_a_line:
            texts, lines = split_lines(block, name, MAX_BYTES)
        else:
            texts, lines = pa.array([block.data], pa.string()), np.array([1])
        _, offsets, data = texts.buffers()
        outlines = _outlines(np.frombuffer(offsets, np.int32, len(texts) + 1), data)
        for row in np.flatnonzero(outlines == _TOO_DEEP):
            check_depth(texts[row].as_py().encode(), f"{name} line {lines[row]}" if is_one_a_line else name)
        is_doubtful = (outlines == _BROKEN) | (~are_json(texts) if are_json else False)
        if not is_doubtful.any():
            return cls(texts, lines, [])
        rewritten = [_rewritten(texts[row].as_py(), name, lines[row]) for row in np.flatnonzero(is_doubtful)]
        mended = pc.replace_with_mask(texts, pa.array(is_doubtful), pa.array(rewritten, pa.string()))
        is_rejected = as_numpy(mended.is_null())
        rejected = reject(texts.filter(pa.array(is_rejected)), lines[is_rejected])
        return cls(mended.drop_null(), lines[~is_rejected], [replace(each, position_word="line") for each in rejected])


def _rewritten(text: str, name: str, line: int) -> bytes | None:
    """None if it is not JSON. A tracer that cuts a text short may leave half a character, which few parsers take."""
    try:
        document = _parse(text.encode(), name, 1) if line == 1 else json.loads(text)
    except json.JSONDecodeError:
        return None
    return json.dumps(document, ensure_ascii=False).encode(errors="replace")


def _whole(file: TextFile, name: str) -> bytes:
    chunks, length = [], 0
    for chunk in file.chunks():
        chunks.append(chunk)
        if (length := length + len(chunk)) > MAX_BYTES:
            raise QnlogError(
                f"{name} is one JSON document over the limit of {MAX_BYTES // 2**20} MB. Split it into several "
                "files, or write one document a line."
            )
    return b"".join(chunks)


def _parse(text: bytes, name: str, first_line: int) -> Any:
    try:
        return json.loads(text) if text.strip() else {}
    except json.JSONDecodeError as error:
        raise QnlogError(
            f"{name} line {first_line + error.lineno - 1}, column {error.colno}: this is not valid JSON ({error.msg}). "
            "Give a complete copy of it."
        ) from None
