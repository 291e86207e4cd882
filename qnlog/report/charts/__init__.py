"""The page's charts, drawn with matplotlib."""

from qnlog.report.charts.behavior import behavior_charts
from qnlog.report.charts.canvas import Chart, chart_style
from qnlog.report.charts.capacity import capacity_charts, demand_chart
from qnlog.report.charts.critical_path import path_charts
from qnlog.report.charts.measured_curve import measured_curve_charts
from qnlog.report.charts.over_time import time_charts, trial_charts
from qnlog.report.charts.service import service_charts
from qnlog.report.charts.staffing import plan_charts

__all__ = [
    "Chart",
    "behavior_charts",
    "capacity_charts",
    "chart_style",
    "demand_chart",
    "measured_curve_charts",
    "path_charts",
    "plan_charts",
    "service_charts",
    "time_charts",
    "trial_charts",
]
