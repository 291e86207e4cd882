"""`qnlog init`: a commented qnlog.toml, from what a log was found to be."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from qnlog.config import CONFIG_SCHEMA
from qnlog.formatting import count, duration, listing, printable
from qnlog.ingest.files.storage import is_url
from qnlog.ingest.formats.registry import FORMAT_NAMES, format_to_ask_for
from qnlog.ingest.log import Shape, SourceFile
from qnlog.ingest.table.filters import POD_NAME, renamed
from qnlog.measure.tables.quantities import device_table
from qnlog.measuring import Measured
from qnlog.nightly.gates import GATES
from qnlog.report.sentences import file_heading

_MAX_LISTED = 20
_NUMBERED_NAME = r"(.*[a-zA-Z])[-_.]?\d+"
# Each is a keyword of `make_options`, its key in the file, an example, and what it is for.
_SETTINGS: tuple[tuple[str, str, Any, str], ...] = (
    ("tz", "tz", "Europe/Berlin", "The zone of times that carry none, and of days. UTC if left out."),
    ("day_first", "day_first", True, "How to read 03/04/2026, if no row settles it."),
    ("encoding", "encoding", "cp1251", "The code page of text that is not Unicode."),
    ("start", "from", "2026-03-04T09:00", "The period, if not from the first event"),
    ("end", "to", "2026-03-04T17:00", "through the last."),
    ("sample_rate", "sample_rate", 0.1, "The share of traces that were kept, if they do not say."),
    ("max_set_aside", "max_set_aside", 0.2, "The share of unreadable rows that stops a run."),
    ("tolerance", "tolerance", 0.05, "The imbalance that still counts as balanced."),
    ("reference", "reference", "web", "The device whose completions count as jobs done."),
    ("delay", "delay", ["network"], "Devices where nobody queues."),
    ("users", "users", 50, "A closed workload: its users,"),
    ("think", "think", "2s", "or their think time."),
    ("what_if", "what_if", ["load=1.5"], "Scenarios to predict."),
    ("target_response", "target_response", "200ms", "The mean response time to size for."),
    ("target", "target", ["p95=500ms", "lost=2%"], "Service levels to size for."),
    ("prometheus", "prometheus", "http://127.0.0.1:9090", "A server to read metrics from, alone or beside the logs."),
    ("scheduler", "scheduler", "tcp://127.0.0.1:8786", "A Dask cluster to run on."),
)
_NIGHTLY = """
# For qnlog nightly.
[nightly]
# out = "reports"
# catch_up = 7  # Also write the missing days among so many before.
# remember_days = 28  # How long a quiet day may take the size of a pool from a busy one.

# A gate that fails makes qnlog nightly exit 1. Only flow_balance is on unless set.
[gates]"""


def starter_config(measured: Measured, logs: Sequence[str], given: Mapping[str, Any], folder: Path) -> str:
    """What was given, detected or guessed is set, and the rest is commented out, so that the file changes no result."""
    return "\n".join(
        _lines(measured, logs, {key: value for key, value in given.items() if value not in ([], {})}, folder)
    )


def _lines(measured: Measured, logs: Sequence[str], given: Mapping[str, Any], folder: Path) -> Iterator[str]:
    files = measured.input.files
    given = {
        **given,
        **{table: own for table in ("map", "unit") if (own := _guessed(files, table) | given.get(table, {}))},
    }
    yield "# Use it with: qnlog report --config qnlog.toml. Flags win over this file."
    yield from (_comment(file_heading(file)) for file in files[:3])
    yield _comment(f"{measured.input.rows_used:,} of {count(measured.input.rows_read, 'row')} were used.")
    yield from (_comment(f"{rows:,} set aside: {reason}") for reason, rows in measured.input.rows_set_aside.items())
    yield f"schema = {CONFIG_SCHEMA}"
    yield "\n# Files, folders or patterns, relative to this file."
    yield _setting("logs", [_relative(log, folder) for log in logs if log != "-"])

    formats = {format_to_ask_for(file) for file in files if file.shape != Shape.SAMPLE} or {format_to_ask_for(files[0])}
    yield f"\n# One of {', '.join(FORMAT_NAMES)}. Detected if left out."
    is_sure = len(formats) == 1 and files[0].format not in ("prometheus", "metrics")
    yield _setting("format", given.get("format", min(formats)), "format" in given or is_sure)
    if log_format := given.get("log_format", measured.log_format):
        yield "# The format of a line. Check it against the server's own configuration."
        yield _setting("log_format", log_format)
    yield f"\n# The width of a window. This log's default is {duration(measured.period.window_seconds)}."
    yield _setting("window", given.get("window", f"{measured.period.window_seconds:g}s"), "window" in given)
    for keyword, key, example, purpose in _SETTINGS:
        yield f"# {purpose}"
        yield _setting(key, given.get(keyword, example), keyword in given)

    yield "\n# Which column plays which role. Those commented out were found by their names, and the rest are pinned."
    yield "[map]"
    yield from (_setting(role, column) for role, column in given.get("map", {}).items())
    yield from _found_columns(files, given.get("map", {}))
    yield "\n# Rows to use, and rows to leave out: a column or role, and a regular expression for its whole value."
    for table, example in (
        ("unit", ("latency", "ms")),
        ("time_format", ("date", "%y%m%d")),
        ("keep", ("env", "prod")),
        ("skip", ("device", "health.*")),
    ):
        yield f"[{table}]"
        yield from (_setting(name, text, table in given) for name, text in given.get(table, dict([example])).items())
    yield from _query_table(measured.input.queries, bool(given.get("query")))
    yield from _rename_table(list(device_table(measured.measurement).index), given.get("rename", {}))
    yield from _servers_table(measured, given.get("servers", {}))
    yield _NIGHTLY
    yield from (f"# {name} = {kind.example}" for name, kind in GATES.items())
    yield ""


def _guessed(files: Sequence[SourceFile], table: str) -> dict[str, str]:
    """What the values chose, so that another day's values cannot choose otherwise. Files must agree on it."""
    pairs = {pair for file in files for pair in file.guessed.get(table, {}).items()}
    is_alike = len({tuple(file.columns.items()) for file in files if file.shape != Shape.SAMPLE}) == 1
    return dict(sorted(pairs)) if is_alike and len(dict(pairs)) == len(pairs) else {}


