"""Reads one table into a log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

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
from qnlog.stream.rows import NO_DEVICE, SECOND, Array

_ROWS_TO_JUDGE_THE_CLOCK = 20
_COUNTS = ("completions", "arrivals")
_ROLES_WITH_NUMBERS = ("timestamp", "arrival", "start", "completion", "duration", "interval", *_COUNTS)


@dataclass(frozen=True)
class Source:
    table: Table
    layout: Layout
    filters: list[RowFilter]


class Converter:
    def __init__(
        self, source: Source, log: Log, options: Options, hindsight: Hindsight, is_day_first: Callable[[], bool]
    ) -> None:
        self.table, self.layout, self.filters = source.table, source.layout, source.filters
        self.log, self.hindsight, self.number = log, hindsight, len(log.files)
        self._rename = options.rename
        self._codes: dict[str, int] = {"": NO_DEVICE}
        self._stamp_tick = 60 * SECOND
        self.repeats = hindsight.overlaps and hindsight.overlaps.watch(self.number, self.layout)
        self.parsers = {
            role: TimeParser(
                options.zone,
                is_day_first,
                split_unit(self.layout.columns[role])[1],
                hindsight.clock_changes(self.number, role),
            )
            for role in self.layout.time_roles
        }

    def convert(self) -> None:
        table, columns, log = self.table, self.layout.columns, self.log
        used, unreadable = log.ledger.rows_used, log.ledger.unreadable.total()
        is_typed = table.format in ("csv", "jmeter")
        watches = {
            columns[role]: SeparatorWatch(table.format == "jmeter" or role in _COUNTS, table.delimiter == ";")
            for role in _ROLES_WITH_NUMBERS
            if role in columns and is_typed
        }
        wanted = [*columns.values(), *self.layout.extras, *(each.column for each in self.filters)]
        for batch in table.read(list(dict.fromkeys(wanted))):
            self._convert_batch(batch)
            for column, watch in watches.items():
                watch.add(batch.columns[column], partial(table.place_in, batch))
        for watch in watches.values():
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
        used, unreadable = log.ledger.rows_used - used, log.ledger.unreadable.total() - unreadable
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
