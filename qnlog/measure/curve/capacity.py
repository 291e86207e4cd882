"""What the measured curve says of a device that is seen only from outside: its servers, and how busy it was."""

from dataclasses import replace

import numpy as np

from qnlog.ingest.log import BusySource
from qnlog.measure.curve.measured_curve import MeasuredCurve, heaviest_lasting
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import Schedule, Servers, ServersBasis
from qnlog.measure.time.grid import Grid
from qnlog.thresholds import CLEARLY_MORE


def with_curve_capacity(flow: DeviceFlow, curve: MeasuredCurve, grid: Grid, is_alone: bool) -> DeviceFlow:
    """Gives a device at which the jobs piled up as many servers as reach the ceiling at its bare service time.

    A count from the jobs one by one stands, unless the curve runs all the way from light load to saturation.
    """
    fit, servers = curve.fit, flow.servers
    if (
        fit is None
        or flow.busy_from != BusySource.PRESENCE
        or servers.basis in (ServersBasis.GIVEN, ServersBasis.HISTORY, ServersBasis.DELAY)
    ):
        return flow
    if servers.is_capacity_known and not (fit.is_saturated and fit.has_light_load):
        return flow
    if not fit.is_saturated and not (is_alone and curve.baseline):
        return flow
    light, heavy = heaviest_lasting(curve.steps[::-1]), heaviest_lasting(curve.steps)
    light_jobs, heavy_jobs = (flow.completed[each.slices].sum() for each in (light, heavy))
    light_area, heavy_area = (flow.area[each.slices].sum() for each in (light, heavy))
    if not (light_area > 0 and light_jobs > 0 and heavy_jobs > 0):
        return flow
    if not is_alone and heavy_area / heavy_jobs < CLEARLY_MORE * light_area / light_jobs:
        return flow
    capacity = float(fit.ceiling * heavy_jobs / heavy.done)
    in_service = fit.ceiling * fit.bare_time * light_area / light.area if fit.has_light_load else 1.0
    count = max(round(in_service), 1)
    # Delay on the way is in the bare time, so a count from the jobs' stays may rightly be lower.
    if servers.is_capacity_known and in_service / CLEARLY_MORE <= (servers.count or 0) <= count:
        count = servers.count or count
    # Under a long queue every server is at work, even if throughput has collapsed.
    is_swamped = flow.area > 2 * count * grid.seconds if fit.is_saturated else False
    busy_time = count * np.where(is_swamped, grid.seconds, np.minimum(flow.completed / capacity, grid.seconds))
    basis = ServersBasis.PLATEAU if fit.is_saturated else ServersBasis.RATES
    return replace(flow, busy_time=busy_time, servers=Servers(count, basis, capacity=capacity))


def during_runs(flow: DeviceFlow, grid: Grid) -> DeviceFlow:
    """Closes the device between runs, as that time is no spare capacity."""
    if len(grid.runs) == 1 or not flow.servers.count or flow.watched:
        return flow
    bases = np.where(grid.in_a_run, flow.servers.basis, ServersBasis.CLOSED)
    schedule = Schedule.of(grid.edges, grid.in_a_run * flow.servers.count, bases, grid)
    return replace(flow, servers=replace(flow.servers, schedule=schedule))
