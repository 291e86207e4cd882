"""More jobs, or fewer, with the same shape over time.

Copies placed beside their originals would make the load burstier than it was. So the arrivals are cut into runs of
even rate, and each new job falls at random within one. A stream with no shape over time, but with a rhythm of its own,
is sped up instead.
"""

import numpy as np

from qnlog.model.replaying.trace import Places
from qnlog.model.weights import Floats

# The log-likelihood that a run must add. Chance seldom gives that much, and a surge of a few dozen jobs does.
_RUN_PENALTY = 3.5
# Jobs logged at one instant did not come infinitely fast.
_MAX_SPEED = 1000
# A new job copies one within an hour's worth of a day, but from among enough that it seldom meets its original.
_NEIGHBORHOODS, _MIN_NEIGHBORS = 48, 200
# Gaps whose squared coefficient of variation is within this of 1 queue much as random arrivals do.
_LIKE_RANDOM = 0.2
# A changing rate shows more clearly in the sums of a few gaps than in single ones.
_GAPS_IN_A_BLOCK, _MIN_BLOCKS, _ERRORS_OUT = 8, 30, 3
# A gap of this many times the 90th percentile is no part of a rhythm, but a closed night or a hole.
_SILENCE = 30


def at_load(
    arrival: Floats, load: float, random: np.random.Generator, among: Places | None = None
) -> tuple[Places, Floats]:
    """The job that each copies, and its time. Only the jobs `among` are thinned or added to.

    With one seed, a higher load holds all the jobs of a lower one.
    """
    every = np.arange(len(arrival))
    among = every if among is None else among
    if load < 1:
        kept = np.delete(every, random.permutation(among)[max(round(load * len(among)), len(among) == len(every)) :])
        return kept, arrival[kept]
    source, times = new_jobs(arrival[among], round((load - 1) * len(among)), random)
    source, times = np.concatenate([every, among[source]]), np.concatenate([arrival, times])
    order = np.argsort(times, kind="stable")
    return source[order], times[order]


def has_steady_rhythm(arrival: Floats, intervals: Floats) -> bool:
    """Whether arrivals are more regular than chance, or more bunched, at a rate that stays put over the intervals."""
    gaps = np.diff(np.interp(arrival, *clock_of(intervals)))
    blocks = gaps[: len(gaps) // _GAPS_IN_A_BLOCK * _GAPS_IN_A_BLOCK].reshape(-1, _GAPS_IN_A_BLOCK).sum(axis=1)
    if len(blocks) < _MIN_BLOCKS or not blocks.any() or gaps.max() > _SILENCE * np.quantile(gaps[gaps > 0], 0.9):
        return False
    is_long = np.sign(blocks - np.median(blocks))
    is_steady = (is_long[1:] * is_long[:-1]).mean() < _ERRORS_OUT / len(blocks) ** 0.5
    chance = _ERRORS_OUT * 2 / len(gaps) ** 0.5
    return bool(is_steady and abs(gaps.var() / gaps.mean() ** 2 - 1) > max(_LIKE_RANDOM, chance))


def sped_up(arrival: Floats, load: float, intervals: Floats, random: np.random.Generator) -> tuple[Places, Floats]:
    """The same gaps, shorter by that factor, going round the log until the intervals are full."""
    edges, elapsed = clock_of(intervals)
    times = (np.interp(arrival, edges, elapsed) + random.random() * elapsed[-1]) % elapsed[-1]
    order = np.argsort(times, kind="stable")
    lap, place = np.divmod(np.arange(max(round(load * len(arrival)), 1)), len(arrival))
    return order[place], np.interp((times[order[place]] + lap * elapsed[-1]) / load, elapsed, edges)


def clock_of(intervals: Floats) -> tuple[Floats, Floats]:
    """The edges of the intervals, and the time spent within them by each."""
    lengths = np.diff(intervals).ravel()
    return intervals.ravel(), np.cumsum(np.column_stack([np.zeros(len(lengths)), lengths]).ravel())


def new_jobs(arrival: Floats, count: int, random: np.random.Generator) -> tuple[Places, Floats]:
    """In order of time."""
    if not len(arrival):
        return np.zeros(0, np.intp), np.zeros(0)
    first, last = _even_runs(arrival, random)
    which, when, neighbor = random.random((count, 3)).T
    near = (which * len(arrival)).astype(np.intp)
    # A gap that is a run of its own is a closed night or a hole, in which nothing arrives.
    since = arrival[np.where(last[near] - first[near] > 1, first[near], last[near])]
    times = since + when * (arrival[last[near]] - since)
    order = np.argsort(times)
    times, width = times[order], min(2 * max(len(arrival) // _NEIGHBORHOODS, _MIN_NEIGHBORS), len(arrival))
    least = (np.searchsorted(arrival, times) - width // 2).clip(0, len(arrival) - width)
    return least + (neighbor[order] * width).astype(np.intp), times


def _even_runs(arrival: Floats, random: np.random.Generator) -> tuple[Places, Places]:
    """For each job, the first and last job of the run that the gap before it is in.

    The gaps are halved again and again, from a random offset, and the halves that fit a Poisson process best are kept.
    """
    gaps = np.diff(arrival)
    if not gaps.any():
        return np.arange(len(arrival)), np.arange(len(arrival))
    depth = len(gaps).bit_length() + 1
    offset = int(random.integers(2**depth - len(gaps)))
    jobs, seconds = np.zeros((2, 2**depth))
    jobs[offset : offset + len(gaps)], seconds[offset : offset + len(gaps)] = 1, gaps
    least_gap, best, is_whole = gaps.mean() / _MAX_SPEED, np.full(len(jobs), -np.inf), []
    for level in range(depth + 1):
        if level:
            jobs, seconds, best = (each[::2] + each[1::2] for each in (jobs, seconds, best))
        as_one = -jobs * np.log(np.maximum(seconds / jobs.clip(1), least_gap)) - _RUN_PENALTY * (jobs > 0)
        is_whole.append(as_one >= best)
        best = np.maximum(as_one, best)
    levels = np.full(1, -1)
    for level in range(depth, -1, -1):
        levels = np.where((levels < 0) & is_whole[level], level, levels).repeat(2 if level else 1)
    place = offset + np.arange(-1, len(gaps)).clip(0)
    first = (place >> levels[place] << levels[place]) - offset
    return first.clip(0), (first + (1 << levels[place])).clip(max=len(gaps))
