"""Measures rows that are in any order: first by job, which finds the lost lines, and then by time."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from qnlog.engine.kernels import each, fill
from qnlog.engine.ordering import ranges, sorted_by
from qnlog.engine.rows import NONE, Rows, events_of, take, with_usual_columns
from qnlog.engine.spool import Spool
from qnlog.ingest.log import Log
from qnlog.ingest.shapes.pairing import pair_events
from qnlog.measure.passes.lanes import sweep_in_lanes
from qnlog.measure.passes.passed import Passed, are_jobs_known, follow_broken
from qnlog.measure.passes.premises import Premises
from qnlog.measure.passes.time_pass import columns_to_sweep
from qnlog.measure.visits.visit_pass import Followed, VisitFollower

_EVENT = ("time", "device", "kind", "job", "user", "job_class")
_VISIT = ("arrival", "start", "end", "dropped", "device", "job", "user", "job_class", "size", "priority")


def pass_over_spools(premises: Premises, keep_stays: Callable[[Rows], None] | None = None) -> Passed:
    """`keep_stays` is handed the whole visits to devices that log no starts."""
    log, paired = premises.log, premises.has_ids
    with ExitStack() as stack:
        broken, probes, user_events, assumed, of_visits = (stack.enter_context(Spool()) for _ in range(5))
        followed = _follow(log, follower := premises.follower(paired), broken, probes, user_events)
        if (paired & ~(match := followed.whole.ids_match(premises.profile))).any():
            paired, broken.stored, probes.stored, user_events.stored = paired & match, [], [], []
            followed = _follow(log, follower := premises.follower(paired), broken, probes, user_events)
        follow_broken(premises, follower, followed, broken, assumed, user_events)
        if keep_stays:
            for rows in probes.batches():
                keep_stays(rows)

        fill("Ordering", _spool_events_of, log.visits.parts(), of_visits)
        events = log.events.stored + of_visits.stored + assumed.stored + probes.stored
        parts = stack.enter_context(ranges(events, "time", *columns_to_sweep(bool(probes.rows))))

        needs_entries = not are_jobs_known(log, followed)
        timed = sweep_in_lanes(premises, needs_entries, None, parts)
        if (initial := timed.sweeper.least_initial(premises.unpaired_levels(paired))).any():
            del timed
            timed = sweep_in_lanes(premises, needs_entries, initial, parts)
        return Passed.of(premises, paired, followed, timed, user_events)


def _follow(log: Log, follower: VisitFollower, *outputs: Spool) -> Followed:
    followed = follower.nothing_yet()
    with ExitStack() as stack:
        pairable, with_jobs, without_jobs = (stack.enter_context(Spool()) for _ in range(3))
        if follower.are_all_events_pairable:
            pairable.stored = list(log.events.stored)
        elif follower.paired.any():
            fill("Pairing", partial(_keep_pairable, follower), log.events.parts(), pairable)
        by_job = stack.enter_context(ranges(pairable.stored, "job", *_EVENT))
        kernel = partial(_follow_events, follower)
        if log.visits.rows:
            # A job may have both events and whole visits, so its events are paired first.
            fill("Pairing", _spool_paired, by_job, with_jobs)
            _divide_by_having_jobs(log.visits, with_jobs, without_jobs)
            by_job = stack.enter_context(ranges(with_jobs.stored, "job", *_VISIT)) + without_jobs.parts(*_VISIT)
            kernel = partial(_follow_visits, follower)
        for found in each("Jobs", kernel, by_job, *outputs):
            followed.merge(found)
    return followed


def _divide_by_having_jobs(visits: Spool, with_jobs: Spool, without_jobs: Spool) -> None:
    mixed = []
    for batch, part in zip(visits.stored, visits.parts(), strict=True):
        if batch.keys["job"].least == NONE != batch.keys["job"].most:
            mixed.append(part)
        else:
            (without_jobs if batch.keys["job"].least == NONE else with_jobs).stored.append(batch)
    fill("Jobs", _divide, mixed, with_jobs, without_jobs)


def _divide(visits: Rows, with_jobs: Spool, without_jobs: Spool) -> None:
    with_jobs.append(take(visits, visits["job"] != NONE))
    without_jobs.append(take(visits, visits["job"] == NONE))


def _keep_pairable(follower: VisitFollower, events: Rows, pairable: Spool) -> None:
    pairable.append(follower.pairable(events))


def _spool_paired(events: Rows, visits: Spool) -> None:
    visits.append(with_usual_columns(pair_events(events)))


def _follow_events(follower: VisitFollower, events: Rows, *outputs: Spool) -> Followed:
    return follower.follow(pair_events(events), *outputs)


def _follow_visits(follower: VisitFollower, visits: Rows, *outputs: Spool) -> Followed:
    return follower.follow(sorted_by(visits, "job"), *outputs)


def _spool_events_of(visits: Rows, events: Spool) -> None:
    events.append(events_of(visits))
