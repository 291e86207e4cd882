"""The report's tables as text, for the terminal and the page."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import Any

import pandas as pd

from qnlog.forecast.fit.bootstrap import ConfidenceInterval
from qnlog.forecast.methods.replay import REPLAY
from qnlog.formatting import (
    UNKNOWN,
    count,
    duration,
    duration_unit,
    instant,
    known,
    number,
    percent,
    rate,
    shorten,
)
from qnlog.measure.devices.servers import ServersBasis
from qnlog.results import LogResult, Result

BEYOND = "†"
_MAX_CLASSES, _MAX_CALLS = 4, 200
# Within this factor, both ends of a range read well in one unit.
_NARROW = 10
_METHODS = {
    REPLAY: "replay",
    "calls": "calls",
    "curve": "curve",
    "open": "formula",
    "exact_mva": "MVA",
    "linearizer": "MVA",
    "schweitzer": "MVA",
}


def what_if_cells(result: Result) -> list[dict[str, str]]:
    """The what-if table as text, under a row for the model as fitted."""
    rows: list[dict[Any, Any]] = result.what_if.to_dict("records")
    if rows and result.unchanged and result.unchanged.response_time is not None:
        rows.insert(
            0, vars(result.unchanged) | {"change": "(no change)", "suggested": True, "note": None, "classes": {}}
        )
    blank = {} if any(known(row.get("lost")) for row in rows) else {"lost": ""}
    return [prediction_cells(row, result.bottleneck.max_throughput) | blank for row in rows]


def ladder_cells(result: Result) -> list[dict[str, str]]:
    """Each step shows only its own change, which comes on top of those above it."""
    cells, ceiling = [], result.bottleneck.max_throughput
    for step, row in enumerate(result.ladder.to_dict("records"), 1):
        cells.append(
            prediction_cells(row | {"change": f"{step}. {row['step']}"}, ceiling)
            | {"gain": percent(row["gain"]), "ceiling": rate(row["max_throughput"], ceiling)}
        )
    return cells


def prediction_cells(row: dict[Any, Any], ceiling: float | None) -> dict[str, str]:
    unstable, peak = row.get("stable") is False, row.get("peak")
    busy = "" if known(row["utilization"]) is None else f" {percent(row['utilization'])}"
    limit = "" if pd.isna(row["bottleneck"]) else f"{shorten(row['bottleneck'], 24)}{busy}"
    by_class = [
        f"{shorten(name, 24)} {rate(each['throughput'], ceiling)}, {duration(each['response_time'])}"
        for name, each in row.get("classes", {}).items()
    ]
    return {
        "change": shorten(row["change"], 60),
        "throughput": "unstable" if unstable else rate(row["throughput"], ceiling),
        "response_time": "unstable" if unstable else duration(row["response_time"]),
        "p95": duration(tails["p95"]) if (tails := row.get("response_time_percentiles")) else "",
        "wait": duration(row["wait"]) if known(row.get("wait")) is not None else "",
        "lost": percent(row["lost"]) if known(row.get("lost")) is not None else "",
        "method": _METHODS.get(row.get("method") or "", ""),
        "whole_period": _whole_period_text(row.get("whole_period"), row["response_time"]),
        "bottleneck": limit,
        "note": "" if pd.isna(row.get("note")) else row["note"],
        "classes": "; ".join(by_class[:_MAX_CLASSES] + ["…"] * (len(by_class) > _MAX_CLASSES)),
        "asked": "yes" if row.get("suggested") is False else "",
        "beyond": BEYOND if row.get("beyond_observed") is True else "",
        "throughput_range": range_text(row.get("throughput_interval"), partial(rate, like=ceiling)),
        "response_time_range": range_text(row.get("response_time_interval"), duration),
        "peak": "" if not peak else "unstable" if not peak["stable"] else duration(peak["response_time"]),
        "peak_range": f"{shorten(peak['bottleneck'] or '', 24)} {percent(peak['utilization'])}" if peak else "",
    }


def _whole_period_text(whole: dict[str, Any] | None, in_baseline: float | None) -> str:
    if not whole or whole["response_time"] == in_baseline:
        return ""
    p95 = (whole["response_time_percentiles"] or {}).get("p95")
    lost = f", {percent(whole['lost'])} lost" if whole["lost"] else ""
    return (
        f"Over the whole period: mean {duration(whole['response_time'])}, p95 {duration(p95)}{lost}, and "
        f"{count(whole['peak_backlog'], 'job')} present at most."
    )


def plan_cells(result: Result) -> list[list[str]]:
    """Hours in a row that need the same servers are joined."""
    plan, rows = result.sizing[0].plan if result.sizing else None, []
    hours = list(zip(*(plan or {}).values(), strict=True))
    clock = "%a %H:%M" if len(hours) > 24 else "%H:%M"
    for sizes, alike in groupby(hours, lambda pools: [each["servers"] for each in pools]):
        own = list(alike)
        rows.append([f"{own[0][0]['start']:{clock}} to {own[-1][0]['end']:{clock}}", *map(str, sizes)])
    return rows


def pool_sizes(device: Mapping[Any, Any]) -> set[int]:
    """Those that it had while open."""
    return {each["servers"] for each in device.get("servers_by_time") or () if each["basis"] != ServersBasis.CLOSED}


def range_text(interval: ConfidenceInterval | None, write: Callable[[float | None], str]) -> str:
    """A unit that both ends share is written once."""
    if not isinstance(interval, tuple) or interval[0] is None:
        return ""
    low, high = write(interval[0]), "unstable" if interval[1] is None else write(interval[1])
    unit = low.lstrip("0123456789.,")
    if write is duration and interval[1] and 0 < interval[1] <= _NARROW * interval[0]:
        unit, seconds = duration_unit(interval[0])
        return f"{number(interval[0] / seconds)} to {number(interval[1] / seconds)} {unit}"
    return f"{low.removesuffix(unit) if high.lstrip('0123456789.,') == unit else low} to {high}"


def class_cells(result: Result) -> list[list[str]]:
    """Name, load, throughput, response time and the largest demands, the commonest class first."""
    rows = []
    for name, each in sorted(result.classes.items(), key=lambda item: -(item[1].throughput or 0)):
        demands = each.devices["demand"].dropna().nlargest(3)
        largest = ", ".join(f"{shorten(str(device), 24)} {duration(demand)}" for device, demand in demands.items())
        load = "" if each.users is None else f"{count(each.users, 'user')}, {duration(each.think_time)}"
        rows.append([shorten(name, 32), load, rate(each.throughput), duration(each.response_time), largest])
    return rows


def busiest_first(devices: pd.DataFrame) -> pd.DataFrame:
    """By busy time per server, or per server seen where the count is unknown. Delays come after the queues."""
    servers = devices["servers"].fillna(devices["servers_at_least"]).astype(float)
    if "busy_time" in devices:
        busy = devices["busy_time"]
        if "holding_time" in devices:
            # A pool whose workers wait for calls is fuller than its own work makes it.
            held = busy * devices["holding_time"] / devices["demand"]
            busy = held.where(devices["servers_basis"] != ServersBasis.LOWER_LIMIT).fillna(busy)
        keys = [busy / servers, devices["busy_time"], devices["completions"]]
    else:
        keys = [devices["utilization"].where(devices["kind"] != "delay"), devices["demand"]]
    table = pd.concat(keys, axis=1, ignore_index=True)
    return devices.loc[table.sort_values(list(table.columns), ascending=False, kind="stable").index]


def device_rows(devices: pd.DataFrame) -> list[Any]:
    return list(devices.itertuples())


def busy_text(row: Any) -> str:
    return UNKNOWN if row.kind == "delay" else percent(row.utilization)


def servers_text(row: Any) -> str:
    if row.kind == "delay":
        return "delay"
    if row.kind == "load_dependent":
        return "varies"
    if len(sizes := pool_sizes(row._asdict())) > 1:
        return f"{min(sizes)}-{max(sizes)}"
    if row.servers_basis == ServersBasis.LOWER_LIMIT:
        return f"{row.servers_at_least}+"
    return "unknown" if pd.isna(row.servers) else f"{row.servers}{'?' if row.servers_basis == 'assumed' else ''}"


def run_cells(result: LogResult) -> list[list[str]]:
    period = result.period
    return [
        [
            " to ".join(instant(at, period.start, period.end) for at in (run.start, run.end)),
            number(run.users),
            rate(run.throughput),
            duration(run.response_time),
        ]
        for run in result.runs * (len(result.runs) > 1)
    ]


def call_cells(result: LogResult) -> list[list[str]]:
    """The calls that cost a request the most waiting come first."""
    calls = result.calls.assign(waited=result.calls["per_job"] * result.calls["wait"].fillna(0))
    return [
        [
            f"{shorten(row['caller'], 32)} \N{RIGHTWARDS ARROW} {shorten(row['callee'], 32)}",
            *(number(row["per_job"]), duration(row["wait"]), "yes" if row["parallel"] else "no"),
            *(percent(row["retries"]), percent(row["failures"])),
        ]
        for row in calls.nlargest(_MAX_CALLS, ["waited", "per_job"]).to_dict("records")
    ]


def replica_cells(result: LogResult) -> list[list[str]]:
    return [
        [
            *(shorten(each.service, 32), str(each.replicas)),
            percent(max(each.shares.values())) + " (uneven)" * each.is_uneven,
            rate(each.max_throughput_with_one_lost, result.bottleneck.max_throughput),
            percent(each.headroom_with_one_lost),
        ]
        for each in result.replica_sets
    ]
