"""Measures each class of jobs as a log of its own, in the same pass as the whole log."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qnlog.engine.beside import Beside
from qnlog.engine.nearly_in_order import NotInOnePassError
from qnlog.engine.ordering import sorted_by
from qnlog.engine.rows import NO_CLASS, NONE, Array, Rows, events_of, only, size
from qnlog.engine.spool import Spool
from qnlog.ingest.log import Clock, Log
from qnlog.ingest.shapes.pairing import pair_events
from qnlog.ingest.table.log_builder import LogBuilder
from qnlog.measure.passes.job_classes import MAX_CLASSES, class_ranks, of_any_class, with_ranks_of_jobs
from qnlog.measure.passes.passed import Passed
from qnlog.measure.passes.premises import Premises
from qnlog.measure.passes.stream import Stream

# Classes times devices times slices. All are in memory at once here, where from spools only one class is.
_MAX_CELLS = 2_000_000


@dataclass(frozen=True)
class ClassStream:
    """The `account` has counted the class's rows. `stays` are its whole visits to devices that log no starts."""

    account: LogBuilder
    stream: Stream
    stays: Spool

    def finish(self, premises: Premises, keep_stays: Callable[[Rows], None]) -> Passed:
        for rows in self.stays.batches():
            keep_stays(rows)
        return self.stream.finish(premises)


class ClassStreams:
    """`by_code` has each class that has had a row, and NO_CLASS if any row is left with none."""

    def __init__(self, whole: Premises, beside: Beside, space: Spool) -> None:
        self._whole, self._beside, self._space = whole, beside, space
        self.by_code: dict[int, ClassStream] = {}
        self.so_far = whole.log

    def add_jobs(self, rows: Rows) -> None:
        """They are all the rows of some jobs."""
        ranks = class_ranks(self.so_far)
        codes = np.append(np.argsort(ranks[:-1]), NO_CLASS)
        self._deal(rows, codes.take(with_ranks_of_jobs(ranks.take(rows["job_class"]), rows["job"])))

    def add_others(self, rows: Rows) -> None:
        """Takes the rows that the whole log's jobs are not followed by. A class might follow any that has an id."""
        rows = of_any_class(rows)
        if (rows["job"] != NONE).any():
            raise NotInOnePassError
        self._deal(rows, rows["job_class"])

    def hold_back(self, codes: Array) -> None:
        """For devices at which rows of any class may yet come late."""
        for own in self.by_code.values():
            own.stream.revise(self._log_of(own.account))
            own.stream.hold_back(codes)

    def sweep(self, until: int) -> None:
        for own in self.by_code.values():
            own.stream.sweep(until)

    def finish(self) -> dict[int, ClassStream]:
        """Each has every device of the whole log, whether it came there or not."""
        for own in self.by_code.values():
            own.stream.revise(self._log_of(own.account))
        return self.by_code

    def _deal(self, rows: Rows, codes: Array) -> None:
        for code in (np.flatnonzero(np.bincount(codes + 1)) - 1).tolist():
            own = only(rows, codes == code)
            self._add(code, own | {"job_class": np.broadcast_to(np.int16(code), size(own))})
        cells = len(self.by_code) * len(self.so_far.codes) * self._whole.grid.slices
        if cells > _MAX_CELLS:
            raise NotInOnePassError

    def _add(self, code: int, rows: Rows) -> None:
        own = self.by_code.get(code)
        # Its times are the whole log's, so their tick is not looked for.
        account = own.account if own else LogBuilder(Spool(may_spill=False), Spool(may_spill=False), clock=Clock(1))
        account.add(rows)
        # One batch shows what shape its rows have.
        del account.events.stored[1:], account.visits.stored[1:]
        if own is None:
            # Which classes are the rarest, and are joined, shows only at the end.
            if len(self.by_code) == MAX_CLASSES:
                raise NotInOnePassError
            premises, stays = Premises(self._log_of(account), self._whole.grid), self._space.branch()
            own = self.by_code[code] = ClassStream(account, Stream(premises, self._beside, self._space, stays), stays)
        own.stream.revise(self._log_of(account))
        own.stream.add(rows if "kind" in rows else events_of(rows))
        if "kind" not in rows:
            own.stream.follow(sorted_by(rows, "job"))
        elif size(pairable := own.stream.follower.pairable(rows)):
            own.stream.follow(pair_events(pairable))

    def _log_of(self, account: LogBuilder) -> Log:
        devices = len(self.so_far.codes)
        counted = {name: getattr(account, name)[:devices].copy() for name in ("counts", "events_without_job")}
        return replace(self._whole.log, codes=self.so_far.codes, **counted)
