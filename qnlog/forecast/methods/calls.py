"""Calls: the traces' own trees, run through the changed services. A caller keeps its worker while it waits."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.bootstrap import ConfidenceInterval
from qnlog.forecast.fit.holding_times import with_holding_times
from qnlog.forecast.fit.logged_calls import LoggedCalls
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.fit.replay_check import ReplayStatus
from qnlog.forecast.methods.bottleneck import STRAINED, Limit, holds_only_if
from qnlog.forecast.methods.call_limit import ceiling_interval, find_call_limit, grown
from qnlog.forecast.methods.call_runs import CallRuns, mix_of
from qnlog.forecast.methods.changed_calls import CallingSystem
from qnlog.forecast.methods.changed_replay import FRESH_LOGS, ReplayedJobs, spread_of
from qnlog.forecast.methods.method import CLIENTS_GIVE_UP, Answer, Effort, Loads, Method, Outcomes
from qnlog.forecast.methods.no_limit import AS_SEEN
from qnlog.forecast.methods.replay import (
    MAX_DRAWS_IN_A_TRIAL,
    around,
    by_block,
    came_at_the_peak,
    fitted_donors,
    mean_outcomes,
    means_by_class,
)
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import NO_CHANGE, Scenario, scenario_of
from qnlog.formatting import listing, shorten
from qnlog.model import Change, Network, replay_calls
from qnlog.model.calling.run import JammedError
from qnlog.model.network import classes_of, total_users
from qnlog.model.replaying.more_load import at_load
from qnlog.model.solver import as_one_class

CALLS = "calls"
CALLS_FOR_AN_ANSWER, _CALLS_FOR_A_SHAPE, _MAX_CALLS_IN_A_TRIAL = 250_000, 100_000, 10_000_000
# Long queues are slow to come and go, so their mean takes longer to settle.
_TIMES_WHEN_STRAINED = 3
_JAMMED = "a service is called again while it holds a worker, so its pool would deadlock when full"


@dataclass(frozen=True)
class CallTrees(Method):
    """Its model's demands are holding times. In a trial, trees are drawn from the `fitted_slices`."""

    name, title, follows_jobs = CALLS, "the replay of calls", True
    seen: Observations
    log: LoggedCalls
    fitted_slices: Array
    _limits: dict[tuple[Change, ...], Limit] = field(default_factory=dict)

    @classmethod
    def fit(cls, seen: Observations, slices: Array | None = None) -> Self | Refusal:
        if isinstance(seen.calls, Refusal):
            return seen.calls
        if isinstance(seen.demands, Refusal):
            return seen.demands
        if seen.calls.check.status == ReplayStatus.DIFFERS:
            return Refusal(seen.calls.check.reason, is_refuted=True)
        untraced = [flow for flow in seen.measurement.devices if not seen.calls.graph.pool_of(flow.name)]
        if names := [flow.name for flow in untraced if flow.has_only_samples or flow.servers.is_capacity_known]:
            return Refusal(f"the traces do not show which calls use {listing(names, most=2)}")
        method = cls(with_holding_times(seen), seen, seen.calls, seen.baseline if slices is None else slices)
        try:
            if slices is None:
                method._limit_in(NO_CHANGE)
        except JammedError:
            return Refusal(_JAMMED)
        return method

    def knows(self, scenario: Scenario) -> bool:
        return True

    def limit_in(self, scenario: Scenario, throughput: float | None = None) -> Limit:
        try:
            return self._limit_in(scenario, throughput)
        except JammedError:
            return Limit(None, None, throughput or 0.0, tuple(self.fitted.shown_servers))

    def _limit_in(self, scenario: Scenario, throughput: float | None = None) -> Limit:
        throughput = throughput or as_one_class(self.fitted.changed(scenario)).arrival_rate
        changes = tuple(each for each in self.fitted.effective(scenario) if each.target)
        if changes not in self._limits:
            system, logged = CallingSystem.of(self.log, changes), self.seen.rates.throughput
            self._limits[changes] = find_call_limit(
                system, mix_of(self.log, changes), throughput, self.fitted.load or logged
            )
        return replace(self._limits[changes], throughput=throughput)

    def ceiling_interval(self, limit: Limit) -> ConfidenceInterval | None:
        return ceiling_interval(CallingSystem.of(self.log, ()), mix_of(self.log, ()), limit)

    def with_next_upgrade(self, changes: tuple[Change, ...]) -> tuple[Change, ...] | None:
        if (name := self.limit_in(scenario_of(changes)).device) is None:
            return None
        pools = next(each.pools for each in CallingSystem.of(self.log, changes).services if each.name == name)
        return *(each for each in changes if each.target != name), Change("servers", sum(grown(pools)), name)

    def with_all_grown(self, names: tuple[str, ...]) -> tuple[Change, ...]:
        pools = {each.name: each.pools for each in self.log.services}
        return tuple(Change("servers", sum(grown(pools[name])), name) for name in names)

    def answer(self, scenario: Scenario, effort: Effort) -> Answer | Refusal:
        model = self.fitted.changed(scenario)
        network = as_one_class(model)
        is_by_class = any(each.target and not each.is_on_device for each in scenario.changes)
        if total_users(model) and (is_by_class or any(each.users is None for each in classes_of(model).values())):
            return Refusal("the replay of calls does not tell closed classes apart")
        if not (network.users or network.arrival_rate):
            return Refusal("no request would come")
        try:
            return self._answer(scenario, network, effort)
        except JammedError:
            return Refusal("the pools would deadlock, or too many calls would be under way to replay")

    def _answer(self, scenario: Scenario, network: Network, effort: Effort) -> Answer | Refusal:
        limit = self._limit_in(scenario)
        is_as_asked = self.fitted.effective(scenario) == scenario.changes
        if limit.ceiling is None and (self._asks_more(network, limit) or not is_as_asked):
            return limit.refusal or Refusal("no pool is known")
        if not network.users and (limit.utilization or 0) >= 1:
            return Answer(CALLS, network, limit)
        runs = CallRuns(CallingSystem.of(self.log, self.fitted.effective(scenario)), scenario.changes, network)
        calls = CALLS_FOR_AN_ANSWER * (_TIMES_WHEN_STRAINED if (limit.utilization or 0) > STRAINED else 1)
        jobs = runs.run(_CALLS_FOR_A_SHAPE if effort == Effort.MEANS else calls, self._are_arrivals_chance)
        if not jobs.is_stable:
            return Answer(CALLS, network, limit, why_unstable=CLIENTS_GIVE_UP)
        throughput = min(jobs.served, limit.ceiling or np.inf)
        limit = replace(limit, throughput=throughput) if network.users else limit
        classes, peak = means_by_class(self.fitted, jobs, throughput), self._at_peak(network, limit, jobs)
        intervals: tuple[Any, Any] = _intervals(runs, jobs, throughput) if effort == Effort.WHOLE else (None, None)
        idle = [each.target or "" for each in scenario.changes if each not in self.fitted.effective(scenario)]
        notes = (*_notes(scenario, limit), *(f"No call was seen to wait for {shorten(name)}." for name in idle))
        return Answer(CALLS, network, limit, throughput, jobs.mean, classes, notes, *intervals, peak, jobs=jobs)

    @cached_property
    def _are_arrivals_chance(self) -> bool:
        network = as_one_class(self.fitted.model)
        return not network.users and CallRuns(CallingSystem.of(self.log, ()), (), network).are_arrivals_chance()

    def _asks_more(self, network: Network, limit: Limit) -> bool:
        """Whether a pool of unknown size would have more to do than it was seen to, or a queue there would change."""
        before = as_one_class(self.fitted.model)
        if network == before or not limit.rivals:
            return False
        load = (network.users or network.arrival_rate) / (before.users or before.arrival_rate)
        is_alike = bool(network.users) == bool(before.users) and network.think_time >= before.think_time
        busier = [load * network[name].demand / before[name].demand for name in self.fitted.shown_servers]
        has_queues = not set(limit.rivals).isdisjoint(self.log.graph.unexplained_waits)
        return has_queues or not is_alike or max(busier, default=0) > AS_SEEN

    def _at_peak(self, network: Network, limit: Limit, jobs: ReplayedJobs) -> dict[str, Any] | None:
        """Returns the same change for the requests that came in the busiest interval."""
        if network.users or jobs.lost or (busiest := self.seen.shape.at_peak(network)) is None or not limit.ceiling:
            return None
        limit, times = replace(limit, throughput=busiest.arrival_rate), jobs.response[came_at_the_peak(self.seen, jobs)]
        is_stable = busiest.arrival_rate < (limit.ceiling or 0)
        return limit.as_peak(busiest, float(times.mean()) if is_stable else None) if len(times) else None

    def foretell(self, loads: Loads) -> Outcomes:
        is_fitted = self.fitted_slices[self.log.requests["slice"]]
        if is_fitted.any() and self.log.calls_in_all <= _MAX_CALLS_IN_A_TRIAL:
            with suppress(JammedError):
                return (self._foretell_open if loads.is_open.all() else self._foretell_closed)(loads, is_fitted)
        return Outcomes(np.full(len(loads.seconds), np.nan), loads.arrival_rate)

    def _foretell_open(self, loads: Loads, is_fitted: Array) -> Outcomes:
        """Each request comes when it did, with the tree of a fitted request of its class."""
        log, requests = self.log, self.log.requests
        times, kinds, draws = requests["arrival"], requests["kind"], []
        for seed in range(int(np.clip(_CALLS_FOR_A_SHAPE // log.calls_in_all, 1, MAX_DRAWS_IN_A_TRIAL))):
            source, arrival = at_load(times, log.weight, random := np.random.default_rng(seed))
            donors = fitted_donors(times, kinds, is_fitted, source, random)
            run = replay_calls(log.trees, log.services, arrival, trees=requests["tree"][donors], seed=seed)
            slices = requests["slice"][(np.searchsorted(times, arrival, "right") - 1).clip(0)]
            draws.append(by_block(loads, loads.blocks.numbers[slices], run.end - run.arrival, run.is_lost))
        blocks = loads.blocks.numbers[requests["slice"]]
        return mean_outcomes(draws, by_block(loads, blocks, requests["response"], requests["is_lost"]))

    def _foretell_closed(self, loads: Loads, is_fitted: Array) -> Outcomes:
        """Closed users wait for their replies, so their logged times of arrival would give the answer away."""
        log = replace(self.log, requests=self.log.requests | {"in_baseline": is_fitted})
        users, think_time = float(np.nanmedian(loads.users)), float(np.nanmedian(loads.think_time))
        network = Network(as_one_class(self.fitted.model).devices, max(round(users), 1), think_time)
        mean = CallRuns(CallingSystem.of(log, ()), (), network).run(_CALLS_FOR_A_SHAPE).mean
        return Outcomes(np.full(len(loads.seconds), mean), loads.users / (mean + think_time))


def _intervals(runs: CallRuns, jobs: ReplayedJobs, throughput: float) -> tuple[ConfidenceInterval, ConfidenceInterval]:
    """Returns those of the throughput and of the mean, which has no upper end if a fresh log had a storm."""
    fresh = list(map(runs.run_fresh, range(FRESH_LOGS)))
    least, most = around(jobs.mean, spread_of([each.mean for each in fresh]))
    rates = around(throughput, spread_of([each.served for each in fresh]))
    return rates, (least, most if all(each.is_stable for each in fresh) else None)


def _notes(scenario: Scenario, limit: Limit) -> tuple[str, ...]:
    more = [each.target or "" for each in scenario.changes if each.quantity == "visits" and each.value > 1]
    notes = [f"More visits to {shorten(name)} are taken as longer ones." for name in more]
    is_strained = limit.rivals and limit.least_ceiling and limit.throughput > STRAINED * limit.least_ceiling
    return (*notes, holds_only_if(limit.rivals)) if is_strained else tuple(notes)
