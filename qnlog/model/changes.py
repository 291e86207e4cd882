"""What-if changes to a model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from qnlog.model.errors import ModelError, check_number
from qnlog.model.network import Device, Model, MultiClass, Network, check_class, classes_of, total_users

Quantity = Literal["users", "think", "load", "speed", "servers", "visits"]
DEVICE_QUANTITIES = ("speed", "servers", "visits")


@dataclass(frozen=True)
class Change:
    """`load`, `speed` and `visits` are factors; the others are new values.

    `target` names the device for `speed`, `servers` and `visits`. For the others it names a class, or is None for all.
    """

    quantity: Quantity
    value: float
    target: str | None = None

    def __str__(self) -> str:
        return f"{'' if self.target is None else self.target + '.'}{self.quantity}={self.value:.10g}"


def apply_changes(model: Model, changes: Iterable[Change]) -> Model:
    """The changed model. `users` closes an open class, and `load` on a closed one scales its users.

    `users` for all of several classes is shared among the closed ones as their users are now. If all are open, it
    closes their blend.
    """
    for change in sorted(changes, key=_precedence):
        _check(model, change)
        if isinstance(model, Network):
            model = _changed(model, change)
        elif change.quantity == "users" and change.target is None:
            model = _with_total_users(model, change)
        else:
            is_for_all = change.target is None or change.quantity in DEVICE_QUANTITIES
            changed = {
                name: _changed(each, change)
                for name, each in model.classes.items()
                if is_for_all or name == change.target
            }
            model = MultiClass({**model.classes, **changed})
    return model


def _precedence(change: Change) -> int:
    """Classes are resized before the whole is, and users come before the think time that needs them."""
    order = [("users", True), ("load", True), ("users", False)]
    kind = (change.quantity, change.target is not None)
    return order.index(kind) if kind in order else len(order)


def _check(model: Model, change: Change) -> None:
    check_number(str(change).partition("=")[0], change.value, positive=change.quantity == "speed")
    if change.quantity in DEVICE_QUANTITIES:
        if change.target not in [device.name for device in model.devices]:
            raise ModelError(f'there is no device "{change.target}". Name one that the model has.')
        return
    if change.quantity not in ("users", "think", "load"):
        raise ModelError(f'"{change.quantity}" is no quantity. Give users, think, load, speed, servers or visits.')
    check_class(model, change.target)
    if change.quantity == "think":
        chosen = [each for name, each in classes_of(model).items() if change.target in (None, name)]
        if all(network.users is None for network in chosen):
            raise ModelError("an open workload has no think time. Give it users too.")


def _with_total_users(model: MultiClass, change: Change) -> Model:
    now = total_users(model)
    if not now:
        return _changed(model.blend_of_arrivals(), change)
    # Webster's method, under which no class loses a user as the total grows.
    users = {name: each.users for name, each in model.classes.items() if each.users}
    shares = {name: max(int(each * change.value / now) - len(users), 0) for name, each in users.items()}
    for _ in range(int(change.value) - sum(shares.values())):
        shares[max(shares, key=lambda name: users[name] / (shares[name] + 0.5))] += 1
    return MultiClass({**model.classes, **{name: replace(model.classes[name], users=n) for name, n in shares.items()}})


def _changed(network: Network, change: Change) -> Network:
    if change.quantity in DEVICE_QUANTITIES:
        devices = [_changed_device(each, change) if each.name == change.target else each for each in network.devices]
        return replace(network, devices=devices)
    if change.quantity == "users":
        return replace(network, users=round(change.value), arrival_rate=0, cycle=None)
    if change.quantity == "think":
        return replace(network, think_time=change.value)
    if network.users is None:
        return replace(network, arrival_rate=network.arrival_rate * change.value)
    users = network.users * change.value
    return replace(network, users=max(int(users + 0.5), int(users > 0)))


def _changed_device(device: Device, change: Change) -> Device:
    if change.quantity == "speed":
        return replace(device, service_time=device.service_time / change.value)
    if change.quantity == "visits":
        return replace(device, visits=device.visits * change.value)
    if device.speeds:
        raise ModelError(f"{device.name} is load dependent, and has no servers to change. Change its speed.")
    return replace(device, servers=round(change.value))
