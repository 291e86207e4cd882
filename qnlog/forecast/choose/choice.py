"""The only place that ranks the methods. One that the log rejects is thrown away whole."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qnlog.engine.beside import side_by_side
from qnlog.forecast.choose.trial import Trial, logged_loads, run_trial
from qnlog.forecast.fit.logged_system import NOTABLE_LOSSES
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.fit.replay_check import Agreement, ReplayCheck, ReplayStatus
from qnlog.forecast.methods.bounds import BoundsOnly
from qnlog.forecast.methods.calls import CallTrees
from qnlog.forecast.methods.curve import Curve
from qnlog.forecast.methods.method import Loads, Method
from qnlog.forecast.methods.no_limit import NoLimit
from qnlog.forecast.methods.replay import Replay
from qnlog.forecast.methods.solver import MeasuredRates, Solver
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import NO_CHANGE
from qnlog.formatting import duration, percent, rate
from qnlog.labels import Label
from qnlog.measure.curve.measured_curve import sustained_rate
from qnlog.thresholds import NEARLY_SATURATED

# In order of preference, where they do equally well.
METHODS: tuple[type[Method], ...] = (NoLimit, Solver, Curve, Replay, MeasuredRates, CallTrees)
# With no change, a method must give back the log this closely, or its what-ifs would start from another system.
_THROUGHPUT_WITHIN, _RESPONSE_TIME_WITHIN = 0.1, 0.15
# A method does as well as the best if its error beyond chance is no more than this above that one's.
_AS_WELL_WITHIN = 0.05
# A ceiling this little below the logged throughput is within the rounding of the timestamps.
_SAME_RATE = 0.97


class MethodStatus(Label):
    CHOSEN = "chosen"
    PASSED = "passed"
    REJECTED = "rejected"
    NOT_POSSIBLE = "not_possible"


@dataclass(frozen=True)
class MethodResult:
    """How a method fared. `response_time` is the mean over the time that it was not fitted to."""

    method: str
    status: MethodStatus
    reason: str
    response_time: Agreement


@dataclass(frozen=True)
class Candidate:
    """`outcome` is the method as fitted to the whole baseline, or why it is out. A short log gives no `trial`."""

    kind: type[Method]
    outcome: Method | Refusal
    trial: Trial | None = None


@dataclass(frozen=True)
class Choice:
    """`loads` are those of the blocks that the candidates were tried on."""

    chosen: Candidate
    candidates: tuple[Candidate, ...]
    loads: Loads | None

    @property
    def passed(self) -> list[Method]:
        return [each.outcome for each in self.candidates if isinstance(each.outcome, Method)]

    def reason_of(self, kind: type[Method]) -> str:
        return next(_result_of(each, False).reason for each in self.candidates if each.kind is kind)

    @property
    def results(self) -> tuple[MethodResult, ...]:
        candidates = self.candidates if self.chosen.kind is not BoundsOnly else (*self.candidates, self.chosen)
        return tuple(_result_of(each, each is self.chosen) for each in candidates)


def choose_method(seen: Observations) -> Choice:
    loads = logged_loads(seen)
    candidates = side_by_side(partial(try_method, seen, loads), METHODS)
    if (best := best_of(candidates)) is None:
        reasons = {each.kind: _result_of(each, False).reason for each in candidates}
        fix = "Check --servers, --map server=COLUMN and --map priority=COLUMN"
        if seen.replay_check.status == ReplayStatus.NOT_POSSIBLE:
            fix = "Log each job's id, arrival, start and end"
        why = f"no method accounts for the waiting (solver: {reasons[Solver]}; replay: {reasons[Replay]}). {fix}"
        if seen.measurement.calls:
            fix = "Check --servers, --sample-rate and --users"
            if any(flow.has_only_samples for flow in seen.measurement.devices):
                fix = "For response times, report on the traces alone"
            why = f"the calls could not be replayed: {reasons[CallTrees]}. {fix}"
        best = Candidate(BoundsOnly, BoundsOnly.fit(seen, why_no_other=why))
    return Choice(best, tuple(candidates), loads)


def try_method(seen: Observations, loads: Loads | None, kind: type[Method]) -> Candidate:
    """Fits the method to alternate blocks to foretell the rest, and then holds its whole fit against the log."""
    if isinstance(whole := kind.fit(seen), Refusal):
        return Candidate(kind, whole)
    trial = None
    if loads:
        held_out = np.arange(len(loads.seconds)) % 2 == 1
        half = kind.fit(seen, loads.blocks.mask(np.flatnonzero(~held_out)))
        trial = run_trial(half, held_out, loads, seen) if isinstance(half, Method) else None
    if trial and trial.failure:
        return Candidate(kind, Refusal(f"it foretold {trial.failure.text}", is_refuted=True), trial)
    if trial is None and isinstance(whole, Replay) and whole.log.system.has_recovered_service:
        return Candidate(kind, Refusal("no starts are logged, and the log is too short to try the recovered service"))
    return Candidate(kind, contradiction_of(whole, seen) or whole, trial)


def contradiction_of(method: Method, seen: Observations) -> Refusal | None:
    """Refutes a method whose ceiling the log has passed, or which with no change does not give back the baseline."""
    limit = method.limit_in(NO_CHANGE)
    logged, curve = seen.rates, seen.measurement.curve
    flow, reached = seen.flow_at(limit.device), _SAME_RATE * logged.throughput
    if curve and flow and flow.servers.is_estimate:
        # A pool of known size may go faster for a while on cheaper jobs. An estimate cannot plead that.
        reached = max(reached, NEARLY_SATURATED * (sustained_rate(curve.steps) or 0))
    if limit.ceiling and limit.ceiling < reached:
        return Refusal(f"its ceiling of {rate(limit.ceiling)} is below a rate that the log sustained", is_refuted=True)
    loses_jobs = seen.table["drops"].sum() > NOTABLE_LOSSES * seen.table["completions"].sum()
    if (loses_jobs or (seen.replay_check.lost.measured or 0) > NOTABLE_LOSSES) and method.follows_jobs:
        return None
    if isinstance(answer := method.unchanged, Refusal):
        return answer if logged.response_time > 0 or not isinstance(method, NoLimit) else None
    if answer.throughput is None or answer.response_time is None:
        is_overloaded = seen.is_unbalanced or seen.table["utilization"].max() >= NEARLY_SATURATED
        is_expected = is_overloaded or (curve is not None and curve.is_saturated)
        return None if is_expected else Refusal("it takes the logged load for an overload", is_refuted=True)
    if abs(answer.throughput / logged.throughput - 1) > _THROUGHPUT_WITHIN:
        gives = f"{rate(answer.throughput)} for the logged {rate(logged.throughput)}"
    elif abs(answer.response_time - logged.response_time) > _RESPONSE_TIME_WITHIN * logged.response_time:
        gives = f"a mean of {duration(answer.response_time)} for the logged {duration(logged.response_time)}"
    else:
        return None
    return Refusal(f"with no change it gives {gives}", is_refuted=True)


def best_of(candidates: list[Candidate]) -> Candidate | None:
    """Returns the first that passed and did as well as any. One that the log casts no doubt on goes first."""
    passed = [(each, each.outcome) for each in candidates if isinstance(each.outcome, Method)]
    least = min((each.trial.error for each, _ in passed if each.trial), default=0.0)
    as_good = [(each, own) for each, own in passed if each.trial is None or each.trial.error <= least + _AS_WELL_WITHIN]
    return min(as_good, key=lambda pair: pair[1].doubt is not None)[0] if as_good else None


def _result_of(candidate: Candidate, is_chosen: bool) -> MethodResult:
    outcome, trial, name = candidate.outcome, candidate.trial, candidate.kind.name
    agreement = trial.mean.agreement if trial else Agreement()
    if isinstance(outcome, Refusal):
        status = MethodStatus.REJECTED if outcome.is_refuted else MethodStatus.NOT_POSSIBLE
        return MethodResult(name, status, outcome.reason, agreement)
    if trial:
        reason = f"it foretold {trial.mean.text}, where chance allows {percent(np.expm1(2 * trial.mean.chance))}"
    elif isinstance(outcome, BoundsOnly):
        reason = "they follow from the measured demands, and need no trial"
    else:
        reason = "the log has too few blocks of time with a response time to try it on"
    reason += f", but {outcome.doubt}" if outcome.doubt else ""
    return MethodResult(name, MethodStatus.CHOSEN if is_chosen else MethodStatus.PASSED, reason, agreement)


def replay_check_of(choice: Choice, seen: Observations) -> ReplayCheck:
    """Service that was recovered from the completions gives them back by construction, so there the trial stands in."""
    check, replay = seen.replay_check, next(each for each in choice.candidates if each.kind is Replay)
    if isinstance(seen.jobs, Refusal) or not seen.jobs.system.has_recovered_service:
        return check
    if check.status != ReplayStatus.REPRODUCES:
        return check
    if replay.trial is None:
        return ReplayCheck(ReplayStatus.NOT_POSSIBLE, choice.reason_of(Replay), lost=check.lost)
    miss = replay.trial.failure or replay.trial.mean
    p95 = replay.trial.p95.agreement if replay.trial.p95 else Agreement()
    status = ReplayStatus.DIFFERS if replay.trial.failure else ReplayStatus.REPRODUCES
    reason = f"replaying the log with service drawn from other times gives {miss.text}"
    return ReplayCheck(status, reason, replay.trial.mean.agreement, p95, check.lost, check.share)
