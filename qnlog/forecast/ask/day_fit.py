"""A fit in a form that is small enough to keep, and from which another period can be foretold by its load alone.

The chosen method needs the log's own jobs, so what is kept is its answers at a few loads. A bare network says which of
those loads strains the system as much as another period does, whatever that period's shape.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qnlog.engine.beside import side_by_side
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.logged_system import NOTABLE_LOSSES
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.methods.method import Effort, Loads, Method
from qnlog.forecast.methods.solver import Solver
from qnlog.forecast.modelfile.model_reader import read_model
from qnlog.forecast.modelfile.model_writer import describe_model
from qnlog.forecast.scenarios import NO_CHANGE, scenario_of
from qnlog.formatting import known
from qnlog.measure.tables.detail_tables import system_percentiles
from qnlog.model import Change, Device, Network
from qnlog.model.solver import as_one_class
from qnlog.options import parse_goal

FIT_VERSION = 1
_LOADS = (0.1, 0.4, 0.7, 1.0, 1.2, 1.45, 1.75, 2.2, 3.0, 5.0)
_QUEUES_KEPT = 10
_THE_REST = "(other devices)"


@dataclass(frozen=True)
class Service:
    """What jobs got: the mean and p95 of those served, and the share lost."""

    response_time: float | None = None
    p95: float | None = None
    lost: float | None = None


@dataclass(frozen=True)
class Point(Service):
    """The chosen method's answer at a load with this `strain`."""

    strain: float = 0.0


@dataclass(frozen=True)
class DayFit:
    """`load`, `throughput`, `utilization` and `measured` are of the baseline. `chance` is the error of its mean's log.

    `bare_time` is a job's time with no waiting. With no `network`, strain is the load itself. A fit that saw no limit
    has one point, and no `device`.
    """

    version: int
    load: float
    is_closed: bool
    throughput: float
    device: str | None
    servers: int | None
    is_estimate: bool
    utilization: float | None
    bare_time: float
    measured: Service
    chance: float
    network: dict[str, Any] | None
    points: tuple[Point, ...]

    def foretell(self, loads: Loads, cost: float) -> Service:
        """Each job `cost`s so many times what the fitted ones did. Beyond the heaviest point there is no answer."""
        strain = _strain(self.network, _scaled(loads, 1.0 if self.is_closed else cost))
        if self.device is not None and not strain <= self.points[-1].strain * (1 + 1e-9):
            return Service()

        def at(measure: str, factor: float) -> float | None:
            values = np.array([getattr(each, measure) for each in self.points], float)
            return known(factor * np.interp(strain, [each.strain for each in self.points], values))

        return Service(at("response_time", cost), at("p95", cost), at("lost", 1.0))


def fit_to_keep(asker: Asker, loads: Loads) -> DayFit | None:
    """None unless a method gives the baseline a response time."""
    seen = asker.seen
    if seen is None or not isinstance(asker.method, Method) or not asker.passed:
        return None
    measured, limit = measured_service(seen), asker.limit
    flow = seen.flow_at(limit.device) if limit.ceiling else None
    network = None if seen.unsteadiness or flow is None else _busiest_queues(asker.network)
    points = _points(asker, network, loads) if flow else [Point(**vars(measured))]
    if not points or not measured.response_time:
        return None
    return DayFit(
        version=FIT_VERSION,
        load=mean_load(loads),
        is_closed=not loads.is_open.all(),
        throughput=seen.rates.throughput,
        device=flow.name if flow else None,
        servers=flow.servers.count if flow else None,
        is_estimate=bool(flow and (flow.servers.is_estimate or flow.servers.capacity)),
        utilization=known(seen.table["utilization"][flow.name]) if flow else None,
        bare_time=min(min(each.response_time or np.inf for each in points), measured.response_time),
        measured=measured,
        chance=chance_of(seen, loads),
        network=network,
        points=tuple(points),
    )


def read_fit(content: Any) -> DayFit | None:
    """None for what another version wrote, and for anything else that is no fit. The rest of its day is still good."""
    try:
        parts = {"measured": Service(**content["measured"]), "points": tuple(Point(**x) for x in content["points"])}
        fit = DayFit(**(content | parts))
        numbers = (fit.load, fit.throughput, fit.bare_time, fit.measured.response_time or 0)
        is_whole = fit.points and min(numbers) > 0 and fit.chance >= 0 and (not fit.network or read_model(fit.network))
        return fit if fit.version == FIT_VERSION and is_whole else None
    except (TypeError, LookupError, ValueError):
        return None


def measured_service(seen: Observations) -> Service:
    """Of the baseline. The mean is of every job, unless jobs were lost; the rest may be of a sample."""
    mean = known(seen.rates.response_time)
    if (jobs := seen.single_jobs) is None:
        tails = system_percentiles(seen.measurement) if seen.baseline.all() else None
        return Service(mean, (tails or {}).get("p95"))
    served, p95, lost = (jobs.measured(parse_goal(each)) for each in ("mean=1s", "p95=1s", "lost=1%"))
    return Service(served if (lost or 0) > NOTABLE_LOSSES / 10 else mean, p95, lost)


def mean_load(loads: Loads) -> float:
    """Arrivals a second, or users."""
    return float(np.average(loads.arrival_rate if loads.is_open.any() else loads.users, weights=loads.seconds))


def chance_of(seen: Observations, loads: Loads) -> float:
    """The standard error of the mean response time, as a share of it, from how each block differs from the next."""
    area, jobs = map(loads.blocks.total, (seen.measurement.system.area, seen.measurement.system.done))
    times, weights = area / jobs.clip(1), (jobs[1:] + jobs[:-1]) / 2
    return float(np.linalg.norm(weights * np.diff(times)) / 2**0.5 / area.sum())


def _busiest_queues(network: Network) -> dict[str, Any]:
    queues = [each for each in network.devices if each.capacity and each.demand]
    kept = sorted(queues, key=lambda each: -each.demand / (each.capacity or 1))[:_QUEUES_KEPT]
    rest = network.total_demand - sum(each.demand for each in kept)
    others = [Device(_THE_REST, rest, servers=None)] if rest > 1e-12 else []
    return describe_model(Network([*kept, *others], arrival_rate=1.0), {})


def _points(asker: Asker, network: dict[str, Any] | None, loads: Loads) -> list[Point]:
    """Up to the first load that has no steady answer."""
    scenarios = [NO_CHANGE if factor == 1 else scenario_of([Change("load", factor)]) for factor in _LOADS]
    points: list[Point] = []
    for factor, row in zip(_LOADS, side_by_side(asker.predict, scenarios, [Effort.TAILS] * len(_LOADS)), strict=True):
        strain = _strain(network, _scaled(loads, factor))
        if row.response_time is not None and np.isfinite(strain):
            p95 = (row.response_time_percentiles or {}).get("p95")
            points.append(Point(row.response_time, p95, row.lost, max(strain, points[-1].strain if points else 0.0)))
        elif factor >= 1:
            break
    return points


def _scaled(loads: Loads, factor: float) -> Loads:
    return replace(loads, arrival_rate=factor * loads.arrival_rate, users=(factor * loads.users).clip(1))


def _strain(network: dict[str, Any] | None, loads: Loads) -> float:
    """The mean wait that the network gives these loads."""
    if network is None:
        return mean_load(loads)
    fitted: FittedModel = read_model(network)
    waits = Solver(fitted).foretell(loads).response_time - as_one_class(fitted.model).total_demand
    return float(np.average(waits.clip(0), weights=loads.arrival_rate * loads.seconds))
