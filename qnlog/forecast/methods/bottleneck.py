"""The device that saturates first, by the utilization law, and how sure that is where some capacities are unknown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import listing
from qnlog.model import Bounds, Network, asymptotic_bounds

# A device that queues at this utilization is a real limit, even if another of unknown capacity could come first.
_CREDIBLE_UTILIZATION = 0.3
# The utilization at which a pool's waits begin to count.
STRAINED = 0.8
# A device within this share of the bottleneck's demand is the next limit after almost any upgrade.
NEAR_TIE = 0.9


@dataclass(frozen=True)
class Limit:
    """The `device` that sets the `ceiling`, if one is known, for a system that does `throughput`.

    `rivals` have an unknown capacity, and could saturate first. `near_ties` are next after almost any upgrade.

    Where calls nest, `partners` limit it together with the device, and a request that meets no queue takes `bare_time`.
    `least_ceiling` is what is left if each rival has just the workers that it was seen to use.
    """

    device: str | None
    ceiling: float | None
    throughput: float
    rivals: tuple[str, ...] = ()
    near_ties: tuple[str, ...] = ()
    partners: tuple[str, ...] = ()
    bare_time: float | None = None
    least_ceiling: float | None = None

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
    if first and (not rivals or is_credible(1 / known, 1 / at_worst[rivals[0]], fitted.load or throughput)):
        ties = tuple(each.name for each in network.ranking[1:] if each.demand_per_server >= NEAR_TIE * known)
        return Limit(first.name, network.max_throughput, throughput, rivals, ties, bare_time=fitted.bare_time)
    return Limit(None, None, throughput, rivals, bare_time=fitted.bare_time)


def is_credible(ceiling: float, least_ceiling: float, load: float) -> bool:
    """Whether a known pool's ceiling is worth stating, though those of unknown size may allow only the least."""
    return load >= _CREDIBLE_UTILIZATION * ceiling or ceiling <= 2 * least_ceiling


def bounds_of(network: Network, limit: Limit) -> Bounds:
    """Where calls nest, demands do not add up to a response time, and only the optimistic bounds hold."""
    if limit.bare_time is None:
        return Bounds(response_time_lower=network.total_demand) if limit.refusal else asymptotic_bounds(network)
    if not (network.users and limit.ceiling):
        return Bounds(throughput_upper=limit.ceiling, response_time_lower=limit.bare_time)
    throughput = min(limit.ceiling, network.users / (limit.bare_time + network.think_time))
    return Bounds(throughput_upper=throughput, response_time_lower=network.users / throughput - network.think_time)


def knee_of(network: Network, limit: Limit) -> float | None:
    if limit.bare_time is None or limit.ceiling is None:
        return network.knee
    return (limit.bare_time + network.think_time) * limit.ceiling


def strain_notes(fitted: FittedModel, network: Network, throughput: float) -> list[str]:
    """Names the devices of unknown capacity that would have about as many servers at work as were ever seen."""
    strained = [
        device.name
        for device in network.devices
        if device.servers is None
        and throughput * device.demand > STRAINED * fitted.shown_servers.get(device.name, np.inf)
    ]
    return [holds_only_if(strained)] if strained else []


def holds_only_if(strained: Sequence[str]) -> str:
    return f"Holds only if {listing(strained)} can take more than the log shows."
