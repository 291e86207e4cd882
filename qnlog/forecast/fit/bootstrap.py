"""95% intervals, from a seeded bootstrap over blocks of time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.load_shape import entering
from qnlog.measure.measurement import Measurement
from qnlog.measure.time_blocks import make_blocks
from qnlog.model import Device, Network, Solution
from qnlog.model.convolution import steps_needed
from qnlog.model.problem import problem_of
from qnlog.model.solver import Method, solve_or_blend
from qnlog.thresholds import MEDIAN_DEVIATION, MIN_BLOCKS_FOR_A_SPREAD, SECOND_DIFFERENCE_VARIANCE

ConfidenceInterval = tuple[float | None, float | None]

# Each is one less than a multiple of `_TAIL_PARTS`, so that the ends of an interval are draws themselves.
_DRAWS, _DRAWS_SOLVED = 999, 79
# As many blocks as stay nearly independent in a typical log.
_BLOCKS, _JOBS_IN_A_BLOCK = 40, 10
# These two bound the time that solving every draw takes.
_MAX_DEVICES_VARIED = 10
_MAX_STEPS = 2e5
# A wait factor is fitted at one load. At another it is in doubt by this share of its logarithm.
_DRIFT = 0.2


@dataclass(frozen=True)
class Draws:
    """Each draw's quantities over the fitted ones."""

    load: Array
    think: Array
    demands: dict[str, Array]

    def of_demand(self, name: str, demand: float) -> ConfidenceInterval | None:
        return _interval(demand * self.demands[name]) if name in self.demands and demand > 0 else None

    def of_ceiling(self, network: Network) -> ConfidenceInterval | None:
        """A device that is nearly tied may be the bottleneck in some draws."""
        limits = [each.demand_per_server * self.demands.get(each.name, np.ones(_DRAWS)) for each in network.ranking]
        ceiling = network.max_throughput
        return _interval(ceiling * network.ranking[0].demand_per_server / np.max(limits, axis=0)) if ceiling else None

    def of_solution(
        self, solution: Solution, wait_errors: Mapping[str, float], keeps_think_time: bool
    ) -> tuple[ConfidenceInterval | None, ConfidenceInterval | None]:
        """For throughput and response time. An upper end of None means that it may be unstable.

        `wait_errors` are the standard errors of the wait factors' logarithms.
        """
        network = solution.network
        varied = network.ranking[:_MAX_DEVICES_VARIED]
        delays = [each for each in network.devices if each not in varied]
        rest = sum(
            solution.devices[each.name].residence_time * self.demands.get(each.name, np.ones(_DRAWS)) for each in delays
        )
        rest = rest + np.zeros(_DRAWS)
        noises = np.random.default_rng(1).standard_normal((len(varied), _DRAWS_SOLVED))

        def drawn_device(device: Device, row: int, noise: float) -> Device:
            if device.name not in self.demands:
                return device
            error = np.hypot(wait_errors.get(device.name, 0), _DRIFT * np.log(device.wait_factor))
            service_time = device.service_time * self.demands[device.name][row]
            return replace(device, service_time=service_time, wait_factor=device.wait_factor * np.exp(error * noise))

        def drawn(row: int | None) -> Network:
            if row is None:
                return replace(network, devices=[*varied, Device("", float(rest.mean()), servers=None)])
            devices = [drawn_device(each, row, noise[row]) for each, noise in zip(varied, noises, strict=True)]
            devices.append(Device("", float(rest[row]), servers=None))
            think_time = network.think_time * (self.think[row] if keeps_think_time else 1)
            return replace(
                network, devices=devices, arrival_rate=network.arrival_rate * self.load[row], think_time=think_time
            )

        is_cheap = not network.users or steps_needed(problem_of(drawn(None))) <= _MAX_STEPS
        method: Method = "quick" if is_cheap else "schweitzer"
        middle, *others = (solve_or_blend(drawn(row), method)[1] for row in (None, *range(_DRAWS_SOLVED)))
        if middle is None:
            return None, None
        times = np.array([each.response_time if each else np.inf for each in others]) / middle.response_time
        rates = (
            np.array([each.throughput / middle.throughput for each in others if each]) if network.users else self.load
        )
        return _interval(solution.throughput * rates), _interval(solution.response_time * times)


# Over the degrees of freedom, this is about how far Student's t exceeds the normal, with the bootstrap's bias.
_STUDENT_EXCESS = 1.9


def draw(measurement: Measurement, slices: Array, has_cycle: bool, users: int | None) -> Draws | None:
    """None if the log is too short. `users` are those whose think time was estimated from it."""
    blocks = make_blocks(measurement, slices, _BLOCKS, _JOBS_IN_A_BLOCK)
    if blocks is None or len(blocks) < MIN_BLOCKS_FOR_A_SPREAD:
        return None
    random, system = np.random.default_rng(0), measurement.system
    picks = random.multinomial(len(blocks), np.full(len(blocks), 1 / len(blocks)), _DRAWS).astype(float)
    # Few blocks understate the spread, by about as much as Student's t exceeds the normal.
    widening = 1 + _STUDENT_EXCESS / (len(blocks) - 1)

    def ratio(above: Array, below: Array) -> Array:
        above, below = blocks.total(above), blocks.total(below)
        if not (above.sum() > 0 and below.sum() > 0):
            return np.ones(_DRAWS)
        drawn = (picks @ above / above.sum()).clip(1e-3) / (picks @ below / below.sum()).clip(1e-3)
        return _centered(np.log(drawn) * widening)

    seconds, jobs = measurement.grid.seconds * system.watched, entering(measurement)
    load = ratio(jobs, seconds)
    if has_cycle:
        # The cycle is no chance, so only what changes from each block to the next counts.
        rates = blocks.total(jobs) / blocks.total(seconds).clip(1e-300)
        noise = (
            np.median(np.abs(np.diff(rates / rates.mean(), 2)))
            / MEDIAN_DEVIATION
            / np.sqrt(SECOND_DIFFERENCE_VARIANCE * len(blocks))
        )
        load = _centered(random.normal(0, max(noise, system.done_in_log[slices].sum() ** -0.5), _DRAWS))
    think = ratio(users * seconds - np.nan_to_num(system.area), system.done) if users else np.ones(_DRAWS)
    demands = {
        flow.name: ratio(flow.busy_time * system.watched, system.done * flow.watched.get("busy_time", True))
        for flow in measurement.devices
        if flow.busy_time.sum() > 0
    }
    return Draws(load, think, demands)


def _centered(logarithms: Array) -> Array:
    return np.exp(logarithms - np.median(logarithms))


# A 95% interval leaves out one of so many parts at each end.
_TAIL_PARTS = 40


def _interval(values: Array) -> ConfidenceInterval | None:
    """Of 40 n - 1 values, the nth from each end leave out 2.5% each."""
    if len(values) < _TAIL_PARTS - 1:
        return None
    ordered, nth = np.sort(values), (len(values) + 1) // _TAIL_PARTS
    low, high = (float(each) if np.isfinite(each) else None for each in (ordered[nth - 1], ordered[-nth]))
    return low, high
