"""Sizing: the most load that meets the targets, and the least upgrade that would."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from functools import partial
from typing import Any

import numpy as np

from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.staffing_plan import staffing_plan
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.methods.bottleneck import strain_notes
from qnlog.forecast.methods.method import Answer, Effort, Method
from qnlog.forecast.methods.replay import VISITS_FOR_A_SHAPE
from qnlog.forecast.methods.solver import Solver
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import NO_CHANGE, Scenario, scenario_of
from qnlog.formatting import duration, percent, shorten
from qnlog.measure.time.occupancy import Bins
from qnlog.model import Change, Speedup, fewest_servers, least_speedup, most_arrival_rate, most_users
from qnlog.model.goals import Goal, Measure
from qnlog.model.network import classes_of, has_class, total_users
from qnlog.model.target import Target, search
from qnlog.thresholds import MIN_SAMPLE

# Load and speed are searched in hundredths, which is finer than a replay can tell.
_STEPS = 100
_MAX_LOAD, _MAX_SPEEDUP, _MAX_ADDED = 10, 100, 10_000
_MAX_POOLS_TRIED = 6


@dataclass(frozen=True)
class Sizing:
    """For the baseline, or after `change`. If `met` is None the log cannot tell, and `note` says why.

    Otherwise a `speedup` or `added_servers` of None means that none suffices. The most users or arrival rate is 0 if
    the least load misses the target, and None if there is no limit or no such class.
    `values` are those of the `targets` with no upgrade, and `measured` are the log's own over its whole period.
    """

    change: str | None
    target_response_time: float | None
    job_class: str | None
    met: bool | None = None
    response_time: float | None = None
    most_users: int | None = None
    most_arrival_rate: float | None = None
    speedup: Speedup | None = None
    added_servers: dict[str, int] | None = None
    note: str | None = None
    targets: tuple[str, ...] = ()
    values: dict[str, float | None] = field(default_factory=dict)
    measured: dict[str, float | None] = field(default_factory=dict)
    plan: dict[str, list[dict[str, Any]]] | None = None
    server_hours: dict[str, dict[str, float]] | None = None


@dataclass(frozen=True)
class Targets:
    """`mean` is that of --target-response. `bins` are those of a log whose load has a cycle to plan for."""

    mean: Target | None
    goals: tuple[Goal, ...]
    bins: Bins | None = None
    zone: tzinfo = UTC

    @property
    def as_mean(self) -> Target | None:
        """The one limit on a mean that they come to, if that is all they are."""
        job_class = self.mean.job_class if self.mean else None
        if not all(each.is_mean_response_time for each in self.goals) or (self.goals and job_class):
            return None
        return Target(min([each.limit for each in self.goals] + ([self.mean.seconds] if self.mean else [])), job_class)


def size_for_targets(asker: Asker, scenario: Scenario, targets: Targets) -> Sizing:
    mean, log = targets.as_mean or targets.mean, asker.seen and asker.seen.single_jobs
    measured = {}
    if log and not scenario.changes:
        measured = {goal.text: log.measured(goal, whole_period=True) for goal in targets.goals}
    asked: dict[str, Any] = {
        "change": scenario.text or None,
        "target_response_time": mean and mean.seconds,
        "job_class": mean and mean.job_class,
        "targets": tuple(each.text for each in targets.goals),
        "measured": measured,
    }
    searcher, answer = _Search(asker, scenario, targets), asker.answer(scenario, Effort.TAILS)
    if refusal := answer if isinstance(answer, Refusal) else searcher.refusal(answer):
        return Sizing(**asked, note=f"Cannot tell: {refusal.reason}.")
    assert isinstance(asker.method, Method) and isinstance(answer, Answer)
    is_solved = targets.as_mean and isinstance(asker.method, Solver) and not asker.method.fitted.threads
    is_solved = is_solved and asker.method_for(scenario) is asker.method
    found = _solved(asker.method.fitted, scenario, targets) if is_solved else searcher.limits(answer)
    notes = strain_notes(asker.method.fitted, answer.network, _highest_throughput(found, answer, mean))
    if asker.seen and not asker.seen.rates.response_time > 0 and not scenario.changes:
        notes.append("This rests on the model alone, as the log shows no response time.")
    values = {text: value if np.isfinite(value) else None for text, value in searcher.values(scenario, answer).items()}
    can_be_planned = found["added_servers"] is not None and not answer.network.users
    if targets.goals and targets.bins and asker.replay and can_be_planned:
        replay = asker.replay.replay_of(scenario, VISITS_FOR_A_SHAPE, whole_period=True)
        plan = None if isinstance(replay, Refusal) else staffing_plan(replay, targets.goals, targets.bins, targets.zone)
        found |= {"plan": plan.hours, "server_hours": plan.server_hours} if plan else {}
    response_time = _mean_of(answer, mean.job_class if mean else None)
    return Sizing(**asked, **found, response_time=response_time, values=values, note=" ".join(notes) or None)


def _mean_of(answer: Answer, job_class: str | None) -> float | None:
    return answer.classes.get(job_class, {}).get("response_time") if job_class else answer.response_time


def _highest_throughput(found: dict[str, Any], answer: Answer, mean: Target | None) -> float:
    network = answer.network
    cycle = max(mean.seconds if mean else 0, network.total_demand) + network.think_time
    return max(found["most_arrival_rate"] or 0, answer.limit.throughput, (found["most_users"] or 0) / cycle)


def _solved(fitted: FittedModel, scenario: Scenario, targets: Targets) -> dict[str, Any]:
    """The solvers have exact searches of their own for a mean."""
    assert targets.as_mean is not None
    model, seconds, name = fitted.changed(scenario), targets.as_mean.seconds, targets.as_mean.job_class
    is_open = any(network.arrival_rate for network in classes_of(model).values())
    servers = fewest_servers(model, seconds, job_class=name)
    return {
        "met": servers == {},
        "most_users": most_users(model, seconds, job_class=name) if total_users(model) else None,
        "most_arrival_rate": most_arrival_rate(model, seconds, job_class=name) if is_open else None,
        "speedup": least_speedup(model, seconds, job_class=name),
        "added_servers": servers,
    }


@dataclass(frozen=True)
class _Search:
    """Searches over what-ifs on top of the scenario, whichever method answers them."""

    asker: Asker
    scenario: Scenario
    targets: Targets

    def refusal(self, answer: Answer) -> Refusal | None:
        asker, seen, job_class = self.asker, self.asker.seen, self.targets.mean and self.targets.mean.job_class
        assert isinstance(asker.method, Method)
        if job_class and not has_class(asker.method.fitted.model, job_class):
            return Refusal(f"{shorten(job_class)} is no class of the model")
        if self.targets.as_mean:
            return answer.limit.refusal or self._too_close_to_call()
        if seen is None:
            return Refusal("percentiles, waits and losses need a log to replay. Give --target mean=TIME")
        if asker.replay is None and not asker.method.follows_jobs:
            return Refusal(f"these targets need a replay, and {asker.why_no_replay}")
        if answer.response_time is not None and asker.jobs_of(self.scenario, answer) is None:
            return Refusal("replay does not bear out the model's waits at this load")
        return self._too_close_to_call()

    def _too_close_to_call(self) -> Refusal | None:
        """No target is called met that the log itself missed at the same load."""
        seen, today, mean = self.asker.seen, self.asker.answer(NO_CHANGE, Effort.TAILS), self.targets.mean
        if seen is None or self.scenario.changes or isinstance(today, Refusal) or not self._is_met(NO_CHANGE, today):
            return None
        goals = [
            *self.targets.goals,
            *([Goal("", Measure.RESPONSE_TIME, mean.seconds)] if mean and not mean.job_class else []),
        ]
        for goal in goals:
            logged = seen.rates.response_time if goal.is_mean_response_time else None
            logged = seen.single_jobs.measured(goal) if seen.single_jobs else logged
            if logged is not None and logged > goal.limit:
                shown = percent(logged) if goal.measure == Measure.LOST else duration(logged)
                return Refusal(f"the model just meets the target, but the log shows {shown} at this load")
        return None

    def values(self, scenario: Scenario, answer: Answer) -> dict[str, float]:
        """Returns each goal's value, which is infinite where the scenario is unstable."""
        if self.targets.as_mean:
            return {goal.text: answer.response_time or np.inf for goal in self.targets.goals}
        jobs = self.asker.jobs_of(scenario, answer)
        return {goal.text: jobs.value(goal) if jobs else np.inf for goal in self.targets.goals}

    def limits(self, answer: Answer) -> dict[str, Any]:
        assert isinstance(self.asker.method, Method)
        fitted, is_met = self.asker.method.fitted, self._is_met(self.scenario, answer)
        model, most, rate = fitted.changed(self.scenario), None, None
        if users := total_users(model):
            first_miss = search(
                lambda n: not self._meets(Change("users", n)), 1, _MAX_LOAD * users, users, users // 2 + 1
            )
            most = first_miss and first_miss - 1
        elif (load := self._most_load()) is not None:
            rate = load * sum(each.arrival_rate for each in classes_of(model).values())
            # The model's rate is of the jobs served, which leaves out those that the baseline lost.
            today = self.asker.method.unchanged
            rate /= 1 - (today.jobs.lost if isinstance(today, Answer) and today.jobs else 0)
            most = int(load * threads) if (threads := fitted.threads_in(self.scenario)) else None
        return {
            "met": is_met,
            "most_users": most,
            "most_arrival_rate": rate,
            "speedup": Speedup((), 1.0) if is_met else self._speedup(answer.limit.device),
            "added_servers": {} if is_met else self._added_servers(answer),
        }

    def _is_met(self, scenario: Scenario, answer: Answer | Refusal) -> bool:
        if isinstance(answer, Refusal):
            return False
        values, mean = self.values(scenario, answer), self.targets.mean
        if any(values[goal.text] > goal.limit for goal in self.targets.goals):
            return False
        return mean is None or (_mean_of(answer, mean.job_class) or np.inf) <= mean.seconds

    def _meets(self, *more: Change) -> bool:
        is_replaced = any(each.quantity == "users" for each in more)
        own = [each for each in self.scenario.changes if not (is_replaced and each.quantity in ("users", "load"))]
        scenario = scenario_of([*own, *more])
        return self._is_met(scenario, self.asker.answer(scenario, Effort.TAILS))

    def _most_load(self) -> float | None:
        """Returns 0 if the least load that is tried misses, and None if the most does not."""
        least, most = _STEPS // _MAX_LOAD, _MAX_LOAD * _STEPS
        first_miss = search(lambda n: not self._meets(Change("load", n / _STEPS)), least, most, _STEPS, _STEPS // 8)
        if first_miss is None:
            return None
        return (first_miss - 1) / _STEPS if first_miss > least else 0.0

    def _speedup(self, device: str | None) -> Speedup | None:
        def meets(steps: int) -> bool:
            return self._meets(Change("speed", steps / _STEPS, device))

        if device is None or not meets(most := _MAX_SPEEDUP * _STEPS):
            return None
        first = search(meets, _STEPS + 1, most, _STEPS, _STEPS // 8)
        return Speedup((device,), first / _STEPS) if first else None

    def _added_servers(self, answer: Answer) -> dict[str, int] | None:
        """Each of the busiest pools in turn gets the fewest that will do while the rest have plenty, and then fewer."""
        network = answer.network
        plenty = {
            each.name: min(
                round(_MAX_LOAD * max(each.capacity or 1, network.arrival_rate * each.demand)) + MIN_SAMPLE, _MAX_ADDED
            )
            for each in network.ranking[:_MAX_POOLS_TRIED]
        }

        def meets(added: Mapping[str, int]) -> bool:
            return self._meets(*(Change("servers", n, name, is_relative=True) for name, n in added.items() if n))

        def meets_with(name: str, count: int) -> bool:
            return meets(added | {name: count})

        if not meets(added := dict(plenty)):
            return None
        # The least busy are settled first, so that what is added goes where it helps the most.
        for name in reversed(plenty):
            added[name] = search(partial(meets_with, name), 0, plenty[name], 0, 1) or 0
        return {name: n for name, n in added.items() if n}
