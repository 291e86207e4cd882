"""How far the predictions can be trusted, in sentences and cells that the terminal and the page share."""

from typing import Any

from qnlog.checks.assumptions import CHECKS
from qnlog.forecast.choose.choice import MethodStatus
from qnlog.forecast.choose.trial import WIDE_RANGE
from qnlog.forecast.choose.trust import TrustLevel
from qnlog.forecast.fit.load_shape import Peak
from qnlog.forecast.fit.replay_check import ReplayStatus
from qnlog.formatting import duration, instant, number, percent, rate, shorten
from qnlog.results import LogResult

_LAWS = {
    "littles_law": "Little's law",
    "general_response_time_law": "General response time law",
    "interactive_response_time_law": "Interactive response time law",
}
# Less would print as 0%.
NO_HEADROOM = 0.005


def trust_text(analysis: LogResult) -> str:
    trust = analysis.trust
    return (
        f"No predictions beyond the loads seen: {trust.reason}."
        if trust.level == TrustLevel.NONE
        else f"Trust is {trust.level}: {trust.reason}."
    )


def assumption_cells(analysis: LogResult) -> list[dict[str, str]]:
    return [
        {
            "title": CHECKS[key].title.capitalize(),
            "status": each.status,
            "evidence": each.evidence,
            "effect": each.effect,
        }
        for key, each in analysis.assumptions.items()
    ]


def method_cells(analysis: LogResult) -> list[dict[str, str]]:
    tones = {MethodStatus.REJECTED: "violated", MethodStatus.NOT_POSSIBLE: "inconclusive"}
    return [
        {
            "title": each.method.replace("_", " ").capitalize(),
            "status": each.status.replace("_", " "),
            "tone": tones.get(each.status, "held"),
            "reason": f"{each.reason[0].upper()}{each.reason[1:]}.",
        }
        for each in analysis.methods
    ]


def backtest_text(analysis: LogResult) -> str:
    test = analysis.backtest
    if test.load_ratio is None:
        return f"There is no backtest, as {test.reason}."
    text = (
        f"The chosen method was fitted again on the lighter half of the log, and set against the busiest third, at "
        f"{number(test.load_ratio)} times the load."
    )
    if test.load_ratio >= WIDE_RANGE and (analysis.peak or analysis.is_load_test):
        return text
    return f"{text} The load hardly varied, so this says little about a higher one."


def backtest_cells(analysis: LogResult) -> list[list[str]]:
    test = analysis.backtest
    rows: list[tuple[str, Any, Any]] = [
        ("Response time", test.response_time, duration),
        ("Throughput", test.throughput, rate),
        (f"Utilization of {shorten(test.device or '')}", test.utilization, percent),
    ]
    return [
        [title, write(each.predicted), write(each.measured), f"{each.error:+.1%}"]
        for title, each, write in rows
        if each.error is not None
    ]


def law_cells(analysis: LogResult) -> list[list[str]]:
    """Of the devices, those that disagree, and the busiest."""
    first = next((each for each in analysis.laws if each.device), None)
    return [
        [
            _LAWS[each.law] + (f" at {shorten(each.device)}" if each.device else ""),
            *map(duration, (each.by_law, each.measured)),
            each.meaning or "They agree.",
        ]
        for each in analysis.laws
        if each.device is None or each is first or not each.agrees
    ]


def peak_text(analysis: LogResult) -> str | None:
    peak = analysis.peak
    # An overload was the peak, and a load test is already told of at its top load.
    is_told = analysis.baseline.overload_arrival_rate or analysis.is_load_test
    if peak is None or peak.device is None or peak.headroom is None or is_told:
        return None
    return f"At the peak, {peak_hours(analysis)}, {shorten(peak.device, 32)} was {peak_room(peak)}."


def peak_hours(analysis: LogResult) -> str:
    peak, period = analysis.peak, analysis.period
    assert peak is not None
    if peak.is_daily:
        return f"{peak.start:%H:%M} to {peak.end:%H:%M} each day"
    return " to ".join(instant(each, period.start, period.end) for each in (peak.start, peak.end))


def peak_room(peak: Peak) -> str:
    room = f"room for {percent(peak.headroom)} more" if (peak.headroom or 0) > NO_HEADROOM else "no room for more"
    return f"{percent(peak.utilization)} busy, with {room}"


def replay_text(analysis: LogResult) -> str:
    check = analysis.replay
    if check.status == ReplayStatus.NOT_POSSIBLE:
        return f"The log could not be replayed, as {check.reason}."
    sample = "" if check.share == 1 else f" That is of {percent(check.share)} of the period, in evenly spaced runs."
    return f"With no change, {check.reason}.{sample}"


def replay_cells(analysis: LogResult) -> list[list[str]]:
    check = analysis.replay
    rows = [
        [title, duration(each.predicted), duration(each.measured), f"{each.error:+.1%}"]
        for title, each in (("Mean response time", check.response_time), ("95th percentile", check.p95))
        if each.error is not None
    ]
    if check.lost.error is not None and (check.lost.measured or check.lost.predicted):
        rows.append(
            [
                "Lost",
                percent(check.lost.predicted),
                percent(check.lost.measured),
                f"{100 * check.lost.error:+.1f} points",
            ]
        )
    return rows


def wait_cells(analysis: LogResult, most: int = 10) -> list[list[str]]:
    devices = analysis.devices[analysis.devices["wait"] > 0].sort_values("wait", ascending=False, kind="stable")
    return [
        [shorten(str(name)), duration(wait), *map(duration, tails.values())]
        for name, wait, tails in zip(devices.index, devices["wait"], devices["wait_percentiles"], strict=True)
        if tails
    ][:most]


def bottleneck_move_texts(analysis: LogResult) -> list[str]:
    period = analysis.period
    return [
        f"{' to '.join(instant(at, period.start, period.end) for at in (each.start, each.end))}: "
        f"{shorten(each.device)}, up to {percent(each.utilization)} busy."
        for each in analysis.bottleneck_by_time
    ]


def percentile_cells(analysis: LogResult, most: int = 10) -> list[list[str]]:
    devices = analysis.devices.sort_values("residence_time", ascending=False, kind="stable")
    found = [("Whole jobs", analysis.system.response_time_percentiles), *devices["response_time_percentiles"].items()]
    return [[shorten(str(name)), *map(duration, each.values())] for name, each in found if each][: most + 1]
