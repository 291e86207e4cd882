"""Asymptotic bounds, which need only the demands."""

from dataclasses import dataclass

from qnlog.model.network import Network


@dataclass(frozen=True)
class Bounds:
    """Limits on throughput (per second) and response time (seconds). None where there is no limit."""

    throughput_lower: float | None = None
    throughput_upper: float | None = None
    response_time_lower: float | None = None
    response_time_upper: float | None = None


def asymptotic_bounds(network: Network) -> Bounds:
    demand, ceiling, users = network.total_demand, network.max_throughput, network.users
    if users is None:
        return Bounds(throughput_upper=ceiling, response_time_lower=demand)
    # At worst a job finds every other user ahead of it at every queue.
    worst = demand + (users - 1) * sum(device.demand_per_server for device in network.devices)
    best = demand if ceiling is None else max(demand, users / ceiling - network.think_time)
    return Bounds(
        throughput_lower=users / (worst + network.think_time),
        throughput_upper=users / (best + network.think_time),
        response_time_lower=best,
        response_time_upper=worst,
    )
