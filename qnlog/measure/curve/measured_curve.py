"""Throughput and response time against load, as measured, and the limit that they show."""

from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from qnlog.engine.rows import Array, Rows
from qnlog.measure.curve.steps import (
    Step,
    blocks_of,
    column,
    count_cold_blocks,
    is_held_back,
    pooled,
    step_of,
    steps_of,
    without_wind_down,
)
from qnlog.measure.curve.throughput_curve import ThroughputCurve, fit_throughput_curve
from qnlog.measure.visits.threads import WorkloadKind
from qnlog.thresholds import CLEARLY_MORE, MIN_SAMPLE, NEARLY_ALL, NEARLY_SATURATED

# A load lasted if it held for a minute, or for this share of a shorter test.
_LASTING_SECONDS, _LASTING_SHARE = 60, 0.2
# Runs may be on different hosts, so two of them can reach the same rate by chance.
_RUNS_ON_A_PLATEAU = 3


@dataclass(frozen=True)
class MeasuredCurve:
    """`steps` are in order of load. They leave out the `cold` start of each run.

    There is a `fit` only where load was shown to cause the slowness. In a test that varied its load, `baseline` is the
    heaviest load that lasted, short of any collapse.
    """

    runs: list[Step]
    steps: list[Step]
    cold: list[Step]
    fit: ThroughputCurve | None
    baseline: Step | None
    tallies: Rows = field(repr=False)

    @property
    def is_saturated(self) -> bool:
        return self.fit is not None and self.fit.is_saturated

    @property
    def fallen(self) -> Step | None:
        """The heaviest step, if throughput had collapsed there."""
        top = max(self.steps, key=lambda each: each.present, default=None)
        has_fallen = self.fit and self.fit.contention and top and top.throughput < NEARLY_SATURATED * self.fit.ceiling
        return top if has_fallen else None

    def steps_within(self, slices: Array) -> list[Step]:
        """Returns what the marked slices hold of each step, where that is any job."""
        parts = [step_of(self.tallies, each.slices[slices[each.slices]]) for each in self.steps]
        return [each for each in parts if each.done and each.area]

    def refitted(self, slices: Array) -> ThroughputCurve | None:
        """Fits the curve to the marked slices alone."""
        return self.fit and fit_throughput_curve(self.steps_within(slices), may_collapse=bool(self.fit.contention))

    def heaviest_among(self, slices: Array) -> Array:
        """Marks the heaviest load that lasted within the marked slices, short of any collapse."""
        steps = _short_of_collapse(self.steps_within(slices), self.fit)
        return np.isin(np.arange(len(slices)), heaviest_lasting(steps).slices) if steps else slices


def measure_curve(
    tallies: Rows, runs: Array, least_seconds: float, threads: WorkloadKind | None, shows_queue: bool
) -> MeasuredCurve:
    """`threads` says how a load generator's threads ran, if there was one. The log `shows_queue` if its jobs did."""
    workload, cold, by_run = threads or WorkloadKind.OPEN, [], []
    for first, last in runs:
        if not (blocks := blocks_of(tallies, first, last, least_seconds)):
            continue
        blocks = without_wind_down(blocks)
        if skipped := count_cold_blocks(blocks) if threads else 0:
            cold.append(pooled(blocks[:skipped]))
        by_run.append(steps_of(blocks[skipped:], workload))
    in_time = [step for own in by_run for step in own]
    steps = sorted(in_time, key=lambda each: each.users if workload == WorkloadKind.CLOSED else each.present)
    is_caused_by_load = shows_queue or users_show_a_limit(by_run, workload)
    fit = fit_throughput_curve(steps, may_collapse=threads is not None) if is_caused_by_load else None

    whole_runs = [step_of(tallies, np.arange(first, last)) for first, last in runs]
    is_mostly_warm = column(cold, "area").sum() <= (1 - NEARLY_ALL) / 2 * tallies["area"].sum()
    is_steady = is_mostly_warm and max(column(steps, "done"), default=np.inf) >= NEARLY_ALL * tallies["done"].sum()
    ends_at_its_heaviest = len(steps) > 1 and steps[-1] is in_time[-1]
    is_saturated = fit is not None and fit.is_saturated
    if workload == WorkloadKind.OPEN and not (threads and len(runs) > 1):
        is_test = ends_at_its_heaviest and (threads is not None or is_saturated)
    else:
        is_test = is_saturated or not is_steady
    baseline = heaviest_lasting(_short_of_collapse(steps, fit)) if is_test and steps else None
    fit = fit.reaching(baseline.throughput) if fit and baseline else fit
    return MeasuredCurve(whole_runs, steps, cold, fit, baseline, tallies)


