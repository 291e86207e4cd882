"""Homogeneous arrivals: jobs enter at random, however many are in the system."""

import numpy as np

from qnlog.checks.evidence import ERRORS_OUT, Assumption, Evidence, Status, contrast, is_above_usual
from qnlog.measure.excerpt import OUTSIDE, Detail
from qnlog.measure.service import LEAST_VISITS
from qnlog.stream.rows import SECOND, Array
from qnlog.wording import duration, number, percent

_MOST_DISPERSION = 2.0
_REGULAR = 0.6
_MOST_CHANGE = 0.2
_JOBS_IN_A_BIN = (5, 20, 80, 320)
_LEAST_BINS = 40
_HOUR = 3600
_EFFECTS: dict[Status, str] = {
    "held": "The load can be treated as steady within each stretch of the period.",
    "violated": "Bursts queue up at loads that would be safe if steady; waits are scaled to match, but leave headroom.",
    "inconclusive": "Bursts, if there are any, would make waits longer than predicted.",
}
_FEWER_WHEN_FULL = "An open model overstates waits as load grows; if users wait for their replies, pass --users."
_MORE_WHEN_FULL = "Retries or bursts feed a backlog, so the system may tip over before its ceiling."


def check_arrivals(evidence: Evidence, is_closed: bool) -> Assumption:
    times, names = _entries(evidence)
    if len(times) < LEAST_VISITS:
        why = "There are too few arrivals to judge." if len(times) else "The log has no arrival times."
        return Assumption("inconclusive", (), _EFFECTS["inconclusive"], why)
    measurement = evidence.measurement
    longest = max(_HOUR, np.nan_to_num(measurement.system.rates(measurement.grid).response_time))
    found = dispersions(times, evidence.detail, max(measurement.stamp_seconds, _tick(times)), longest)
    if not found:
        return Assumption("inconclusive", (), _EFFECTS["inconclusive"], "The clock is too coarse to show bursts.")
    dispersion, error, seconds = max(found, key=lambda each: each[0] - ERRORS_OUT * each[1])
    counted = f"Arrivals in {duration(seconds)} varied {number(dispersion)} times as much as random ones, trends aside."
    if dispersion > max(_MOST_DISPERSION, 1 + ERRORS_OUT * error):
        return Assumption("violated", names, _EFFECTS["violated"], counted)
    if is_closed:
        return Assumption(
            "held", (), "Users arrive less as more of them wait, which the closed model allows for.", counted
        )
    gaps = np.diff(times)
    gaps = gaps[gaps < np.quantile(gaps, 0.99) + 1]
    if gaps.var() < _REGULAR * gaps.mean() ** 2:
        return Assumption(
            "held", (), "Regular arrivals wait less than random ones, and waits are scaled to match.", counted
        )

    by_load = _against_jobs_present(times, evidence) if not measurement.stamp_seconds else None
    if by_load is None:
        return Assumption("held", (), _EFFECTS["held"], counted)
    change = f"{percent(abs(by_load[0]))} {'more' if by_load[0] > 0 else 'fewer'}"
    text = f"{counted} {change} came while the system was fuller than usual."
    if by_load[1] == "violated":
        return Assumption("violated", names, _MORE_WHEN_FULL if by_load[0] > 0 else _FEWER_WHEN_FULL, text)
    return Assumption(by_load[1], (), _EFFECTS[by_load[1]], text)


def _entries(evidence: Evidence) -> tuple[Array, tuple[str, ...]]:
    """When jobs entered the system, and the devices that they came to first."""
    detail, system = evidence.detail, evidence.measurement.system
    firsts = sorted(((jobs, to) for (source, to), jobs in detail.routes.items() if source == OUTSIDE), reverse=True)
    names = tuple(detail.names[to] for jobs, to in firsts if jobs >= firsts[0][0] / 10)[:10]
    if np.isnan(system.arrived[0]):
        return np.array([], np.int64), names
    if detail.jobs is not None:
        return detail.jobs["begin"], names or (system.counted_at or "",)
    if (levels := detail.levels.get(system.counted_at or "")) is None:
        return np.array([], np.int64), names
    return np.repeat(levels["time"], levels["arrivals"].astype(int)), (system.counted_at or "",)


def _tick(times: Array) -> float:
    """What all the stamps are a multiple of, where many of them are the same."""
    gaps = np.diff(times)
    return min(float(np.gcd.reduce(gaps)) / SECOND, 1.0) if (gaps == 0).mean() > 0.01 else 0.0


def dispersions(
    times: Array, detail: Detail, tick: float = 0, longest: float = np.inf
) -> list[tuple[float, float, float]]:
    """For each width of bin: the variance of counts over their mean, its standard error if random, and the seconds.

    Second differences take out a trend, and the largest few are left out, as a step up in load is no burst.
    """
    found: list[tuple[float, float, float]] = []
    gap = detail.run_length * len(detail.run_starts) / len(times)
    for jobs in _JOBS_IN_A_BIN:
        width = max(round(jobs * gap / (step := max(round(tick * SECOND), 1))), 1) * step
        if (bins := detail.run_length // width) < 3 or (bins - 2) * len(detail.run_starts) < _LEAST_BINS:
            continue
        if found and width > longest * SECOND:
            break
        edges = detail.run_starts[:, None] + width * np.arange(bins + 1)
        counts = np.diff(np.searchsorted(times, edges))
        squares = np.sort(np.diff(counts, 2).reshape(-1) ** 2.0)
        squares[-4:] = squares[-5]
        relative_error = np.sqrt(4 * (counts**2.0).mean() / max(counts.mean(), 1e-9) ** 2 / len(squares))
        found.append((float(squares.mean() / 6 / max(counts.mean(), 1e-9)), float(relative_error), width / SECOND))
    return found


def _against_jobs_present(times: Array, evidence: Evidence) -> tuple[float, Status] | None:
    detail, whole = evidence.detail, evidence.measurement.whole_requests
    flows = [whole] if whole and whole.name in detail.levels else evidence.busiest[:10]
    names = [flow.name for flow in flows if flow.name in detail.levels and not np.isnan(flow.area[0])]
    if not names:
        return None
    instants = np.unique(np.concatenate([times, *(detail.levels[name]["time"] for name in names)]))
    seconds = np.diff(instants, prepend=instants[0]) / SECOND
    # The time between two runs of an excerpt was not watched.
    seconds[np.diff(np.searchsorted(detail.run_starts, instants, side="right"), prepend=0) > 0] = 0
    present = sum(detail.present_before(name, instants) for name in names)
    arrivals = np.bincount(np.searchsorted(instants, times), minlength=len(instants))
    found = contrast(1.0 * arrivals, is_above_usual(np.asarray(present), seconds), detail.stratum(instants), seconds)
    return None if found is None else (found.change, found.status(_MOST_CHANGE))
