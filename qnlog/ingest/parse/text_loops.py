"""Quick ways through the commonest columns of text: a few short names, paths, and plain numbers."""

import numpy as np
import pyarrow as pa

from qnlog.compiling import compiled
from qnlog.engine.numbering import Numbering, number_of
from qnlog.engine.rows import Array

MAX_DIGITS = 18
_MAX_WHOLE = 9 * 10**18
_ZERO, _DOT, _SLASH, _SPACE, _SEMICOLON, _QUERY, _FRAGMENT = b"0./ ;?#"
# Those of the 64-bit hash of Fowler, Noll and Vo, as signed numbers.
_HASH_BASIS, _HASH_PRIME = -3750763034362895579, 1099511628211
_MAX_NAMES = 10_000


def whole_numbers(column: pa.Array) -> Array | None:
    """None unless every value is digits alone, few enough, and with no zero in front."""
    if (buffers := buffers_of(column)) is None:
        return None
    return numbers if _read_whole_numbers(numbers := np.empty(len(column), np.int64), *buffers) else None


def plain_decimals(column: pa.Array) -> tuple[Array, Array] | None:
    """Whole parts and fractions. None unless every value is digits, with at most a point among them."""
    if (buffers := buffers_of(column)) is None:
        return None
    whole, fraction = np.empty(len(column), np.int64), np.empty(len(column))
    return (whole, fraction) if _read_decimals(whole, fraction, *buffers) else None


def few_names(column: pa.Array) -> tuple[pa.Array, Array] | None:
    """Each value once, and each row's place among them; or None if there are many. They are told apart by a hash."""
    if (buffers := buffers_of(column)) is None:
        return None
    places, first_rows = np.empty(len(column), np.uint32), np.empty(_MAX_NAMES + 1, np.int64)
    count = _number_names(places, first_rows, Numbering.with_room(_MAX_NAMES + 1), *buffers)
    return (column.take(first_rows[:count]), places) if count <= _MAX_NAMES else None


def like_paths(column: pa.Array) -> tuple[pa.Array, Array] | None:
    """One of each kind of path, and each row's place among them.

    Paths are alike that differ only in their queries, or in segments with three digits or more, their endings apart.
    """
    if (buffers := buffers_of(column)) is None:
        return None
    places, first_rows = np.empty(len(column), np.uint32), np.empty(len(column), np.int64)
    count = _number_paths(places, first_rows, Numbering.with_room(len(column)), *buffers)
    return column.take(first_rows[:count]), places


def buffers_of(column: pa.Array) -> tuple[Array, Array] | None:
    if column.type != pa.string() or not len(column) or column.null_count or column.buffers()[2] is None:
        return None
    _, offsets, text = column.buffers()
    return np.frombuffer(offsets, np.uint32, len(column) + 1, 4 * column.offset), np.frombuffer(text, np.uint8)


@compiled(fills=1)
def _read_whole_numbers(numbers: Array, offsets: Array, text: Array) -> int:
    for row in range(len(numbers)):
        number, first, end = 0, offsets[row], offsets[row + 1]
        if end == first or end - first > MAX_DIGITS or (text[first] == _ZERO and end - first > 1):
            return False
        for place in range(first, end):
            if not _ZERO <= text[place] <= _ZERO + 9:
                return False
            number = 10 * number + int(text[place]) - _ZERO
        numbers[row] = number
    return True


@compiled(fills=2)
def _read_decimals(wholes: Array, fractions: Array, offsets: Array, text: Array) -> int:
    for row in range(len(wholes)):
        whole, part, parts, digits, has_point = 0, 0, 1, 0, False
        for place in range(offsets[row], offsets[row + 1]):
            digit = np.int64(text[place]) - _ZERO
            if 0 <= digit <= 9 and has_point and parts < 10**MAX_DIGITS:
                part, parts = 10 * part + int(digit), 10 * parts
            elif 0 <= digit <= 9 and not has_point and digits <= MAX_DIGITS and whole < _MAX_WHOLE // 10:
                whole, digits = 10 * whole + int(digit), digits + 1
            elif digit == _DOT - _ZERO and not has_point:
                has_point = True
            else:
                return False
        if not digits:
            return False
        wholes[row], fractions[row] = whole, part / parts
    return True


@compiled(fills=3)
def _number_names(places: Array, first_rows: Array, numbering: Numbering, offsets: Array, text: Array) -> int:
    count = 0
    for row in range(len(places)):
        hashed = np.int64(_HASH_BASIS)
        for place in range(offsets[row], offsets[row + 1]):
            hashed = (hashed ^ text[place]) * _HASH_PRIME
        places[row] = number_of(numbering, hashed)  # type: ignore[arg-type]
        if places[row] == count:
            first_rows[count] = row
            count += 1
            if count == len(first_rows):
                break
    return count


@compiled(fills=3)
def _number_paths(places: Array, first_rows: Array, numbering: Numbering, offsets: Array, text: Array) -> int:
    count = 0
    for row in range(len(places)):
        hashed = segment = ending = np.int64(_HASH_BASIS)
        digits, has_dot = 0, False
        for place in range(offsets[row], offsets[row + 1] + 1):
            byte = np.int64(text[place]) if place < offsets[row + 1] else np.int64(_QUERY)
            if byte in (_SLASH, _SPACE, _SEMICOLON, _QUERY, _FRAGMENT):
                own = segment if digits < 3 else ~ending if has_dot else np.int64(0)
                hashed = (((hashed ^ own) * _HASH_PRIME) ^ byte) * _HASH_PRIME
                segment, digits, has_dot = np.int64(_HASH_BASIS), 0, False
                if byte == _QUERY:
                    break
                continue
            digits += _ZERO <= byte <= _ZERO + 9  # type: ignore[assignment]
            has_dot |= bool(byte == _DOT)
            segment = (segment ^ byte) * _HASH_PRIME
            ending = np.int64(_HASH_BASIS) if byte == _DOT else (ending ^ byte) * _HASH_PRIME
        places[row] = number_of(numbering, hashed)  # type: ignore[arg-type]
        if places[row] == count:
            first_rows[count] = row
            count += 1
    return count
