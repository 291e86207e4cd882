"""One series as levels over intervals of time, whether it was a running total, a rate, a count or a gauge."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qnlog.engine.rows import SECOND, Array, begins_run
from qnlog.ingest.parse.vocabulary import words_of
from qnlog.ingest.shapes.metrics.meaning import (
    PER_SECOND,
    PERCENT,
    RATE,
    SECONDS,
    UNIT,
    Role,
    mode_of,
    name_and_role,
    says_share,
)
from qnlog.ingest.shapes.sample_series import HOLE
from qnlog.ingest.shapes.samples import MAX_SHARE

_AMOUNTS = (
    *(Role.BUSY_TIME, Role.COMPLETIONS, Role.ARRIVALS, Role.TOTAL_TIME, Role.BUCKETS, Role.THROTTLED, Role.PERIODS),
    Role.DISK,
)
# Fewer can rise by chance.
_SAMPLES_TO_SHOW_A_TOTAL = 12
# A process restarts now and then, and a gauge falls as often as it rises.
_MAX_SHARE_FALLING = 0.1
# Up to this, a number for a CPU is as likely its cores as a percentage.
_MANY_CORES = 16
MAY_BE_CORES = "a percentage, though it could be cores"
_SECONDS_IN = {"seconds": 1.0, "s": 1.0, "milliseconds": 1e-3, "ms": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}


@dataclass(frozen=True)
class Series:
    """Each of its `values` holds from `begin` to `end`. `reading` says how they were taken."""

    name: str
    role: Role
    labels: Mapping[str, str]
    begin: Array
    end: Array
    values: Array
    reading: str = ""

    @property
    def family(self) -> str:
        """The name that a histogram's parts share."""
        return re.sub(r"_(?:count|sum|bucket)$", "", self.name)

    def scaled(self, factor: float, reading: str | None = None) -> Self:
        return replace(self, values=self.values * factor, reading=reading or self.reading)


@dataclass(frozen=True)
class Points:
    """A series as it was exported, in order of time and with one value at each."""

    labels: Mapping[str, str]
    times: Array
    values: Array

    @classmethod
    def of(cls, labels: Mapping[str, str], parts: Sequence[tuple[Array, Array]]) -> Self:
        times, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        order = np.argsort(times, kind="stable")
        order = order[begins_run(times[order])]
        return cls(labels, times[order], values[order])


def amount_of(series: Iterable[Series]) -> float:
    """Their levels times the nanoseconds for which they held."""
    return sum(float(each.values @ (each.end - each.begin)) for each in series)


def read_family(family: Sequence[Points]) -> list[Series]:
    """The series of one metric are all of one kind, which the liveliest of them show. A lone point shows nothing."""
    name, role = name_and_role(family[0].labels)
    assert role is not None
    unit, lasting = family[0].labels.get(UNIT), [each for each in family if len(each.times) > 1]
    if not lasting:
        return []
    usual = int(np.median(np.concatenate([np.diff(each.times) for each in lasting])))
    if (role in _AMOUNTS or role == Role.UTILIZATION) and unit not in (PERCENT, RATE) and _are_totals(name, lasting):
        role = Role.BUSY_TIME if role == Role.UTILIZATION else role
        return [_in_seconds(_increases(name, role, each)) for each in lasting]
    found = [_levels(name, role, each, usual) for each in family]
    if role == Role.CORES_IN_USE:
        return [replace(each, role=Role.BUSY_TIME, reading="cores in use") for each in found]
    if role == Role.UTILIZATION or (role == Role.DISK and unit not in (PER_SECOND, RATE)):
        highest = max(float(each.values.max()) for each in found)
        if unit != PERCENT and not re.search("(?i)%|pct|perc", name) and highest <= MAX_SHARE:
            return [each.scaled(1, "a share of 1") for each in found]
        is_sure = unit == PERCENT or says_share(name) or highest > _MANY_CORES or any(mode_of(x.labels) for x in found)
        return [each.scaled(0.01, "a percentage" if is_sure else MAY_BE_CORES) for each in found]
    if role not in _AMOUNTS:
        return [_in_seconds(each) for each in found if role != Role.MEAN_TIME or _unit_of(each)]
    says_rate = unit in (PER_SECOND, RATE) or re.search(r"(?i)rate|per[_ ]?sec|/s\b|[rqt]ps|throughput", name)
    is_whole = all((each.values == np.rint(each.values)).all() for each in found)
    if says_rate or not (is_whole or role in (Role.BUSY_TIME, Role.TOTAL_TIME) or "count" in name.lower()):
        return [_in_seconds(each.scaled(1, "a rate per second")) for each in found]
    return [_in_seconds(each.scaled(SECOND / usual, "an amount in each interval")) for each in found]


