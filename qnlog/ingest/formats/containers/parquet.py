"""Parquet files."""

import math
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from qnlog.engine.rows import Array
from qnlog.errors import QnlogError
from qnlog.ingest.files.storage import is_url, not_the_same, open_bytes
from qnlog.ingest.table import raw_table
from qnlog.ingest.table.raw_table import Extent, RawBatch, RowGroups, Split, Table, numbered, read_all

_PARQUET_MARK = b"PAR1"


def is_parquet(location: str) -> bool:
    with open_bytes(location) as file:
        return file.read(len(_PARQUET_MARK)) == _PARQUET_MARK


def open_parquet(location: str, name: str, is_shared: bool) -> Table:
    """Workers can find it if it `is_shared`, and is no temporary copy."""
    try:
        with open_bytes(location) as source, parquet.ParquetFile(source) as file:
            schema, mark, metadata = file.schema_arrow, _mark_of(source), file.metadata
    except (pa.ArrowException, OSError) as error:
        raise _damaged(name, error) from error
    filled = [group for group in range(metadata.num_row_groups) if metadata.row_group(group).num_rows]
    sizes = np.array([metadata.row_group(group).num_rows for group in filled], np.int64)
    firsts = np.cumsum(sizes) - sizes

    def splits(is_skipped: Array, columns: list[str]) -> Iterator[Split]:
        runs = groupby(range(len(filled)), lambda at: (is_skipped[at], firsts[at] // raw_table.ROWS_PER_BATCH))
        for own in (list(together) for (are_skipped, _), together in runs if not are_skipped):
            read = partial(_read_groups, location, name, mark, [filled[at] for at in own], firsts[own[0]] + 1, columns)
            yield Split(read, sizes[own].sum() / sizes[~is_skipped].sum())

    def without(is_skipped: Array) -> Table:
        own, groups = partial(splits, is_skipped), RowGroups(sizes, partial(_extent, metadata, schema, filled), without)
        read = partial(read_all, own)
        return Table(name, "parquet", schema.names, read, splits=own if is_shared else None, row_groups=groups)

    return without(np.zeros(len(filled), bool))


def _extent(metadata: parquet.FileMetaData, schema: pa.Schema, groups: list[int], column: str) -> Extent | None:
    paths = [metadata.schema.column(place).path for place in range(metadata.num_columns)]
    if column not in paths or pa.types.is_dictionary(kind := schema.field(column).type):
        return None
    found = [metadata.row_group(group).column(paths.index(column)).statistics for group in groups]
    try:
        if not all(each and each.has_min_max and each.has_null_count for each in found):
            return None
        ends = pa.array([end for each in found for end in (each.min, each.max)], kind)
    except (pa.ArrowException, ValueError, OverflowError):
        return None
    return Extent(ends, np.array([each.null_count > 0 for each in found], bool))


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
            even = math.ceil(rows / max(round(rows / raw_table.ROWS_PER_BATCH), 1)) or 1
            batches = file.iter_batches(even, groups, columns, use_threads=False)
            yield from numbered(
                map(partial(_with_int96_in_utc, metadata.row_group(groups[0])), batches), columns, first
            )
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


def _with_int96_in_utc(group: parquet.RowGroupMetaData, batch: pa.RecordBatch) -> pa.RecordBatch:
    """Spark and Hive write instants so, with nothing to say that they are not local times."""
    # The metadata's `schema` would tie it into a cycle, and one would be left uncollected for each split.
    for column in map(group.column, range(group.num_columns)):
        if column.physical_type == "INT96" and (at := batch.schema.get_field_index(column.path_in_schema)) >= 0:
            batch = batch.set_column(at, column.path_in_schema, batch[at].cast(pa.timestamp("ns", "UTC")))
    return batch
