"""One batch of a table, as a format's decoder sees it: columns by role, and a way to set rows aside."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import DEVICE_TYPE, NEVER, NO_CLASS, NO_DEVICE, NONE, Array, Rows
from qnlog.errors import QnlogError
from qnlog.ingest.log import Shape
from qnlog.ingest.naming.tally import Ending
from qnlog.ingest.parse.counted_days import DAY, DayCounter
from qnlog.ingest.parse.ids import as_ids
from qnlog.ingest.parse.timestamps import AMBIGUOUS, RELATIVE_BELOW, UNREADABLE, ZERO_TIME, RoundedTimeError, TimeParser
from qnlog.ingest.parse.told_forms import by_pattern, from_filetime
from qnlog.ingest.parse.values import among_distinct, as_durations, as_floats, as_numpy, as_text, is_blank, map_names
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.account import PLACE_BITS
from qnlog.ingest.table.filters import RowFilter, matching
from qnlog.ingest.table.layout import Layout
from qnlog.ingest.table.log_builder import MAX_DEVICES, LogBuilder, TimeRange
from qnlog.ingest.table.raw_table import RawBatch, Table
from qnlog.options import FILETIME, NANOSECONDS_IN

# Above any id that a log can hold.
LINE_IDS = 1 << 62


@dataclass(frozen=True)
class _Fault:
    reason: str
    rows: Array
    values: pa.Array


class FileReading(Protocol):
    """What the batches of one file share. Times before `earliest` are strays."""

    number: int
    table: Table
    layout: Layout
    filters: list[RowFilter]
    parsers: dict[str, TimeParser]
    day_counter: DayCounter
    log: LogBuilder
    earliest: int
    period: TimeRange

    def device_codes(self, names: Sequence[str]) -> list[int]: ...

    def note_timestamps(self, columns: list[Array]) -> None: ...

    def find_repeated(self, rows: Rows, usable: Array) -> Array:
        """The rows that another file has too."""


class Cells:
    def __init__(self, file: FileReading, batch: RawBatch) -> None:
        self._file, self._batch = file, batch
        self._faults: list[_Fault] = []
        self._timestamps: list[Array] = []
        self._columns: dict[str, pa.Array] = {}
        self._encoded: dict[str, pa.Array] = {}
        self._days: Array | None = None
        self.layout, self.log, self.size = file.layout, file.log, len(batch.positions)
        self.wanted = np.ones(self.size, bool)
        for each in file.filters:
            passes = each.passes(batch.columns)
            self.wanted &= passes
            # Spans are kept or left out as whole traces, once those are known.
            if self.layout.shape != Shape.SPAN:
                self._faults.append(_Fault(reasons.FILTERED, ~passes, batch.columns[each.column]))

    @property
    def positions(self) -> Array:
        return self._batch.positions

    @property
    def places(self) -> Array:
        return self._batch.positions + (self._file.number << PLACE_BITS)

    def has(self, role: str) -> bool:
        return role in self.layout.columns

    def column(self, role: str) -> pa.Array:
        if role not in self._columns and self.has(role):
            self._columns[role] = self.layout.values(role, self._batch.columns[self.layout.columns[role]])
        return self._columns[role] if self.has(role) else pa.repeat("", self.size)

    def encoded(self, role: str) -> pa.Array:
        """A column with few values, so that each is looked at once, however often it is asked about."""
        if role not in self._encoded:
            column = self.column(role)
            self._encoded[role] = column.dictionary_encode() if column.type == pa.string() else column
        return self._encoded[role]

    def field(self, name: str) -> pa.Array:
        """One of the layout's extras."""
        return self._batch.columns[name]

    def text(self, role: str) -> pa.Array:
        return as_text(self.column(role))

    def blank(self, role: str) -> Array:
        values, rows = among_distinct(self.encoded(role))
        return is_blank(values)[rows]

    def matches(self, role: str, pattern: str) -> Array:
        return matching(self.encoded(role), pattern)

    def ids(self, role: str) -> Array:
        return as_ids(self.column(role)) if self.has(role) else np.broadcast_to(NONE, self.size)

    def numbers(self, role: str) -> Array:
        """NaN where blank. A row with anything else that is no count or amount is set aside."""
        if not self.has(role):
            return np.full(self.size, np.nan)
        numbers = as_floats(self.column(role))
        self.set_aside(reasons.BAD_NUMBER, ~(numbers >= 0) & ~self.blank(role), role)
        return numbers

    def durations(self, role: str = "duration") -> Array:
        return as_durations(self.column(role), self.layout.unit_of(role) or self.layout.unit)

    def times(
        self,
        role: str,
        column: pa.Array | None = None,
        fraction: tuple[str, str] | None = None,
        after: Array | None = None,
    ) -> Array:
        """NONE where blank. A row with any other value that is no time is set aside.

        `fraction` is a field that holds the part below a second, and its unit. These times come `after` others of the
        same job, so a zero time among them has not come yet, and a time of day may be on the next day.
        """
        if not self.has(role):
            return np.full(self.size, NONE)
        column = self._with_day(role, self._as_told(role, self.column(role) if column is None else column))
        try:
            times = self._file.parsers[role].parse(column)
        except RoundedTimeError as error:
            raise QnlogError(
                f'{self.place(error.row)}: "{column[error.row].as_py()}" is a time that a spreadsheet has rounded, '
                "and its digits are gone. Use the original log, or export the column as text."
            ) from None
        if self.layout.setback:
            self._days = self._file.day_counter.offsets_of(times) if self._days is None else self._days
            times = np.where(times > AMBIGUOUS, times + self._days, times)
        if after is not None and (is_early := (times < after) & (times != NONE)).any():
            is_zero = (after >= RELATIVE_BELOW) & ((np.abs(times) < DAY) | matching(column, ZERO_TIME))
            is_next_day = (
                (times > AMBIGUOUS) & (times < after - DAY // 2) & (self.has("date") or self.layout.setback > 0)
            )
            times = np.where(is_early & is_zero, NONE, times + DAY * is_next_day)
        if times.min(initial=NEVER) <= max(AMBIGUOUS, self._file.earliest):
            self.set_aside(reasons.UNREADABLE_TIME, times == UNREADABLE, role)
            self.set_aside(reasons.AMBIGUOUS_TIME, times == AMBIGUOUS, role)
            self.set_aside(reasons.STRAY_TIME, (times != NONE) & (times < self._file.earliest), role)
        if fraction:
            below = as_durations(self.field(fraction[0]), NANOSECONDS_IN[fraction[1]]).clip(0)
            times = np.where(times > AMBIGUOUS, times + below, times)
        self._timestamps.append(times)
        return times

    def _with_day(self, role: str, column: pa.Array) -> pa.Array:
        if not (self.has("date") or self.layout.setback) or pa.types.is_timestamp(column.type):
            return column
        text, own = as_text(column), self.layout.days.get(self.layout.columns[role])
        if own or self.has("date"):
            day = as_text(self.field(own) if own else self._as_told("date", self.column("date")))
            day = pc.replace_substring_regex(day, r"[ T]00:00(:00(\.0+)?)?Z?$", "")
        with_day = pc.binary_join_element_wise(day if own or self.has("date") else "1970-01-01", text, " ")
        return pc.if_else(pc.match_substring_regex(text, r"^\d{1,2}:\d\d"), with_day, text)

    def _as_told(self, role: str, column: pa.Array) -> pa.Array:
        name = self.layout.columns[role]
        if pattern := self.layout.time_formats.get(name):
            return by_pattern(column, pattern)
        return from_filetime(column) if self.layout.units.get(name) == FILETIME else column

    def required_times(
        self, role: str, column: pa.Array | None = None, fraction: tuple[str, str] | None = None
    ) -> Array:
        times = self.times(role, column, fraction)
        self.set_aside(reasons.MISSING_TIME, times == NONE, role)
        return times

    def devices(self, names: pa.Array | None = None) -> Array:
        if names is None and not self.has("device"):
            return np.full(self.size, self._file.device_codes([self.layout.device or ""])[0], DEVICE_TYPE)
        return map_names(self.column("device") if names is None else names, self._file.device_codes, DEVICE_TYPE)

    def classes(self, among: Array | None = None) -> Array:
        """Only the names in rows that will be used count towards the limit on classes."""
        if not self.has("class"):
            return np.broadcast_to(np.int16(NO_CLASS), self.size)
        names = self._only(self.column("class"), self.usable if among is None else self.usable & among)
        return map_names(names, lambda names: list(map(self.log.class_code, names)), np.int16)

    def identities(self, devices: pa.Array | None = None, is_a_job: bool = False) -> Rows:
        """Each row's device, job, user and class. Call it after setting rows aside, so that theirs do not count."""
        if devices is not None or self.has("device"):
            devices = self._only(self.column("device") if devices is None else devices, self.usable)
        jobs = self.ids("job_id")
        return {
            "device": self.devices(devices),
            "job": np.where(jobs == NONE, LINE_IDS + self.places, jobs) if is_a_job else jobs,
            "user": self.ids("user"),
            "job_class": self.classes(),
        }

    def pool_columns(self) -> Rows:
        """Those of `server`, `size` and `priority` that the table has. A blank size is one server."""
        found = {role: self.ids(role) for role in ("server", "priority") if self.has(role)}
        if self.has("size"):
            found["size"] = np.nan_to_num(self.numbers("size"), nan=1.0)
        if self.has("server"):
            ids, rows = np.unique(found["server"], return_index=True)
            names = as_text(self.column("server").take(rows[:MAX_DEVICES])).to_pylist()
            self.log.name_servers(dict(zip(ids.tolist(), names, strict=False)))
        return found

    def place(self, row: int) -> str:
        return self._file.table.place_in(self._batch, row)

    def set_aside(self, reason: str, rows: Array, role: str, quoted: pa.Array | None = None) -> None:
        """A row goes under the first reason given for it. Examples quote the role's column, or `quoted`."""
        if rows.any():
            self._faults.append(_Fault(reason, rows, self.column(role) if quoted is None else quoted))

    def remark(self, warning: str, rows: Array) -> None:
        """`warning` has {} for the number of rows, in all files, that it is about."""
        if rows.any():
            self.log.account.remarks[warning] += int(rows.sum())

    @property
    def usable(self) -> Array:
        return reduce(np.logical_and, (~fault.rows for fault in self._faults), np.ones(self.size, bool))

    def account(self, rows: Rows, may_repeat: bool = False) -> Array:
        """Enters each row in the row counts, and returns which are to be used.

        Rows that `may_repeat` those of another file say too little to be compared with them.
        """
        self.set_aside(reasons.MISSING_DEVICE, rows["device"] == NO_DEVICE, "device")
        if not may_repeat:
            self.set_aside(reasons.REPEATED, self._file.find_repeated(rows, self.usable), self.layout.time_roles[0])
        used, row_counts = self.usable, self.log.account.row_counts
        row_counts.rows_used += int(np.count_nonzero(used))
        is_clean = used.all()
        self._file.note_timestamps([times if is_clean else times[used] for times in self._timestamps])
        if is_clean:
            return used
        blank, not_data = self._find_rows_without_data(~used)
        left = ~used & ~blank
        for fault in not_data + self._faults:
            found = np.flatnonzero(left & fault.rows)
            left &= ~fault.rows
            if len(found):
                row_counts.set_aside[fault.reason] += len(found)
            for row in found[: reasons.EXAMPLES_KEPT]:
                row_counts.add_example(fault.reason, self.place(row), as_text(fault.values[row : row + 1])[0].as_py())
        return used

    def note_names(self, visits: Rows, used: Array, failed: Array | bool = False) -> None:
        """Adds the visits that ended in the period to the time spent under their names."""
        if (naming := self.layout.naming) is None:
            return
        is_missing = self.matches("status" if self.has("status") else "outcome", "404")
        endings = np.where(is_missing, Ending.NOT_FOUND, Ending.SERVED)
        since, until = self._file.period
        self.log.names.add(
            naming.name(*map(self.field, naming.columns)),
            self.log.devices,
            visits,
            np.where(failed, Ending.FAILED, endings),
            used & (visits["end"] >= since) & (visits["end"] < until),
        )

    def _only(self, column: pa.Array, among: Array) -> pa.Array:
        return column if among.all() else pc.if_else(pa.array(among), as_text(column), "")

    def _find_rows_without_data(self, among: Array) -> tuple[Array, list[_Fault]]:
        """The blank rows, which are not counted at all, and the comments and repeated headers."""
        table = self._file.table
        names = sorted(set(self.layout.columns.values()) - set(table.partitions), key=table.column_names.index)
        text = {name: as_text(self._batch.columns[name].filter(pa.array(among))) for name in names}
        timestamp = self.layout.columns[self.layout.time_roles[0]]
        blank, header, comment = np.zeros((3, len(among)), bool)
        blank[among] = np.logical_and.reduce([as_numpy(pc.equal(column, "")) for column in text.values()])
        header[among] = table.has_header and as_numpy(pc.equal(pc.utf8_lower(text[timestamp]), timestamp.lower()))
        comment[among] = as_numpy(pc.starts_with(text[names[0]], "#"))
        found = ((reasons.REPEATED_HEADER, header, timestamp), (reasons.COMMENT, comment, names[0]))
        return blank, [_Fault(reason, rows, self._batch.columns[name]) for reason, rows, name in found]


@dataclass(frozen=True)
class Decoder:
    """A table's layout, and the function that turns a batch of its cells into rows."""

    layout: Layout
    decode: Callable[[Cells], Iterable[Rows]]
