"""The order in which jobs come and go at devices that log no starts, and a sample of their stays.

With m servers taking jobs in turn, none gets m places ahead.
"""

import numpy as np

from qnlog.engine.rows import Array, Rows, concatenate, lengthened, only, order_by, size, take

MAX_PLACES = 1025
_VISITS_COMPARED = 250_000
# So many visits show any queue that matters. They are kept in pieces that are far longer than a burst.
_VISITS_KEPT, _VISITS_IN_A_PIECE = 60_000, 2000
_MAX_KEPT_IN_ALL = 1_000_000


class Overtaking:
    """Compares visits in blocks of one size, so that the way in which they are handed over changes nothing."""

    def __init__(self, devices: int) -> None:
        self._counts = np.zeros((devices, MAX_PLACES + 1), np.int64)
        self._held: list[Rows] = []
        self._seen = np.zeros(devices, np.int64)
        self._kept: list[Rows] = [{name: np.zeros(0, np.int64) for name in ("device", "piece", "time", "stay")}]

    def add(self, probes: Rows) -> None:
        """They are in time order, with all those of an instant together."""
        self._held.append(probes)
        while sum(map(size, self._held)) >= _VISITS_COMPARED:
            held = concatenate(self._held)
            cut = int(np.searchsorted(held["time"], held["time"][_VISITS_COMPARED - 1], "right"))
            self._count(take(held, slice(cut)))
            self._held = [take(held, slice(cut, None))]

    def grow(self, devices: int) -> None:
        """Goes on as if there had been so many devices from the start, each with a smaller share of the sample."""
        self._counts = np.pad(self._counts, ((0, devices - len(self._seen)), (0, 0)))
        self._seen = lengthened(self._seen, devices)

    def places_gained(self) -> Array:
        """By device: how many visits left at least 0, 1, 2... places earlier than they came."""
        if self._held:
            self._count(concatenate(self._held))
            self._held = []
        kept = self._thinned(concatenate(self._kept))
        self._kept = [take(kept, order_by(kept["device"]))]
        return np.cumsum(self._counts[:, ::-1], axis=1)[:, ::-1]

    def sampled_stays(self, device: int) -> tuple[Array, Array]:
        """Returns the arrivals and stays of evenly spaced runs of a device's visits. Call `places_gained` first."""
        [kept] = self._kept
        rows = slice(*np.searchsorted(kept["device"], [device, device + 1]))
        return kept["time"][rows], kept["stay"][rows]

    @property
    def _strides(self) -> Array:
        """Every piece of a device's visits is kept at first, then every second one, and so on."""
        most = max(min(_VISITS_KEPT, _MAX_KEPT_IN_ALL // len(self._seen)), _VISITS_IN_A_PIECE)
        return 2 ** np.ceil(np.log2((self._seen / most).clip(1))).astype(np.int64)

    def _thinned(self, rows: Rows) -> Rows:
        return only(rows, rows["piece"] & (self._strides - 1).take(rows["device"]) == 0)

    def _keep(self, probes: Rows) -> None:
        """They are in order of device."""
        device, earlier_strides = probes["device"].astype(np.int64), self._strides
        counts = np.bincount(device, minlength=len(self._seen))
        piece = (np.arange(len(device)) + (self._seen + counts - np.cumsum(counts))[device]) // _VISITS_IN_A_PIECE
        self._seen += counts
        if (self._strides > earlier_strides).any():
            self._kept = [self._thinned(concatenate(self._kept))]
        self._kept.append(self._thinned({"device": device, "piece": piece} | {n: probes[n] for n in ("time", "stay")}))

    def _count(self, probes: Rows) -> None:
        probes = take(probes, order_by(probes["device"], probes["time"], probes["stay"]))
        self._keep(probes)
        by_end = order_by(probes["device"], probes["time"] + probes["stay"])
        gained = (by_end - np.arange(len(by_end))).clip(0, MAX_PLACES)
        np.add.at(self._counts.reshape(-1), probes["device"].astype(np.intp) * (MAX_PLACES + 1) + gained, 1)
