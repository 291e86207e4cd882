"""Response times and failures over time, and the spells in which jobs were clearly slower than usual."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from qnlog.engine.rows import Array, runs_of
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.detail_tables import MIN_JOBS_BEYOND
from qnlog.measure.time.stay_counts import SECONDS_OF_BUCKETS, percentile_of
from qnlog.thresholds import CLEARLY_MORE, ERRORS_OUT, MEDIAN_DEVIATION, MIN_BLOCKS_FOR_A_SPREAD, NOTABLE_EFFECT

# A step holds about so many jobs, unless that would leave fewer steps than this.
_JOBS_IN_A_STEP, _MIN_STEPS, _MAX_STEPS = 100, 12, 120
# A percentile, and how many times its usual value makes a step slow.
_SLOW = {0.5: CLEARLY_MORE, 0.95: 2.0}
_TICKS_OF_ROUNDING = 2.5
# A spell is told if it added this share to the time of all jobs.
_MIN_SHARE_ADDED, _MAX_SPELLS = 0.01, 20


@dataclass(frozen=True)
class SlowSpell:
    """`load_ratio` is its load over that of the time around it. That and `with_more_load` may be None."""

    start: datetime
    end: datetime
    jobs: int
    p50: float
    p95: float
    usual_p50: float
    usual_p95: float
    load_ratio: float | None
    with_more_load: bool | None


@dataclass(frozen=True)
class Steps:
    """`cuts` are the grid's edges between the steps, and `counts` their jobs by bucket of response time."""

    measurement: Measurement
    cuts: Array
    counts: Array

    def total(self, by_slice: Array) -> Array:
        return np.add.reduceat(by_slice, self.cuts[:-1])

    def percentiles(self, share: float) -> Array:
        has_enough = self.counts.sum(axis=1) * (1 - share) >= MIN_JOBS_BEYOND
        return np.where(has_enough, percentile_of(self.counts, share), np.nan)


