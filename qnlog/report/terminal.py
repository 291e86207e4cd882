"""Results as terminal text."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial

import click
import pandas as pd
from wcwidth import wcswidth

from qnlog.checks.flow_balance import FlowBalance
from qnlog.forecast.choose.trust import TrustLevel
from qnlog.forecast.methods.method import CLIENTS_GIVE_UP
from qnlog.formatting import (
    UNKNOWN,
    duration,
    instant,
    known,
    number,
    percent,
    printable,
    rate,
    rates_like,
    shorten,
    whole,
)
from qnlog.ingest.log import Input
from qnlog.report import answers, evidence_text, sentences, table_cells, time_text
from qnlog.results import LogResult, ModelResult, Period, Result

WIDTH = 80
WARNINGS_SHOWN = 2
_SCREEN_LINES = 23
_MAX_CLASSES = 8
_STATUS_COLORS = {"held": "green", "violated": "red", "inconclusive": "yellow"}
_GIVING_WAY = ("response_time_range", "peak", "throughput")


def report_text(analysis: LogResult) -> str:
    with rates_like(analysis.usual_rate):
        return _report_text(analysis)


def solved_text(solved: ModelResult) -> str:
    with rates_like(solved.usual_rate):
        return _solved_text(solved)


def _report_text(analysis: LogResult) -> str:
    """The verdict, within one screen: the tables give way as the sentences and warnings grow."""
    balance = analysis.flow_balance
    details = sentences.balance_sentences(balance)[1:] if balance.findings else []
    screen = _SCREEN_LINES - sum(len(wrap(warning)) for warning in analysis.warnings[:WARNINGS_SHOWN])
    has_ceiling = analysis.bottleneck.max_throughput is not None
    lines = [
        f"{shorten(sentences.log_name(analysis.input), 28)}: {sentences.period_text(analysis.period)}",
        *wrap(sentences.workload_text(analysis)),
        "",
        *_status_lines(balance),
        *wrap(" ".join(details), "  "),
        *_answer_lines(answers.bottleneck_sentences(analysis)),
        *_answer_lines(answers.remedy_sentences(analysis) if not has_ceiling else []),
        *wrap(" ".join(time_text.failing_sentences(analysis) if has_ceiling else [])),
        *wrap(" ".join([] if balance.findings else time_text.spell_sentences(analysis, most=1))),
        *_answer_lines(answers.sizing_sentences(analysis)),
        *(wrap(evidence_text.trust_text(analysis)) if analysis.trust.level != TrustLevel.NONE else []),
    ]
    what_if = _what_if_lines(analysis, most=max(screen - len(lines) - 6, 4))
    devices = _device_lines(analysis.devices, most=max(screen - len(lines) - len(what_if) - 2, 3))
    classes, room = _class_lines(analysis), screen - len(lines + devices + what_if)
    by_name = classes if classes and len(classes) <= room else _time_lines(analysis, most=room - 2)
    return "\n".join(lines + devices + by_name + what_if)


def _solved_text(solved: ModelResult) -> str:
    writers = (sentences.solution_sentences, answers.bottleneck_sentences, answers.sizing_sentences)
    lines = [line for write in writers for line in _answer_lines(write(solved))]
    lines += _device_lines(solved.devices, most=6) + _class_lines(solved) + _what_if_lines(solved, most=5)
    if steps := table_cells.ladder_cells(solved):
        rows = [
            [shorten(c["change"], 28), c["ceiling"], c["response_time"], c["gain"], shorten(c["bottleneck"], 18)]
            for c in steps
        ]
        lines += [
            "",
            *aligned(["upgrade ladder", "ceiling", "response", "gain", "bottleneck"], rows),
            *wrap(answers.ladder_text(solved)),
        ]
    return "\n".join(lines)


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
            table_cells.servers_text(row),
        ]
        for row in table_cells.device_rows(devices)
    ]
    lines += ["", *aligned(["device", "arrivals", "completions", "drops", "servers"], table), "", "Guessed:"]
    for guess in source.guesses:
        lines += wrap(guess, "  ", "- ", splits_words=False)
    return "\n".join(lines)


def windows_text(windows: pd.DataFrame, period: Period) -> str:
    formats: dict[str, Callable[[float], str]] = {
        **dict.fromkeys(("arrivals", "completions", "drops"), whole),
        **{"busy_time": duration, "throughput": rate, "utilization": percent, "service_time": duration},
        **{"queue_length": number, "response_time": duration, "imbalance": percent},
    }
    formats["throughput"] = partial(rate, like=known(windows["throughput"].mean()))
    rows = [
        [f"{instant(row['window_start'], period.start, period.end)}  {shorten(row['device'], 24)}"]
        + [write(row[column]) for column, write in formats.items()]
        for row in windows.to_dict("records")
    ]
    return "\n".join(aligned(["window and device", "A", "C", "drops", "B", "X", "U", "S", "Q", "R", "imbalance"], rows))


def wrap(text: str, indent: str = "", bullet: str = "", splits_words: bool = True) -> list[str]:
    """A query that is broken only at its spaces can still be copied and run."""
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=bullet or indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=splits_words,
    )


def _answer_lines(answer: list[str]) -> list[str]:
    return [*(click.style(line, bold=True) for line in wrap("".join(answer[:1]))), *wrap(" ".join(answer[1:]), "  ")]


def _status_lines(balance: FlowBalance) -> list[str]:
    return [click.style(line, fg=_STATUS_COLORS[balance.status], bold=True) for line in wrap(balance.summary)]


def _device_lines(devices: pd.DataFrame, most: int) -> list[str]:
    shown = table_cells.busiest_first(devices).head(min(most, 6))
    rows = [
        [
            shorten(str(row.Index), 26),
            table_cells.servers_text(row),
            table_cells.busy_text(row),
            *map(duration, (row.demand, row.response_time)),
            number(row.queue_length),
        ]
        for row in table_cells.device_rows(shown)
    ]
    title = "device" if len(shown) == len(devices) else f"device ({len(shown)} of {len(devices):,})"
    return ["", *aligned([title, "servers", "busy", "demand", "response", "queue"], rows)] if rows else []


def _time_lines(analysis: LogResult, most: int) -> list[str]:
    """Steps are devices, which have their own table."""
    cells = [] if time_text.are_steps(analysis) else time_text.time_spent_cells(analysis, longest=36)
    if most < min(len(cells), 2) or not cells:
        return []
    keys = {"share": "time", "jobs": "jobs", "response_time": "mean", "p95": "p95", "failures": "failed"}
    title = "where the time goes" + (f" ({most} of {len(cells)})" if most < len(cells) else "")
    return [
        "",
        *aligned([title, *keys.values()], [[each["name"], *(each[key] for key in keys)] for each in cells[:most]]),
    ]


def _class_lines(result: Result) -> list[str]:
    rows = [[shorten(row[0], 20), *row[1:4]] for row in table_cells.class_cells(result)]
    title = "class" if len(rows) <= _MAX_CLASSES else f"class ({_MAX_CLASSES} of {len(rows)})"
    users = "users, think" if any(row[1] for row in rows) else ""
    return ["", *aligned([title, users, "throughput", "response"], rows[:_MAX_CLASSES])] if rows else []


def _what_if_lines(result: Result, most: int) -> list[str]:
    every = table_cells.what_if_cells(result)
    asked = [each for each in every if each["asked"]]
    # Every scenario that the user asked for is shown, screen or no screen.
    shown = [each for each in every[:1] if not each["asked"]] + asked if asked else every[:most]
    titles = {
        "throughput": "throughput",
        "response_time": "response",
        "response_time_range": "95% range",
        "p95": "p95",
        "lost": "lost",
        "peak": "at peak",
    }
    title = f"what if ({table_cells.BEYOND} unseen load)" if any(each["beyond"] for each in shown) else "what if"
    # Columns give way, in this order, if the table is too wide.
    for left_out in range(len(_GIVING_WAY) + 1):
        keys = [key for key in titles if key not in _GIVING_WAY[:left_out] and any(each[key] for each in shown)]
        rows = [
            [
                shorten(c["change"], 31) + c["beyond"],
                *(c[key] for key in keys),
                shorten(c["bottleneck"], 23 - 10 * ("peak" in keys)),
            ]
            for c in shown
        ]
        header, *table = aligned([title, *(titles[key] for key in keys), "bottleneck"], rows)
        if _cells(click.unstyle(header)) <= WIDTH:
            break
    lines = ["", header]
    for each, line in zip(shown, table, strict=True):
        lines += [line, *(wrap(f"{each['classes']} {each['whole_period']}".strip(), "  ") if each["asked"] else [])]
    notes = dict.fromkeys(
        each["note"]
        for each in shown
        if each["note"]
        and (each["throughput"] != "unstable" or CLIENTS_GIVE_UP in each["note"])
        and each["note"] not in result.warnings[:WARNINGS_SHOWN]
    )
    return [*lines, *wrap(" ".join(notes))] if rows else []


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left and the rest to the right, with a dash for what is unknown."""
    table = [header, *([row[0], *("-" if cell == UNKNOWN else cell for cell in row[1:])] for row in rows)]
    widths = [max(map(_cells, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        spaces = [" " * (width - _cells(text)) for text, width in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + spaces[0], *map(str.__add__, spaces[1:], row[1:])]).rstrip())
    return [click.style(lines[0], dim=True), *lines[1:]]


def _cells(text: str) -> int:
    """A terminal gives two to most Chinese characters, and none to an accent."""
    return len(text) if text.isascii() else max(wcswidth(text), 0)
