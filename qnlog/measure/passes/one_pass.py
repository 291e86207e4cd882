"""Measures a log that is nearly in time order while it is read, and keeps none of its rows.

Its premises are guessed from its first rows and its last. Each is checked once the whole log is known, and if one was
wrong, or a line was lost, NotInOnePassError says that the rows must be spooled after all.
"""

from collections import deque
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from typing import Self

import numpy as np

from qnlog.engine.beside import Beside
from qnlog.engine.nearly_in_order import JobOrder, NotInOnePassError, TimeOrder
from qnlog.engine.rows import NONE, Array, Rows, events_of, mixed, only, size, take
from qnlog.engine.spool import Spool
from qnlog.errors import QnlogError
from qnlog.ingest.log import Log
from qnlog.ingest.shapes.pairing import pair_events
from qnlog.measure.passes.passed import Passed, are_jobs_known, follow_broken
from qnlog.measure.passes.premises import Premises, Seen, count_in_period, cuts_log
from qnlog.measure.passes.time_pass import TimePass, columns_to_sweep
from qnlog.measure.time.load_runs import busy_stretches
from qnlog.measure.time.occupancy import make_bins
from qnlog.measure.time.profile import LOST_LINES
from qnlog.measure.time.sample import share_to_sample
from qnlog.options import Options

# The sample can be cut down afterwards, but not added to. So the log is taken to be shorter than it seems.
_SHARE_OF_ROWS_RELIED_ON = 0.8
# The sweep has a thread of its own, which may fall so many batches behind.
_SWEEPS_BEHIND = 4


