"""What only time order shows: jobs in flight at the start, time at each level, and how irregular the flow is."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from qnlog.measure.excerpt import Excerpt
from qnlog.measure.tally import TimeSums
from qnlog.measure.timeline import Intervals, Timeline
from qnlog.stream.rows import NEVER, NONE, SECOND, Array, begins_run

LEVELS = ("present", "serving", "waiting")
SPELLS = 16


@dataclass(frozen=True)
class InitialLevels:
    present: Array
    serving: Array


def find_initial_levels(timeline: Timeline, devices: Array) -> InitialLevels:
    """The fewest jobs that must have been in flight at the start for no level ever to go below zero."""
    present, serving, waiting = np.zeros((3, len(devices)), np.int64)
    for each in timeline.intervals(devices, present, serving):
        for least, level in ((present, each.present_after), (serving, each.serving_after)):
            least[each.device] = min(least[each.device], level.min())
        waiting[each.device] = min(waiting[each.device], (each.present_after - each.serving_after).min())
    profile = timeline.profile
    # A busy stretch need not be a job's, so only starts tie the jobs present to those in service.
    tied = profile.follows_present & profile.follows_starts & ~profile.follows_busy
    return InitialLevels(np.where(tied, -waiting - serving, -present), -serving)


class Histogram:
    """Named sums by level. The level is the jobs in service where that is logged, and else the jobs present."""

    def __init__(self) -> None:
        self._sums: dict[str, Array] = {}

    def add(self, name: str, levels: Array, weights: Array) -> None:
        old = self._sums.get(name, np.zeros(1))
        new = np.bincount(levels, weights, minlength=len(old)).astype(float)
        new[: len(old)] += old
        self._sums[name] = new

    def __getitem__(self, name: str) -> Array:
        length = max(map(len, self._sums.values()), default=1)
        sums = self._sums.get(name, np.zeros(1))
        return np.pad(sums, (0, length - len(sums)))


@dataclass
class Gaps:
    """By slice: the count, sum and sum of squares of the gaps between a device's arrivals, or its completions."""

    moments: Array
    since_last: float = 0.0

    def add(self, bucket: Array, elapsed: Array, events: Array) -> Array:
        clock = np.cumsum(elapsed) + self.since_last
        at = np.flatnonzero(events)
        gaps = np.diff(clock[at], prepend=0.0)
        self.since_last = clock[-1] - (clock[at[-1]] if len(at) else 0.0)
        for sums, values in zip(self.moments, (events[at].astype(float), gaps, gaps**2), strict=True):
            np.add.at(sums, bucket[at], values)
        return gaps

    def variability(self, without_worst: bool = False) -> float:
        """The squared coefficient of variation, taken within stretches so that a daily cycle does not add to it."""
        moments = self.moments[:, 1:-1]
        stretch = np.cumsum(moments[0]) // max(200, moments[0].sum() / 24)
        count, total, squares = np.add.reduceat(moments, np.flatnonzero(begins_run(stretch)), axis=1)
        kept = total > 0
        if without_worst and kept.sum() > 1:
            kept[np.argmax(squares)] = False
        if not kept.any():
            return 1.0
        return float(np.average(count[kept] * squares[kept] / total[kept] ** 2, weights=count[kept])) - 1


