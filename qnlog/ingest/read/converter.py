"""Reads one table into a log."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from qnlog.engine.batch import Batch
from qnlog.engine.rows import NO_DEVICE, SECOND, Array, Rows
from qnlog.errors import QnlogError
from qnlog.ingest.formats.format import Format
from qnlog.ingest.log import Shape, SourceFile
from qnlog.ingest.parse.counted_days import DayCounter
from qnlog.ingest.parse.separators import SeparatorWatch
from qnlog.ingest.parse.timestamps import AMBIGUOUS, RELATIVE_BELOW, TimeParser, period_asked_for
from qnlog.ingest.parse.vocabulary import unit_name
from qnlog.ingest.read.second_pass import SecondPass
from qnlog.ingest.table.cells import Cells
from qnlog.ingest.table.counted_table import CountedTable, with_none_before
from qnlog.ingest.table.filters import RowFilter, renamed
from qnlog.ingest.table.layout import Layout
from qnlog.ingest.table.log_builder import MAX_DEVICES, LogBuilder, tick_of
from qnlog.ingest.table.raw_table import IndivisibleError, RawBatch, Table
from qnlog.ingest.table.row_counts import EXAMPLES_KEPT, RowCounts
from qnlog.options import Options

# Fewer may be round by chance.
_ROWS_TO_JUDGE_THE_CLOCK = 20
_COUNTS = ("completions", "arrivals")
_ROLES_WITH_NUMBERS = ("timestamp", "arrival", "start", "completion", "duration", "wait", "interval", *_COUNTS)


@dataclass(frozen=True)
class Source:
    table: Table
    format: Format
    layout: Layout
    decode: Callable[[Cells], Iterable[Rows]]
    filters: list[RowFilter]


class DayOrderNeededError(Exception):
    """A date could have the day or the month first, and only a look at the whole log can tell."""


def _is_day_first(told: bool | None) -> bool:
    if told is None:
        raise DayOrderNeededError
    return told


class Converter:
    """Takes batches, or merges the converters of splits in their order, and then is finished."""

    def __init__(self, source: Source, number: int, log: LogBuilder, options: Options, second_pass: SecondPass) -> None:
        self.source, self.table, self.layout, self.filters = source, source.table, source.layout, source.filters
        self.log, self.second_pass, self.number = log, second_pass, number
        self.earliest, self._rename = second_pass.earliest, options.rename
        self.period = period_asked_for(options)
        self._codes: dict[str, int] = {"": NO_DEVICE}
        self._timestamp_tick = 60 * SECOND
        self._is_counted = isinstance(self.table, CountedTable)
        # In a split of such a table, examples are held back until merging, and errors are left to a single pass.
        self._lacks_places, self._misplaced = self._is_counted and self.table.splits is None, RowCounts()
        self._rows_counted = self._rows_used = self._rows_unreadable = 0
        log.expects_spans |= self.layout.shape == Shape.SPAN
        self.repeats = second_pass.overlaps and second_pass.overlaps.watch(number, self.layout)
        table, columns = self.table, self.layout.columns
        self.parsers = {
            role: TimeParser(
                UTC if self.layout.is_utc else options.zone,
                partial(_is_day_first, second_pass.day_first if options.day_first is None else options.day_first),
                self.layout.unit_of(role),
                second_pass.clock_changes(number, role),
            )
            for role in self.layout.time_roles
        }
        self.day_counter = DayCounter(self.layout.setback)
        self._separators = {
            columns[role]: SeparatorWatch(source.format.has_whole_numbers or role in _COUNTS, table.delimiter == ";")
            for role in _ROLES_WITH_NUMBERS
            if role in columns and (table.format == "csv" or source.format.has_whole_numbers)
        }
        self._separators |= {each: SeparatorWatch(is_whole=table.delimiter == ";") for each in self.layout.amounts}

    @property
    def wanted(self) -> list[str]:
        columns = [*self.layout.columns.values(), *self.layout.extras, *(each.column for each in self.filters)]
        return list(dict.fromkeys([*columns, *(self.layout.naming.columns if self.layout.naming else ())]))

    @property
    def is_divisible(self) -> bool:
        """Not where an earlier reading left answers, which are used up in the order of the rows."""
        has_answers = any(parser.clock_changes.answers is not None for parser in self.parsers.values())
        has_answers |= bool(self.repeats and self.repeats.repeats is not None)
        can_split = self.table.splits is not None and self.second_pass.may_divide and not self.layout.setback
        return can_split and self.layout.shape in (Shape.EVENT, Shape.VISIT, Shape.SPAN) and not has_answers

    def convert(self, batch: RawBatch) -> None:
        row_counts = self.log.account.row_counts
        used, unreadable = row_counts.rows_used, row_counts.unreadable.total()
        try:
            self._convert_batch(batch)
        except QnlogError as error:
            if self._lacks_places:
                raise IndivisibleError from error
            raise
        if self._lacks_places:
            self._misplaced.merge(row_counts.give_up_examples())
        self._rows_counted += len(batch.positions) * self._is_counted
        self._rows_used += row_counts.rows_used - used
        self._rows_unreadable += row_counts.unreadable.total() - unreadable
        for column, watch in self._separators.items():
            watch.add(batch.columns[column], partial(self.table.place_in, batch))

    def merge(self, later: Self, batches: list[list[Batch]], marks: list[Batch]) -> None:
        self.device_codes(list(later._codes))
        if isinstance(self.table, CountedTable):
            self.table.move_on(later._misplaced, self._rows_counted)
            self.log.account.row_counts.merge(later._misplaced)
        self.log.merge(later.log, batches, self._rows_counted)
        self._rows_counted += later._rows_counted
        self.second_pass.merge(later.second_pass)
        self._timestamp_tick = min(self._timestamp_tick, later._timestamp_tick)
        self._rows_used += later._rows_used
        self._rows_unreadable += later._rows_unreadable
        for role, parser in self.parsers.items():
            parser.forms |= later.parsers[role].forms
            parser.clock_changes.merge(later.parsers[role].clock_changes)
        for column, watch in self._separators.items():
            watch.examples = later._separators[column].examples | watch.examples
        if self.repeats and later.repeats:
            self.repeats.merge(later.repeats, marks)

    def finish(self) -> None:
        table, columns, log = self.table, self.layout.columns, self.log
        for watch in self._separators.values():
            watch.check()
        units = {columns[role]: "; ".join(sorted(each.forms)) for role, each in self.parsers.items() if each.forms}
        if "duration" in columns:
            units[columns["duration"]] = unit_name(self.layout.duration_unit or SECOND)
            log.note_timestamps(self._codes.values(), self._timestamp_tick, self.layout.truncates)
            is_judged = self.layout.truncates or log.account.row_counts.rows_used >= _ROWS_TO_JUDGE_THE_CLOCK
            # Bare numbers that happen to be round are no sign of a coarse clock.
            if is_judged and self._timestamp_tick > log.clock.tick and log.last >= RELATIVE_BELOW:
                log.coarsen(self._timestamp_tick)
        used, unreadable = self._rows_used, self._rows_unreadable
        guessed = {"map": dict(self.layout.guessed), "unit": dict(self.layout.assumed_units)}
        file = SourceFile(table.name, table.format, self.layout.shape, columns, units, used, unreadable, guessed)
        readings = [f'"{name}" was read as {how}.' for name, how in units.items() if how != "dates with an offset"]
        log.account.add_file(table, file, [*self.layout.guesses, *readings])
        log.account.warn(*self.layout.warnings)
        log.account.assumptions += self.layout.assumptions
        log.account.assumed_roles += self.layout.assumed_roles

    def _convert_batch(self, batch: RawBatch) -> None:
        # A piece of a statement cannot be told from its literals.
        may_quote = not (self.layout.naming and self.layout.naming.is_sql)
        for rejected in batch.rejected:
            self.log.account.row_counts.set_aside[rejected.reason] += len(rejected.positions)
            for position, text in zip(rejected.positions, rejected.texts[:EXAMPLES_KEPT].to_pylist(), strict=False):
                place = self.table.place(position, rejected.position_word)
                self.log.account.row_counts.add_example(rejected.reason, place, text if may_quote else None)
        try:
            for rows in self.source.decode(Cells(self, batch)) if len(batch.positions) else ():
                self.log.add(with_none_before(rows) if self._is_counted else rows)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            raise QnlogError(
                f"{self.table.name}: a column's type does not suit its role ({error}). Choose the columns with --map."
            ) from error

    def device_codes(self, names: Sequence[str]) -> list[int]:
        new = [name for name in names if name not in self._codes]
        for name, final in zip(new, renamed(new, self._rename), strict=True):
            self._codes[name] = self.log.device_code(self.second_pass.spellings.get(final, final))
            if len(self.log.codes) > MAX_DEVICES:
                raise QnlogError(
                    f'{self.table.name}: column "{self.layout.columns.get("device")}" names over {MAX_DEVICES:,} '
                    "devices, so it looks like an id. Pass --map device=COLUMN with the column that names queues or "
                    "services, or group them with --rename."
                )
        return [self._codes[name] for name in names]

    def note_timestamps(self, columns: list[Array]) -> None:
        for times in columns:
            known = times if times.min(initial=0) > AMBIGUOUS else times[times > AMBIGUOUS]
            self.second_pass.note_timestamps(known)
            if "duration" in self.layout.columns:
                self._timestamp_tick = tick_of(np.asarray(known), self._timestamp_tick)

    def find_repeated(self, rows: Rows, usable: Array) -> Array:
        if not self.repeats:
            return np.zeros(len(usable), bool)
        # By name, as each split of a file has its own codes.
        names = np.array([*(zlib.crc32(name.encode(errors="replace")) for name in self.log.codes), 0])
        return self.repeats.check(rows | {"device": names[rows["device"]]}, usable)
