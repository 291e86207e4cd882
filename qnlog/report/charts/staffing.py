"""The hourly plan of each pool, beside the servers that it has today."""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import MaxNLocator

from qnlog.formatting import number, shorten
from qnlog.report.charts.canvas import BLUE, PALE, Chart, Key, Steps, finish, new_axes
from qnlog.results import Result


def plan_charts(result: Result) -> Iterator[Chart]:
    for name, hours in ((result.sizing[0].plan or {}) if result.sizing else {}).items():
        planned, today = ([each[key] for each in hours] for key in ("servers", "today"))
        edges, is_a_week = np.arange(len(hours) + 1), len(hours) > 24
        axes = new_axes("Day" if is_a_week else "Hour", "Servers")
        axes.stairs(today, edges, fill=True, color=PALE, linewidth=0)
        axes.stairs(planned, edges, baseline=None, color=BLUE, linewidth=1.6, zorder=3)
        ticks = edges[: -1 : 24 if is_a_week else max(len(hours) // 6, 1)]
        axes.set_xticks(ticks, [f"{hours[at]['start']:{'%a' if is_a_week else '%H:%M'}}" for at in ticks])
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.set(xlim=(0, len(hours)), ylim=(0, None))
        times = [f"{each['start']:{'%a ' * is_a_week}%H:%M} to {each['end']:%H:%M}" for each in hours]
        steps = Steps(edges.tolist(), times, [("needed", list(map(str, planned))), ("today", list(map(number, today)))])
        keys = [Key("needed", BLUE), Key("today", PALE, "block")]
        yield finish(axes, f"Servers by the hour at {shorten(name)}", keys, steps=steps)
