"""The log replayed with no change. Where starts are logged, this tests the pools' sizes and their order."""

from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import Rows, take
from qnlog.forecast.fit.replayable_log import ReplayableLog
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import duration, known, percent
from qnlog.labels import Label
from qnlog.model.replaying.run import run_jobs
from qnlog.thresholds import MIN_SAMPLE

# About the error of a what-if on a system that replay suits. A larger miss with no change is a wrong system.
_MEAN_WITHIN, _P95_WITHIN, LOST_WITHIN = 0.1, 0.15, 0.03
# It is the waiting that grows with load, so that must agree too, unless it is a negligible part of the response time.
_WAIT_WITHIN, _NEGLIGIBLE_WAIT = 0.3, 0.02


class ReplayStatus(Label):
    REPRODUCES = "reproduces"
    DIFFERS = "differs"
    NOT_POSSIBLE = "not_possible"


@dataclass(frozen=True)
class Agreement:
    """`error` is the prediction over the measurement, less 1."""

    measured: float | None = None
    predicted: float | None = None
    error: float | None = None


def compared(measured: float, predicted: float | None) -> Agreement:
    error = predicted / measured - 1 if predicted is not None and measured > 0 else None
    return Agreement(known(measured), known(predicted), known(error))


@dataclass(frozen=True)
class ReplayCheck:
    """Response times are of the jobs served. The `error` in `lost` is a difference of shares.

    `share` is how much of the period was replayed.
    """

    status: ReplayStatus
    reason: str
    response_time: Agreement = Agreement()
    p95: Agreement = Agreement()
    lost: Agreement = Agreement()
    share: float | None = None


def check_replay(log: ReplayableLog | Refusal) -> ReplayCheck:
    if isinstance(log, Refusal):
        return ReplayCheck(ReplayStatus.NOT_POSSIBLE, log.reason)
    system, logged, share = log.system, log.system.logged, log.share
    counted = system.in_period & ~np.isnan(logged["response"])
    # A sample cuts a backlog off from its beginning.
    counted &= system.in_baseline | (share == 1)
    replayed = run_jobs(system.jobs, system.pools, np.arange(len(system.jobs)))
    now = {
        "response": replayed.end - replayed.arrival + system.overhead,
        "wait": replayed.waits,
        "is_lost": replayed.is_lost,
    }
    return compare_replay(take(logged, counted), take(now, counted), share)


def compare_replay(logged: Rows, replayed: Rows, share: float) -> ReplayCheck:
    """Each has the same jobs' `response`, `wait` and `is_lost`."""
    then, now = ~logged["is_lost"], ~replayed["is_lost"]
    if min(then.sum(), now.sum()) < MIN_SAMPLE:
        return ReplayCheck(ReplayStatus.NOT_POSSIBLE, "too few jobs were served")
    measured, predicted = logged["response"][then], replayed["response"][now]
    mean = compared(measured.mean(), predicted.mean())
    p95 = compared(float(np.percentile(measured, 95)), float(np.percentile(predicted, 95)))
    lost_then, lost_now = float((~then).mean()), float((~now).mean())
    wait_then, wait_now = logged["wait"][then].mean(), replayed["wait"][now].mean()
    misses = {
        f"a mean of {duration(mean.predicted)} for the logged {duration(mean.measured)}": abs(mean.error or 0)
        > _MEAN_WITHIN,
        f"a p95 of {duration(p95.predicted)} for the logged {duration(p95.measured)}": abs(p95.error or 0)
        > _P95_WITHIN,
        f"losses of {percent(lost_now)} for the logged {percent(lost_then)}": abs(lost_now - lost_then) > LOST_WITHIN,
        f"a wait of {duration(wait_now)} for the logged {duration(wait_then)}": abs(wait_now - wait_then)
        > max(_WAIT_WITHIN * wait_then, _NEGLIGIBLE_WAIT * measured.mean()),
    }
    lost = Agreement(lost_then, lost_now, lost_now - lost_then)
    if miss := next((text for text, applies in misses.items() if applies), None):
        return ReplayCheck(ReplayStatus.DIFFERS, f"replaying the log gives {miss}", mean, p95, lost, share)
    error = percent(max(abs(mean.error or 0), abs(p95.error or 0), 0.01))
    reason = f"replaying the log gives back its mean and p95 within {error}"
    return ReplayCheck(ReplayStatus.REPRODUCES, reason, mean, p95, lost, share)
