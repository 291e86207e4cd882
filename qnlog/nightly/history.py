"""Reports read back: what comparisons and trends need of each."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from math import isfinite
from pathlib import Path
from typing import Any

from qnlog.checks.status import Status
from qnlog.errors import QnlogError
from qnlog.forecast.ask.day_fit import DayFit, read_fit
from qnlog.measure.devices.servers import ServersBasis
from qnlog.report.document import REPORT_SCHEMA
from qnlog.report.table_cells import pool_sizes

_OF_UNKNOWN_CAPACITY = ("lower_limit", "assumed", "unknown", "delay")


@dataclass(frozen=True)
class DeviceRecord:
    """`margin` is half of the demand's 95% interval, as a share of it. Headroom needs a known capacity."""

    is_active: bool
    completions: float | None
    throughput: float | None
    demand: float | None
    margin: float | None
    visit_ratio: float | None
    service_time: float | None
    utilization: float | None
    peak_utilization: float | None
    headroom: float | None
    servers: int | None = None
    servers_basis: str = ServersBasis.UNKNOWN
    servers_at_least: int | None = None
    size_varied: bool = False
    replicas: int | None = None
    servers_shown_on: str | None = None


@dataclass(frozen=True)
class RouteRecord:
    """`share` is of all the time. Its `cost` is its mean service time, or with no starts its mean response time."""

    jobs: float
    cost: float
    includes_waiting: bool
    share: float


@dataclass(frozen=True)
class Track:
    """How a day's mean response time was foretold."""

    from_day: date
    load_ratio: float
    measured: float | None
    predicted: float | None
    error: float | None
    is_missed: bool
    summary: str


@dataclass(frozen=True)
class Record:
    """`jobs_from` says what was counted as a job; demands compare only where it is the same.

    `readings` say how its files were read: each role's column, and the units of durations.
    """

    status: Status
    jobs: float | None
    throughput: float | None
    response_time: float | None
    jobs_from: tuple[str | None, str | None]
    bottleneck: str | None
    near_ties: tuple[str, ...]
    headroom: float | None
    devices: dict[str, DeviceRecord]
    failed_gates: tuple[str, ...]
    changes: tuple[str, ...]
    runway: str
    readings: frozenset[str] = frozenset()
    routes: dict[str, RouteRecord] = field(default_factory=dict)
    fit: DayFit | None = None
    track: Track | None = None

    @property
    def jobs_by_route(self) -> float:
        """All that its `routes` count, which are visits where a job has several."""
        return sum(each.jobs for each in self.routes.values())

    @property
    def mean_route_cost(self) -> float:
        return sum(each.jobs * each.cost for each in self.routes.values()) / self.jobs_by_route


@dataclass(frozen=True)
class History:
    """`damaged` says what is wrong with each day that could not be read."""

    days: dict[date, Record]
    damaged: dict[date, str]


def read_history(out: Path) -> History:
    history = History({}, {})
    for folder in sorted(out.glob("????-??-??")):
        with suppress(ValueError):
            day = date.fromisoformat(folder.name)
            try:
                history.days[day] = read_record(folder)
            except QnlogError as error:
                history.damaged[day] = str(error)
    return history


def read_record(path: Path) -> Record:
    """From a report.json, or its folder."""
    file = path / "report.json" if path.is_dir() else path
    try:
        content = json.loads(file.read_text(encoding="utf-8-sig"))
        if content["schema"] > REPORT_SCHEMA:
            raise QnlogError(
                f"{file} has schema {content['schema']}, and this qnlog reads {REPORT_SCHEMA}. Upgrade qnlog."
            )
        return record_of(content)
    except QnlogError:
        raise
    except OSError as error:
        raise QnlogError(
            f"{file} cannot be read: {error.strerror}. Give a report's folder, or its report.json."
        ) from error
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        what = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise QnlogError(f"{file} is not a whole report of a log ({what}). Write that report again.") from error


