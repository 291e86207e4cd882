"""The solvers: open queueing formulas and MVA, on the measured demands, with waits scaled to the log's."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Self

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.calibration import calibrate, with_measured_rates
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.network_fit import fit_network
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.fit.workload import paced_cycle, workload_during
from qnlog.forecast.methods.bottleneck import Limit, find_limit, strain_notes
from qnlog.forecast.methods.method import BEHIND_THEIR_TIMER, Answer, Effort, Loads, Method, Outcomes
from qnlog.forecast.methods.solver_limits import doubt_in_solvers, refusal_of_solvers
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import Scenario
from qnlog.formatting import count, listing, number, shorten
from qnlog.ingest.log import BusySource
from qnlog.measure.curve.steps import HELD_BACK
from qnlog.model import Network
from qnlog.model.cycle import stretches_by_step
from qnlog.model.network import Model, total_users
from qnlog.model.solver import as_one_class, solve, solve_or_blend
from qnlog.model.target import search

# The pause that keeps a timer's pace is found to one such part of its interval.
_PARTS_OF_A_PAUSE = 10**6
# Measured rates may put the ceiling this far above the utilization law's, which is about their own error.
_MAX_GAIN_FROM_A_QUEUE = 1.1


@dataclass(frozen=True)
class Solver(Method):
    """A model file has nothing `seen`. `wait_errors` are the standard errors of the wait factors' logarithms."""

    name, title = "solver", "the solver"
    seen: Observations | None = None
    wait_errors: dict[str, float] = field(default_factory=dict)

    @classmethod
    def fit(cls, seen: Observations, slices: Array | None = None) -> Self | Refusal:
        if isinstance(demands := demands_during(seen, slices), Refusal):
            return demands
        if refusal := refusal_of_solvers(seen) or cls._refusal(seen, demands):
            return refusal
        if isinstance(demands := cls._with_rates(seen, demands), Refusal):
            return demands
        model, wait_errors = calibrate(demands, seen, _slices_of_one_load(seen, slices))
        return cls(replace(demands, model=model), seen, wait_errors)

    @classmethod
    def _refusal(cls, seen: Observations, demands: FittedModel) -> Refusal | None:
        if (graph := seen.measurement.calls) and graph.has_calls and graph.shows_a_limit:
            return Refusal("it takes services for a row of queues, though callers keep their workers while they wait")
        return find_limit(as_one_class(demands.model), demands).refusal

    @classmethod
    def _with_rates(cls, seen: Observations, demands: FittedModel) -> FittedModel | Refusal:
        """Where starts are logged, the utilization law stands whatever the pace under a long queue."""
        violated = seen.assumptions["service_time_homogeneity"].devices
        if names := [f.name for f in seen.paced_by_queue if f.name in violated and f.busy_from != BusySource.STARTS]:
            return Refusal(f"the pace at {listing(names, most=2)} depends on its queue", is_refuted=True)
        return demands

    @property
    def doubt(self) -> str | None:
        return doubt_in_solvers(self.seen) if self.seen else None

    @property
    def guesses(self) -> tuple[str, ...]:
        devices = [each for each in as_one_class(self.fitted.model).devices if each.name not in self.fitted.slowdowns]
        factors = [f"{shorten(d.name, 32)} {number(d.wait_factor)}" for d in devices if abs(d.wait_factor - 1) > 0.01]
        scaled = f"Waits were scaled to match the log's variability, by these factors: {listing(factors, most=6)}."
        measured = (
            f"The model uses the measured completion rate at each queue length at {listing([*self.fitted.fixed_rate])}."
        )
        return (scaled,) * bool(factors) + (measured,) * bool(self.fitted.fixed_rate)

    def answer(self, scenario: Scenario, effort: Effort) -> Answer | Refusal:
        model = within_threads(self.fitted.changed(scenario), self.fitted.threads_in(scenario), self.fitted.punctuality)
        network, solution = solve_or_blend(model, "quick" if effort == Effort.MEANS else "auto")
        limit = find_limit(network, self.fitted, solution.throughput if solution else None)
        if refusal := self._why_unknown(network, limit):
            return refusal
        peak = self._at_peak(network) if effort == Effort.WHOLE and not total_users(model) else None
        if solution is None:
            return Answer("open", network, limit, peak=peak)
        intervals: tuple[Any, Any] = None, None
        if self.seen and self.seen.draws and effort == Effort.WHOLE:
            keeps_think_time = all(each.quantity != "think" for each in scenario.changes)
            intervals = self.seen.draws.of_solution(solution, self.wait_errors, keeps_think_time)
        classes = {
            name: {"throughput": each.throughput, "response_time": each.response_time}
            for name, each in solution.classes.items()
        }
        notes = (*self._notes(scenario, model, network), *strain_notes(self.fitted, network, solution.throughput))
        means = solution.throughput, solution.response_time
        return Answer(solution.method, network, limit, *means, classes, notes, *intervals, peak, solution)

    def _why_unknown(self, network: Network, limit: Limit) -> Refusal | None:
        return limit.refusal

    def foretell(self, loads: Loads) -> Outcomes:
        devices = as_one_class(self.fitted.model).devices
        if (
            loads.is_open.all()
            and np.ptp(loads.arrival_rate)
            and not (self.seen and self.seen.measurement.is_load_test)
        ):
            # A queue carries over from one block into the next.
            stays = [each.demand * stretches_by_step(each, loads.seconds, loads.arrival_rate) for each in devices]
            return Outcomes(np.sum(stays, axis=0), loads.arrival_rate)

        @cache
        def solved(users: int, think_time: float, arrival_rate: float) -> tuple[float, float]:
            network = Network(devices, users, think_time) if users else Network(devices, arrival_rate=arrival_rate)
            solution = solve_or_blend(network, "quick")[1]
            return (solution.response_time, solution.throughput) if solution else (np.nan, np.nan)

        users, think_times = np.nan_to_num(loads.users).round().astype(int), np.nan_to_num(loads.think_time)
        return Outcomes(*np.transpose(list(map(solved, users.tolist(), think_times, loads.arrival_rate))))

    def _at_peak(self, network: Network) -> dict[str, Any] | None:
        """Returns the same change in the busiest interval, were that to last."""
        if self.seen is None or (busiest := self.seen.shape.at_peak(network)) is None:
            return None
        solution = solve_or_blend(busiest)[1]
        return find_limit(busiest, self.fitted).as_peak(busiest, solution.response_time if solution else None)

    def _notes(self, scenario: Scenario, model: Model, network: Network) -> list[str]:
        notes, before = [], total_users(self.fitted.model)
        is_unpaused = network.users and not network.think_time
        if self.fitted.threads:
            notes += [BEHIND_THEIR_TIMER] * bool(network.users and self.fitted.threads_in(scenario))
        elif total_users(model) != before and all(each.quantity != "users" for each in scenario.changes):
            notes.append(f"Load scales a closed workload, so this means {count(total_users(model), 'user')}.")
        elif is_unpaused and not before:
            notes.append("With no think time, users are jobs in the system at once.")
        if resized := listing(self.fitted.resized_in(scenario)):
            notes.append(f"This takes service at {resized} to keep its mean pace, though that depends on the queue.")
        return notes


