"""The replicas of one service, and whether the load on them is even."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from qnlog.engine.rows import Array
from qnlog.ingest.log import HOUR, Log
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.system import SystemFlow
from qnlog.measure.time.grid import Grid
from qnlog.thresholds import CLEARLY_MORE, ERRORS_OUT, MIN_SAMPLE, NOTABLE_EFFECT

UPSTREAM = "upstream"
_ADDRESS = re.compile(r"(?P<host>.+):(?P<port>\d{1,5})|(?P<socket>unix:.*?)\d*(\.sock)?")


@dataclass(frozen=True)
class ReplicaSet:
    """`calls` counts what each replica took. They are all in the device `name`, unless each `is_a_device`."""

    name: str
    calls: Mapping[str, int]
    is_a_device: bool = False

    @classmethod
    def of(cls, name: str, replicas: Sequence[str], calls: Array, is_a_device: bool = False) -> Self:
        return cls(name, dict(sorted(zip(replicas, map(int, calls), strict=True))), is_a_device)

    @property
    def count(self) -> int:
        return len(self.calls)

    @property
    def devices(self) -> list[str]:
        return list(self.calls) if self.is_a_device else [self.name]

    @property
    def shares(self) -> dict[str, float]:
        return {name: calls / (sum(self.calls.values()) or 1) for name, calls in self.calls.items()}

    @property
    def is_uneven(self) -> bool:
        """Whether the busiest took notably more than an even share, and more than chance would give it."""
        calls = np.array(list(self.calls.values()))
        return bool(
            calls.max() - calls.mean() > max(NOTABLE_EFFECT / 2 * calls.mean(), ERRORS_OUT * calls.mean() ** 0.5)
        )


def named_replicas(log: Log, grid: Grid) -> list[ReplicaSet]:
    """Returns the servers that the log names for each service. They are those of its busiest hour in the period."""
    by_hour: dict[str, dict[int, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for (service, replica, hour), calls in sorted(log.replica_calls.items()):
        if grid.edges[0] // HOUR <= hour <= grid.edges[-1] // HOUR:
            by_hour[service][hour][replica] = calls
    found, devices = [], set(log.resource_names)
    for service, hours in by_hour.items():
        busiest, in_all = max(hours.values(), key=lambda each: each.total()), sum(hours.values(), Counter[str]())
        names = list(busiest)
        if service in devices or devices.issuperset(names):
            found.append(
                ReplicaSet.of(service, names, np.array([in_all[name] for name in names]), service not in devices)
            )
    return found


def alike_upstreams(flows: list[DeviceFlow], system: SystemFlow) -> list[ReplicaSet]:
    """Groups the devices that are addresses with a port or a host in common, and whose jobs take about as long.

    A log does not say which upstream block a server is in. One that is much slower than the rest stands alone.
    """
    is_name_free = all(flow.name != UPSTREAM for flow in flows)
    addresses = {flow.name: found for flow in flows if (found := _ADDRESS.fullmatch(flow.name))}
    flows = [flow for flow in flows if flow.name in addresses and flow.completed.sum() >= MIN_SAMPLE]
    stays = {flow.name: flow.area.sum() / flow.completed.sum() for flow in flows}
    groups: list[list[DeviceFlow]] = []
    for flow in sorted((flow for flow in flows if stays[flow.name] > 0), key=lambda flow: stays[flow.name]):
        parts = {item for item in addresses[flow.name].groupdict().items() if item[1]}
        for group in groups:
            is_related = not parts.isdisjoint(addresses[group[0].name].groupdict().items())
            if is_related and stays[flow.name] <= CLEARLY_MORE * stays[group[0].name]:
                group.append(flow)
                break
        else:
            groups.append([flow])
    # A job goes to one replica, and to another only if that failed.
    most = (1 + NOTABLE_EFFECT) * system.done.sum()
    groups = [own for own in groups if len(own) > 1 and not sum(flow.completed.sum() for flow in own) > most]
    return [
        ReplicaSet.of(
            UPSTREAM if is_name_free and len(groups) == 1 else f"{UPSTREAM}-{number}",
            [flow.name for flow in own],
            np.array([flow.completed.sum() for flow in own]),
            is_a_device=True,
        )
        for number, own in enumerate(sorted(groups, key=lambda own: min(flow.name for flow in own)), 1)
    ]
