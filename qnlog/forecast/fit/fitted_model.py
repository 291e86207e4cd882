"""A network of demands and pools, as fitted to a log or read from a file, and what a scenario makes of it."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

from qnlog.errors import QnlogError
from qnlog.forecast.fit.workload import PUNCTUAL
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import Scenario
from qnlog.formatting import listing, shorten
from qnlog.measure.replicas import ReplicaSet
from qnlog.model import Change, Device, ModelError, apply_changes
from qnlog.model.exceptions import MAX_USERS
from qnlog.model.network import Model, Network, each_device, each_network, has_class


@dataclass(frozen=True)
class FittedModel:
    """A device of unknown capacity is a delay in the `model`, and `shown_servers` has the most that it was seen to use.

    `load` is the throughput at which to state utilization, if not the model's own. `fixed_rate` has, for each device
    made load dependent, its servers and the factor that gives its mean service time. An open model with `threads` is
    paced, with the `punctuality` that `paced_cycle` takes. `class_obstacle` says why a log's classes are blended.
    `slowdowns` are residence times over demands, at the devices that have only counter samples. Where calls nest,
    demands are holding times and do not add up, and `bare_time` is a request's time if it meets no queue.
    """

    model: Model
    shown_servers: dict[str, int] = field(default_factory=dict)
    load: float | None = None
    fixed_rate: dict[str, tuple[int, float]] = field(default_factory=dict)
    threads: int | None = None
    punctuality: float = PUNCTUAL
    class_obstacle: str | None = None
    slowdowns: dict[str, float] = field(default_factory=dict)
    has_time_unseen: bool = False
    warnings: tuple[str, ...] = ()
    replicas: tuple[ReplicaSet, ...] = ()
    bare_time: float | None = None

    def replicas_of(self, name: str | None) -> ReplicaSet | None:
        """Returns the set of that name, or else the one that the device is in."""
        return next((each for each in self.replicas if name == each.name or name in each.devices), None)

    def refusal_of(self, scenario: Scenario) -> Refusal | None:
        """Refuses a scenario that names something which the model lacks."""
        for change in (each for each in scenario.changes if each.quantity == "replicas"):
            if (replicas := self.replicas_of(change.target)) is None:
                return Refusal(f"the log names no replicas of {shorten(change.target or '')}. Change its servers")
            if replicas.count + added_replicas(change, replicas) < 1:
                return Refusal(f"that leaves {shorten(replicas.name)} no replica, as it has {replicas.count}")
        changes = [each for change in self.effective(scenario) for each in self._at_each_replica(change)]
        devices, classes = (
            [each.target for each in changes if each.target and each.is_on_device == on_device]
            for on_device in (True, False)
        )
        if absent := [name for name in devices if name not in [device.name for device in self.model.devices]]:
            return Refusal(f"the log shows no demand of its own for {listing(absent)}")
        added_to = [each.target or "" for each in changes if each.is_relative or each.quantity == "replicas"]
        if unknown := [name for name in added_to if name in self.shown_servers]:
            return Refusal(f"the log does not show how many servers {listing(unknown)} has. Pass --servers")
        if absent := [name for name in classes if not has_class(self.model, name)]:
            why = f", as {self.class_obstacle}" if self.class_obstacle else ""
            return Refusal(f"{listing(absent)} is no class of the model{why}")
        return None

    def effective(self, scenario: Scenario) -> tuple[Change, ...]:
        """Leaves out what adds to a traced pool of unknown size, since that is taken to have no limit as it is."""

        def adds_nothing(change: Change) -> bool:
            return change.is_relative and change.value > 0 and change.target in self.shown_servers

        return tuple(each for each in scenario.changes if self.bare_time is None or not adds_nothing(each))

    def changes_of(self, scenario: Scenario) -> tuple[Change, ...]:
        """Returns the changes as they apply. More paced threads are more load, and a think time ends their pacing."""
        kinds = {each.quantity for each in scenario.changes}
        changes = tuple(each for change in self.effective(scenario) for each in self._as_applied(change))
        if not self.threads:
            return changes
        if "think" in kinds:
            return changes if "users" in kinds else (Change("users", self.threads), *changes)
        threads = self.threads
        return tuple(Change("load", c.value / threads) if c.quantity == "users" else c for c in changes)

    def _at_each_replica(self, change: Change) -> list[Change]:
        """A change to a set of replicas that are devices is a change to each of them."""
        replicas = self.replicas_of(change.target) if change.is_on_device else None
        if replicas is None or change.target != replicas.name:
            return [change]
        return [replace(change, target=name) for name in replicas.devices]

    def _as_applied(self, change: Change) -> list[Change]:
        """Replicas within one device come and go with their share of its servers."""
        if change.quantity != "replicas":
            return self._at_each_replica(change)
        if (replicas := self.replicas_of(change.target)) is None or replicas.is_a_device:
            return [change]
        device = next(each for each in self.model.devices if each.name == replicas.name)
        servers = self.fixed_rate[device.name][0] if device.name in self.fixed_rate else device.servers or 0
        more = max(round(servers * added_replicas(change, replicas) / replicas.count), 1 - servers)
        return [Change("servers", more, device.name, is_relative=True)]

    def threads_in(self, scenario: Scenario) -> int | None:
        """Returns the paced threads, which grow in number with the load; or None if the scenario is not paced."""
        if not self.threads or any(each.quantity == "think" for each in scenario.changes):
            return None
        load = math.prod(each.value for each in self.changes_of(scenario) if each.quantity == "load")
        return min(max(round(self.threads * load), 1), MAX_USERS)

    def resized_in(self, scenario: Scenario) -> list[str]:
        """Names the load-dependent devices that get other servers, of which their measured rates say nothing."""
        resized = {each.target for each in self.changes_of(scenario) if each.quantity == "servers"}
        return [name for name in self.fixed_rate if name in resized]

    def changed(self, scenario: Scenario) -> Model:
        resized = self.resized_in(scenario)

        def with_servers(_: str, device: Device) -> Device:
            if device.name not in resized:
                return device
            servers, factor = self.fixed_rate[device.name]
            return replace(device, service_time=device.service_time * factor, servers=servers, speeds=())

        model = each_device(self.model, with_servers) if resized else self.model
        changes = [each for each in self.changes_of(scenario) if not each.is_on_clients]
        try:
            model = apply_changes(model, [each for each in changes if each.quantity != "replicas"])
        except ModelError as error:
            raise QnlogError(f"--what-if {scenario.text}: {error}") from error
        for change in (each for each in changes if each.quantity == "replicas"):
            replicas = self.replicas_of(change.target)
            assert replicas is not None
            model = each_network(model, partial(_with_replicas, replicas, added_replicas(change, replicas)))
        return model


def added_replicas(change: Change, replicas: ReplicaSet) -> int:
    return round(change.value - (0 if change.is_relative else replicas.count))


def _with_replicas(replicas: ReplicaSet, added: int, _: str, network: Network) -> Network:
    """A new replica is like the busiest, and takes an even share. The least busy are lost first, which is the worst."""
    by_load = sorted(replicas.calls, key=replicas.calls.__getitem__)
    own = [each for name in by_load for each in network.devices if each.name == name]
    kept = [each for each in own if each.name in by_load[max(-added, 0) :]] or own
    visits, count = sum(each.visits for each in own), replicas.count + added
    factor = min(replicas.count / count, 1) * visits / (sum(each.visits for each in kept) or 1)
    names = [f"{replicas.name} (new {number + 1})" for number in range(added if own else 0)]
    changed = [replace(each, visits=each.visits * factor * (each in kept)) for each in own]
    # Rounding must not make a replica that does not exist yet the bottleneck.
    new = [replace(own[-1], name=name, visits=min(visits / count, own[-1].visits * factor)) for name in names]
    return replace(network, devices=[*(each for each in network.devices if each not in own), *changed, *new])
