"""How many servers a device has, where starts or busy events show the jobs in service."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qnlog.measure.sweep import Histogram
from qnlog.stream.rows import Array

Basis = Literal[
    "given", "delay", "waiting", "ceiling", "stays", "rates", "samples", "lower_limit", "assumed", "unknown"
]

# Rounded stamps make one visit seem to overlap the next, so a little time above the server count is allowed.
_MOST_SHARE_ABOVE = 0.1
_LEAST_STARTS_HELD_BACK = 20


@dataclass(frozen=True)
class Servers:
    """`count` is None for a delay and where the log cannot tell. `at_least` is the most seen at work at once."""

    count: int | None
    basis: Basis
    at_least: int | None = None

    @property
    def is_capacity_known(self) -> bool:
        return self.basis in ("given", "waiting", "ceiling", "stays", "rates", "samples")


def lower_limit(peak: int) -> Servers:
    """With never more than one job in service, utilization is simply the share of time busy."""
    return Servers(1 if peak <= 1 else None, "lower_limit", max(peak, 1))


def highest_level(seconds: Array) -> int:
    return int(np.flatnonzero(seconds).max(initial=0))


def infer_from_waiting(histogram: Histogram, visits: float, share_repaired: float) -> Servers:
    """The number in service while others wait. Repaired visits have guessed times, so they too may overlap."""
    seconds, waiting = histogram["seconds"], histogram["waiting"]
    seconds_above = seconds.sum() - np.cumsum(seconds)
    most_above = (_MOST_SHARE_ABOVE + 3 * share_repaired) * seconds
    is_top = (seconds_above <= most_above) & (waiting > 0) & (np.arange(len(seconds)) > 0)
    if not is_top.any():
        return lower_limit(highest_level(seconds))
    level = int(np.argmax(waiting * is_top))

    # A gap between arrival and start is not always a queue: dispatch takes time even with servers to spare.
    spare_seconds, spare_waiting = seconds[:level].sum(), waiting[:level].sum()
    usual_waiting = spare_waiting / spare_seconds if spare_seconds else 0.0
    usual_wait = usual_waiting * seconds.sum() / max(visits, 1)
    stands_out = waiting[level] > 3 * usual_waiting * seconds[level] + 10 * usual_wait
    service_time = seconds @ np.arange(len(seconds)) / max(visits, 1)
    never_exceeded = seconds_above[level] <= seconds[level] / 1000 and waiting[level] >= 10 * service_time
    is_only_top = waiting[level] * 4 >= waiting[level + 1 :].sum()
    if (stands_out and is_only_top) or (never_exceeded and _starts_held_back(seconds, level, visits)):
        return Servers(level, "waiting")
    return lower_limit(highest_level(seconds))


def infer_from_ceiling(histogram: Histogram, visits: float) -> Servers:
    """With no arrival times: a level that the device often reaches, and all but never passes."""
    seconds = histogram["seconds"]
    seconds_above = seconds.sum() - np.cumsum(seconds)
    for level in np.flatnonzero((seconds > 0) & (seconds_above <= seconds / 200)):
        if level and _starts_held_back(seconds, int(level), visits):
            return Servers(int(level), "ceiling")
    return lower_limit(highest_level(seconds))


def _starts_held_back(seconds: Array, level: int, visits: float) -> bool:
    """Whether, at the usual pace, many more jobs would have started while `level` were in service."""
    return visits * seconds[level] / seconds.sum() >= _LEAST_STARTS_HELD_BACK
