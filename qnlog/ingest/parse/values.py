"""Columns of names, ids and numbers, in whatever type the file has them."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.compiling import compiled
from qnlog.engine.rows import NONE, SECOND, Array, unsigned
from qnlog.formatting import same_name
from qnlog.ingest.parse.text_loops import few_names, plain_decimals
from qnlog.ingest.parse.vocabulary import NOT_AN_EVENT, event_kind

_NO_VALUE = ["", "-", "null", "none", "nan", "nat", "na", "n/a", "\\n", "<na>"]
_MAX_NANOSECONDS = 9e18
# Up to here, a float holds seconds to the nanosecond.
_EXACT_AS_A_FLOAT = 1e6
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?$"
UNIT_WORDS = {
    "d": "d|days?",
    "h": "h|hrs?|hours?",
    "m": "m|mins?|minutes?",
    "s": "s|secs?|seconds?|segundos|sekunden|secondes|秒|сек",
    "ms": "ms|msecs?|millis|millisecs?|milliseconds?|毫秒|мс",
    "us": "us|µs|μs|usecs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanoseconds?",
}
_UNIT_OF_PART = {
    "d": 86400 * SECOND,
    "h": 3600 * SECOND,
    "m": 60 * SECOND,
    "s": SECOND,
    "ms": 10**6,
    "us": 10**3,
    "ns": 1,
}
_UNIT_OF_PART |= {"hours": 3600 * SECOND, "minutes": 60 * SECOND, "seconds": SECOND}
# ISO 8601 puts a P before its days, and a T before the rest.
_WITH_UNITS = "^p?{}(?:{})?$".format(
    "".join(rf"(?:t?(?P<{name}>\d+(?:\.\d+)?(?:e-\d+)?) ?(?:{words}),? ?)?" for name, words in UNIT_WORDS.items()),
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?)",
)


def as_text(column: pa.Array) -> pa.Array:
    """Trimmed text, with "" for null."""
    if pa.types.is_dictionary(column.type):
        return as_text(column.dictionary).take(column.indices).fill_null("")
    if pa.types.is_fixed_size_binary(getattr(column.type, "storage_type", column.type)):
        column = pa.array(
            [value.hex() if isinstance(value, bytes) else value and str(value) for value in column.to_pylist()]
        )
    if pa.types.is_floating(column.type):
        # pandas turns whole-number ids into floats once one is missing.
        whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**62))
        column = pc.if_else(whole, column.cast(pa.int64(), safe=False).cast(pa.string()), column.cast(pa.string()))
    text = pc.utf8_trim(column.cast(pa.string()).fill_null(""), " \t\r\n\x00\xa0\ufeff")
    # A space after the delimiter makes the CSV reader keep a field's quotes.
    return pc.replace_substring_regex(text, '^"([^"]*)"$', r"\1") if pc.starts_with(text, '"').true_count else text


def is_blank(text: pa.Array) -> Array:
    return as_numpy(pc.is_in(pc.utf8_lower(text), pa.array(_NO_VALUE)))


def as_numpy(column: pa.Array) -> Array:
    return column.to_numpy(zero_copy_only=False)


def distinct(column: pa.Array) -> tuple[pa.Array, Array]:
    """Each value once, as text, and each row's place among them."""
    values, rows = _encoded(column)
    return as_text(values), rows


def among_distinct(column: pa.Array) -> tuple[pa.Array, Array]:
    """As `distinct`, but a column that is encoded already keeps its values, though some may be alike or in no row."""
    if pa.types.is_dictionary(column.type) and not column.null_count:
        return as_text(column.dictionary), as_numpy(column.indices)
    return distinct(column)


def _encoded(column: pa.Array) -> tuple[pa.Array, Array]:
    encoded = pc.dictionary_encode(column if column.type == pa.string() else as_text(column), null_encoding="encode")
    return encoded.dictionary, as_numpy(encoded.indices)