def users_show_a_limit(by_run: list[list[Step]], workload: WorkloadKind) -> bool:
    """Whether throughput levelled off within one run, or several runs with ever more users all reached one rate."""
    if any(_levelled_off_under_users(own, workload) for own in by_run):
        return True
    heaviest = [heaviest_lasting(own) for own in by_run if own]
    best = max(column(heaviest, "throughput"), default=0)
    level = [each for each in heaviest if each.throughput >= NEARLY_SATURATED * best]
    loads = {round(each.users) for each in level if np.isfinite(each.users)}
    return len(loads) >= _RUNS_ON_A_PLATEAU and _levelled_off_under_users(level, workload)


def _levelled_off_under_users(steps: list[Step], workload: WorkloadKind) -> bool:
    """Whether throughput reached its ceiling, and then stopped rising while clearly more users were added."""
    fit = None if workload == WorkloadKind.OPEN else fit_throughput_curve(steps, may_collapse=True)
    if fit is None or not fit.is_saturated:
        return False
    present = column(steps, "present")
    reached_at = present[fit.throughput(present) >= NEARLY_SATURATED * fit.ceiling].min(initial=np.inf)

    def is_on_the_plateau(step: Step) -> bool:
        # A timer that all threads share keeps throughput level too.
        return step.present >= reached_at and (workload == WorkloadKind.CLOSED or is_held_back(step))

    # Slow spells come and go, but a plateau holds up to the most users, and its pile of jobs grows with them.
    plateau = list(takewhile(is_on_the_plateau, sorted(steps, key=lambda each: -each.users)))
    return any(
        plateau[0].users >= CLEARLY_MORE * each.users
        and each.throughput >= NEARLY_SATURATED * plateau[0].throughput
        and plateau[0].present / each.present >= NEARLY_ALL * plateau[0].users / each.users
        for each in plateau
    )


def heaviest_lasting(steps: list[Step]) -> Step:
    """Pools the last of the steps, which are in order of load, with as many before it as make it last."""
    seconds = np.cumsum(column(steps, "seconds")[::-1])
    needed = min(_LASTING_SECONDS, _LASTING_SHARE * seconds[-1])
    return pooled(steps[-1 - int(np.searchsorted(seconds, needed)) :])


def _short_of_collapse(steps: list[Step], fit: ThroughputCurve | None) -> list[Step]:
    if fit is None or not fit.contention or not steps:
        return steps
    rates = fit.throughput(column(steps, "present"))
    return steps[: np.flatnonzero(rates >= (1 + NEARLY_SATURATED) / 2 * rates.max())[-1] + 1]


def sustained_rate(steps: list[Step]) -> float | None:
    return found[0] if (found := highest_sustained(steps)) else None


def highest_sustained(steps: list[Step]) -> tuple[float, Step] | None:
    """The highest rate held with no backlog and no slowing, and when. Chance may not make a step the highest."""
    if not (held := sustained_steps(steps)):
        return None
    rates = [(each.throughput * (1 - 2 / each.done**0.5), each) for each in held]
    return max((pooled(held).throughput, pooled(held)), *rates, key=lambda each: each[0])


def sustained_steps(steps: list[Step]) -> list[Step]:
    """Returns the steps that kept up with their arrivals, and were not clearly slower than the quick quarter of all."""
    if not steps:
        return []
    times, jobs = column(steps, "response_time"), column(steps, "done")
    order = np.argsort(times)
    usual = times[order[np.searchsorted(np.cumsum(jobs[order]), jobs.sum() / 4)]]
    return [
        each
        for each in steps
        if each.done >= MIN_SAMPLE
        and min(each.done, each.arrived) >= NEARLY_ALL * max(each.done, each.arrived)
        and each.response_time <= CLEARLY_MORE * usual
    ]
