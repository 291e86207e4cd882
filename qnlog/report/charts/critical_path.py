"""Where the time of the slowest requests goes."""

from collections.abc import Iterator

import numpy as np

from qnlog.formatting import count, duration, duration_unit, percent, shorten
from qnlog.measure.tables.call_tables import SHARE_SLOWEST
from qnlog.report.charts.canvas import BLUE, COLORS, GREY, Chart, Key, finish, new_axes, of_how_many
from qnlog.results import LogResult

_MAX_BARS = 10
_PARTS = {"work": ("own work", BLUE), "wait": ("waiting for it", COLORS[1]), "transit": ("on the way", GREY)}


def path_charts(analysis: LogResult) -> Iterator[Chart]:
    if (slowest := analysis.slowest_requests) is None or analysis.calls.empty or not slowest.critical_path:
        return
    shown = slowest.critical_path[:_MAX_BARS]
    unit, seconds = duration_unit(shown[0].share * slowest.response_time)
    axes = new_axes(f"Time on the critical path ({unit})", height=max(1.8, 0.6 + 0.24 * len(shown)))
    places, so_far = np.arange(len(shown)), np.zeros(len(shown))
    for part, (_, color) in _PARTS.items():
        times = np.array([getattr(each, part) for each in shown]) / seconds
        bars = axes.barh(places, times, 0.6, so_far, color=color)
        so_far += times
    axes.bar_label(bars, [percent(each.share) for each in shown], padding=3)
    axes.set_yticks(places, [shorten(each.device, 22) for each in shown])
    axes.set(xlim=(0, 1.15 * so_far.max()), ylim=(len(shown) - 0.4, -0.6))
    axes.grid(False, axis="y")
    caption = (
        f"These {count(slowest.requests, 'request')} took {duration(slowest.response_time)} on average. Of calls in "
        f"parallel, only the last to answer counts. {of_how_many(shown, slowest.critical_path, 'largest')}"
    )
    keys = [Key(label, color, "block") for label, color in _PARTS.values()]
    yield finish(axes, f"Where the slowest {percent(SHARE_SLOWEST)} spend their time", keys, caption)