def steps_of(measurement: Measurement) -> Steps | None:
    """None where the log does not time whole jobs."""
    if (found := measurement.stay_counts) is None or not (jobs := found.counts.sum(axis=1)).any():
        return None
    # The usual job's part counts, so that idle nights do not widen the steps.
    usual = np.sort(jobs)[np.searchsorted(np.cumsum(np.sort(jobs)), jobs.sum() / 2)]
    joined = max(min(-(-_JOBS_IN_A_STEP // int(usual)), len(jobs) // _MIN_STEPS), -(-len(jobs) // _MAX_STEPS))
    firsts = np.arange(0, max(len(jobs) - joined // 2, 1), joined)
    counts = np.add.reduceat(found.counts.astype(np.int64), firsts)
    return Steps(measurement, np.append(found.cuts[firsts], found.cuts[-1]), counts)


def service_over_time(steps: Steps | None) -> pd.DataFrame:
    """The percentiles of each step, and the shares of its jobs that failed and that were dropped."""
    if steps is None:
        return pd.DataFrame(columns=["start", "end", "p50", "p95", "failed", "dropped"])
    measurement = steps.measurement
    moments = [measurement.grid.moment(each) for each in steps.cuts]
    drops, failed = steps.total(measurement.drops), measurement.failed
    ended = steps.total(measurement.system.done) + drops
    ended = np.where(ended > 0, ended, np.nan)
    return pd.DataFrame(
        {
            "start": moments[:-1],
            "end": moments[1:],
            "p50": steps.percentiles(0.5),
            "p95": steps.percentiles(0.95),
            "failed": np.nan if failed is None else steps.total(failed) / ended,
            "dropped": drops / ended,
        }
    )


def find_slow_spells(steps: Steps | None) -> tuple[SlowSpell, ...]:
    """Those that cost the most time come first. A load test slows on purpose, and its curve says how."""
    if steps is None or steps.measurement.is_load_test:
        return ()
    is_slow = np.logical_or.reduce([_are_slow(steps, share, factor) for share, factor in _SLOW.items()])
    # One ordinary step between slow ones does not end a spell.
    is_slow[1:-1] |= is_slow[:-2] & is_slow[2:]
    if is_slow.all():
        return ()
    usual, grid, spells = steps.counts[~is_slow].sum(axis=0), steps.measurement.grid, []
    for first, end in runs_of(is_slow):
        counts = steps.counts[first:end].sum(axis=0)
        p50, p95, usual_p50, usual_p95 = (float(percentile_of(each, at)) for each in (counts, usual) for at in _SLOW)
        start, stop, load = (
            grid.moment(steps.cuts[first]),
            grid.moment(steps.cuts[end]),
            _load_beside(steps, is_slow, first, end),
        )
        spell = SlowSpell(start, stop, int(counts.sum()), p50, p95, usual_p50, usual_p95, *load)
        spells.append(((counts - usual * spell.jobs / usual.sum()) @ SECONDS_OF_BUCKETS, spell))
    least = _MIN_SHARE_ADDED * steps.counts.sum(axis=0) @ SECONDS_OF_BUCKETS
    return tuple(spell for added, spell in sorted(spells, key=lambda each: -each[0])[:_MAX_SPELLS] if added >= least)


def _are_slow(steps: Steps, share: float, factor: float) -> Array:
    """Beyond what chance gives so many jobs, and beyond how much one step differs from the next in this log."""
    times, jobs = steps.percentiles(share), steps.counts.sum(axis=1)
    if (is_known := times > 0).sum() < MIN_BLOCKS_FOR_A_SPREAD:
        return np.zeros(len(times), bool)
    order = np.flatnonzero(is_known)[np.argsort(times[is_known])]
    usual = times[order[np.searchsorted(np.cumsum(jobs[order]), jobs[order].sum() / 3)]]
    spread = np.median(np.abs(np.diff(np.log(times[is_known])))) / MEDIAN_DEVIATION / 2**0.5
    limit = max(factor * usual, usual + _TICKS_OF_ROUNDING * steps.measurement.tick_seconds)
    beyond = steps.counts[:, limit < SECONDS_OF_BUCKETS].sum(axis=1)
    is_sure = beyond - (1 - share) * jobs > ERRORS_OUT / 2 * np.sqrt(share * (1 - share) * jobs)
    # Few slow jobs are evidence only if they are many more than chance would give.
    is_sure &= beyond - (1 - share) * jobs > ERRORS_OUT
    return is_sure & (percentile_of(steps.counts, share) > usual * np.exp(ERRORS_OUT * spread))


def _load_beside(steps: Steps, is_slow: Array, first: int, end: int) -> tuple[float | None, bool | None]:
    """Load is the users where they are known, as those send less when they wait more."""
    measurement = steps.measurement
    threads, seconds = measurement.threads, steps.total(measurement.grid.seconds)
    arrived = steps.total(measurement.system.arrived)
    load = steps.total(threads.user_seconds) if threads and threads.user_seconds.sum() > 0 else arrived
    # Jobs are counted as they end, and the surge that slowed them came a little earlier.
    reach = max(end - first, 3)
    is_around = ~is_slow & (arrived > 0) & (np.abs(np.arange(len(load)) - (first + end - 1) / 2) <= 1.5 * reach)
    is_around[max(first - 1, 0)] &= is_around.sum() < 3
    if not is_around.any():
        return None, None
    around = load[is_around].sum() / seconds[is_around].sum()
    # A backlog outlasts the surge that made it, so the first half of the spell may show what the whole does not.
    stretches = (slice(first, end), slice(max(first - 1, 0), (first + end + 1) // 2))
    own = max(stretches, key=lambda each: load[each].sum() / seconds[each].sum())
    ratio = float(load[own].sum() / seconds[own].sum() / around)
    chance = ERRORS_OUT / 2 * np.sqrt(1 / max(arrived[own].sum(), 1) + 1 / arrived[is_around].sum())
    # The top of a daily cycle is little above the hours beside it.
    is_highest = ratio * around > np.quantile((load / seconds)[~is_slow], 0.95)
    return ratio, bool(ratio > 1 + chance and (is_highest or ratio > 1 + NOTABLE_EFFECT))
