"""Charts of what users got over time: response times, failures and losses."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from qnlog.engine.rows import Array
from qnlog.formatting import duration, duration_unit, instant, percent
from qnlog.report.charts.canvas import AMBER, COLORS, RED, Chart, Key, Steps, finish, label_time, new_axes
from qnlog.results import LogResult

# Beyond this range, a linear axis would flatten the usual times onto zero.
_WIDE_RANGE = 30
_PURPLE = "#7b3294"


def service_charts(analysis: LogResult) -> Iterator[Chart]:
    table = analysis.over_time
    if table["p50"].count() > 1 and table["p50"].max() > 0:
        yield _response_chart(analysis, table)
    lines = [(label, table[label].to_numpy(float), color) for label, color in (("failed", RED), ("dropped", _PURPLE))]
    if lines := [each for each in lines if (each[1] > 0).any()]:
        axes = new_axes(y_label="Share of the jobs")
        keys, steps = _draw(axes, analysis, lines, 1, percent)
        axes.yaxis.set_major_formatter(lambda share, _: percent(round(share, 9)))
        yield finish(axes, "Failures and losses", keys, "A failed job was served, and a dropped one was not.", steps)


def _response_chart(analysis: LogResult, table: pd.DataFrame) -> Chart:
    lines = [
        (label, table[column].to_numpy(float), color)
        for label, column, color in zip(("median", "p95"), ("p50", "p95"), COLORS, strict=False)
        if table[column].count()
    ]
    least, most = table["p50"].min(), table[["p50", "p95"]].max().max()
    is_wide = least > 0 and most > _WIDE_RANGE * table["p50"].median()
    unit, seconds = duration_unit((least * most) ** 0.5 if is_wide else most)
    axes = new_axes(y_label=f"Response time ({unit})")
    keys, steps = _draw(axes, analysis, lines, seconds, duration)
    if is_wide:
        formatter = axes.yaxis.get_major_formatter()
        axes.set(ylim=(least / seconds / 1.5, 1.5 * most / seconds), yscale="log")
        axes.yaxis.set_major_formatter(formatter)
    for spell in analysis.slow_spells:
        axes.axvspan(date2num(spell.start), date2num(spell.end), color=AMBER, linewidth=0, zorder=0)
    keys += [Key("slow spell", AMBER, "block")] * bool(analysis.slow_spells)
    return finish(axes, "Response time", keys, "Of the jobs served, by when they ended.", steps)


def _draw(
    axes: Axes, analysis: LogResult, lines: list[tuple[str, Array, str]], unit: float, write: Callable[[float], str]
) -> tuple[list[Key], Steps]:
    period, moments = analysis.period, [*analysis.over_time["start"], analysis.period.end]
    days = date2num(moments)
    for _, values, color in lines:
        axes.stairs(values / unit, days, baseline=None, color=color, linewidth=1.3, zorder=10)
    label_time(axes, period, days[0], days[-1])
    times = [" to ".join(pair) for pair in pairwise(instant(each, period.start, period.end) for each in moments)]
    texts = [(label, list(map(write, values))) for label, values, _ in lines]
    return [Key(label, color) for label, _, color in lines], Steps(days.tolist(), times, texts)
