"""The options of an analysis, checked and converted from the forms in which users give them."""

import codecs
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from qnlog.errors import QnlogError
from qnlog.formatting import same_name
from qnlog.model.exceptions import MAX_SERVERS, MAX_USERS
from qnlog.model.goals import Goal, Measure
from qnlog.model.target import Target

Duration = str | float | timedelta
Instant = str | float | datetime

DEFAULT_TOLERANCE = 0.05
_SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DURATION_PART = re.compile(r"(\d+\.?\d*|\.\d+)\s*(ns|us|µs|ms|min|s|m|h|d)\s*")
FILETIME = "filetime"
NANOSECONDS_IN = {"ns": 1, "100ns": 100, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}


@dataclass(frozen=True)
class RememberedPool:
    """A size that an earlier `day` showed. One that was estimated with no starts has that day's `service_time`."""

    servers: int
    day: date
    replicas: int | None = None
    service_time: float | None = None


@dataclass(frozen=True)
class Options:
    """Durations are in seconds. `start` and `end` stay as typed until the zone is applied.

    `stored_roles` are those of `columns` that come from a config file. `remembered` comes from the nightly history.
    """

    window: float | None
    start: Instant | None
    end: Instant | None
    zone: tzinfo
    day_first: bool | None
    format: str | None
    log_format: str | None
    encoding: str | None
    columns: dict[str, str]
    units: dict[str, str]
    time_formats: dict[str, str]
    keep: dict[str, str]
    skip: dict[str, str]
    rename: dict[str, str]
    sample_rate: float | None
    max_set_aside: float | None
    servers: dict[str, int]
    delays: tuple[str, ...]
    reference: str | None
    users: int | None
    think: float | None
    tolerance: float
    what_if: tuple[str, ...]
    target_response: Target | None
    goals: tuple[Goal, ...]
    scheduler: str | None
    stored_roles: frozenset[str]
    prometheus: str | None = None
    queries: tuple[tuple[str, str], ...] = ()
    remembered: Mapping[str, RememberedPool] = field(default_factory=dict)

    @property
    def named_devices(self) -> set[str]:
        changed = {
            each.partition("=")[0].rpartition(".")[0].strip() for text in self.what_if for each in text.split(",")
        }
        return {*self.servers, *self.delays, *filter(None, [self.reference]), *changed}


def make_options(
    *,
    window: Duration | None = None,
    start: Instant | None = None,
    end: Instant | None = None,
    tz: str = "UTC",
    day_first: bool | None = None,
    format: str | None = None,
    log_format: str | None = None,
    encoding: str | None = None,
    map: Mapping[str, str | int] | None = None,
    unit: Mapping[str, str] | None = None,
    time_format: Mapping[str, str] | None = None,
    keep: Mapping[str, str] | None = None,
    skip: Mapping[str, str] | None = None,
    rename: Mapping[str, str] | None = None,
    sample_rate: float | None = None,
    max_set_aside: float | None = None,
    servers: Mapping[str, Any] | None = None,
    delay: str | Iterable[str] = (),
    reference: str | None = None,
    users: int | None = None,
    think: Duration | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    what_if: str | Iterable[str] = (),
    target_response: Duration | None = None,
    target: str | Iterable[str] = (),
    scheduler: str | None = None,
    prometheus: str | None = None,
    query: Mapping[str, str | Iterable[str]] | None = None,
    stored_roles: Iterable[str] = (),
) -> Options:
    options = Options(
        window=None if window is None else parse_duration(window, "--window"),
        start=start,
        end=end,
        zone=_parse_zone(tz),
        day_first=day_first,
        format=format and ("table" if format.lower() in ("csv", "parquet") else format.lower()),
        log_format=log_format,
        encoding=encoding and _parse_encoding(encoding),
        columns={role: str(column) for role, column in (map or {}).items()},
        units={column: _parse_unit(column, name) for column, name in (unit or {}).items()},
        time_formats={column: _parse_time_format(column, text) for column, text in (time_format or {}).items()},
        keep=dict(keep or {}),
        skip=dict(skip or {}),
        rename={same_name(pattern): same_name(name) for pattern, name in (rename or {}).items()},
        sample_rate=sample_rate,
        max_set_aside=max_set_aside,
        servers={
            same_name(str(name)): parse_count(n, f"--servers {name}", MAX_SERVERS)
            for name, n in (servers or {}).items()
        },
        delays=_as_names(delay),
        reference=None if reference is None else same_name(str(reference)),
        users=None if users is None else parse_count(users, "--users", MAX_USERS),
        think=None if think is None else parse_duration(think, "--think"),
        tolerance=tolerance,
        what_if=_as_names(what_if),
        target_response=None if target_response is None else _parse_target(target_response),
        goals=tuple(parse_goal(text) for text in dict.fromkeys(_as_names(target))),
        scheduler=scheduler or None,
        stored_roles=frozenset(stored_roles),
        prometheus=_parse_address(prometheus) if prometheus else None,
        queries=tuple(
            (role, text)
            for role, texts in (query or {}).items()
            for text in ([texts] if isinstance(texts, str) else texts)
        ),
    )
    if options.queries and not options.prometheus:
        raise QnlogError("--query asks a Prometheus, and none is named. Pass --prometheus URL.")
    if options.window is not None and options.window < 0.001:
        raise QnlogError(f"--window {window} is too narrow. Give a width such as 500ms, 5m or 1d.")
    if not 0 <= tolerance < 1:
        raise QnlogError(f"--tolerance {tolerance} is not a share. Give a number from 0 up to 1, such as 0.05.")
    if sample_rate is not None and not 1e-9 <= sample_rate <= 1:
        raise QnlogError(f"--sample-rate {sample_rate} is not a share. Give the share of traces kept, such as 0.1.")
    if max_set_aside is not None and not 0 <= max_set_aside <= 1:
        raise QnlogError(f"--max-set-aside {max_set_aside} is not a share. Give a number from 0 to 1, such as 0.3.")
    if both := set(options.servers) & set(options.delays):
        raise QnlogError(f'"{min(both)}" is given in both --servers and --delay. A delay has no servers; keep one.')
    return options


