"""What every format's reader provides."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, Self

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import Array
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.files.line_blocks import Block, MarkedBlock, blocks_to_parse

ROWS_PER_BATCH = 250_000
_ROWS_OF_AN_OPENING = 500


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
class Split:
    """A `share` of a table, which any thread or worker can read. `read_edges` gives its first and last rows."""

    read: Callable[[], Iterable[RawBatch]]
    share: float
    read_edges: Callable[[], Iterable[RawBatch]] | None = None

    def through(self, change: Callable[[Callable[[], Iterable[RawBatch]]], Iterable[RawBatch]]) -> "Split":
        return Split(partial(change, self.read), self.share, self.read_edges and partial(change, self.read_edges))


@dataclass(frozen=True)
class Extent:
    """Of one column: the least and greatest value of each row group, in turn, and whether it has nulls."""

    ends: pa.Array
    has_nulls: Array


@dataclass(frozen=True)
class RowGroups:
    """`without` gives the table less the groups that a mask marks."""

    sizes: Array
    extent: Callable[[str], Extent | None]
    without: Callable[[Array], "Table"]


class IndivisibleError(Exception):
    """A table turns out to be one that only a single pass can read."""


def numbered(batches: Iterable[pa.RecordBatch], columns: list[str], first: int = 1) -> Iterator[RawBatch]:
    for batch in batches:
        yield RawBatch({name: batch[name] for name in columns}, np.arange(first, first + batch.num_rows))
        first += batch.num_rows


def read_all(splits: Callable[[list[str]], Iterable[Split]], columns: list[str]) -> Iterator[RawBatch]:
    return (batch for split in splits(columns) for batch in split.read())


@dataclass(frozen=True)
class Table:
    """Without a header, the columns are named by position from 1. `partitions` are columns taken from the path.

    `splits`, where the format allows it, give the same rows as `read`. `header` is what the file says of itself, and
    `dialect` what its format found out in opening it. If it `is_seekable`, its splits can be listed without being read.
    One from a server has its `queries`, and those may have been `filtered_by` some labels of --keep and --skip already.
    """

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
    splits: Callable[[list[str]], Iterable[Split]] | None = None
    row_groups: RowGroups | None = None
    header: Mapping[str, str] = field(default_factory=dict)
    dialect: Any = None
    is_seekable: bool = False
    size_in_bytes: int = 1
    queries: tuple[tuple[str, str], ...] = ()
    filtered_by: frozenset[str] = frozenset()
    _first_rows: dict[str, pa.Array] = field(default_factory=dict, init=False, compare=False, repr=False)

    def place(self, position: int, word: str | None = None) -> str:
        return f"{self.name} {word or self.position_word} {position}"

    def place_in(self, batch: RawBatch, row: int) -> str:
        return self.place(batch.positions[row])

    def first_rows(self, columns: Sequence[str]) -> dict[str, pa.Array]:
        """The first batch that holds any. It is kept until `forget_first_rows`, as planning asks for it often."""
        if new := [name for name in dict.fromkeys(columns) if name not in self._first_rows]:
            nothing = dict.fromkeys(new, pa.array([], pa.string()))
            self._first_rows.update(next((batch.columns for batch in self.read(new) if len(batch.positions)), nothing))
        return {name: self._first_rows[name] for name in columns}

    def forget_first_rows(self) -> None:
        self._first_rows.clear()

    def without_rows(self) -> Self:
        """Its description alone, which is cheap to send."""
        return replace(self, read=_no_rows, splits=None, row_groups=None)

    def last_split(self) -> Self:
        splits = self.splits
        assert splits is not None
        return replace(self, splits=lambda columns: deque(splits(columns), maxlen=1), row_groups=None)

    def edges(self) -> Self:
        """Its first rows and its last."""
        splits = self.splits
        assert splits is not None

        def at_ends(columns: list[str]) -> Iterator[Split]:
            own = iter(splits(columns))
            return (Split(each.read_edges or each.read, 0) for each in [*islice(own, 1), *deque(own, maxlen=1)])

        return replace(self, splits=at_ends)

    def opening(self) -> Self:
        """Itself, or just its first few row groups, as the period asked for may have no need of the others."""
        groups = self.row_groups
        if groups is None or not (is_later := np.cumsum(groups.sizes) - groups.sizes >= _ROWS_OF_AN_OPENING).any():
            return self
        return self.without_groups(is_later)

    def without_groups(self, is_skipped: Array) -> Self:
        assert self.row_groups is not None
        fewer = self.row_groups.without(is_skipped)
        return replace(self, read=fewer.read, splits=fewer.splits)

    def with_names(self, names: Sequence[str], guess: str) -> Self:
        table = self._with_columns({name: self.column_names[names.index(name)] for name in names}, {})
        return replace(table, column_names=list(names), has_header=True, guesses=(*self.guesses, guess))

    def with_partitions(self, values: dict[str, str]) -> Self:
        values = {name: value for name, value in values.items() if name not in self.column_names}
        if not values:
            return self
        table = self._with_columns({name: name for name in self.column_names}, values)
        return replace(table, column_names=[*self.column_names, *values], partitions=(*self.partitions, *values))

    def _with_columns(self, old_names: dict[str, str], constants: dict[str, str]) -> Self:
        def plan(columns: list[str]) -> tuple[list[str], Callable[..., Iterator[RawBatch]]]:
            kept = {name: old_names[name] for name in columns if name not in constants}
            added = {name: constants[name] for name in columns if name in constants}
            return list(kept.values()) or self.column_names[:1], partial(_reshaped, kept, added)

        def read(columns: list[str]) -> Iterator[RawBatch]:
            own, reshaped = plan(columns)
            return reshaped(partial(self.read, own))

        def splits(columns: list[str]) -> Iterator[Split]:
            assert self.splits is not None
            own, reshaped = plan(columns)
            return (split.through(reshaped) for split in self.splits(own))

        def without(is_skipped: Array) -> Table:
            return self.without_groups(is_skipped)._with_columns(old_names, constants)

        groups = self.row_groups and replace(self.row_groups, without=without)
        return replace(self, read=read, splits=splits if self.splits else None, row_groups=groups)


def _reshaped(
    kept: dict[str, str], added: dict[str, str], read: Callable[[], Iterable[RawBatch]]
) -> Iterator[RawBatch]:
    for batch in read():
        constants = {name: pa.repeat(value, len(batch.positions)) for name, value in added.items()}
        yield replace(batch, columns={name: batch.columns[old] for name, old in kept.items()} | constants)


def _no_rows(_: list[str]) -> Iterator[RawBatch]:
    return iter(())


def splits_of(file: TextFile, name: str, parse: Callable[[Block], Iterable[RawBatch]]) -> Iterator[Split]:
    return (split_of(block, parse) for block in blocks_to_parse(file, name))


def split_of(block: Block | MarkedBlock, parse: Callable[[Block], Iterable[RawBatch]]) -> Split:
    return Split(partial(_parse, parse, block), block.share, partial(_parse_edges, parse, block))


def _parse(parse: Callable[[Block], Iterable[RawBatch]], block: Block | MarkedBlock) -> Iterable[RawBatch]:
    return parse(block.fetch())


def _parse_edges(parse: Callable[[Block], Iterable[RawBatch]], block: Block | MarkedBlock) -> Iterable[RawBatch]:
    return (batch for edge in block.fetch().edges() for batch in parse(edge))
