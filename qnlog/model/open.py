"""Open networks: each device is an M/M/m queue or a delay."""

from qnlog.model.network import Device, Network, Solution


def solve_open(network: Network) -> Solution | None:
    """The steady state, or None if a device is saturated and so there is none."""
    rate = network.arrival_rate
    if any(rate * device.demand_per_server >= 1 for device in network.devices):
        return None
    return Solution(rate, tuple(device.demand + _waiting_time(device, rate) for device in network.devices))


def _waiting_time(device: Device, arrival_rate: float) -> float:
    if device.servers is None:
        return 0.0
    offered_load = arrival_rate * device.demand
    utilization = offered_load / device.servers
    # Erlang B by recursion, then Erlang C: the factorials of the closed form overflow.
    blocked = 1.0
    for servers in range(1, device.servers + 1):
        blocked = offered_load * blocked / (servers + offered_load * blocked)
    chance_of_waiting = blocked / (1 - utilization * (1 - blocked))
    return chance_of_waiting * device.demand_per_server / (1 - utilization)
