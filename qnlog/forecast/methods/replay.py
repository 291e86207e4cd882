"""Replay: the logged jobs, run through the changed system."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from qnlog.engine.rows import SECOND, Array
from qnlog.forecast.fit.bootstrap import ConfidenceInterval
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.fit.queue_rules import nearby
from qnlog.forecast.fit.replay_check import ReplayStatus
from qnlog.forecast.fit.replayable_log import ReplayableLog
from qnlog.forecast.methods.bottleneck import Limit, find_limit, strain_notes
from qnlog.forecast.methods.changed_replay import ChangedReplay, ReplayedJobs
from qnlog.forecast.methods.method import CLIENTS_GIVE_UP, Answer, Effort, Loads, Method, Outcomes
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import Scenario
from qnlog.formatting import known, shorten
from qnlog.measure.time.occupancy import DAY
from qnlog.model import Network
from qnlog.model.network import classes_of, total_users
from qnlog.model.replaying.run import run_jobs
from qnlog.model.replaying.trace import MAX_PRIORITIES, chosen, firsts_of
from qnlog.model.solver import as_one_class

REPLAY = "replay"
# Replays are repeated, with other added jobs, until about so many visits have been run.
VISITS_FOR_AN_ANSWER, VISITS_FOR_A_SHAPE = 250_000, 60_000
# Beyond this utilization, a queue outlasts a run of a sample.
_MAX_SAMPLED_UTILIZATION = 0.97
# In a trial a job takes its needs from the nearest such part of the fitted jobs, as service may drift over a day.
_PARTS_TO_DRAW_FROM = 8
MAX_DRAWS_IN_A_TRIAL = 4
_MEASURES = ("response_time", "p95", "lost")


@dataclass(frozen=True)
class Replay(Method):
    """Service is drawn from the jobs that came in the `fitted_slices`."""

    name, title, follows_jobs = REPLAY, "replay", True
    seen: Observations
    log: ReplayableLog
    fitted_slices: Array

    @classmethod
    def fit(cls, seen: Observations, slices: Array | None = None) -> Self | Refusal:
        if isinstance(seen.demands, Refusal):
            return seen.demands
        if isinstance(seen.jobs, Refusal):
            return seen.jobs
        if seen.replay_check.status != ReplayStatus.REPRODUCES:
            return Refusal(seen.replay_check.reason, is_refuted=seen.replay_check.status == ReplayStatus.DIFFERS)
        limit = find_limit(as_one_class(seen.demands.model), seen.demands)
        if limit.ceiling is None:
            return limit.refusal or Refusal("every device was given as a delay")
        return cls(seen.demands, seen, seen.jobs, seen.baseline if slices is None else slices)

    def knows(self, scenario: Scenario) -> bool:
        return all(each.quantity != "replicas" for each in self.fitted.changes_of(scenario))

    def replay_of(
        self, scenario: Scenario, visits: int, network: Network | None = None, whole_period: bool = False
    ) -> ChangedReplay | Refusal:
        """`network` is the changed system, if that is known. Paced threads that fell behind are closed in it."""
        model = self.fitted.changed(scenario)
        if total_users(model) and any(each.users is None for each in classes_of(model).values()):
            return Refusal("replay cannot mix open and closed classes")
        network = network or as_one_class(model)
        changes = self.fitted.changes_of(scenario)
        replay = ChangedReplay(self.log, changes, visits, network.users, network.think_time, whole_period)
        return replay.refusal() or replay

    def answer(self, scenario: Scenario, effort: Effort) -> Answer | Refusal:
        network = as_one_class(self.fitted.changed(scenario))
        replay = self.replay_of(
            scenario, VISITS_FOR_A_SHAPE if effort == Effort.MEANS else VISITS_FOR_AN_ANSWER, network
        )
        if isinstance(replay, Refusal):
            return replay
        jobs = replay.run()
        throughput = jobs.served * self.log.throughput
        device = max(jobs.utilizations, key=jobs.utilizations.__getitem__, default=None)
        if device is None or not (utilization := jobs.utilizations[device]):
            return Refusal("no job would visit a pool of known size")
        if refusal := self._why_misleading(scenario, replay, jobs, throughput):
            return refusal
        limit, peak = Limit(device, throughput / utilization, throughput), self._at_peak(network, jobs)
        if any(each.is_on_clients for each in scenario.changes):
            # Work that is done for clients who have left fills a pool, and says nothing of what it can serve.
            limit = self.limit_in(scenario)
        if not (jobs.is_stable and np.isfinite(jobs.mean)):
            is_below = (limit.utilization or 1) < 1 and jobs.lost > 0
            return Answer(REPLAY, network, limit, why_unstable=CLIENTS_GIVE_UP if is_below else None)
        classes = means_by_class(self.fitted, jobs, throughput)
        notes = strain_notes(self.fitted, network, throughput)
        if utilization > 1 and len(self.log.open_times) < len(self.log.replayed_times):
            notes.append(f"{shorten(device)} stays open until its queue is worked off.")
        intervals: tuple[Any, Any] = None, None
        if effort == Effort.WHOLE:
            by_throughput, by_mean = replay.spread()
            intervals = around(throughput, by_throughput), around(jobs.mean, by_mean)
        return Answer(REPLAY, network, limit, throughput, jobs.mean, classes, tuple(notes), *intervals, peak, jobs=jobs)

    def _why_misleading(
        self, scenario: Scenario, replay: ChangedReplay, jobs: ReplayedJobs, throughput: float
    ) -> Refusal | None:
        threads = self.fitted.threads_in(scenario)
        if threads and not (jobs.is_stable and throughput * jobs.mean <= threads):
            return Refusal("the threads could not keep their pace, which replay does not follow")
        if self.log.share == 1 or replay.users or jobs.lost or not jobs.is_stable:
            return None
        peak, usual = (
            self.seen.shape.peak,
            max((each for each in self.log.utilizations.values() if each > 0), default=1),
        )
        swing = peak.utilization / usual if peak and peak.utilization else 1
        if swing * max(jobs.utilizations.values()) > _MAX_SAMPLED_UTILIZATION:
            return Refusal("the queue would outlast the runs in which this large log was sampled")
        return None

    def _at_peak(self, network: Network, jobs: ReplayedJobs) -> dict[str, Any] | None:
        """Returns the same change for the jobs that came in the busiest interval, if the pools keep their size."""
        if self.fitted.fixed_rate or jobs.lost or (busiest := self.seen.shape.at_peak(network)) is None:
            return None
        times = jobs.response[came_at_the_peak(self.seen, jobs)]
        limit = find_limit(busiest, self.fitted)
        return (
            limit.as_peak(busiest, float(times.mean()) if (limit.utilization or 0) < 1 else None)
            if len(times)
            else None
        )

    def foretell(self, loads: Loads) -> Outcomes:
        """Each job comes when it did, with the route and the service of a fitted job of its class."""
        system, draws = self.log.system, []
        is_fitted = self.fitted_slices[system.slices] & system.in_period
        if not (self.seen.workload.is_closed or loads.is_open.all()) or not is_fitted.any():
            return Outcomes(np.full(len(loads.seconds), np.nan), loads.arrival_rate)
        if self.seen.workload.is_closed:
            return self._foretell_closed(loads, is_fitted)
        kinds = pd.factorize(system.job_class)[0] * MAX_PRIORITIES + system.jobs.priority[firsts_of(system.jobs)[:-1]]
        blocks = np.where(
            system.in_period & ~np.isnan(system.logged["response"]), loads.blocks.numbers[system.slices], -1
        )
        for seed in range(int(np.clip(VISITS_FOR_A_SHAPE // len(system.jobs.service), 1, MAX_DRAWS_IN_A_TRIAL))):
            donors = fitted_donors(
                system.jobs.arrival, kinds, is_fitted, np.arange(len(kinds)), np.random.default_rng(seed)
            )
            run = run_jobs(chosen(system.jobs, donors, system.jobs.arrival), system.pools, donors)
            draws.append(by_block(loads, blocks, run.end - run.arrival + system.overhead[donors], run.is_lost))
        return mean_outcomes(draws, by_block(loads, blocks, system.logged["response"], system.logged["is_lost"]))

    def _foretell_closed(self, loads: Loads, is_fitted: Array) -> Outcomes:
        """Closed users wait for their replies, so their logged times of arrival would give the answer away."""
        log, users = replace(self.log, system=replace(self.log.system, in_baseline=is_fitted)), loads.users.round()
        times, thinking, counts = np.full(len(users), np.nan), np.zeros(len(users)), np.unique(users)
        for count in counts:
            thinking[users == count] = think_time = float(loads.think_time[users == count].mean())
            replay = ChangedReplay(log, (), VISITS_FOR_A_SHAPE // len(counts), max(int(count), 1), think_time)
            times[users == count] = np.nan if replay.refusal() else replay.run().mean
        return Outcomes(times, users / (times + thinking))


def fitted_donors(times: Array, kinds: Array, is_fitted: Array, wanted: Array, random: np.random.Generator) -> Array:
    """Draws for each job `wanted` a fitted one of its kind that came at about its time, if there is one."""
    donors = wanted.copy()
    for kind in np.unique(kinds[is_fitted]):
        own, among = kinds[wanted] == kind, np.flatnonzero((kinds == kind) & is_fitted)
        donors[own] = nearby(times[among], times[wanted[own]], random, among, len(among) // _PARTS_TO_DRAW_FROM)
    return donors


def by_block(loads: Loads, block: Array, response: Array, is_lost: Array) -> Outcomes:
    """Sums up what became of the jobs, by the `block` in which each came."""
    outcomes, order = np.full((3, len(loads.seconds)), np.nan), np.argsort(block, kind="stable")
    bounds = np.searchsorted(block[order], np.arange(len(loads.seconds) + 1))
    for number, rows in enumerate(np.split(order, bounds)[1:-1]):
        if len(served := response[rows[~is_lost[rows]]]):
            outcomes[:, number] = served.mean(), np.percentile(served, 95), is_lost[rows].mean()
    return Outcomes(outcomes[0], loads.arrival_rate, outcomes[1], outcomes[2])


def mean_outcomes(draws: list[Outcomes], logged: Outcomes) -> Outcomes:
    mean, p95, lost = (np.mean([getattr(each, name) for each in draws], axis=0) for name in _MEASURES)
    return Outcomes(mean, logged.throughput * (1 - lost), p95, lost, logged)


def means_by_class(fitted: FittedModel, jobs: ReplayedJobs, throughput: float) -> dict[str, dict[str, float]]:
    served = {name: jobs.job_class[~jobs.is_lost] == name for name in filter(None, classes_of(fitted.model))}
    return {
        name: {"throughput": throughput * own.mean(), "response_time": jobs.response_times[own].mean()}
        for name, own in served.items()
        if own.any()
    }


def came_at_the_peak(seen: Observations, jobs: ReplayedJobs) -> Array:
    peak = seen.shape.peak
    assert peak is not None
    since = jobs.arrival - (peak.start - seen.measurement.grid.moment(0)).total_seconds()
    since = since % (DAY / SECOND) if peak.is_daily else since
    return (since >= 0) & (since < (peak.end - peak.start).total_seconds())


def around(value: float, factor: float) -> ConfidenceInterval:
    return known(value / factor), known(value * factor)
