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
_SHARPNESS_POWER, _SHARPNESS_SPREAD = 0.42, np.linspace(-0.6, 2.4, 7)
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


def fit_throughput_curve(steps: list[Step], may_collapse: bool) -> ThroughputCurve | None:
    """Returns None if the steps leave the ceiling wide open."""
    if len(steps) < 2:
        return None
    present, weights = column(steps, "present"), 1 / (1 / column(steps, "done") + _DRIFT**2)
    knees, spreads, contentions = np.ix_(
        np.geomspace(1, _FARTHEST_KNEE * max(present.max(), 1), 100),
        _SHARPNESS_SPREAD,
        np.append(0, _COLLAPSES[: len(_COLLAPSES) * may_collapse]) / max(present.max(), 1),
    )
    sharpnesses = knees**_SHARPNESS_POWER * np.exp(spreads)
    shapes = [each[..., None] for each in (knees, sharpnesses, contentions)]
    misses = np.log(column(steps, "throughput")) - _log_rates(present, *shapes)
    log_speeds = misses @ weights / weights.sum()
    squares = _STEPS_OF_PRIOR + (misses - log_speeds[..., None]) ** 2 @ weights
    freedom = _STEPS_OF_PRIOR + len(steps) - 1
    # The size of the scatter is unknown too, which makes this Student's t.
    chances = (squares / squares.min()) ** (-freedom / 2) / (1 + (spreads - spreads[0, 2, 0] / 2) ** 2)
    chances = chances * np.where(contentions > 0, 1 / len(_COLLAPSES), 1)
    chances /= chances.sum()

    # No peak is placed at a lighter load than any that was seen.
    loads = np.geomspace(present.min(), 1e4 * knees.max(), 200)
    log_ceilings = log_speeds + _log_rates(loads, *shapes).max(axis=-1)
    low, high = (
        log_ceilings.flat[_between(log_ceilings, chances, q, q)[0]] for q in (1 - UPPER_QUANTILE, UPPER_QUANTILE)
    )
    # The interval allows for a collapse in any case, but the curve has one only if that is likely.
    likely = chances if chances[..., 1:].sum() > _LIKELY else chances * (contentions == 0)
    central = _between(log_ceilings, likely, 0.4, 0.6)
    best = np.unravel_index(central[likely.flat[central].argmax()], chances.shape)
    own_error = 2 * np.sqrt(squares[best] / freedom / weights.sum() + (_DRIFT / 2) ** 2)
    below, above = np.exp(np.hypot(np.array([low, high]) - log_ceilings[best], own_error))
    if below * above > _WIDEST_INTERVAL:
        return None
    busiest, lightest = (np.exp(_log_rates(each, knees, sharpnesses, 0)) / knees for each in np.sort(present)[[-1, 0]])
    top = steps[present.argmax()]
    has_piled_up = top.present - knees >= np.fmin(_MIN_WAITING, top.users / 3)
    is_saturated = bool((chances * (busiest > NEARLY_SATURATED) * has_piled_up).sum() > _SURE)
    shape = float(knees.flat[best[0]]), float(sharpnesses[best[0], best[1], 0]), float(contentions.flat[best[2]])
    # A ceiling that was reached is what was measured. That a longer queue might add a little is left to the interval.
    reached = np.append(loads[loads < present.max()], present.max()) if is_saturated else loads
    peak, ceiling = (float(np.exp(log_speeds[best] + _log_rates(each, *shape).max())) for each in (loads, reached))
    return ThroughputCurve(
        float(np.exp(-log_speeds[best])),
        *shape,
        ceiling=ceiling,
        interval=(float(min(peak / below, ceiling / np.exp(own_error))), peak * float(above)),
        is_saturated=is_saturated,
        has_light_load=bool((chances * (lightest < NEARLY_SATURATED)).sum() > _SURE),
    )


def _between(values: Array, chances: Array, low: float, high: float) -> Array:
    """Returns the flat places of the values that lie between two quantiles, where each has its chance."""
    order = np.argsort(values, axis=None)
    first, last = np.searchsorted(np.cumsum(chances.flat[order]), chances.sum() * np.array([low, high]))
    return order[first : last + 1]


def _log_rates(present: Array, knee: Array | float, sharpness: Array | float, contention: Array | float) -> Array:
    """Returns the logarithm of the jobs done in one bare time."""
    queueing = np.logaddexp(0, sharpness * np.log(present / knee)) / sharpness
    return np.log(present) - queueing - np.log1p(contention * np.maximum(present - knee, 0))
