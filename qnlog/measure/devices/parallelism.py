"""How many servers a device has, where only arrivals and completions were logged."""

import numpy as np

from qnlog.engine.rows import Array
from qnlog.measure.devices.servers import Servers, ServersBasis, highest_level, lower_limit
from qnlog.measure.time.sweep import Histogram
from qnlog.thresholds import ERRORS_OUT, MIN_SAMPLE

_MAX_SERVERS_TRIED = 1024
# Twice the log-likelihood ratio by which a queue must explain the log better than a pure delay does.
_CLEARLY_BETTER = 25
# Among counts whose log-likelihoods are this close, the smallest is taken.
_AS_GOOD = 1
# The share of completions by which nearly exponential service may stray from the shape of a queue.
_MAX_RATE_MISFIT = 0.04
# Rates by queue length need many more visits than stays do.
_VISITS_TO_SHOW_SHARING = 1000
# Jobs that slow each other less could as well be at a delay.
_MIN_SLOWDOWN = 1.1
# Rounded timestamps put about this share of jobs out of turn.
_MAX_SHARE_AHEAD = 0.002
# Fitted to simulated queues; see `_count_despite_variability`.
_ALLOWANCE = 0.25
_STAY_SUMS = ("finders", "stay", "stay_squared")
# Busier servers are too seldom idle to be counted.
_MAX_UTILIZATION_SHOWN = 0.93


def infer_from_presence(histogram: Histogram, gained: Array, arrivals: float) -> Servers:
    """`gained` counts the visits that got at least 0, 1, 2... places ahead. `arrivals` is their variability."""
    seconds, completions = histogram["seconds"], histogram["completions"]
    peak = highest_level(seconds)
    if peak <= 1:
        return lower_limit(peak)
    if completions.sum() < MIN_SAMPLE:
        return Servers(1, ServersBasis.ASSUMED, 1)
    candidates = np.arange(1, min(peak - 1, _MAX_SERVERS_TRIED) + 1)
    seconds_with_at_least = np.cumsum(seconds[::-1])[::-1][1:]
    busy_time = np.cumsum(seconds_with_at_least)[candidates - 1]
    if histogram["finders"].sum() >= max(MIN_SAMPLE, completions.sum() / 2):
        count = _fit_stays(histogram, candidates, busy_time / completions.sum())
        if count and (in_turn := _count_by_order(seconds, gained)):
            return Servers(in_turn, ServersBasis.STAYS)
        is_passed = count and gained[min(count, len(gained) - 1)] > _MAX_SHARE_AHEAD * gained[0]
        if count and count > 1 and (is_passed or _is_slowed_in_company(histogram, count)):
            # Jobs are not taken in order, so their stays mislead and only the rates can tell.
            return Servers(_likeliest_count(histogram, candidates, busy_time)[0], ServersBasis.RATES)
        return Servers(count, ServersBasis.STAYS) if count else lower_limit(peak)
    return _fit_rates(histogram, candidates, busy_time, arrivals) or lower_limit(peak)


# Below the server count, each place gained is only a few times rarer than the one before.
_CLIFF = 50
# With all servers at work, about one job in `count` passes all the others; one such part of that must show.
_CLIFF_PARTS = 5


def _count_by_order(seconds: Array, gained: Array) -> int | None:
    """Where service varies, many jobs pass all the others in service, and none passes one more."""
    for count in range(2, min(len(seconds), len(gained))):
        if gained[count] <= gained[count - 1] / _CLIFF:
            with_all_at_work = gained[0] * seconds[count - 1 :].sum() / seconds.sum()
            is_cliff = gained[count - 1] >= max(MIN_SAMPLE, with_all_at_work / count / _CLIFF_PARTS)
            return count if is_cliff and seconds[count + 1 :].any() else None
    return None


# A smaller slowing is within the drift of service over a log.
_SLOWED_IN_COMPANY = 0.05


def _is_slowed_in_company(histogram: Histogram, count: int) -> bool:
    """Taken in order, a job that finds the last server free stays no longer than one that finds more free."""
    sums = [[histogram[name][part].sum() for part in (slice(count - 1), count - 1)] for name in _STAY_SUMS]
    finders, total, squares = np.array(sums)
    if finders.min() < MIN_SAMPLE:
        return False
    mean = total / finders
    error = np.sqrt(((squares / finders - mean**2).clip(0) / finders).sum())
    return bool(mean[1] - mean[0] > max(_SLOWED_IN_COMPANY * mean[0], ERRORS_OUT * error))


