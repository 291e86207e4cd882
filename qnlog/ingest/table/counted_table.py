"""A table whose rows are known by their count alone, as spans are in JSON."""

import re
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import numpy as np

from qnlog.engine.rows import Rows, begins_run, concatenate, size, take
from qnlog.engine.spool import Spool
from qnlog.ingest.table import raw_table
from qnlog.ingest.table.account import PLACE_BITS
from qnlog.ingest.table.raw_table import Table
from qnlog.ingest.table.row_counts import RowCounts

# The column that says what to add to each row's `place`. A split stores zeros, which merging recodes.
ROWS_BEFORE = "rows_before"


class CountedTable(Table):
    """A split cannot know how many rows come before it, so it numbers its own from 1. Merging puts that right."""

    def move_on(self, split: RowCounts, rows_before: int) -> None:
        """Corrects the positions that a split's examples name."""
        own_place = re.compile(rf"^{re.escape(self.name)} {self.position_word} (\d+)")
        for examples in split.examples.values():
            examples[:] = [own_place.sub(lambda at: self.place(rows_before + int(at[1])), each) for each in examples]


def with_none_before(rows: Rows) -> Rows:
    return rows | {ROWS_BEFORE: np.broadcast_to(np.int8(0), size(rows))}


def in_even_batches(spool: Spool) -> Iterator[Rows]:
    """Returns the rows of counted tables with their true places, in batches that do not depend on the splits.

    Other batches are left as they are.
    """
    for _, pieces in groupby(_pieces_of(spool), itemgetter(0)):
        yield concatenate([rows for _, rows in pieces])


def _pieces_of(spool: Spool) -> Iterator[tuple[object, Rows]]:
    """Each comes with a key, which those of one batch share."""
    for rows in spool.batches():
        if ROWS_BEFORE not in rows:
            yield object(), rows
            continue
        rows["place"] = rows["place"] + rows.pop(ROWS_BEFORE)
        file, position = np.divmod(rows["place"], 1 << PLACE_BITS)
        batch = (position - 1) // raw_table.ROWS_PER_BATCH
        firsts = np.flatnonzero(begins_run(batch))
        for first, end in zip(firsts, [*firsts[1:], len(batch)], strict=True):
            yield (file[first], batch[first]), take(rows, slice(first, end))
