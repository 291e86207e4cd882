"""The limits that a day must keep."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from qnlog.nightly.comparison import Comparison
from qnlog.nightly.history import Record
from qnlog.wording import listing, percent, shorten

GateStatus = Literal["passed", "failed", "unknown"]
Outcome = tuple[GateStatus, float | None, str]


@dataclass(frozen=True)
class Gate:
    """`unknown` where the log cannot tell, which is pointed out but fails nothing."""

    gate: str
    status: GateStatus
    limit: float | None
    value: float | None
    detail: str


def check_gates(
    limits: Mapping[str, Any], day: Record, balance: str, comparison: Comparison, share_set_aside: float
) -> tuple[Gate, ...]:
    """`balance` is the verdict in words."""
    checks = {
        "flow_balance": lambda limit: _flow_balance(day, balance, limit),
        "peak_utilization": lambda limit: _peak_utilization(day, limit),
        "least_headroom": lambda limit: _headroom(day, limit),
        "demand_growth": lambda limit: _demand_growth(day, comparison, limit),
        "rows_set_aside": lambda limit: _rows_set_aside(share_set_aside, limit),
    }
    gates = []
    for name in (name for name in checks if name in limits):
        status, value, detail = checks[name](limits[name])
        gates.append(Gate(name, status, None if name == "flow_balance" else limits[name], value, detail))
    return tuple(gates)


def _flow_balance(day: Record, balance: str, limit: bool | str) -> Outcome:
    has_failed = day.status == "violated" or (limit == "held" and day.status != "held")
    return "failed" if has_failed else "passed", None, balance


def _peak_utilization(day: Record, limit: float) -> Outcome:
    peaks = {name: each.peak_utilization for name, each in day.devices.items() if each.peak_utilization is not None}
    if not peaks:
        return "unknown", None, "No device has a utilization. Give [servers] in the config."
    names = sorted(peaks, key=lambda name: -peaks[name])
    over = [name for name in names if peaks[name] > limit]
    where = listing([f"{percent(peaks[name])} at {shorten(name, 32)}" for name in over or names[:1]], longest=64)
    return (
        "failed" if over else "passed",
        peaks[names[0]],
        f"Utilization peaked at {where}; the limit is {percent(limit)}.",
    )


def _headroom(day: Record, limit: float) -> Outcome:
    if day.headroom is None:
        return "unknown", None, "The log shows no capacity, and so no headroom. Give [servers] in the config."
    detail = (
        f"At the busiest time there was room for {percent(max(day.headroom, 0))} more; the least is {percent(limit)}."
    )
    return "failed" if day.headroom < limit else "passed", day.headroom, detail


def _demand_growth(day: Record, comparison: Comparison, limit: float) -> Outcome:
    if not comparison.against:
        return "passed", None, "There is no history to compare with yet."
    shifts = {name: each.demand for name, each in comparison.devices.items()}
    growths = {name: shift.change for name, shift in shifts.items() if shift.change is not None}
    if not growths:
        return "unknown", None, "No device has a demand both now and before."

    def is_beyond_chance(name: str) -> bool:
        device = day.devices[name]
        margin = device.margin or (2 / max(device.completions, 1) ** 0.5 if device.completions is not None else 0.0)
        return growths[name] > margin

    names = sorted(growths, key=lambda name: -growths[name])
    over = [name for name in names if growths[name] > limit and is_beyond_chance(name)]
    where = listing([f"{growths[name]:+.0%} at {shorten(name, 32)}" for name in over or names[:1]], longest=64)
    by_chance = ", which could be chance" if growths[names[0]] > limit and not over else ""
    detail = f"Demand is {where} against the usual{by_chance}; the limit is {limit:+.0%}."
    return "failed" if over else "passed", growths[(over or names)[0]], detail


def _rows_set_aside(share: float, limit: float) -> Outcome:
    return (
        "failed" if share > limit else "passed",
        share,
        f"{percent(share)} of the rows were unreadable; the limit is {percent(limit)}.",
    )
