"""index.html: a calendar of verdicts, and each device's trends."""

import calendar
from collections.abc import Iterator
from datetime import date, timedelta

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, DateFormatter, DayLocator, date2num
from matplotlib.ticker import PercentFormatter

from qnlog.formatting import duration, duration_unit, percent, rate, shorten
from qnlog.nightly.history import History, Record
from qnlog.nightly.track_record import WITHIN, score_of
from qnlog.report.charts import chart_style
from qnlog.report.charts.canvas import BLUE, COLORS, GREY, INK, PALE, RED, Chart, Key, finish, new_axes, of_how_many
from qnlog.report.page import template
from qnlog.version import __version__

_DAYS_CHARTED, _DAYS_LISTED = 180, 31
_MAX_HEADROOM_SHOWN = 4


def render_index(history: History, limit: float) -> str:
    days = sorted(history.days)
    with chart_style():
        charts = list(_trends(history, limit)) if days else []
        foretold = list(_track_charts(history)) if days else []
    tracks = [(day, track) for day in reversed(days[-_DAYS_LISTED:]) if (track := history.days[day].track)]
    return template("index.html").render(
        version=__version__,
        history=history,
        latest=days[-1] if days else None,
        months=list(_months(history)),
        trends=charts,
        foretold=foretold,
        score=score_of(history.days, days[-1]) if days else None,
        misses=[(day, track.summary) for day, track in tracks if track.is_missed],
        devices=_device_cells(history) if days else [],
        recent=[(day, history.days[day], _day_cells(history.days[day])) for day in reversed(days[-_DAYS_LISTED:])],
    )


def _months(history: History) -> Iterator[tuple[str, list[tuple[date | None, str]]]]:
    """The latest first: each one's title, and its days from a Monday on, with their states."""
    known = sorted([*history.days, *history.damaged])
    for year, month in sorted({(day.year, day.month) for day in known}, reverse=True):
        days = [day if day.month == month else None for day in calendar.Calendar().itermonthdates(year, month)]
        yield f"{calendar.month_name[month]} {year}", [(day, _state(history, day, known)) for day in days]


def _state(history: History, day: date | None, known: list[date]) -> str:
    if day is None or not known[0] <= day <= known[-1]:
        return ""
    return history.days[day].status if day in history.days else "damaged" if day in history.damaged else "absent"


def _day_cells(record: Record) -> list[str]:
    bottleneck = shorten(record.bottleneck, 24) if record.bottleneck else "unknown"
    if (device := record.devices.get(record.bottleneck or "")) and device.servers_shown_on:
        bottleneck += f", sized on {device.servers_shown_on}"
    return [rate(record.throughput), duration(record.response_time), bottleneck, percent(record.headroom)]


def _ranked(history: History) -> list[str]:
    """The busiest of the last week first."""
    recent = [history.days[day] for day in sorted(history.days)[-7:]]
    loads = {
        name: max(
            (each.devices[name].peak_utilization or 0, each.devices[name].demand or 0)
            for each in recent
            if name in each.devices
        )
        for name in sorted({name for each in recent for name in each.devices})
    }
    return sorted(loads, key=lambda name: loads[name], reverse=True)


def _series(history: History, name: str, field: str, days: list[date]) -> list[float]:
    devices = (history.days[day].devices.get(name) if day in history.days else None for day in days)
    return [np.nan if each is None or getattr(each, field) is None else getattr(each, field) for each in devices]


def _days_charted(history: History) -> list[date]:
    last = max(history.days)
    return [last - timedelta(back) for back in range(min((last - min(history.days)).days, _DAYS_CHARTED - 1), -1, -1)]


