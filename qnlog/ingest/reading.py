"""Reads a whole log."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from qnlog.errors import NoDataError
from qnlog.ingest.convert import Converter
from qnlog.ingest.date_order import find_day_first
from qnlog.ingest.hindsight import Hindsight
from qnlog.ingest.layout import check_roles
from qnlog.ingest.log import Log
from qnlog.ingest.overlaps import Overlaps
from qnlog.ingest.plan import plan_sources
from qnlog.ingest.review import review_devices, review_rows
from qnlog.ingest.selection import check_patterns
from qnlog.ingest.shapes.sample_series import join_samples
from qnlog.ingest.shapes.span_trees import join_spans
from qnlog.ingest.sources import open_tables
from qnlog.options import Options
from qnlog.stream.rows import NEVER
from qnlog.stream.spool import Spool


@contextmanager
def read_log(logs: Any, options: Options) -> Iterator[Log]:
    check_roles(options.columns)
    check_patterns(options)
    with tempfile.TemporaryDirectory(prefix="qnlog-") as scratch, Spool() as marks:
        tables, passed_over = open_tables(logs, Path(scratch), options)
        sources = plan_sources(tables, options)
        is_day_first = cache(lambda: find_day_first(sources) if options.day_first is None else options.day_first)
        hindsight = Hindsight(Overlaps(marks) if len(sources) > 1 else None)
        while True:
            with Log(warnings=list(passed_over), span=options.span) as log:
                for source in sources:
                    Converter(source, log, options, hindsight, is_day_first).convert()
                if hindsight.learn(log, options):
                    continue
                marks.close()
                log.warnings += hindsight.warnings(log)
                join_spans(log, options.sample_rate)
                join_samples(log, options)
                log.trim()
                review_rows(log, options)
                if options.span and log.first == NEVER:
                    raise NoDataError(f"{log.name} has no rows in the period.")
                review_devices(log)
                yield log
                return
