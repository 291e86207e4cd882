"""Results as terminal text."""

import textwrap
from collections.abc import Callable, Sequence

import click
import pandas as pd

from qnlog.checks.flow_balance import FlowBalance
from qnlog.report import sentences
from qnlog.results import Analysis, Input, Period
from qnlog.wording import UNKNOWN, duration, instant, number, percent, printable, rate, shorten, whole

WIDTH = 80
WARNINGS_SHOWN = 2
_SCREEN_LINES = 23
_STATUS_COLORS = {"held": "green", "violated": "red", "inconclusive": "yellow"}


def report_text(analysis: Analysis) -> str:
    """The verdict, within one screen: the tables give way as the sentences and warnings grow."""
    balance = analysis.flow_balance
    details = sentences.balance_sentences(balance)[1:] if balance.findings else []
    screen = _SCREEN_LINES - sum(len(wrap(warning)) for warning in analysis.warnings[:WARNINGS_SHOWN])
    bottleneck = sentences.bottleneck_sentences(analysis)
    lines = [
        f"{shorten(sentences.log_name(analysis.input), 28)}: {sentences.period_text(analysis.period)}",
        *wrap(sentences.workload_text(analysis)),
        "",
        *_status_lines(balance),
        *wrap(" ".join(details), "  "),
        *(click.style(line, bold=True) for line in wrap(bottleneck[0])),
        *wrap(" ".join(bottleneck[1:]), "  "),
    ]
    what_if = _what_if_lines(analysis, most=max(screen - len(lines) - 6, 4))
    devices = _device_lines(analysis.devices, most=max(screen - len(lines) - len(what_if) - 2, 3))
    return "\n".join(lines + devices + what_if)


def balance_text(balance: FlowBalance) -> str:
    lines = _status_lines(balance)
    for finding in balance.findings:
        lines += ["", *wrap(f"[{finding.cause}] {finding.detail}")]
    for note in balance.notes:
        lines += ["", *wrap(note)]
    return "\n".join(lines)


def inspect_text(period: Period, source: Input, devices: pd.DataFrame) -> str:
    lines = []
    for file in source.files:
        lines.append(sentences.file_heading(file))
        for role, column in file.columns.items():
            unit = f" ({file.units[column]})" if column in file.units else ""
            lines.append(f"  {role:<11} {printable(column)}{unit}")
    lines += [
        "",
        f"Period: {sentences.period_text(period)}",
        f"Window: {duration(period.window_seconds)}",
        f"Rows: {source.rows_read:,} read, {source.rows_used:,} used",
    ]
    for reason, rows in source.rows_set_aside.items():
        lines += [f"  {rows:,} set aside: {reason}", *(f"    {printable(each)}" for each in source.examples[reason])]
    table = [
        [
            shorten(str(row.Index), 36),
            *map(whole, (row.arrivals, row.completions, row.drops)),
            sentences.servers_text(row),
        ]
        for row in sentences.device_rows(devices)
    ]
    lines += ["", *_aligned(["device", "arrivals", "completions", "drops", "servers"], table), "", "Guessed:"]
    for guess in source.guesses:
        lines += textwrap.wrap(printable(guess), WIDTH, initial_indent="- ", subsequent_indent="  ")
    return "\n".join(lines)


def windows_text(windows: pd.DataFrame, period: Period) -> str:
    formats: dict[str, Callable[[float], str]] = {
        **dict.fromkeys(("arrivals", "completions", "drops"), whole),
        **{"busy_time": duration, "throughput": rate, "utilization": percent, "service_time": duration},
        **{"queue_length": number, "response_time": duration, "imbalance": percent},
    }
    rows = [
        [f"{instant(row['window_start'], period.start, period.end)}  {shorten(row['device'], 24)}"]
        + [write(row[column]) for column, write in formats.items()]
        for row in windows.to_dict("records")
    ]
    return "\n".join(
        _aligned(["window and device", "A", "C", "drops", "B", "X", "U", "S", "Q", "R", "imbalance"], rows)
    )


def wrap(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text), WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


def _status_lines(balance: FlowBalance) -> list[str]:
    return [click.style(line, fg=_STATUS_COLORS[balance.status], bold=True) for line in wrap(balance.summary)]


def _device_lines(devices: pd.DataFrame, most: int) -> list[str]:
    shown = sentences.busiest_first(devices).head(min(most, 6))
    rows = [
        [
            shorten(str(row.Index), 26),
            sentences.servers_text(row),
            percent(row.utilization),
            *map(duration, (row.demand, row.response_time)),
            number(row.queue_length),
        ]
        for row in sentences.device_rows(shown)
    ]
    title = "device" if len(shown) == len(devices) else f"device ({len(shown)} of {len(devices):,})"
    return ["", *_aligned([title, "servers", "busy", "demand", "response", "queue"], rows)] if rows else []


def _what_if_lines(analysis: Analysis, most: int) -> list[str]:
    cells = sentences.what_if_cells(analysis)
    asked = [cell for cell in cells if cell["asked"]]
    # Every scenario that the user asked for is shown, screen or no screen.
    cells = [cell for cell in cells[:1] if not cell["asked"]] + asked if asked else cells[:most]
    rows = [
        [shorten(c["change"], 32), c["throughput"], c["response_time"], shorten(c["bottleneck"], 23)] for c in cells
    ]
    notes = dict.fromkeys(cell["note"] for cell in cells if cell["note"] and cell["throughput"] != "unstable")
    table = _aligned(["what if", "throughput", "response", "bottleneck"], rows)
    return ["", *table, *wrap(" ".join(notes))] if rows else []


def _aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left and the rest to the right, with a dash for what is unknown."""
    table = [header, *([row[0], *("-" if cell == UNKNOWN else cell for cell in row[1:])] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table]
    return [click.style(lines[0], dim=True), *lines[1:]]
