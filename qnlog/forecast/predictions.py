"""What the model predicts for one scenario."""

from dataclasses import dataclass, field, replace

import numpy as np

from qnlog.errors import QnlogError
from qnlog.forecast.bottleneck import find_bottleneck
from qnlog.forecast.scenarios import Scenario
from qnlog.forecast.subject import Subject
from qnlog.model import ModelError, Network, Solution, apply_changes
from qnlog.model.changes import DEVICE_QUANTITIES
from qnlog.model.network import Model, has_class, total_users
from qnlog.model.solver import solve_or_blend
from qnlog.wording import count, listing, shorten


@dataclass(frozen=True)
class Prediction:
    """`utilization` is the bottleneck's. `note` says why a value is None, or what it rests on."""

    change: str
    throughput: float | None = None
    response_time: float | None = None
    bottleneck: str | None = None
    stable: bool | None = None
    method: str | None = None
    users: int | None = None
    utilization: float | None = None
    max_throughput: float | None = None
    suggested: bool = False
    note: str | None = None
    classes: dict[str, dict[str, float]] = field(default_factory=dict)


def predict(subject: Subject, scenario: Scenario) -> Prediction:
    if reason := _cannot_apply(subject, scenario):
        return Prediction(scenario.text, suggested=scenario.is_suggested, note=f"Cannot tell: {reason}.")
    model = changed_model(subject, scenario)
    return describe(subject, scenario, model, *solve_or_blend(model))


def changed_model(subject: Subject, scenario: Scenario) -> Model:
    assert subject.model is not None
    try:
        return apply_changes(subject.model, scenario.changes)
    except ModelError as error:
        raise QnlogError(f"--what-if {scenario.text}: {error}") from error


def describe(
    subject: Subject, scenario: Scenario, model: Model, network: Network, solution: Solution | None
) -> Prediction:
    blank = Prediction(scenario.text, suggested=scenario.is_suggested)
    throughput = solution.throughput if solution else network.arrival_rate
    limit = find_bottleneck(network, subject.shown_servers, subject.load or throughput)
    if limit.rivals and limit.max_throughput is None:
        return replace(blank, note=f"Cannot tell: the capacity of {listing(limit.rivals)} is unknown. Pass --servers.")
    known = replace(
        blank,
        bottleneck=limit.device,
        stable=solution is not None,
        method=solution.method if solution else "open",
        users=total_users(model) or None,
        utilization=limit.max_throughput and throughput / limit.max_throughput,
        max_throughput=limit.max_throughput,
    )
    if solution is None:
        return replace(
            known, note=f"Unstable: {shorten(limit.device or '')} saturates, and its backlog grows without end."
        )
    notes = [*_workload_notes(subject, scenario, model, network), *strain_notes(subject, network, throughput)]
    classes = {
        name: {"throughput": each.throughput, "response_time": each.response_time}
        for name, each in solution.classes.items()
    }
    return replace(
        known,
        throughput=throughput,
        response_time=solution.response_time,
        note=" ".join(notes) or None,
        classes=classes,
    )


def strain_notes(subject: Subject, network: Network, throughput: float) -> list[str]:
    # Waiting begins well before the mean load reaches the most servers ever seen at work.
    strained = [
        device.name
        for device in network.devices
        if device.servers is None and throughput * device.demand > 0.8 * subject.shown_servers.get(device.name, np.inf)
    ]
    return [f"Holds only if {listing(strained)} can take more than the log shows."] if strained else []


def _cannot_apply(subject: Subject, scenario: Scenario) -> str | None:
    model = subject.model
    if model is None:
        return subject.obstacle
    devices, classes = (
        [each.target for each in scenario.changes if each.target and (each.quantity in DEVICE_QUANTITIES) == on_device]
        for on_device in (True, False)
    )
    if absent := [name for name in devices if name not in [device.name for device in model.devices]]:
        return f"the log shows no busy time at {listing(absent)}"
    if absent := [name for name in classes if not has_class(model, name)]:
        return f"{listing(absent)} is no class of the model" + (
            f", as {subject.class_obstacle}" if subject.class_obstacle else ""
        )
    return None


def _workload_notes(subject: Subject, scenario: Scenario, model: Model, network: Network) -> list[str]:
    assert subject.model is not None
    if total_users(model) != total_users(subject.model) and all(each.quantity != "users" for each in scenario.changes):
        return [f"Load scales a closed workload, so this means {count(total_users(model), 'user')}."]
    if network.users and not network.think_time and not total_users(subject.model):
        return ["With no think time, users are jobs in the system at once."]
    return []
