"""A run, cut into steps of steady load, without its cold start and the end at which the load was taken away."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from qnlog.engine.rows import Array, Rows
from qnlog.measure.time.segments import level_changes
from qnlog.measure.visits.threads import WorkloadKind
from qnlog.thresholds import ERRORS_OUT

# Blocks are the rows that are segmented. With fewer jobs, the logarithm of a rate is far from normal.
_MAX_BLOCKS, _MIN_JOBS_IN_A_BLOCK = 400, 15
# Loads within about this share of each other are one step.
_SAME_LOAD = 0.03
# With more of the threads waiting, the server sets their rate, and not their timer.
HELD_BACK = 0.5
# A start is cold while it is this many times slower than as many blocks after it, and at least so many.
_COLD, _BLOCKS_AFTER = 2, 3
# A server warms up, and threads stop, within this share of a run.
_EDGE_OF_A_RUN = 0.2


@dataclass(frozen=True, eq=False)
class Step:
    """Sums over some `slices`. `user_seconds` is NaN where users are not known."""

    slices: Array = field(repr=False)
    seconds: float
    arrived: float
    done: float
    drops: float
    failed: float
    area: float
    user_seconds: float

    @property
    def throughput(self) -> float:
        return self.done / self.seconds

    @property
    def goodput(self) -> float:
        return max(round(self.done - self.failed, 6), 0) / self.seconds

    @property
    def present(self) -> float:
        return self.area / self.seconds

    @property
    def users(self) -> float:
        return self.user_seconds / self.seconds

    @property
    def response_time(self) -> float:
        """While a queue grows, its time is shared between the jobs that came and those that left."""
        jobs = (max(self.arrived - self.drops, 0) + self.done) / 2
        return self.area / jobs if jobs else np.inf


_SUMS = ("seconds", "arrived", "done", "drops", "failed", "area", "user_seconds")


def step_of(tallies: Rows, slices: Array) -> Step:
    return Step(slices, **{name: float(tallies[name][slices].sum()) for name in _SUMS})


def pooled(steps: Iterable[Step]) -> Step:
    own = list(steps)
    slices = np.sort(np.concatenate([each.slices for each in own]))
    return Step(slices, **{name: sum(getattr(each, name) for each in own) for name in _SUMS})


def column(steps: list[Step], name: str) -> Array:
    return np.array([getattr(each, name) for each in steps])


def blocks_of(tallies: Rows, first: int, last: int, least_seconds: float) -> list[Step]:
    """Cuts the slices of one run into the shortest stretches that can be measured, and drops what is left over."""
    cuts = np.unique(np.linspace(first, last, _MAX_BLOCKS + 1).astype(int))
    seconds, done = (np.append(0, np.cumsum(tallies[name]))[cuts] for name in ("seconds", "done"))
    blocks, begin = [], 0
    for end in range(1, len(cuts)):
        if seconds[end] - seconds[begin] >= least_seconds and done[end] - done[begin] >= _MIN_JOBS_IN_A_BLOCK:
            blocks.append(step_of(tallies, np.arange(cuts[begin], cuts[end])))
            begin = end
    return [each for each in blocks if each.area > 0]


def without_wind_down(blocks: list[Step]) -> list[Step]:
    """Drops the last blocks, in which threads were stopping or the backlog was only draining."""
    most_users, seconds = column(blocks, "users").max(), column(blocks, "seconds")
    end = len(blocks)
    while seconds[end - 1 :].sum() < _EDGE_OF_A_RUN * seconds.sum():
        last = blocks[end - 1]
        if not (last.users < (1 - _SAME_LOAD) * most_users or last.arrived < last.done - last.done**0.5):
            break
        end -= 1
    return blocks[:end]


def count_cold_blocks(blocks: list[Step]) -> int:
    """Counts the blocks at the start that were much slower than the same load, or a heavier one, was just after."""
    done, elapsed = column(blocks, "done"), np.cumsum(column(blocks, "seconds"))
    firsts = np.flatnonzero(level_changes(np.log(column(blocks, "area") / done), 1 / done + _SAME_LOAD**2)).tolist()
    ends = [end for end in firsts[1:] if elapsed[end - 1] <= _EDGE_OF_A_RUN * elapsed[-1]]
    segments = [pooled(blocks[first:end]) for first, end in zip(firsts, ends, strict=False)]
    for count, end in reversed(list(enumerate(ends, 1))):
        after = pooled(blocks[end : end + max(end, _BLOCKS_AFTER)])
        if all(_is_much_slower(each, after) for each in segments[:count]):
            return end
    return 0


def _is_much_slower(early: Step, later: Step) -> bool:
    slower = early.area / early.done / (later.area / later.done)
    return slower > _COLD + ERRORS_OUT / early.done**0.5 and not early.users > (1 + _SAME_LOAD) * later.users


def steps_of(blocks: list[Step], workload: WorkloadKind) -> list[Step]:
    """Joins blocks of like load. Load is only what the server cannot change, so a slow spell stays within its step.

    It is the users of a closed test, and the rate of an open one. It is the rate of a paced test too, until its
    threads fall behind their timer for good, and then the threads.
    """
    if workload == WorkloadKind.CLOSED:
        return _steps_of_users(blocks)
    if workload == WorkloadKind.OPEN:
        return _steps_of_rate(blocks, np.zeros(len(blocks), bool))
    excess = column(blocks, "present") / column(blocks, "users") - HELD_BACK
    kept_pace = int(np.append(0, np.cumsum(excess * column(blocks, "seconds"))).argmin())
    return _steps_of_rate(blocks[:kept_pace], excess[:kept_pace] > 0) + _steps_of_users(blocks[kept_pace:])


def is_held_back(step: Step) -> bool:
    """Whether so many paced threads were waiting that they sent less than their timer wanted."""
    return step.present > HELD_BACK * step.users


def _steps_of_users(blocks: list[Step]) -> list[Step]:
    return _split(blocks, level_changes(np.log(column(blocks, "users").clip(1)), _SAME_LOAD**2)) if blocks else []


def _steps_of_rate(blocks: list[Step], is_unknown: Array) -> list[Step]:
    if not blocks:
        return []
    arrived = column(blocks, "arrived").clip(1)
    variances = np.where(is_unknown, np.inf, 1 / arrived + _SAME_LOAD**2)
    return _split(blocks, level_changes(np.log(arrived / column(blocks, "seconds")), variances))


def _split(blocks: list[Step], is_first: Array) -> list[Step]:
    firsts = np.flatnonzero(is_first).tolist()
    return [pooled(blocks[first:end]) for first, end in zip(firsts, [*firsts[1:], len(blocks)], strict=True)]
