"""Charts of the windows: how busy devices were, their backlogs, and their flow in and out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.ticker import PercentFormatter

from qnlog.engine.rows import Array
from qnlog.formatting import duration_unit, instant, number, percent, rate_unit, shorten
from qnlog.report.balance_map import spans_of
from qnlog.report.charts.canvas import (
    BLUE,
    COLORS,
    RED,
    SHADE,
    Chart,
    Key,
    Steps,
    finish,
    label_time,
    new_axes,
    of_how_many,
)
from qnlog.report.table_cells import busiest_first
from qnlog.results import LogResult

_MAX_STEPS = 300
_MAX_SHADED = 50
_NO_WAITING = 0.001


def time_charts(analysis: LogResult) -> Iterator[Chart]:
    devices = busiest_first(analysis.devices)
    if busy := list(devices.index[devices["busy_time"] > 0]):
        yield _busy_chart(analysis, busy)
    if scheduled := [name for name in busy if len(devices["servers_by_time"][name] or ()) > 1]:
        yield _servers_chart(analysis, scheduled)
    if queued := list(devices.index[devices["queue_length"] > 0]):
        peaks = analysis.windows.groupby("device")["queue_length"].max()[queued]
        chart = _backlog_chart(analysis, list(peaks.sort_values(ascending=False, kind="stable").index), busy)
        # With no waiting, it is the chart of the servers at work again.
        waiting = 1 - devices["busy_time"].sum() / analysis.period.seconds / devices["queue_length"].sum()
        yield replace(chart, is_empty_of_news=bool(abs(waiting) < _NO_WAITING and devices["utilization"].isna().any()))
    suspects = [finding.device for finding in analysis.flow_balance.findings] + list(devices.index)
    has_flow = set(analysis.windows.dropna(subset=["throughput", "arrival_rate"], how="all")["device"])
    if device := next((name for name in suspects if name in has_flow), None):
        yield _flow_chart(analysis, device)


def trial_charts(analysis: LogResult) -> Iterator[Chart]:
    """The chosen method's foretold times over the logged ones."""
    if not (blocks := analysis.foretold):
        return
    unit, seconds = duration_unit(max(each.measured for each in blocks))
    axes = new_axes(y_label=f"Mean response time ({unit})")
    middles = date2num([each.start + (each.end - each.start) / 2 for each in blocks])
    axes.plot(middles, [each.measured / seconds for each in blocks], "o", color=RED, markersize=4)
    axes.plot(middles, [each.predicted / seconds for each in blocks], color=BLUE)
    label_time(axes, analysis.period, date2num(analysis.period.start), date2num(analysis.period.end))
    caption = "Each dot is a block of time that the chosen method was not fitted to, and foretold from its load alone."
    yield finish(axes, "Foretold against logged", [Key("logged", RED, "dot"), Key("foretold", BLUE)], caption)


def _busy_chart(analysis: LogResult, names: list[str]) -> Chart:
    shown = names[: len(COLORS)]
    caption = of_how_many(shown, names, "busiest")
    if analysis.devices["utilization"][shown].notna().all():
        axes = new_axes(y_label="Busy, per server")
        keys, steps = _draw(
            axes, analysis, [(name, _column(analysis, name, "utilization")) for name in shown], COLORS, percent
        )
        axes.set_ylim(0, max(axes.get_ylim()[1], 1.03))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        return finish(axes, "Utilization", keys, caption, steps)
    axes, seconds = new_axes(y_label="Jobs in service, mean"), np.diff(_edges(analysis)) / np.timedelta64(1, "s")
    keys, steps = _draw(
        axes, analysis, [(name, _column(analysis, name, "busy_time") / seconds) for name in shown], COLORS
    )
    caption = "This is self time, without the callees' spans. " * (not analysis.calls.empty) + caption
    return finish(axes, "Servers at work", keys, f"Some have no server count, and so no utilization. {caption}", steps)


def _servers_chart(analysis: LogResult, names: list[str]) -> Chart:
    shown, axes = names[: len(COLORS)], new_axes(y_label="Servers")
    seconds = np.diff(_edges(analysis)) / np.timedelta64(1, "s")
    for name, color in zip(shown, COLORS, strict=False):
        sizes = analysis.devices["servers_by_time"][name]
        edges = date2num([*(each["start"] for each in sizes), sizes[-1]["end"]])
        axes.stairs(
            [each["servers"] for each in sizes], edges, fill=True, color=color, alpha=0.25, linewidth=0, zorder=2
        )
    keys, steps = _draw(
        axes, analysis, [(f"{name}, at work", _column(analysis, name, "busy_time") / seconds) for name in shown], COLORS
    )
    caption = (
        "The shaded area is the size of the pool: the number in service while others waited, or none while closed."
    )
    return finish(axes, "Pool size", keys, f"{caption} {of_how_many(shown, names, 'busiest')}", steps)


