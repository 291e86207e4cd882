"""A network in the shape of a model file."""

from typing import Any

from qnlog.model.network import Network

MODEL_SCHEMA = 1


def describe_network(network: Network, shown_servers: dict[str, int]) -> dict[str, Any]:
    """`servers_at_least` marks a device that is a delay only because the log did not show its capacity."""
    devices = {}
    for device in network.devices:
        described: dict[str, Any] = {"service_time": device.service_time, "visits": device.visits}
        described |= {"kind": "delay"} if device.servers is None else {"servers": device.servers}
        if device.name in shown_servers:
            described["servers_at_least"] = shown_servers[device.name]
        devices[device.name] = described
    if network.users is None:
        return {"schema": MODEL_SCHEMA, "arrival_rate": network.arrival_rate, "devices": devices}
    return {"schema": MODEL_SCHEMA, "users": network.users, "think_time": network.think_time, "devices": devices}
