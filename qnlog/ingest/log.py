"""Reads a whole log, once, into spools of events and visits."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from qnlog.errors import QnlogError, suggest
from qnlog.ingest import ledger as reasons
from qnlog.ingest.convert import NO_DEVICE, Converter
from qnlog.ingest.date_order import find_day_first
from qnlog.ingest.layout import Layout, check_roles, find_layout, is_known_column
from qnlog.ingest.ledger import Ledger
from qnlog.ingest.sources import open_tables
from qnlog.ingest.table import Table
from qnlog.ingest.timestamps import RELATIVE_BELOW, TimeParser
from qnlog.ingest.vocabulary import split_unit, unit_name
from qnlog.options import Options
from qnlog.stream.rows import NEVER, NONE, SECOND, Array, Kind, Rows, events_of, size
from qnlog.stream.spool import Spool
from qnlog.wording import listing, percent

SYSTEM = "system"
MOST_DEVICES = 5000
MOST_SHARE_UNREADABLE = 0.5
_YEAR_1990 = 631_152_000 * SECOND

_FIXES = {
    reasons.UNKNOWN_EVENT: "Events are arrival, start, completion, drop, busy and idle; "
    "--map event=COLUMN picks another column.",
    reasons.WRONG_FIELD_COUNT: "Each row needs as many fields as the header; quote values that hold the delimiter.",
    reasons.MISSING_DEVICE: "Pass --map device=COLUMN.",
    reasons.BAD_DURATION: "A duration is a number of seconds, unless its column's name ends in _ms, _us or _ns.",
    reasons.OUT_OF_ORDER: "Check which column is which, with --map.",
}
_TIME_FIX = "Times are dates such as 2026-03-04T12:00:00Z, or numbers; --map picks another column."


@dataclass(frozen=True)
class SourceFile:
    """How one file was understood. `columns` maps roles to names, and `units` names to how they were read."""

    name: str
    format: str
    shape: str
    columns: dict[str, str]
    units: dict[str, str]


@dataclass
class Log:
    """`counts` is by device and kind. `tick` is the power of ten, in nanoseconds, that every time is a multiple of."""

    events: Spool
    visits: Spool
    codes: dict[str, int] = field(default_factory=dict)
    files: list[SourceFile] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    counts: Array = field(default_factory=lambda: np.zeros((MOST_DEVICES, len(Kind)), np.int64))
    events_without_job: Array = field(default_factory=lambda: np.zeros(MOST_DEVICES, np.int64))
    first: int = NEVER
    last: int = NONE
    tick: int = SECOND
    times_near_1970: int = 0

    @property
    def name(self) -> str:
        first = self.files[0].name
        return first if len(self.files) == 1 else f"{first} and {len(self.files) - 1:,} more"

    @cached_property
    def devices(self) -> list[str]:
        return list(self.codes)

    @property
    def resources(self) -> list[int]:
        """The codes of the devices to report on, in order of name."""
        return [code for name, code in sorted(self.codes.items()) if name != SYSTEM and self.counts[code].any()]

    @property
    def system(self) -> int | None:
        """The code of the device that marks whole requests."""
        code = self.codes.get(SYSTEM)
        return code if code is not None and self.counts[code].any() else None

    def code_of(self, name: str, option: str) -> int:
        names = [self.devices[code] for code in self.resources]
        if name not in names and not (name == SYSTEM and option == "--reference" and self.system is not None):
            raise QnlogError(f'{option}: {self.name} has no device "{name}". {suggest(name, names)}')
        return self.codes[name]

    def has_role(self, role: str) -> bool:
        return any(role in file.columns for file in self.files)

    def all_events(self) -> Iterator[Rows]:
        yield from self.events.batches("time", "device", "kind")
        yield from map(events_of, self.visits.batches())

    def add(self, rows: Rows) -> None:
        if not size(rows):
            return
        are_events = "kind" in rows
        (self.events if are_events else self.visits).append(rows)
        events = rows if are_events else events_of(rows)
        time = events["time"]
        cells = events["device"].astype(np.int64) * len(Kind) + events["kind"]
        self.counts += np.bincount(cells, minlength=self.counts.size).reshape(self.counts.shape)
        if are_events:
            anonymous = (rows["job"] == NONE) & (rows["kind"] <= Kind.DROP)
            self.events_without_job += np.bincount(rows["device"][anonymous], minlength=MOST_DEVICES)
        self.first, self.last = min(self.first, int(time.min())), max(self.last, int(time.max()))
        self.times_near_1970 += int((time < RELATIVE_BELOW).sum())
        while self.tick > 1 and (time % self.tick).any():
            self.tick //= 10


@contextmanager
def read_log(logs: Any, options: Options) -> Iterator[Log]:
    check_roles(options.columns)
    with tempfile.TemporaryDirectory(prefix="qnlog-") as scratch:
        tables, passed_over = open_tables(logs, Path(scratch), partial(is_known_column, mapped=options.columns))
        laid_out = [(table, find_layout(table, options.columns)) for table in tables]
        is_day_first = cache(lambda: find_day_first(laid_out) if options.day_first is None else options.day_first)
        # Only the whole log shows whether a time of 0 is its beginning or a stray, so strays cost a second reading.
        for earliest in (NONE, RELATIVE_BELOW):
            with Spool() as events, Spool() as visits:
                log = Log(events, visits, warnings=passed_over)
                for table, layout in laid_out:
                    _read_table(log, table, layout, options, is_day_first, earliest)
                if not (log.last > _YEAR_1990 and 0 < log.times_near_1970 < log.counts.sum() / 2) or earliest != NONE:
                    _finish(log)
                    yield log
                    return


def _read_table(
    log: Log, table: Table, layout: Layout, options: Options, is_day_first: Callable[[], bool], earliest: int
) -> None:
    columns = layout.columns

    def device_code(name: str) -> int:
        if not name:
            return NO_DEVICE
        code = log.codes.setdefault(SYSTEM if name.lower() == SYSTEM else name, len(log.codes))
        if code >= MOST_DEVICES:
            raise QnlogError(
                f'{table.name}: column "{columns["device"]}" names over {MOST_DEVICES:,} devices, so it looks like an '
                "id. Pass --map device=COLUMN with the column that names queues or services."
            )
        return code

    parsers = {role: TimeParser(options.zone, is_day_first, split_unit(columns[role])[1]) for role in layout.time_roles}
    converter = Converter(table, layout, parsers, device_code, log.ledger, earliest)
    for batch in table.read(list(dict.fromkeys(columns.values()))):
        log.add(converter.convert(batch))

    units = {columns[role]: "; ".join(sorted(parser.forms)) for role, parser in parsers.items() if parser.forms}
    if "duration" in columns:
        units[columns["duration"]] = unit_name(split_unit(columns["duration"])[1] or SECOND)
    log.files.append(SourceFile(table.name, table.format, layout.shape, columns, units))
    log.guesses += [*table.notes, *layout.guesses]
    log.guesses += [f'"{name}" was read as {how}.' for name, how in units.items() if how != "dates with an offset"]


def _finish(log: Log) -> None:
    ledger, lost = log.ledger, log.ledger.lost
    data_rows = ledger.rows_used + lost.total()
    if not data_rows:
        raise QnlogError(f"{log.name}: there is a header but no rows. Give a log that holds events.")
    # A log may well be mostly events of no concern here, but not mostly unreadable.
    unreadable = lost - Counter({reasons.UNKNOWN_EVENT: lost[reasons.UNKNOWN_EVENT]})
    refused = not ledger.rows_used or unreadable.total() > MOST_SHARE_UNREADABLE * data_rows
    if lost:
        reason, rows = (unreadable if refused and ledger.rows_used else lost).most_common(1)[0]
        example = ledger.examples[reason][0]
        if refused:
            raise QnlogError(f"{example}: {reason}, in {rows:,} of {data_rows:,} rows. {_FIXES.get(reason, _TIME_FIX)}")
        log.warnings.append(
            f"{lost.total():,} of {data_rows:,} rows ({percent(lost.total() / data_rows)}) were set aside, "
            f"{'all' if len(lost) == 1 else 'most often'} for: {reason} (first at {example})."
        )
    log.counts, log.events_without_job = log.counts[: len(log.codes)], log.events_without_job[: len(log.codes)]
    log.guesses = list(dict.fromkeys(log.guesses))
    used = [log.devices[code] for code in log.resources]
    if not used:
        raise QnlogError(
            f'{log.name}: its only device is "{SYSTEM}", which marks whole requests. Give it another name.'
        )
    spellings = Counter(name.lower() for name in used)
    if alike := sorted(name for name in used if spellings[name.lower()] > 1):
        log.warnings.append(f"{listing(alike)} differ only in letter case, and were measured as separate devices.")
