"""Reads one table into a log."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from qnlog.errors import QnlogError
from qnlog.ingest.cells import Cells
from qnlog.ingest.hindsight import Hindsight
from qnlog.ingest.layout import Layout
from qnlog.ingest.ledger import EXAMPLES_KEPT
from qnlog.ingest.log import MOST_DEVICES, Log, SourceFile, tick_of
from qnlog.ingest.selection import RowFilter, renamed
from qnlog.ingest.separators import SeparatorWatch
from qnlog.ingest.table import RawBatch, Table
from qnlog.ingest.timestamps import AMBIGUOUS, RELATIVE_BELOW, TimeParser
from qnlog.ingest.vocabulary import split_unit, unit_name
from qnlog.options import Options
from qnlog.stream.batch import Batch
from qnlog.stream.rows import NO_DEVICE, SECOND, Array

_ROWS_TO_JUDGE_THE_CLOCK = 20
_COUNTS = ("completions", "arrivals")
_ROLES_WITH_NUMBERS = ("timestamp", "arrival", "start", "completion", "duration", "interval", *_COUNTS)


@dataclass(frozen=True)
class Source:
    table: Table
    layout: Layout
    filters: list[RowFilter]


class DayOrderNeededError(Exception):
    """A date could have the day or the month first, and only a look at the whole log can tell."""


def _is_day_first(told: bool | None) -> bool:
    if told is None:
        raise DayOrderNeededError
    return told


class Converter:
    """Takes batches, or merges the converters of pieces in their order, and then is finished."""

    def __init__(self, source: Source, number: int, log: Log, options: Options, hindsight: Hindsight) -> None:
        self.source, self.table, self.layout, self.filters = source, source.table, source.layout, source.filters
        self.log, self.hindsight, self.number = log, hindsight, number
        self._rename = options.rename
        self._codes: dict[str, int] = {"": NO_DEVICE}
        self._stamp_tick = 60 * SECOND
        self._rows_used = self._rows_unreadable = 0
        self.repeats = hindsight.overlaps and hindsight.overlaps.watch(number, self.layout)
        table, columns = self.table, self.layout.columns
        self.parsers = {
            role: TimeParser(
                options.zone,
                partial(_is_day_first, hindsight.day_first if options.day_first is None else options.day_first),
                split_unit(columns[role])[1],
                hindsight.clock_changes(number, role),
            )
            for role in self.layout.time_roles
        }
        self._separators = {
            columns[role]: SeparatorWatch(table.format == "jmeter" or role in _COUNTS, table.delimiter == ";")
            for role in _ROLES_WITH_NUMBERS
            if role in columns and table.format in ("csv", "jmeter")
        }

    @property
    def wanted(self) -> list[str]:
        columns = [*self.layout.columns.values(), *self.layout.extras, *(each.column for each in self.filters)]
        return list(dict.fromkeys(columns))

    @property
    def is_divisible(self) -> bool:
        """Not where an earlier reading left answers, which are used up in the order of the rows."""
        has_answers = any(parser.clock_changes.answers is not None for parser in self.parsers.values())
        has_answers |= bool(self.repeats and self.repeats.repeats is not None)
        can_split = self.table.pieces is not None and self.hindsight.may_divide
        return can_split and self.layout.shape in ("event", "visit") and not has_answers

    def convert(self, batch: RawBatch) -> None:
        ledger = self.log.ledger
        used, unreadable = ledger.rows_used, ledger.unreadable.total()
        self._convert_batch(batch)
        self._rows_used += ledger.rows_used - used
        self._rows_unreadable += ledger.unreadable.total() - unreadable
        for column, watch in self._separators.items():
            watch.add(batch.columns[column], partial(self.table.place_in, batch))

    def merge(self, later: Self, batches: list[list[Batch]], marks: list[Batch]) -> None:
        self.device_codes(list(later._codes))
        self.log.merge(later.log, batches)
        self.hindsight.merge(later.hindsight)
        self._stamp_tick = min(self._stamp_tick, later._stamp_tick)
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
            for code in self._codes.values():
                log.stamp_ticks[code] = max(log.stamp_ticks.get(code, 0), self._stamp_tick)
            is_judged = self.layout.truncates or log.ledger.rows_used >= _ROWS_TO_JUDGE_THE_CLOCK
            # Bare numbers that happen to be round are no sign of a coarse clock.
            if is_judged and self._stamp_tick > log.tick and log.last >= RELATIVE_BELOW:
                log.grain = max(log.grain, self._stamp_tick)
            log.truncated |= set(self._codes.values()) if self.layout.truncates else set()
        used, unreadable = self._rows_used, self._rows_unreadable
        log.files.append(SourceFile(table.name, table.format, self.layout.shape, columns, units, used, unreadable))
        log.position_words.append(table.position_word)
        log.log_format = log.log_format or table.log_format
        log.warnings += table.notes
        log.guesses += [*table.guesses, *self.layout.guesses]
        log.guesses += [f'"{name}" was read as {how}.' for name, how in units.items() if how != "dates with an offset"]

    def _convert_batch(self, batch: RawBatch) -> None:
        for rejected in batch.rejected:
            self.log.ledger.set_aside[rejected.reason] += len(rejected.positions)
            for position, text in zip(rejected.positions, rejected.texts[:EXAMPLES_KEPT].to_pylist(), strict=False):
                self.log.ledger.add_example(rejected.reason, self.table.place(position, rejected.position_word), text)
        try:
            for rows in self.layout.decode(Cells(self, batch)) if len(batch.positions) else ():
                self.log.add(rows)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            raise QnlogError(
                f"{self.table.name}: a column's type does not suit its role ({error}). Choose the columns with --map."
            ) from error

    def device_codes(self, names: Sequence[str]) -> list[int]:
        new = [name for name in names if name not in self._codes]
        for name, final in zip(new, renamed(new, self._rename), strict=True):
            self._codes[name] = self.log.device_code(self.hindsight.spellings.get(final, final))
            if len(self.log.codes) > MOST_DEVICES:
                raise QnlogError(
                    f'{self.table.name}: column "{self.layout.columns.get("device")}" names over {MOST_DEVICES:,} '
                    "devices, so it looks like an id. Pass --map device=COLUMN with the column that names queues or "
                    "services, or group them with --rename."
                )
        return [self._codes[name] for name in names]

    def note_stamps(self, columns: list[Array]) -> None:
        for times in columns:
            known = times if times.min(initial=0) > AMBIGUOUS else times[times > AMBIGUOUS]
            self.hindsight.note_stamps(known)
            if "duration" in self.layout.columns:
                self._stamp_tick = tick_of(np.asarray(known), self._stamp_tick)
