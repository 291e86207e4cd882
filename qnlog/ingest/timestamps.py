"""Columns of times, as nanoseconds since the epoch."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.errors import QnlogError
from qnlog.ingest.dates import parse_dates
from qnlog.ingest.values import as_numpy, as_text, is_blank, split_numbers, to_nanoseconds
from qnlog.ingest.vocabulary import unit_name
from qnlog.options import Instant
from qnlog.stream.rows import NONE, SECOND, Array

# Why a row has no time, in place of the time. A blank is NONE.
UNREADABLE = NONE + 1
AMBIGUOUS = NONE + 2

# Below this, a number is time since the log began rather than since the epoch: it falls in 1970 to 1973.
RELATIVE_BELOW = 10**8 * SECOND
_ROUNDED_BY_SPREADSHEET = r"^\d[.,]\d{1,6}[eE]\+?(09|1\d)$"
_NUMBER_LIKE = r"^[+-]?(\d*|\d{1,3}([.,'\x{a0}\x{202f} ]\d{3})+)([.,]\d*)?([eE][+-]?\d+)?$"
_NANOSECONDS_IN = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}


class RoundedTimeError(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


@dataclass
class TimeParser:
    """Parses one column, batch by batch, and keeps the `forms` that it has met."""

    zone: tzinfo
    is_day_first: Callable[[], bool]
    unit: int | None = None
    forms: set[str] = field(default_factory=set)

    def parse(self, column: pa.Array) -> Array:
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("s"))
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            return self._from_typed(column)
        if pa.types.is_integer(column.type):
            return self._from_numbers(column)
        if pa.types.is_floating(column.type):
            return np.where(as_numpy(column.is_null(nan_is_null=True)), NONE, self._from_numbers(column))
        if pa.types.is_string(column.type) and (times := self._from_clean_iso(column)) is not None:
            return times
        text = as_text(column)
        times = np.full(len(text), NONE)
        is_number = as_numpy(pc.match_substring_regex(text, _NUMBER_LIKE))
        filled = ~is_blank(text)
        if (rounded := pc.index(pc.match_substring_regex(text, _ROUNDED_BY_SPREADSHEET), True).as_py()) >= 0:
            raise RoundedTimeError(rounded)
        for chosen, parse in ((filled & is_number, self._from_numbers), (filled & ~is_number, self._from_dates)):
            if chosen.any():
                times[chosen] = parse(text.filter(pa.array(chosen)))
        return times

    def _from_typed(self, column: pa.Array) -> Array:
        times = to_nanoseconds(*split_numbers(column.cast(pa.int64())), _NANOSECONDS_IN[column.type.unit])
        if pa.types.is_duration(column.type):
            self.forms.add("time since the log began")
            return times
        return self._with_offset(times) if column.type.tz else self._in_zone(times)

    def _from_clean_iso(self, text: pa.Array) -> Array | None:
        for kind in (pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
            try:
                text[:1].cast(kind)
                return self._from_typed(text.cast(kind)) if len(text) else np.array([], np.int64)
            except pa.ArrowInvalid:
                continue
        return None

    def _from_numbers(self, column: pa.Array) -> Array:
        whole, fraction = split_numbers(column)
        # Any date from 1973 to 5138 has a different number of digits in each unit.
        units = np.array([SECOND, 10**6, 10**3, 1])[np.searchsorted([1e11, 1e14, 1e17], whole, side="right")]
        times = to_nanoseconds(whole, fraction, self.unit or units)
        known = times != NONE
        if (is_epoch := times >= RELATIVE_BELOW).any():
            self.forms.add(f"{unit_name(self.unit or int(units[is_epoch.argmax()]))} since the epoch")
        elif known.any():
            self.forms.add(f"{unit_name(self.unit or SECOND)} since the log began")
        return np.where(known | as_numpy(column.is_null()), times, UNREADABLE)

    def _from_dates(self, text: pa.Array) -> Array:
        if (clean := self._from_clean_iso(text)) is not None:
            return clean
        times, has_offset = parse_dates(text, self.is_day_first)
        readable = times != NONE
        for chosen, place in ((readable & has_offset, self._with_offset), (readable & ~has_offset, self._in_zone)):
            if chosen.any():
                times[chosen] = place(times[chosen])
        return np.where(readable, times, UNREADABLE)

    def _with_offset(self, times: Array) -> Array:
        self.forms.add("dates with an offset")
        return times

    def _in_zone(self, wall_times: Array) -> Array:
        self.forms.add(f"dates with no offset, taken as {self.zone}")
        if str(self.zone) == "UTC":
            return wall_times
        import pandas as pd

        local = pd.DatetimeIndex(wall_times.view("M8[ns]")).tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
        return np.where(local.isna() & (wall_times != NONE), AMBIGUOUS, local.to_numpy("M8[ns]").view(np.int64))


def parse_instant(value: Instant, option: str, zone: tzinfo) -> int:
    def refuse_numeric_date() -> bool:
        raise QnlogError(f'{option}: "{value}" could have the day or the month first. Write it like 2026-03-04T12:00.')

    text = value.isoformat() if isinstance(value, datetime) else str(value)
    try:
        time = int(TimeParser(zone, refuse_numeric_date).parse(pa.array([text]))[0])
    except RoundedTimeError:
        time = int(TimeParser(zone, refuse_numeric_date).parse(pa.array([float(text.replace(",", "."))]))[0])
    if time == AMBIGUOUS:
        raise QnlogError(f'{option}: summer time repeats or skips "{value}" in {zone}. Add an offset, such as +01:00.')
    if time in (NONE, UNREADABLE):
        raise QnlogError(f'{option}: "{value}" is not a time. Write it like 2026-03-04T12:00, or as seconds.')
    return time
