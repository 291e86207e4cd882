"""Tables that come with their types: Parquet files, Arrow tables and pandas DataFrames."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from qnlog.errors import QnlogError
from qnlog.ingest import table
from qnlog.ingest.table import RawBatch, Table

if TYPE_CHECKING:
    import pandas as pd

_PARQUET_MARK = b"PAR1"


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_PARQUET_MARK)) == _PARQUET_MARK


def open_parquet(path: Path, name: str) -> Table:
    def damaged(error: Exception) -> QnlogError:
        return QnlogError(f"{name} is damaged, or still being written ({error}). Give a complete Parquet file.")

    def read(columns: list[str]) -> Iterator[RawBatch]:
        try:
            with parquet.ParquetFile(path) as file:
                yield from _numbered(file.iter_batches(table.ROWS_PER_BATCH, columns=columns), columns)
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from error

    try:
        return Table(name, "parquet", parquet.read_schema(path).names, read)
    except (pa.ArrowException, OSError) as error:
        raise damaged(error) from error


def open_arrow(data: pa.Table) -> Table:
    def read(columns: list[str]) -> Iterator[RawBatch]:
        return _numbered(data.select(columns).to_batches(table.ROWS_PER_BATCH), columns)

    return Table("the Arrow table", "arrow", data.column_names, read)


def open_frame(frame: "pd.DataFrame") -> Table:
    index_names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(index_names) if index_names else frame
    names = [str(name) for name in frame.columns]

    def read(columns: list[str]) -> Iterator[RawBatch]:
        return open_arrow(pa.table({name: _to_arrow(frame.iloc[:, names.index(name)]) for name in columns})).read(
            columns
        )

    return Table("the DataFrame", "pandas", names, read)


def _to_arrow(column: "pd.Series") -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Mixed types, such as ids that are partly numbers.
        return pa.array(column.astype("string"), from_pandas=True)


def _numbered(batches: Iterable[pa.RecordBatch], columns: list[str]) -> Iterator[RawBatch]:
    first = 1
    for batch in batches:
        yield RawBatch({name: batch[name] for name in columns}, np.arange(first, first + batch.num_rows))
        first += batch.num_rows
