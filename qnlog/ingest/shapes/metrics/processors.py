"""CPUs and disks from their metrics: one device for each workload, with its replicas and its cores."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from math import ceil
from typing import TypeVar

import numpy as np

from qnlog.engine.rows import Array
from qnlog.ingest.shapes.metrics.meaning import NAME, ROLE, Role, first_of, host_of, instance_of, mode_of, owner_of
from qnlog.ingest.shapes.metrics.series import Series, Steps, amount_of

Key = TypeVar("Key", bound=Hashable)
# A CPU that waits for a disk is free for other work.
_FREE = ("idle", "iowait", "wait")
# These use their CPUs whatever the load, and so have no demand per request.
_MONITORS = r"(?i)(.*\W)?(prometheus|exporter|alertmanager|grafana|pushgateway|cadvisor|kubelet|thanos|node)(\W.*)?"
_SYSTEM_NAMESPACES = ("kube-system", "monitoring", "istio-system")
# The busiest steps, by which a pool that changes its size is sized.
_PEAK_SHARE = 0.05
# An interpreter that used more has workers or native threads, and is not held to one core.
_ONE_CORE = 1.05


@dataclass
class Processor:
    """`busy` is the cores in use in each of its `steps`, and `cores` those that it had at its busiest, if known.

    `replicas` are its instances then, with the cores that each used. Where it `is_a_share`, no cores were counted.
    """

    name: str
    steps: Steps
    busy: Array
    cores: float | None
    replicas: dict[str, float] = field(default_factory=dict)
    is_a_share: bool = False
    is_a_disk: bool = False
    was_resized: bool = False
    throttled: float = 0.0

    @property
    def servers(self) -> int | None:
        return ceil(round(self.cores, 2)) if self.cores else None


def grouped(series: Iterable[Series], key: Callable[[Series], Key]) -> dict[Key, list[Series]]:
    groups = defaultdict(list)
    for each in series:
        groups[key(each)].append(each)
    return groups


def is_a_monitor(series: Series) -> bool:
    """An exporter's own work is monitoring, and what it says of its host is not. What the user asked for stays."""
    labels = series.labels
    if ROLE in labels or series.name.startswith(("node_", "machine_")) or NAME not in labels:
        return False
    has_a_job = labels.keys() & {"job", "pod", "workload"}
    is_named_so = has_a_job and re.fullmatch(_MONITORS, owner_of(labels))
    return labels.get("namespace") in _SYSTEM_NAMESPACES or bool(is_named_so)


def find_processors(by_role: dict[Role, list[Series]]) -> tuple[list[Processor], list[Processor]]:
    """The devices; and the hosts that were left out, as their workloads' CPUs are counted already."""
    cpus = [*by_role[Role.BUSY_TIME], *by_role[Role.UTILIZATION]]
    of_hosts = grouped(filter(_is_of_a_host, cpus), lambda each: host_of(each.labels) or owner_of(each.labels))
    hosts = {name: _host(name, own) for name, own in of_hosts.items()}
    of_workloads = _counted_once([each for each in cpus if not _is_of_a_host(each)])
    limits, workloads = _Limits(by_role, hosts), []
    owners = grouped(of_workloads, lambda each: (owner_of(each.labels), each.labels.get("namespace", "")))
    for (owner, namespace), own in owners.items():
        name = f"{namespace}/{owner}" if sum(each == owner for each, _ in owners) > 1 else owner or "cpu"
        containers = grouped(own, _container_of)
        for container, series in containers.items():
            workloads.append(_workload(f"{name}/{container}" if len(containers) > 1 else name, series, limits))
    in_use = {host_of(each.labels) for each in of_workloads}
    has_pods = any(map(_container_of, of_workloads))
    left_out = {name for name in hosts if has_pods or name in in_use}
    others = [host for name, host in hosts.items() if name not in left_out]
    return [*workloads, *others, *_disks(by_role)], [hosts[name] for name in sorted(left_out)]


def _is_of_a_host(series: Series) -> bool:
    return series.name.startswith(("node_", "windows_")) or (
        bool(mode_of(series.labels)) and not re.match("process|container|jvm", series.name)
    )


def _container_of(series: Series) -> str:
    name = first_of(series.labels, ("container", "container_name"))
    return "" if name == "POD" else name


def _counted_once(cpus: list[Series]) -> list[Series]:
    """Each owner keeps its best metric. cAdvisor also gives totals for each pod and for each level above it."""
    kept = []
    for own in grouped(cpus, lambda each: owner_of(each.labels)).values():
        best = min(own, key=_preference).name
        own = [each for each in own if each.name == best]
        if any("container" in each.name or "container" in each.labels for each in own):
            with_containers = {instance_of(each.labels) for each in own if _container_of(each)}
            own = [each for each in own if _container_of(each) or instance_of(each.labels) not in with_containers]
            has_pods = any("pod" in each.labels for each in cpus)
            own = [each for each in own if "pod" in each.labels or not has_pods]
        kept += own
    is_in_a_pod = {instance_of(each.labels) for each in kept if each.name.startswith("container")}
    return [each for each in kept if each.name.startswith("container") or instance_of(each.labels) not in is_in_a_pod]


def _preference(series: Series) -> tuple[bool | str, ...]:
    name, is_a_share = series.name, series.role != Role.BUSY_TIME
    return not name.startswith("container"), bool(mode_of(series.labels)), is_a_share, "process" not in name, name


