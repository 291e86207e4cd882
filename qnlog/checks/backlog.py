"""Backlogs that grew, or drained, by more than a stable queue's wobble can explain."""

from dataclasses import dataclass
from math import log, sqrt

import numpy as np

from qnlog.checks.backlog_variance import Variability
from qnlog.engine.rows import Array
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.profile import Level
from qnlog.measure.time.sweep import DeviceSweep
from qnlog.thresholds import MIN_SAMPLE, NOTABLE_EFFECT

# A smaller backlog is within any busy queue's wobble, and not worth a page.
MIN_JOBS = 15
# The least spare capacity that a stable system is assumed to have, unless the rest of its log shows less.
_SPARE_CAPACITY = 0.12
# A stable device raises a false alarm about once in e^8 logs.
_LOG_ODDS = 8
# A stable backlog has an exponential tail, and so passes ten standard deviations about once in e^10.
_TIMES_USUAL_WOBBLE = 10
# Without a limit, a slow growth would be excused for ever.
_MAX_WINDOWS_OF_TOLERANCE = 10


@dataclass(frozen=True)
class Backlog:
    """Between the slice edges `start` and `end` the backlog changed by `growth`. It was gone by `cleared`."""

    start: int
    end: int
    cleared: int | None
    growth: float


@dataclass(frozen=True)
class _Excursion:
    """Slice edges: the device was last calm in the slice after `start`, and next in the slice before `end`."""

    start: int
    peak: int
    end: int
    is_cleared: bool


def _completing_within(seconds: float, flow: DeviceFlow, grid: Grid) -> Array:
    """At each edge, the jobs that complete just after it. Coarse timestamps make them all seem present at once."""
    so_far, elapsed = np.concatenate([[0], np.cumsum(flow.completed)]), (grid.edges - grid.edges[0]) / 1e9
    return so_far[np.searchsorted(elapsed, elapsed + seconds).clip(max=grid.slices)] - so_far


# With more devices, each must beat longer odds, so that the log as a whole is no likelier to alarm.
_DEVICES_AT_THOSE_ODDS = 3
# Less of the period than this cannot show what is usual.
_MIN_SHARE_ORDINARY = 0.2
# A backlog that lasts this share of the period is the device's usual state, and no episode.
_MOST_OF_THE_PERIOD = 0.5
# The shortest mean stay among so many groups of jobs stands for a stay with no queue.
_GROUPS = 100
# The last group may hold too few for a mean.
_MIN_JOBS_IN_A_GROUP = 10
# A backlog that clears later may only be the log's running out of arrivals.
_END_OF_THE_LOG = 0.98
# A walk with no drift rises by about this many standard deviations on average (the root of 2 over pi).
_LEVEL_RISE_IN_DEVIATIONS = 0.8
# A rise this slow is also under the 2% overload that must be found, so it is not held against spare capacity.
_LEVEL_RISE_PER_JOB = 0.015
# Less of the period than this cannot show the spare capacity.
_MIN_SHARE_OUTSIDE = 0.1
# A warm-up ends at this share of the usual backlog, around which it then wobbles.
_FILLED = 0.9
# A backlog that grows steadily has a median of half its peak.
_HOLDS_LEVEL = 0.6
# A backlog that fills later in the period is an event of its own.
_LATEST_WARM_UP = 0.25
# The onset is where the backlog begins to grow at a third of its mean rate, which chance seldom keeps up.
_ONSET_PARTS = 3
# The fewest default windows. A wider --window must not widen the tolerance.
_MIN_WINDOWS = 24


