"""The size of a pool of workers: its peak of open spans, if the calls that met it full waited clearly longer.

Each function takes the calls that were served, in order of arrival, with the number of the `queue` that each joined.
"""

from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import Array, Rows, size, take
from qnlog.thresholds import MIN_SAMPLE

# Rounded times make one span seem to overlap the next, for no more than this share of the time at the peak.
_SLIVER = 0.02
# With no limit, so many would hardly all have had the longest gaps by chance.
_MIN_WAITERS = 5
# The calls that waited as long as is usual at a full pool must mostly have met one. In a sample, most seem not to.
_MIN_SHARE_EXPLAINED = 0.75
_TIMES_LONGER = 3
# Between two spans, a worker sends a reply and reads a request. That takes milliseconds, or a share of a span.
_USUAL_WRAP_UP, _MAX_WRAP_UP_SHARE = 0.005, 0.5
# Replicas are taken to be alike unless sizes of their own explain this much more.
_MORE_EXPLAINED = 0.05
# A worker's next call is not always under way yet when another's begins.
_MIN_SHARE_WITH_NONE_IDLE = 0.85


@dataclass(frozen=True)
class Fullness:
    """What calls found at pools of these `sizes`. `explained` is the share of the clear waits that a full pool caused.

    `idle_wait` is the mean wait of the calls that met a worker free, which is the jitter of their transit.
    `wrap_up_time` is how long a worker took between one call and the next that was waiting.
    """

    sizes: tuple[int, ...]
    explained: float = 0.0
    idle_wait: float = 0.0
    wrap_up_time: float = 0.0
    has_none_idle: bool = False

    @property
    def is_a_limit(self) -> bool:
        return self.explained >= _MIN_SHARE_EXPLAINED


def by_queue(calls: Rows) -> list[Array]:
    order = np.argsort(calls["queue"], kind="stable")
    return np.split(order, np.cumsum(np.bincount(calls["queue"]))[:-1])


def peak_of(begin: Array, end: Array) -> int:
    """Returns the most spans that were open at once for more than a sliver of time."""
    order = np.argsort(times := np.concatenate([end, begin]), kind="stable")
    level = np.cumsum(np.repeat([-1, 1], len(end))[order]).clip(0)
    seconds = np.bincount(level[:-1], np.diff(times[order]), minlength=2)[1:]
    above = np.cumsum(seconds[::-1])[::-1] - seconds
    return int(np.argmax(above <= _SLIVER * seconds)) + 1


def peaks_of(calls: Rows) -> tuple[int, ...]:
    return tuple(peak_of(calls["begin"][rows], calls["end"][rows]) for rows in by_queue(calls))


def likeliest_sizes(calls: Rows) -> Fullness:
    """Tries the highest peak for every queue, and each one's own."""
    peaks = peaks_of(calls)
    alike, own = (fullness(calls, sizes) for sizes in ((max(peaks),) * len(peaks), peaks))
    return own if own.explained > alike.explained + _MORE_EXPLAINED else alike


def fullness(calls: Rows, sizes: tuple[int, ...]) -> Fullness:
    wait = calls["begin"] - calls["arrival"]
    (met_full, fills_it), since_last_end = np.zeros((2, size(calls)), bool), np.zeros(size(calls))
    for rows, servers in zip(by_queue(calls), sizes, strict=True):
        own = take(calls, rows)
        ends = np.sort(own["end"])
        met_full[rows] = np.arange(len(rows)) - np.searchsorted(ends, own["arrival"], "right") >= servers
        ended, begun = (np.searchsorted(each, own["begin"], "right") for each in (ends, np.sort(own["begin"])))
        fills_it[rows] = begun - ended >= servers
        since_last_end[rows] = own["begin"] - ends[(begun - servers - 1).clip(0)]
    if met_full.sum() < _MIN_WAITERS or not (usual_wait := np.median(wait[met_full])) > 0:
        return Fullness(sizes)
    has_waited = wait >= usual_wait
    wrap_up_time = _mean_without_outliers(since_last_end[met_full & has_waited])
    # A slow network, or a process that is paused, also keeps calls from a service that seems full of those waiting.
    longest_wrap_up = max(_MAX_WRAP_UP_SHARE * (calls["end"] - calls["begin"]).mean(), _USUAL_WRAP_UP)
    # At a pool that was always full, the few calls that seem not to have found it so are at the log's edge.
    idle_waits = wait[~met_full] if (~met_full).sum() >= MIN_SAMPLE else np.zeros(1)
    if usual_wait < _TIMES_LONGER * np.median(idle_waits) or wrap_up_time > longest_wrap_up:
        return Fullness(sizes)
    return Fullness(
        sizes,
        explained=float(met_full[has_waited].mean()),
        idle_wait=float(idle_waits.mean()),
        wrap_up_time=wrap_up_time,
        has_none_idle=bool(fills_it[has_waited].mean() >= _MIN_SHARE_WITH_NONE_IDLE),
    )


def _mean_without_outliers(seconds: Array) -> float:
    """A worker that stalled once, or a span that is missing, is no part of every call."""
    return float(seconds.clip(0, max(np.quantile(seconds, 0.9), 0)).mean())