@dataclass(frozen=True)
class MeasuredRates(Solver):
    """The solvers, with the rate that was measured at each length of queue where a device's pace depends on that."""

    name, title = "measured_rates", "the solver on measured rates"

    @classmethod
    def _with_rates(cls, seen: Observations, demands: FittedModel) -> FittedModel | Refusal:
        if not (flows := seen.paced_by_queue):
            return Refusal("no device's pace was seen to depend on its queue")
        fitted = with_measured_rates(demands, flows, seen.evidence)
        before, after = (as_one_class(each.model).max_throughput or 0 for each in (demands, fitted))
        if after > _MAX_GAIN_FROM_A_QUEUE * before:
            return Refusal("a longer queue brought a higher rate, and the log does not show where that ends")
        return fitted


def demands_during(seen: Observations, slices: Array | None) -> FittedModel | Refusal:
    """Returns the baseline's demands; or those of the marked slices, with the classes blended."""
    if slices is None or isinstance(seen.demands, Refusal):
        return seen.demands
    measurement, own = seen.measurement, _slices_of_one_load(seen, slices)
    workload = workload_during(measurement, own, seen.workload)
    return fit_network(measurement, own, workload, seen.is_unbalanced, curve_slices=slices)


def _slices_of_one_load(seen: Observations, slices: Array | None) -> Array:
    """Waits are fitted at one load, which in a load test is the heaviest."""
    if slices is None:
        return seen.baseline
    curve = seen.measurement.curve
    return curve.heaviest_among(slices) if curve and curve.baseline else slices


def within_threads(paced: Model, threads: int | None, punctuality: float) -> Model:
    """Closes a paced model that is short of threads, with the pause that their timer leaves them."""
    if threads is None or not isinstance(paced, Network):
        return paced
    solution, interval = solve_or_blend(paced, "quick")[1], threads / paced.arrival_rate
    if solution and solution.response_time <= HELD_BACK * interval:
        return paced

    def closed(parts: int) -> Network:
        return Network(paced.devices, threads, parts / _PARTS_OF_A_PAUSE * interval)

    def is_long_enough(parts: int) -> bool:
        response_time = solve(network := closed(parts), "quick").response_time
        return bool(
            response_time + network.think_time >= paced_cycle(interval, response_time, punctuality) * (1 - 1e-9)
        )

    return closed(search(is_long_enough, 0, _PARTS_OF_A_PAUSE, 0, _PARTS_OF_A_PAUSE) or 0)
