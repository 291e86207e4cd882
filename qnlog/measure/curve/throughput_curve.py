"""One fit of throughput against the jobs present, with its error. It covers a bend, a plateau and a collapse.

Throughput is jobs present over response time, and response time is the bare time stretched by two factors. One is
near 1 below the knee and grows in proportion to the jobs beyond it, which gives a plateau. The other grows with each
job beyond the knee, which gives a collapse. Every shape on a grid is weighed by how well it fits the steps.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qnlog.engine.rows import Array
from qnlog.measure.curve.steps import Step, column
from qnlog.thresholds import NEARLY_SATURATED, UPPER_QUANTILE

# Knees are tried up to this many times the most jobs present, which is as good as no limit.
_FARTHEST_KNEE = 30
# A pool of m servers turns its corner with a sharpness of about this power of m, by Erlang's formula. Regular service
# and closed users sharpen it, and a network's delay softens it. The rest are logarithms of factors on that.
_SHARPNESS_POWER, _SHARPNESS_SPREAD = 0.42, np.linspace(-0.5, 2.5, 7)
# By how much each job is slowed at the heaviest step, as a share, in the collapses that are tried.
_COLLAPSES = np.geomspace(0.04, 20, 10)
# However long a step is, a real server drifts by about this share.
_DRIFT = 0.02
# The scatter expected of exponential service counts for this many steps, beside the scatter that is seen.
_STEPS_OF_PRIOR = 2
# Under random arrivals one server is nearly saturated only with so many waiting. Of a few threads, a third will do.
_MIN_WAITING = 8
# A plateau is claimed only at the first of these probabilities, and a collapse at the second.
_SURE, _LIKELY = 0.95, 0.8
# An interval whose ends are further apart than this factor is no estimate.
_WIDEST_INTERVAL = 4


@dataclass(frozen=True)
class ThroughputCurve:
    """`knee` is in jobs present, and `contention` is the share by which each job beyond it slows the rest.

    `ceiling` is the highest throughput, with a 95% `interval`. The steps reached it if the curve `is_saturated`.
    `bare_time` is known only if the curve `has_light_load`.
    """

    bare_time: float
    knee: float
    sharpness: float
    contention: float
    ceiling: float
    interval: tuple[float, float]
    is_saturated: bool
    has_light_load: bool

    def throughput(self, present: Array) -> Array:
        rates = np.exp(_log_rates(present, self.knee, self.sharpness, self.contention)) / self.bare_time
        return np.minimum(rates, self.ceiling)

    def reaching(self, rate: float) -> Self:
        """Returns the curve, made just fast enough for a rate that is known to have been held."""
        factor, (low, high) = max(rate / self.ceiling, 1), self.interval
        return replace(
            self, bare_time=self.bare_time / factor, ceiling=self.ceiling * factor, interval=(low, high * factor)
        )


@dataclass(frozen=True)
class _Shapes:
    """Shapes by knee, sharpness and contention. Each has its best speed, the error of that, and its chance."""

    knees: Array
    sharpnesses: Array
    contentions: Array
    log_speeds: Array
    errors: Array
    chances: Array

    def share_of_ceiling(self, present: float) -> Array:
        return np.exp(_log_rates(present, self.knees, self.sharpnesses, 0)) / self.knees

    def is_sure(self, holds: Array) -> bool:
        return bool((self.chances * holds).sum() > _SURE)


def fit_throughput_curve(steps: list[Step], may_collapse: bool) -> ThroughputCurve | None:
    """Returns None if the steps leave the ceiling wide open."""
    if len(steps) < 2:
        return None
    shapes, top = _weigh_shapes(steps, may_collapse), max(steps, key=lambda each: each.present)
    grid, chances = (shapes.knees, shapes.sharpnesses, shapes.contentions), shapes.chances
    lightest = column(steps, "present").min()
    # No peak is placed at a lighter load than any that was seen.
    loads = np.geomspace(lightest, 1e4 * shapes.knees.max(), 200)
    log_peaks = shapes.log_speeds + _log_rates(loads, *(each[..., None] for each in grid)).max(axis=-1)
    # The interval allows for a collapse in any case, but the curve has one only if that is likely.
    likely = chances if chances[..., 1:].sum() > _LIKELY else chances * (shapes.contentions == 0)
    central = _between(log_peaks, likely, 0.4, 0.6)
    best = central[likely.flat[central].argmax()]
    knee, sharpness, contention = (float(np.broadcast_to(each, chances.shape).flat[best]) for each in grid)
    bare_time, peak = np.exp(-shapes.log_speeds.flat[best]), np.exp(log_peaks.flat[best])
    own_error = 2 * shapes.errors.flat[best]
    ends = log_peaks.flat[_between(log_peaks, chances, 1 - UPPER_QUANTILE, UPPER_QUANTILE)[[0, -1]]]
    below, above = np.exp(np.hypot(ends - np.log(peak), own_error))
    if below * above > _WIDEST_INTERVAL:
        return None

    has_piled_up = top.present - shapes.knees >= np.fmin(_MIN_WAITING, top.users / 3)
    is_saturated = shapes.is_sure((shapes.share_of_ceiling(top.present) > NEARLY_SATURATED) & has_piled_up)
    # A ceiling that was reached is what was measured. That a longer queue might add a little is left to the interval.
    reached = np.append(loads[loads < top.present], top.present) if is_saturated else loads
    ceiling = np.exp(_log_rates(reached, knee, sharpness, contention).max()) / bare_time
    # Under open arrivals, a queue of n jobs still leaves about 1/n of the capacity spare, which these shapes miss.
    with_spare = top.throughput * (1 + 1 / max(top.present - knee, 1)) if np.isnan(top.users) else 0
    interval = float(min(peak / below, ceiling / np.exp(own_error))), float(max(peak * above, with_spare))
    has_light_load = shapes.is_sure(shapes.share_of_ceiling(lightest) < NEARLY_SATURATED)
    return ThroughputCurve(
        float(bare_time), knee, sharpness, contention, float(ceiling), interval, is_saturated, has_light_load
    )


def _weigh_shapes(steps: list[Step], may_collapse: bool) -> _Shapes:
    present, weights = column(steps, "present"), 1 / (1 / column(steps, "done") + _DRIFT**2)
    most = max(present.max(), 1)
    collapses = np.append(0, _COLLAPSES if may_collapse else [])
    knees, spreads, contentions = np.ix_(
        np.geomspace(1, _FARTHEST_KNEE * most, 100), _SHARPNESS_SPREAD, collapses / most
    )
    sharpnesses = knees**_SHARPNESS_POWER * np.exp(spreads)
    log_rates = _log_rates(present, knees[..., None], sharpnesses[..., None], contentions[..., None])
    misses = np.log(column(steps, "throughput")) - log_rates
    log_speeds = misses @ weights / weights.sum()
    squares = _STEPS_OF_PRIOR + (misses - log_speeds[..., None]) ** 2 @ weights
    freedom = _STEPS_OF_PRIOR + len(steps) - 1
    # Before any step is seen, Erlang's sharpness is the likeliest, and a collapse is as likely as none.
    prior = np.where(contentions > 0, 1 / len(_COLLAPSES), 1) / (1 + spreads**2)
    # The size of the scatter is unknown too, which makes this Student's t.
    chances = prior * (squares / squares.min()) ** (-freedom / 2)
    errors = np.sqrt(squares / freedom / weights.sum() + (_DRIFT / 2) ** 2)
    return _Shapes(knees, sharpnesses, contentions, log_speeds, errors, chances / chances.sum())


def _between(values: Array, chances: Array, low: float, high: float) -> Array:
    """Returns the flat places of the values that lie between two quantiles, where each has its chance."""
    order = np.argsort(values, axis=None)
    first, last = np.searchsorted(np.cumsum(chances.flat[order]), chances.sum() * np.array([low, high]))
    return order[first : last + 1]


def _log_rates(
    present: Array | float, knee: Array | float, sharpness: Array | float, contention: Array | float
) -> Array:
    """Returns the logarithm of the jobs done in one bare time."""
    queueing = np.logaddexp(0, sharpness * np.log(present / knee)) / sharpness
    return np.log(present) - queueing - np.log1p(contention * np.maximum(present - knee, 0))