@dataclass
class DeviceSweep:
    """`floor` and `peak` hold each level's least and greatest value by slice, with a bucket more at either end.

    `by_spell` is by level and then by each of SPELLS parts of the period.
    """

    buckets: int
    in_period: Histogram = field(default_factory=Histogram)
    in_log: Histogram = field(default_factory=Histogram)
    by_spell: Histogram = field(default_factory=Histogram)
    _left_at_last_completion: int = 0

    def __post_init__(self) -> None:
        self._floor, self._peak = (
            np.full((len(LEVELS), self.buckets), NEVER),
            np.full((len(LEVELS), self.buckets), NONE),
        )
        self.arrival_gaps, self.service_gaps = (Gaps(np.zeros((3, self.buckets))) for _ in range(2))

    @classmethod
    def from_levels(cls, present: Array) -> Self:
        """For counters, which show the jobs present only at the edges of slices."""
        sweep = cls(len(present) + 1)
        sweep._floor[0, 1:-1] = np.minimum(present[:-1], present[1:])
        sweep._peak[0, 1:-1] = np.maximum(present[:-1], present[1:])
        return sweep

    def floor(self, level: str) -> Array:
        return self._floor[LEVELS.index(level), 1:-1]

    def peak(self, level: str) -> Array:
        return self._peak[LEVELS.index(level), 1:-1]

    def add(self, each: Intervals, follows_serving: bool) -> None:
        seconds = each.nanoseconds / SECOND
        waiting = np.maximum(each.present - each.serving, 0)
        firsts = np.flatnonzero(begins_run(each.bucket))
        buckets = each.bucket[firsts]
        for floor, peak, level in zip(self._floor, self._peak, (each.present, each.serving, waiting), strict=True):
            floor[buckets] = np.minimum(floor[buckets], np.minimum.reduceat(level, firsts))
            peak[buckets] = np.maximum(peak[buckets], np.maximum.reduceat(level, firsts))

        # Completions are timed on a clock that runs only while there is work.
        working = np.maximum(each.serving, each.present > 0)
        self.arrival_gaps.add(each.bucket, seconds, each.arrivals)
        gaps = self.service_gaps.add(each.bucket, seconds * working, each.completions)

        inside = (each.bucket > 0) & (each.bucket < self.buckets - 1)
        if follows_serving:
            by_serving = {"seconds": seconds, "waiting": seconds * waiting, "completions": each.completions}
            sums = [(name, each.serving, weights, inside) for name, weights in by_serving.items()]
        else:
            sums = self._sums_by_jobs_present(each, seconds, gaps, inside)
        for name, levels, weights, is_inside in sums:
            self.in_log.add(name, levels, weights)
            self.in_period.add(name, levels, weights * is_inside)
        cells = ((each.serving if follows_serving else each.present) * SPELLS + each.bucket * SPELLS // self.buckets)[
            inside
        ]
        self.by_spell.add("seconds", cells, seconds[inside])
        self.by_spell.add("completions", cells, each.completions[inside])

    def _sums_by_jobs_present(
        self, each: Intervals, seconds: Array, gaps: Array, inside: Array
    ) -> list[tuple[str, Array, Array, Array]]:
        completes = each.completions > 0
        left = np.concatenate([[self._left_at_last_completion], each.present_after[completes]])
        self._left_at_last_completion = left[-1]
        # Of several jobs that arrive at once, none can be said to have found the others.
        probed = (each.probes == 1) & (each.arrivals == 1) & (each.present_after > 0)
        found, stay = each.present_after[probed] - 1, each.probed_stay[probed] / SECOND
        return [
            ("seconds", each.present, seconds, inside),
            ("completions", each.present, each.completions, inside),
            ("gaps_after", left[:-1], each.completions[completes], inside[completes]),
            ("gap_seconds_after", left[:-1], gaps, inside[completes]),
            ("gap_squares_after", left[:-1], gaps**2, inside[completes]),
            ("finders", found, np.ones(len(found)), inside[probed]),
            ("stay", found, stay, inside[probed]),
            ("stay_squared", found, stay**2, inside[probed]),
        ]


def sweep(timeline: Timeline, initial: InitialLevels, excerpt: Excerpt | None) -> dict[int, DeviceSweep]:
    profile = timeline.profile
    followed = profile.follows_present | profile.follows_serving
    sweeps = {int(device): DeviceSweep(timeline.grid.slices + 2) for device in np.flatnonzero(followed)}
    for each in timeline.intervals(followed, initial.present, initial.serving):
        sweeps[each.device].add(each, profile.follows_serving[each.device])
        if excerpt:
            excerpt.add_intervals(each)
    return sweeps


def area_in_service(timeline: Timeline, initial: InitialLevels, servers: Array) -> Array:
    """The area under min(jobs present, servers), by device and slice, for each device whose `servers` is not 0."""
    buckets = timeline.grid.slices + 2
    area = TimeSums(len(servers), buckets)
    for each in timeline.intervals(servers > 0, initial.present, initial.serving):
        area.add(each.device * buckets + each.bucket, each.nanoseconds, np.minimum(each.present, servers[each.device]))
    return area.nanoseconds[:, 1:-1] / SECOND
