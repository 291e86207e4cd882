"""The queueing network that a measurement implies."""

from dataclasses import replace
from math import ceil, isnan

import numpy as np
import pandas as pd

from qnlog.engine.rows import Array
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.unseen_waiting import modelled_slowdowns
from qnlog.forecast.fit.workload import Workload, punctuality_of
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import listing, percent
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.measurement import Measurement
from qnlog.measure.system import JobsBasis, Rates
from qnlog.measure.tables.quantities import device_table
from qnlog.model.network import Device, Network

BETWEEN_DEVICES = "(between devices)"
# Less time between devices is rounding.
_MIN_SHARE_BETWEEN = 0.01
# More could hide a queue that the log does not show.
_NOTABLE_SHARE_BETWEEN = 0.25
# Time at the devices may exceed the response time by this factor through jobs in flight alone.
_MAX_OVERLAP = 1.1


def fit_network(
    measurement: Measurement,
    slices: Array,
    workload: Workload,
    is_unbalanced: bool,
    slowdowns: dict[str, float] | None = None,
    curve_slices: Array | None = None,
) -> FittedModel | Refusal:
    """Returns the marked slices as one class. A class of a log takes its `slowdowns` from the fit of them all.

    A device whose capacity is from the measured curve takes it from the `curve_slices`, or else from every step.
    """
    table, rates = device_table(measurement, slices), measurement.rates_while_open(slices)
    if obstacle := _find_obstacle(measurement, table, rates):
        return Refusal(obstacle)

    devices, shown_servers, warnings, fixed_rate = [], {}, [], {}
    for flow, demand, visits in zip(measurement.devices, table["demand"], table["visit_ratio"], strict=True):
        if not demand > 0:
            continue
        visits = visits if visits > 0 else 1.0
        service_time = demand / visits
        if is_unbalanced and measurement.system.basis != JobsBasis.REFERENCE and not np.nansum(flow.drops):
            # Jobs stuck in a backlog have paid only some of their visits, so count those of the jobs that finished.
            visits = measurement.visits_per_whole_job.get(flow.name) or visits
        servers = flow.servers.count if flow.servers.is_capacity_known else None
        # Replicas have a queue each. Near saturation, jobs wait that many times as long as in one shared queue.
        queues = next((each.count for each in measurement.replicas if each.name == flow.name), 1)
        factor = float(queues) if flow.has_only_samples and servers else 1.0
        devices.append(Device(flow.name, float(service_time), float(visits), servers, wait_factor=factor))
        if servers and flow.servers.varies:
            mean = flow.servers.seconds(measurement.grid)[slices].sum() / measurement.open_seconds[slices].sum()
            devices[-1] = replace(devices[-1], servers=1, speeds=(*range(1, ceil(mean)), round(float(mean), 6)))
            fixed_rate[flow.name] = (servers, 1.0)
        if servers is None and flow.servers.basis != ServersBasis.DELAY:
            shown_servers[flow.name] = flow.servers.at_least or 1

    if slowdowns is None:
        sampled = {flow.name for flow in measurement.devices if flow.has_only_samples}
        slowdowns = modelled_slowdowns([each for each in devices if each.name in sampled], workload, rates)
    inside = _time_at_devices(measurement, table, slowdowns)
    between = rates.response_time - inside
    has_time_unseen = bool(between > _NOTABLE_SHARE_BETWEEN * rates.response_time)
    if slowdowns and has_time_unseen:
        warnings.append(
            f"The devices account for {percent(inside / rates.response_time)} of the response time, and the model "
            "holds the rest constant. If that is a queue with no samples, it may saturate first."
        )
    if between > _MIN_SHARE_BETWEEN * rates.response_time and BETWEEN_DEVICES not in table.index:
        devices.append(Device(BETWEEN_DEVICES, float(between), servers=None))
    elif inside > _MAX_OVERLAP * rates.response_time > 0 and len(slowdowns) < len(devices):
        warnings.append(
            f"Time at the devices adds up to {percent(inside / rates.response_time)} of the response time, so calls "
            "nest or run in parallel. The model takes them one after another, and overstates response times."
        )

    load = float(np.fmax(_offered_load(measurement), rates.throughput)) if is_unbalanced else rates.throughput
    if workload.is_closed and workload.users:
        network = Network(devices, workload.users, workload.think_time or 0.0)
    else:
        network = Network(devices, arrival_rate=max(load, workload.pace or 0))
    if measurement.curve and any(flow.servers.capacity for flow in measurement.devices):
        network = _on_the_curve(network, measurement, curve_slices)
    return FittedModel(
        model=network,
        shown_servers=shown_servers,
        load=load,
        fixed_rate=fixed_rate,
        threads=workload.users if workload.pace else None,
        punctuality=punctuality_of(workload, rates),
        slowdowns=slowdowns,
        has_time_unseen=has_time_unseen,
        warnings=tuple(warnings),
        replicas=measurement.replicas,
    )


