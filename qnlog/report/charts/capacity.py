"""Charts of the model: demands, and throughput and response time against load."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from qnlog.formatting import duration_unit, number, rate, rate_unit, told_apart
from qnlog.measure.visits.threads import WorkloadKind
from qnlog.report.charts.canvas import BLUE, GREY, INK, PALE, RED, Chart, Key, finish, new_axes, of_how_many
from qnlog.report.table_cells import busiest_first
from qnlog.results import LogResult, Result

_MAX_BARS = 10
_BOUNDS = Key("bounds", GREY, "dashed")


def demand_chart(result: Result) -> Chart | None:
    devices = busiest_first(result.devices[result.devices["demand"] > 0])
    shown = devices.head(_MAX_BARS)
    if shown.empty:
        return None
    unit, seconds = duration_unit(shown["demand"].max())
    demands, places = shown["demand"].to_numpy(float) / seconds, np.arange(len(shown))
    has_calls = isinstance(result, LogResult) and not result.calls.empty
    demands = shown["holding_time"].fillna(shown["demand"]).to_numpy(float) / seconds if has_calls else demands
    per_server = demands / shown["servers"].to_numpy(float, na_value=np.nan)
    axes = new_axes(
        f"{'Workers held' if has_calls else 'Service'} per job ({unit})", height=max(2.7, 0.6 + 0.24 * len(shown))
    )
    axes.barh(places, demands, 0.6, color=PALE)
    colors = [RED if name == result.bottleneck.device else BLUE for name in shown.index]
    axes.barh(places, np.nan_to_num(per_server), 0.6, color=colors)
    axes.set_yticks(places, list(told_apart(list(shown.index), 22).values()))
    axes.set_ylim(max(len(shown), 3) - 0.4, -0.6)
    axes.grid(False, axis="y")
    keys = [
        Key("holding time" if has_calls else "demand", PALE, "block"),
        Key("per server, where known", BLUE, "block"),
    ]
    keys = keys[: 1 if np.isnan(per_server).all() else 2]
    keys += [Key("the bottleneck", RED, "block")] * (RED in colors)
    caption = of_how_many(shown, devices, "busiest")
    if has_calls:
        return finish(axes, "Holding times", keys, f"A service's own work, and the calls that it waits for. {caption}")
    chart = finish(axes, "Demands", keys, f"The highest demand per server sets the ceiling. {caption}")
    return replace(chart, is_empty_of_news=len(shown) == 1)


def capacity_charts(result: Result) -> Iterator[Chart]:
    if result.load_curve is not None:
        yield from _against_arrival_rate(result, result.load_curve)
    if result.users_curve is not None:
        yield from _against_users(result, result.users_curve)


def _against_arrival_rate(result: Result, curve: pd.DataFrame) -> Iterator[Chart]:
    baseline, ceiling = result.baseline, result.bottleneck.max_throughput
    least = result.bounds.response_time_lower
    assert ceiling and least and baseline.arrival_rate
    throughput, response_time, key = _present_point(result)
    unit, per = rate_unit(ceiling)
    load, label = baseline.arrival_rate * per, f"Arrival rate (jobs/{unit})"
    most = max(1.25 * ceiling * per, 1.1 * load)

    axes = new_axes(label, f"Throughput (jobs/{unit})")
    axes.axhline(ceiling * per, color=GREY, linestyle="--", linewidth=1)
    axes.plot([0, ceiling * per, most], [0, ceiling * per, ceiling * per], color=BLUE)
    keys = [Key("model", BLUE), _BOUNDS, *_mark(axes, load, throughput, 1 / per, key)]
    axes.set(xlim=(0, most), ylim=(0, 1.15 * max(ceiling, throughput or 0) * per))
    yield finish(
        axes, "Throughput against load", keys, f"Beyond {rate(ceiling)}, extra arrivals only add to the backlog."
    )

    # Once a daily peak saturates, the curve climbs out of all proportion.
    top = max(
        min(1.1 * np.interp(0.92 * ceiling, curve["arrival_rate"], curve["response_time"]), 20 * least),
        1.2 * (response_time or 0),
    )
    time_unit, seconds = duration_unit(top / 2)
    axes = new_axes(label, f"Response time ({time_unit})")
    axes.plot([0, ceiling * per, ceiling * per], np.array([least, least, top]) / seconds, "--", color=GREY, linewidth=1)
    axes.plot(curve["arrival_rate"] * per, curve["response_time"] / seconds, color=BLUE)
    keys = [Key("model", BLUE), _BOUNDS, *_mark(axes, load, response_time, seconds, key)]
    axes.set(xlim=(0, most), ylim=(0, top / seconds))
    yield finish(axes, "Response time against load", keys)


def knee_in_users(result: Result) -> float | None:
    """A paced load's knee is in threads, and the curve against users is not."""
    return None if result.system.workload == WorkloadKind.PACED else result.bottleneck.knee


def draw_users_curve(axes: Axes, curve: pd.DataFrame, quantity: str, unit: float) -> list[Key]:
    for bound in ("lower", "upper"):
        axes.plot(curve["users"], curve[f"{quantity}_{bound}"] / unit, "--", color=GREY, linewidth=1)
    axes.plot(curve["users"], curve[quantity] / unit, color=BLUE)
    return [Key("model", BLUE), _BOUNDS]


def _against_users(result: Result, curve: pd.DataFrame) -> Iterator[Chart]:
    baseline, knee = result.baseline, knee_in_users(result)
    throughput, response_time, key = _present_point(result)
    users = baseline.users or (throughput and response_time and throughput * response_time)
    who = "users" if baseline.users else "jobs in the system"

    def draw(quantity: str, label: str, unit: float, measured: float | None) -> tuple[Axes, list[Key]]:
        axes = new_axes(who.capitalize(), label)
        keys = [*draw_users_curve(axes, curve, quantity, unit), *_mark(axes, users, measured, unit, key)]
        if knee:
            axes.axvline(knee, color=INK, linestyle=":", linewidth=1)
            keys.append(Key("knee", INK, "dotted"))
        axes.set_xlim(0, max(curve["users"].max(), 1.05 * (users or 0)))
        axes.set_ylim(0, 1.15 * max(curve[quantity].max(), measured or 0) / unit)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        return axes, keys

    unit, per = rate_unit(curve["throughput"].max())
    axes, keys = draw("throughput", f"Throughput (jobs/{unit})", 1 / per, throughput)
    caption = f"Past the knee, at {number(knee)} {who}, more of them mostly wait." if knee else ""
    yield finish(axes, f"Throughput against {who}", keys, caption)
    unit, seconds = duration_unit(curve["response_time"].max())
    axes, keys = draw("response_time", f"Response time ({unit})", seconds, response_time)
    caption = "This curve holds the count fixed. Under open arrivals it varies, which costs some waiting."
    yield finish(axes, f"Response time against {who}", keys, "" if baseline.users else caption)


def _present_point(result: Result) -> tuple[float | None, float | None, Key]:
    baseline = result.baseline
    if baseline.throughput is None:
        return baseline.model_throughput, baseline.model_response_time, Key("as given", RED, "dot")
    return baseline.throughput, baseline.response_time, Key("measured", RED, "dot")


def _mark(axes: Axes, load: float | None, measured: float | None, unit: float, key: Key) -> list[Key]:
    if load is None or measured is None:
        return []
    axes.plot([load], [measured / unit], "o", color=RED, markersize=6, zorder=10, clip_on=False)
    return [key]
