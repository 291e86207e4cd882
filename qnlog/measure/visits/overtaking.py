"""How far jobs get ahead of their turn. With m servers taking them in order, none gains m places."""

import numpy as np

from qnlog.engine.rows import Array, Rows, concatenate, order_by, size, take

MAX_PLACES = 1025
_VISITS_COMPARED = 250_000


class Overtaking:
    """Compares visits in blocks of one size, so that the way in which they are handed over changes nothing."""

    def __init__(self, devices: int) -> None:
        self._counts = np.zeros((devices, MAX_PLACES + 1), np.int64)
        self._held: list[Rows] = []

    def add(self, probes: Rows) -> None:
        """They are in time order, with all those of an instant together."""
        self._held.append(probes)
        while sum(map(size, self._held)) >= _VISITS_COMPARED:
            held = concatenate(self._held)
            cut = int(np.searchsorted(held["time"], held["time"][_VISITS_COMPARED - 1], "right"))
            self._count(take(held, slice(cut)))
            self._held = [take(held, slice(cut, None))]

    def places_gained(self) -> Array:
        """By device: how many visits left at least 0, 1, 2... places earlier than they came."""
        if self._held:
            self._count(concatenate(self._held))
            self._held = []
        return np.cumsum(self._counts[:, ::-1], axis=1)[:, ::-1]

    def _count(self, probes: Rows) -> None:
        probes = take(probes, order_by(probes["device"], probes["time"], probes["stay"]))
        by_end = order_by(probes["device"], probes["time"] + probes["stay"])
        gained = (by_end - np.arange(len(by_end))).clip(0, MAX_PLACES)
        np.add.at(self._counts.reshape(-1), probes["device"].astype(np.intp) * (MAX_PLACES + 1) + gained, 1)