class OnePass:
    """`begin` is told what the log seems to be from its two ends, and `add` is given each batch in turn."""

    def __init__(self, options: Options, in_detail: bool) -> None:
        self._options, self.in_detail, self._stack = options, in_detail, ExitStack()
        self._broken, self._user_events, ids = (self._stack.enter_context(Spool()) for _ in range(3))
        self._by_time, self._by_job, self._seen = TimeOrder(), JobOrder(ids), Seen()
        self._timed: TimePass | None = None
        self._sweeping: deque[Future[None]] = deque()
        self._beside = self._stack.enter_context(Beside())
        self._assumed_digest = 0

    @property
    def roles_that_need_rows(self) -> set[str]:
        return {"class"} if self.in_detail else set()

    def begin(self, expected: Log, events: int) -> None:
        try:
            premises = Premises.of(expected, self._options, in_detail=False, seen=self._seen)
        except QnlogError as error:
            raise NotInOnePassError from error
        first, last = np.clip([expected.first, expected.last], *premises.grid.edges[[0, -1]]).tolist()
        in_period = _SHARE_OF_ROWS_RELIED_ON * events * (last - first) / max(expected.last - expected.first, 1)
        self._premises = replace(
            premises,
            bins=make_bins(premises.grid, len(expected.codes), events),
            sample_share=share_to_sample(in_period) if self.in_detail else None,
        )
        self._follower = self._premises.follower(premises.has_ids)
        self._followed = self._follower.nothing_yet()
        self._columns = columns_to_sweep(bool((premises.profile.follows_only_present & premises.has_ids).any()))
        self._is_cut = cuts_log(premises.grid, expected)
        self._lacks_ids = not premises.has_ids.all()

    def add(self, rows: Rows, so_far: Log) -> None:
        if not self._premises.has_devices_of(so_far):
            raise NotInOnePassError
        events = rows if "kind" in rows else events_of(rows)
        self._by_time.add({name: events[name] for name in columns_to_sweep(False)})
        if self._is_cut:
            self._seen.events_in_period += count_in_period(self._premises.grid, {"time": events["time"]})
        if "kind" in rows:
            self._follow_jobs(self._follower.pairable(rows))
        else:
            self._add_visits(rows)
        self._sweep()

    def finish(self, log: Log) -> tuple[Premises, Passed]:
        self._follow_jobs(None)
        self._by_job.check_that_none_came_back()
        timed = self._sweep(is_over=True)
        premises, followed, paired = (
            Premises.of(log, self._options, self.in_detail, self._seen),
            self._followed,
            self._follower.paired,
        )
        if timed is None or not self._premises.would_measure_as(premises):
            raise NotInOnePassError
        with Spool() as assumed:
            follow_broken(premises, self._follower, followed, self._broken, assumed, self._user_events)
            was_repaired_alike = sum(map(_digest, assumed.batches())) % 2**64 == self._assumed_digest % 2**64
        do_ids_match = followed.whole.ids_match(premises.profile)[paired].all()
        needs_no_rows = are_jobs_known(log, followed) or (timed.across.entries and not log.has_role("user"))
        began_so = np.array_equal(timed.sweeper.least_initial(premises.unpaired_levels(paired)), timed.initial)
        if not (was_repaired_alike and do_ids_match and needs_no_rows and began_so):
            raise NotInOnePassError
        self._timed = None
        return premises, Passed.of(premises, paired, followed, timed, self._user_events)

    def _add_visits(self, visits: Rows) -> None:
        self._seen.visits += size(visits)
        if self._premises.log.is_timed_from_outside:
            self._seen.stretches.append(busy_stretches(visits))
        has_job = visits["job"] != NONE
        if not has_job.all():
            self._lacks_ids = True
            self._follow(only(visits, ~has_job))
        self._follow_jobs(only(visits, has_job))

    def _follow_jobs(self, new: Rows | None) -> None:
        """Those that are over, which at the end of the log is all of them."""
        if (found := self._by_job.with_held(new)) is None:
            return
        rows, jobs, is_over = found
        if "kind" not in rows:
            visits = take(rows, jobs.only(is_over).rows)
        else:
            visits = pair_events(rows, jobs.only(is_over))
            if new and (is_open := visits["end"] == NONE).any():
                is_open &= self._premises.profile.logs_ends.take(visits["device"])
                under_way = visits["job"][is_open]
                is_over &= ~np.isin(jobs.first_of(rows["job"]), under_way)
                visits = take(visits, ~np.isin(visits["job"], under_way))
        self._by_job.let_go(rows, jobs, is_over)
        self._follow(visits)

    def _follow(self, visits: Rows) -> None:
        broken, probes = Spool(may_spill=False), Spool(may_spill=False)
        self._followed.merge(self._follower.follow(visits, broken, probes, self._user_events))
        for rows in probes.batches():
            self._by_time.add(rows, is_logged=False)
        for rows in broken.batches():
            self._broken.append(rows)
            assumed = self._premises.repairer(self._followed.whole).repair(rows)[1]
            # What stands in for a lost line rests on the means of the whole log.
            if (np.isin(assumed["kind"], LOST_LINES) & (assumed["time"] != self._premises.before_all)).any():
                raise NotInOnePassError
            self._assumed_digest += _digest(assumed)
            self._by_time.add(assumed, is_logged=False)

    def _sweep(self, is_over: bool = False) -> TimePass | None:
        unpaired = self._premises.unpaired_levels(self._follower.paired)
        for events in self._by_time.release(*self._columns, is_over=is_over):
            if self._timed is None:
                self._timed = TimePass(self._premises, self._lacks_ids, self._initial_levels(unpaired))
            self._sweeping.append(self._beside.start(_sweep_on, self._timed, events, unpaired))
            while len(self._sweeping) > _SWEEPS_BEHIND:
                self._sweeping.popleft().result()
        while is_over and self._sweeping:
            self._sweeping.popleft().result()
        return self._timed

    def _initial_levels(self, unpaired: Array) -> Array | None:
        """Those that the first rows call for. It must be asked before any are let go."""
        if not unpaired.any():
            return None
        trial = TimePass(replace(self._premises, sample_share=None), needs_entries=False)
        trial.add(self._by_time.earliest(*self._columns))
        return trial.sweeper.least_initial(unpaired)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()


def _sweep_on(timed: TimePass, events: Rows, unpaired: Array) -> None:
    timed.add(events)
    if unpaired.any() and (timed.sweeper.least_initial(unpaired) > timed.initial).any():
        raise NotInOnePassError


def _digest(events: Rows) -> int:
    """The same for the same events, in any order and any batches, once summed modulo 2^64."""
    return int(mixed(events["time"], events["device"], events["kind"]).sum())
