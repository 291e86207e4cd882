"""A what-if, by running the logged jobs through the changed system."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from qnlog.engine.rows import Array, begins_run, concatenate, take
from qnlog.forecast.fit.logged_routes import MIN_JOBS_TO_REPLAY
from qnlog.forecast.fit.logged_system import NOWHERE, LoggedSystem
from qnlog.forecast.fit.replayable_log import ReplayableLog
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import shorten
from qnlog.model.changes import Change
from qnlog.model.goals import Goal
from qnlog.model.replaying.more_load import at_load, new_jobs, sped_up
from qnlog.model.replaying.pools import Pool
from qnlog.model.replaying.run import Replay, run_jobs
from qnlog.model.replaying.trace import Jobs, by_job, changed, chosen, with_visits

_MAX_REPEATS = 24
# Fresh logs like this one, whose spread gives an interval. With so many, Student's t is about 2.3.
FRESH_LOGS, _T = 10, 2.26
_MAX_VISITS = 4_000_000
# Closed users all begin at once, and take this many jobs each to spread out.
WARM_UP_ROUNDS, MIN_ROUNDS = 5, 25
# Where jobs give up, the work served passes the capacity only by the last queue. Beyond that, they hardly ever do.
_LAST_QUEUE = 1.05


@dataclass(frozen=True)
class ReplayedJobs:
    """By job, over all repeats.

    `utilizations` are those of the pools with servers. `served` is over the logged count.
    """

    arrival: Array
    response: Array
    wait: Array
    is_lost: Array
    job_class: Array
    served: float
    utilizations: dict[str, float]
    is_stable: bool
    peak_backlog: float

    @property
    def mean(self) -> float:
        return float(self.response_times.mean()) if len(self.response_times) else np.inf

    @cached_property
    def response_times(self) -> Array:
        return self.response[~self.is_lost]

    @cached_property
    def waits(self) -> Array:
        return self.wait[~self.is_lost]

    @property
    def lost(self) -> float:
        return float(self.is_lost.mean())

    def value(self, goal: Goal) -> float:
        return goal.value(self.response_times, self.waits, self.lost) if self.is_stable else np.inf

    def with_mean(self, mean: float) -> Self:
        """Its waits scaled to give that mean response time."""
        factor = max(1 + (mean - self.mean) / self.waits.mean(), 0) if self.waits.any() else 1.0
        return replace(self, response=self.response + (factor - 1) * self.wait, wait=factor * self.wait)


@dataclass(frozen=True)
class ChangedReplay:
    """One scenario. A closed one has `users`. Unless it is of the `whole_period`, only the baseline's jobs come.

    It is repeated, with other added jobs, until about so many `visits` have been run.
    """

    log: ReplayableLog
    changes: tuple[Change, ...]
    visits: int
    users: int | None = None
    think_time: float = 0.0
    whole_period: bool = False
    schedules: Mapping[str, Pool] = field(default_factory=dict)

    @property
    def system(self) -> LoggedSystem:
        return self.log.system

    def refusal(self) -> Refusal | None:
        pools = {each.name: each for each in self.system.pools}
        for change in self.changes:
            if change.quantity not in _KNOWN_CHANGES:
                return Refusal(f"replay does not know a change of {change.quantity}")
            if change.is_on_device and change.target not in pools:
                return Refusal(f"the log shows no visit to {shorten(change.target or '')}")
            is_by_class = change.target and not change.is_on_device
            if is_by_class and (self.users or change.target not in self.system.job_class):
                return Refusal(f"replay cannot tell the jobs of {shorten(change.target or '')} apart")
        if len(self._rows) < MIN_JOBS_TO_REPLAY:
            return Refusal("too few jobs came in balanced time")
        return Refusal("it would take too many jobs to replay") if self._visits_wanted > _MAX_VISITS else None

    def run(self) -> ReplayedJobs:
        return self._outcome([self._once(seed) for seed in range(self._repeats)])

    @property
    def visits_to_run(self) -> float:
        return self._repeats * self._visits_wanted

    @property
    def _repeats(self) -> int:
        is_random = self.users or any(each.quantity in ("load", "visits") for each in self.changes)
        return int(np.clip(self.visits // self._visits_wanted, 1, _MAX_REPEATS)) if is_random else 1

    def spread(self) -> tuple[float, float]:
        """The factors within which chance leaves the jobs served, and their mean response time, 95% of the time."""
        outcomes = [self._outcome([self._once(seed, is_fresh=True)]) for seed in range(FRESH_LOGS)]
        return spread_of([each.served for each in outcomes]), spread_of([each.mean for each in outcomes])

    @cached_property
    def pools(self) -> list[Pool]:
        pools = {each.name: each for each in self.system.pools} | dict(self.schedules)
        for change in (each for each in self.changes if each.quantity == "servers"):
            pool, value = pools[change.target or ""], round(change.value)
            resized = partial(_with_more, value)
            pools[pool.name] = (
                pool.resized(resized) if change.is_relative else replace(pool, servers=value, schedule=())
            )
        return list(pools.values())

    @property
    def _clients(self) -> tuple[float | None, int]:
        """Their timeout, and their tries."""
        values = {each.quantity: each.value for each in self.changes}
        return values.get("timeout"), round(values.get("tries", 1))

    @cached_property
    def _rows(self) -> Array:
        return np.flatnonzero(self.system.in_baseline | self.whole_period)

    @property
    def _jobs_wanted(self) -> float:
        if self.users:
            return max(min(len(self._rows), self.visits // self.system.jobs.visits.mean()), MIN_ROUNDS * self.users)
        return len(self._rows) * math.prod(max(each.value, 1) for each in self.changes if each.quantity == "load")

    @property
    def _visits_wanted(self) -> float:
        factor = math.prod(max(each.value, 1) for each in self.changes if each.quantity == "visits")
        return float(self.system.jobs.visits[self._rows].mean() * self._jobs_wanted * factor * self._clients[1])

    def _once(self, seed: int, is_fresh: bool = False) -> Replay:
        system, random, source = self.system, np.random.default_rng(seed), self._rows
        arrival, think = system.jobs.arrival[source], np.zeros(1)
        if self.users:
            source = random.choice(source[system.in_period[source]], round(self._jobs_wanted))
            arrival, think = np.zeros(len(source)), self._think_times(len(source), random)
        elif is_fresh:
            copies, arrival = new_jobs(arrival, max(random.poisson(len(source)), 1), random)
            source = source[copies]
        for change in (each for each in self.changes if each.quantity == "load" and not self.users):
            is_chosen = system.in_period[source] & (change.target is None or system.job_class[source] == change.target)
            if self.log.has_steady_rhythm and not (change.target or self.whole_period or is_fresh):
                source, arrival = source[is_chosen], arrival[is_chosen]
                copies, arrival = sped_up(arrival, change.value, self.log.open_times, random)
            else:
                copies, arrival = at_load(arrival, change.value, random, np.flatnonzero(is_chosen))
            source = source[copies]
        jobs = chosen(system.jobs, source, arrival)
        for change in (each for each in self.changes if each.quantity in _ON_VISITS):
            is_there = jobs.pool == [each.name for each in system.pools].index(change.target or "")
            jobs = _ON_VISITS[change.quantity](jobs, is_there, change.value, random)
        return run_jobs(jobs, self.pools, source, self.users, think, *self._clients)

    def _think_times(self, count: int, random: np.random.Generator) -> Array:
        """The logged ones, scaled to the mean wanted. A sample's gaps are no thinking, so they are cut short."""
        logged = self.system.think[np.isfinite(self.system.think)]
        if len(logged) < MIN_JOBS_TO_REPLAY or not logged.any() or self.log.share != 1:
            return random.exponential(self.think_time, count) + self.system.overhead.mean()
        return random.choice(logged, count) * self.think_time / logged.mean() + self.system.overhead.mean()

    def _outcome(self, runs: list[Replay]) -> ReplayedJobs:
        system, parts = self.system, []
        for run in runs:
            counted = system.in_period[run.source]
            if self.users:
                counted[: WARM_UP_ROUNDS * self.users] = counted[-self.users :] = False
            response = run.end - run.arrival + system.overhead[run.source]
            rows = {"arrival": run.arrival, "response": response, "wait": run.waits, "is_lost": run.is_lost}
            parts.append(take(rows | {"job_class": system.job_class[run.source]}, counted))
        jobs, names = concatenate(parts), [each.name for each in system.pools]
        work = np.mean([np.bincount(run.visit_pool, run.visit_work, len(names)) for run in runs], axis=0)
        logged_served, logged_work = self.log.baseline_totals
        # Closed users take as long as they need over their jobs.
        speed = 1.0
        if self.users:
            logged_rate = logged_served / (self.log.throughput or np.nan)
            cycle = (jobs["response"].mean() + self.think_time) * len(runs[0].source) / self.users
            speed = logged_rate / cycle
        utilizations = {
            name: self.log.utilizations[name] * speed * work[at] / logged_work[at] * self._fewer_servers(at)
            for at, name in enumerate(names)
            if system.pools[at].servers is not None and logged_work[at]
        }
        return ReplayedJobs(
            **jobs,
            served=speed * float(np.mean([(~run.is_lost).sum() for run in runs])) / logged_served,
            utilizations=utilizations,
            is_stable=bool(self.users or self.whole_period)
            or all(map(partial(self._keeps_up, work), range(len(names)))),
            peak_backlog=float(np.mean([_peak_backlog(run) for run in runs])) if self.whole_period else np.nan,
        )

    def _fewer_servers(self, at: int) -> float:
        """The pool's server-seconds in the baseline's open hours, over those after the change."""
        before, after = (self._capacity(pools[at], self.log.open_times) for pools in (self.system.pools, self.pools))
        return before / after

    def _keeps_up(self, work: Array, at: int) -> bool:
        """A pool may work off its queue after closing, though not in the time that a sample leaves out."""
        if (pool := self.pools[at]).servers is None:
            return True
        may_lose = pool.room is not None or np.isfinite(self.system.jobs.patience[self.system.jobs.pool == at]).any()
        work = work[at] * (
            1 + pool.wrap_up_time / max(self.system.jobs.service[self.system.jobs.pool == at].mean(), 1e-12)
        )
        return bool(work < (_LAST_QUEUE if may_lose else 1) * self._capacity(pool, self.log.replayed_times))

    @staticmethod
    def _capacity(pool: Pool, intervals: Array) -> float:
        return float(np.diff(pool.server_time(intervals.ravel()))[::2].sum())


