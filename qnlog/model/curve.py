"""Exact MVA's whole curve, from one user up."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qnlog.model.bounds import least_response_time
from qnlog.model.convolution import Convolution
from qnlog.model.errors import ModelError
from qnlog.model.network import Network
from qnlog.model.problem import problem_of
from qnlog.model.solver import choose_method
from qnlog.model.weights import Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """Arrays with a value for each of `users`, which runs 1, 2, ..."""

    users: NDArray[np.int64]
    throughput: Floats
    response_time: Floats
    _network: Network = field(repr=False)
    _convolution: Convolution = field(repr=False)

    @cached_property
    def queue_lengths(self) -> dict[str, Floats]:
        """By device."""
        stretches, _ = self._convolution.stretches(self.users - 1)
        devices = zip(self._network.devices, stretches.T, strict=True)
        return {device.name: self.throughput * device.demand * stretch for device, stretch in devices}


def mva_curve(
    network: Network,
    *,
    until_throughput: float = np.inf,
    until_response_time: float = np.inf,
    until_queue_length: float = np.inf,
) -> Curve:
    """The solution for each number of users up to the network's, or up to the first that reaches a target.

    `until_queue_length` is reached when any device but a delay holds that many jobs.
    """
    if not network.users:
        raise ModelError("users: a curve needs a closed network. Give the most users to solve for.")
    problem = problem_of(network)
    choose_method(problem, "exact")
    convolution, users = Convolution(problem), np.arange(1, network.users + 1)
    throughput = convolution.throughputs()
    response_time = np.maximum(users / throughput - network.think_time, least_response_time(network))
    curve = Curve(users, throughput, response_time, network, convolution)

    reached = (throughput >= until_throughput) | (response_time >= until_response_time)
    if until_queue_length < np.inf:
        for device in network.ranking:
            reached |= curve.queue_lengths[device.name] >= until_queue_length
    kept = slice(int(reached.argmax()) + 1 if reached.any() else None)
    return replace(curve, users=users[kept], throughput=throughput[kept], response_time=response_time[kept])
