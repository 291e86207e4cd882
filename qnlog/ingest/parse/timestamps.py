"""Columns of times, as nanoseconds since the epoch."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NEVER, NONE, SECOND, Array
from qnlog.errors import QnlogError
from qnlog.ingest.parse.dates import parse_dates
from qnlog.ingest.parse.summer_time import UNSETTLED, ClockChanges
from qnlog.ingest.parse.values import (
    as_numpy,
    distinct,
    is_blank,
    split_numbers,
    split_plain_numbers,
    to_nanoseconds,
    whole_to_nanoseconds,
)
from qnlog.ingest.parse.vocabulary import unit_name
from qnlog.options import Instant, Options

# Why a row has no time, in place of the time. A blank is NONE.
UNREADABLE = NONE + 1
AMBIGUOUS = NONE + 2

# Below this, a number is time since the log began rather than since the epoch: it falls in 1970 to 1973.
RELATIVE_BELOW = 10**8 * SECOND
TIME_OF_DAY = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?"
# What Unix, Go, MySQL, SQL Server and others write for a time that has not come yet.
ZERO_TIME = r"0(\.0+)?|-1|(0001-01-01|0000-00-00|1970-01-01|1900-01-01|9999-12-31)([ T]\d\d:\d\d.*)?"
_ROUNDED_BY_SPREADSHEET = r"^\d[.,]\d{1,6}[eE]\+?(09|1\d)$"
_NUMBER_LIKE = r"^[+-]?(\d*|\d{1,3}([.,'\x{a0}\x{202f} ]\d{3})+)([.,]\d*)?([eE][+-]?\d+)?$"
_WITH_OFFSET = "dates with an offset"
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
    clock_changes: ClockChanges = field(default_factory=ClockChanges)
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
        if plain := split_plain_numbers(column):
            return self._from_parts(*plain)
        if pa.types.is_floating(column.type):
            return np.where(as_numpy(column.is_null(nan_is_null=True)), NONE, self._from_numbers(column))
        if pa.types.is_string(column.type) and len(column) and (clean := _as_clean_iso(column)) is not None:
            return self._from_typed(clean)
        # Busy logs repeat their timestamps, and each distinct one is read once.
        text, rows = distinct(column)
        if (rounded := pc.index(pc.match_substring_regex(text, _ROUNDED_BY_SPREADSHEET), True).as_py()) >= 0:
            raise RoundedTimeError(int((rows == rounded).argmax()))
        times, is_wall = np.full(len(text), NONE), np.zeros(len(text), bool)
        filled = ~is_blank(text)
        is_number = filled & as_numpy(pc.match_substring_regex(text, _NUMBER_LIKE))
        if is_number.any():
            times[is_number] = self._from_numbers(text.filter(pa.array(is_number)))
        if (is_date := filled & ~is_number).any():
            times[is_date], is_wall[is_date] = self._from_dates(text.filter(pa.array(is_date)))
        times, is_wall = times[rows], is_wall[rows]
        if is_wall.any():
            times[is_wall] = self._in_zone(times[is_wall])
        return times

    def _from_typed(self, column: pa.Array) -> Array:
        times = whole_to_nanoseconds(column.cast(pa.int64()), _NANOSECONDS_IN[column.type.unit])
        if pa.types.is_duration(column.type):
            self.forms.add("time since the log began")
            return times
        if not column.type.tz:
            return self._in_zone(times)
        self.forms.add(_WITH_OFFSET)
        return times

    def _from_numbers(self, column: pa.Array) -> Array:
        return np.where(as_numpy(column.is_null()), NONE, self._from_parts(*split_numbers(column)))

    def _from_parts(self, whole: Array, fraction: Array) -> Array:
        # Any date from 1973 to 5138 has a different number of digits in each unit.
        units = np.array([SECOND, 10**6, 10**3, 1])[np.searchsorted([1e11, 1e14, 1e17], whole, side="right")]
        times = to_nanoseconds(whole, fraction, self.unit or units)
        known = times != NONE
        if (is_epoch := times >= RELATIVE_BELOW).any():
            self.forms.add(f"{unit_name(self.unit or int(units[is_epoch.argmax()]))} since the epoch")
        elif known.any():
            self.forms.add(f"{unit_name(self.unit or SECOND)} since the log began")
        return np.where(known, times, UNREADABLE)

    def _from_dates(self, text: pa.Array) -> tuple[Array, Array]:
        """The times, and which are wall-clock times."""
        if (clean := _as_clean_iso(text)) is not None:
            times, has_offset = as_numpy(clean.cast(pa.int64())), np.full(len(text), bool(clean.type.tz))
        else:
            times, has_offset = parse_dates(text, self.is_day_first)
        readable = times != NONE
        if (readable & has_offset).any():
            self.forms.add(_WITH_OFFSET)
        return np.where(readable, times, UNREADABLE), readable & ~has_offset

    def _in_zone(self, wall_times: Array) -> Array:
        self.forms.add(f"dates with no offset, taken as {self.zone}")
        known = wall_times != NONE
        if str(self.zone) == "UTC":
            self.clock_changes.watch(wall_times if known.all() else wall_times[known])
            return wall_times
        import pandas as pd

        def placed(times: Array, is_summer: Array | Literal["NaT"]) -> Array:
            local = pd.DatetimeIndex(times.view("M8[ns]")).tz_localize(
                self.zone, ambiguous=is_summer, nonexistent="NaT"
            )
            return local.to_numpy("M8[ns]").view(np.int64).copy()

        times = placed(wall_times, "NaT")
        self.clock_changes.watch(wall_times[times != NONE])
        if len(doubtful := np.flatnonzero(known & (times == NONE))):
            times[doubtful] = AMBIGUOUS
            both = np.sort(
                [placed(wall_times[doubtful], np.full(len(doubtful), each)) for each in (True, False)], axis=0
            )
            repeated, both = doubtful[both[0] != NONE], both[:, both[0] != NONE]
            passes = self.clock_changes.passes_of(wall_times[repeated])
            times[repeated] = np.where(passes == UNSETTLED, AMBIGUOUS, np.where(passes == 0, *both))
        return times


def _as_clean_iso(text: pa.Array) -> pa.Array | None:
    # Python's and Java's loggers write a comma before the milliseconds.
    if re.fullmatch(r"\d{4}-\d\d-\d\d[ T][\d:]{8},\d+", (text[0].as_py() or "") if len(text) else ""):
        text = pc.replace_substring(text, ",", ".")
    for kind in (pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
        try:
            text[:1].cast(kind)
            return text.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


def period_asked_for(options: Options) -> tuple[int, int]:
    """NONE or NEVER where an end was left open."""
    return (
        NONE if options.start is None else parse_instant(options.start, "--from", options.zone),
        NEVER if options.end is None else parse_instant(options.end, "--to", options.zone),
    )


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