def _on_the_curve(network: Network, measurement: Measurement, slices: Array | None) -> Network:
    """Gives the devices whose capacity is from the measured curve its ceiling, and the network its bare time."""
    curve, names = measurement.curve, {flow.name for flow in measurement.devices if flow.servers.capacity}
    assert curve is not None
    if (fit := curve.fit if slices is None else curve.refitted(slices)) is None:
        # Steps that show no ceiling still show the bare time, from which so many servers give one.
        assert slices is not None
        lightest = min(curve.steps_within(slices), key=lambda each: each.present).response_time
        ceiling, bare_time = sum(each.servers or 0 for each in network.devices if each.name in names) / lightest, 0.0
    else:
        ceiling, bare_time = fit.ceiling, fit.bare_time * fit.has_light_load
    devices = [
        replace(each, service_time=(each.servers or 1) / ceiling / each.visits) if each.name in names else each
        for each in network.devices
    ]
    network = with_time_between(replace(network, devices=devices), 0)
    if fit and fit.is_saturated and not network.users and curve.baseline and not curve.fallen:
        # An open load that was held on the plateau is at least its rate, whatever chance makes of the count.
        network = replace(network, arrival_rate=max(network.arrival_rate, ceiling))
    return with_time_between(network, bare_time - network.total_demand)


def time_between(network: Network) -> float:
    return sum(each.demand for each in network.devices if each.name == BETWEEN_DEVICES)


def with_time_between(network: Network, seconds: float) -> Network:
    others = [each for each in network.devices if each.name != BETWEEN_DEVICES]
    return replace(
        network, devices=[*others, Device(BETWEEN_DEVICES, float(seconds), servers=None)] if seconds > 0 else others
    )


def _time_at_devices(measurement: Measurement, table: pd.DataFrame, slowdowns: dict[str, float]) -> float:
    """Seconds per job. A span's own stay includes its callees', so its self time counts instead."""
    return sum(
        np.nan_to_num(demand) * slowdowns.get(flow.name, 1.0)
        if flow.has_only_samples or flow.busy_from == BusySource.SELF_TIME
        else residence_time
        for flow, demand, residence_time in zip(
            measurement.devices, table["demand"], table["residence_time"], strict=True
        )
        if not isnan(flow.busy_time[0])
    )


def _offered_load(measurement: Measurement) -> float:
    """The arrival rate until arrivals stop, which is early if a backlog drains or only finished jobs are logged."""
    last = int(np.flatnonzero(measurement.system.arrived > 0).max(initial=0))
    return measurement.rates_while_open(np.arange(last + 1)).arrival_rate


def _find_obstacle(measurement: Measurement, table: pd.DataFrame, rates: Rates) -> str | None:
    if withheld := [flow.name for flow in measurement.devices if flow.busy_from and isnan(flow.busy_time[0])]:
        return f"the log does not show how busy {listing(withheld)} {'was' if len(withheld) == 1 else 'were'}"
    if not (table["busy_time"] > 0).any():
        return "no device shows any busy time"
    if measurement.system.basis == JobsBasis.NONE and all(flow.has_only_samples for flow in measurement.devices):
        return "these samples count no jobs; add the request log of the same period"
    if not rates.throughput > 0:
        return "the log shows no job done, so there are no demands per job"
    return None
