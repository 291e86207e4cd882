"""A store of row batches that can be read again, and that moves to disk when it grows."""

import tempfile
from collections.abc import Iterator
from types import TracebackType
from typing import Self

import numpy as np

from qnlog.stream.rows import Rows, size

BYTES_IN_MEMORY = 32 * 2**20


class Spool:
    """Its file has no name, so nothing is left behind however the process ends."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(BYTES_IN_MEMORY)  # noqa: SIM115
        self._length = 0
        self._layouts: list[dict[str, tuple[int, np.dtype]]] = []
        self.sizes: list[int] = []

    def append(self, rows: Rows) -> None:
        if not size(rows):
            return
        layout = {}
        self._file.seek(self._length)
        for name, column in rows.items():
            layout[name] = (self._length, column.dtype)
            self._length += self._file.write(np.ascontiguousarray(column).data)
        self._layouts.append(layout)
        self.sizes.append(size(rows))

    def read(self, batch: int, *columns: str) -> Rows:
        """The named columns of one batch, or all of them. They are read-only."""
        rows = {}
        for name in columns or self._layouts[batch]:
            offset, dtype = self._layouts[batch][name]
            self._file.seek(offset)
            rows[name] = np.frombuffer(self._file.read(self.sizes[batch] * dtype.itemsize), dtype)
        return rows

    def batches(self, *columns: str) -> Iterator[Rows]:
        return (self.read(batch, *columns) for batch in range(len(self.sizes)))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close()