def _are_totals(name: str, family: Sequence[Points]) -> bool:
    """A name such as requests_total may be a total for each interval, so the values have the last word."""
    steps = np.concatenate([np.diff(each.values) for each in family])
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if re.search(r"_(?:total|count|sum|bucket)$", name) and rises:
        return falls <= max(_MAX_SHARE_FALLING * rises, 1 if rises > 2 else 0)
    # A restart begins again from nothing, where a gauge that dips stays near its level.
    dips = sum(int(((np.diff(x.values) < 0) & (x.values[1:] > x.values[:-1] / 2)).sum()) for x in family)
    return rises >= _SAMPLES_TO_SHOW_A_TOTAL and not dips and falls <= _MAX_SHARE_FALLING * rises


def _increases(name: str, role: Role, points: Points) -> Series:
    """A total that fell was reset, and has counted from zero since, as Prometheus takes it."""
    steps = np.diff(points.values)
    rates = np.where(steps < 0, points.values[1:], steps) / (np.diff(points.times) / SECOND)
    return Series(name, role, points.labels, points.times[:-1], points.times[1:], rates, "a running total")


def _levels(name: str, role: Role, points: Points, usual: int) -> Series:
    gaps = np.diff(points.times, prepend=points.times[0] - usual)
    begin = points.times - np.where(gaps <= HOLE * usual, gaps, usual)
    return Series(name, role, points.labels, begin, points.times, points.values, "a gauge")


def _unit_of(series: Series) -> float | None:
    if series.labels.get(UNIT) == SECONDS:
        return 1.0
    return next((_SECONDS_IN[word] for word in words_of(series.name) if word in _SECONDS_IN), None)


def seconds_in(series: Series) -> float:
    """The unit of its times, and of a histogram's bounds."""
    return _unit_of(series) or 1.0


def _in_seconds(series: Series) -> Series:
    is_timed = series.role in (Role.BUSY_TIME, Role.TOTAL_TIME, Role.MEAN_TIME)
    return series.scaled(seconds_in(series)) if is_timed else series


@dataclass(frozen=True)
class Steps:
    """The intervals between `edges`, onto which series with other times are spread."""

    edges: Array

    @classmethod
    def of(cls, series: Sequence[Series]) -> Self:
        """Their own edges if they share them, and otherwise even ones."""
        edges, longest = np.zeros(0, np.int64), max(series, key=lambda each: len(each.end))
        usual = int(np.median(longest.end - longest.begin))
        for each in series:
            edges = np.union1d(edges, np.union1d(each.begin, each.end))
        if len(edges) > 2 and np.median(np.diff(edges)) < usual / HOLE:
            edges = np.unique((edges - longest.end[0] + usual // 2) // usual) * usual + longest.end[0]
        return cls(edges)

    @property
    def seconds(self) -> Array:
        return np.diff(self.edges) / SECOND

    def integral(self, series: Series, values: Array | float) -> Array:
        knots = np.column_stack([series.begin, series.end]).ravel() - self.edges[0]
        amounts = values * (series.end - series.begin) / SECOND
        so_far = np.cumsum(np.column_stack([np.zeros(len(amounts)), amounts]).ravel())
        return np.diff(np.interp(self.edges - self.edges[0], knots, so_far))

    def covered(self, series: Iterable[Series]) -> Array:
        """The seconds of each step that the best of them covers."""
        return np.maximum.reduce([np.zeros(len(self.edges) - 1), *(self.integral(each, 1.0) for each in series)])

    def total(self, series: Sequence[Series]) -> Array:
        """Their summed level in each step. It is NaN where none covers half of it."""
        covered = self.covered(series)
        amounts = sum((self.integral(each, each.values) for each in series), np.zeros(len(covered)))
        return (amounts / np.where(covered >= self.seconds / 2, covered, np.nan)).clip(0)

    def at_edges(self, gauges: Sequence[Series]) -> Array:
        """Their sum at each edge."""
        times = self.edges - self.edges[0]
        own = (np.interp(times, each.end - self.edges[0], each.values) for each in gauges)
        is_alive = ((self.edges >= each.begin[0]) & (self.edges <= each.end[-1]) for each in gauges)
        return sum(map(np.multiply, own, is_alive), np.zeros(len(times)))
