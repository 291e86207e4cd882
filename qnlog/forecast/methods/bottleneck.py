"""The device that saturates first, by the utilization law, and how sure that is where some capacities are unknown."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import listing
from qnlog.model.network import Network

# A device that queues at this utilization is a real limit, even if another of unknown capacity could come first.
_CREDIBLE_UTILIZATION = 0.3
# The utilization at which a pool's waits begin to count.
_STRAINED = 0.8


@dataclass(frozen=True)
class Limit:
    """The `device` that sets the `ceiling`, if one is known, for a system that does `throughput`.

    `rivals` have an unknown capacity, and could saturate first.
    """

    device: str | None
    ceiling: float | None
    throughput: float
    rivals: tuple[str, ...] = ()

    @property
    def utilization(self) -> float | None:
        return self.ceiling and self.throughput / self.ceiling

    @property
    def refusal(self) -> Refusal | None:
        if self.ceiling or not self.rivals:
            return None
        return Refusal(f"the capacity of {listing(self.rivals)} is unknown. Pass --servers")

    def as_peak(self, busiest: Network, response_time: float | None) -> dict[str, Any]:
        """Returns a what-if's `peak`. With no response time, the peak is unstable."""
        return {
            "throughput": response_time and busiest.arrival_rate,
            "response_time": response_time,
            "bottleneck": self.device,
            "utilization": self.utilization,
            "stable": response_time is not None,
        }


def find_limit(network: Network, fitted: FittedModel, throughput: float | None = None) -> Limit:
    """`network` is the fitted one, or a change to it. `throughput` is its arrival rate unless given."""
    throughput = throughput or network.arrival_rate
    at_worst = {
        device.name: device.demand / fitted.shown_servers[device.name]
        for device in network.devices
        if device.servers is None and device.name in fitted.shown_servers
    }
    first = network.bottleneck
    known = first.demand_per_server if first else 0.0
    rivals = tuple(sorted((name for name in at_worst if at_worst[name] > known), key=lambda name: -at_worst[name]))
    is_busy = (fitted.load or throughput) * known >= _CREDIBLE_UTILIZATION
    if first and (not rivals or is_busy or 2 * known >= at_worst[rivals[0]]):
        return Limit(first.name, network.max_throughput, throughput, rivals)
    return Limit(None, None, throughput, rivals)


def strain_notes(fitted: FittedModel, network: Network, throughput: float) -> list[str]:
    """Names the devices of unknown capacity that would have about as many servers at work as were ever seen."""
    strained = [
        device.name
        for device in network.devices
        if device.servers is None
        and throughput * device.demand > _STRAINED * fitted.shown_servers.get(device.name, np.inf)
    ]
    return [f"Holds only if {listing(strained)} can take more than the log shows."] if strained else []
