"""A spool's rows in the order of one column, in bounded memory."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from qnlog.stream.rows import NEVER, Array, Rows, concatenate, size, take
from qnlog.stream.spool import Spool

MOST_ROWS_CARRIED = 2_500_000
ROWS_PER_CHUNK = 250_000
SORT_MEMORY = "400MB"


def in_order(spool: Spool, key: str) -> Iterator[Rows]:
    """Chunks in ascending order of `key`. All the rows that share a key are in one chunk, in no set order."""
    if not spool.sizes:
        return
    spans = np.array([(rows[key].min(), rows[key].max()) for rows in spool.batches(key)])
    nearly_in_order = _most_rows_overlapping(spans, np.array(spool.sizes)) <= MOST_ROWS_CARRIED
    pieces = _by_least_key(spool, spans[:, 0]) if nearly_in_order else _sorted_on_disk(spool, key)

    carried: list[Rows] = []
    for rows, least_to_come in pieces:
        rows = concatenate([*carried, rows])
        if (rows[key][1:] < rows[key][:-1]).any():
            rows = take(rows, np.argsort(rows[key], kind="stable"))
        ready = int(np.searchsorted(rows[key], least_to_come))
        yield from _in_chunks(take(rows, slice(ready)), key)
        carried = [take(rows, slice(ready, None))]
    yield from _in_chunks(carried[0], key)


def _most_rows_overlapping(spans: Array, sizes: Array) -> int:
    return max(int(sizes[(spans[:, 0] <= least) & (spans[:, 1] >= least)].sum()) for least in spans[:, 0])


def _by_least_key(spool: Spool, least_keys: Array) -> Iterator[tuple[Rows, int]]:
    order = np.argsort(least_keys)
    for batch, least_to_come in zip(order, [*least_keys[order[1:]], NEVER], strict=True):
        yield spool.read(batch), least_to_come


def _sorted_on_disk(spool: Spool, key: str) -> Iterator[tuple[Rows, int]]:
    import duckdb

    schema = pa.record_batch(spool.read(0)).schema
    unsorted = pa.RecordBatchReader.from_batches(schema, map(pa.record_batch, spool.batches(*schema.names)))
    with (
        tempfile.TemporaryDirectory(prefix="qnlog-") as folder,
        duckdb.connect(config={"memory_limit": SORT_MEMORY, "temp_directory": folder, "threads": 2}) as connection,
    ):
        connection.execute("set enable_progress_bar = false")
        ordered = connection.from_arrow(unsorted).order(f'"{key}"')
        for batch in pa.RecordBatchReader.from_stream(ordered):
            rows = {name: batch[name].to_numpy(zero_copy_only=False) for name in schema.names}
            if size(rows):
                yield rows, rows[key][-1]


def _in_chunks(rows: Rows, key: str) -> Iterator[Rows]:
    keys, begin = rows[key], 0
    while begin < len(keys):
        end = int(np.searchsorted(keys, keys[min(begin + ROWS_PER_CHUNK, len(keys)) - 1], side="right"))
        yield take(rows, slice(begin, end))
        begin = end
