"""What every format's reader provides."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import pyarrow as pa

from qnlog.stream.rows import Array

ROWS_PER_BATCH = 250_000


@dataclass(frozen=True)
class Rejected:
    """Rows that could not be split into columns, by their positions in the file."""

    reason: str
    positions: Sequence[int] | Array
    texts: pa.Array
    position_word: str | None = None


@dataclass(frozen=True)
class RawBatch:
    """Columns as the file has them, and where each row stands in the file."""

    columns: dict[str, pa.Array]
    positions: Array
    rejected: list[Rejected] = field(default_factory=list)


@dataclass(frozen=True)
class Table:
    """Without a header, the columns are named by position from 1. `partitions` are columns taken from the path."""

    name: str
    format: str
    column_names: list[str]
    read: Callable[[list[str]], Iterator[RawBatch]]
    position_word: str = "row"
    notes: tuple[str, ...] = ()
    guesses: tuple[str, ...] = ()
    has_header: bool = True
    partitions: tuple[str, ...] = ()
    delimiter: str | None = None
    log_format: str | None = None

    def place(self, position: int, word: str | None = None) -> str:
        return f"{self.name} {word or self.position_word} {position}"

    def place_in(self, batch: RawBatch, row: int) -> str:
        return self.place(batch.positions[row])

    def first_rows(self, columns: Sequence[str]) -> dict[str, pa.Array]:
        """The first batch that holds any."""
        wanted = list(dict.fromkeys(columns))
        nothing = dict.fromkeys(wanted, pa.array([], pa.string()))
        return next((batch.columns for batch in self.read(wanted) if len(batch.positions)), nothing) if wanted else {}

    def with_names(self, names: Sequence[str], guess: str) -> Self:
        def read(columns: list[str]) -> Iterator[RawBatch]:
            old = {name: self.column_names[names.index(name)] for name in columns}
            for batch in self.read(list(old.values())):
                yield replace(batch, columns={name: batch.columns[old[name]] for name in columns})

        return replace(self, column_names=list(names), read=read, has_header=True, guesses=(*self.guesses, guess))

    def with_partitions(self, values: dict[str, str]) -> Self:
        values = {name: value for name, value in values.items() if name not in self.column_names}
        if not values:
            return self

        def read(columns: list[str]) -> Iterator[RawBatch]:
            for batch in self.read([name for name in columns if name not in values] or self.column_names[:1]):
                added = {name: pa.repeat(values[name], len(batch.positions)) for name in columns if name in values}
                yield replace(batch, columns=batch.columns | added)

        return replace(
            self, column_names=[*self.column_names, *values], read=read, partitions=(*self.partitions, *values)
        )
