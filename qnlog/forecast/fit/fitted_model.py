"""A network of demands and pools, as fitted to a log or read from a file, and what a scenario makes of it."""

import math
from dataclasses import dataclass, field, replace

from qnlog.errors import QnlogError
from qnlog.forecast.fit.workload import PUNCTUAL
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import Scenario
from qnlog.formatting import listing
from qnlog.model import Change, Device, ModelError, apply_changes
from qnlog.model.exceptions import MAX_USERS
from qnlog.model.network import Model, each_device, has_class


@dataclass(frozen=True)
class FittedModel:
    """A device of unknown capacity is a delay in the `model`, and `shown_servers` has the most that it was seen to use.

    `load` is the throughput at which to state utilization, if not the model's own. `fixed_rate` has, for each device
    made load dependent, its servers and the factor that gives its mean service time. An open model with `threads` is
    paced, with the `punctuality` that `paced_cycle` takes. `class_obstacle` says why a log's classes are blended.
    `slowdowns` are residence times over demands, at the devices that have only counter samples.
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

    def refusal_of(self, scenario: Scenario) -> Refusal | None:
        """Refuses a scenario that names something which the model lacks."""
        devices, classes = (
            [each.target for each in scenario.changes if each.target and each.is_on_device == on_device]
            for on_device in (True, False)
        )
        if absent := [name for name in devices if name not in [device.name for device in self.model.devices]]:
            return Refusal(f"the log shows no demand of its own for {listing(absent)}")
        added_to = [each.target or "" for each in scenario.changes if each.is_relative]
        if unknown := [name for name in added_to if name in self.shown_servers]:
            return Refusal(f"the log does not show how many servers {listing(unknown)} has. Pass --servers")
        if absent := [name for name in classes if not has_class(self.model, name)]:
            why = f", as {self.class_obstacle}" if self.class_obstacle else ""
            return Refusal(f"{listing(absent)} is no class of the model{why}")
        return None

    def changes_of(self, scenario: Scenario) -> tuple[Change, ...]:
        """Returns the changes as they apply. More paced threads are more load, and a think time ends their pacing."""
        kinds = {each.quantity for each in scenario.changes}
        if not self.threads:
            return scenario.changes
        if "think" in kinds:
            return scenario.changes if "users" in kinds else (Change("users", self.threads), *scenario.changes)
        threads = self.threads
        return tuple(Change("load", c.value / threads) if c.quantity == "users" else c for c in scenario.changes)

    def threads_in(self, scenario: Scenario) -> int | None:
        """Returns the paced threads, which grow in number with the load; or None if the scenario is not paced."""
        if not self.threads or any(each.quantity == "think" for each in scenario.changes):
            return None
        load = math.prod(each.value for each in self.changes_of(scenario) if each.quantity == "load")
        return min(max(round(self.threads * load), 1), MAX_USERS)

    def resized_in(self, scenario: Scenario) -> list[str]:
        """Names the load-dependent devices that get other servers, of which their measured rates say nothing."""
        resized = {each.target for each in scenario.changes if each.quantity == "servers"}
        return [name for name in self.fixed_rate if name in resized]

    def changed(self, scenario: Scenario) -> Model:
        resized = self.resized_in(scenario)

        def with_servers(_: str, device: Device) -> Device:
            if device.name not in resized:
                return device
            servers, factor = self.fixed_rate[device.name]
            return replace(device, service_time=device.service_time * factor, servers=servers, speeds=())

        model = each_device(self.model, with_servers) if resized else self.model
        try:
            return apply_changes(model, self.changes_of(scenario))
        except ModelError as error:
            raise QnlogError(f"--what-if {scenario.text}: {error}") from error
