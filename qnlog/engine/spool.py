"""A store of row batches that can be read again, and that moves to disk when it grows."""

import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, Self

import numpy as np

from qnlog.engine.batch import ALL, Batch, InMemory, Part, Store
from qnlog.engine.rows import Array, Rows, is_uniform, size

BYTES_IN_MEMORY = 16 * 2**20
_OFTEN_ABSENT = ("user", "job_class")


class Spool:
    """Without `may_spill`, it stays in memory. With a `scale`, it has so many times the usual memory."""

    def __init__(self, may_spill: bool = True, scale: int = 1) -> None:
        self._space = _Space(scale * BYTES_IN_MEMORY) if may_spill else None
        self.stored: list[Batch] = []

    def branch(self) -> "Spool":
        """An empty spool in the same space, for another thread to fill."""
        branch = Spool(may_spill=False)
        branch._space = self._space
        return branch

    def append(self, rows: Rows) -> None:
        if size(rows):
            rows = {name: _shrunk(column) if name in _OFTEN_ABSENT else column for name, column in rows.items()}
            self.stored.append(Batch.of(rows, self._space.keep(rows) if self._space else InMemory(rows)))

    def give_up_scale(self) -> None:
        if self._space:
            self._space.limit(BYTES_IN_MEMORY)

    def drain(self, first: int) -> list[Batch]:
        """Gives up the batches from that one on, and has their memory to fill again."""
        self.stored, drained = self.stored[:first], self.stored[first:]
        if self._space:
            self._space.free(drained)
        return drained

    @property
    def rows(self) -> int:
        return sum(batch.size for batch in self.stored)

    def batches(self, *columns: str) -> Iterator[Rows]:
        return (batch.read(*columns) for batch in self.stored)

    def parts(self, *columns: str) -> list[Part]:
        return [Part((batch,), columns) for batch in self.stored]

    def close(self) -> None:
        self.stored = []
        if self._space:
            self._space.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _shrunk(column: Array) -> Array:
    is_constant = not is_uniform(column) and column[0] == column[-1] and (column == column[0]).all()
    return np.broadcast_to(column[:1].copy(), column.shape) if is_constant else column


def _bytes_of(rows: Rows) -> int:
    return sum(column.nbytes for column in rows.values() if not is_uniform(column))


def _alone(column: Array) -> Array:
    """A view would keep the whole of its base."""
    return column.copy() if getattr(column.base, "nbytes", 0) > column.nbytes else column


class _Space:
    """Some memory, and then a file with no name, so that nothing is left behind however the process ends."""

    def __init__(self, free_bytes: int) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._free_bytes, self._length = free_bytes, 0

    def keep(self, rows: Rows) -> Store:
        varied = {name: np.ascontiguousarray(column) for name, column in rows.items() if not is_uniform(column)}
        with self._lock:
            if _bytes_of(varied) <= self._free_bytes:
                self._free_bytes -= _bytes_of(varied)
                return InMemory(rows | {name: _alone(column) for name, column in varied.items()})
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            self._file.seek(self._length)
            layout: dict[str, tuple[int, np.dtype] | Array] = dict(rows)
            for name, column in varied.items():
                layout[name] = (self._length, column.dtype)
                self._length += self._file.write(column.data)
        return _OnDisk(self, layout, size(rows))

    def limit(self, free_bytes: int) -> None:
        with self._lock:
            self._free_bytes = min(self._free_bytes, free_bytes)

    def free(self, batches: list[Batch]) -> None:
        with self._lock:
            self._free_bytes += sum(_bytes_of(each.store.rows) for each in batches if isinstance(each.store, InMemory))

    def read(self, offset: int, length: int) -> bytes:
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            return self._file.read(length)

    def close(self) -> None:
        with self._lock:
            if self._file:
                self._file.close()


@dataclass(frozen=True)
class _OnDisk:
    """`layout` has each column's offset and type, or the column itself if it is one value throughout."""

    space: _Space
    layout: dict[str, tuple[int, np.dtype] | Array]
    size: int

    def read(self, columns: tuple[str, ...], rows: slice) -> Rows:
        first, last, _ = rows.indices(self.size)
        found = {}
        for name in columns or self.layout:
            if isinstance(place := self.layout.get(name), tuple):
                offset, width = place[0], place[1].itemsize
                found[name] = np.frombuffer(self.space.read(offset + first * width, (last - first) * width), place[1])
            elif place is not None:
                found[name] = place[rows]
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return InMemory, (self.read((), ALL),)
