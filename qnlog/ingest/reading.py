"""Reads a whole log."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from qnlog.errors import NoDataError
from qnlog.ingest.hindsight import Hindsight
from qnlog.ingest.layout import check_roles
from qnlog.ingest.log import Log
from qnlog.ingest.overlaps import Overlaps
from qnlog.ingest.pieces import read_once
from qnlog.ingest.plan import plan_sources
from qnlog.ingest.review import review_devices, review_rows
from qnlog.ingest.row_groups import skip_groups
from qnlog.ingest.selection import check_patterns
from qnlog.ingest.shapes.sample_series import join_samples
from qnlog.ingest.shapes.span_trees import join_spans
from qnlog.ingest.sources import open_tables
from qnlog.options import Options
from qnlog.stream.rows import NEVER
from qnlog.stream.spool import Spool


@contextmanager
def read_log(logs: Any, options: Options, on_skip: Callable[[], None] | None = None) -> Iterator[Log]:
    """Given `on_skip`, row groups that the period does not need may be skipped, and it is then called."""
    check_roles(options.columns)
    check_patterns(options)
    with tempfile.TemporaryDirectory(prefix="qnlog-") as scratch, Spool() as marks:
        tables, passed_over = open_tables(logs, Path(scratch), options)
        sources = plan_sources(tables, options)
        hindsight = Hindsight(Overlaps(marks) if len(sources) > 1 else None)
        span, guesses = options.span, []
        if on_skip and (skipped := skip_groups(sources, options)):
            on_skip()
            span = skipped.span
            guesses = [f"{skipped.rows:,} rows were not read: Parquet's statistics put their jobs outside the period."]
        while True:
            with read_once(sources, replace(options, span=span), hindsight) as log:
                if hindsight.learn(log, options):
                    continue
                marks.close()
                log.warnings = [*passed_over, *log.warnings, *hindsight.warnings(log)]
                log.guesses += guesses
                join_spans(log, options.sample_rate)
                join_samples(log, options)
                log.trim()
                review_rows(log, options)
                if options.span and log.first == NEVER:
                    raise NoDataError(f"{log.name} has no rows in the period.")
                review_devices(log)
                yield log
                return
