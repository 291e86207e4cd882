"""Cuts a series into a few segments, each in one state. Runs, steps of load, cold starts and pool sizes all use it.

Each row is charged for how badly a state explains it, and each change of state has a price. Viterbi's method finds
the cheapest sequence of states.
"""

import numpy as np

from qnlog.compiling import compiled
from qnlog.engine.rows import Array, begins_run

# In squared standard errors. Among a few hundred rows, chance seldom saves so much by a change of level.
_PRICE_OF_A_LEVEL = 12
_LEVELS_TRIED = 300


def cheapest_path(costs: Array, price: float) -> tuple[Array, float]:
    """Returns the state of each row and the total cost, given `costs` by row and state.

    Of changes that cost the same it takes the latest, so that the last state seen stands.
    """
    rows = np.flatnonzero(costs.any(axis=1))
    if not len(rows):
        return np.zeros(len(costs), np.int64), 0.0
    path, so_far = np.zeros(len(rows), np.int64), np.zeros(costs.shape[1])
    _trace_path(path, so_far, np.empty((len(rows), len(so_far)), np.int64), costs[rows].astype(float), float(price))
    return path[(np.searchsorted(rows, np.arange(len(costs)), "right") - 1).clip(0)], float(so_far.min())


def level_changes(values: Array, variances: Array | float) -> Array:
    """Marks the first row of each stretch in which the values keep to one level, within their variances."""
    levels = np.linspace(values.min(), values.max(), _LEVELS_TRIED)
    costs = (values[:, None] - levels) ** 2 / np.reshape(variances, (-1, 1))
    return begins_run(cheapest_path(costs, _PRICE_OF_A_LEVEL)[0])


@compiled(fills=3)
def _trace_path(path: Array, so_far: Array, came_from: Array, costs: Array, price: float) -> None:
    best = 0
    for row in range(len(costs)):
        changed, before, best = so_far[best] + price, best, 0
        for state in range(len(so_far)):
            came_from[row, state] = before if so_far[state] >= changed else state
            so_far[state] = min(so_far[state], changed) + costs[row, state]
            best = state if so_far[state] < so_far[best] else best
    for row in range(len(costs) - 1, -1, -1):
        path[row], best = best, came_from[row, best]
