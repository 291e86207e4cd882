"""The logged jobs and pools, with the baseline that a replay of them is set against."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qnlog.checks.evidence import Evidence
from qnlog.checks.findings import Cause
from qnlog.engine.rows import SECOND, Array, size, take
from qnlog.forecast.fit.logged_routes import CannotReplayError
from qnlog.forecast.fit.logged_system import LoggedSystem, logged_system
from qnlog.forecast.refusal import Refusal
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.quantities import device_table
from qnlog.model.goals import Goal
from qnlog.model.replaying.more_load import has_steady_rhythm
from qnlog.model.replaying.run import run_jobs
from qnlog.model.replaying.trace import chosen


@dataclass(frozen=True)
class ReplayableLog:
    """`share` is how much of the period was sampled. `utilizations` and `throughput` are the baseline's.

    `replayed_times` are the intervals of the baseline that were sampled, in seconds, and `open_times` their open hours.
    """

    system: LoggedSystem
    share: float
    utilizations: dict[str, float]
    throughput: float
    has_overload: bool
    replayed_times: Array
    open_times: Array

    @cached_property
    def has_steady_rhythm(self) -> bool:
        return has_steady_rhythm(
            self.system.jobs.arrival[self.system.in_baseline & self.system.in_period], self.open_times
        )

    @cached_property
    def baseline_totals(self) -> tuple[int, Array]:
        """The jobs that are served when the baseline is replayed with no change, and their work at each pool."""
        rows = np.flatnonzero(self.system.in_baseline)
        run = run_jobs(chosen(self.system.jobs, rows), self.system.pools, rows)
        return max(int((~run.is_lost).sum()), 1), np.bincount(run.visit_pool, run.visit_work, len(self.system.pools))

    def measured(self, goal: Goal, whole_period: bool = False) -> float | None:
        """Returns what the log itself showed of the goal's measure."""
        system = self.system
        is_counted = system.in_period & (system.in_baseline | whole_period) & ~np.isnan(system.logged["response"])
        jobs = take(system.logged, is_counted)
        served = take(jobs, ~jobs["is_lost"])
        return goal.value(served["response"], served["wait"], float(jobs["is_lost"].mean())) if size(served) else None


def replayable_log(evidence: Evidence, baseline: Array) -> ReplayableLog | Refusal:
    measurement = evidence.measurement
    try:
        system = logged_system(measurement, evidence.detail, baseline)
    except CannotReplayError as error:
        return Refusal(str(error))
    if not system.in_baseline.any():
        return Refusal("no sampled job came in balanced time")
    return ReplayableLog(
        system,
        evidence.detail.share,
        {str(name): each for name, each in device_table(measurement, baseline)["utilization"].items()},
        measurement.rates_while_open(baseline).throughput,
        any(each.cause != Cause.MISSING_EVENTS for each in evidence.flow_balance.findings),
        *baseline_times(measurement, baseline, evidence.detail.run_starts, evidence.detail.run_length),
    )


def baseline_times(
    measurement: Measurement, baseline: Array, run_starts: Array, run_length: int
) -> tuple[Array, Array]:
    """Returns the intervals of the baseline that are within the sampled runs, and those of them that were open."""
    grid, hours, run_ends = measurement.grid, measurement.opening_hours, run_starts + run_length
    edges = np.concatenate([grid.edges, run_starts, run_ends, hours.edges if hours else grid.edges])
    edges = np.unique(edges.clip(grid.edges[0], grid.edges[-1]))

    def place(among: Array) -> Array:
        return np.searchsorted(among, edges[:-1], "right") - 1

    is_replayed = baseline[place(grid.edges)] & (edges[:-1] < run_ends[place(run_starts)])
    is_open = is_replayed & (hours.is_open[place(hours.edges)] if hours else True)
    intervals = (np.column_stack([edges[:-1], edges[1:]]) - edges[0]) / SECOND
    return intervals[is_replayed], intervals[is_open]
