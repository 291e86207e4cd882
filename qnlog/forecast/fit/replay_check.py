"""The log replayed with no change.

Unlike the fitted model, this can fail: it tests the pools' sizes and their order.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qnlog.checks.assumptions import CHECKS
from qnlog.checks.evidence import Assumption, Evidence
from qnlog.checks.findings import Cause
from qnlog.checks.status import Status
from qnlog.engine.rows import SECOND, Array, size, take
from qnlog.forecast.fit.load_shape import Peak
from qnlog.forecast.fit.logged_routes import CannotReplayError
from qnlog.forecast.fit.logged_system import LoggedSystem, beyond_the_solvers, logged_system
from qnlog.formatting import duration, known, percent
from qnlog.labels import Label
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.quantities import device_table
from qnlog.measure.time.sample import Detail
from qnlog.model.goals import Goal
from qnlog.model.replaying.more_load import has_steady_rhythm
from qnlog.model.replaying.run import run_jobs
from qnlog.model.replaying.trace import chosen
from qnlog.thresholds import MIN_SAMPLE

# About the error of a what-if on a system that replay suits. A larger miss with no change is a wrong system.
_MEAN_WITHIN, _P95_WITHIN, _LOST_WITHIN = 0.1, 0.15, 0.03
# It is the waiting that grows with load, so that must agree too, unless it is a negligible part of the response time.
_WAIT_WITHIN, _NEGLIGIBLE_WAIT = 0.3, 0.02
# A peak that is busier than this leaves a queue behind it.
_CARRIES_OVER = 0.8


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


def check_replay(system: LoggedSystem, share: float) -> ReplayCheck:
    logged = system.logged
    counted = system.in_period & ~np.isnan(logged["response"])
    # A sample cuts a backlog off from its beginning.
    counted &= system.in_baseline | (share == 1)
    replayed = run_jobs(system.jobs, system.pools, np.arange(len(system.jobs)))
    then, now = counted & ~logged["is_lost"], counted & ~replayed.is_lost
    if min(then.sum(), now.sum()) < MIN_SAMPLE:
        return ReplayCheck(ReplayStatus.NOT_POSSIBLE, "too few jobs were served")
    measured, predicted = logged["response"][then], (replayed.end - replayed.arrival + system.overhead)[now]
    mean = compared(measured.mean(), predicted.mean())
    p95 = compared(float(np.percentile(measured, 95)), float(np.percentile(predicted, 95)))
    lost_then, lost_now = float(logged["is_lost"][counted].mean()), float(replayed.is_lost[counted].mean())
    wait_then, wait_now = logged["wait"][then].mean(), replayed.waits[now].mean()
    misses = {
        f"a mean of {duration(mean.predicted)} for the logged {duration(mean.measured)}": abs(mean.error or 0)
        > _MEAN_WITHIN,
        f"a p95 of {duration(p95.predicted)} for the logged {duration(p95.measured)}": abs(p95.error or 0)
        > _P95_WITHIN,
        f"losses of {percent(lost_now)} for the logged {percent(lost_then)}": abs(lost_now - lost_then) > _LOST_WITHIN,
        f"a wait of {duration(wait_now)} for the logged {duration(wait_then)}": abs(wait_now - wait_then)
        > max(_WAIT_WITHIN * wait_then, _NEGLIGIBLE_WAIT * measured.mean()),
    }
    lost = Agreement(lost_then, lost_now, lost_now - lost_then)
    if miss := next((text for text, applies in misses.items() if applies), None):
        return ReplayCheck(ReplayStatus.DIFFERS, f"replaying the log gives {miss}", mean, p95, lost, share)
    error = percent(max(abs(mean.error or 0), abs(p95.error or 0), 0.01))
    reason = f"replaying the log gives back its mean and p95 within {error}"
    return ReplayCheck(ReplayStatus.REPRODUCES, reason, mean, p95, lost, share)


@dataclass(frozen=True)
class Totals:
    """Of the baseline's jobs: how many were served, and their work at each pool."""

    served: int
    work: Array


