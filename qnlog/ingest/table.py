"""What every format's reader provides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from qnlog.stream.rows import Array

ROWS_PER_BATCH = 250_000


@dataclass(frozen=True)
class RawBatch:
    """Columns as the file has them, where each row stands in the file, and the rows that could not be split."""

    columns: dict[str, pa.Array]
    positions: Array
    rejected: list[tuple[int, str, str]] = field(default_factory=list)  # position, reason, text


@dataclass(frozen=True)
class Table:
    name: str
    format: str
    column_names: list[str]
    read: Callable[[list[str]], Iterator[RawBatch]]
    position_word: str = "row"
    notes: tuple[str, ...] = ()

    def place(self, position: int) -> str:
        return f"{self.name} {self.position_word} {position}"

    def place_in(self, batch: RawBatch, row: int) -> str:
        return self.place(batch.positions[row])
