"""The stretch that multi-server and load-dependent devices would have under Poisson arrivals, by their mean queue."""

import numpy as np

from qnlog.model.weights import Floats, Weights

_LOADS = np.concatenate([np.linspace(1e-9, 0.98, 400), 1 - np.geomspace(0.019, 1e-12, 200)])


class PoissonTables:
    """All devices' tables end to end, so that one search serves them all."""

    def __init__(self, devices: list[Weights]) -> None:
        tables = np.array([_poisson_table(each) for each in devices]).reshape(-1, 3, len(_LOADS))
        self._lengths, self._stretches, self._empty = (tables[:, column].ravel() for column in range(3))
        self._numbers = np.arange(len(devices))
        self._keys = self._key(tables[:, 0].T).T.ravel()

    def stretches(self, queues: Floats) -> Floats:
        """`queues` has a column for each device."""
        return self._interpolate(self._stretches, queues)

    def chances_of_empty(self, queues: Floats) -> Floats:
        return self._interpolate(self._empty, queues).clip(0, 1)

    def _key(self, queues: Floats) -> Floats:
        return np.log1p(queues) + 100.0 * self._numbers

    def _interpolate(self, values: Floats, queues: Floats) -> Floats:
        first = self._numbers * len(_LOADS)
        above = np.minimum(
            np.maximum(np.searchsorted(self._keys, self._key(queues)), first + 1), first + len(_LOADS) - 1
        )
        low, high = self._lengths[above - 1], self._lengths[above]
        share = (queues - low) / np.maximum(high - low, 1e-300)
        return values[above - 1] + share * (values[above] - values[above - 1])


def _poisson_table(weights: Weights) -> tuple[Floats, Floats, Floats]:
    """At rising loads: the mean queue, the stretch, and the chance of being empty."""
    jobs, log_rates = np.arange(len(weights.head)), np.log(_LOADS) - weights.log_ratio
    terms = weights.head + np.outer(log_rates, jobs)
    terms[:, -1] -= np.log1p(-_LOADS)
    chances = np.exp(terms - terms.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    lengths = chances @ jobs + chances[:, -1] * _LOADS / (1 - _LOADS)
    return lengths, lengths / np.exp(log_rates), chances[:, 0]