def map_names(column: pa.Array, codes_of: Callable[[list[str]], list[int]], dtype: type) -> Array:
    """A code for each row.

    `codes_of` is given the distinct values that are in use, in the order of their first rows.
    """
    if pa.types.is_dictionary(column.type) and not column.null_count:
        names, rows = column.dictionary, as_numpy(column.indices)
    else:
        names, rows = few_names(column) or _encoded(column)
    rows, used = unsigned(rows if rows.itemsize == 4 else rows.astype(np.int32)), np.empty(len(names), np.int64)
    codes, found = np.zeros(len(names), np.int16), np.empty(len(rows), np.int16)
    used = used[: _list_used(used, np.zeros(len(used), bool), rows)]
    codes[used] = codes_of(list(map(same_name, as_text(names.take(used)).to_pylist())))
    _look_up(found, codes, rows)
    return found.astype(dtype, copy=False)


@compiled(fills=2)
def _list_used(used: Array, is_seen: Array, rows: Array) -> int:
    count = 0
    for index in rows:
        if count == len(used):
            break
        if not is_seen[index]:
            is_seen[index], used[count] = True, index
            count += 1
    return count


@compiled(fills=1)
def _look_up(found: Array, codes: Array, rows: Array) -> None:
    for row in range(len(rows)):
        found[row] = codes[rows[row]]


def mostly_event_words(column: pa.Array) -> bool:
    counts = pc.value_counts(as_text(column))
    commonest = counts.take(pc.array_sort_indices(counts.field("counts"), "descending")[:100]).to_pylist()
    return sum(each["counts"] for each in commonest if event_kind(each["values"]) != NOT_AN_EVENT) > len(column) / 2


def as_floats(column: pa.Array) -> Array:
    """NaN where there is no number. A percent sign is ignored."""
    if pa.types.is_duration(column.type):
        return as_numpy(column.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), safe=False)) / SECOND
    whole, fraction = split_numbers(pc.utf8_rtrim(as_text(column), "% \xa0\u202f"))
    return np.where(whole == NONE, np.nan, whole + fraction)


def as_durations(column: pa.Array, unit: int | None) -> Array:
    """Nanoseconds, with NONE for what is missing, negative or unreadable."""
    if pa.types.is_duration(column.type):
        nanoseconds = as_numpy(column.cast(pa.duration("ns")).cast(pa.int64()).fill_null(NONE))
    elif is_numeric(column.type):
        nanoseconds = to_nanoseconds(*split_numbers(column), unit or SECOND)
    else:
        text, rows = among_distinct(column)
        nanoseconds, is_bare = np.full(len(text), NONE), pc.invert(pc.ends_with(text, "s"))
        nanoseconds[as_numpy(is_bare)] = to_nanoseconds(*split_numbers(text.filter(is_bare)), unit or SECOND)
        if (is_left := nanoseconds == NONE).any():
            nanoseconds[is_left] = _with_own_units(text.filter(pa.array(is_left)))
        nanoseconds = nanoseconds[rows]
    return np.where(nanoseconds < 0, NONE, nanoseconds)


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _with_own_units(text: pa.Array) -> Array:
    """Durations such as 33ms, 1m2.5s, 0:01:02, 1 days 00:01:02 or PT1M2S."""
    text = pc.utf8_lower(text)
    if pc.match_substring(text, ",").true_count:
        text = pc.replace_substring_regex(text, r"(\d),(\d{3}[^\d])", r"\1\2")
        text = pc.replace_substring_regex(text, r"(\d),(\d)", r"\1.\2")
    # Most have one number and one unit, which need no search.
    numbers = pc.utf8_rtrim(text, "abcdefghijklmnopqrstuvwxyzµμ ")
    is_plain = pc.match_substring_regex(numbers, r"^\d+(\.\d+)?$")
    total, is_given = np.zeros(len(text)), np.zeros(len(text), bool)
    if is_plain.true_count:
        units, kinds = distinct(pc.ascii_ltrim(text.filter(is_plain), "0123456789."))
        each = np.append(*_sum_of_parts(pc.binary_join_element_wise("1", units, ""))).reshape(2, -1)[:, kinds]
        total[as_numpy(is_plain)] = as_numpy(numbers.filter(is_plain).cast(pa.float64())) * each[0]
        is_given[as_numpy(is_plain)] = each[1]
    if is_plain.false_count:
        total[~as_numpy(is_plain)], is_given[~as_numpy(is_plain)] = _sum_of_parts(text.filter(pc.invert(is_plain)))
    return np.where(
        is_given & (total < _MAX_NANOSECONDS), np.rint(total.clip(max=_MAX_NANOSECONDS)).astype(np.int64), NONE
    )