def record_of(report: Mapping[str, Any]) -> Record:
    system, bottleneck, status = report["system"], report["bottleneck"], report["flow_balance"]["status"]
    if status not in list(Status):
        raise ValueError(f"flow_balance.status is {status!r}")
    ceiling, overload = _number(bottleneck["max_throughput"]), _number(report["baseline"]["overload_arrival_rate"])
    headrooms = [
        bottleneck["headroom"],
        (report.get("peak") or {}).get("headroom"),
        ceiling and overload and ceiling / overload - 1,
    ]
    return Record(
        status=Status(status),
        jobs=_number(system["completions"]),
        throughput=_number(system["throughput"]),
        response_time=_number(system["response_time"]),
        jobs_from=(system["jobs_from"], system["counted_at"]),
        bottleneck=bottleneck["device"] and str(bottleneck["device"]),
        near_ties=tuple(map(str, bottleneck["near_ties"])),
        headroom=min((known for each in headrooms if (known := _number(each)) is not None), default=None),
        devices={name: _device_record(each) for name, each in report["devices"].items()},
        failed_gates=tuple(str(each["gate"]) for each in report.get("gates", []) if each["status"] == "failed"),
        changes=tuple(map(str, (report.get("comparison") or {}).get("findings", []))),
        runway=str(report.get("runway", {}).get("summary", "")),
        readings=frozenset(each for file in report["input"]["files"] for each in _readings_of(file)),
        routes=dict(_routes_of(report.get("time_spent", []))),
        fit=read_fit(report.get("fit")),
        track=track_of(report.get("track_record")),
    )


def _routes_of(rows: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, RouteRecord]]:
    """Steps are devices, and are compared as those."""
    names = Counter(each["name"] for each in rows)
    for row in rows:
        jobs, mean, share = (_number(row[key]) for key in ("jobs", "response_time", "share"))
        if jobs and mean and share and row["name"] != row["device"]:
            name = f"{row['name']} at {row['device']}" if names[row["name"]] > 1 else str(row["name"])
            service_time = _number(row["service_time"])
            yield name, RouteRecord(jobs, service_time or mean, not service_time, share)


def track_of(track: Mapping[str, Any] | None) -> Track | None:
    if not track or track["from_day"] is None:
        return None
    return Track(
        date.fromisoformat(track["from_day"]),
        float(track["load_ratio"]),
        _number(track["response_time"]["measured"]),
        _number(track["response_time"]["predicted"]),
        _number(track["response_time"]["error"]),
        track["status"] == "missed",
        str(track["summary"]),
    )


def _readings_of(file: Mapping[str, Any]) -> Iterator[str]:
    for role, column in file["columns"].items():
        unit = file["units"].get(column) if role == "duration" else None
        yield f'"{column}" as the {role}' + (f", in {unit}" if unit else "")


def _device_record(device: Mapping[str, Any]) -> DeviceRecord:
    names = ("completions", "throughput", "demand", "visit_ratio", "service_time", "utilization")
    numbers = {name: _number(device[name]) for name in names}
    demand, peak, interval = numbers["demand"], _number(device.get("peak_utilization")), device.get("demand_interval")
    is_known = device["servers_basis"] not in _OF_UNKNOWN_CAPACITY
    return DeviceRecord(
        is_active=any(_number(device[name]) for name in ("arrivals", "completions", "busy_time")),
        margin=(interval[1] - interval[0]) / 2 / demand if interval and demand else None,
        peak_utilization=peak,
        headroom=1 / peak - 1 if peak and is_known else None,
        servers=_count(device["servers"]),
        servers_basis=str(device["servers_basis"]),
        servers_at_least=_count(device.get("servers_at_least")),
        size_varied=len(pool_sizes(device)) > 1,
        servers_shown_on=device.get("servers_shown_on"),
        replicas=_count(device.get("replicas")),
        **numbers,
    )


def _count(value: Any) -> int | None:
    return None if value is None else int(value)


def _number(value: Any) -> float | None:
    if value is not None and not isfinite(value):
        raise ValueError(f"{value} is no number")
    return None if value is None else float(value)
