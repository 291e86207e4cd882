"""A night, or a comparison, in a few lines: as plain text, and as Markdown for chat or mail."""

import re

import pandas as pd

from qnlog.checks.status import Status
from qnlog.formatting import UNKNOWN, count, duration, listing, percent, printable, shorten
from qnlog.nightly.comparison import Comparison
from qnlog.nightly.night import Night
from qnlog.nightly.shift import Shift
from qnlog.nightly.track_record import TrackRecord, TrackStatus
from qnlog.report import answers, sentences
from qnlog.report.terminal import aligned, wrap

_MAX_DEVICES = 15


def headline(night: Night) -> str:
    if failed := night.failed:
        return f"{count(len(failed), 'gate')} failed"
    return (
        "no gate failed"
        if night.analysis.flow_balance.status == Status.HELD
        else "no gate failed, and balance was not confirmed"
    )


def change_sentences(comparison: Comparison) -> list[str]:
    if not comparison.against:
        return ["There are no earlier days to compare with."]
    return list(comparison.findings) or ["Nothing changed by more than 10%, beyond chance and the usual spread."]


def usual_text(comparison: Comparison) -> str:
    days = comparison.against
    return (
        f"The usual is the median of {count(len(days), 'day')}, {' to '.join(dict.fromkeys([days[0], days[-1]]))}."
        if days
        else ""
    )


def _points(night: Night) -> list[str]:
    analysis = night.analysis
    balance = " ".join(sentences.balance_sentences(analysis.flow_balance)[: 2 if analysis.flow_balance.findings else 1])
    gates = [f"Failed {gate.gate}: {balance if gate.gate == 'flow_balance' else gate.detail}" for gate in night.failed]
    return [
        *gates,
        *([] if any(gate.gate == "flow_balance" for gate in night.failed) else [balance]),
        sentences.workload_text(analysis),
        answers.bottleneck_sentences(analysis)[0],
        *_remembered(analysis.devices),
        *(each for each in change_sentences(night.comparison) if each not in [gate.detail for gate in night.failed]),
        *([night.track_record.summary] if night.track_record.status == TrackStatus.FORETOLD else []),
        night.runway.summary,
    ]


def _remembered(devices: pd.DataFrame) -> list[str]:
    sized = devices.dropna(subset="servers_shown_on")
    pools = [f"{shorten(str(x.Index), 32)} had {x.servers} on {x.servers_shown_on}" for x in sized.itertuples()]
    return [f"Load showed no limit, so servers are remembered: {listing(pools, longest=64)}."] if pools else []


def night_text(night: Night) -> str:
    lines = (line for point in _points(night) for line in wrap(point, "  ", "- "))
    return "\n".join([f"{night.day}: {headline(night)}", *lines])


def night_markdown(night: Night) -> str:
    points = (f"- {_as_text(point)}" for point in (*_points(night), *night.cautions))
    return "\n".join([f"**qnlog, {night.day}: {headline(night)}**", "", *points, ""])


def _as_text(sentence: str) -> str:
    """A name from a log must not become a link, markup or a mention."""
    escaped = re.sub(
        r"[\\`*\[\]<>&|~!#@]|(?<![^\W_])_|_(?![^\W_])|^[-+]|:(?=//)|(?<=www)\.|(?<=^\d)[.)](?= )",
        r"\\\g<0>",
        printable(sentence),
    )
    return escaped.replace("\\@", "@\u200b")


def shift_cells(comparison: Comparison) -> list[list[str]]:
    """By device, the costliest first: demand before and now, and the changes."""

    def change(shift: Shift) -> str:
        return UNKNOWN if shift.change is None else f"{shift.change:+.0%}".replace("-0%", "+0%") + "*" * shift.notable

    devices = sorted(
        comparison.devices.items(), key=lambda item: (not item[1].demand.notable, -(item[1].demand.now or 0))
    )
    return [
        [
            shorten(name, 20),
            duration(each.demand.usual),
            duration(each.demand.now),
            *map(change, (each.demand, each.visit_ratio, each.service_time, each.utilization)),
        ]
        for name, each in devices[:_MAX_DEVICES]
    ]


def track_cells(track: TrackRecord) -> list[list[str]]:
    rows = (
        ("Mean response", track.response_time, duration),
        ("p95", track.p95, duration),
        ("Lost", track.lost, percent),
        (f"Busy at {shorten(track.device or '', 32)}", track.utilization, percent),
    )
    return [
        [title, write(each.predicted), write(each.measured), UNKNOWN if each.error is None else f"{each.error:+.1%}"]
        for title, each, write in rows
        if each.predicted or (each.measured and each.predicted is not None)
    ]


def comparison_text(comparison: Comparison) -> str:
    lines = [line for sentence in change_sentences(comparison) for line in wrap(sentence, "  ", "- ")]
    if rows := shift_cells(comparison):
        lines += ["", *aligned(["device", "demand was", "is", "change", "visits", "service", "busy"], rows)]
        lines += ["* over 10%, and beyond chance"] if any("*" in "".join(row[3:]) for row in rows) else []
    return "\n".join(lines)
