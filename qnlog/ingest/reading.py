"""Reads a whole log, once."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from qnlog.errors import QnlogError
from qnlog.ingest.convert import NO_DEVICE, Converter
from qnlog.ingest.date_order import find_day_first
from qnlog.ingest.layout import Layout, check_roles, find_layout, is_known_column
from qnlog.ingest.log import MOST_DEVICES, SYSTEM, Log, SourceFile
from qnlog.ingest.review import review
from qnlog.ingest.separators import SeparatorWatch
from qnlog.ingest.sources import open_tables
from qnlog.ingest.table import Table
from qnlog.ingest.timestamps import RELATIVE_BELOW, TimeParser
from qnlog.ingest.vocabulary import split_unit, unit_name
from qnlog.options import Options
from qnlog.stream.rows import NONE, SECOND
from qnlog.stream.spool import Spool

_YEAR_1990 = 631_152_000 * SECOND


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
                log = Log(events, visits, warnings=list(passed_over))
                for table, layout in laid_out:
                    _read_table(log, table, layout, options, is_day_first, earliest)
                if not (log.last > _YEAR_1990 and 0 < log.times_near_1970 < log.counts.sum() / 2) or earliest != NONE:
                    log.trim()
                    review(log)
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
    converter = Converter(table, layout, parsers, device_code, log.class_code, log.ledger, earliest)
    watches = {columns[role]: SeparatorWatch() for role in (*layout.time_roles, "duration") if role in columns}
    for batch in table.read(list(dict.fromkeys(columns.values()))):
        log.add(converter.convert(batch))
        for column, watch in watches.items():
            watch.add(batch.columns[column], partial(table.place_in, batch))
    for watch in watches.values():
        watch.check()

    units = {columns[role]: "; ".join(sorted(parser.forms)) for role, parser in parsers.items() if parser.forms}
    if "duration" in columns:
        units[columns["duration"]] = unit_name(split_unit(columns["duration"])[1] or SECOND)
    log.files.append(SourceFile(table.name, table.format, layout.shape, columns, units))
    log.warnings += table.notes
    log.guesses += layout.guesses
    log.guesses += [f'"{name}" was read as {how}.' for name, how in units.items() if how != "dates with an offset"]
