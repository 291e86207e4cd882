"""Runs jobs through pools."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnlog.model.exceptions import MAX_TRIES, MAX_USERS, ModelError, check_count, check_number
from qnlog.model.replaying import event_loop
from qnlog.model.replaying.more_load import at_load, has_steady_rhythm, sped_up
from qnlog.model.replaying.pools import Order, Pool
from qnlog.model.replaying.trace import Jobs, Places, by_job, chosen, firsts_of
from qnlog.model.weights import Floats


@dataclass(frozen=True, eq=False)
class Replay:
    """The arrays are by job, in order of arrival. `source` is the number of the given job that each is a copy of.

    `waits` is a job's time at pools beyond its service. By visit, `visit_pool`, `visit_wait` and `visit_work` say
    where it was, how long it waited, and the server-seconds that it took.
    """

    source: Places
    arrival: Floats
    end: Floats
    is_lost: NDArray[np.bool_]
    waits: Floats
    visits: Places = field(repr=False)
    visit_pool: NDArray[np.int32] = field(repr=False)
    visit_wait: Floats = field(repr=False)
    visit_work: Floats = field(repr=False)

    @property
    def response_times(self) -> Floats:
        """Of the jobs that were served."""
        return (self.end - self.arrival)[~self.is_lost]

    @property
    def lost(self) -> float:
        """As a share of the arrivals."""
        return float(self.is_lost.mean())


def replay(
    jobs: Jobs,
    pools: Sequence[Pool],
    *,
    load: float = 1.0,
    users: int | None = None,
    think_time: ArrayLike = 0.0,
    seed: int = 0,
    timeout: float | None = None,
    tries: int = 1,
) -> Replay:
    """Runs the jobs at their own times, or `load` times as many with the same shape over time.

    With `users`, the workload is closed: they take the jobs in turn, each after `think_time`, which is one time or one
    for each job. A client that is lost, or has waited `timeout`, sends its job again until it has had its `tries`. The
    pools go on with a job that timed out.
    """
    source = np.arange(len(jobs))
    if check_number("load", load, positive=True) != 1 and len(jobs):
        if users is not None:
            raise ModelError("users and load both set the amount of work. Keep one.")
        random, period = np.random.default_rng(seed), jobs.arrival[None, [0, -1]]
        if has_steady_rhythm(jobs.arrival, period):
            source, arrival = sped_up(jobs.arrival, load, period, random)
        else:
            source, arrival = at_load(jobs.arrival, load, random)
        jobs = chosen(jobs, source, arrival)
    return run_jobs(jobs, pools, source, users, think_time, timeout, tries)


def run_jobs(
    jobs: Jobs,
    pools: Sequence[Pool],
    source: Places,
    users: int | None = None,
    think_time: ArrayLike = 0.0,
    timeout: float | None = None,
    tries: int = 1,
) -> Replay:
    if not len(jobs):
        raise ModelError("jobs: there are none to replay. Give at least one.")
    if jobs.pool.max() >= len(pools):
        raise ModelError(f"pool = {jobs.pool.max()} will not do. Number the {len(pools)} pools from 0.")
    times, once = jobs.arrival, jobs
    if check_count("tries", tries, 1, MAX_TRIES) > 1:
        jobs = chosen(jobs, np.tile(np.arange(len(jobs)), tries))
    if users is not None:
        users, times = check_count("users", users, 1, MAX_USERS), Jobs(times, 0, gap=think_time).gap

    def column(values: Iterable[float | None]) -> Floats:
        return np.array([np.inf if each is None else each for each in values], float)

    codes = {Order.FIRST_FIT: event_loop.FIRST_FIT, Order.SHARING: event_loop.SHARING}
    order = np.array([codes.get(Order(each.order), event_loop.IN_TURN) for each in pools], np.int64)
    has_priorities = np.array([each.order == Order.PRIORITY for each in pools])
    shared_visits = np.bincount(jobs.pool, minlength=len(pools)) * (order == event_loop.SHARING)
    resizes = [np.reshape(each.schedule, (-1, 2)) for each in pools]
    at, sizes = np.concatenate(resizes).astype(float).T
    by_time = np.argsort(at, kind="stable")
    begin, end, is_lost, entered, left, state = event_loop.run_events(
        event_loop.JobColumns(
            times, firsts_of(jobs), np.inf if timeout is None else check_number("timeout", timeout, True)
        ),
        event_loop.VisitColumns(
            np.repeat(np.arange(len(jobs)), jobs.visits),
            jobs.pool,
            jobs.service,
            jobs.gap,
            jobs.patience,
            jobs.priority * has_priorities.take(jobs.pool),
            jobs.size,
            jobs.is_aborted,
        ),
        event_loop.PoolColumns(
            column(each.servers for each in pools),
            order,
            column(each.room for each in pools),
            column(each.dispatch_time for each in pools),
            column(each.wrap_up_time for each in pools),
            np.concatenate([[0], np.cumsum(shared_visits)]),
        ),
        event_loop.Resizes(
            at[by_time],
            np.repeat(np.arange(len(pools), dtype=np.int32), list(map(len, resizes)))[by_time],
            sizes[by_time],
        ),
        users or 0,
    )
    served = jobs.service * (state == event_loop.SERVED)
    # Adding and taking away large times leaves a trace of rounding.
    waited = np.round(left - entered - served, 8).clip(0)
    work = served * jobs.size
    if tries > 1:
        waited, work = (each.reshape(tries, -1).sum(axis=0) for each in (waited, work))
    # A try that timed out goes on waiting without its client.
    waits = by_job(once, waited) if timeout is None else np.minimum(by_job(once, waited), end - begin)
    return Replay(source, begin, end, is_lost, waits, once.visits, once.pool, waited, work)
