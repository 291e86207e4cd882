"""Homogeneous arrivals: jobs enter at random, however many are in the system."""

import numpy as np

from qnlog.checks.evidence import Assumption, Evidence, contrast, is_above_usual
from qnlog.checks.status import Status
from qnlog.engine.rows import SECOND, Array, begins_run
from qnlog.engine.searching import places_in
from qnlog.formatting import duration, number, percent
from qnlog.measure.devices.service_times import MIN_VISITS
from qnlog.measure.time.sample import OUTSIDE, Detail
from qnlog.thresholds import ERRORS_OUT, NOTABLE_EFFECT, SECOND_DIFFERENCE_VARIANCE

# Counts that vary twice as much as random ones about double the waits.
_MAX_DISPERSION = 2.0
# Gaps whose squared coefficient of variation is under this come from a schedule, not from chance.
_REGULAR = 0.6
# Bursts show only in bins about as long as they are, so several widths are tried.
_JOBS_IN_A_BIN = (5, 20, 80, 320)
# With fewer, a variance is in doubt by a third or more.
_MIN_BINS = 40
_HOUR = 3600
_EFFECTS: dict[Status, str] = {
    Status.HELD: "The load can be treated as steady within each stretch of the period.",
    Status.VIOLATED: "Bursts queue up at loads that would be safe if steady; "
    "waits are scaled to match, but leave headroom.",
    Status.INCONCLUSIVE: "Bursts, if there are any, would make waits longer than predicted.",
}
_FEWER_WHEN_FULL = "An open model overstates waits as load grows; if users wait for their replies, pass --users."
_MORE_WHEN_FULL = "Retries or bursts feed a backlog, so the system may tip over before its ceiling."
# The longest gaps are pauses, which would hide the regularity of the rest.
_SHARE_OF_GAPS_KEPT = 0.99


def check_arrivals(evidence: Evidence) -> Assumption:
    times, names = _entries(evidence)
    if len(times) < MIN_VISITS:
        why = "There are too few arrivals to judge." if len(times) else "The log has no arrival times."
        return Assumption(Status.INCONCLUSIVE, (), _EFFECTS[Status.INCONCLUSIVE], why)
    measurement = evidence.measurement
    longest = max(_HOUR, np.nan_to_num(measurement.system.rates(measurement.grid).response_time))
    found = dispersions(times, evidence.detail, max(measurement.timestamp_seconds, _tick(times)), longest)
    if not found:
        return Assumption(
            Status.INCONCLUSIVE, (), _EFFECTS[Status.INCONCLUSIVE], "The clock is too coarse to show bursts."
        )
    dispersion, error, seconds = max(found, key=lambda each: each[0] - ERRORS_OUT * each[1])
    counted = f"Arrivals in {duration(seconds)} varied {number(dispersion)} times as much as random ones, trends aside."
    if dispersion > max(_MAX_DISPERSION, 1 + ERRORS_OUT * error):
        return Assumption(Status.VIOLATED, names, _EFFECTS[Status.VIOLATED], counted)
    if evidence.is_closed:
        return Assumption(
            Status.HELD, (), "Users arrive less as more of them wait, which the closed model allows for.", counted
        )
    gaps = np.diff(times)
    gaps = gaps[gaps < np.quantile(gaps, _SHARE_OF_GAPS_KEPT) + 1]
    if gaps.var() < _REGULAR * gaps.mean() ** 2:
        return Assumption(
            Status.HELD, (), "Regular arrivals wait less than random ones, and waits are scaled to match.", counted
        )

    by_load = _against_jobs_present(times, evidence) if not measurement.timestamp_seconds else None
    if by_load is None:
        return Assumption(Status.HELD, (), _EFFECTS[Status.HELD], counted)
    change = f"{percent(abs(by_load[0]))} {'more' if by_load[0] > 0 else 'fewer'}"
    text = f"{counted} {change} came while the system was fuller than usual."
    if by_load[1] == Status.VIOLATED:
        return Assumption(Status.VIOLATED, names, _MORE_WHEN_FULL if by_load[0] > 0 else _FEWER_WHEN_FULL, text)
    return Assumption(by_load[1], (), _EFFECTS[by_load[1]], text)


