"""A load generator's threads: how many ran, and whether they thought, kept a pace, or came and went."""

from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import Array
from qnlog.labels import Label
from qnlog.measure.time.grid import Grid
from qnlog.measure.visits.users import Users

# Threads that are replaced this many times over in a run are arrivals, and not a population; unless each sends this
# many requests for every such turnover, as in groups that run one after another.
_TURNOVER = 3
# Names are shared between injectors if more of the requests than this overlap their thread's last.
_MAX_SHARE_OVERLAPPING, _MIN_OVERLAPS = 0.01, 5
# With more of the requests sent late, the timer wanted more than it got.
_NOTABLY_LATE = 0.05
# A timer shared by all threads lengthens each one's pause, by this factor at least, from the first half of a ramp.
_LONGER_PAUSES, _MIN_RETURNS = 1.8, 50


class WorkloadKind(Label):
    OPEN = "open"
    CLOSED = "closed"
    PACED = "paced"


@dataclass(frozen=True)
class ThreadGroup:
    """`user_seconds` are by slice. Each name stands for `injectors` threads.

    `interval` is the seconds between one thread's starts that a timer wanted, if it got fewer starts than that.
    """

    kind: WorkloadKind
    user_seconds: Array
    injectors: int = 1
    interval: float | None = None


def find_threads(grid: Grid, users: Users | None, logged: Array, area: Array, arrived: Array) -> ThreadGroup | None:
    """`logged` are the user-seconds, by slice, of a generator that logs its count of users and not their names."""
    user_seconds, injectors = users.user_seconds if users else logged, 1
    if not user_seconds.any():
        return None
    if users and users.overlapping_returns > max(_MAX_SHARE_OVERLAPPING * users.returns, _MIN_OVERLAPS):
        injectors = round(users.at_once / users.distinct)
    level = user_seconds / grid.seconds
    rises = users.distinct if users else np.diff(level, prepend=0).clip(0).sum() / len(grid.runs)
    turnover = rises / max(level.max(), 1)
    stay_long = users is not None and users.completions / users.distinct >= _TURNOVER * turnover
    if (turnover >= _TURNOVER and not stay_long) or (users and users.returns < users.distinct):
        return ThreadGroup(WorkloadKind.OPEN, user_seconds)
    # A generator's own count of users is surer, second by second, than requests that it only summed up.
    scale = max(area.sum() / user_seconds.sum(), 1)
    user_seconds = np.maximum(user_seconds * injectors, area) if users else user_seconds * scale
    if users and users.pacing.is_paced:
        pacing = users.pacing
        is_held_back = pacing.is_by_request and pacing.late > _NOTABLY_LATE * pacing.cycles
        return ThreadGroup(
            WorkloadKind.PACED, user_seconds, injectors, pacing.seconds / pacing.made_up if is_held_back else None
        )
    is_paced = _pauses_grow(level, user_seconds - area, arrived, area)
    return ThreadGroup(WorkloadKind.PACED if is_paced else WorkloadKind.CLOSED, user_seconds, injectors)


def _pauses_grow(level: Array, idle: Array, arrived: Array, area: Array) -> bool:
    is_early = np.maximum.accumulate(level) < level.max() / 2
    returns = arrived[is_early].sum() - level[is_early].max(initial=0)
    if returns < _MIN_RETURNS or idle[~is_early].sum() < area[~is_early].sum():
        return False
    return bool(idle[~is_early].sum() / arrived[~is_early].sum() > _LONGER_PAUSES * idle[is_early].sum() / returns)
