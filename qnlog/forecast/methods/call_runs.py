"""The baseline's requests at another load, run through changed services."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from qnlog.engine.beside import side_by_side
from qnlog.engine.rows import Array, Rows, size, take
from qnlog.forecast.fit.logged_calls import LoggedCalls
from qnlog.forecast.methods.changed_calls import CallingSystem
from qnlog.forecast.methods.changed_replay import FRESH_LOGS, MIN_ROUNDS, WARM_UP_ROUNDS, ReplayedJobs, spread_of
from qnlog.forecast.methods.replay import fitted_donors
from qnlog.model import CallReplay, Change, Network, replay_calls
from qnlog.model.replaying.more_load import at_load, new_jobs, sped_up
from qnlog.thresholds import MIN_SAMPLE

# A lap that would have more is made shorter, at the same rate and with the same shape.
_MAX_CALLS_IN_A_LAP = 1_000_000
_MAX_LAPS = 100
# Where most of the last such part of a run's requests are lost, retries have taken over for good.
_LAST_PARTS = 10

Random = np.random.Generator
# From the logged times and a factor on their number: the request that each new one copies, and its time.
Arrive = Callable[[Array, float, Random], tuple[Array, Array]]


def _all_new(times: Array, load: float, random: Random) -> tuple[Array, Array]:
    return new_jobs(times, max(round(load * len(times)), 1), random)


def _sped_up(seconds: float, times: Array, load: float, random: Random) -> tuple[Array, Array]:
    return sped_up(times, load, np.array([[0, seconds]]), random)


def loads_of(log: LoggedCalls, changes: tuple[Change, ...]) -> Array:
    """Returns the factor on each of the baseline's requests."""
    loads = np.ones(size(log.baseline))
    for change in (each for each in changes if each.quantity == "load"):
        loads[slice(None) if change.target is None else log.baseline["job_class"] == change.target] *= change.value
    return loads


def mix_of(log: LoggedCalls, changes: tuple[Change, ...]) -> Array:
    """Returns trees in the proportions in which they would be requested."""
    loads = loads_of(log, changes)
    copies = np.diff(np.cumsum(loads / (loads.mean() or 1)).round(), prepend=0).astype(np.intp)
    return np.repeat(log.baseline["tree"], copies if copies.any() else 1)


