"""Measures a log that is nearly in time order while it is read, and keeps none of its rows.

Its premises are guessed from its first rows and its last. Each is checked once the whole log is known, and if one was
wrong, NotInOnePassError says that the rows must be spooled after all.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import Self

import numpy as np

from qnlog.engine.beside import Beside
from qnlog.engine.nearly_in_order import JobOrder, NotInOnePassError, Pace, rows_of_quiet
from qnlog.engine.rows import NONE, Array, Rows, events_of, only, size, take
from qnlog.engine.spool import Spool
from qnlog.errors import QnlogError
from qnlog.ingest.log import Log
from qnlog.ingest.shapes.pairing import pair_events
from qnlog.measure.passes.class_streams import ClassStream, ClassStreams
from qnlog.measure.passes.passed import Passed
from qnlog.measure.passes.premises import Premises, Seen, count_in_period, cuts_log
from qnlog.measure.passes.stream import Stream
from qnlog.measure.time.load_runs import busy_stretches
from qnlog.measure.time.occupancy import make_bins
from qnlog.measure.time.sample import share_to_sample
from qnlog.measure.visits.repair import first_time, last_time
from qnlog.options import Options

# The sample can be cut down afterwards, but not added to. So the log is taken to be shorter than it seems.
_SHARE_OF_ROWS_RELIED_ON = 0.8


class OnePass:
    """`begin` is told what the log seems to be from its two ends, and `add` is given each batch in turn."""

    def __init__(self, options: Options, in_detail: bool) -> None:
        self._options, self.in_detail, self._stack = options, in_detail, ExitStack()
        self._space, ids = (self._stack.enter_context(Spool()) for _ in range(2))
        self._pace, self._by_job, self._seen = Pace(), JobOrder(ids), Seen()
        self._beside = self._stack.enter_context(Beside())
        # Jobs that seem to have lost a completion by this time are not waited for any longer.
        self._given_up_until = NONE
        self._classes: ClassStreams | None = None

    def begin(self, expected: Log, events: int) -> None:
        try:
            premises = Premises.of(expected, self._options, in_detail=False, seen=self._seen)
        except QnlogError as error:
            raise NotInOnePassError from error
        first, last = np.clip([expected.first, expected.last], *premises.grid.edges[[0, -1]]).tolist()
        in_period = _SHARE_OF_ROWS_RELIED_ON * events * (last - first) / max(expected.last - expected.first, 1)
        premises = replace(
            premises,
            bins=make_bins(premises.grid, len(expected.codes), events),
            sample_share=share_to_sample(in_period) if self.in_detail else None,
        )
        self._stream, self._expected_events = Stream(premises, self._beside, self._space), events
        self._is_cut = cuts_log(premises.grid, expected)
        if self.in_detail and expected.has_role("class"):
            self._classes = ClassStreams(premises, self._beside, self._space)

    def add(self, rows: Rows, so_far: Log) -> None:
        premises, bins = self._stream.premises, self._stream.premises.bins
        if len(so_far.codes) > len(premises.log.codes):
            bins = make_bins(premises.grid, len(so_far.codes), self._expected_events)
        self._stream.revise(so_far, bins)
        if self._classes:
            self._classes.so_far = so_far
        events = rows if "kind" in rows else events_of(rows)
        self._stream.add(events)
        self._pace.add(events["time"])
        if self._is_cut:
            self._seen.events_in_period += count_in_period(premises.grid, {"time": events["time"]})
        is_of_a_job = self._stream.follower.is_pairable(rows) if "kind" in rows else rows["job"] != NONE
        if "kind" not in rows:
            self._seen.visits += size(rows)
            self._seen.stretches += [busy_stretches(rows)] if premises.log.is_timed_from_outside else []
        if not is_of_a_job.all():
            self._add_others(only(rows, ~is_of_a_job))
        self._follow_jobs(only(rows, is_of_a_job))
        self._sweep()

    def finish(self, log: Log) -> tuple[Premises, Passed, dict[int, ClassStream]]:
        """The streams of the classes are by their codes, and have yet to be finished."""
        if self.in_detail and log.class_codes and not self._classes:
            raise NotInOnePassError
        self._follow_jobs(None)
        self._by_job.check_that_none_came_back()
        self._sweep(is_over=True)
        premises = Premises.of(log, self._options, self.in_detail, self._seen)
        return premises, self._stream.finish(premises), self._classes.finish() if self._classes else {}

    def _add_others(self, rows: Rows) -> None:
        """Takes visits that have no job, or events that are not to be paired."""
        if "kind" not in rows:
            self._stream.follow(rows)
        if self._classes:
            self._classes.add_others(rows)

    def _follow_jobs(self, new: Rows | None) -> None:
        """Those that are over, which at the end of the log is all of them."""
        if (found := self._by_job.with_held(new)) is None:
            return
        rows, jobs, is_over = found
        if "kind" not in rows:
            visits = take(rows, jobs.only(is_over).rows)
        else:
            visits = pair_events(rows, jobs.only(is_over))
            if new and len(under_way := self._jobs_under_way(visits)):
                is_over &= ~np.isin(jobs.first_of(rows["job"]), under_way)
                visits = take(visits, ~np.isin(visits["job"], under_way))
        self._by_job.let_go(rows, jobs, is_over)
        self._stream.follow(visits)
        if self._classes:
            self._classes.add_jobs(take(rows, jobs.marks_rows(is_over)))

    def _jobs_under_way(self, visits: Rows) -> Array:
        stream, unended = self._stream, take(visits, visits["end"] == NONE)
        is_given_up = (last_time(unended) <= self._given_up_until) & stream.repairer.end_was_lost(unended)
        return unended["job"][stream.premises.profile.logs_ends.take(unended["device"]) & ~is_given_up]

    def _sweep(self, is_over: bool = False) -> None:
        for until in self._pace.steps(is_over):
            if overdue := self._by_job.begun_by(until, _time_of):
                self._stream.await_job_end(pair_events(overdue) if "kind" in overdue else overdue)
                if self._classes:
                    self._classes.hold_back(np.unique(overdue["device"]))
                # A few may be jobs that are very slow. So many have lost lines, and would be grouped again and again.
                if size(overdue) > rows_of_quiet():
                    self._given_up_until = until
            self._stream.sweep(until)
            if self._classes:
                self._classes.sweep(until)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()


def _time_of(rows: Rows) -> Array:
    return rows["time"] if "kind" in rows else first_time(rows)
