"""Closed and mixed networks, solved exactly.

The results are those of mean value analysis (MVA). Its recursion subtracts probabilities at multi-server devices and
loses all precision near saturation, so they are computed by convolution in log space, which only adds. A series holds
the logarithm of the normalizing constant for each population.
"""

from collections.abc import Iterator
from math import log, log2, prod

import numpy as np

from qnlog.model.populations import Lattice, Line, Places, log_add
from qnlog.model.problem import Problem
from qnlog.model.weights import Floats

# The time that one NumPy call takes, in the values that it could have added meanwhile.
_STEPS_IN_A_CALL = 150


def steps_needed(problem: Problem) -> float:
    """Roughly how many terms `Convolution.stretches` adds. Each takes about 15 ns."""
    lengths = [len(each.head) for each in problem.queues.values()]
    uneven = [length for length in lengths if length > 1]
    passes = 2 * len(lengths) + sum(uneven) * (2 + log2(len(uneven) or 1))
    states, classes = prod(float(each + 1) for each in problem.users), len(problem.users)
    if classes == 1:
        return (passes + 10) * (states + 3 * _STEPS_IN_A_CALL)
    return (passes + 4) * states * classes + 3 * len(lengths) * sum(problem.users) * 10 * _STEPS_IN_A_CALL


class Convolution:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._queues = problem, problem.queues
        self._space = Line(problem.users[0]) if len(problem.users) == 1 else Lattice(problem.users)
        demands = problem.demands
        delays = problem.think_times + np.delete(demands, list(self._queues), axis=1).sum(axis=1)
        # Each class gets a time unit near its time between completions, which keeps the logarithms small.
        limits = [demands[:, place] * np.exp(weights.log_ratio) for place, weights in self._queues.items()]
        self._units = np.max([(demands.sum(axis=1) + problem.think_times) / problem.users, *limits], axis=0)
        with np.errstate(divide="ignore"):
            self._log_demands, log_delays = np.log(demands.T / self._units), np.log(delays / self._units)
        self._uneven = [place for place, weights in self._queues.items() if not weights.is_geometric]
        even = [place for place, weights in self._queues.items() if weights.is_geometric]
        self._without_uneven = self._joined(self._space.thinking(log_delays), even)
        self._whole = self._joined(self._without_uneven, self._uneven)

    def throughputs(self) -> Floats:
        """Of a single class, with 1, 2, ... users."""
        return np.exp(-np.diff(self._whole)) / self._units[0]

    def stretches(self, places: Places | None = None) -> tuple[Floats, Floats]:
        """The stretches of a job that finds each of these populations, and each device's chance of no closed job."""
        space, whole = self._space, self._whole
        places = space.ends if places is None else places
        stretches, empty = self._problem.stretches_when_alone(len(places)), np.ones(len(self._log_demands))
        for place, weights in self._queues.items():
            if weights.is_geometric:
                log_demands = self._log_demands[place] + weights.log_ratio
                stretches[:, place] *= np.exp(space.any_more_at(whole, log_demands, places) - whole[places])
                empty[place] = 1 - np.exp(log_demands + whole[space.ends[:-1]] - whole[space.ends[-1]]).sum()
        for place, others in self._without_each(self._without_uneven, self._uneven):
            stretches[:, place] = np.exp(self._met_on_arrival(others, place)[places] - whole[places])
            empty[place] = np.exp(others[space.ends[-1]] - whole[space.ends[-1]])
        return stretches, empty

    def _joined(self, series: Floats, places: list[int]) -> Floats:
        for place in places:
            weights = self._queues[place]
            tail = self._space.any_more(series, self._log_demands[place] + weights.log_ratio)
            series = self._by_horner(series, place, weights.head[:-1], weights.head[-1] + tail)
        return series

    def _met_on_arrival(self, others: Floats, place: int) -> Floats:
        """The sum of (j + 1) w(j + 1) over the j jobs found, which is the arrival theorem in product form."""
        head, log_ratio = self._queues[place].head, self._queues[place].log_ratio
        once = self._space.any_more(others, self._log_demands[place] + log_ratio)
        twice = self._space.any_more(once, self._log_demands[place] + log_ratio)
        tail = head[-1] + log_ratio + np.logaddexp(log(len(head) - 1) + once, twice)
        return self._by_horner(others, place, head[1:] + np.log(np.arange(1, len(head))), tail)

    def _by_horner(self, series: Floats, place: int, coefficients: Floats, tail: Floats) -> Floats:
        for coefficient in coefficients[::-1]:
            tail = log_add(coefficient + series, self._space.one_more(tail, self._log_demands[place]))
        return tail

    def _without_each(self, series: Floats, places: list[int]) -> Iterator[tuple[int, Floats]]:
        """Each device with the series of all the others. Halving avoids both subtraction and quadratic work."""
        if len(places) == 1:
            yield places[0], series
        elif places:
            first, second = places[: len(places) // 2], places[len(places) // 2 :]
            yield from self._without_each(self._joined(series, second), first)
            yield from self._without_each(self._joined(series, first), second)
