"""The table of windows as CSV or Parquet. It is written without pandas, which `measure` then need not load."""

import csv
import io
import json
import math
from datetime import tzinfo

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from qnlog.engine.rows import Array
from qnlog.formatting import to_datetime
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.sums import COUNTS
from qnlog.measure.tables.windows import by_window

_FORMULA_MARKS = tuple("=+-@\t\r＝＋－＠")  # noqa: RUF001 (spreadsheets in East Asian locales take the wide forms too)
_LABELS = ["window_start", "window_end", "device"]


def windows_csv(measurement: Measurement) -> str:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    grid, quantities = measurement.grid, by_window(measurement)
    names = [f"'{each.name}" if each.name.startswith(_FORMULA_MARKS) else each.name for each in measurement.devices]
    edges = [_iso_time(edge, grid.zone) for edge in grid.edges[grid.window_edges].tolist()]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([*_LABELS, *quantities])
    for window in range(grid.windows):
        cells = (_cells(values[window], name in COUNTS) for name, values in quantities.items())
        writer.writerows((*edges[window : window + 2], *row) for row in zip(names, *cells, strict=True))
    return text.getvalue()


def _cells(values: Array, are_counts: bool) -> list[float | None]:
    return [None if math.isnan(each) else int(each) if are_counts else each for each in values.tolist()]


def _iso_time(time: int, zone: tzinfo) -> str:
    """Python's own times end at the microsecond."""
    if not time % 1000:
        return to_datetime(time, zone).isoformat()
    whole, _, rest = to_datetime(time, zone).isoformat(timespec="microseconds").partition(".")
    return f"{whole}.{rest[:6]}{time % 1000:03}{rest[6:]}"


def windows_parquet(measurement: Measurement) -> bytes:
    """With the note by which pandas reads counts as whole numbers, though some are blank."""
    grid, devices = measurement.grid, len(measurement.devices)
    edges, times = grid.edges[grid.window_edges], pa.timestamp("ns", grid.zone)
    names = pa.array([each.name for each in measurement.devices], pa.large_string())
    labels = [pa.array(each.repeat(devices), times) for each in (edges[:-1], edges[1:])]
    columns = dict(zip(_LABELS, [*labels, names.take(np.tile(np.arange(devices), grid.windows))], strict=True))
    for name, values in by_window(measurement).items():
        column = pa.array(values.reshape(-1), mask=np.isnan(values).reshape(-1))
        columns[name] = column.cast(pa.int64()) if name in COUNTS else column
    counts = [
        {"name": name, "field_name": name, "pandas_type": "int64", "numpy_type": "Int64", "metadata": None}
        for name in COUNTS
    ]
    note = {"pandas": json.dumps({"index_columns": [], "column_indexes": [], "columns": counts})}
    parquet.write_table(pa.table(columns, metadata=note), file := io.BytesIO())
    return file.getvalue()
