"""The stretch of time that one file covers, as cheaply as it can be told."""

from dataclasses import replace

from qnlog.ingest.hindsight import Hindsight
from qnlog.ingest.pieces import read_once
from qnlog.ingest.plan import plan_sources
from qnlog.ingest.row_groups import times_of_groups
from qnlog.ingest.table import Table
from qnlog.ingest.timestamps import RELATIVE_BELOW
from qnlog.options import Options
from qnlog.stream.rows import NEVER, NONE


def time_range(table: Table, options: Options) -> tuple[int, int] | None:
    """The first and last time; None if it holds none. Raises `QnlogError` if it cannot be read on its own."""
    (source,) = plan_sources([table], options, is_whole=False)
    if (times := times_of_groups(source, options)) is not None and times.min() > RELATIVE_BELOW:
        return int(times.min()), int(times.max())
    nothing_kept = replace(options, span=(NEVER, NONE))
    with read_once([source], nothing_kept, Hindsight(None, RELATIVE_BELOW)) as log:
        return None if log.whole_span[0] == NEVER else log.whole_span
