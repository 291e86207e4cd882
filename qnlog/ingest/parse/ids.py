"""Columns of ids, as numbers."""

import numpy as np
import pyarrow as pa

from qnlog.compiling import compiled, inlined
from qnlog.engine.rows import NONE, Array
from qnlog.ingest.parse.text_loops import MAX_DIGITS, buffers_of, whole_numbers
from qnlog.ingest.parse.values import as_numpy, as_text, is_blank

_State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
_KEY = int.from_bytes(b"01234567", "little"), int.from_bytes(b"89123456", "little")
_ZERO = ord("0")
_LONGEST_BLANK = len("null")


def as_ids(column: pa.Array) -> Array:
    """int64 ids: whole numbers as themselves, so that a log in id order needs no sort, and other text hashed."""
    if pa.types.is_integer(column.type):
        numbers = as_numpy(column.drop_null() if column.null_count else column)
        if numbers.min(initial=0) >= 0 and numbers.max(initial=0) < 10**18:
            return (
                as_numpy(column.cast(pa.int64()).fill_null(NONE))
                if column.null_count
                else numbers.astype(np.int64, copy=False)
            )
    if (plain := whole_numbers(column)) is not None:
        return plain
    text, ids = as_text(column), np.full(len(column), NONE)
    if buffers := buffers_of(text):
        _read_ids(ids, *buffers)
        short = np.flatnonzero((np.diff(buffers[0]) <= _LONGEST_BLANK) & (ids < 0))
        ids[short[is_blank(text.take(short))]] = NONE
    return ids


@compiled(fills=1)
def _read_ids(ids: Array, offsets: Array, text: Array) -> None:
    """Hashes are negative, so that none meets a number."""
    for row in range(len(ids)):
        number, first, end = 0, np.int64(offsets[row]), np.int64(offsets[row + 1])
        is_number = 0 < end - first <= MAX_DIGITS and (text[first] != _ZERO or end - first == 1)
        for place in range(first, end if is_number else first):
            is_number &= _ZERO <= text[place] <= _ZERO + 9
            number = 10 * number + int(text[place]) - _ZERO
        ids[row] = number if is_number else -1 - np.int64(_hash(text, first, end) >> np.uint64(2))


@inlined
def _hash(text: Array, first: np.int64, end: np.int64) -> np.uint64:
    """The same as pandas' `hash_array`, which holds the interpreter: SipHash-2-4, and then SplitMix's last step."""
    state = (
        np.uint64(_KEY[0] ^ 0x736F6D6570736575),
        np.uint64(_KEY[1] ^ 0x646F72616E646F6D),
        np.uint64(_KEY[0] ^ 0x6C7967656E657261),
        np.uint64(_KEY[1] ^ 0x7465646279746573),
    )
    for begin in range(first, end + 1, 8):
        word = np.uint64(end - first) << np.uint64(56) if end - begin < 8 else np.uint64(0)
        for byte in range(min(int(end - begin), 8)):
            word |= np.uint64(text[np.uint64(begin + byte)]) << np.uint64(8 * byte)
        state = _round(_round((state[0], state[1], state[2], state[3] ^ word)))
        state = (state[0] ^ word, state[1], state[2], state[3])
    state = _round(_round(_round(_round((state[0], state[1], state[2] ^ np.uint64(0xFF), state[3])))))
    hashed = state[0] ^ state[1] ^ state[2] ^ state[3]
    hashed = (hashed ^ (hashed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    hashed = (hashed ^ (hashed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return hashed ^ (hashed >> np.uint64(31))


@inlined
def _round(state: _State) -> _State:
    """The names are those of SipHash's paper."""
    v0, v1, v2, v3 = state
    v0, v2 = v0 + v1, v2 + v3
    v0, v1, v3 = _rotated(v0, 32), _rotated(v1, 13) ^ v0, _rotated(v3, 16) ^ v2
    v0, v2 = v0 + v3, v2 + v1
    return v0, _rotated(v1, 17) ^ v2, _rotated(v2, 32), _rotated(v3, 21) ^ v0


@inlined
def _rotated(word: np.uint64, bits: int) -> np.uint64:
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))
