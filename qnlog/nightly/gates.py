"""The limits that a day must keep."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

from qnlog.checks.status import Status
from qnlog.formatting import duration, listing, percent, shorten
from qnlog.labels import Label
from qnlog.model.goals import Measure
from qnlog.nightly.comparison import Comparison
from qnlog.nightly.history import Record
from qnlog.nightly.track_record import TrackRecord, TrackStatus
from qnlog.options import parse_goal


class GateStatus(Label):
    PASSED = "passed"
    FAILED = "failed"
    UNKNOWN = "unknown"


Outcome = tuple[GateStatus, float | None, str]


@dataclass(frozen=True)
class Gate:
    """`unknown` where the log cannot tell, which is pointed out but fails nothing."""

    gate: str
    status: GateStatus
    limit: float | None
    value: float | None
    detail: str


@dataclass(frozen=True)
class GatedDay:
    """`balance` is the verdict in words, and `measured` is what the day showed of each target."""

    record: Record
    balance: str
    comparison: Comparison
    share_set_aside: float
    measured: Mapping[str, float | None]
    track: TrackRecord


@dataclass(frozen=True)
class GateKind:
    """`wanted` says in words which limits it `accepts`. `example` is one, as the config file has it."""

    check: Callable[[GatedDay, Any], Outcome]
    accepts: Callable[[Any], bool]
    wanted: str
    example: str


def check_gates(limits: Mapping[str, Any], day: GatedDay) -> tuple[Gate, ...]:
    gates = []
    for name in (name for name in GATES if name in limits):
        status, value, detail = GATES[name].check(day, limits[name])
        gates.append(Gate(name, status, limits[name] if is_share(limits[name], inf) else None, value, detail))
    return tuple(gates)


def is_share(value: object, most: float = 1) -> bool:
    """80 for 80% would be a gate that never closes."""
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= most


def _flow_balance(day: GatedDay, limit: bool | str) -> Outcome:
    has_failed = day.record.status == Status.VIOLATED or (limit == Status.HELD and day.record.status != Status.HELD)
    return GateStatus.FAILED if has_failed else GateStatus.PASSED, None, day.balance


def _peak_utilization(day: GatedDay, limit: float) -> Outcome:
    peaks = {
        name: each.peak_utilization for name, each in day.record.devices.items() if each.peak_utilization is not None
    }
    if not peaks:
        return GateStatus.UNKNOWN, None, "No device has a utilization. Give [servers] in the config."
    names = sorted(peaks, key=lambda name: -peaks[name])
    over = [name for name in names if peaks[name] > limit]
    where = listing([f"{percent(peaks[name])} at {shorten(name, 32)}" for name in over or names[:1]], longest=64)
    return (
        GateStatus.FAILED if over else GateStatus.PASSED,
        peaks[names[0]],
        f"Utilization peaked at {where}; the limit is {percent(limit)}.",
    )


def _headroom(day: GatedDay, limit: float) -> Outcome:
    if day.record.headroom is None:
        return GateStatus.UNKNOWN, None, "The log shows no capacity, and so no headroom. Give [servers] in the config."
    room = percent(max(day.record.headroom, 0))
    detail = f"At the busiest time there was room for {room} more; the least is {percent(limit)}."
    return GateStatus.FAILED if day.record.headroom < limit else GateStatus.PASSED, day.record.headroom, detail


def _demand_growth(day: GatedDay, limit: float) -> Outcome:
    if not day.comparison.against:
        return GateStatus.PASSED, None, "There is no history to compare with yet."
    shifts = {name: each.demand for name, each in day.comparison.devices.items()}
    growths = {name: shift.change for name, shift in shifts.items() if shift.change is not None}
    if not growths:
        return GateStatus.UNKNOWN, None, "No device has a demand both now and before."

    def is_beyond_chance(name: str) -> bool:
        device = day.record.devices[name]
        margin = device.margin or (2 / max(device.completions, 1) ** 0.5 if device.completions is not None else 0.0)
        return growths[name] > margin

    names = sorted(growths, key=lambda name: -growths[name])
    over = [name for name in names if growths[name] > limit and is_beyond_chance(name)]
    where = listing([f"{growths[name]:+.0%} at {shorten(name, 32)}" for name in over or names[:1]], longest=64)
    by_chance = ", which could be chance" if growths[names[0]] > limit and not over else ""
    detail = f"Demand is {where} against the usual{by_chance}; the limit is {limit:+.0%}."
    return GateStatus.FAILED if over else GateStatus.PASSED, growths[(over or names)[0]], detail


def _rows_set_aside(day: GatedDay, limit: float) -> Outcome:
    share = day.share_set_aside
    return (
        GateStatus.FAILED if share > limit else GateStatus.PASSED,
        share,
        f"{percent(share)} of the rows were unreadable; the limit is {percent(limit)}.",
    )


def _track_record(day: GatedDay, limit: float | bool) -> Outcome:
    """With a share for its limit, a smaller miss is a finding and no more."""
    track = day.track
    if track.status == TrackStatus.NOT_POSSIBLE:
        return GateStatus.UNKNOWN if day.comparison.against else GateStatus.PASSED, None, track.summary
    has_failed = track.miss is not None and (limit is True or track.miss > limit)
    return (
        GateStatus.FAILED if has_failed else GateStatus.PASSED,
        track.miss or track.response_time.error,
        track.summary,
    )


def _target(day: GatedDay, limit: object) -> Outcome:
    goals = [parse_goal(text) for text in targets_of(limit) or day.measured]
    values = {goal: value for goal in goals if (value := day.measured.get(goal.text)) is not None}
    missed = [goal for goal, value in values.items() if value > goal.limit]
    if not missed and (not goals or len(values) < len(goals)):
        return GateStatus.UNKNOWN, None, "The log does not time each job, so it shows no percentiles, waits or losses."
    shown = [
        f"{(percent if goal.measure == Measure.LOST else duration)(values[goal])} against {goal.text}"
        for goal in missed or goals
    ]
    detail = f"The day measured {listing(shown, longest=80)}."
    return GateStatus.FAILED if missed else GateStatus.PASSED, values[(missed or goals)[0]], detail


def targets_of(limit: object) -> list[str]:
    """Those that the gate names itself. With `true`, it holds the config's own."""
    return [limit] if isinstance(limit, str) else list(limit) if isinstance(limit, list) else []


def _is_target(limit: object) -> bool:
    return limit is True or (bool(targets_of(limit)) and all(isinstance(each, str) for each in targets_of(limit)))


def _on_a_share(check: Callable[[GatedDay, float], Outcome], example: float, most: float = 1) -> GateKind:
    return GateKind(check, partial(is_share, most=most), f"a share, such as {example}", str(example))


# By key of [gates]. The config's reader, `qnlog init` and each night all go by this table.
GATES = {
    "flow_balance": GateKind(
        _flow_balance, lambda limit: limit is True or limit == "held", 'true, false or "held"', "true"
    ),
    "peak_utilization": _on_a_share(_peak_utilization, 0.8),
    "least_headroom": _on_a_share(_headroom, 0.25, most=10),
    "demand_growth": _on_a_share(_demand_growth, 0.25, most=10),
    "track_record": GateKind(
        _track_record, lambda limit: limit is True or is_share(limit, 10), "true, false or a share such as 0.25", "true"
    ),
    "target": GateKind(_target, _is_target, 'true, or targets such as ["p95=500ms"]', '["p95=500ms"]'),
    "rows_set_aside": _on_a_share(_rows_set_aside, 0.01),
}
