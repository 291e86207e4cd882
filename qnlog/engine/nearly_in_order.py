"""Puts rows that are nearly in order into order as they go by, in bounded memory, or finds that it cannot."""

from collections import deque
from collections.abc import Callable, Iterator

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


class Pace:
    """Tells, from the batches that were logged, the times before which no more rows are expected."""

    def __init__(self) -> None:
        self._sizes: deque[int] = deque()
        self._earliest: deque[int] = deque()

    def add(self, times: Array) -> None:
        if len(times):
            self._sizes.append(len(times))
            self._earliest.append(int(times.min()))

    def steps(self, is_over: bool) -> Iterator[int]:
        """One for each batch that enough others have followed. At the end of the log, the last is NEVER."""
        while self._sizes and (is_over or sum(self._sizes) - self._sizes[0] >= ROWS_OF_SLACK):
            self._sizes.popleft()
            self._earliest.popleft()
            yield min(self._earliest) - 1 if self._earliest else NEVER


class TimeOrder:
    """Holds rows back until their time is released."""

    def __init__(self) -> None:
        self._held: list[Batch] = []
        self.released_until = NONE

    def add(self, rows: Rows) -> None:
        if not size(rows):
            return
        sizes, batch = [each.size for each in self._held], Batch.of({"time": rows["time"]}, InMemory(rows))
        is_full = sum(sizes) > _TIMES_THE_SLACK_HELD * max([ROWS_OF_SLACK, *sizes])
        if is_full or batch.keys["time"].least <= self.released_until:
            raise NotInOnePassError
        self._held.append(batch)

    def earliest(self, *columns: str) -> Rows:
        """All that are held, in order. They stay held."""
        return sorted_by(Part(tuple(self._held), columns).read(), "time")

    def has_any_by(self, until: int) -> bool:
        return any(each.keys["time"].least <= until for each in self._held)

    def release(self, until: int, *columns: str) -> Rows | None:
        """The rows up to and including that time, in order."""
        due = tuple(each for each in self._held if each.keys["time"].least <= until)
        if not due or until <= self.released_until:
            return None
        rows = sorted_by(Part(due, columns, "time", self.released_until + 1, until).read(), "time")
        self._held, self.released_until = [each for each in self._held if each.keys["time"].most > until], until
        return rows


def rows_of_quiet() -> int:
    return int(ROWS_OF_SLACK * _QUIET_SHARE)


class JobOrder:
    """Holds rows back until their job seems to be over, and checks that none comes back."""

    def __init__(self, ids: Spool) -> None:
        self._held: list[Rows] = []
        self._ids, self._new = ids, 0

    def with_held(self, rows: Rows | None) -> tuple[Rows, Groups, Array] | None:
        """The rows held and new, their jobs, and which of those have been quiet. None until there are enough.

        At the end of the log there are no `rows`, and every job is quiet.
        """
        quiet = rows_of_quiet() if rows else 0
        self._held += [rows] if rows else []
        self._new += size(rows) if rows else 0
        if self._new < _TIMES_THE_QUIET * quiet or not sum(map(size, self._held)):
            return None
        joined, self._held, self._new = concatenate(self._held), [], 0
        jobs = Groups.by(joined["job"])
        return joined, jobs, jobs.order.take(jobs.ends - 1) < size(joined) - quiet

    def begun_by(self, until: int, time_of: Callable[[Rows], Array]) -> Rows | None:
        """The rows held of the jobs that have one at or before that time."""
        if all(time_of(rows).min(initial=NEVER) > until for rows in self._held if size(rows)):
            return None
        rows = concatenate(self._held)
        return take(rows, np.isin(rows["job"], rows["job"][time_of(rows) <= until]))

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