def _trends(history: History, limit: float) -> Iterator[Chart]:
    ranked, days = _ranked(history), _days_charted(history)
    names = ranked[: len(COLORS)]
    for title, field in (
        ("Peak utilization", "peak_utilization"),
        ("Demand", "demand"),
        ("Headroom at the peak", "headroom"),
    ):
        lines = np.array([_series(history, name, field, days) for name in names])
        if np.isnan(lines).all():
            continue
        unit, seconds = duration_unit(float(np.nanmax(lines))) if field == "demand" else ("", 1.0)
        axes, keys = new_axes(y_label=f"Service per job ({unit})" if unit else ""), []
        for name, values, color in zip(names, lines, COLORS, strict=False):
            if not np.isnan(values).all():
                axes.plot(np.array(days), values / seconds, "o-", color=color, markersize=2.5, linewidth=1.3)
                keys.append(Key(shorten(name), color))
        if field == "peak_utilization":
            axes.axhline(limit, color=GREY, linestyle="--", linewidth=1)
            keys.append(Key("limit", GREY, "dashed"))
        if not unit:
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        top = 1.08 * float(np.nanmax(lines)) / seconds
        tops = {
            "peak_utilization": max(top, 1.03),
            "headroom": min(top, max(_MAX_HEADROOM_SHOWN, 2 * float(np.nanmin(lines)))),
        }
        axes.set_ylim(0, max(tops.get(field, top), 1e-9))
        _label_days(axes, days)
        yield finish(axes, title, keys, of_how_many(names, ranked, "busiest"))


def _label_days(axes: Axes, days: list[date]) -> None:
    axes.set_xlim(date2num(days[0]) - 0.5, date2num(days[-1]) + 0.5)
    axes.xaxis.set_major_locator(
        AutoDateLocator(minticks=2, maxticks=6) if len(days) > 30 else DayLocator(interval=len(days) // 6 + 1)
    )
    axes.xaxis.set_major_formatter(DateFormatter("%b %d"))


def _track_charts(history: History) -> Iterator[Chart]:
    days = _days_charted(history)
    tracks = [history.days[day].track if day in history.days else None for day in days]
    measured, predicted, error, load, is_missed = (
        np.array([each and getattr(each, name) for each in tracks], float)
        for name in ("measured", "predicted", "error", "load_ratio", "is_missed")
    )
    if np.isnan(error).all():
        return
    unit, seconds = duration_unit(float(np.nanmax(measured)))
    dates, missed, axes = np.array(days), is_missed == 1, new_axes(y_label=f"Mean response time ({unit})")
    colors, changed = np.where(missed, RED, INK), [Key("the system changed", RED, "dot")] * bool(missed.any())
    axes.plot(dates, predicted / seconds, ".-", color=BLUE, markersize=3, linewidth=1.3)
    axes.scatter(dates, measured / seconds, 14, colors, zorder=3)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    _label_days(axes, days)
    yield finish(axes, "Foretold against measured", [Key("foretold", BLUE), Key("measured", INK, "dot"), *changed])

    axes = new_axes("Load, over that of the day that was fitted", "Error in mean response time")
    axes.axhspan(-WITHIN, WITHIN, color=PALE, alpha=0.5, linewidth=0)
    axes.scatter(load, error, 14, colors, zorder=3)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    yield finish(axes, "Error by load", [Key(f"within {percent(WITHIN)}", PALE, "block"), *changed])


def _device_cells(history: History) -> list[tuple[str, list[tuple[str, str]]]]:
    """For each device: the latest peak utilization, demand and headroom, each with the points of a small line."""
    days, rows = _days_charted(history)[-60:], []
    for name in _ranked(history)[:200]:
        cells = []
        for field, write in (("peak_utilization", percent), ("demand", duration), ("headroom", percent)):
            values = np.array(_series(history, name, field, days))
            heights = 19 - 18 * values.clip(0) / max(np.nan_to_num(values).max(), 1e-12)
            across = np.linspace(0, 100, len(days))
            cells.append(
                (
                    write(values[-1]),
                    " ".join(f"{x:.0f},{y:.1f}" for x, y in zip(across, heights, strict=True) if not np.isnan(y)),
                )
            )
        rows.append((shorten(name, 40), cells))
    return rows
