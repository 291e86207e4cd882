"""A device's factor in the product form, as the closed classes see it.

With j of their jobs present, the factor is w(j) times the demands of those jobs. Open classes are summed out into w.
"""

from dataclasses import dataclass
from math import lgamma, log, log1p

import numpy as np
from numpy.typing import NDArray

from qnlog.model.network import Device

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Weights:
    """`head` holds log w(0) = 0, log w(1)... Each weight beyond it adds `log_ratio` to the one before."""

    head: Floats
    log_ratio: float

    @property
    def is_geometric(self) -> bool:
        return len(self.head) == 1

    @property
    def stretch_when_alone(self) -> float:
        """Residence time over demand, for a job that finds no closed job there."""
        return float(np.exp(self.log_ratio if self.is_geometric else self.head[1]))


def weights_of(device: Device, open_load: float, users: int) -> Weights | None:
    """None where nobody ever waits. `open_load` is the seconds of service that open classes ask for each second."""
    if device.servers is None or (not device.speeds and not open_load and device.servers > users):
        return None
    speeds = np.array(device.speeds) if device.speeds else np.arange(1.0, device.servers + 1)
    alone = np.concatenate([[0], -np.cumsum(np.log(speeds))])
    # Solvers look at most one job beyond the users.
    kept = min(len(speeds), users + 2)
    head = _among_open_jobs(alone, speeds[-1], open_load, kept) if open_load and len(speeds) > 1 else alone[:kept]
    log_ratio = -log(speeds[-1] - open_load) if kept == len(speeds) else float(head[-1] - head[-2])
    return Weights(head - head[0], log_ratio)


def chance_of_no_open_job(device: Device, open_load: float) -> float:
    """At a load-dependent device, given that no closed job is there."""
    if not open_load:
        return 1.0
    alone = np.concatenate([[0], -np.cumsum(np.log(device.speeds))])
    return float(np.exp(-_among_open_jobs(alone, device.speeds[-1], open_load, 1)[0]))


def log_factorials(most: int) -> Floats:
    return np.fromiter(map(lgamma, range(1, most + 2)), float, most + 1)


def _among_open_jobs(alone: Floats, capacity: float, load: float, kept: int) -> Floats:
    """w(j) is the sum over n of C(n, j) load^(n - j) alone(n). Its tail is a binomial sum, so nothing cancels."""
    last, log_busy, log_spare = len(alone) - 1, log(load / capacity), log1p(-load / capacity)
    factorial, closed = log_factorials(last), np.arange(kept)
    binomial = factorial[last] - factorial[closed] - factorial[last - closed]
    at_most = np.logaddexp.accumulate(binomial + closed * log_spare + (last - closed) * log_busy)
    tails = alone[last] + (last - closed) * log(capacity) - (closed + 1) * log_spare + at_most
    by_open_jobs, by_all_jobs = np.arange(last) * log(load) - factorial[:last], (alone + factorial)[:last]
    heads = [np.logaddexp.reduce(by_open_jobs[: last - j] + by_all_jobs[j:]) - factorial[j] for j in closed]
    return np.logaddexp(heads, tails)