def spread_of(values: list[float]) -> float:
    """Returns the factor within which one more such value falls 95% of the time. They are from `FRESH_LOGS` logs."""
    return float(np.exp(_T * np.log(np.clip(values, 1e-12, 1e12)).std(ddof=1)))


def _with_more(more: int, servers: int) -> int:
    """A pool that is shut stays so, and one that is open keeps a server."""
    return servers and max(servers + more, 1)


def _faster(jobs: Jobs, is_there: Array, factor: float, random: np.random.Generator) -> Jobs:
    return changed(jobs, service=np.where(is_there, jobs.service / factor, jobs.service))


def _visited_more(jobs: Jobs, is_there: Array, factor: float, random: np.random.Generator) -> Jobs:
    """A visit that is left out stays as one that needs nothing. One that is added has another's service."""
    times = np.where(is_there, (factor + random.random(len(is_there))).astype(np.intp), 1)
    rows = np.repeat(np.arange(len(times)), times.clip(1))
    more = with_visits(jobs, rows, by_job(jobs, times.clip(1)).astype(np.intp), jobs.arrival)
    is_added, is_left_out = ~begins_run(rows), times[rows] == 0
    service = (
        np.where(is_added, random.choice(jobs.service[is_there] if is_there.any() else 1, len(rows)), more.service)
        * ~is_left_out
    )
    return changed(more, service=service, gap=more.gap * ~is_added, pool=np.where(is_left_out, NOWHERE, more.pool))


_ON_VISITS = {"speed": _faster, "visits": _visited_more}
# Users and their think time come with the changed network.
_KNOWN_CHANGES = {*_ON_VISITS, "servers", "load", "users", "think", "timeout", "tries"}


def _peak_backlog(run: Replay) -> int:
    """The most jobs present at once."""
    return int(
        (np.arange(1, len(run.end) + 1) - np.searchsorted(np.sort(run.end), np.sort(run.arrival), "right")).max()
    )
