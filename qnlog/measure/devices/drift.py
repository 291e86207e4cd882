"""Lost lines where no ids pair the rest: they show as a level whose floor ratchets away from zero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qnlog.engine.rows import Array, begins_run
from qnlog.measure.time.profile import Level
from qnlog.measure.time.sweep import DeviceSweep

# Jobs in flight at the edges of a log can account for less.
LARGE_DRIFT = 10
# A stable queue empties within about so many jobs.
_JOBS_PER_BLOCK = 40
# Fewer show no trend, and more add only noise.
_MIN_BLOCKS = 5
_MAX_BLOCKS = 60


@dataclass(frozen=True)
class Drift:
    """`level` drifted by `jobs` between two slice edges. If not `is_certain`, a real backlog would look the same."""

    level: Level
    start: int
    end: int
    jobs: int
    is_certain: bool = True


# A small log is still cut into this many blocks, if each then has as many jobs.
_SMALL_LOG_BLOCKS = 10
# Lost lines move a floor one way only, but a block that never emptied steps back.
_MAX_SHARE_BACK = 0.05
# Between lost lines a floor stays put, which a real backlog's does in few blocks.
_SHARE_STILL = 0.75
# A floor that rises by this share of the jobs entering lets none leave.
_ALL_STAY = 0.9
# Arrivals that vary by fewer jobs than this give nothing to track.
_MIN_JITTER = 2
# A real backlog wobbles at least as much as its arrivals do.
_TRACKS = 0.6


class _Blocks:
    """Slices joined until each holds enough jobs for a level to have fallen to its floor."""

    def __init__(self, sweep: DeviceSweep, level: Level, entering: Array, seconds: Array) -> None:
        per_block = max(
            min(_JOBS_PER_BLOCK, entering.sum() / _SMALL_LOG_BLOCKS), _SMALL_LOG_BLOCKS, entering.sum() / _MAX_BLOCKS
        )
        last_block = max(entering.sum() // per_block - 1, 0)
        self._firsts = np.flatnonzero(begins_run(np.minimum((np.cumsum(entering) - entering) // per_block, last_block)))
        self._edges = np.append(self._firsts, len(entering))
        self.level = level
        self.floor = np.minimum.reduceat(sweep.floor(level), self._firsts)
        self._sweep = sweep
        self.moves = np.diff(self.floor)
        self.raised = self.floor > 0
        self.seconds, self.entering = self.total(seconds), self.total(entering)

    @cached_property
    def peak(self) -> Array:
        return np.maximum.reduceat(self._sweep.peak(self.level), self._firsts)

    def total(self, by_slice: Array) -> Array:
        return np.add.reduceat(by_slice, self._firsts)

    def drift(self, is_certain: bool = True) -> Drift:
        moved = np.flatnonzero(self.moves)
        start, end = self._edges[moved[0]], self._edges[moved[-1] + 2]
        return Drift(self.level, int(start), int(end), int(np.ptp(self.floor)), is_certain)

    @property
    def stays_raised_to_an_end(self) -> bool:
        return bool(self.raised[:_MIN_BLOCKS].all() or self.raised[-_MIN_BLOCKS:].all())

    @property
    def moves_one_way(self) -> bool:
        return (
            min(self.moves.clip(0).sum(), -self.moves.clip(None, 0).sum()) <= _MAX_SHARE_BACK * np.abs(self.moves).sum()
        )

    @property
    def holds_still(self) -> bool:
        """A real backlog's floor never does, for long."""
        return (self.moves[self.raised[1:] | self.raised[:-1]] == 0).mean() >= _SHARE_STILL

    def nothing_leaves(self, chosen: Array) -> bool:
        return bool(chosen[1:].any() and np.median((self.moves / self.entering[:-1].clip(1))[chosen[1:]]) > _ALL_STAY)

    def leaving_tracks_entering(self, chosen: Array) -> bool | None:
        """Whether the jobs leaving follow the chance ups and downs of the jobs entering; None if too few show.

        With a real backlog the device works at its own rate, and each extra arrival raises the floor.
        """
        pairs = chosen[2:] & chosen[1:-1]
        if pairs.sum() < 2 * _MIN_BLOCKS:
            return None
        jitter = _typical((np.diff(self.entering / self.seconds)[:-1] * self.seconds[1:-1])[pairs])
        # The floor's trend over a block grows with the block's length.
        wobble = _typical((np.diff(self.moves / self.seconds[:-1]) * self.seconds[1:-1])[pairs])
        return None if jitter < _MIN_JITTER else wobble < _TRACKS * jitter