def parse_duration(value: Duration, option: str) -> float:
    """Seconds, from a bare number or from text such as `500ms` or `1h30m`."""
    text = str(value.total_seconds() if isinstance(value, timedelta) else value).strip()
    if text and not _DURATION_PART.sub("", text):
        seconds = sum(float(amount) * _SECONDS_IN[unit] for amount, unit in _DURATION_PART.findall(text))
    else:
        seconds = _as_float(text)
    if not 0 <= seconds <= 1e9:
        raise QnlogError(f'{option}: "{value}" is not a duration. Write it like 500ms, 2s, 5m, 1h or 7d.')
    return seconds


def parse_count(value: object, option: str, most: int) -> int:
    amount = _as_float(value)
    if not (1 <= amount <= most and amount.is_integer()):
        raise QnlogError(f'{option}: "{value}" will not do. Give a whole number from 1 to {most:,}.')
    return int(amount)


def parse_factor(value: object, option: str) -> float:
    factor = _as_float(value)
    if not 0 <= factor <= 1e9:
        raise QnlogError(f'{option}: "{value}" is not a factor. Give a positive number, such as 1.5.')
    return factor


def _parse_target(value: Duration) -> Target:
    """From `200ms`, or `web=200ms` for one class."""
    job_class, _, time = value.rpartition("=") if isinstance(value, str) else ("", "", value)
    if (seconds := parse_duration(time, "--target-response")) < 1e-12:
        raise QnlogError(f"--target-response {value} cannot be met. Give a time above 0, such as 500ms.")
    return Target(seconds, same_name(job_class.strip()) or None)


def parse_goal(text: str) -> Goal:
    name, _, value = (part.strip() for part in text.partition("="))
    if name.lower() == "lost":
        share = _as_float(value.removesuffix("%")) / (100 if value.endswith("%") else 1)
        if not 0 <= share < 1:
            raise QnlogError(f'--target {text}: "{value}" is not a share. Write it like lost=2%.')
        return Goal(text, Measure.LOST, share)
    found = re.fullmatch(r"(wait)(?:\.mean)?|mean|(wait\.)?p(\d\d?(?:\.\d+)?)", name.lower())
    if not (found and value):
        raise QnlogError(
            f'--target: "{text}" is not a target. Write it like mean=2s, p95=500ms, wait.p80=20s or lost=2%.'
        )
    measure = Measure.WAIT if found[1] or found[2] else Measure.RESPONSE_TIME
    if not (seconds := parse_duration(value, f"--target {name}")) and measure != Measure.WAIT:
        raise QnlogError(f"--target {text} cannot be met. Give a time above 0, such as 500ms.")
    return Goal(text, measure, seconds, float(found[3]) if found[3] else None)


def _as_float(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return math.nan


def _as_names(values: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(same_name(str(value)) for value in ([values] if isinstance(values, str) else values))


def _parse_address(url: str) -> str:
    """Reports quote it, so it may hold no secret. Nor does any error quote it."""
    if re.search(r"[@?#]", url):
        raise QnlogError(
            "--prometheus: the address holds credentials or a query, which reports would show. Give the address alone, "
            "and set QNLOG_PROMETHEUS_TOKEN, or QNLOG_PROMETHEUS_USER and QNLOG_PROMETHEUS_PASSWORD."
        )
    if not re.fullmatch(r"https?://(?:[\w.-]+|\[[\da-fA-F:]+\])(?::\d{1,5})?(?:/[!-~]*)?", url):
        raise QnlogError("--prometheus: that is no address. Write it like http://prometheus.example:9090.")
    return re.sub(r"(?:/api/v1(?:/query\w*)?|/graph)?/*$", "", url, count=1)


def _parse_encoding(name: str) -> str:
    try:
        b"a".decode(name, "replace")
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise QnlogError(f'--encoding: "{name}" is not an encoding. Give one such as cp1251 or shift_jis.') from None


def _parse_zone(name: str) -> tzinfo:
    if offset := re.fullmatch(r"([+-])([01]\d):?([0-5]\d)", name):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3])))
    try:
        return ZoneInfo("UTC" if name.upper() == "UTC" else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise QnlogError(f'--tz: "{name}" is not a time zone. Give one such as Europe/Berlin or +02:00.') from None


def _parse_unit(column: str, name: str) -> str:
    if (unit := name.lower().replace("µ", "u")) not in (*NANOSECONDS_IN, FILETIME):
        raise QnlogError(f"--unit {column}={name}: that is not a unit. Give {', '.join(NANOSECONDS_IN)} or {FILETIME}.")
    return unit


def _parse_time_format(column: str, pattern: str) -> str:
    directives = re.findall("%(.?)", pattern)
    if not directives or not set(directives) <= set("aAbBdfHIjmMpSyYzZ%") or len(set(directives)) < len(directives):
        raise QnlogError(
            f"--time-format {column}={pattern} will not do. Give a pattern of strptime, such as %y%m%d or %H%M."
        )
    return pattern