# Beside the main entry, a device that takes in less is not named as one.
_MIN_SHARE_OF_ENTRIES = 0.1
# More devices add time and words, and hardly change the verdict.
_MAX_ENTRIES = 10


def _entries(evidence: Evidence) -> tuple[Array, tuple[str, ...]]:
    """When jobs entered the system, and the devices that they came to first."""
    detail, system = evidence.detail, evidence.measurement.system
    firsts = sorted(((jobs, to) for (source, to), jobs in detail.routes.items() if source == OUTSIDE), reverse=True)
    names = tuple(detail.names[to] for jobs, to in firsts if jobs >= firsts[0][0] * _MIN_SHARE_OF_ENTRIES)[
        :_MAX_ENTRIES
    ]
    if np.isnan(system.arrived[0]):
        return np.array([], np.int64), names
    if detail.jobs is not None:
        return detail.jobs["begin"], names or (system.counted_at or "",)
    if (levels := detail.levels.get(system.counted_at or "")) is None:
        return np.array([], np.int64), names
    return np.repeat(levels["time"], levels["arrivals"].astype(int)), (system.counted_at or "",)


# A fine clock ties fewer arrivals than this.
_SHARE_TIED_BY_A_TICK = 0.01


def _tick(times: Array) -> float:
    """What all the timestamps are a multiple of, where many of them are the same."""
    gaps = np.diff(times)
    return min(float(np.gcd.reduce(gaps)) / SECOND, 1.0) if (gaps == 0).mean() > _SHARE_TIED_BY_A_TICK else 0.0


# So many of the largest second differences may be steps in the load, each of which makes two.
_STEPS_IN_LOAD = 4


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
        if (bins := detail.run_length // width) < 3 or (bins - 2) * len(detail.run_starts) < _MIN_BINS:
            continue
        if found and width > longest * SECOND:
            break
        edges = detail.run_starts[:, None] + width * np.arange(bins + 1)
        counts = np.diff(np.searchsorted(times, edges))
        squares = np.sort(np.diff(counts, 2).reshape(-1) ** 2.0)
        squares[-_STEPS_IN_LOAD:] = squares[-_STEPS_IN_LOAD - 1]
        relative_error = np.sqrt(4 * (counts**2.0).mean() / max(counts.mean(), 1e-9) ** 2 / len(squares))
        found.append(
            (
                float(squares.mean() / SECOND_DIFFERENCE_VARIANCE / max(counts.mean(), 1e-9)),
                float(relative_error),
                width / SECOND,
            )
        )
    return found


def _against_jobs_present(times: Array, evidence: Evidence) -> tuple[float, Status] | None:
    detail, whole = evidence.detail, evidence.measurement.whole_requests
    flows = [whole] if whole and whole.name in detail.levels else evidence.busiest[:_MAX_ENTRIES]
    names = [flow.name for flow in flows if flow.name in detail.levels and not np.isnan(flow.area[0])]
    if not names:
        return None
    # They come in sorted runs, which a stable sort merges far quicker than np.unique hashes them.
    instants = np.sort(np.concatenate([times, *(detail.levels[name]["time"] for name in names)]), kind="stable")
    instants = instants[begins_run(instants)]
    seconds = np.diff(instants, prepend=instants[0]) / SECOND
    # The time between two runs of a sample was not watched.
    seconds[np.diff(np.searchsorted(detail.run_starts, instants, side="right"), prepend=0) > 0] = 0
    if hours := evidence.measurement.opening_hours:
        # Nobody comes to an empty system that is closed, which is no sign that a full one draws retries.
        seconds = np.minimum(seconds, hours.seconds_between(np.append(instants[0], instants)))
    present = sum(detail.present_before(name, instants) for name in names)
    arrivals = np.bincount(places_in(instants, times), minlength=len(instants))
    found = contrast(1.0 * arrivals, is_above_usual(np.asarray(present), seconds), detail.stratum(instants), seconds)
    return None if found is None else (found.change, found.status(NOTABLE_EFFECT))