# Constant stays would make any difference look certain.
_MIN_VARIABILITY = 0.01
# At one server a second job stays at least half as long again; half of that must show.
_SLOWED_BY_ONE = 0.25


def _fit_stays(histogram: Histogram, candidates: Array, service_times: Array) -> int | None:
    """A job that finds fewer than m others stays one service time; each one more adds a service time over m."""
    found = np.flatnonzero(histogram["finders"])
    finders, total, squares = (histogram[name][found] for name in _STAY_SUMS)
    if not total.any():
        return None
    mean = total / finders

    def misfit(expected: Array | float) -> float:
        return float(finders @ (np.log(expected) + mean / expected))

    fits = zip(candidates, service_times, strict=True)
    scores = np.array([misfit(service * np.maximum(1, (found + 1) / count)) for count, service in fits])
    overall = total.sum() / finders.sum()
    variability = max(squares.sum() / finders.sum() / overall**2 - 1, _MIN_VARIABILITY)
    if 2 * (misfit(overall) - scores.min()) < _CLEARLY_BETTER * variability:
        return None
    # Whatever the order of service, one server shows in the second job's being slowed by the first.
    if list(found[:2]) == [0, 1] and finders[:2].min() >= MIN_SAMPLE:
        error = np.sqrt(((squares / finders - mean**2).clip(0) / finders)[:2].sum())
        if mean[1] - mean[0] > max(_SLOWED_BY_ONE * mean[0], ERRORS_OUT * error):
            return 1
    return int(candidates[np.argmax(scores <= scores.min() + _AS_GOOD * min(variability, 1))])


def _likeliest_count(histogram: Histogram, candidates: Array, busy_time: Array) -> tuple[int, float, float]:
    """The completion rate rises with the jobs present until every server is at work.

    Also gives twice the log-likelihood ratio over a pure delay, and how far the completions stray from that shape.
    """
    seconds, completions = histogram["seconds"][1:], histogram["completions"][1:]
    present = np.arange(1, len(seconds) + 1)
    total = completions.sum()
    log_at_work = np.cumsum(completions * np.log(present))
    beyond = total - np.cumsum(completions)
    likelihood = (log_at_work + beyond * np.log(present))[candidates - 1] - total * np.log(busy_time)
    as_delay = log_at_work[-1] - total * np.log(seconds @ present)
    count = int(candidates[np.argmax(likelihood >= likelihood.max() - _AS_GOOD)])
    expected = np.minimum(present, count) * seconds * total / busy_time[count - 1]
    return count, float(2 * (likelihood.max() - as_delay)), float(np.abs(np.cumsum(completions - expected)).max())


# Gaps count as exponential if their squared coefficient of variation is this near 1, and within chance.
_EXPONENTIAL_WITHIN = 0.05
# Over the root of the gaps, this is about two standard errors of that coefficient.
_VARIABILITY_ERRORS = 5
# Over the root of the completions, this is about the median of Kolmogorov's distance.
_CHANCE_MISFIT = 0.8


def _fit_rates(histogram: Histogram, candidates: Array, busy_time: Array, arrivals: float) -> Servers | None:
    count, evidence, misfit = _likeliest_count(histogram, candidates, busy_time)
    if evidence < _CLEARLY_BETTER:
        return None
    if _has_one_server(histogram) or (count == 1 and _second_job_adds_little(histogram)):
        return Servers(1, ServersBasis.RATES)
    # Unless service is near exponential or shared, the rates depart from their shape.
    gaps, _, variability = _gaps_after(histogram, slice(count, None))
    is_exponential = abs(variability - 1) <= _EXPONENTIAL_WITHIN + _VARIABILITY_ERRORS / np.sqrt(max(gaps, 1))
    total = histogram["completions"].sum()
    if misfit <= np.sqrt(total) * _CHANCE_MISFIT + is_exponential * _MAX_RATE_MISFIT * total / 2:
        return Servers(count, ServersBasis.RATES)
    corrected = _count_despite_variability(histogram, candidates, busy_time, arrivals)
    return Servers(corrected, ServersBasis.RATES) if corrected else Servers(count, ServersBasis.ASSUMED, 1)


# These four bound and shape the allowance, and were fitted to the same simulations.
_MIN_ARRIVAL_VARIABILITY = 0.2
_REGULAR_POWER = 1.25
_VARIABLE_POWER = 0.6
_MIN_SERVICE_VARIABILITY = 0.1


