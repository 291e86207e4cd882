"""From a table's raw batches to events or visits, setting aside the rows that are neither."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.errors import QnlogError
from qnlog.ingest import ledger as reasons
from qnlog.ingest.layout import VISIT_TIMES, Layout
from qnlog.ingest.ledger import Ledger
from qnlog.ingest.table import RawBatch, Table
from qnlog.ingest.timestamps import AMBIGUOUS, UNREADABLE, RoundedTimeError, TimeParser
from qnlog.ingest.values import as_durations, as_ids, as_numpy, as_text, is_blank, map_names
from qnlog.ingest.vocabulary import BUSY, NOT_AN_EVENT, event_kind, split_unit
from qnlog.stream.rows import DEVICE_TYPE, NEVER, NO_CLASS, NONE, Array, Kind, Rows, concatenate, take

NO_DEVICE = -1


@dataclass(frozen=True)
class _Fault:
    reason: str
    rows: Array
    role: str


@dataclass
class Converter:
    """Converts one table. Times before `earliest` are strays."""

    table: Table
    layout: Layout
    parsers: dict[str, TimeParser]
    device_code: Callable[[str], int]
    class_code: Callable[[str], int]
    ledger: Ledger
    earliest: int

    def convert(self, batch: RawBatch) -> Rows:
        for position, reason, text in batch.rejected:
            self.ledger.set_aside[reason] += 1
            self.ledger.add_example(reason, self.table.place(position), text)
        try:
            rows = {
                "device": map_names(self._column(batch, "device"), self.device_code, DEVICE_TYPE),
                "job": self._ids(batch, "job_id"),
                "user": self._ids(batch, "user"),
                "job_class": self._classes(batch),
            }
            return self._events(batch, rows) if self.layout.shape == "event" else self._visits(batch, rows)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            raise QnlogError(
                f"{self.table.name}: a column's type does not suit its role ({error}). Choose the columns with --map."
            ) from error

    def _events(self, batch: RawBatch, rows: Rows) -> Rows:
        time, faults = self._times(batch, "timestamp")
        kind = map_names(self._column(batch, "event"), event_kind, np.int8)
        faults += [_Fault(reasons.MISSING_TIME, time == NONE, "timestamp")]
        faults += [_Fault(reasons.UNKNOWN_EVENT, kind == NOT_AN_EVENT, "event")]

        is_busy = kind == BUSY
        lasts = np.full(len(time), NONE)
        if is_busy.any() and "duration" in self.layout.columns:
            lasts = np.where(is_busy, self._durations(batch), NONE)
            has_text = ~self._blank(batch, "duration")
            faults += [_Fault(reasons.BAD_DURATION, is_busy & has_text & (lasts == NONE), "duration")]
        kind[is_busy] = Kind.BUSY_START

        used = self._account(batch, rows, faults)
        events = {"time": time, "kind": kind, **rows}
        ends = take(events, used & (lasts != NONE))
        ends["time"] += lasts[used & (lasts != NONE)]
        ends["kind"][:] = Kind.BUSY_END
        return concatenate([take(events, used), ends])

    def _visits(self, batch: RawBatch, rows: Rows) -> Rows:
        times = dict.fromkeys(VISIT_TIMES, np.full(len(batch.positions), NONE))
        faults: list[_Fault] = []
        for role in self.layout.time_roles:
            times[role], time_faults = self._times(batch, role)
            faults += time_faults
        first_role = self.layout.time_roles[0]
        faults += [_Fault(reasons.MISSING_TIME, np.maximum.reduce(list(times.values())) == NONE, first_role)]

        if "duration" in self.layout.columns:
            lasts, begin = self._durations(batch), self.layout.duration_begins_at
            known, derived, sign = (
                (begin, "completion", 1) if begin in self.layout.columns else ("completion", begin, -1)
            )
            times[derived] = np.where((lasts == NONE) | (times[known] == NONE), NONE, times[known] + sign * lasts)
            # With the begin known, a blank duration is a visit still under way.
            excused = self._blank(batch, "duration") & (derived == "completion" or len(self.layout.time_roles) > 1)
            faults += [_Fault(reasons.BAD_DURATION, (lasts == NONE) & ~excused, "duration")]

        arrival, start, end = (times[role] for role in VISIT_TIMES)
        if "duration" in self.layout.columns:
            # A duration rounded more finely than the stamps may overshoot them by a hair.
            start = np.where((start != NONE) & (arrival > start) & (arrival - start <= 1000), arrival, start)
        backwards = (start != NONE) & (start < arrival) | (
            np.where(end == NONE, NEVER, end) < np.maximum(arrival, start)
        )
        faults += [_Fault(reasons.OUT_OF_ORDER, backwards, first_role)]

        dropped = np.zeros(len(end), bool)
        if "event" in self.layout.columns:
            dropped = map_names(self._column(batch, "event"), event_kind, np.int8) == Kind.DROP
            end = np.where(dropped & (end == NONE), np.maximum(arrival, start), end)
        visits = {"arrival": arrival, "start": start, "end": end, "dropped": dropped, **rows}
        return take(visits, self._account(batch, rows, faults))

    def _column(self, batch: RawBatch, role: str) -> pa.Array:
        return batch.columns[self.layout.columns[role]]

    def _blank(self, batch: RawBatch, role: str) -> Array:
        return is_blank(as_text(self._column(batch, role)))

    def _ids(self, batch: RawBatch, role: str) -> Array:
        return as_ids(self._column(batch, role)) if role in self.layout.columns else np.full(len(batch.positions), NONE)

    def _classes(self, batch: RawBatch) -> Array:
        if "class" not in self.layout.columns:
            return np.full(len(batch.positions), NO_CLASS, np.int16)
        return map_names(self._column(batch, "class"), self.class_code, np.int16)

    def _durations(self, batch: RawBatch) -> Array:
        return as_durations(self._column(batch, "duration"), split_unit(self.layout.columns["duration"])[1])

    def _times(self, batch: RawBatch, role: str) -> tuple[Array, list[_Fault]]:
        column = self._column(batch, role)
        if "date" in self.layout.columns:
            text = as_text(column)
            with_date = pc.binary_join_element_wise(as_text(self._column(batch, "date")), text, " ")
            column = pc.if_else(pc.match_substring_regex(text, r"^\d{1,2}:\d\d"), with_date, text)
        try:
            times = self.parsers[role].parse(column)
        except RoundedTimeError as error:
            raise QnlogError(
                f'{self.table.place_in(batch, error.row)}: "{column[error.row].as_py()}" is a time that a '
                "spreadsheet has rounded, and its digits are gone. Use the original log, or export the column as text."
            ) from None
        return times, [
            _Fault(reasons.UNREADABLE_TIME, times == UNREADABLE, role),
            _Fault(reasons.AMBIGUOUS_TIME, times == AMBIGUOUS, role),
            _Fault(reasons.STRAY_TIME, (times != NONE) & (times < self.earliest), role),
        ]

    def _account(self, batch: RawBatch, rows: Rows, faults: list[_Fault]) -> Array:
        """Enters each row in the ledger under its first fault, and returns which rows have none."""
        faults = [*faults, _Fault(reasons.MISSING_DEVICE, rows["device"] == NO_DEVICE, "device")]
        faulty = np.logical_or.reduce([fault.rows for fault in faults])
        self.ledger.rows_used += len(faulty) - int(faulty.sum())
        if faulty.any():
            blank, not_data = self._find_rows_without_data(batch, faulty)
            left = faulty & ~blank
            for fault in not_data + faults:
                found = np.flatnonzero(left & fault.rows)
                left &= ~fault.rows
                if len(found):
                    self.ledger.set_aside[fault.reason] += len(found)
                for row in found[: reasons.EXAMPLES_KEPT]:
                    value = as_text(self._column(batch, fault.role)[row : row + 1])[0].as_py()
                    self.ledger.add_example(fault.reason, self.table.place_in(batch, row), value)
        return ~faulty

    def _find_rows_without_data(self, batch: RawBatch, among: Array) -> tuple[Array, list[_Fault]]:
        """The blank rows, which are not counted at all, and the comments and repeated headers."""
        columns = self.layout.columns
        text = {role: as_text(self._column(batch, role).filter(pa.array(among))) for role in columns}
        leftmost = min(columns, key=lambda role: self.table.column_names.index(columns[role]))
        blank, header, comment = np.zeros((3, len(among)), bool)
        blank[among] = np.logical_and.reduce([as_numpy(pc.equal(column, "")) for column in text.values()])
        header[among] = as_numpy(pc.equal(pc.utf8_lower(text["device"]), columns["device"].lower()))
        comment[among] = as_numpy(pc.starts_with(text[leftmost], "#"))
        return blank, [_Fault(reasons.REPEATED_HEADER, header, "device"), _Fault(reasons.COMMENT, comment, leftmost)]
