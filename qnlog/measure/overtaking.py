"""How far jobs get ahead of their turn. With m servers taking them in order, none gains m places."""

import numpy as np

from qnlog.stream.ordering import in_order
from qnlog.stream.rows import Array, take
from qnlog.stream.spool import Spool

MOST_PLACES = 1025


def places_gained(probes: Spool, devices: int) -> Array:
    """By device: how many visits left at least 0, 1, 2... places earlier than they came."""
    counts = np.zeros(devices * (MOST_PLACES + 1), np.int64)
    for chunk in in_order(probes, "time"):
        chunk = take(chunk, np.lexsort((chunk["stay"], chunk["time"], chunk["device"])))
        by_end = np.lexsort((chunk["time"] + chunk["stay"], chunk["device"]))
        gained = (by_end - np.arange(len(by_end))).clip(0, MOST_PLACES)
        counts += np.bincount(chunk["device"].astype(np.intp) * (MOST_PLACES + 1) + gained, minlength=len(counts))
    return np.cumsum(counts.reshape(devices, -1)[:, ::-1], axis=1)[:, ::-1]
