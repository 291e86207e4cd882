"""What-if changes to a model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from qnlog.model.change_kinds import KINDS, ClientChange, DeviceChange, WorkloadChange
from qnlog.model.exceptions import ModelError, check_number
from qnlog.model.network import Device, Model, MultiClass, Network, check_class, classes_of, total_users


@dataclass(frozen=True)
class Change:
    """`load`, `speed` and `visits` are factors; the others are new values.

    `target` names the device for `speed`, `servers` and `visits`. For the others it names a class, or is None for all.
    Where it `is_relative`, so many servers are added, or taken away.
    """

    quantity: str
    value: float
    target: str | None = None
    is_relative: bool = False

    @property
    def is_on_device(self) -> bool:
        return isinstance(KINDS.get(self.quantity), DeviceChange)

    @property
    def is_on_clients(self) -> bool:
        return isinstance(KINDS.get(self.quantity), ClientChange)

    def __str__(self) -> str:
        value = f"{self.value:+.10g}" if self.is_relative else f"{self.value:.10g}"
        return f"{'' if self.target is None else self.target + '.'}{self.quantity}={value}"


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
            is_for_all = change.target is None or change.is_on_device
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
    if change.is_on_clients:
        raise ModelError(f"{change} will not do for a network. Give timeouts and tries to a replay.")
    if change.is_relative and change.quantity not in ("servers", "replicas"):
        raise ModelError(f"{change} will not do. Only servers can be added or taken away.")
    check_number(
        str(change).partition("=")[0],
        abs(change.value) if change.is_relative else change.value,
        positive=change.quantity == "speed",
    )
    if change.is_on_device:
        if change.target not in [device.name for device in model.devices]:
            raise ModelError(f'there is no device "{change.target}". Name one that the model has.')
        return
    if change.quantity not in KINDS:
        *others, last = KINDS
        raise ModelError(f'"{change.quantity}" is no quantity. Give {", ".join(others)} or {last}.')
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
    kind = KINDS[change.quantity]
    if isinstance(kind, WorkloadChange):
        return kind.apply(network, change.value)
    assert isinstance(kind, DeviceChange)
    devices = [
        kind.apply(each, _new_value(each, change)) if each.name == change.target else each for each in network.devices
    ]
    return replace(network, devices=devices)


def _new_value(device: Device, change: Change) -> float:
    if not change.is_relative or change.quantity != "servers":
        return change.value
    if device.servers is None:
        raise ModelError(f"{device.name} is a delay, with no servers to add to. Give their whole number.")
    if device.servers + change.value < 1 and not device.speeds:
        raise ModelError(f"{device.name} has only {device.servers}. Leave it at least one server.")
    return device.servers + change.value
