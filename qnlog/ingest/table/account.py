"""The account of a reading while it goes on: its files, its rows, and what was guessed."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from qnlog.engine.rows import Array
from qnlog.ingest.log import Input, SourceFile, name_of
from qnlog.ingest.table.raw_table import Table
from qnlog.ingest.table.row_counts import EXAMPLES_KEPT, RowCounts

# A row's `place` is its file's number, shifted by this, plus its position there.
PLACE_BITS = 40


@dataclass
class Account:
    """`remarks` count the rows that a warning, with {} for the count, is about."""

    files: list[SourceFile] = field(default_factory=list)
    row_counts: RowCounts = field(default_factory=RowCounts)
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    assumed_roles: list[str] = field(default_factory=list)
    remarks: Counter[str] = field(default_factory=Counter)
    replica_calls: Counter[tuple[str, str, int]] = field(default_factory=Counter)
    _tables: list[Table] = field(default_factory=list)

    @property
    def name(self) -> str:
        return name_of(self.files)

    @property
    def log_format(self) -> str | None:
        return next((table.log_format for table in self._tables if table.log_format), None)

    def add_file(self, table: Table, file: SourceFile, guesses: Iterable[str]) -> None:
        self._tables.append(table)
        self.files.append(file)
        self.warnings += table.notes
        self.guesses += [*table.guesses, *guesses]

    def warn(self, *warnings: str) -> None:
        """Once, however many files give the same."""
        self.warnings += [each for each in warnings if each not in self.warnings]

    def merge(self, later: Self) -> None:
        self.row_counts.merge(later.row_counts)
        self.remarks.update(later.remarks)
        self.replica_calls.update(later.replica_calls)

    def place(self, place: int) -> str:
        number, position = divmod(int(place), 1 << PLACE_BITS)
        return self._tables[number].place(position)

    def take_back(self, reason: str, places: Array) -> None:
        """Sets aside rows that had seemed usable on their own."""
        if len(places):
            self.row_counts.rows_used -= len(places)
            self.row_counts.set_aside[reason] += len(places)
        for place in np.sort(places)[:EXAMPLES_KEPT]:
            self.row_counts.add_example(reason, self.place(place))

    def as_input(self, sample_rate: float | None) -> Input:
        counts = self.row_counts
        set_aside = dict(sorted(counts.set_aside.items(), key=lambda item: (-item[1], item[0])))
        return Input(
            files=tuple(self.files),
            rows_read=counts.rows_read,
            rows_used=counts.rows_used,
            rows_set_aside=set_aside,
            examples={reason: counts.examples[reason] for reason in set_aside},
            guesses=tuple(dict.fromkeys(self.guesses)),
            sample_rate=sample_rate,
            assumed_units=tuple(dict.fromkeys(self.assumptions)),
            assumed_roles=tuple(dict.fromkeys(self.assumed_roles)),
            queries=tuple(query for table in self._tables for query in table.queries),
        )
