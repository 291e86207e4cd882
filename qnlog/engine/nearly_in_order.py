"""Puts rows that are nearly in order into order as they go by, in bounded memory, or finds that it cannot."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from qnlog.engine.batch import Batch, InMemory, Part
from qnlog.engine.grouping import Groups
from qnlog.engine.ordering import in_order, sorted_by
from qnlog.engine.rows import NEVER, NONE, Array, Rows, begins_run, concatenate, size, take
from qnlog.engine.spool import Spool

# An event may be logged after so many later ones.
ROWS_OF_SLACK = 1_000_000
# One stray time holds its whole batch back, and many would fill memory.
_TIMES_THE_SLACK_HELD = 4
# A job is taken to be over once this share of the slack has gone by without it.
_QUIET_SHARE = 0.05
# Held rows are grouped again each time, so that waits for so many times as many new ones.
_TIMES_THE_QUIET = 2


class NotInOnePassError(Exception):
    """The log turns out to need its rows kept."""


class TimeOrder:
    """Holds rows back until enough later ones have come."""

    def __init__(self) -> None:
        self._held: list[Batch] = []
        self._logged: deque[Batch] = deque()
        self._released_until = NONE

    def add(self, rows: Rows, is_logged: bool = True) -> None:
        """Only rows that were logged show how far the log has come."""
        if not size(rows):
            return
        self._held.append(batch := Batch.of({"time": rows["time"]}, InMemory(rows)))
        if batch.keys["time"].least <= self._released_until:
            raise NotInOnePassError
        if is_logged:
            self._logged.append(batch)

    def earliest(self, *columns: str) -> Rows:
        """All that are held, in order. They stay held."""
        return sorted_by(Part(tuple(self._held), columns).read(), "time")

    def release(self, *columns: str, is_over: bool = False) -> Iterator[Rows]:
        """In order, with all the rows of an instant together."""
        while self._logged and (is_over or _rows_in(self._logged) - self._logged[0].size >= ROWS_OF_SLACK):
            oldest = self._logged.popleft()
            until = min((each.keys["time"].least - 1 for each in self._logged), default=NEVER)
            due = tuple(each for each in self._held if each.keys["time"].least <= until)
            if due and until > self._released_until:
                yield sorted_by(Part(due, columns, "time", self._released_until + 1, until).read(), "time")
                self._released_until = until
                self._held = [each for each in self._held if each.keys["time"].most > until]
            if not is_over and _rows_in(self._held) > _TIMES_THE_SLACK_HELD * max(ROWS_OF_SLACK, oldest.size):
                raise NotInOnePassError


def _rows_in(batches: Iterable[Batch]) -> int:
    return sum(batch.size for batch in batches)


class JobOrder:
    """Holds rows back until their job seems to be over, and checks that none comes back."""

    def __init__(self, ids: Spool) -> None:
        self._held: list[Rows] = []
        self._ids, self._new = ids, 0

    def with_held(self, rows: Rows | None) -> tuple[Rows, Groups, Array] | None:
        """The rows held and new, their jobs, and which of those have been quiet. None until there are enough.

        At the end of the log there are no `rows`, and every job is quiet.
        """
        quiet = int(ROWS_OF_SLACK * _QUIET_SHARE) if rows else 0
        self._held += [rows] if rows else []
        self._new += size(rows) if rows else 0
        if self._new < _TIMES_THE_QUIET * quiet or not sum(map(size, self._held)):
            return None
        joined, self._held, self._new = concatenate(self._held), [], 0
        jobs = Groups.by(joined["job"])
        return joined, jobs, jobs.order.take(jobs.ends - 1) < size(joined) - quiet

    def let_go(self, rows: Rows, jobs: Groups, is_over: Array) -> None:
        """Holds the rows of the other jobs."""
        self._held = [take(rows, np.sort(jobs.only(~is_over).rows))]
        if size(self._held[0]) > ROWS_OF_SLACK:
            raise NotInOnePassError
        # Ids that count up are kept as runs, and then take no room.
        ids = jobs.only(is_over).first_of(rows["job"])
        begins = begins_run(ids - np.arange(len(ids)))
        self._ids.append({"job": ids[begins], "last": ids[np.roll(begins, -1)]})
        # Ever less often, as each check reads them all.
        if len(self._ids.stored).bit_count() == 1:
            self.check_that_none_came_back()

    def check_that_none_came_back(self) -> None:
        reached = NONE
        for runs in in_order(self._ids, "job"):
            if (runs["job"] <= np.append(reached, runs["last"][:-1])).any():
                raise NotInOnePassError
            reached = runs["last"][-1]
