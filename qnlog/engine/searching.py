"""Where many values stand in a sorted column, when each is near the one before."""

from typing import Literal

import numpy as np

from qnlog.compiling import compiled
from qnlog.engine.rows import Array


def places_in(column: Array, values: Array, side: Literal["left", "right"] = "left") -> Array:
    """As `np.searchsorted`, and several times quicker on values that are nearly in order. None may be NaN."""
    kind = np.result_type(column, values, np.int64)
    places = np.empty(len(values), np.int64)
    _gallop(places, column.astype(kind, copy=False), values.astype(kind, copy=False), side == "right")
    return places


@compiled(fills=1)
def _gallop(places: Array, column: Array, values: Array, is_right: bool) -> None:
    """Widens a range around the last place found until it holds the value, and then halves it."""
    low = 0
    for row in range(len(values)):
        value, high, step = values[row], low, 1
        while low > 0 and (column[low - 1] > value if is_right else column[low - 1] >= value):
            low, high, step = max(low - step, 0), low - 1, 2 * step
        while high < len(column) and (column[high] <= value if is_right else column[high] < value):
            low, high, step = high + 1, min(high + step, len(column)), 2 * step
        while low < high:
            middle = (low + high) >> 1
            if column[middle] <= value if is_right else column[middle] < value:
                low = middle + 1
            else:
                high = middle
        places[row] = low
