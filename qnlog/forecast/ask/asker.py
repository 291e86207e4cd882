"""The one function through which every predicted figure comes from the chosen method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qnlog.engine.beside import side_by_side
from qnlog.forecast.ask.prediction_row import Prediction, prediction_table
from qnlog.forecast.ask.reach import DoubtInSpeed, doubt_in_speed, is_beyond_observed, spanning
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.methods.bottleneck import Limit
from qnlog.forecast.methods.changed_replay import ReplayedJobs
from qnlog.forecast.methods.curve import Curve
from qnlog.forecast.methods.method import Answer, Effort, Method
from qnlog.forecast.methods.replay import VISITS_FOR_A_SHAPE, VISITS_FOR_AN_ANSWER, Replay, around
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import NO_CHANGE, Scenario
from qnlog.formatting import known, shorten
from qnlog.measure.tables.detail_tables import percentiles_of
from qnlog.model import Change, Network
from qnlog.model.network import total_users
from qnlog.model.solver import as_one_class
from qnlog.thresholds import NEARLY_SATURATED

# Where replay's waits differ from the chosen method's by more than this factor, its tails are not of the same system.
_MAX_WAIT_SCALING = 3
# Waits under this share of the response time leave its tails as they are, however they are scaled.
_NEGLIGIBLE_WAIT = 0.1


@dataclass(frozen=True)
class Asker:
    """`passed` are all the methods that passed, and `error` is the logarithm of the chosen one's miss beyond chance."""

    method: Method | Refusal
    seen: Observations | None = None
    passed: Sequence[Method] = ()
    error: float = 0.0
    why_no_replay: str = ""

    @cached_property
    def replay(self) -> Replay | None:
        return next((each for each in self.passed if isinstance(each, Replay)), None)

    @cached_property
    def network(self) -> Network:
        """The unchanged system, as one class."""
        assert isinstance(self.method, Method)
        today, fitted = self.method.unchanged, self.method.fitted
        return today.network if isinstance(today, Answer) and not fitted.threads else as_one_class(fitted.model)

    @cached_property
    def limit(self) -> Limit:
        """The unchanged system's limit, at the logged load."""
        assert isinstance(self.method, Method)
        today, fitted = self.method.unchanged, self.method.fitted
        return self.method.limit_in(NO_CHANGE, fitted.load or (today.throughput if isinstance(today, Answer) else None))

    @cached_property
    def speed_doubt(self) -> DoubtInSpeed | None:
        return doubt_in_speed(self.seen, self.limit) if self.seen else None

    @cached_property
    def has_light_load(self) -> bool:
        """False where the ceiling is from a plateau, and nothing shows how quick jobs are below it."""
        flow, curve = (self.seen.flow_at(self.limit.device), self.seen.measurement.curve) if self.seen else (None, None)
        is_from_curve = self.limit.device is not None and (flow is None or flow.servers.capacity)
        return not (curve and curve.fit and is_from_curve) or curve.fit.has_light_load

    def method_for(self, scenario: Scenario) -> Method | None:
        """Returns the chosen method, or else another that passed and that follows every kind of change asked about."""
        methods = (each for each in (self.method, *self.passed) if isinstance(each, Method))
        return next((each for each in methods if each.knows(scenario) and not each.fitted.refusal_of(scenario)), None)

    def answer(self, scenario: Scenario, effort: Effort) -> Answer | Refusal:
        if isinstance(self.method, Refusal):
            return self.method
        if refusal := self.method.fitted.refusal_of(scenario):
            return refusal
        if (method := self.method_for(scenario)) is None:
            return Refusal(
                f"that needs {'a replay, and ' + self.why_no_replay if _has_clients(scenario) else 'a solver'}"
            )
        is_known = not scenario.changes and effort != Effort.WHOLE
        answer = method.unchanged if is_known else method.answer(scenario, effort)
        if isinstance(answer, Answer) and not self.has_light_load and _is_below_saturation(answer):
            return Refusal("the log shows no load below saturation. Run a lighter one")
        return answer

    def predict(self, scenario: Scenario, effort: Effort = Effort.WHOLE) -> Prediction:
        if isinstance(answer := self.answer(scenario, effort), Refusal):
            return self._by_the_laws(scenario, answer)
        assert isinstance(self.method, Method)
        limit, is_stable = answer.limit, answer.response_time is not None
        replayed = self._replayed(scenario, answer) if effort > Effort.MEANS else None
        fitted, is_beyond = self.method.fitted, None
        if self.seen:
            is_beyond = not is_stable or is_beyond_observed(self.seen, fitted, answer.network, limit.throughput)
        notes = [*answer.notes]
        if not is_stable:
            saturates = f"{shorten(limit.device or '')} saturates, and its backlog grows without end"
            notes.append(f"Unstable: {answer.why_unstable or saturates}.")
        elif answer.peak and not answer.peak["stable"]:
            notes.append(f"The peak would overload {shorten(answer.peak['bottleneck'])}.")
        is_whole = effort == Effort.WHOLE
        return Prediction(
            change=scenario.text,
            throughput=answer.throughput,
            response_time=answer.response_time,
            bottleneck=limit.device,
            stable=is_stable,
            method=answer.method,
            users=answer.network.users or total_users(fitted.changed(scenario)) or None,
            utilization=limit.utilization,
            max_throughput=limit.ceiling,
            suggested=scenario.is_suggested,
            note=" ".join(notes) or None,
            classes=answer.classes,
            beyond_observed=is_beyond,
            peak=answer.peak,
            whole_period=self._whole_period(scenario, answer.network) if is_whole else None,
            **(self._intervals(scenario, answer, replayed, bool(is_beyond)) if is_whole and is_stable else {}),
            **_tails(_scaled_to(answer, replayed)),
        )

    def table(self, scenarios: Sequence[Scenario], efforts: Sequence[Effort]) -> pd.DataFrame:
        return prediction_table(side_by_side(self.predict, scenarios, efforts))

    def jobs_of(self, scenario: Scenario, answer: Answer) -> ReplayedJobs | None:
        """Returns single jobs whose mean is the answer's, for percentiles, waits and losses."""
        return _scaled_to(answer, self._replayed(scenario, answer))

    def _replayed(self, scenario: Scenario, answer: Answer) -> ReplayedJobs | None:
        if self.replay is None or answer.jobs or answer.response_time is None:
            return answer.jobs
        if self.replay.fitted.refusal_of(scenario):
            return None
        replay = self.replay.replay_of(scenario, VISITS_FOR_A_SHAPE, answer.network)
        return None if isinstance(replay, Refusal) else replay.run()

    def _by_the_laws(self, scenario: Scenario, refusal: Refusal) -> Prediction:
        """With no answer from the method, the demands still give the bottleneck and its ceiling."""
        if isinstance(self.method, Refusal) or self.method.fitted.refusal_of(scenario) or _has_clients(scenario):
            return Prediction(scenario.text, suggested=scenario.is_suggested, note=f"Cannot tell: {refusal.reason}.")
        fitted = self.method.fitted
        network, limit = as_one_class(fitted.changed(scenario)), self.method.limit_in(scenario)
        note = f"Cannot tell: {(limit.refusal or refusal).reason}."
        if limit.ceiling is None and (limit.refusal or self.method.follows_jobs):
            return Prediction(scenario.text, suggested=scenario.is_suggested, note=note)
        is_closed = bool(network.users or fitted.threads)
        is_below = is_closed or (limit.utilization or 0) < 1
        # More work than the open hours hold may be lost, or worked off after them, and so need not be unstable.
        is_plain = not (self.seen and self.seen.unsteadiness)
        return Prediction(
            change=scenario.text,
            throughput=limit.throughput if is_below and is_plain and not is_closed else None,
            bottleneck=limit.device,
            stable=is_below if is_below or is_plain else None,
            users=network.users,
            utilization=None if is_closed else limit.utilization,
            max_throughput=limit.ceiling,
            suggested=scenario.is_suggested,
            note=note,
        )

    def _intervals(
        self, scenario: Scenario, answer: Answer, replayed: ReplayedJobs | None, is_beyond: bool
    ) -> dict[str, Any]:
        """Spans chance, the trial's miss, the doubt in speed and, beyond the loads seen, the other methods."""
        method = self.method_for(scenario)
        assert method is not None and answer.throughput is not None and answer.response_time is not None
        others = []
        if (doubt := self.speed_doubt) and doubt.device == answer.limit.device:
            for factor in doubt.at(answer.limit.utilization or 0):
                changes = (*scenario.changes, Change("speed", factor, doubt.device))
                others.append(method.answer(replace(scenario, changes=changes), Effort.MEANS))
        rivals = [each for each in self.passed if is_beyond and each is not method and each is not self.replay]
        others += [
            each.answer(scenario, Effort.MEANS)
            for each in rivals
            if each.knows(scenario) and not each.fitted.refusal_of(scenario)
        ]
        answers = [each for each in others if isinstance(each, Answer)]
        times = [each.response_time for each in answers]
        if is_beyond and replayed and replayed is not answer.jobs:
            times.append(known(replayed.mean) if replayed.is_stable else None)
        if self.error:
            times += [answer.response_time * float(np.exp(each)) for each in (-self.error, self.error)]
        rates = [each.throughput for each in answers if each.throughput]
        return {
            "throughput_interval": spanning(answer.throughput_interval, answer.throughput, list(rates)),
            "response_time_interval": spanning(answer.response_time_interval, answer.response_time, times),
        }

    def _whole_period(self, scenario: Scenario, network: Network) -> dict[str, Any] | None:
        """Replays the same change on the whole log, with the overloads that the baseline leaves out."""
        replay = self.replay
        if not (replay and replay.log.has_overload and replay.log.share == 1) or network.users:
            return None
        # The whole period already holds the overload whose load such a scenario stands for.
        scenario = replace(scenario, changes=scenario.changes[scenario.is_at_overload :])
        if replay.fitted.refusal_of(scenario):
            return None
        visits = VISITS_FOR_AN_ANSWER if replay is self.method else VISITS_FOR_A_SHAPE
        if isinstance(whole := replay.replay_of(scenario, visits, whole_period=True), Refusal):
            return None
        jobs = whole.run()
        return {
            "response_time": known(jobs.mean),
            "response_time_interval": around(jobs.mean, whole.spread()[1]),
            "response_time_percentiles": percentiles_of(jobs.response_times),
            "lost": jobs.lost,
            "peak_backlog": round(jobs.peak_backlog),
        }


