"""The backtest: the chosen method is fitted on the lighter half of the log, and foretells the busiest third."""

from dataclasses import dataclass

import numpy as np

from qnlog.forecast.choose.choice import Choice
from qnlog.forecast.choose.trial import logged_outcomes, measure_miss, offered_load
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.fit.replay_check import Agreement, compared
from qnlog.forecast.methods.method import Method
from qnlog.forecast.methods.solver import demands_during
from qnlog.forecast.refusal import Refusal
from qnlog.measure.tables.quantities import device_table
from qnlog.model.solver import as_one_class


@dataclass(frozen=True)
class Backtest:
    """`load_ratio` is the busiest third's load over the lighter half's. `utilization` is `device`'s."""

    load_ratio: float | None = None
    throughput: Agreement = Agreement()
    response_time: Agreement = Agreement()
    device: str | None = None
    utilization: Agreement = Agreement()
    reason: str | None = None


def run_backtest(choice: Choice, seen: Observations, device: str | None) -> tuple[Backtest, float]:
    """Also returns the logarithm of the factor by which it missed the mean, less what chance accounts for."""
    if device is None or not choice.passed:
        return Backtest(reason="there is no model"), 0.0
    if (loads := choice.loads) is None:
        return Backtest(reason="the log is too short to split, or shows no response time"), 0.0
    load, jobs = offered_load(loads, seen), loads.blocks.total(seen.measurement.system.done)
    order = np.lexsort((jobs / loads.seconds, load))
    light, busy = order[: len(order) // 2], order[-(len(order) // 3) :]
    light_slices = loads.blocks.mask(light)
    method, demands = choice.chosen.kind.fit(seen, light_slices), demands_during(seen, light_slices)
    if not isinstance(method, Method) or isinstance(demands, Refusal) or not jobs[light].any():
        return Backtest(reason="the lighter stretches give no model"), 0.0
    foretold = method.foretell(loads)
    logged = logged_outcomes(foretold, loads, seen)
    ranked = load if np.ptp(load) else jobs / loads.seconds
    load_ratio, is_busy = float(ranked[busy].mean() / ranked[light].mean()), np.isin(np.arange(len(order)), busy)
    weights = jobs * (is_busy & np.isfinite(foretold.response_time) & (logged.response_time > 0))
    if (miss := measure_miss("a mean", logged.response_time, foretold.response_time, weights, is_busy)) is None:
        return Backtest(reason="too few of the busier stretches could be foretold"), 0.0
    done = float(jobs[busy].sum() / loads.seconds[busy].sum())
    is_closed = not loads.is_open[busy].any()
    predicted = float(np.average(foretold.throughput[busy], weights=loads.seconds[busy])) if is_closed else None
    utilization, own = Agreement(), {each.name: each for each in as_one_class(demands.model).ranking}.get(device)
    if own and not own.speeds and not seen.measurement.calls:
        measured = device_table(seen.measurement, loads.blocks.mask(busy))["utilization"][device]
        utilization = compared(float(measured), (predicted or done) * own.demand_per_server)
    return Backtest(load_ratio, compared(done, predicted), miss.agreement, device, utilization), miss.beyond_chance
