"""A load test's steps, drawn over the model's curve and its bounds."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from qnlog.formatting import duration_unit, number, rate_unit
from qnlog.report.charts.canvas import COLORS, INK, RED, Chart, Key, finish, new_axes
from qnlog.report.charts.capacity import draw_users_curve, knee_in_users
from qnlog.results import LogResult

_LARGEST_DOT = 60


def measured_curve_charts(result: LogResult) -> Iterator[Chart]:
    points = result.measured_curve
    if not points or not (result.is_load_test or (result.saturated and result.system.failures is not None)):
        return
    by_users = bool(result.baseline.users) and all(each.users for each in points)
    who, loads = (
        "users" if by_users else "jobs present",
        [each.users if by_users else each.jobs_present for each in points],
    )
    sizes = (
        _LARGEST_DOT * np.array([each.seconds for each in points]) ** 0.5 / max(each.seconds for each in points) ** 0.5
    )

    def draw(quantity: str, label: str, unit: float) -> tuple[Axes, list[Key]]:
        axes, keys = new_axes(who.capitalize(), label), [Key("measured", RED, "dot")]
        values = np.array([getattr(each, quantity) for each in points]) / unit
        axes.scatter(np.array(loads), values, sizes, RED, zorder=10, clip_on=False, alpha=0.8, linewidths=0)
        most, top = 1.15 * max(each or 0 for each in loads), values.max()
        if (curve := result.users_curve) is not None and by_users == bool(result.baseline.users):
            knee = knee_in_users(result)
            most = max(most, 1.5 * (knee or 0))
            keys += draw_users_curve(axes, curve, quantity, unit)
            top = max(top, np.interp(most, curve["users"], curve[quantity]) / unit)
            if knee:
                axes.axvline(knee, color=INK, linestyle=":", linewidth=1)
                keys.append(Key(f"knee, at {number(knee)}", INK, "dotted"))
        axes.set(xlim=(0, most), ylim=(0, 1.15 * top))
        axes.locator_params("x", nbins=6)
        return axes, keys

    unit, per = rate_unit(max(each.throughput for each in points))
    axes, keys = draw("throughput", f"Throughput (jobs/{unit})", 1 / per)
    if result.system.failures:
        axes.plot(np.array(loads), [(each.goodput or 0) * per for each in points], "x", color=COLORS[1], zorder=11)
        keys.append(Key("goodput", COLORS[1], "dot"))
    seen = "Throughput levelled off, so the ceiling is measured." if result.saturated else "Saturation was not seen."
    yield finish(axes, f"Measured throughput against {who}", keys, f"{seen} A larger dot is a longer step.")
    unit, seconds = duration_unit(max(each.response_time for each in points))
    axes, keys = draw("response_time", f"Response time ({unit})", seconds)
    yield finish(axes, f"Measured response time against {who}", keys)
