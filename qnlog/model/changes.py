"""What-if changes to a network."""

from dataclasses import dataclass, replace
from typing import Literal

from qnlog.model.network import Device, Network

Quantity = Literal["users", "think", "load", "speed", "servers", "visits"]


@dataclass(frozen=True)
class Change:
    """`load`, `speed` and `visits` are factors; the others are new values."""

    quantity: Quantity
    value: float
    device: str | None = None


def apply_changes(network: Network, changes: tuple[Change, ...]) -> Network:
    """The changed network. `users` closes an open one; `load` on a closed one scales its users."""
    for change in sorted(changes, key=lambda change: change.quantity == "load"):
        if change.device is not None:
            devices = (_changed(each, change) if each.name == change.device else each for each in network.devices)
            network = replace(network, devices=tuple(devices))
        elif change.quantity == "users":
            network = replace(network, users=int(change.value))
        elif change.quantity == "think":
            network = replace(network, think_time=change.value)
        elif network.users is None:
            network = replace(network, arrival_rate=network.arrival_rate * change.value)
        else:
            network = replace(network, users=max(1, int(network.users * change.value + 0.5)))
    return network


def _changed(device: Device, change: Change) -> Device:
    if change.quantity == "speed":
        return replace(device, service_time=device.service_time / change.value)
    if change.quantity == "visits":
        return replace(device, visits=device.visits * change.value)
    return replace(device, servers=int(change.value))
