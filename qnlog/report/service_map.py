"""The map of services: each caller to the left of what it calls, with how full each pool is and how long calls wait."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pandas as pd

from qnlog.formatting import count, duration, known, number, percent, shorten
from qnlog.report.table_cells import servers_text
from qnlog.results import LogResult

_MAX_SERVICES = 60
BOX_WIDTH, BOX_HEIGHT = 172, 50
_COLUMN_GAP, _BOX_GAP, _LANE_HEIGHT, _MARGIN = 52, 10, 5, 4
_SWEEPS = 4
# A call is drawn as a slow one if it waits for this share of its time at the callee, and this of a request's.
_NOTABLE_WAIT, _SHARE_OF_A_REQUEST = 0.1, 0.01
_NAME_LENGTH = 22

# A service's name; or, for a call that passes through a column, its two ends and that column.
Node = str | tuple[str, str, int]


@dataclass(frozen=True)
class Box:
    """`fullness` is None where the size of the pool is unknown."""

    x: float
    y: float
    name: str
    pool: str
    timing: str
    title: str
    fullness: float | None
    tone: str


@dataclass(frozen=True)
class Arrow:
    path: str
    width: float
    title: str
    tone: str


@dataclass(frozen=True)
class ServiceMap:
    width: float
    height: float
    boxes: list[Box]
    arrows: list[Arrow]
    left_out: int
    box_width: int = BOX_WIDTH
    box_height: int = BOX_HEIGHT


def service_map(result: LogResult) -> ServiceMap | None:
    calls = result.calls[result.calls["caller"] != result.calls["callee"]]
    devices = result.devices[result.devices.index.isin([*calls["caller"], *calls["callee"]])]
    shown = devices.sort_values("residence_time", ascending=False, kind="stable").head(_MAX_SERVICES)
    calls = calls[calls["caller"].isin(shown.index) & calls["callee"].isin(shown.index)]
    if calls.empty:
        return None
    edges = list(zip(calls["caller"], calls["callee"], strict=True))
    column = _columns(sorted(shown.index), edges)
    routes = {edge: _route(*edge, column) for edge in edges}
    tops, height = _tops(_ordered(column, list(routes.values())))

    def left(node: Node) -> float:
        return _MARGIN + (BOX_WIDTH + _COLUMN_GAP) * (column[node] if isinstance(node, str) else node[2])

    def middle(node: Node) -> float:
        return tops[node] + _height(node) / 2

    arrows, least = [], _SHARE_OF_A_REQUEST * (result.system.response_time or 0)
    for call in calls.to_dict("records"):
        first, *_, last = route = routes[call["caller"], call["callee"]]
        path = f"M{left(first) + BOX_WIDTH:g} {middle(first):g}"
        for before, node in pairwise(route):
            bend = _COLUMN_GAP / 2
            path += f"H{left(before) + BOX_WIDTH:g}c{bend:g} 0 {bend:g} {middle(node) - middle(before):g} "
            path += f"{left(node) - left(before) - BOX_WIDTH:g} {middle(node) - middle(before):g}"
        arrows.append(
            _arrow(
                path,
                call,
                max(_NOTABLE_WAIT * shown["response_time"][last], least / call["per_job"]),
                goes_back=left(last) <= left(first),
            )
        )
    boxes = [_box(row, left(str(row.Index)), tops[str(row.Index)], result) for row in shown.itertuples()]
    width = (
        max(each.x for each in boxes) + BOX_WIDTH + _MARGIN + _COLUMN_GAP / 2 * any("back" in a.tone for a in arrows)
    )
    return ServiceMap(width, height, boxes, arrows, len(devices) - len(shown))


def _columns(names: list[str], edges: list[tuple[str, str]]) -> dict[str, int]:
    """Puts each service one column after its last caller. In a circle, the one with the fewest callers leads."""
    callers: dict[str, set[str]] = {name: set() for name in names}
    for caller, callee in edges:
        callers[callee].add(caller)
    column: dict[str, int] = {}
    while left := [name for name in names if name not in column]:
        name = min(left, key=lambda each: (len(callers[each] - column.keys()), callers[each].isdisjoint(column)))
        column[name] = max((column[each] + 1 for each in callers[name] if each in column), default=0)
    return column


def _route(caller: str, callee: str, column: Mapping[str, int]) -> list[Node]:
    """A call has a lane of its own through each column that it passes, so that it never runs behind a box."""
    return [caller, *((caller, callee, each) for each in range(column[caller] + 1, column[callee])), callee]


def _ordered(column: Mapping[str, int], routes: list[list[Node]]) -> list[list[Node]]:
    """Sorts each column by the mean place of its neighbors, to and fro, which uncrosses most calls."""
    columns: list[list[Node]] = [[] for _ in range(max(column.values()) + 1)]
    for node in dict.fromkeys([*column, *(node for route in routes for node in route)]):
        columns[column[node] if isinstance(node, str) else node[2]].append(node)
    before, after = defaultdict[Node, list[Node]](list), defaultdict[Node, list[Node]](list)
    for one, other in (pair for route in routes for pair in pairwise(route)):
        before[other].append(one)
        after[one].append(other)
    for neighbors, order in [(before, columns), (after, columns[::-1])] * _SWEEPS + [(before, columns)]:
        for nodes in order:
            tops = _tops(columns)[0]
            places = {node: [tops[each] for each in neighbors[node] or [node]] for node in nodes}
            nodes.sort(key={node: sum(own) / len(own) for node, own in places.items()}.__getitem__)
    return columns


def _height(node: Node) -> int:
    return BOX_HEIGHT if isinstance(node, str) else 0


def _tops(columns: list[list[Node]]) -> tuple[dict[Node, float], float]:
    """Spreads each column over the height of the tallest. Also returns that height."""
    needs = [[_height(node) + (_BOX_GAP if _height(node) else _LANE_HEIGHT) for node in nodes] for nodes in columns]
    height, tops = max(map(sum, needs)), {}
    for nodes, own in zip(columns, needs, strict=True):
        spare, top = (height - sum(own)) / max(len(nodes), 1), 0.0
        for node, need in zip(nodes, own, strict=True):
            tops[node] = round(top + (spare + need - _height(node)) / 2)
            top += need + spare
    return dict(tops), height


def _box(row: Any, x: float, y: float, result: LogResult) -> Box:
    name, fullness = str(row.Index), known(row.utilization) if row.servers_basis != "lower_limit" else None
    pool = "no limit" if row.kind == "delay" else f"{servers_text(row)} server{'s' * (servers_text(row) != '1')}"
    pool += f" in {row.replicas}" if pd.notna(row.replicas) and row.replicas > 1 else ""
    pool += "" if fullness is None else f", {percent(fullness)} full"
    timing = f"stay {duration(row.response_time)}" + ("" if pd.isna(row.wait) else f", wait {duration(row.wait)}")
    is_limit = result.bottleneck.max_throughput and name in (result.bottleneck.device, *result.bottleneck.limits_with)
    replicas = f" It has {count(row.replicas, 'replica')}." if pd.notna(row.replicas) else ""
    title = f"{name}: {pool}; {timing}.{replicas}"
    shown = None if fullness is None else min(fullness, 1)
    return Box(x, y, shorten(name, _NAME_LENGTH), pool, timing, title, shown, "limit" if is_limit else "")


def _arrow(path: str, call: Mapping[Any, Any], long_wait: float, goes_back: bool) -> Arrow:
    wait = "" if pd.isna(call["wait"]) else f", waiting {duration(call['wait'])}"
    title = f"{call['caller']} calls {call['callee']} {number(call['per_job'])} times a request{wait}."
    tones = {"slow": call["wait"] > long_wait, "parallel": call["parallel"], "back": goes_back}
    width = round(min(0.8 + 1.2 * call["per_job"] ** 0.5, _LANE_HEIGHT - 1), 1)
    return Arrow(path, width, title, " ".join(tone for tone, applies in tones.items() if applies))
