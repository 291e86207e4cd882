"""What the model predicts for one scenario."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qnlog.errors import QnlogError
from qnlog.forecast.bottleneck import find_bottleneck
from qnlog.forecast.intervals import Interval
from qnlog.forecast.load_shape import LoadShape
from qnlog.forecast.scenarios import Scenario
from qnlog.forecast.subject import Subject
from qnlog.model import Device, ModelError, Network, Solution, apply_changes
from qnlog.model.changes import DEVICE_QUANTITIES
from qnlog.model.network import Model, each_device, has_class, total_users
from qnlog.model.solver import as_one_class, solve_or_blend
from qnlog.wording import count, listing, shorten

_JUST_BEYOND = 1.08
_IDLE = 0.2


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
    throughput_interval: Interval | None = None
    response_time_interval: Interval | None = None
    beyond_observed: bool | None = None
    peak: dict[str, Any] | None = None


def predict(subject: Subject, scenario: Scenario) -> Prediction:
    if reason := _cannot_apply(subject, scenario):
        return Prediction(scenario.text, suggested=scenario.is_suggested, note=f"Cannot tell: {reason}.")
    model = changed_model(subject, scenario)
    network, solution = solve_or_blend(model)
    prediction = describe(subject, scenario, model, network, solution)
    if subject.shape is None or prediction.stable is None:
        return prediction
    if subject.draws and solution:
        keeps_think_time = all(each.quantity != "think" for each in scenario.changes)
        throughput, response_time = subject.draws.of_solution(solution, keeps_think_time)
        prediction = replace(prediction, throughput_interval=throughput, response_time_interval=response_time)
    is_beyond = solution is None or _is_beyond_observed(subject, subject.shape, solution)
    peak, note = _at_peak(subject.shape, network, model), prediction.note
    if solution and peak and not peak["stable"]:
        note = f"{note or ''} The peak would overload {shorten(peak['bottleneck'])}.".strip()
    return replace(prediction, beyond_observed=is_beyond, peak=peak, note=note)


def _is_beyond_observed(subject: Subject, shape: LoadShape, solution: Solution) -> bool:
    """Whether the jobs come faster, or a device is busier, than in any balanced stretch of the log."""
    assert subject.model is not None
    load, before = subject.load or solution.throughput, as_one_class(subject.model)
    swing = shape.highest_load if solution.network.cycle else 1.0
    if solution.throughput * swing > _JUST_BEYOND * load * shape.highest_load:
        return True
    seen = {each.name: max(load * each.demand_per_server, shape.highest.get(each.name, 0)) for each in before.ranking}
    is_busier = any(
        solution.throughput * swing * each.demand_per_server > max(_JUST_BEYOND * seen.get(each.name, 0), _IDLE)
        for each in solution.network.ranking
    )
    # At saturation, more users only lengthen the queue.
    return is_busier or (solution.network.users or 0) > _JUST_BEYOND * (before.users or np.inf) * shape.highest_load


def _at_peak(shape: LoadShape, network: Network, model: Model) -> dict[str, Any] | None:
    """The same change in the busiest stretch, were that to last."""
    if shape.peak is None or total_users(model) or not network.arrival_rate:
        return None
    devices = [replace(each, visits=each.visits * shape.peak_demands.get(each.name, 1)) for each in network.devices]
    busiest = Network(devices, arrival_rate=network.arrival_rate * shape.peak.load)
    solution, first = solve_or_blend(busiest)[1], busiest.bottleneck
    return {
        "throughput": solution and solution.throughput,
        "response_time": solution and solution.response_time,
        "bottleneck": first and first.name,
        "utilization": first and busiest.arrival_rate * first.demand_per_server,
        "stable": solution is not None,
    }


def changed_model(subject: Subject, scenario: Scenario) -> Model:
    assert subject.model is not None
    resized = _resized(subject, scenario)

    def with_servers(_: str, device: Device) -> Device:
        if device.name not in resized:
            return device
        servers, factor = subject.fixed_rate[device.name]
        return replace(device, service_time=device.service_time * factor, servers=servers, speeds=())

    try:
        return apply_changes(each_device(subject.model, with_servers) if resized else subject.model, scenario.changes)
    except ModelError as error:
        raise QnlogError(f"--what-if {scenario.text}: {error}") from error


def _resized(subject: Subject, scenario: Scenario) -> list[str]:
    """Measured rates say nothing of another number of servers."""
    return [
        name
        for name in subject.fixed_rate
        if any(each.quantity == "servers" and each.target == name for each in scenario.changes)
    ]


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
    if resized := _resized(subject, scenario):
        notes.append(
            f"This takes service at {listing(resized)} to keep its mean pace, though that depends on the queue."
        )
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