@dataclass(frozen=True)
class CallRuns:
    """`network` has the changed workload. In the jobs that it returns, `served` is a rate."""

    system: CallingSystem
    changes: tuple[Change, ...]
    network: Network

    def run(self, calls: int, arrivals_are_chance: bool = False) -> ReplayedJobs:
        """Goes through the log again and again, until about so many calls have been run.

        At the logged load each request keeps its time and its tree, so that a change is set against the log itself. At
        another, that would repeat the log's luck in each lap, and miss the long queues of a nearly full pool. So trees
        are drawn as in the trial, and so are the times if the `arrivals_are_chance`.
        """
        log, random = self.system.log, np.random.default_rng(0)
        every, wanted = np.arange(size(log.baseline)), calls / log.calls_per_request
        if self.network.users:
            return self._closed(every, round(wanted), random)
        loads, times = loads_of(log, self.changes) * log.weight, log.baseline["time"]
        laps = int(np.clip(wanted // max(loads.sum(), 1), 1, _MAX_LAPS))
        if (loads == 1).all():
            has_replicas = any(len(each.pools) > 1 for each in self.system.services)
            return self._open(every, times, np.ones(laps if has_replicas else 1), random, at_load)
        if log.has_steady_rhythm and not np.ptp(loads):
            return self._open(every, times, np.ones(laps), random, partial(_sped_up, log.seconds), redraws=True)
        deviations = random.permutation([NormalDist().inv_cdf((lap + 0.5) / laps) for lap in range(laps)])
        factors = 1 + deviations / max(loads.sum(), MIN_SAMPLE) ** 0.5
        return self._open(every, times, factors, random, _all_new if arrivals_are_chance else at_load, redraws=True)

    def run_fresh(self, seed: int) -> ReplayedJobs:
        """Runs another log that chance might as well have given."""
        random, times = np.random.default_rng([1, seed]), self.system.log.baseline["time"]
        source, times = new_jobs(times, max(random.poisson(len(times)), 1), random)
        if self.network.users:
            return self._closed(source, len(source), random)
        return self._open(source, times, np.ones(1), random, at_load)

    def are_arrivals_chance(self) -> bool:
        """Whether random times, at the rates that the log had, make requests wait as its own times do."""
        times, every = self.system.log.baseline["time"], np.arange(size(self.system.log.baseline))

        def mean_wait(arrive: Arrive, seed: int) -> float:
            jobs = self._open(every, times, np.ones(1), np.random.default_rng([2, seed]), arrive, redraws=True)
            return float(jobs.wait.mean())

        logged, fresh = (side_by_side(partial(mean_wait, arrive), range(FRESH_LOGS)) for arrive in (at_load, _all_new))
        return bool(np.mean(logged) <= np.mean(fresh) * spread_of(fresh))

    def _closed(self, among: Array, count: int, random: Random) -> ReplayedJobs:
        users, think_time = self.network.users or 0, self.network.think_time
        source = random.permutation(np.resize(random.permutation(among), max(count, MIN_ROUNDS * users)))
        run = self._replayed(source, users=users, think_time=random.exponential(think_time, len(source)))
        jobs = take(self._jobs(run, source), slice(WARM_UP_ROUNDS * users, -users))
        return self._summed_up(jobs, users / (jobs["response"].mean() + think_time))

    def _open(
        self, among: Array, times: Array, laps: Array, random: Random, arrive: Arrive, redraws: bool = False
    ) -> ReplayedJobs:
        """`laps` are factors on the load."""
        log, sources, arrivals = self.system.log, [], []
        loads = loads_of(log, self.changes)[among] * log.weight
        shortened = min(_MAX_CALLS_IN_A_LAP / max(loads.sum() * log.calls_per_request, 1), 1)
        for load in np.unique(loads[loads > 0]):
            own = np.flatnonzero(loads == load)
            for lap, factor in enumerate(load * shortened * laps):
                copies, arrival = arrive(times[own], factor, random)
                sources.append(among[own[copies]])
                arrivals.append((arrival + lap * log.seconds) * shortened)
        order = np.argsort(arrival := np.concatenate(arrivals), kind="stable")
        source = np.concatenate(sources)[order]
        if redraws:
            source = fitted_donors(times, log.baseline["kind"], np.ones(len(times), bool), source, random)
        run = self._replayed(source, arrival=arrival[order], seed=int(random.integers(2**31)))
        return self._summed_up(self._jobs(run, source), self.network.arrival_rate * len(among) / size(log.baseline))

    def _replayed(self, source: Array, **load: Any) -> CallReplay:
        system = self.system
        return replay_calls(system.trees, system.services, trees=system.log.baseline["tree"][source], **load)

    def _jobs(self, run: CallReplay, source: Array) -> Rows:
        logged = take({name: self.system.log.baseline[name] for name in ("arrival", "job_class", "own_wait")}, source)
        response = run.end - run.arrival
        wait = np.minimum(run.waits + logged.pop("own_wait"), response)
        return logged | {"response": response, "wait": wait, "is_lost": run.is_lost}

    def _summed_up(self, jobs: Rows, offered: float) -> ReplayedJobs:
        is_lost = jobs["is_lost"]
        is_a_storm = is_lost[-len(is_lost) // _LAST_PARTS :].mean() > 1 / 2 and (self.system.trees.tries > 1).any()
        is_stable = not (is_a_storm or is_lost.all())
        served = offered * (1 - is_lost.mean())
        return ReplayedJobs(**jobs, served=served, utilizations={}, is_stable=is_stable, peak_backlog=np.nan)