class BacklogCheck:
    """`backlog_everywhere` is the sum of all backlogs at each edge, or None if users hold it constant.

    `blur` is the seconds by which coarse timestamps may misplace a visit.
    """

    def __init__(
        self, flow: DeviceFlow, sweep: DeviceSweep, grid: Grid, backlog_everywhere: Array | None, blur: float = 0.0
    ) -> None:
        self._flow, self._sweep, self._grid, self._everywhere = flow, sweep, grid, backlog_everywhere
        self._edges = (grid.edges - grid.edges[0]) / (grid.edges[-1] - grid.edges[0])
        self._has_queue = flow.busy_from == BusySource.CPUS or (
            flow.busy_from == BusySource.STARTS and flow.servers.is_capacity_known
        )
        self._backlog = flow.waiting if self._has_queue else flow.present
        if blur:
            self._backlog = np.maximum(self._backlog - _completing_within(blur, flow, grid), 0)
        self._calm = self._find_calm_slices()
        self._variability = Variability(flow, sweep)
        self.warm_up_end: int | None = None

    def find(self, tolerance: float, devices: int) -> list[Backlog]:
        log_odds = _LOG_ODDS + log(max(devices / _DEVICES_AT_THOSE_ODDS, 1))
        found = [
            (excursion, backlog)
            for excursion in self._excursions()
            if (backlog := self._judge(excursion, tolerance, log_odds))
        ]
        # Measured against the device's own ordinary days, which no formula for the variability can be wrong about.
        ordinary = np.ones(len(self._backlog), bool)
        for excursion, _ in found:
            ordinary[excursion.start : excursion.end + 1] = False
        wobble = self._backlog[ordinary].std() if ordinary.mean() > _MIN_SHARE_ORDINARY else 0.0
        return [backlog for _, backlog in found if abs(backlog.growth) > _TIMES_USUAL_WOBBLE * wobble]

    @property
    def may_be_growing(self) -> bool:
        """Whether the log ends with a backlog that it has not been free of for a long time."""
        last_calm = np.flatnonzero(self._calm).max(initial=0)
        growth = self._backlog[-1] - self._backlog[last_calm]
        is_open = self._everywhere is not None and self._everywhere[-1] - self._everywhere[last_calm] >= growth / 2
        return bool(
            is_open and self.warm_up_end is None and self._edges[last_calm] < _MOST_OF_THE_PERIOD and growth >= MIN_JOBS
        )

    def _find_calm_slices(self) -> Array:
        """The slices in which, at some moment, there was no backlog."""
        flow, grid = self._flow, self._grid
        if self._has_queue:
            return self._sweep.floor(Level.WAITING) == 0
        if flow.has_only_samples:
            return self._sweep.floor(Level.PRESENT) < MIN_JOBS
        if flow.servers.is_capacity_known and flow.busy_from != BusySource.SELF_TIME:
            return self._sweep.floor(Level.PRESENT) <= flow.servers.count
        group = np.cumsum(flow.completed) // max(MIN_SAMPLE, flow.completed.sum() / _GROUPS)
        area, completed = (np.bincount(group.astype(int), values) for values in (flow.area, flow.completed))
        shortest_stay = np.min(
            area[completed >= _MIN_JOBS_IN_A_GROUP] / completed[completed >= _MIN_JOBS_IN_A_GROUP],
            initial=grid.period_seconds,
        )
        return self._sweep.floor(Level.PRESENT) <= 2 * shortest_stay * flow.arrived / grid.seconds

    def _excursions(self) -> list[_Excursion]:
        high = np.flatnonzero(self._backlog >= MIN_JOBS)
        calm = np.concatenate([[0], np.flatnonzero(self._calm), [len(self._calm) - 1]])
        # An excursion is the edges that lie between one calm slice and the next.
        between = np.searchsorted(calm[1:-1], high)
        excursions = []
        for number, (first, last) in ((n, (calm[n], calm[n + 1] + 1)) for n in np.unique(between)):
            inner = high[between == number]
            peak = int(inner[np.argmax(self._backlog[inner])])
            is_cleared = number < len(calm) - 2 and self._edges[last] < _END_OF_THE_LOG
            excursions.append(_Excursion(int(first), peak, int(last), bool(is_cleared)))
        return excursions

    def _judge(self, excursion: _Excursion, tolerance: float, log_odds: float) -> Backlog | None:
        backlog, peak = self._backlog, excursion.peak
        cleared = excursion.end if excursion.is_cleared else None
        start = peak - int(np.argmin(backlog[excursion.start : peak + 1][::-1]))
        if self._is_beyond_chance(excursion, start, peak, log_odds):
            if self._is_warm_up(excursion):
                return None
            start = self._onset(start, peak)
            found = Backlog(start, peak, cleared, backlog[peak] - backlog[start])
        elif excursion.start == 0 and backlog[0] >= backlog[peak] / 2:
            end = peak + int(np.argmin(backlog[peak : excursion.end + 1]))
            if not self._is_beyond_chance(excursion, 0, end, log_odds, drains=True):
                return None
            found = Backlog(0, end, cleared, backlog[end] - backlog[0])
        else:
            return None
        return found if self._is_beyond_tolerance(found, tolerance) else None

    def _is_beyond_chance(
        self, excursion: _Excursion, start: int, end: int, log_odds: float, drains: bool = False
    ) -> bool:
        """A stable queue's backlog is a random walk that drifts down by its spare capacity with each job."""
        growth = (self._backlog[end] - self._backlog[start]) * (-1 if drains else 1)
        if growth < MIN_JOBS:
            return False
        jobs = max(self._flow.arrived[start:end].sum(), self._flow.completed[start:end].sum(), 1)
        spare = self._spare_capacity(excursion, start, end, growth)

        def is_surprise(rise: float, variance: float) -> bool:
            is_level = rise < _LEVEL_RISE_IN_DEVIATIONS * sqrt(variance * jobs) and rise < _LEVEL_RISE_PER_JOB * jobs
            chances = max(self._flow.arrived.sum() * _SPARE_CAPACITY**2 / variance, 1)
            return bool(
                (rise + (0 if is_level else spare * jobs)) ** 2 / jobs > 2 * (log_odds + log(chances)) * variance
            )

        if is_surprise(growth, self._variability.of_backlog(excursion.start, excursion.end)):
            return True
        # However variable service is, it cannot explain more arrivals than the device can take.
        surge = 0.0 if drains else min(self._arrivals_over_capacity(start, end), growth)
        return surge >= MIN_JOBS and is_surprise(surge, self._variability.of_surge(jobs))

    def _arrivals_over_capacity(self, start: int, end: int) -> float:
        flow, busy_time = self._flow, self._flow.occupied.sum()
        if not (flow.servers.is_capacity_known and flow.servers.count and busy_time > 0):
            return 0.0
        capacity = flow.servers.count * flow.completed.sum() / busy_time
        return float((flow.arrived - flow.drops - capacity * self._grid.seconds)[start:end].sum())

    def _spare_capacity(self, excursion: _Excursion, start: int, end: int, growth: float) -> float:
        if self._everywhere is None or abs(self._everywhere[end] - self._everywhere[start]) < growth / 2:
            return 0.0
        outside = np.ones(len(self._calm), bool)
        outside[excursion.start : excursion.end] = False
        seconds, servers = self._grid.seconds, self._flow.servers.count
        if self._edges[end] - self._edges[start] >= _MOST_OF_THE_PERIOD or not servers:
            return _SPARE_CAPACITY
        if seconds[outside].sum() < _MIN_SHARE_OUTSIDE * seconds.sum():
            return 0.0
        utilization = self._flow.occupied[outside].sum() / max(
            self._flow.servers.seconds(self._grid)[outside].sum(), 1e-9
        )
        return float(np.clip(1 - utilization, 0, _SPARE_CAPACITY))

    def _is_warm_up(self, excursion: _Excursion) -> bool:
        """A backlog that fills as the log begins and then holds level: users joining a saturated system."""
        level = np.median(self._backlog)
        filled = int(np.argmax(self._backlog >= _FILLED * level))
        holds_level = level >= _HOLDS_LEVEL * self._backlog[excursion.peak] and not excursion.is_cleared
        # One that is held level by jobs that give up is an overload.
        is_shedding = np.nansum(self._flow.drops) > NOTABLE_EFFECT * np.nansum(self._flow.arrived)
        if holds_level and not is_shedding and self._edges[filled] <= _LATEST_WARM_UP:
            self.warm_up_end = filled
        return self.warm_up_end is not None

    def _onset(self, start: int, peak: int) -> int:
        """The knee of the backlog, since the device may have been busy by chance for a while before the overload."""
        edges = slice(start, peak + 1)
        rate = (self._backlog[peak] - self._backlog[start]) / (self._edges[peak] - self._edges[start])
        return start + int(np.argmin(self._backlog[edges] - rate / _ONSET_PARTS * self._edges[edges]))

    def _is_beyond_tolerance(self, found: Backlog, tolerance: float) -> bool:
        """Each window may fall behind by the tolerance, but not for ever."""
        grid = self._grid
        first, last = (
            np.searchsorted(grid.window_edges, found.start, "right") - 1,
            np.searchsorted(grid.window_edges, found.end),
        )
        slices = slice(grid.window_edges[first], grid.window_edges[last])
        window_seconds = min(grid.window_seconds, grid.period_seconds / _MIN_WINDOWS)
        jobs = max(self._flow.arrived[slices].sum(), self._flow.completed[slices].sum())
        per_window = jobs / grid.seconds[slices].sum() * window_seconds
        windows = grid.seconds[found.start : found.end].sum() / window_seconds
        allowed_windows = 1 if found.cleared is None else np.clip(windows, 1, _MAX_WINDOWS_OF_TOLERANCE)
        return bool(abs(found.growth) > tolerance * per_window * allowed_windows)
