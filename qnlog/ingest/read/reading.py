"""Reads a whole log."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from qnlog.engine.rows import NEVER, NONE
from qnlog.engine.spool import Spool
from qnlog.errors import NoDataError, QnlogError
from qnlog.ingest.by_values.refusals import UnsettledError
from qnlog.ingest.formats.registry import TABLE, check_format, check_roles
from qnlog.ingest.log import Log
from qnlog.ingest.parse.timestamps import period_asked_for
from qnlog.ingest.read.advice import with_tried_advice
from qnlog.ingest.read.converter import Source
from qnlog.ingest.read.draining import Drain, Receiver, may_drain, traits_of
from qnlog.ingest.read.duplicates import Overlaps
from qnlog.ingest.read.parallel import read_once, read_times
from qnlog.ingest.read.plan import plan_sources
from qnlog.ingest.read.pools import settle_pools
from qnlog.ingest.read.row_groups import Shortcut
from qnlog.ingest.read.second_pass import SecondPass
from qnlog.ingest.read.sources import open_tables, paths_in
from qnlog.ingest.read.time_range import time_range
from qnlog.ingest.read.validation import validate_log, validate_rows
from qnlog.ingest.shapes.metrics.join import join_metrics
from qnlog.ingest.shapes.sample_series import join_samples, with_whole_requests
from qnlog.ingest.shapes.tracing.join import join_spans
from qnlog.ingest.table.filters import check_patterns
from qnlog.ingest.table.log_builder import LogBuilder, TimeRange
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options


@dataclass(frozen=True)
class OpenedLog:
    """Files that can be read any number of times. `passed_over` has a note on each that was left out."""

    sources: list[Source]
    passed_over: list[str]


@contextmanager
def open_log(logs: Any, options: Options) -> Iterator[OpenedLog]:
    check_format(options.format)
    check_roles(options.columns)
    check_patterns(options)
    # They may be given as a generator.
    logs = list(logs) if isinstance(logs, Iterator) and not hasattr(logs, "read") else logs
    with tempfile.TemporaryDirectory(prefix="qnlog-") as scratch:
        is_only_a_server = options.prometheus and (logs is None or (isinstance(logs, list | tuple) and not logs))
        tables, passed_over = ([], []) if is_only_a_server else open_tables(logs, Path(scratch), options)
        tables += [_from_prometheus(tables, options)] if options.prometheus else []
        try:
            sources = plan_sources(tables, options)
        except UnsettledError as error:
            raise with_tried_advice(error, paths_in(logs), options) from None
        yield OpenedLog(sources, passed_over)


def _from_prometheus(tables: list[Table], options: Options) -> Table:
    """Beside a log, the period is that log's unless it is given."""
    from qnlog.ingest.prometheus.fetch import open_prometheus

    start, end = period_asked_for(options)
    if start == NONE or end == NEVER:
        if not (ranges := [found for each in tables if (found := time_range(each, options))]):
            raise QnlogError("--prometheus needs a period. Pass --from and --to, such as --from 2026-03-04T00:00.")
        start, end = min(ranges)[0] if start == NONE else start, max(x for _, x in ranges) if end == NEVER else end
    if start >= end:
        raise QnlogError(f"--from {options.start} is not before --to {options.end}. Swap or correct them.")
    return open_prometheus(options, (start, end), wants_requests=not tables)


@contextmanager
def read_log(
    opened: OpenedLog,
    options: Options,
    within: TimeRange | None = None,
    shortcut: Shortcut | None = None,
    receiver: Receiver | None = None,
) -> Iterator[Log]:
    """Keeps only the rows that reach `within` these times, or only those that a `shortcut` leaves.

    Where it can, it drains a long log's rows into the `receiver`.
    """
    sources, kept = (shortcut.sources, shortcut.within) if shortcut else (opened.sources, within)
    drain = None
    if receiver and may_drain(sources):
        drain = Drain(receiver, sources, partial(read_times, options, kept))
    with _read_until_settled(sources, options, kept, drain) as builder:
        account = builder.account
        account.warnings[:0] = opened.passed_over
        if shortcut:
            account.guesses.append(
                f"{shortcut.rows:,} rows were not read: Parquet's statistics put their jobs outside the period."
            )
        settle_pools(builder, [source.layout for source in sources if source.format is TABLE], options)
        sample_rate = join_spans(builder, options)
        join_metrics(builder, options)
        join_samples(builder, options)
        validate_rows(account, options)
        if within and builder.first == NEVER:
            raise NoDataError(f"{account.name} has no rows in the period.")
        log = builder.finish(traits_of(sources), sample_rate)
        log = with_whole_requests(log, options) if builder.samples.rows else log
        yield replace(log, warnings=(*log.warnings, *validate_log(log, options, is_whole=within is None)))


def _read_until_settled(
    sources: list[Source], options: Options, within: TimeRange | None, drain: Drain | None
) -> LogBuilder:
    """Reads again for as long as one reading shows something that would change the next. The caller closes it."""
    with Spool() as marks:
        second_pass = SecondPass(Overlaps(marks) if len(sources) > 1 else None)
        while True:
            with ExitStack() as unless_settled:
                builder = unless_settled.enter_context(read_once(sources, options, second_pass, within, drain))
                if not second_pass.learn(builder, options):
                    builder.account.warnings += second_pass.warnings(builder)
                    unless_settled.pop_all()
                    return builder
            drain = None