def _host(name: str, series: list[Series]) -> Processor:
    """All modes together take each core's whole time, which counts the cores."""
    steps, is_a_share = Steps.of(series), series[0].role == Role.UTILIZATION
    free = [each for each in series if mode_of(each.labels) in _FREE]
    working = [each for each in series if mode_of(each.labels) not in _FREE]
    cores = len({each.labels["cpu"] for each in series if "cpu" in each.labels}) or None
    if free and working and not is_a_share:
        cores = cores or max(round(float(np.nanmedian(steps.total(series)))), 1)
    cores = cores or (1 if is_a_share else None)
    if cores and any(mode_of(each.labels) == "idle" for each in free) and (is_a_share or not working):
        busy = (cores - steps.total(free)).clip(0)
    else:
        busy = steps.total(working)
    return Processor(f"{name}/cpu" if name else "cpu", steps, busy, cores, is_a_share=is_a_share)


class _Limits:
    """The cores of each replica: its limit, or one for an interpreter with a global lock, or else its host's."""

    def __init__(self, by_role: dict[Role, list[Series]], hosts: dict[str, Processor]) -> None:
        def usual(role: Role) -> dict[tuple[str, str], float]:
            return {self.key(each): float(np.median(each.values)) for each in by_role[role]}

        periods = usual(Role.QUOTA_PERIOD)
        quotas = {key: quota / periods[key] for key, quota in usual(Role.QUOTA).items() if periods.get(key)}
        self.own = {key: cores for key, cores in (quotas | usual(Role.SERVERS)).items() if cores > 0}
        self.one_core = {instance for instance, _ in usual(Role.ONE_CORE)}
        self.of_hosts = {name: host.cores for name, host in hosts.items() if host.cores and not host.is_a_share}
        machines = (each for each in by_role[Role.SERVERS] if each.name.startswith("machine"))
        self.of_hosts |= {host_of(each.labels): float(np.median(each.values)) for each in machines}
        self.throttled, self.periods = (grouped(by_role[role], self.key) for role in (Role.THROTTLED, Role.PERIODS))

    @staticmethod
    def key(series: Series) -> tuple[str, str]:
        return instance_of(series.labels) or owner_of(series.labels), _container_of(series)

    def of(self, series: Series) -> float | None:
        """The limit of its container, of its replica, or of a file that names neither."""
        key = self.key(series)
        return self.own.get(key) or self.own.get((key[0], "")) or self.own.get(("", ""))

    def cores_of(self, series: Series, peak: float) -> tuple[str, float] | None:
        """A name that replicas share if they share their cores; and those of one that used so many at its `peak`."""
        replica, host, limit = self.key(series)[0], host_of(series.labels), self.of(series)
        if replica in self.one_core and peak <= _ONE_CORE and (limit or 1) >= 1:
            return replica, 1.0
        if limit:
            return replica, limit
        return (host, self.of_hosts[host]) if host in self.of_hosts else None


def _workload(name: str, series: list[Series], limits: _Limits) -> Processor:
    steps, is_a_share = Steps.of(series), series[0].role == Role.UTILIZATION
    replicas = grouped(series, lambda each: limits.key(each)[0])
    if is_a_share:
        # Shares do not add up, so each is of a server of its own, or of the cores that its replica has.
        replicas = {str(number): [each.scaled(limits.of(each) or 1)] for number, each in enumerate(series)}
    used = {key: steps.total(own) for key, own in replicas.items()}
    cores = {
        key: (key, limits.of(own[0]) or 1.0) if is_a_share else limits.cores_of(own[0], np.nanmax(used[key], initial=0))
        for key, own in replicas.items()
    }
    busy = steps.total([each for own in replicas.values() for each in own])
    is_alive = ~np.isnan(list(used.values()))
    alive = is_alive.sum(axis=0)
    peak = np.argsort(-np.nan_to_num(busy), kind="stable")[: ceil(_PEAK_SHARE * len(busy))]
    # While pods are replaced, the old and the new overlap for a moment.
    at = peak[np.argsort(alive[peak], kind="stable")[(len(peak) - 1) // 2]]
    present = [key for key, own in zip(used, is_alive, strict=True) if own[at]]
    known = [found for key in present if (found := cores[key])]
    keys = {limits.key(each) for each in series}
    throttled, periods = (
        amount_of(x for key in keys for x in own.get(key, ())) for own in (limits.throttled, limits.periods)
    )
    return Processor(
        name=name,
        steps=steps,
        busy=busy,
        cores=sum(dict(known).values()) if known and len(known) == len(present) else None,
        replicas={instance_of(replicas[key][0].labels): float(np.nanmean(used[key][peak])) for key in present},
        is_a_share=is_a_share and not any(map(limits.of, series)),
        was_resized=bool((alive[alive > 0] != alive[at]).mean() > 2 * _PEAK_SHARE),
        throttled=throttled / periods if periods else 0.0,
    )


def _disks(by_role: dict[Role, list[Series]]) -> Iterator[Processor]:
    """Device-mapper and loop devices pass their work on to the disks beneath them."""
    disks = grouped(
        by_role[Role.DISK],
        lambda each: (host_of(each.labels) or owner_of(each.labels), each.labels.get("device", "disk")),
    )
    for (host, disk), series in disks.items():
        if not re.fullmatch(r"(dm-|loop|ram|sr|md)\d+", disk) and any(each.values.any() for each in series):
            name, steps = disk if host in ("", disk) else f"{host}/{disk}", Steps.of(series)
            yield Processor(name, steps, steps.total(series), None, is_a_share=True, is_a_disk=True)
