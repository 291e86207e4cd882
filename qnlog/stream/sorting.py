"""Sorts more rows than fit in memory."""

import tempfile
from collections.abc import Iterable, Iterator

import pyarrow as pa

from qnlog.stream.batch import Part
from qnlog.stream.rows import Rows

SORT_MEMORY = "300MB"
_ROWS_PER_BATCH = 250_000


def sorted_on_disk(parts: Iterable[Part], example: Part, key: str) -> Iterator[Rows]:
    import duckdb

    schema = pa.record_batch(example.read()).schema
    batches = (pa.record_batch(part.read()).select(schema.names).cast(schema) for part in parts)
    with (
        tempfile.TemporaryDirectory(prefix="qnlog-") as folder,
        duckdb.connect(config={"memory_limit": SORT_MEMORY, "temp_directory": folder, "threads": 2}) as connection,
    ):
        connection.execute("set enable_progress_bar = false")
        ordered = connection.from_arrow(pa.RecordBatchReader.from_batches(schema, batches)).order(f'"{key}"')
        for batch in pa.RecordBatchReader.from_stream(ordered):
            for first in range(0, len(batch), _ROWS_PER_BATCH):
                rows = batch.slice(first, _ROWS_PER_BATCH)
                yield {name: rows[name].to_numpy(zero_copy_only=False) for name in schema.names}