def _count_despite_variability(
    histogram: Histogram, candidates: Array, busy_time: Array, arrivals: float
) -> int | None:
    """The count at which service takes as long while servers are free as it does on the whole.

    Regular service seems slower while servers are free, and variable service faster; the more so under regular
    arrivals. The allowance for that was measured on simulated queues of 2 to 16 servers.
    """
    seconds, completions = histogram["seconds"], histogram["completions"]
    if completions.sum() < _VISITS_TO_SHOW_SHARING:
        return None
    before = np.inf
    for count in candidates[1:].tolist():
        gaps, _, variability = _gaps_after(histogram, slice(count, None))
        if (done_while_free := completions[:count].sum()) < MIN_SAMPLE:
            continue
        if gaps < MIN_SAMPLE:
            return None
        slower = np.log(
            seconds[:count] @ np.arange(count) / done_while_free / (busy_time[count - 1] / completions.sum())
        )
        allowance = _ALLOWANCE / np.clip(arrivals, _MIN_ARRIVAL_VARIABILITY, 1) ** (
            _REGULAR_POWER if variability < 1 else _VARIABLE_POWER
        )
        excess = slower + allowance * seconds[count:].sum() / seconds.sum() * np.log(
            max(variability, _MIN_SERVICE_VARIABILITY)
        )
        if excess < 0:
            return count - int(before < -excess) if np.isfinite(before) or count == 2 else None
        before = excess
    return None


# Sharing overrules the logged starts, so it needs more evidence.
_CLEARLY_SHARED = 4 * _CLEARLY_BETTER


def infer_from_sharing(histogram: Histogram) -> Servers | None:
    """For jobs that all start at once. Shared servers give rates that level off, whatever the service is like."""
    seconds, completions = histogram["seconds"], histogram["completions"]
    peak, total = highest_level(seconds), completions[1:].sum()
    if peak <= 1 or total < _VISITS_TO_SHOW_SHARING:
        return None
    candidates = np.arange(1, min(peak - 1, _MAX_SERVERS_TRIED) + 1)
    busy_time = np.cumsum(np.cumsum(seconds[::-1])[::-1][1:])[candidates - 1]
    count, evidence, _ = _likeliest_count(histogram, candidates, busy_time)
    slowdown = seconds @ np.arange(len(seconds)) / busy_time[count - 1]
    # Servers that were never idle could be any number.
    has_spare = busy_time[count - 1] < _MAX_UTILIZATION_SHOWN * count * seconds.sum()
    is_shown = evidence > _CLEARLY_SHARED and slowdown >= _MIN_SLOWDOWN and has_spare
    return Servers(count, ServersBasis.RATES) if is_shown else None


# A second server would double the rate; variable service alone can add about a third.
_ONE_SERVER_GAIN = 1.35


def _second_job_adds_little(histogram: Histogram) -> bool:
    completions, seconds = histogram["completions"][1:3], histogram["seconds"][1:3]
    return bool(
        completions.min() >= MIN_SAMPLE and completions[1] * seconds[0] < _ONE_SERVER_GAIN * completions[0] * seconds[1]
    )


# Gaps count as alike within this share and two standard errors,
_SAME_GAPS_WITHIN = 0.1
# but never beyond this, as a second server would halve them.
_SAME_GAPS_AT_MOST = 0.25


def _has_one_server(histogram: Histogram) -> bool:
    """With one server, the work until the next completion is one service time, however many jobs the last one left."""
    (emptied, after_none, _), (left_one, after_one, _), (queued, after_more, variability) = (
        _gaps_after(histogram, left) for left in (slice(0, 1), slice(1, 2), slice(2, None))
    )
    if min(emptied, left_one, queued) < MIN_SAMPLE or not after_more:
        return False
    allowed = min(
        _SAME_GAPS_WITHIN + 2 * np.sqrt(max(variability, 0) / min(emptied, left_one, queued)), _SAME_GAPS_AT_MOST
    )
    return bool(max(abs(after_none / after_more - 1), abs(after_one / after_more - 1)) < allowed)


def _gaps_after(histogram: Histogram, left: slice) -> tuple[float, float, float]:
    """The count, mean and squared coefficient of variation of the gaps after completions that left so many jobs."""
    gaps, seconds, squares = (histogram[f"{name}_after"][left].sum() for name in ("gaps", "gap_seconds", "gap_squares"))
    return (gaps, seconds / gaps, gaps * squares / seconds**2 - 1) if gaps and seconds else (gaps, 0.0, 1.0)
