"""Bounds on one class's throughput and response time, which need only the demands."""

from dataclasses import dataclass

from qnlog.model.network import Device, Network


@dataclass(frozen=True)
class Bounds:
    """Limits on throughput and on response time without think time. None where there is no limit."""

    throughput_lower: float | None = None
    throughput_upper: float | None = None
    response_time_lower: float | None = None
    response_time_upper: float | None = None


def asymptotic_bounds(network: Network) -> Bounds:
    """At best nobody waits until the bottleneck saturates. At worst a job finds every other user at every device."""
    if not network.users:
        return Bounds(throughput_upper=network.max_throughput, response_time_lower=least_response_time(network))
    return _closed(network, least_response_time(network), _most_response_time(network))


def balanced_job_bounds(network: Network) -> Bounds:
    """Tighter bounds: at best the queues all have the mean demand, and at worst the bottleneck's.

    The optimistic side takes a multi-server device as a delay under a ceiling. With a load-dependent device, a wait
    factor or a cycle, these are the asymptotic bounds. An open network that is saturated has no bounds on
    response time.
    """
    queues = network.ranking
    if any(device.speeds or device.wait_factor != 1 for device in queues) or network.cycle or network.users == 0:
        return asymptotic_bounds(network)
    demand, queued = network.total_demand, sum(device.demand for device in queues)
    singles = [device.demand for device in queues if device.servers == 1]
    mean, most = sum(singles) / max(len(singles), 1), queues[0].demand_per_server if queues else 0.0
    if network.users is None:
        rate = network.arrival_rate
        if rate * most >= 1:
            return Bounds(throughput_upper=network.max_throughput)
        best = demand + sum(singles) * rate * mean / (1 - rate * mean)
        return Bounds(None, network.max_throughput, best, demand + queued * rate * most / (1 - rate * most))

    others, worst = network.users - 1, _most_response_time(network)
    least_share_queued = sum(singles) / (demand + network.think_time)
    most_share_queued = (worst - demand + queued) / (worst + network.think_time)
    balanced_worst = demand + others * most * most_share_queued
    return _closed(network, demand + others * mean * least_share_queued, min(balanced_worst, worst))


def least_response_time(network: Network) -> float:
    """The total demand, unless a load-dependent device serves each job faster in company."""
    return sum(device.demand * min(_slowdowns(device) or [1]) for device in network.devices)


def _most_response_time(network: Network) -> float:
    users = network.users or 1

    def worst_slowdown(device: Device) -> float:
        if device.speeds:
            return max(*_slowdowns(device)[:users], users / device.speeds[:users][-1])
        return max(users / (device.servers or users), 1)

    return sum(device.demand * worst_slowdown(device) for device in network.devices)


def _slowdowns(device: Device) -> list[float]:
    """How much longer each job takes when 1, 2, ... share a load-dependent device."""
    return [jobs / speed for jobs, speed in enumerate(device.speeds, 1)]


def _closed(network: Network, best: float, worst: float) -> Bounds:
    users, think, ceiling = network.users or 1, network.think_time, network.max_throughput
    best = best if ceiling is None else max(best, users / ceiling - think)
    return Bounds(users / (worst + think), users / (best + think), best, worst)
