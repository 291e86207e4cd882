"""Charts of how jobs move: each device's completion rate by queue length, and the routes between devices."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

from qnlog.formatting import percent, shorten, told_apart
from qnlog.report.charts.canvas import BLUE, COLORS, GREY, INK, RED, Chart, Key, finish, new_axes, of_how_many
from qnlog.report.table_cells import busiest_first
from qnlog.results import LogResult

_MAX_DEVICES_ROUTED = 10
_MIN_SHARE_DRAWN = 0.02
# No device has these names, as a name is trimmed.
_IN, _OUT, _OTHERS = " in", " out", " others"


def behavior_charts(analysis: LogResult) -> Iterator[Chart]:
    if chart := _rate_chart(analysis):
        yield chart
    if len(analysis.routing) and len(analysis.devices) > 1:
        is_passed_on = analysis.routing[["source", "target"]].notna().all(axis=1).any()
        yield replace(_routing_chart(analysis), is_empty_of_news=not is_passed_on)


def _rate_chart(analysis: LogResult) -> Chart | None:
    curves = {name: rows for name, rows in analysis.rates_by_queue_length.groupby("device") if len(rows) > 1}
    names = [name for name in busiest_first(analysis.devices).index if name in curves]
    if not names:
        return None
    axes, keys = new_axes("Jobs present", "Completion rate, over one job's"), []
    for name, color in zip(names, COLORS, strict=False):
        jobs, rates = (curves[name][column].to_numpy() for column in ("queue_length", "rate"))
        axes.plot(jobs, rates / rates[0] * jobs[0], "o-", color=color, markersize=3, linewidth=1.3)
        keys.append(Key(shorten(name), color))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:.0f}")
    axes.set(xlim=(0.9, None), ylim=(0, 1.15 * axes.get_ylim()[1]))
    caption = (
        "A rate rises until every server is at work. If it then falls, the device thrashes, or its longest jobs hold "
        f"up the queue. {of_how_many(keys, names, 'busiest')}"
    )
    return finish(axes, "Completion rate by queue length", keys, caption)


def _routing_chart(analysis: LogResult) -> Chart:
    routes = _routes_among_busiest(analysis)
    leaving: Counter[str] = Counter()
    for (source, _), jobs in routes.items():
        leaving[source] += jobs
    drawn = {pair: jobs for pair, jobs in routes.items() if jobs >= _MIN_SHARE_DRAWN * leaving[pair[0]]}
    places = _places(drawn)
    rows = 1 - min(y for _, y in places.values())
    axes = new_axes(height=max(2.7, 0.58 * rows))
    axes.set(xlim=(0, 1), ylim=(0.6 - rows, 0.4))
    axes.set_axis_off()

    boxes: dict[str, Text] = {}
    for name, (x, y) in places.items():
        beside = [other.strip() for other, (_, own) in places.items() if own == y]
        edge = RED if name == analysis.bottleneck.device else GREY if name.startswith(" ") else BLUE
        box = {"boxstyle": "round,pad=0.3", "facecolor": "white", "edgecolor": edge}
        label = told_apart(beside, max(54 // len(beside) - 2, 6) if len(beside) > 1 else 28)[name.strip()]
        if (name, name) in drawn:
            label += f" ↺{percent(drawn[name, name] / leaving[name])}"
        boxes[name] = axes.text(x, y, label, ha="center", va="center", color=INK, fontsize=8, bbox=box, zorder=3)
    for (source, target), jobs in drawn.items():
        if source == target:
            continue
        (x0, y0), (x1, y1) = places[source], places[target]
        bend = 0.0 if y0 - y1 == 1 and (target, source) not in drawn else 0.45
        # A long way down goes round the outside.
        bend *= -1 if y0 - y1 > 1 and x0 + x1 > 1 else 1
        arrow = FancyArrowPatch(
            (x0, y0),
            (x1, y1),
            arrowstyle="-|>",
            mutation_scale=9,
            connectionstyle=f"arc3,rad={bend}",
            linewidth=0.5 + 1.8 * jobs / max(drawn.values()),
            color=GREY,
            patchA=boxes[source].get_bbox_patch(),
            patchB=boxes[target].get_bbox_patch(),
        )
        axes.add_patch(arrow)
        if (share := jobs / leaving[source]) < 0.995:
            # The middle of the arc. The axes are about 4.4 inches wide, and a row a seventh of that high.
            aspect = 4.4 / (max(2.7, 0.58 * rows) / rows)
            middle = (x0 + x1 + bend * (y1 - y0) / aspect) / 2, (y0 + y1 - bend * (x1 - x0) * aspect) / 2
            paper = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
            axes.text(*middle, percent(share), ha="center", va="center", fontsize=7, color=INK, bbox=paper, zorder=2)
    caption = f"Of the jobs leaving each device, the share that took each route, from {percent(_MIN_SHARE_DRAWN)} up."
    return finish(axes, "Routing", [], caption)


def _routes_among_busiest(analysis: LogResult) -> Counter[tuple[str, str]]:
    table = analysis.routing
    shown = set(table.groupby("target")["jobs"].sum().nlargest(_MAX_DEVICES_ROUTED).index)

    def node(name: str | None, outside: str) -> str:
        return outside if name is None else name if name in shown else _OTHERS

    routes: Counter[tuple[str, str]] = Counter()
    for source, target, jobs in zip(table["source"], table["target"], table["jobs"], strict=True):
        routes[node(source, _IN), node(target, _OUT)] += jobs
    return routes


def _places(routes: dict[tuple[str, str], int]) -> dict[str, tuple[float, int]]:
    """A device goes one row below the one that first sends it jobs, taking the largest flows first."""
    rows, left = {_IN: 0}, sorted(routes, key=lambda pair: -routes[pair])
    while pair := next((each for each in left if each[0] in rows and each[1] not in (*rows, _OUT)), None):
        rows[pair[1]] = rows[pair[0]] + 1
    rows |= {name: 1 for pair in left for name in pair if name not in (*rows, _OUT)}
    rows[_OUT] = max(rows.values()) + 1
    places: dict[str, tuple[float, int]] = {}
    for row in set(rows.values()):
        names = [name for name in rows if rows[name] == row]
        places |= {
            name: (float(x), -row) for name, x in zip(names, (np.arange(len(names)) + 0.5) / len(names), strict=True)
        }
    return places