@dataclass(frozen=True)
class Replaying:
    """`system` is None unless it reproduces the log. Replay `is_the_method` where the solvers' assumptions failed, and
    `obstacle` says why they can give no response time at all. `utilizations` and `throughput` are the baseline's.
    `replayed_times` are the intervals of the baseline that were sampled, in seconds, and `open_times` their open hours.
    """

    check: ReplayCheck
    is_the_method: bool
    obstacle: str | None
    utilizations: dict[str, float]
    throughput: float
    has_overload: bool
    has_steady_rhythm: bool
    logged: LoggedSystem | None
    replayed_times: Array
    open_times: Array

    @property
    def system(self) -> LoggedSystem | None:
        return self.logged if self.check.status == ReplayStatus.REPRODUCES else None

    def measured(self, goal: Goal, whole_period: bool = False) -> float | None:
        """What the log showed, whether or not replay gives it back."""
        if (system := self.logged) is None:
            return None
        jobs = take(
            system.logged, system.in_period & (system.in_baseline | whole_period) & ~np.isnan(system.logged["response"])
        )
        served = take(jobs, ~jobs["is_lost"])
        return goal.value(served["response"], served["wait"], float(jobs["is_lost"].mean())) if size(served) else None

    @cached_property
    def unchanged(self) -> "Totals":
        assert self.system is not None
        rows = np.flatnonzero(self.system.in_baseline)
        run = run_jobs(chosen(self.system.jobs, rows), self.system.pools, rows)
        return Totals(
            max(int((~run.is_lost).sum()), 1), np.bincount(run.visit_pool, run.visit_work, len(self.system.pools))
        )


def replay_as_logged(evidence: Evidence, slices: Array) -> tuple[LoggedSystem | None, ReplayCheck]:
    system = None
    try:
        system = logged_system(evidence.measurement, evidence.detail, slices)
        return system if system.in_baseline.any() else None, check_replay(system, evidence.detail.share)
    except CannotReplayError as error:
        return system, ReplayCheck(ReplayStatus.NOT_POSSIBLE, str(error))


def prepare_replay(
    evidence: Evidence,
    slices: Array,
    system: LoggedSystem | None,
    check: ReplayCheck,
    assumptions: Mapping[str, Assumption],
    peak: Peak | None,
) -> Replaying:
    measurement, obstacle = evidence.measurement, beyond_the_solvers(evidence.measurement, slices)
    replayed_times, open_times = _baseline_times(measurement, evidence.detail, slices)
    is_steady = system is not None and has_steady_rhythm(
        system.jobs.arrival[system.in_baseline & system.in_period], open_times
    )
    # The solvers' correction for uneven gaps holds where one gap says nothing of the next, and owes less to chance.
    allowed_for = {"homogeneous_arrivals"} if is_steady else set()
    failed = [
        CHECKS[key] for key, each in assumptions.items() if each.status == Status.VIOLATED and key not in allowed_for
    ]
    # The solvers know of no patience, and their steps are too long for the queue that a sharp or a daily peak leaves.
    is_unsteady = any(each.cause == Cause.LOSSES for each in evidence.flow_balance.findings) or (
        peak is not None and (peak.is_daily or (peak.utilization or 0) > _CARRIES_OVER) and evidence.detail.share == 1
    )
    is_better = (
        not evidence.is_closed
        and (is_unsteady or any(each.suits_replay for each in failed))
        and all(each.is_corrected for each in failed)
    )
    is_usable = check.status == ReplayStatus.REPRODUCES
    return Replaying(
        check=check,
        logged=system,
        is_the_method=is_usable and bool(obstacle or is_better),
        obstacle=obstacle,
        utilizations={str(name): each for name, each in device_table(measurement, slices)["utilization"].items()},
        throughput=measurement.rates_while_open(slices).throughput,
        has_overload=any(each.cause != Cause.MISSING_EVENTS for each in evidence.flow_balance.findings),
        has_steady_rhythm=is_steady,
        replayed_times=replayed_times,
        open_times=open_times,
    )


def _baseline_times(measurement: Measurement, detail: Detail, slices: Array) -> tuple[Array, Array]:
    grid, hours = measurement.grid, measurement.opening_hours
    run_ends = detail.run_starts + detail.run_length
    edges = np.concatenate([grid.edges, detail.run_starts, run_ends, hours.edges if hours else grid.edges])
    edges = np.unique(edges.clip(grid.edges[0], grid.edges[-1]))

    def place(among: Array) -> Array:
        return np.searchsorted(among, edges[:-1], "right") - 1

    is_replayed = slices[place(grid.edges)] & (edges[:-1] < run_ends[place(detail.run_starts)])
    is_open = is_replayed & (hours.is_open[place(hours.edges)] if hours else True)
    intervals = (np.column_stack([edges[:-1], edges[1:]]) - edges[0]) / SECOND
    return intervals[is_replayed], intervals[is_open]