def _found_columns(files: Sequence[SourceFile], given: Mapping[str, str]) -> Iterator[str]:
    found = {role: column for file in reversed(files) for role, column in file.columns.items() if role not in given}
    return (_setting(role, column, False) for role, column in found.items())


def _query_table(queries: Sequence[tuple[str, str]], were_given: bool) -> Iterator[str]:
    if queries:
        yield "\n# The queries that were used. Once any is set here, qnlog looks for no others."
        yield "[query]"
    for role in dict(queries):
        texts = [text for own, text in queries if own == role]
        yield _setting(role, texts if len(texts) > 1 else texts[0], were_given)


def _rename_table(names: list[str], given: Mapping[str, str]) -> Iterator[str]:
    yield "\n# Devices to rename, or to join under one name. The first pattern that matches the whole name wins."
    yield "[rename]"
    yield from (_setting(pattern, name) for pattern, name in given.items())
    for pattern, what in ((POD_NAME, "pods"), (_NUMBERED_NAME, "numbered devices")):
        groups = {new for old, new in zip(names, renamed(names, {pattern: r"\1"}), strict=True) if new != old}
        joined = len(names) - len(set(renamed(names, {pattern: r"\1"})))
        if pattern not in given and (joined or (groups and pattern == POD_NAME)):
            yield _comment(f"This groups the {what} in this log into {listing(sorted(groups))}:")
            yield _setting(pattern, r"\1", False)
            return
    yield _setting("web-.*", "web", False)


def _servers_table(measured: Measured, given: Mapping[str, Any]) -> Iterator[str]:
    yield "\n# Servers at each device. Those commented out are what the log shows; set any that you know."
    yield "[servers]"
    yield from (_setting(name, int(float(servers))) for name, servers in given.items())
    devices = device_table(measured.measurement)
    devices = devices[~devices["servers_basis"].isin(["given", "delay"])]
    for name, row in devices.sort_values("busy_time", ascending=False).head(_MAX_LISTED).iterrows():
        shown = row[["servers", "servers_at_least"]].dropna()
        how = {"lower_limit": "at least", "unknown": "unknown", "assumed": "assumed"}.get(row["servers_basis"], "found")
        yield f"{_setting(str(name), int(shown.iloc[0]) if len(shown) else 1, False)}  # {how}"


def _setting(key: str, value: Any, is_set: bool = True) -> str:
    """A pattern reads best as a literal string, which needs no escapes."""

    def text(each: Any) -> str:
        if isinstance(each, list | tuple):
            return f"[{', '.join(map(text, each))}]"
        if isinstance(each, str) and re.search(r'["\\]', each) and "'" not in each and each.isprintable():
            return f"'{each}'"
        return tomli_w.dumps({"v": each}).removeprefix("v = ").strip()

    return f"{'' if is_set else '# '}{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else text(key)} = {text(value)}"


def _comment(text: str) -> str:
    return f"# {printable(text)}"


def _relative(log: str, folder: Path) -> str:
    if is_url(log):
        return log
    path = Path(log).expanduser()
    return path.as_posix() if path.is_absolute() else Path(os.path.relpath(path, folder)).as_posix()
