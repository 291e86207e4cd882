"""Tables that come with their types: Parquet files, Arrow tables and pandas DataFrames."""

import math
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from qnlog.errors import QnlogError
from qnlog.ingest import table
from qnlog.ingest.storage import is_url, open_bytes
from qnlog.ingest.table import Piece, RawBatch, Table, not_the_same, read_all

if TYPE_CHECKING:
    import pandas as pd

_PARQUET_MARK = b"PAR1"


def is_parquet(location: str) -> bool:
    with open_bytes(location) as file:
        return file.read(len(_PARQUET_MARK)) == _PARQUET_MARK


def open_parquet(location: str, name: str, is_shared: bool) -> Table:
    """Workers can find it if it `is_shared`, and is no temporary copy."""
    try:
        with open_bytes(location) as source, parquet.ParquetFile(source) as file:
            schema, mark = file.schema_arrow, _mark_of(source)
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    except (pa.ArrowException, OSError) as error:
        raise _damaged(name, error) from error
    firsts = np.cumsum([0, *sizes])

    def pieces(columns: list[str]) -> Iterator[Piece]:
        for _, together in groupby(range(len(sizes)), lambda group: firsts[group] // table.ROWS_PER_BATCH):
            groups = list(together)
            first, end = firsts[groups[0]], firsts[groups[-1] + 1]
            read = partial(_read_groups, location, name, mark, groups, int(first) + 1, columns)
            yield Piece(read, (end - first) / max(firsts[-1], 1))

    return Table(name, "parquet", schema.names, partial(read_all, pieces), pieces=pieces if is_shared else None)


def _mark_of(source: pa.NativeFile) -> tuple[int, int]:
    """Its size and a checksum of its end, where the footer is."""
    size = source.size()
    return size, zlib.crc32(source.read_at(min(size, 2**16), max(size - 2**16, 0)))


def _read_groups(
    location: str, name: str, mark: tuple[int, int], groups: list[int], first: int, columns: list[str]
) -> Iterator[RawBatch]:
    try:
        source = open_bytes(location)
    except OSError as error:
        raise not_the_same(location, error) from error
    try:
        with source:
            if _mark_of(source) != mark:
                raise not_the_same(location)
            metadata = parquet.read_metadata(source)
            coded = _dictionary_columns(metadata, groups[0], columns)
            file = parquet.ParquetFile(source, metadata=metadata, read_dictionary=coded, pre_buffer=is_url(location))
            rows = sum(metadata.row_group(group).num_rows for group in groups)
            even = math.ceil(rows / max(round(rows / table.ROWS_PER_BATCH), 1)) or 1
            yield from _numbered(file.iter_batches(even, groups, columns, use_threads=False), columns, first)
    except (pa.ArrowException, OSError) as error:
        raise _damaged(name, error) from error


def _dictionary_columns(metadata: parquet.FileMetaData, group: int, columns: list[str]) -> list[str]:
    """Text with few values, such as device names, is many times quicker to read as codes."""
    chunks = (metadata.row_group(group).column(place) for place in range(metadata.num_columns))
    return [
        chunk.path_in_schema
        for chunk in chunks
        if chunk.path_in_schema in columns and chunk.physical_type == "BYTE_ARRAY"
        if chunk.total_uncompressed_size < 2 * chunk.num_values
    ]


def _damaged(name: str, error: Exception) -> QnlogError:
    return QnlogError(f"{name} is damaged, or still being written ({error}). Give a complete Parquet file.")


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


def _numbered(batches: Iterable[pa.RecordBatch], columns: list[str], first: int = 1) -> Iterator[RawBatch]:
    for batch in batches:
        yield RawBatch({name: batch[name] for name in columns}, np.arange(first, first + batch.num_rows))
        first += batch.num_rows
