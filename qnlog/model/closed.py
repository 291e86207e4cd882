"""Closed networks, solved exactly.

The results are those of mean value analysis (MVA). Its recursion subtracts probabilities at multi-server devices and
loses all precision near saturation, so they are computed by convolution in log space, which only adds.

A "series" below holds the logarithm of the normalizing constant for 0, 1, ... users.
"""

from dataclasses import dataclass
from math import lgamma, log

import numpy as np
from numpy.typing import NDArray

from qnlog.model.network import Network, Solution

Series = NDArray[np.float64]


@dataclass(frozen=True)
class Curve:
    """Throughput and response time for 1, 2, ... users."""

    users: NDArray[np.int64]
    throughput: Series
    response_time: Series


@dataclass(frozen=True)
class _Queue:
    position: int
    demand: float
    servers: int

    def log_weight(self, jobs: int) -> float:
        return jobs * log(self.demand) - lgamma(jobs + 1)

    @property
    def log_ratio(self) -> float:
        """The growth in weight with each job beyond the servers."""
        return log(self.demand / self.servers)


def closed_curve(network: Network, most_users: int) -> Curve:
    unit, series, queues = _prepare(network, most_users)
    for queue in queues:
        series = _convolve(series, queue)
    throughput = np.exp(-np.diff(series)) / unit
    users = np.arange(1, most_users + 1)
    return Curve(users, throughput, np.maximum(users / throughput - network.think_time, network.total_demand))


def solve_closed(network: Network, users: int) -> Solution:
    unit, delays, queues = _prepare(network, users)
    before = [delays]
    for queue in queues:
        before.append(_convolve(before[-1], queue))
    whole = before[-1]
    throughput = float(np.exp(whole[-2] - whole[-1])) / unit

    residence = [device.demand for device in network.devices]
    after = _nothing(users)
    for queue, earlier in zip(reversed(queues), reversed(before[:-1]), strict=True):
        by_waiting_jobs = queue.log_ratio + _shift(_geometric(_all_busy(earlier, queue), queue.log_ratio), 1)
        waiting = np.exp(by_waiting_jobs + after[::-1] - whole[-1]).sum()
        residence[queue.position] += float(waiting) / throughput
        after = _convolve(after, queue)
    return Solution(throughput, tuple(residence))


def _prepare(network: Network, users: int) -> tuple[float, Series, list[_Queue]]:
    """A time unit that keeps the logarithms small, the series of all delays together, and the queues."""
    unit = max((network.total_demand + network.think_time) / users, 1 / (network.max_throughput or np.inf))
    delay, queues = network.think_time, []
    for position, device in enumerate(network.devices):
        if device.servers is None or device.servers >= users:
            delay += device.demand
        elif device.demand > 0:
            queues.append(_Queue(position, device.demand / unit, device.servers))
    if delay == 0:
        return unit, _nothing(users), queues
    return unit, np.array([jobs * log(delay / unit) - lgamma(jobs + 1) for jobs in range(users + 1)]), queues


def _nothing(users: int) -> Series:
    """The series of a network with no devices."""
    return np.concatenate([[0.0], np.full(users, -np.inf)])


def _convolve(series: Series, queue: _Queue) -> Series:
    result = _all_busy(series, queue)
    for jobs in range(queue.servers):
        result[jobs:] = np.logaddexp(result[jobs:], series[: len(series) - jobs] + queue.log_weight(jobs))
    return result


def _all_busy(series: Series, queue: _Queue) -> Series:
    """The part of the convolution in which every server of the queue is busy."""
    return queue.log_weight(queue.servers) + _shift(_geometric(series, queue.log_ratio), queue.servers)


def _geometric(series: Series, log_ratio: float) -> Series:
    """The convolution with 1, r, r², ..., in linear time."""
    ramp = np.arange(len(series)) * log_ratio
    return ramp + np.logaddexp.accumulate(series - ramp)


def _shift(series: Series, places: int) -> Series:
    return np.concatenate([np.full(places, -np.inf), series[:-places]])
