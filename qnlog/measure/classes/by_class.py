"""Each class of jobs, measured as a log of its own, with its share of each device's busy time."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qnlog.engine.rows import Array, Rows, size
from qnlog.engine.spool import Spool
from qnlog.formatting import listing
from qnlog.ingest.log import MAX_CLASS_NAMES, BusySource, Log
from qnlog.measure.classes.class_demands import share_sampled_devices
from qnlog.measure.classes.class_logs import OTHERS, split_by_class, streamed_classes
from qnlog.measure.classes.class_service import service_in_turn
from qnlog.measure.classes.counted_classes import counted_classes
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import Servers, ServersBasis
from qnlog.measure.measurement import Measurement, measurement_of
from qnlog.measure.passes.job_classes import MAX_CLASSES
from qnlog.measure.system import JobsBasis

_MAX_CELLS = 10_000_000
# Visits repaired apart, and then together, differ by up to this share.
_MAX_MISMATCH = 0.05
# Where stays are within this factor of service, they can stand for it.
_LITTLE_WAITING = 1.05


@dataclass(frozen=True)
class Classes:
    by_name: dict[str, Measurement] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def measure_classes(log: Log, whole: Measurement) -> Classes:
    """It uses up the whole's `class_streams`."""
    streams = dict(whole.class_streams)
    whole.class_streams.clear()
    if log.counted_requests and log.class_codes and whole.system.basis != JobsBasis.NONE:
        return Classes(*share_sampled_devices(log, whole, counted_classes(log.counted_requests, whole)))
    if not log.class_codes or not log.counts.any():
        return Classes()
    if len(log.class_codes) > MAX_CLASS_NAMES:
        return _given_up(f"there are over {MAX_CLASS_NAMES:,}, so the column looks like an id")
    if min(len(log.class_codes), MAX_CLASSES) * len(log.codes) * whole.grid.slices > _MAX_CELLS:
        return _given_up("there are too many windows for so many devices; give a wider --window")
    unknown_servers = dict.fromkeys(log.codes.values(), Servers(None, ServersBasis.DELAY))
    counting = log.codes.get(whole.system.counted_at or "")
    parts: dict[str, Measurement] = {}
    logged = [flow for flow in whole.devices if flow.busy_from != BusySource.SAMPLES]
    with Spool() as visits:
        for own in streamed_classes(log, whole.grid, streams) if log.is_drained else split_by_class(log, whole.grid):
            part = own.premises.log
            if not part.resources and not log.sampled:
                return _given_up("some are named only on whole requests, with no job ids to pass them on by")
            reference = counting if counting in part.resources else None
            passed = own.passed(partial(_keep, visits, len(parts)))
            parts[own.name] = measurement_of(own.premises, passed, unknown_servers, reference)
        by_class = [{flow.name: flow for flow in each.devices} for each in parts.values()]
        at_device = {flow.name: [flows.get(flow.name) for flows in by_class] for flow in logged}
        if odd := [flow.name for flow in logged if not _adds_up(flow, at_device[flow.name])]:
            return _given_up(f"they do not add up at {listing(odd)}; give every line of a visit the same class")
        unclear = [flow for flow in logged if _is_service_unclear(flow, at_device[flow.name])]
        servers = {
            log.codes[flow.name]: flow.servers.count for flow in unclear if flow.servers.count and flow.is_paired
        }
        in_turn = service_in_turn(visits, servers, len(parts), whole.grid) if servers else {}

    idle = np.zeros(whole.grid.slices)
    shares = {name: np.array([flow.busy_time if flow else idle for flow in flows]) for name, flows in at_device.items()}
    shares |= {flow.name: shares[flow.name] * np.nan for flow in unclear if log.codes[flow.name] not in servers}
    shares |= {log.devices[code]: seconds for code, seconds in in_turn.items()}
    by_name, guesses, warnings = share_sampled_devices(log, whole, _with_busy_times(parts, logged, shares))
    found = Classes(by_name, guesses, warnings)
    if OTHERS in parts:
        found.guesses.append(f"All but the {MAX_CLASSES - 1} commonest classes were joined as {OTHERS}.")
    if names := listing(sorted(log.devices[code] for code in in_turn)):
        found.guesses.append(f"Each class's service at {names} follows from taking jobs in the order of their arrival.")
    if names := listing(sorted(log.devices[code] for code in servers.keys() - in_turn.keys())):
        found.warnings.append(
            f"Jobs overtake each other at {names}, which logs no starts. Demands by class there assume equal sharing."
        )
    return found


def _given_up(reason: str) -> Classes:
    return Classes(warnings=[f"Classes were not measured: {reason}."])


def _keep(visits: Spool, job_class: int, rows: Rows) -> None:
    visits.append(rows | {"job_class": np.full(size(rows), job_class, np.int16)})


def _adds_up(whole: DeviceFlow, flows: list[DeviceFlow | None]) -> bool:
    column = "busy_time" if np.isnan(whole.area[0]) and whole.busy_from == BusySource.STARTS else "area"
    total, parts = getattr(whole, column).sum(), sum(np.nansum(getattr(flow, column)) for flow in flows if flow)
    return not abs(parts - total) > _MAX_MISMATCH * total


def _is_service_unclear(whole: DeviceFlow, flows: list[DeviceFlow | None]) -> bool:
    """Whether several classes waited there, and only their whole stays are logged."""
    sources = [flow.busy_from for flow in flows if flow]
    return (
        len(sources) > 1
        and BusySource.PRESENCE in sources
        and whole.area.sum() > _LITTLE_WAITING * whole.busy_time.sum()
    )


def _with_busy_times(
    parts: dict[str, Measurement], whole: list[DeviceFlow], shares: dict[str, Array]
) -> dict[str, Measurement]:
    """The classes' busy times are made to add up to each device's."""
    busy_times = {}
    for flow in whole:
        by_class = shares[flow.name]
        total = by_class.sum(axis=0)
        by_class = by_class * flow.busy_time / np.where(total == 0, 1, total)
        busy_times[flow.name] = by_class * flow.busy_time.sum() / (by_class.sum() or 1)
    of_whole, all_held = {flow.name: flow for flow in whole}, defaultdict[str, float](float)
    for flow in (flow for part in parts.values() for flow in part.devices):
        all_held[flow.name] += flow.occupied.sum()

    def shared(flow: DeviceFlow, row: int) -> DeviceFlow:
        if (device := of_whole.get(flow.name)) is None:
            return flow
        own = busy_times[flow.name][row]
        held = None if flow.held is None else flow.held * device.occupied.sum() / (all_held[flow.name] or 1)
        return replace(flow, busy_time=own, busy_from=device.busy_from, servers=device.servers, held=held)

    return {
        name: replace(part, devices=[shared(flow, row) for flow in part.devices])
        for row, (name, part) in enumerate(parts.items())
    }