def _sum_of_parts(text: pa.Array) -> tuple[Array, Array]:
    """Returns nanoseconds, and which values are durations at all."""
    parts, total, is_given = pc.extract_regex(text, _WITH_UNITS), np.zeros(len(text)), np.zeros(len(text), bool)
    for name, unit in _UNIT_OF_PART.items():
        part = pc.if_else(parts.is_valid(), parts.field(name), "")
        is_given |= as_numpy(pc.not_equal(part, ""))
        total += unit * as_numpy(pc.if_else(pc.equal(part, ""), "0", part).cast(pa.float64()))
    return total, is_given


def split_numbers(column: pa.Array) -> tuple[Array, Array]:
    """Whole parts (NONE where there is no number) and fractions. One float could not hold epoch nanoseconds."""
    if pa.types.is_integer(column.type):
        return as_numpy(column.cast(pa.int64(), safe=False).fill_null(NONE)), np.zeros(len(column))
    if pa.types.is_floating(column.type):
        # The shortest text of a float is what was meant; its binary value is off by up to 120 ns at epoch seconds.
        column = column.cast(pa.string())
    if plain := split_plain_numbers(column) or split_plain_numbers(text := as_text(column)):
        return plain
    text = pc.replace_substring(_without_thousands_separators(text), ",", ".")
    value = as_numpy(pc.if_else(pc.match_substring_regex(text, _NUMBER), text, "nan").cast(pa.float64()))
    usable = np.abs(value) < _MAX_NANOSECONDS
    value = np.where(usable, value, 0)
    whole, fraction = np.trunc(value).astype(np.int64), value - np.trunc(value)
    if (np.abs(value) > _EXACT_AS_A_FLOAT).any():
        parts = pc.extract_regex(pc.if_else(pa.array(usable), text, ""), r"^(?P<whole>\d{1,19})\.?(?P<fraction>\d*)$")
        found = parts.is_valid()
        whole[as_numpy(found)] = as_numpy(parts.field("whole").filter(found).cast(pa.int64()))
        digits = pc.binary_join_element_wise("0.", parts.field("fraction").filter(found), "")
        fraction[as_numpy(found)] = as_numpy(digits.cast(pa.float64()))
    return np.where(usable, whole, NONE), fraction


def split_plain_numbers(column: pa.Array) -> tuple[Array, Array] | None:
    """As `split_numbers`, but None unless every value is digits, with at most a point among them."""
    plain = plain_decimals(column[:1]) and plain_decimals(column)
    if not plain or (plain[0] + plain[1]).max() > _EXACT_AS_A_FLOAT or not plain[1].any():
        return plain
    # A small number's parts must add up to the float that its text stands for.
    fraction, whole = np.modf(as_numpy(column.cast(pa.float64())))
    return whole.astype(np.int64), fraction


def _without_thousands_separators(text: pa.Array) -> pa.Array:
    """Removes those that cannot be decimal marks."""
    if not pc.match_substring_regex(text, r"\d[,'\x{a0}\x{202f} ]\d|\..*\.").true_count:
        return text
    for mark, decimal in ((",", r"\."), (r"\.", ","), (r"['\x{a0}\x{202f} ]", "[.,]")):
        groups = rf"(({mark}\d{{3}})+{decimal}\d*|({mark}\d{{3}}){{{1 if ' ' in mark else 2},}})"
        is_grouped = pc.match_substring_regex(text, rf"^\d{{1,3}}{groups}$")
        text = pc.if_else(is_grouped, pc.replace_substring_regex(text, mark, ""), text)
    return text


def to_nanoseconds(whole: Array, fraction: Array, unit: int | Array) -> Array:
    usable = (whole != NONE) & (np.abs(whole.astype(float)) * unit < _MAX_NANOSECONDS)
    return np.where(usable, whole * unit + np.rint(fraction * unit).astype(np.int64), NONE)


def whole_to_nanoseconds(column: pa.Array, unit: int) -> Array:
    whole = as_numpy(column.fill_null(NONE) if column.null_count else column)
    is_usable = max(-int(whole.min(initial=0)), int(whole.max(initial=0))) * unit < _MAX_NANOSECONDS
    return whole * unit if is_usable else to_nanoseconds(whole, np.zeros(len(whole)), unit)
