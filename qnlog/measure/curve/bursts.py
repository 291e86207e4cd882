"""A log that is mostly idle, described by the bursts in which its jobs came."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from qnlog.engine.rows import SECOND, Array
from qnlog.formatting import to_datetime
from qnlog.measure.curve.measured_curve import sustained_steps
from qnlog.measure.curve.steps import Step
from qnlog.measure.time.grid import Grid
from qnlog.thresholds import MIN_SAMPLE, NEARLY_ALL

# A shorter burst, in seconds and in response times, is absorbed by buffers, and shows no rate that can be held.
_MIN_LENGTH_TO_SUSTAIN = 10


@dataclass(frozen=True)
class Burst:
    start: datetime
    end: datetime
    jobs: int
    arrival_rate: float | None
    response_time: float


@dataclass(frozen=True)
class Bursts:
    """`arrival_rate` is within the bursts. The `fastest` is of those that lasted, kept up and did not slow."""

    count: int
    idle_share: float
    arrival_rate: float | None
    largest: Burst
    fastest: Burst | None


def find_bursts(begin: Array, end: Array, grid: Grid, tick: float) -> Bursts | None:
    """Takes whole jobs, in order of arrival. A burst may be a `tick` of the stamps longer than it seems.

    Of random arrivals, the gaps above the mean are 37%, and hold 74% of the time.
    """
    if len(begin) < MIN_SAMPLE:
        return None
    period, reached = int(grid.edges[-1] - grid.edges[0]), np.maximum.accumulate(end)
    firsts = np.flatnonzero(np.append(True, begin[1:] - reached[:-1] > max(period / len(begin), tick * SECOND)))
    lasts = np.append(firsts[1:], len(begin)) - 1
    seconds, jobs = (reached[lasts] - begin[firsts]) / SECOND + tick, lasts - firsts + 1
    idle = 1 - seconds.sum() / grid.period_seconds
    if idle < NEARLY_ALL or len(firsts) > (1 - NEARLY_ALL) * len(begin):
        return None
    arriving, area = (begin[lasts] - begin[firsts]) / SECOND + tick, np.add.reduceat((end - begin) / SECOND, firsts)

    def burst(at: int) -> Burst:
        start, stop = (
            to_datetime(int(time), grid.zone) for time in (begin[firsts[at]], reached[lasts[at]] + round(tick * SECOND))
        )
        rate = float((jobs[at] - 1) / arriving[at]) if arriving[at] else None
        return Burst(start, stop, int(jobs[at]), rate, float(area[at] / jobs[at]))

    steps = [
        Step(np.array([at]), seconds[at], jobs[at], jobs[at], 0, 0, area[at], np.nan)
        for at in np.flatnonzero((seconds > 0) & (jobs >= MIN_SAMPLE))
    ]
    held = [
        each for each in sustained_steps(steps) if each.seconds >= _MIN_LENGTH_TO_SUSTAIN * max(each.response_time, 1)
    ]
    return Bursts(
        count=len(firsts),
        idle_share=float(idle),
        arrival_rate=float((jobs - 1).sum() / arriving.sum()) if arriving.any() else None,
        largest=burst(int(jobs.argmax())),
        fastest=burst(max(held, key=lambda each: each.throughput).slices[0]) if held else None,
    )
