"""How many servers a device has, where only arrivals and completions were logged."""

import numpy as np

from qnlog.measure.servers import Servers, highest_level, lower_limit
from qnlog.measure.sweep import Histogram
from qnlog.stream.rows import Array

_MOST_SERVERS_TRIED = 1024
_LEAST_VISITS = 30
# Twice the log-likelihood ratio by which a queue must explain the log better than a pure delay does.
_CLEARLY_BETTER = 25
# Among counts whose log-likelihoods are this close, the smallest is taken.
_AS_GOOD = 1
_MOST_RATE_MISFIT = 0.04


def infer_from_presence(histogram: Histogram) -> Servers:
    seconds, completions = histogram["seconds"], histogram["completions"]
    peak = highest_level(seconds)
    if peak <= 1:
        return lower_limit(peak)
    if completions.sum() < _LEAST_VISITS:
        return Servers(1, "assumed", 1)
    candidates = np.arange(1, min(peak - 1, _MOST_SERVERS_TRIED) + 1)
    seconds_with_at_least = np.cumsum(seconds[::-1])[::-1][1:]
    busy_time = np.cumsum(seconds_with_at_least)[candidates - 1]
    if histogram["finders"].sum() >= max(_LEAST_VISITS, completions.sum() / 2):
        count = _fit_stays(histogram, candidates, busy_time / completions.sum())
        return Servers(count, "stays") if count else lower_limit(peak)
    return _fit_rates(histogram, candidates, busy_time) or lower_limit(peak)


def _fit_stays(histogram: Histogram, candidates: Array, service_times: Array) -> int | None:
    """A job that finds fewer than m others stays one service time; each one more adds a service time over m."""
    found = np.flatnonzero(histogram["finders"])
    finders, total, squares = (histogram[name][found] for name in ("finders", "stay", "stay_squared"))
    if not total.any():
        return None
    mean = total / finders

    def misfit(expected: Array | float) -> float:
        return float(finders @ (np.log(expected) + mean / expected))

    fits = zip(candidates, service_times, strict=True)
    scores = np.array([misfit(service * np.maximum(1, (found + 1) / count)) for count, service in fits])
    overall = total.sum() / finders.sum()
    variability = max(squares.sum() / finders.sum() / overall**2 - 1, 0.01)
    if 2 * (misfit(overall) - scores.min()) < _CLEARLY_BETTER * variability:
        return None
    # Whatever the order of service, one server shows in the second job's being slowed by the first.
    if list(found[:2]) == [0, 1] and finders[:2].min() >= _LEAST_VISITS:
        error = np.sqrt(((squares / finders - mean**2).clip(0) / finders)[:2].sum())
        if mean[1] - mean[0] > max(0.25 * mean[0], 4 * error):
            return 1
    return int(candidates[np.argmax(scores <= scores.min() + _AS_GOOD * min(variability, 1))])


def _fit_rates(histogram: Histogram, candidates: Array, busy_time: Array) -> Servers | None:
    """The completion rate rises with the jobs present until every server is at work."""
    seconds, completions = histogram["seconds"][1:], histogram["completions"][1:]
    present = np.arange(1, len(seconds) + 1)
    total = completions.sum()
    log_at_work = np.cumsum(completions * np.log(present))
    beyond = total - np.cumsum(completions)
    likelihood = (log_at_work + beyond * np.log(present))[candidates - 1] - total * np.log(busy_time)
    as_delay = log_at_work[-1] - total * np.log(seconds @ present)
    if 2 * (likelihood.max() - as_delay) < _CLEARLY_BETTER:
        return None
    if _has_one_server(histogram):
        return Servers(1, "rates")
    count = int(candidates[np.argmax(likelihood >= likelihood.max() - _AS_GOOD)])
    # Unless service is near exponential, the rates depart from that shape and the count cannot be trusted.
    expected = np.minimum(present, count) * seconds * total / busy_time[count - 1]
    misfit = np.abs(np.cumsum(completions - expected)).max()
    fits = misfit <= _MOST_RATE_MISFIT * total / 2 + np.sqrt(total) / 2
    gaps, _, variability = _gaps_after(histogram, slice(count, None))
    is_exponential = abs(variability - 1) <= 0.15 + 6 / np.sqrt(max(gaps, 1))
    return Servers(count, "rates") if fits and is_exponential else Servers(count, "assumed", 1)


def _has_one_server(histogram: Histogram) -> bool:
    """With one server, the work until the next completion is one service time, however many jobs the last one left."""
    (emptied, after_none, _), (left_one, after_one, _), (queued, after_more, variability) = (
        _gaps_after(histogram, left) for left in (slice(0, 1), slice(1, 2), slice(2, None))
    )
    if min(emptied, left_one, queued) < _LEAST_VISITS or not after_more:
        return False
    allowed = min(0.1 + 2 * np.sqrt(max(variability, 0) / min(emptied, left_one, queued)), 0.25)
    return bool(max(abs(after_none / after_more - 1), abs(after_one / after_more - 1)) < allowed)


def _gaps_after(histogram: Histogram, left: slice) -> tuple[float, float, float]:
    """The count, mean and squared coefficient of variation of the gaps after completions that left so many jobs."""
    gaps, seconds, squares = (histogram[f"{name}_after"][left].sum() for name in ("gaps", "gap_seconds", "gap_squares"))
    return (gaps, seconds / gaps, gaps * squares / seconds**2 - 1) if gaps and seconds else (gaps, 0.0, 1.0)
