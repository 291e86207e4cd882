"""How far to trust the predictions, and why. It follows from the chosen method's trial and its backtest."""

from dataclasses import dataclass

import numpy as np

from qnlog.checks.assumptions import CHECKS
from qnlog.checks.episodes import LOST_LINE_SHARE
from qnlog.checks.status import Status
from qnlog.forecast.ask.forecast import Forecast
from qnlog.forecast.choose.backtest import Backtest
from qnlog.forecast.choose.choice import Choice
from qnlog.forecast.choose.trial import WIDE_RANGE
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.fit.replay_check import ReplayStatus
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import listing, percent, shorten
from qnlog.labels import Label

# The error in response time that the benchmarks call close, and twice that.
_GOOD, _POOR = 0.15, 0.3
UNTESTED = "the load varied too little to backtest the model"


class TrustLevel(Label):
    HIGH = "high"
    MODERATE = "moderate"
    LOW = "low"
    NONE = "none"


@dataclass(frozen=True)
class Trust:
    level: TrustLevel
    reason: str


def judge_trust(
    forecast: Forecast, choice: Choice, seen: Observations, backtest: Backtest, backtest_error: float
) -> Trust:
    """`backtest_error` is a logarithm, less what chance accounts for."""
    found, method, trial = forecast.bottleneck, choice.chosen.outcome, choice.chosen.trial
    if found.max_throughput is None or isinstance(method, Refusal):
        return Trust(TrustLevel.NONE, "the log gives no ceiling to predict from")
    if (counted := seen.measurement.counted_requests) and found.device in counted.unrelated:
        return Trust(TrustLevel.LOW, f"most of the work at {shorten(found.device or '', 24)} is not for the requests")
    if not choice.passed:
        return Trust(TrustLevel.LOW, "no method accounts for the waiting, so only the ceiling and the bounds are given")
    if trial is None:
        if seen.rates.response_time > 0:
            return Trust(TrustLevel.LOW, "the log is too short, or too far out of balance, to try a method on")
        return Trust(TrustLevel.MODERATE, "the log shows no waiting to check against")

    curve, flow, is_replayed = seen.measurement.curve, seen.flow_at(found.device), method.follows_jobs
    plateau = curve.fit if curve and curve.baseline and curve.is_saturated else None
    # A ceiling that was reached needs no forecast of a heavier load.
    is_tested = plateau is None and bool(trial.by_load) and (backtest.load_ratio or 0) >= WIDE_RANGE
    error, backtest_error = np.expm1(trial.error), np.expm1(backtest_error) * is_tested
    missed = f"{method.title} missed time that it was not fitted to by {percent(error)}"
    at_load = f"the backtest at {backtest.load_ratio or 0:.1f} times the load"
    backtest_missed = f"{at_load} missed by {percent(abs(backtest.response_time.error or 0))}"
    failed = [CHECKS[key] for key, each in seen.assumptions.items() if each.status == Status.VIOLATED and not plateau]
    uncorrected = [each.title for each in failed if not each.is_corrected]
    # Replay has no use for balance, or for the assumptions that the solvers' waits are scaled for.
    violated = uncorrected if is_replayed else [each.title for each in failed if each is not CHECKS["flow_balance"]]
    graph = seen.measurement.calls
    hidden = [each.name for each in graph.pools if each.service.pools and not each.shows_waits] if graph else []
    shown_on = flow and flow.servers.shown_on
    low = {
        "too little of the log was in balance": seen.is_unbalanced and not is_replayed,
        f"the model cannot account for {listing(forecast.baseline.unexplained, most=1)}": forecast.baseline.unexplained,
        missed: error > _POOR,
        backtest_missed: backtest_error > _POOR,
        f"waiting at {listing(hidden, most=1)} does not show in the traces": hidden,
        f"own work at {listing(graph.contended if graph else [], most=1)} slows with load": graph and graph.contended,
        "demand rises with load": seen.shape.is_demand_rising,
        seen.replay_check.reason: seen.replay_check.status == ReplayStatus.DIFFERS and not plateau,
        f"{listing(uncorrected, most=2)} did not hold": uncorrected and not (is_tested or is_replayed),
    }
    moderate = {
        "lines are missing from the log": seen.table["lost_lines"].sum()
        > LOST_LINE_SHARE * seen.table["completions"].sum(),
        "the traces are a sample, so the sizes of the pools are as given": graph and seen.measurement.sample_rate,
        f"{listing(violated, most=2)} did not hold": violated,
        missed: error > _GOOD,
        backtest_missed: backtest_error > _GOOD,
        f"{listing(found.rivals, most=1)} may saturate first": found.rivals,
        "much of the response time is at no device logged": method.fitted.has_time_unseen,
        f"the servers at {shorten(found.device or '', 24)} are an estimate": flow and flow.servers.is_estimate,
        "the server slows down under a long queue": plateau and plateau.contention,
        "the ceiling was measured, but no light load was": plateau and not plateau.has_light_load,
        f"the servers at {shorten(found.device or '', 24)} are as on {shown_on}": shown_on,
        UNTESTED: not (is_tested or plateau),
        "saturation was not seen, so the ceiling is an extrapolation": forecast.is_extrapolated,
        f"chance alone leaves the trial in doubt by {percent(2 * trial.mean.chance)}": trial.mean.chance > _GOOD,
    }
    for level, reasons in ((TrustLevel.LOW, low), (TrustLevel.MODERATE, moderate)):
        if reason := next((text for text, applies in reasons.items() if applies), None):
            return Trust(level, reason)
    if plateau:
        return Trust(TrustLevel.HIGH, "the ceiling was measured, on a plateau")
    return Trust(TrustLevel.HIGH, f"{at_load} was within {percent(max(abs(backtest.response_time.error or 0), 0.01))}")