def _has_clients(scenario: Scenario) -> bool:
    return any(each.is_on_clients for each in scenario.changes)


def _is_below_saturation(answer: Answer) -> bool:
    """On the measured curve a collapse lowers throughput too, but it leaves more jobs waiting than in service."""
    servers = answer.network.bottleneck and answer.network.bottleneck.servers
    present = (answer.throughput or 0) * (answer.response_time or 0)
    has_collapsed = answer.method == Curve.name and present >= 2 * (servers or 1)
    return (answer.limit.utilization or 1) < NEARLY_SATURATED and not has_collapsed


def _scaled_to(answer: Answer, jobs: ReplayedJobs | None) -> ReplayedJobs | None:
    """Where another method was chosen, replay gives the shape of the waits, and that method their mean."""
    if jobs is None or jobs is answer.jobs:
        return jobs
    if answer.response_time is None or not (jobs.is_stable and len(jobs.waits)):
        return None
    waits = jobs.waits.mean() + np.array([0, answer.response_time - jobs.mean])
    is_alike = waits.max() <= max(_MAX_WAIT_SCALING * waits.min(), _NEGLIGIBLE_WAIT * jobs.mean)
    return jobs.with_mean(answer.response_time) if is_alike else None


def _tails(jobs: ReplayedJobs | None) -> dict[str, Any]:
    if jobs is None:
        return {}
    return {
        "response_time_percentiles": percentiles_of(jobs.response_times),
        "wait": float(jobs.waits.mean()),
        "wait_percentiles": percentiles_of(jobs.waits),
        "lost": jobs.lost,
    }