# The largest of so many parts is left out.
_OUTLIER_PARTS = 10


def _typical(values: Array) -> float:
    """The mean size, leaving out the largest tenth: a burst of lost lines is one jump, not a wobble."""
    return float(np.sort(np.abs(values))[: len(values) - len(values) // _OUTLIER_PARTS].mean())


def find_drift(sweep: DeviceSweep, entering: dict[Level, Array], seconds: Array, busy_time: Array) -> Drift | None:
    """The first level that drifts. `entering` gives, for each level to check, the jobs that join it by slice."""
    for level, jobs in entering.items():
        blocks = _Blocks(sweep, level, jobs, seconds)
        if len(blocks.floor) < _MIN_BLOCKS or not blocks.moves.any():
            continue
        if level == Level.WAITING:
            drift = _waiting_beside_idle_servers(blocks, sweep, busy_time)
        else:
            drift = _large_drift(blocks) or _small_steps(blocks)
        if drift:
            return drift
    return None


# Lost lines move a floor by about one job at a time.
_CREEP = 1.5
# A phantom shifts the level whole, while saturation flattens it.
_SHARE_OF_SWING_KEPT = 0.75


def _small_steps(blocks: _Blocks) -> Drift | None:
    floor, peak, raised = blocks.floor, blocks.peak, blocks.raised
    if raised.all() or not blocks.stays_raised_to_an_end:
        return None
    creeps = np.ptp(floor) > 2 and np.abs(blocks.moves).mean() < _CREEP
    is_steady = blocks.holds_still or (creeps and blocks.moves_one_way)
    # A saturated pool's floor holds still too, but there the peak does not rise with it.
    keeps_its_swing = np.median((peak - floor)[raised]) >= _SHARE_OF_SWING_KEPT * np.median(peak[~raised])
    peak_rises = blocks.level == Level.PRESENT or np.median(peak[raised]) > np.median(peak[~raised])
    return blocks.drift() if is_steady and keeps_its_swing and peak_rises else None


# The quietest blocks show the stay with no phantom.
_QUIET_QUANTILE = 0.05
# A floor is high from one such part of its greatest.
_HIGH_PARTS = 4


def _large_drift(blocks: _Blocks) -> Drift | None:
    floor, rate = blocks.floor, blocks.entering.clip(1) / blocks.seconds
    # More load raises a pool's floor too, but not the stay that Little's law gives.
    usual_stay = np.quantile((floor + blocks.peak) / 2 / rate, _QUIET_QUANTILE)
    high = (floor >= floor.max() / _HIGH_PARTS) & (floor / rate > 2 * usual_stay)
    if np.ptp(floor) < LARGE_DRIFT or high.sum() < _MIN_BLOCKS or high.all():
        return None
    if blocks.nothing_leaves(high) and high[-1]:
        return blocks.drift(is_certain=False)
    tracks = blocks.leaving_tracks_entering(high)
    if tracks is False or (tracks is None and not blocks.moves_one_way):
        return None
    if blocks.level == Level.SERVING:
        swing = blocks.peak - floor
        is_saturated_pool = np.median(swing[high]) < np.median(swing[~high]) / 2
        return None if is_saturated_pool else blocks.drift()
    return blocks.drift(is_certain=bool(tracks) and blocks.moves_one_way)


# A level with under one such part of the most waiting is rounding, and no server count.
_RARE_PARTS = 5
# Hand-overs leave servers about this busy under a real backlog.
_ALL_AT_WORK = 0.95


def _waiting_beside_idle_servers(blocks: _Blocks, sweep: DeviceSweep, busy_time: Array) -> Drift | None:
    """Nobody really waits, block after block, while servers are free and later jobs are served."""
    raised, waiting = blocks.raised, sweep.in_period["waiting"]
    if not blocks.stays_raised_to_an_end or blocks.nothing_leaves(raised):
        return None
    in_service_while_waiting = max(np.flatnonzero(waiting >= waiting.max() / _RARE_PARTS)[-1], 1)
    in_service = blocks.total(busy_time)[raised].sum() / blocks.seconds[raised].sum()
    if in_service >= _ALL_AT_WORK * in_service_while_waiting:
        return None
    tracks = blocks.leaving_tracks_entering(raised)
    is_phantom = blocks.holds_still or (blocks.moves_one_way if tracks is None else tracks)
    return blocks.drift() if is_phantom else None
