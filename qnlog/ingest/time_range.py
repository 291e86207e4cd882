"""The stretch of time that one file covers, as cheaply as it can be told."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as parquet

from qnlog.ingest.convert import Source
from qnlog.ingest.hindsight import Hindsight
from qnlog.ingest.pieces import read_once
from qnlog.ingest.plan import plan_sources
from qnlog.ingest.storage import open_bytes
from qnlog.ingest.table import Table
from qnlog.ingest.timestamps import AMBIGUOUS, RELATIVE_BELOW, TimeParser
from qnlog.ingest.vocabulary import split_unit
from qnlog.options import Options
from qnlog.stream.rows import NEVER, NONE


def time_range(table: Table, options: Options) -> tuple[int, int] | None:
    """The first and last time; None if it holds none. Raises `QnlogError` if it cannot be read on its own."""
    (source,) = plan_sources([table], options, is_whole=False)
    if table.format == "parquet" and (found := _from_statistics(source, options)):
        return found
    nothing_kept = replace(options, span=(NEVER, NONE))
    with read_once([source], nothing_kept, Hindsight(None, RELATIVE_BELOW)) as log:
        return None if log.whole_span[0] == NEVER else log.whole_span


def _from_statistics(source: Source, options: Options) -> tuple[int, int] | None:
    """Text does not sort as its times do, and a duration reaches beyond them, so both need reading."""
    layout, times = source.layout, []
    if "duration" in layout.columns or "date" in layout.columns or layout.shape == "sample":
        return None
    with open_bytes(source.table.name) as opened, parquet.ParquetFile(opened) as file:
        paths = [file.schema.column(place).path for place in range(len(file.schema))]
        for name in (layout.columns[role] for role in layout.time_roles):
            kind = file.schema_arrow.field(name).type
            groups = (file.metadata.row_group(row) for row in range(file.num_row_groups))
            statistics = [group.column(paths.index(name)).statistics for group in groups if group.num_rows]
            is_sortable = pa.types.is_timestamp(kind) or pa.types.is_integer(kind) or pa.types.is_floating(kind)
            if not is_sortable or not all(each and each.has_min_max for each in statistics):
                return None
            ends = pa.array([end for each in statistics for end in (each.min, each.max)], kind)
            times += TimeParser(options.zone, lambda: True, split_unit(name)[1]).parse(ends).tolist()
    return (min(times), max(times)) if times and min(times) > max(AMBIGUOUS, RELATIVE_BELOW) else None
