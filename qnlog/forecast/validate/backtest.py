"""Fits the model on the lighter intervals of the log, and predicts the busiest."""

from dataclasses import dataclass, replace

import numpy as np

from qnlog.checks.evidence import Evidence
from qnlog.engine.rows import Array
from qnlog.forecast.fit.calibration import calibrate
from qnlog.forecast.fit.curve_fit import at_load_of
from qnlog.forecast.fit.load_shape import entering, find_load_shape, steps_of
from qnlog.forecast.fit.network_fit import Fit, fit_network
from qnlog.forecast.fit.replay_check import Agreement, compared
from qnlog.forecast.fit.workload import Workload
from qnlog.measure.curve.measured_curve import MeasuredCurve
from qnlog.measure.curve.plateau import Plateau, find_plateau, sustained_loads
from qnlog.measure.curve.steps import pooled
from qnlog.measure.measurement import Measurement
from qnlog.measure.system import Rates
from qnlog.measure.tables.quantities import device_table
from qnlog.model import Network
from qnlog.model.changes import Change, apply_changes
from qnlog.model.solver import solve, solve_or_blend

# Fewer leave the busiest third a single step.
_MIN_STEPS = 8


@dataclass(frozen=True)
class Backtest:
    """`load_ratio` is the busiest third's throughput over the lighter half's. `utilization` is `device`'s."""

    load_ratio: float | None = None
    throughput: Agreement = Agreement()
    response_time: Agreement = Agreement()
    device: str | None = None
    utilization: Agreement = Agreement()
    reason: str | None = None


def run_backtest(evidence: Evidence, whole: Fit, workload: Workload) -> Backtest:
    measurement, slices, curve = evidence.measurement, whole.slices, evidence.measurement.curve
    if curve and curve.plateau and whole.network and measurement.has_plateau_capacity:
        return _on_the_curve(curve, curve.plateau, whole.network)
    if curve and curve.baseline:
        slices = np.isin(np.arange(len(slices)), pooled(curve.steps).slices)
    grid, steps = measurement.grid, steps_of(measurement, slices)
    if steps is None or len(steps) < _MIN_STEPS:
        return Backtest(reason="the log is too short to split")
    loads = steps.total(entering(measurement)) / steps.total(grid.seconds)
    if workload.is_closed:
        # At saturation more users bring no more throughput.
        response = np.nan_to_num(steps.total(measurement.system.area)) / steps.total(grid.seconds)
        is_varied = measurement.is_load_test or find_load_shape(measurement, slices).cycle
        loads = loads * (workload.think_time or 0) + response if is_varied else loads
    order = np.argsort(loads, kind="stable")
    light, busy = steps.mask(order[: len(order) // 2]), steps.mask(order[-(len(order) // 3) :])
    before, after = (measurement.system.rates(grid, each) for each in (light, busy))
    if not (before.throughput > 0 and after.throughput > 0):
        return Backtest(reason="the lighter stretches hold no jobs")

    fit = fit_network(measurement, light, light, _workload_in(workload, before))
    model = calibrate(fit, evidence, {}, find_load_shape(measurement, light).cycle).fitted.model
    if not isinstance(model, Network) or model.bottleneck is None:
        return Backtest(reason="the lighter stretches give no model")
    later = _workload_in(workload, after)
    if later.is_closed:
        model = replace(model, users=later.users, think_time=later.think_time or 0.0)
    else:
        model = replace(model, arrival_rate=after.throughput, cycle=find_load_shape(measurement, busy).cycle)
    solution, device = solve_or_blend(model, "quick")[1], model.ranking[0].name
    throughput = solution.throughput if solution else after.throughput
    return Backtest(
        after.throughput / before.throughput,
        compared(after.throughput, throughput if later.is_closed else None),
        compared(after.response_time, solution.response_time if solution else None),
        device,
        compared(
            _utilization(measurement, busy, device),
            throughput * fit.table["demand"][device] / fit.table["servers"][device],
        ),
        None if solution else "the model took the busier stretches for an overload",
    )


def _utilization(measurement: Measurement, slices: Array, device: str) -> float:
    return float(device_table(measurement, slices)["utilization"][device])


# A smaller change is the error of the response time law, and not users coming or going.
_SAME_USERS = 0.15


def _workload_in(workload: Workload, rates: Rates) -> Workload:
    """A closed load changes by its users, or else by their rate."""
    if not (workload.is_closed and workload.users and rates.response_time >= 0):
        return workload
    users = max(round(rates.throughput * (rates.response_time + (workload.think_time or 0))), 1)
    users = users if abs(users / workload.users - 1) > _SAME_USERS else workload.users
    return Workload(True, users, max(users / rates.throughput - rates.response_time, 0.0))


def _on_the_curve(curve: MeasuredCurve, plateau: Plateau, network: Network) -> Backtest:
    """The heaviest load from those below it. Where they had not levelled off, from the servers and the light load."""
    top = sustained_loads(curve.steps)[-1]
    lighter = [each for each in curve.steps if each.slices[0] not in top.slices]
    if not (loads := sustained_loads(lighter)) or network.bottleneck is None:
        return Backtest(reason="the log has no lighter load that lasted")
    ceiling = max(each.throughput for each in loads)
    if not find_plateau(lighter, lighter, bool(network.users)) and plateau.is_light:
        ceiling = max(ceiling, (network.bottleneck.servers or 1) / plateau.light.response_time)
    then = apply_changes(network, [Change("speed", ceiling / plateau.ceiling, network.bottleneck.name)])
    assert isinstance(then, Network)
    if np.isnan(top.users) or not network.users:
        # With the jobs present given, throughput settles the response time.
        throughput, response_time = ceiling, top.present / ceiling
    else:
        solution = solve(at_load_of(then, top), "quick")
        throughput, response_time = solution.throughput, solution.response_time
    load_ratio = top.users / loads[-1].users if network.users and top.users > 0 else top.present / loads[-1].present
    return Backtest(load_ratio, compared(top.throughput, throughput), compared(top.response_time, response_time))
