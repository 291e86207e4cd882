"""Merges the rows of files that cover the same time, as the logs of several hosts do."""

from collections.abc import Iterator

import numpy as np

from qnlog.engine.ordering import sorted_by
from qnlog.engine.rows import Rows, concatenate, size, take
from qnlog.ingest.table import raw_table

_LOGGED = "logged"
EVENTS_OF_A_VISIT = 3


class Interleaver:
    """A visit goes by its latest time, which is when a server logs it."""

    def __init__(self) -> None:
        self._held: list[Rows] = []

    @property
    def rows(self) -> int:
        return sum(map(size, self._held))

    def add(self, rows: Rows) -> None:
        times = [rows[name] for name in ("time", "arrival", "start", "end") if name in rows]
        self._held.append(sorted_by(rows | {_LOGGED: np.maximum.reduce(times)}, _LOGGED))

    def release(self, horizon: int) -> Iterator[Rows]:
        """The rows up to that time, in order, and about a batch at once."""
        while due := [rows[_LOGGED] for rows in self._held if rows[_LOGGED][0] <= horizon]:
            most = raw_table.ROWS_PER_BATCH // len(due)
            until = min([horizon, *(times[most] for times in due if len(times) > most)])
            cuts = [(rows, int(np.searchsorted(rows[_LOGGED], until, "right"))) for rows in self._held]
            self._held = [take(rows, slice(cut, None)) for rows, cut in cuts if cut < size(rows)]
            merged = sorted_by(concatenate([take(rows, slice(cut)) for rows, cut in cuts if cut]), _LOGGED)
            yield {name: column for name, column in merged.items() if name != _LOGGED}


def in_pieces(visits: Rows) -> Iterator[Rows]:
    """Each has about as many events as a batch of those has."""
    step = raw_table.ROWS_PER_BATCH // EVENTS_OF_A_VISIT
    return (take(visits, slice(first, first + step)) for first in range(0, size(visits), step))
