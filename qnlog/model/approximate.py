"""Bard-Schweitzer and Linearizer, whose cost does not grow with the users.

Both estimate the queue that a job finds on arrival. At a single server its stretch is then one more than that queue.
Any other device is given the stretch that it would have under Poisson arrivals with the same mean queue.
"""

from collections.abc import Callable

import numpy as np

from qnlog.model.errors import ModelError
from qnlog.model.problem import Problem
from qnlog.model.weights import Floats, Weights

# One for each round. What moves for long is how a queue splits between tied devices, which barely touches the totals.
_TOLERANCES = np.repeat([1e-14, 1e-7, 1e-5, 1e-4], [300, 300, 300, 20_000])
_LINEARIZER_PASSES = 3
_LOADS = np.concatenate([np.linspace(1e-9, 0.98, 400), 1 - np.geomspace(0.019, 1e-12, 200)])


class Approximation:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._users = problem, np.array(problem.users, float)
        self._alone = problem.stretches_when_alone(1)[0]
        self._slopes = np.zeros(len(self._alone))
        self._tables = {}
        for place, weights in problem.queues.items():
            self._slopes[place] = np.exp(weights.log_ratio)
            if not weights.is_geometric:
                self._tables[place] = _poisson_table(weights)

    def schweitzer(self) -> tuple[Floats, Floats]:
        """Taking a job away leaves the others spread over the devices as they were."""
        return self._result(self._no_shifts(), self._first_guess())

    def linearizer(self) -> tuple[Floats, Floats]:
        """Taking a job away changes the spread by as much as taking the next one does."""
        shifts, shares = self._no_shifts(), self._first_guess()
        for _ in range(_LINEARIZER_PASSES):
            shares = self._settle(self._users, shifts, shares)
            fewer = self._users - np.eye(len(self._users))
            shifts = np.array(
                [(self._settle(users, shifts, shares) - shares) * (users > 0)[:, None] for users in fewer]
            )
        return self._result(shifts, shares)

    def _no_shifts(self) -> Floats:
        """By the class of the job taken away, the class that shifts, and device."""
        return np.broadcast_to(0.0, (len(self._users), *self._problem.demands.shape))

    def _first_guess(self) -> Floats:
        return self._shares_given(np.ones_like(self._problem.demands))

    def _result(self, shifts: Floats, shares: Floats) -> tuple[Floats, Floats]:
        shares = self._settle(self._users, shifts, shares)
        queues = self._users @ shares
        closed = self._closed_stretches(self._users, shares, self._shifted(self._users, shifts))
        empty = 1 / (1 + queues)
        for place, (lengths, _, chances) in self._tables.items():
            empty[place] = np.interp(queues[place], lengths, chances)
        return np.vstack([closed, self._stretches(queues[None, :])]), empty

    def _settle(self, users: Floats, shifts: Floats, shares: Floats) -> Floats:
        """The share of each class's users at each device."""
        shifted = self._shifted(users, shifts)
        return _fixed_point(lambda guess: self._shares_given(self._closed_stretches(users, guess, shifted)), shares)

    def _closed_stretches(self, users: Floats, shares: Floats, shifted: Floats) -> Floats:
        stretches = self._stretches(users @ shares - (users > 0)[:, None] * shares + shifted)
        # Linearizer's shifts can ask a saturated device for a little more than it has.
        return stretches * np.maximum(users @ (shares / stretches) * self._slopes, 1)

    @staticmethod
    def _shifted(users: Floats, shifts: Floats) -> Floats:
        return np.einsum("jc,jck->jk", np.maximum(users - np.eye(len(users)), 0), shifts)

    def _stretches(self, found: Floats) -> Floats:
        found = np.maximum(found, 0)
        stretches = self._alone + self._slopes * found
        for place, (lengths, known, _) in self._tables.items():
            beyond = np.maximum(found[:, place] - lengths[-1], 0)
            stretches[:, place] = np.interp(found[:, place], lengths, known) + self._slopes[place] * beyond
        return stretches

    def _shares_given(self, stretches: Floats) -> Floats:
        residence = self._problem.demands * stretches
        return residence / (residence.sum(axis=1) + self._problem.think_times)[:, None]


def _poisson_table(weights: Weights) -> tuple[Floats, Floats, Floats]:
    """At rising loads: the mean queue, the stretch, and the chance of being empty."""
    jobs, log_rates = np.arange(len(weights.head)), np.log(_LOADS) - weights.log_ratio
    terms = weights.head + np.outer(log_rates, jobs)
    terms[:, -1] -= np.log1p(-_LOADS)
    chances = np.exp(terms - terms.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    lengths = chances @ jobs + chances[:, -1] * _LOADS / (1 - _LOADS)
    return lengths, lengths / np.exp(log_rates), chances[:, 0]


def _fixed_point(step: Callable[[Floats], Floats], start: Floats) -> Floats:
    """Plain iteration crawls where two devices nearly tie, so each round extrapolates, as in SQUAREM."""
    current, longest = start, 4.0
    for tolerance in _TOLERANCES:
        once = step(current)
        change = once - current
        if np.abs(change).max() < tolerance:
            return once
        twice = step(once)
        bend = twice - once - change
        length = float(np.clip(np.linalg.norm(change) / max(float(np.linalg.norm(bend)), 1e-300), 1, longest))
        leap = current + 2 * length * change + length**2 * bend
        if length > 1 and leap.min() < 0:
            leap, longest = twice, max(length / 4, 1)
        elif length == longest:
            longest *= 4
        current = step(leap)
    raise ModelError("the approximation did not settle. Try fewer users, or the exact method.")
