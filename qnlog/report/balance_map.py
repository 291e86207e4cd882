"""The device-by-window map of flow balance."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from qnlog.checks.findings import Finding
from qnlog.engine.rows import Array, begins_run, runs_of
from qnlog.formatting import instant, percent, shorten
from qnlog.measure.time.profile import FEW_VISITS
from qnlog.report.table_cells import busiest_first
from qnlog.results import LogResult

_MAX_ROWS = 20
_MAX_COLUMNS = 200
# From least to most alarming: where cells are joined, the later state wins. Each is a class in report.css.
_MEANINGS = {
    "unchecked": "arrivals or completions not logged",
    "few": f"under {FEW_VISITS} jobs",
    "balanced": "within {tolerance}",
    "wobble": "beyond {tolerance}, but no lasting backlog",
    "draining": "backlog draining",
    "unknown": "out of balance, cause unknown",
    "missing_events": "lines missing",
    "losses": "jobs dropped",
    "overload": "overload",
}
_STATES = list(_MEANINGS)


@dataclass(frozen=True)
class Run:
    """Neighboring windows in one state. `left` and `width` are percentages of the period."""

    state: str
    left: float
    width: float


@dataclass(frozen=True)
class BalanceMap:
    rows: list[tuple[str, list[Run]]]
    meanings: dict[str, str]
    times: list[str]


def balance_map(analysis: LogResult) -> BalanceMap:
    period, windows = analysis.period, analysis.windows.iloc[:: len(analysis.devices)]
    starts = (windows["window_start"] - period.start).dt.total_seconds().to_numpy()
    edges = np.append(starts, period.seconds)
    states = _states(analysis, edges)
    with_findings = [finding.device for finding in analysis.flow_balance.findings]
    names = list(dict.fromkeys([*with_findings, *busiest_first(analysis.devices).index]))
    rows = [(shorten(name, 32), states[name]) for name in names]
    if len(rows) > _MAX_ROWS:
        rest = [row for _, row in rows[_MAX_ROWS - 1 :]]
        rows[_MAX_ROWS - 1 :] = [(f"worst of {len(rest):,} others", np.max(rest, axis=0))]

    firsts = np.arange(0, len(starts), -(-len(starts) // _MAX_COLUMNS))
    places = np.append(starts[firsts], period.seconds) / period.seconds * 100
    drawn = [(name, _runs(np.maximum.reduceat(row, firsts), places)) for name, row in rows]
    used, tolerance = {run.state for _, runs in drawn for run in runs}, percent(analysis.flow_balance.tolerance)
    meanings = {state: text.format(tolerance=tolerance) for state, text in _MEANINGS.items() if state in used}
    return BalanceMap(drawn, meanings, [instant(each, period.start, period.end) for each in (period.start, period.end)])


def spans_of(finding: Finding, analysis: LogResult) -> list[tuple[datetime, datetime]]:
    """When it was felt. Losses that recur for days are one finding, but only some of its windows lost many jobs."""
    windows = analysis.windows[analysis.windows["device"] == finding.device]
    windows = windows[(windows["window_end"] > finding.start) & (windows["window_start"] < finding.end)]
    drops, arrivals = (windows[each].to_numpy(float, na_value=np.nan) for each in ("drops", "arrivals"))
    is_losing = drops > analysis.flow_balance.tolerance * arrivals
    if finding.cause != "losses" or not is_losing.any():
        return [(finding.start, finding.end)]
    starts, ends = windows["window_start"].tolist(), windows["window_end"].tolist()
    return [(max(starts[first], finding.start), min(ends[end - 1], finding.end)) for first, end in runs_of(is_losing)]


def _states(analysis: LogResult, edges: Array) -> dict[str, Array]:
    arrivals, completions, imbalance = (
        analysis.windows[column].to_numpy(float, na_value=np.nan).reshape(-1, len(analysis.devices)).T
        for column in ("arrivals", "completions", "imbalance")
    )
    jobs = np.maximum(arrivals, completions)
    tests = [np.isnan(jobs), jobs < FEW_VISITS, np.abs(imbalance) <= analysis.flow_balance.tolerance]
    by_device = np.select(tests, range(len(tests)), _STATES.index("wobble"))
    states = dict(zip(analysis.devices.index, by_device, strict=True))
    origin = analysis.period.start.timestamp()
    for finding in analysis.flow_balance.findings:
        row = states.setdefault(finding.device, np.full(len(edges) - 1, _STATES.index("balanced")))
        spans = [(finding.cause.value, *span) for span in spans_of(finding, analysis)]
        spans += [("draining", finding.start, finding.cleared)] if finding.cleared else []
        for state, since, until in spans:
            # Rounding must not spill a finding into the window next to it.
            start, end = since.timestamp() - origin + 1e-5, until.timestamp() - origin - 1e-5
            touched = (edges[:-1] < end) & (edges[1:] > start)
            row[touched] = np.maximum(row[touched], _STATES.index(state))
    return states


def _runs(states: Array, places: Array) -> list[Run]:
    firsts = np.flatnonzero(begins_run(states))
    widths = np.diff(np.append(places[firsts], 100))
    return [
        Run(_STATES[states[first]], round(float(places[first]), 2), round(float(width), 2))
        for first, width in zip(firsts, widths, strict=True)
    ]