def _backlog_chart(analysis: LogResult, names: list[str], busiest: list[str]) -> Chart:
    shown = names[: len(COLORS)]
    # A device keeps the color that it has in the chart beside this one.
    kept = {name: color for name, color in zip(busiest, COLORS, strict=False) if name in shown}
    spare = (color for color in COLORS if color not in kept.values())
    colors = [kept.get(name) or next(spare) for name in shown]
    axes = new_axes(y_label="Jobs waiting or in service, mean")
    keys, steps = _draw(axes, analysis, [(name, _column(analysis, name, "queue_length")) for name in shown], colors)
    return finish(axes, "Backlog", keys, of_how_many(shown, names, "longest queues"), steps)


def _flow_chart(analysis: LogResult, device: str) -> Chart:
    columns = {"completions": "throughput", "arrivals": "arrival_rate"}
    rates = {label: _column(analysis, device, column) for label, column in columns.items()}
    rates = {label: values for label, values in rates.items() if not np.isnan(values).all()}
    unit, seconds = rate_unit(max(float(np.nanmean(values)) for values in rates.values()))
    axes = new_axes(y_label=f"Jobs/{unit}")
    keys, steps = _draw(axes, analysis, [(label, values * seconds) for label, values in rates.items()], COLORS)
    return finish(axes, f"Flow at {shorten(device)}", keys, steps=steps)


def _column(analysis: LogResult, device: str, column: str) -> Array:
    windows = analysis.windows
    return windows[column][windows["device"] == device].to_numpy(float)


def _edges(analysis: LogResult) -> Array:
    windows = analysis.windows.iloc[:: len(analysis.devices)]
    return pd.concat([windows["window_start"], windows["window_end"].tail(1)]).dt.tz_convert(None).to_numpy()


def _draw(
    axes: Axes,
    analysis: LogResult,
    lines: Sequence[tuple[str, Array]],
    colors: Sequence[str],
    write: Callable[[float], str] = number,
) -> tuple[list[Key], Steps]:
    """Draws each line as steps, joining neighboring windows where there are too many to see."""
    edges = _edges(analysis)
    seconds = np.diff(edges) / np.timedelta64(1, "s")
    firsts = np.arange(0, len(seconds), -(-len(seconds) // _MAX_STEPS))
    if len(firsts) > 2:
        # The period's ends may cut a window to a sliver, in which one job would make a spike.
        widths = np.add.reduceat(seconds, firsts)
        firsts = np.delete(firsts, [at for at, own in ((1, 0), (-1, -1)) if widths[own] < widths.max() / 2])
    days = date2num(np.append(edges[firsts], edges[-1]))
    keys, texts = [], []
    for rank, ((label, values), color) in enumerate(zip(lines, colors, strict=False)):
        known_seconds = np.add.reduceat(seconds * ~np.isnan(values), firsts)
        means = np.add.reduceat(np.nan_to_num(values) * seconds, firsts) / np.where(
            known_seconds, known_seconds, np.nan
        )
        axes.stairs(means, days, baseline=None, color=color, linewidth=1.0 if rank else 1.6, zorder=10 - rank)
        keys.append(Key(shorten(label), color))
        texts.append((shorten(label, 24), list(map(write, means))))
    spans = [span for each in analysis.flow_balance.findings[:_MAX_SHADED] for span in spans_of(each, analysis)]
    for start, end in spans[:_MAX_STEPS]:
        axes.axvspan(date2num(start), date2num(end), color=SHADE, linewidth=0, zorder=0)
    keys += [Key("out of balance", SHADE, "block")] * bool(spans)
    label_time(axes, analysis.period, days[0], days[-1])
    period = analysis.period
    moments = (
        pd.DatetimeIndex(np.append(edges[firsts], edges[-1]), tz="UTC").floor("us").tz_convert(period.start.tzinfo)
    )
    times = [instant(each, period.start, period.end) for each in moments]
    return keys, Steps(days.tolist(), [" to ".join(pair) for pair in pairwise(times)], texts)
