"""How many servers a device has, where starts or busy events show the jobs in service."""

from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from qnlog.engine.rows import SECOND, Array, begins_run, exact
from qnlog.labels import Label
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.sweep import Histogram


class ServersBasis(Label):
    """What a count of servers rests on."""

    GIVEN = "given"
    DELAY = "delay"
    WAITING = "waiting"
    CEILING = "ceiling"
    STAYS = "stays"
    RATES = "rates"
    SAMPLES = "samples"
    HEADER = "header"
    PLATEAU = "plateau"
    HISTORY = "history"
    CLOSED = "closed"
    LOWER_LIMIT = "lower_limit"
    ASSUMED = "assumed"
    UNKNOWN = "unknown"


# Rounded timestamps make one visit seem to overlap the next, so a little time above the server count is allowed.
MAX_SHARE_ABOVE = 0.1
# Without a limit, so many would all have stayed away once in e^20.
_MIN_STARTS_HELD_BACK = 20


@dataclass(frozen=True, eq=False)
class Schedule:
    """A pool's size and its basis between each of `edges` and the next, and its server-seconds `by_slice`."""

    edges: Array
    sizes: Array
    bases: list[ServersBasis]
    by_slice: Array

    @classmethod
    def of(cls, edges: Array, sizes: Array, bases: Array, grid: Grid) -> Self:
        """Neighbors of one size are joined, under the basis that shows the most."""
        firsts = np.flatnonzero(begins_run(sizes, bases == ServersBasis.CLOSED))
        joined = [
            ServersBasis(next((each for each in own if each != ServersBasis.LOWER_LIMIT), own[0]))
            for own in np.split(bases, firsts[1:])
        ]
        edges, sizes = np.append(edges[firsts], edges[-1]), sizes[firsts]
        return cls(edges, sizes, joined, _integral(edges, sizes, grid.edges))

    def seconds_between(self, edges: Array) -> Array:
        return _integral(self.edges, self.sizes, edges)

    @property
    def is_open(self) -> Array:
        return np.array([each != ServersBasis.CLOSED for each in self.bases])

    @property
    def varies(self) -> bool:
        """Other than by closing."""
        return len(set(self.sizes[self.is_open].tolist())) > 1


def _integral(edges: Array, levels: Array, between: Array) -> Array:
    so_far = np.concatenate([[0], np.cumsum(levels * (np.diff(edges) / SECOND))])
    return exact(np.diff(np.interp(between - edges[0], edges - edges[0], so_far)))


@dataclass(frozen=True)
class Servers:
    """`count` is None for a delay and where the log cannot tell. `at_least` is the most seen at work at once.

    A pool that closes or changes its size has a `schedule`, and `count` is then its largest. `capacity` is the most
    completions a second, where the measured curve gives that. A count from the history was `shown_on` an earlier day.
    """

    count: int | None
    basis: ServersBasis
    at_least: int | None = None
    schedule: Schedule | None = None
    capacity: float | None = None
    shown_on: date | None = None
    was_estimate: bool = False

    def seconds(self, grid: Grid) -> Array:
        """Server-seconds by slice, or NaN."""
        return self.schedule.by_slice if self.schedule else (self.count or np.nan) * grid.seconds

    @property
    def varies(self) -> bool:
        return self.schedule is not None and self.schedule.varies

    @property
    def is_estimate(self) -> bool:
        """Whether the count was inferred with no starts to go by."""
        return self.was_estimate or self.basis in (ServersBasis.STAYS, ServersBasis.RATES)

    @property
    def is_capacity_known(self) -> bool:
        return self.basis in (
            ServersBasis.GIVEN,
            ServersBasis.WAITING,
            ServersBasis.CEILING,
            ServersBasis.STAYS,
            ServersBasis.RATES,
            ServersBasis.SAMPLES,
            ServersBasis.HEADER,
            ServersBasis.PLATEAU,
            ServersBasis.HISTORY,
        )


def lower_limit(peak: int) -> Servers:
    """With never more than one job in service, utilization is simply the share of time busy."""
    return Servers(1 if peak <= 1 else None, ServersBasis.LOWER_LIMIT, max(peak, 1))


def highest_level(seconds: Array) -> int:
    return int(np.flatnonzero(seconds).max(initial=0))


# Waiting at the top level must be this many times that beside free servers,
_TIMES_USUAL_WAITING = 3
# and worth this many usual waits, or service times, so that one slow dispatch is no queue.
_MIN_WAITS = 10
# Time above a level for one such part of the time at it is rounding.
_NEVER_PARTS = 1000
# A level with under one such part of the waiting above it is not the top.
_TOP_PARTS = 4


def infer_from_waiting(histogram: Histogram, visits: float, share_repaired: float) -> Servers:
    """The number in service while others wait. Repaired visits have guessed times, so they too may overlap."""
    seconds, waiting = histogram["seconds"], histogram["waiting"]
    seconds_above = seconds.sum() - np.cumsum(seconds)
    most_above = (MAX_SHARE_ABOVE + 3 * share_repaired) * seconds
    is_top = (seconds_above <= most_above) & (waiting > 0) & (np.arange(len(seconds)) > 0)
    if not is_top.any():
        return lower_limit(highest_level(seconds))
    level = int(np.argmax(waiting * is_top))

    # A gap between arrival and start is not always a queue: dispatch takes time even with servers to spare.
    spare_seconds, spare_waiting = seconds[:level].sum(), waiting[:level].sum()
    usual_waiting = spare_waiting / spare_seconds if spare_seconds else 0.0
    usual_wait = usual_waiting * seconds.sum() / max(visits, 1)
    stands_out = waiting[level] > _TIMES_USUAL_WAITING * usual_waiting * seconds[level] + _MIN_WAITS * usual_wait
    service_time = seconds @ np.arange(len(seconds)) / max(visits, 1)
    never_exceeded = (
        seconds_above[level] <= seconds[level] / _NEVER_PARTS and waiting[level] >= _MIN_WAITS * service_time
    )
    is_only_top = waiting[level] * _TOP_PARTS >= waiting[level + 1 :].sum()
    if (stands_out and is_only_top) or (never_exceeded and _starts_held_back(seconds, level, visits)):
        return Servers(level, ServersBasis.WAITING)
    return lower_limit(highest_level(seconds))


# With no waiting to go by, a level may be passed for one such part of the time at it.
_ALL_BUT_NEVER_PARTS = 200


def infer_from_ceiling(histogram: Histogram, visits: float) -> Servers:
    """With no arrival times: a level that the device often reaches, and all but never passes."""
    seconds = histogram["seconds"]
    seconds_above = seconds.sum() - np.cumsum(seconds)
    for level in np.flatnonzero((seconds > 0) & (seconds_above <= seconds / _ALL_BUT_NEVER_PARTS)):
        if level and _starts_held_back(seconds, int(level), visits):
            return Servers(int(level), ServersBasis.CEILING)
    return lower_limit(highest_level(seconds))


def _starts_held_back(seconds: Array, level: int, visits: float) -> bool:
    """Whether, at the usual rate, many more jobs would have started while `level` were in service."""
    return visits * seconds[level] / seconds.sum() >= _MIN_STARTS_HELD_BACK
