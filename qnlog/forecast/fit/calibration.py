"""Makes a fitted model follow the evidence: measured rates where the rate changes, and waits scaled to the log's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from qnlog.checks.arrivals import dispersions
from qnlog.checks.evidence import Evidence
from qnlog.engine.rows import Array
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.network_fit import BETWEEN_DEVICES, time_between, with_time_between
from qnlog.forecast.fit.observations import Observations
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.service_times import MIN_VISITS, Behavior, RateCurve
from qnlog.measure.measurement import Measurement
from qnlog.measure.time_blocks import make_blocks
from qnlog.model import Device, MultiClass, Network
from qnlog.model.network import Model, each_device, each_network, total_users
from qnlog.model.solver import solve_or_blend
from qnlog.thresholds import AS_GOOD_AS_EXPONENTIAL, MIN_BLOCKS_FOR_A_SPREAD, MIN_SAMPLE

# Even clockwork waits a little once its load changes.
_MIN_FACTOR = 0.05
# How far, in logarithms, a real factor tends to lie from the one that variability alone suggests.
_DOUBT = 0.35
# Newton's method on the factors' logarithms: its rounds, and the step that finds its slope.
_ROUNDS = 4
_NUDGE = 0.2
_MAX_QUEUE_LENGTHS = 2000
# Rounded timestamps alone put up to this share of the waiting beside a free server.
_NOTABLE_SHARE_IDLE = 0.2
# What is expected of the waits may pull the response time this share away from the logged one, and no further.
_MAX_PULL = 0.1


@dataclass(frozen=True)
class _Wait:
    """Logarithms: of the wait per job, with its standard error; and of the factor expected, and the most allowed."""

    measured: float
    error: float
    expected: float
    most: float


def calibrate(fitted: FittedModel, seen: Observations, slices: Array) -> tuple[Model, dict[str, float]]:
    """Returns the model with the log's cycle and waits, and the standard errors of its wait factors' logarithms."""
    model, evidence, threads = fitted.model, seen.evidence, seen.measurement.threads
    # A backlog that grows, or threads that their timer could not wait for, say nothing of a steady queue.
    if seen.is_unbalanced or (threads and threads.interval):
        return model, {}
    if (cycle := seen.shape.cycle) and not total_users(model):
        model = each_network(model, lambda _, network: replace(network, cycle=cycle))
    pools = {device.name for device in model.devices if device.servers and not device.speeds}
    flows = [
        flow
        for flow in evidence.busiest
        if flow.name in pools and not (flow.servers.capacity or flow.is_clock_coarse)
        if flow.completed[slices].sum() >= MIN_SAMPLE
    ]
    waits = {flow.name: wait for flow in flows if (wait := _wait_at(flow, slices, evidence, bool(total_users(model))))}
    flows = [flow for flow in flows if flow.name in waits]
    model = _with_dispatch_delay(model, flows, slices, evidence.measurement)
    parts = seen.classes if isinstance(model, MultiClass) else {}
    shares = {flow.name: _class_shares(flow, slices, evidence, parts) for flow in flows}

    def scaled(logs: Mapping[str, float]) -> Model:
        def scale(job_class: str, device: Device) -> Device:
            if device.name not in logs:
                return device
            factor = np.exp(logs[device.name]) * shares[device.name].get(job_class, 1)
            return replace(device, wait_factor=float(f"{max(factor, _MIN_FACTOR):.4g}"))

        return each_device(model, scale)

    response_time = evidence.measurement.system.rates(evidence.measurement.grid, slices).response_time
    logs, errors = _fit_factors(scaled, waits, response_time)
    return scaled(logs), errors


def with_measured_rates(fitted: FittedModel, flows: list[DeviceFlow], evidence: Evidence) -> FittedModel:
    """Makes those devices load dependent, with the completion rate that was measured at each length of queue."""
    speeds, fixed_rate = {}, {}
    for flow in flows:
        behavior, servers = evidence.behaviors[flow.name], flow.servers.count or 1
        assert behavior.curve is not None
        rates = _rates_by_length(behavior, behavior.curve, servers)
        speeds[flow.name] = tuple(np.round(rates / rates[0], 6).tolist())
        fixed_rate[flow.name] = (servers, float(rates[0] * flow.busy_time.sum() / flow.completed.sum()))

    def load_dependent(_: str, device: Device) -> Device:
        if device.name not in speeds:
            return device
        alone = device.service_time / fixed_rate[device.name][1]
        return replace(device, service_time=alone, servers=1, speeds=speeds[device.name])

    return replace(fitted, model=each_device(fitted.model, load_dependent), fixed_rate=fitted.fixed_rate | fixed_rate)


def _rates_by_length(behavior: Behavior, curve: RateCurve, servers: int) -> Array:
    """With 1, 2, ... jobs present. Unless service is exponential or shared, its times give the truer ceiling."""
    lengths = np.arange(1, max(min(round(curve.jobs[-1]), _MAX_QUEUE_LENGTHS), servers) + 1)
    jobs, per_server = curve.jobs, curve.rates / np.minimum(curve.jobs, servers)
    service = behavior.service
    if service and not service.is_from_gaps and abs(service.variability - 1) > 2 * AS_GOOD_AS_EXPONENTIAL:
        point = np.searchsorted(curve.least, service.found.clip(1), side="right") - 1
        visits, seconds = (np.bincount(point, each, len(jobs)) for each in (None, service.seconds))
        if (is_sure := (visits >= MIN_VISITS / 4) & (seconds > 0)).any():
            jobs, per_server = jobs[is_sure], visits[is_sure] / seconds[is_sure]
    return np.interp(lengths, jobs, per_server) * np.minimum(lengths, servers)


def share_while_idle(flow: DeviceFlow) -> float:
    """Of the waiting, the share that took place beside a free server."""
    if flow.busy_from != BusySource.STARTS or flow.sweep is None:
        return 0.0
    waiting = flow.sweep.in_period["waiting"]
    share = waiting[: flow.servers.count].sum() / max(waiting.sum(), 1e-300)
    return float(share) if share > _NOTABLE_SHARE_IDLE else 0.0


def _with_dispatch_delay(model: Model, flows: list[DeviceFlow], slices: Array, measurement: Measurement) -> Model:
    """Time between arrival and start with a server free is no queueing, and does not grow with load."""
    per_visit = {
        flow.name: share_while_idle(flow) * (flow.area - flow.busy_time)[slices].sum() / flow.completed[slices].sum()
        for flow in flows
    }

    def delayed(_: str, network: Network) -> Network:
        seconds = sum(each.visits * per_visit.get(each.name, 0) for each in network.devices)
        if not seconds > 0 or any(flow.name == BETWEEN_DEVICES for flow in measurement.devices):
            return network
        return with_time_between(network, seconds + time_between(network))

    return each_network(model, delayed)


# Enough blocks for the error of a mean wait.
_WAIT_BLOCKS = 30
# No model is surer of a wait than this share, however long the log.
_MIN_ERROR = 0.01


def _wait_at(flow: DeviceFlow, slices: Array, evidence: Evidence, is_closed: bool) -> _Wait | None:
    """Where the log shows too little waiting to go by, waits may be scaled up, but never down."""
    measurement, behavior = evidence.measurement, evidence.behaviors[flow.name]
    if flow.sweep is None or flow.busy_from not in (BusySource.STARTS, BusySource.PRESENCE, BusySource.BUSY_EVENTS):
        return None
    service = (
        1.0
        if behavior.is_shared
        else behavior.service.variability
        if behavior.service
        else flow.sweep.service_gaps.variability()
    )
    has_arrivals = not np.isnan(flow.area[0])
    # A closed model already allows for the way that users space their own arrivals.
    arrivals = flow.sweep.arrival_gaps.variability() if has_arrivals and not is_closed else 1.0
    expected = float(np.log(max((arrivals + service) / 2, _MIN_FACTOR)))
    blocks = make_blocks(measurement, slices, _WAIT_BLOCKS, MIN_VISITS / 10)
    if not has_arrivals or flow.name not in evidence.detail.levels:
        return _Wait(np.nan, np.inf, max(expected, 0), max(expected, 0))

    # Near saturation the factor tends to the arrivals' long-run variability, with the service's; twice that is plenty.
    levels = evidence.detail.levels[flow.name]
    times = np.repeat(levels["time"], levels["arrivals"].astype(int))
    bursts = max([1.0, arrivals, *(each[0] for each in (dispersions(times, evidence.detail) if len(times) else []))])
    most = float(np.log(bursts + max(service, 1)))
    by_slice = np.maximum(flow.area - flow.busy_time, 0) * (1 - share_while_idle(flow))
    per_job = by_slice[slices].sum() / measurement.system.done[slices].sum()
    measured = float(np.log(per_job)) if per_job > 0 else np.nan
    if blocks is None or len(blocks) < MIN_BLOCKS_FOR_A_SPREAD or (blocks.total(by_slice) > 0).mean() < 0.5:
        return _Wait(measured, np.inf, min(max(expected, 0), most), most)
    waited = blocks.total(by_slice)
    # The model is given the work that was done, so only the part of the wait that this leaves open is in doubt.
    busy, seconds = blocks.total(flow.busy_time), blocks.total(measurement.grid.seconds)
    known = np.column_stack([seconds, busy, busy**2 / seconds])
    residuals = waited - known @ np.linalg.lstsq(known, waited, rcond=None)[0]
    error = np.sqrt(residuals @ residuals * len(blocks) / (len(blocks) - 3)) / waited.sum()
    return _Wait(measured, float(max(error, _MIN_ERROR)), min(expected, most), most)


# With less waiting than this share of service, priorities cannot show.
_NOTABLE_WAITING = 0.1


def _class_shares(
    flow: DeviceFlow, slices: Array, evidence: Evidence, parts: Mapping[str, Measurement]
) -> dict[str, float]:
    """The model has each class wait in proportion to its service. In turn, all wait alike; by priority, neither."""

    def sums(each: DeviceFlow) -> tuple[float, float, float]:
        busy, stay, visits = (getattr(each, name)[slices].sum() for name in ("busy_time", "area", "completed"))
        return busy, stay - busy, visits

    busy, waited, visits = sums(flow)
    behavior, shares = evidence.behaviors[flow.name], {}
    for name, part in parts.items():
        own_busy, own_waited, own_visits = next(
            (sums(each) for each in part.devices if each.name == flow.name), (0, 0, 0)
        )
        if not own_busy > 0 or behavior.is_shared:
            continue
        share = (own_visits / visits) / (own_busy / busy)
        if own_visits >= MIN_VISITS and waited > _NOTABLE_WAITING * busy and own_waited > 0:
            measured = (own_waited / waited) / (own_busy / busy)
            share = measured if abs(np.log(measured / share)) > 2 * AS_GOOD_AS_EXPONENTIAL else share
        shares[name] = float(share)
    return shares if any(abs(np.log(each)) > AS_GOOD_AS_EXPONENTIAL for each in shares.values() if each > 0) else {}


# Where the wait follows its factor less than this, as at saturation, the log cannot fit the factor.
_MIN_SLOPE = 0.2
# With slopes this near 1, one round is exact.
_LINEAR_WITHIN = 0.01
# A factor within so many standard errors of 1 could be chance.
_PLAIN_WITHIN_ERRORS = 2.5
# A factor this near 1 is not worth losing the exact solution for.
_NEGLIGIBLE_LOG = 0.05


def _fit_factors(
    scaled: Callable[[Mapping[str, float]], Model], waits: Mapping[str, _Wait], response_time: float
) -> tuple[dict[str, float], dict[str, float]]:
    """Each factor's logarithm and its standard error, weighing the logged wait against the one expected.

    At saturation a closed model's wait hardly depends on its factor, and the expected one then prevails.
    """
    names = list(waits)
    rows = [(each.measured, each.error, each.expected, each.most) for each in waits.values()]
    measured, error, expected, most = np.reshape(rows, (-1, 4)).T

    def modelled(logs: Array) -> Array | None:
        network, solution = solve_or_blend(scaled(dict(zip(names, logs, strict=True))), "quick")
        if solution is None:
            return None
        devices = {each.name: each for each in network.devices}
        seconds = [
            solution.devices[name].residence_time - devices[name].demand if name in devices else 0 for name in names
        ]
        return np.log(np.maximum(seconds, 1e-12 * solution.response_time))

    logs, doubt, least = expected.copy(), np.full(len(names), _DOUBT), np.full(len(names), np.log(_MIN_FACTOR))
    lowest, highest = least, most
    if names and (now := modelled(logs)) is not None and (nudged := modelled(logs + _NUDGE)) is not None:
        slope = ((nudged - now) / _NUDGE).clip(0, 1)
        is_fitted = (slope > _MIN_SLOPE) & np.isfinite(measured)
        weight, slope = np.where(is_fitted, slope / error, 0) ** 2, slope.clip(_MIN_SLOPE)
        doubt = (weight + _DOUBT**-2) ** -0.5
        # Every wait may stray from the logged one by this share.
        leeway = _MAX_PULL * response_time / max(np.exp(measured[is_fitted]).sum(), 1e-300)
        strays = np.log([max(1 - leeway, 1e-300), 1 + leeway])[:, None] / slope
        for _ in range(_ROUNDS if (np.abs(slope - 1)[is_fitted] > _LINEAR_WITHIN).any() else 1):
            if now is not None:
                implied = logs + np.where(is_fitted, measured - now, 0) / slope
                lowest, highest = np.where(is_fitted, implied + strays, [least, most]).clip(least, most)
                logs = ((weight * implied + expected / _DOUBT**2) * doubt**2).clip(lowest, highest)
                now = modelled(logs)
    # Where nothing speaks against exponential times, the exact solution is surer than any estimate.
    is_plain = (np.abs(expected) < AS_GOOD_AS_EXPONENTIAL) & (lowest <= 0) & (highest >= 0)
    is_plain &= np.abs(logs) < np.maximum(_PLAIN_WITHIN_ERRORS * doubt, _NEGLIGIBLE_LOG)
    logs, doubt = np.where(is_plain, 0, logs), np.where(is_plain, np.minimum(doubt, AS_GOOD_AS_EXPONENTIAL / 3), doubt)
    return dict(zip(names, logs.tolist(), strict=True)), dict(zip(names, doubt.tolist(), strict=True))
