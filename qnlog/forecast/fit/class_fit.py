"""The multi-class model that a log's classes imply."""

from dataclasses import replace

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.network_fit import fit_network, time_between, with_time_between
from qnlog.forecast.fit.workload import Workload, logged_workload
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import shorten
from qnlog.ingest.log import BusySource
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.quantities import device_table
from qnlog.model import MultiClass, Network
from qnlog.model.solver import as_one_class
from qnlog.options import Options

# Jobs and users at the edges of a period make this much difference between the classes and the whole.
_MAX_MISMATCH = 0.05
# A class with less of the jobs and of the work may be left out of the model.
_NEGLIGIBLE_SHARE = 0.01
# At this utilization, how the classes share a device changes no prediction.
_NEARLY_IDLE = 0.1


def class_workloads(whole: Measurement, parts: dict[str, Measurement], slices: Array) -> dict[str, Workload]:
    """A class is closed only if it has users of its own."""
    if not _are_users_apart(whole, parts):
        return dict.fromkeys(parts, Workload())
    return {name: logged_workload(part, slices) for name, part in parts.items()}


def fit_classes(
    blend: FittedModel,
    whole: Measurement,
    parts: dict[str, Measurement],
    slices: Array,
    workload: Workload,
    is_unbalanced: bool,
    options: Options,
) -> FittedModel:
    """Returns the `blend` with a class for each of `parts`, or else with the reason why its one class must do."""
    if not parts:
        return blend

    def blended(reason: str) -> FittedModel:
        warnings = [f"The model blends the classes into one, as {reason}."] * (len(parts) > 1)
        return replace(blend, class_obstacle=reason, warnings=(*blend.warnings, *warnings))

    if options.users is not None or options.think is not None:
        return blended("--users and --think do not say how the users divide among them")
    if any(flow.servers.capacity for flow in whole.devices):
        return blended("the measured curve shows the capacity for their mix alone")
    if workload.pace or (workload.is_closed and whole.users is None):
        return blended("the log does not show which users send which")
    if workload.is_closed and not _are_users_apart(whole, parts):
        return blended("users move between them")
    done = {name: part.system.done[slices].sum() for name, part in parts.items()}
    if not abs(sum(done.values()) / whole.system.done[slices].sum() - 1) <= _MAX_MISMATCH:
        return blended("their jobs do not add up to the whole, which happens where a job changes class")

    workloads, networks = class_workloads(whole, parts, slices), {}
    for name, part in _with_all_sampled_work(whole, parts, slices).items():
        own = fit_network(
            replace(part, replicas=whole.replicas), slices, workloads[name], is_unbalanced, blend.slowdowns
        )
        if not isinstance(own, Refusal):
            networks[name] = as_one_class(own.model)
        elif max(_work(part, slices) / _work(whole, slices), done[name] / sum(done.values())) > _NEGLIGIBLE_SHARE:
            return blended(f"for {shorten(name)} {own.reason}")
    if blend.slowdowns:
        shares = {name: done[name] / sum(done.values()) for name in networks}
        networks = _sharing_time_between(networks, shares, as_one_class(blend.model))
    return replace(blend, model=MultiClass(networks))


def _work(measurement: Measurement, slices: Array) -> float:
    return float(np.nansum([flow.busy_time[slices] for flow in measurement.devices]))


def _sharing_time_between(networks: dict[str, Network], shares: dict[str, float], whole: Network) -> dict[str, Network]:
    """An estimated demand that is too low leaves time between devices. The classes have only what the whole has."""
    factor = time_between(whole) / (sum(shares[name] * time_between(each) for name, each in networks.items()) or 1)
    return {name: with_time_between(each, factor * time_between(each)) for name, each in networks.items()}


def _with_all_sampled_work(whole: Measurement, parts: dict[str, Measurement], slices: Array) -> dict[str, Measurement]:
    """Busy time that belongs to no class still uses up capacity, so every job bears an equal share of it.

    So it does of a device that is nearly idle, where the classes' shares could not be told.
    """
    devices = {name: {flow.name: flow for flow in part.devices} for name, part in parts.items()}
    for flow in (flow for flow in whole.devices if flow.busy_from == BusySource.SAMPLES):
        own = {name: flows[flow.name].busy_time for name, flows in devices.items()}
        if device_table(whole, slices)["utilization"][flow.name] < _NEARLY_IDLE and np.isnan(list(own.values())).any():
            own = dict.fromkeys(own, np.zeros(whole.grid.slices))
        watched = flow.watched["busy_time"]
        left_over = (flow.busy_time - np.nansum(list(own.values()), axis=0))[slices].sum()
        per_job = left_over / ((whole.system.done * watched)[slices].sum() or np.nan)
        for name, part in parts.items():
            busy_time = np.maximum(own[name] + per_job * part.system.done * watched, 0)
            devices[name][flow.name] = replace(devices[name][flow.name], busy_time=busy_time)
    return {name: replace(part, devices=list(devices[name].values())) for name, part in parts.items()}


def _are_users_apart(whole: Measurement, parts: dict[str, Measurement]) -> bool:
    each_once = whole.users.distinct if whole.users else 0
    return sum(part.users.distinct for part in parts.values() if part.users) <= (1 + _MAX_MISMATCH) * each_once
