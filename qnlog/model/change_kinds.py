"""Every kind of what-if. Parsing, messages, `--help` and `apply_changes` all go by this table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

from qnlog.model.exceptions import MAX_REPLICAS, MAX_SERVERS, MAX_TRIES, MAX_USERS, ModelError
from qnlog.model.network import Device, Network


class Value(Enum):
    COUNT = auto()
    DURATION = auto()
    FACTOR = auto()


@dataclass(frozen=True, kw_only=True)
class ChangeKind:
    """`most` limits a count. A kind that `may_be_zero` can turn off the one class or device that it names.

    In one that `may_be_relative`, a sign means so many more or fewer.
    """

    example: str
    value: Value
    most: int = 0
    may_be_zero: bool = False
    may_be_relative: bool = False


@dataclass(frozen=True)
class WorkloadChange(ChangeKind):
    apply: Callable[[Network, float], Network]


@dataclass(frozen=True)
class DeviceChange(ChangeKind):
    apply: Callable[[Device, float], Device]


@dataclass(frozen=True)
class ClientChange(ChangeKind):
    """It says when clients give up, and how often they try. Only a replay can follow that."""


def _with_replicas(device: Device, _: float) -> Device:
    raise ModelError(f"{device.name} has no replicas in a model. Change its servers.")


def _with_users(network: Network, users: float) -> Network:
    return replace(network, users=round(users), arrival_rate=0, cycle=None)


def _with_think_time(network: Network, seconds: float) -> Network:
    return replace(network, think_time=seconds)


def _with_load(network: Network, factor: float) -> Network:
    if network.users is None:
        return replace(network, arrival_rate=network.arrival_rate * factor)
    users = network.users * factor
    return replace(network, users=max(int(users + 0.5), int(users > 0)))


def _with_speed(device: Device, factor: float) -> Device:
    return replace(device, service_time=device.service_time / factor)


def _with_servers(device: Device, servers: float) -> Device:
    if device.speeds:
        raise ModelError(f"{device.name} is load dependent, and has no servers to change. Change its speed.")
    return replace(device, servers=round(servers))


def _with_visits(device: Device, factor: float) -> Device:
    return replace(device, visits=device.visits * factor)


KINDS: dict[str, WorkloadChange | DeviceChange | ClientChange] = {
    "users": WorkloadChange(_with_users, example="users=40", value=Value.COUNT, most=MAX_USERS, may_be_zero=True),
    "think": WorkloadChange(_with_think_time, example="think=2s", value=Value.DURATION),
    "load": WorkloadChange(_with_load, example="load=1.5", value=Value.FACTOR, may_be_zero=True),
    "speed": DeviceChange(_with_speed, example="db.speed=2", value=Value.FACTOR),
    "servers": DeviceChange(
        _with_servers, example="db.servers=4", value=Value.COUNT, most=MAX_SERVERS, may_be_relative=True
    ),
    "visits": DeviceChange(_with_visits, example="db.visits=0.5", value=Value.FACTOR, may_be_zero=True),
    "replicas": DeviceChange(
        _with_replicas, example="api.replicas=-1", value=Value.COUNT, most=MAX_REPLICAS, may_be_relative=True
    ),
    "timeout": ClientChange(example="timeout=1s", value=Value.DURATION),
    "tries": ClientChange(example="tries=3", value=Value.COUNT, most=MAX_TRIES),
}
EXAMPLES = [kind.example for kind in KINDS.values()]
