"""The pass over devices: their tallies, with what the ordered sweep adds to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qnlog.engine.rows import SECOND, Array, Kind
from qnlog.ingest.log import BusySource, Log, Trait
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.drift import LARGE_DRIFT, find_drift
from qnlog.measure.devices.parallelism import infer_from_presence, infer_from_sharing
from qnlog.measure.devices.pool_size import find_schedule
from qnlog.measure.devices.queue_evidence import counts_show_a_queue, jobs_show_a_queue
from qnlog.measure.devices.servers import (
    Servers,
    ServersBasis,
    highest_level,
    infer_from_ceiling,
    infer_from_waiting,
    lower_limit,
)
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.occupancy import Bins
from qnlog.measure.time.profile import ARRIVALS, COMPLETIONS, FEW_VISITS, LOST_LINES, STARTS, Level, Profile
from qnlog.measure.time.sample import Detail
from qnlog.measure.time.sweeper import PRESENT, SERVING, Swept
from qnlog.thresholds import MIN_SAMPLE

# Fewer may be round by chance.
_VISITS_TO_JUDGE_THE_CLOCK = 100
# A timestamp can be a tick out at either end of a visit.
_TICKS_TO_SHOW_OVERLAP = 2
# Stays within this factor of service differ by rounding.
_NO_WAITING = 1.01
# Seen from outside, a queue that is less busy may be any small part of a system, such as one lock or one route.
_MIN_UTILIZATION_FROM_OUTSIDE = 0.2
# The squared coefficient of variation of gaps that a timer sets.
_REGULAR = 0.1


@dataclass(frozen=True)
class Pairing:
    """By device: whether its visits are `paired`, whether its ids failed to match, and its jobs in flight.

    `gained` counts, where no starts are logged, the visits that got so many places ahead of their turn.
    `sampled_stays` gives the arrivals and stays of some of those visits.
    """

    paired: Array
    mismatched: Array
    in_flight_at_start: Array
    in_flight_at_end: Array
    gained: Array
    sampled_stays: Callable[[int], tuple[Array, Array]]


def measure_devices(
    log: Log,
    grid: Grid,
    bins: Bins | None,
    swept: Swept,
    pairing: Pairing,
    given: dict[int, Servers],
    detail: Detail | None,
) -> dict[int, DeviceFlow]:
    profile = Profile.of(log)
    columns = _columns(swept, profile)
    began_busy, started = swept.count(Kind.BUSY_START), swept.count(*STARTS)
    busy_from = np.select(
        [profile.follows_busy, profile.follows_starts, profile.follows_present],
        [BusySource.BUSY_EVENTS, BusySource.STARTS, BusySource.PRESENCE],
        "",
    )

    flows, names = {}, log.devices
    for code in [*log.resources, *([] if log.system is None else [log.system])]:
        began_service = (began_busy if profile.follows_busy[code] else started)[code]
        flow = DeviceFlow(
            name=names[code],
            **{name: values[code] for name, values in columns.items()},
            busy_from=BusySource(busy_from[code]) if busy_from[code] else None,
            servers=Servers(None, ServersBasis.UNKNOWN),
            sweep=swept.sweeps.get(code),
            drift=None,
            is_paired=bool(pairing.paired[code]),
            is_clock_coarse=False,
            in_flight=(int(pairing.in_flight_at_start[code]), int(pairing.in_flight_at_end[code])),
        )
        flow = _without_phantoms(flow, began_service, grid.seconds)
        is_false = _is_overlap_false(flow, log, code)
        flow = replace(
            flow, is_clock_coarse=is_false or _is_clock_coarse(flow, log.clock.tick), is_overlap_false=is_false
        )
        if flow.busy_from == BusySource.PRESENCE and code != log.system:
            flow = replace(flow, shows_queue=_shows_queue(flow, pairing.sampled_stays(code), grid, log.traits))
        servers = given.get(code) or _infer_servers(flow, began_service.sum(), log, code, pairing.gained[code])
        is_guessed = servers.is_estimate and code not in given
        if is_guessed and log.is_timed_from_outside and _is_nearly_idle(flow, servers, grid):
            servers = lower_limit(highest_level(swept.sweeps[code].in_log["seconds"]))
        flow = replace(flow, servers=servers)
        if bins and code not in given and code not in log.reported_busy_times:
            flow = _with_schedule(flow, bins, grid, log.traits)
        may_share = code not in log.reported_busy_times and (code in given or Trait.TIMES_ITS_QUEUE not in log.traits)
        flows[code] = _as_shared(flow, bins, detail) if may_share and bins else flow

    for code, flow in flows.items():
        if flow.busy_from == BusySource.PRESENCE and flow.servers.basis != ServersBasis.UNKNOWN and not flow.drift:
            is_withheld = flow.is_overlap_false and flow.servers.count is not None
            if flow.servers.count and not is_withheld:
                flows[code] = replace(flow, busy_time=swept.area_in_service(code, flow.servers.count))
            else:
                flows[code] = replace(flow, busy_time=flow.area * (np.nan if is_withheld else 1))
    return flows


def _columns(swept: Swept, profile: Profile) -> dict[str, Array]:
    """By device. Those that are alike share their memory, as there may be millions of windows."""

    def known(values: Array, devices: Array) -> Array:
        return values if devices.all() and values.dtype == float else np.where(devices[:, None], values, np.nan)

    def counted(logged: Kind, kinds: list[Kind], devices: Array) -> tuple[Array, Array]:
        lines, with_assumed = swept.count(logged), swept.count(*kinds)
        found = known(lines, devices)
        return found, found if np.array_equal(lines, with_assumed) else known(with_assumed, devices)

    logs_visits, drops = profile.logs(Kind.ARRIVAL, Kind.START) | profile.logs_ends, swept.count(Kind.DROP)
    arrivals, arrived = counted(Kind.ARRIVAL, ARRIVALS, profile.logs(Kind.ARRIVAL))
    completions, completed = counted(Kind.COMPLETION, COMPLETIONS, profile.logs_ends)
    present = swept.level_at_edges(PRESENT, profile.present_steps)
    waiting = (present - swept.level_at_edges(SERVING, profile.serving_steps)).clip(0)
    return {
        "arrivals": arrivals,
        "completions": completions,
        "drops": known(drops if drops.any() else np.zeros(drops.shape), logs_visits),
        "arrived": arrived,
        "completed": completed,
        "lost_lines": swept.count(*LOST_LINES),
        "busy_time": known(swept.areas[SERVING], profile.follows_serving),
        "area": known(swept.areas[PRESENT], profile.follows_present),
        "present": known(present, profile.follows_present),
        "waiting": known(waiting, profile.follows_present & profile.follows_serving),
    }


def _with_schedule(flow: DeviceFlow, bins: Bins, grid: Grid, traits: Trait) -> DeviceFlow:
    """A pool that could change at any time would explain any gap between a case's steps as a closure."""
    if flow.sweep is None or flow.busy_from != BusySource.STARTS or flow.servers.basis == ServersBasis.UNKNOWN:
        return flow
    if flow.drift or not (schedule := find_schedule(flow.sweep.occupancy, bins, grid, Trait.WAITS_ARE_GAPS in traits)):
        return flow
    return replace(flow, servers=Servers(int(schedule.sizes.max()), ServersBasis.WAITING, schedule=schedule))


def _shows_queue(flow: DeviceFlow, stays: tuple[Array, Array], grid: Grid, traits: Trait) -> bool:
    if flow.is_clock_coarse or flow.drift or Trait.SUMMARIZED in traits:
        return False
    if flow.is_paired:
        return jobs_show_a_queue(*stays)
    return counts_show_a_queue(flow.arrived, flow.completed, flow.area, grid.seconds)


def _is_nearly_idle(flow: DeviceFlow, servers: Servers, grid: Grid) -> bool:
    """Judges by the slices in which the jobs came, so that a quiet night does not count."""
    busy = np.minimum(flow.area / servers.seconds(grid), 1)
    return bool(busy @ flow.completed < _MIN_UTILIZATION_FROM_OUTSIDE * flow.completed.sum())


def _as_shared(flow: DeviceFlow, bins: Bins, detail: Detail | None) -> DeviceFlow:
    """Where jobs start as they arrive and then slow each other down, their starts say nothing of service."""
    if flow.busy_from != BusySource.STARTS or flow.sweep is None or flow.is_clock_coarse or flow.drift:
        return flow
    if not flow.area.sum() <= _NO_WAITING * flow.busy_time.sum() or flow.servers.basis not in (
        ServersBasis.LOWER_LIMIT,
        ServersBasis.GIVEN,
    ):
        return flow
    if flow.servers.count and flow.servers.basis == ServersBasis.GIVEN:
        seconds = flow.sweep.in_period["seconds"]
        is_shared = seconds[flow.servers.count + 1 :].any() and infer_from_sharing(flow.sweep.in_period) is not None
        return replace(flow, busy_from=BusySource.PRESENCE, shows_queue=True) if is_shared else flow
    servers = infer_from_sharing(flow.sweep.in_period)
    if servers is None:
        return flow
    moves, completed, busy = (flow.sweep.occupancy.by_bin(name, bins) for name in ("moves", "completions", "busy"))
    visits = detail.visits.get(flow.name) if detail else None
    if counts_show_a_queue(moves - completed, completed, busy / SECOND, bins.seconds) or (
        visits and jobs_show_a_queue(visits["arrival"], visits["end"] - visits["arrival"])
    ):
        return replace(flow, busy_from=BusySource.PRESENCE, servers=servers, shows_queue=True)
    return flow


def _without_phantoms(flow: DeviceFlow, began_service: Array, seconds: Array) -> DeviceFlow:
    """The flow, less every quantity that rests on a drifting level."""
    if flow.sweep is None:
        return flow
    has_arrivals = not np.isnan(flow.area[0])
    entering = {} if flow.busy_from == BusySource.PRESENCE else {Level.SERVING: began_service}
    if has_arrivals:
        entering[Level.WAITING if flow.busy_from == BusySource.STARTS else Level.PRESENT] = flow.arrived
    if flow.is_paired and sum(flow.in_flight) < LARGE_DRIFT:
        entering = {Level.SERVING: began_service} if flow.busy_from == BusySource.BUSY_EVENTS else {}
    drift = find_drift(flow.sweep, entering, seconds, flow.busy_time)
    # Where ids pair the visits, a level that looks odd is real, unless the unpaired visits could account for it.
    is_vouched_for = flow.is_paired and not (
        drift and drift.level == Level.SERVING and flow.busy_from == BusySource.BUSY_EVENTS
    )
    if drift is None or (is_vouched_for and (sum(flow.in_flight) < drift.jobs / 2 or drift.level == Level.PRESENT)):
        return flow
    unknown = {name: getattr(flow, name) * np.nan for name in ("area", "present", "waiting")}
    busy_time = flow.busy_time * (np.nan if drift.level == Level.SERVING else 1)
    return replace(flow, drift=drift, busy_time=busy_time, **unknown)


def _is_clock_coarse(flow: DeviceFlow, tick: int) -> bool:
    """Whether a typical visit is over within one tick, so that the timestamps cannot show what overlapped."""
    visits, seconds = (
        flow.completed.sum(),
        (flow.area if flow.busy_from == BusySource.PRESENCE else flow.busy_time).sum(),
    )
    return bool(visits >= _VISITS_TO_JUDGE_THE_CLOCK and 0 < seconds < visits * tick / SECOND)


def _is_overlap_false(flow: DeviceFlow, log: Log, code: int) -> bool:
    """A whole-second timestamp less a fine duration piles every visit of that second onto one instant."""
    tick, visits = log.clock.timestamp_ticks.get(code, 0), flow.completed.sum()
    if tick <= log.clock.tick or flow.sweep is None or not (visits >= FEW_VISITS or code in log.clock.truncated):
        return False
    # A timer's starts are round too, but each has an instant of its own.
    if code not in log.clock.truncated and flow.sweep.arrival_gaps.variability() < _REGULAR:
        return False
    seconds = (flow.area if flow.busy_from == BusySource.PRESENCE else flow.busy_time).sum()
    overlapped = flow.sweep.in_log["seconds"][2:].any()
    return bool(
        (overlapped or code in log.clock.truncated) and seconds < _TICKS_TO_SHOW_OVERLAP * visits * tick / SECOND
    )


def _infer_servers(flow: DeviceFlow, visits_in_period: float, log: Log, code: int, gained: Array) -> Servers:
    if flow.busy_from == BusySource.PRESENCE:
        withheld = flow.drift is not None or flow.has_unsure_baseline
    else:
        withheld = flow.drift is not None and flow.drift.level == Level.SERVING
    if flow.sweep is None or withheld or flow.is_clock_coarse or code in log.reported_busy_times:
        return Servers(None, ServersBasis.UNKNOWN)
    # A few visits are too few to show a queue, and are assumed to have one server.
    has_no_queue = not flow.shows_queue and flow.sweep.in_log["completions"].sum() >= MIN_SAMPLE
    if flow.busy_from == BusySource.PRESENCE and (has_no_queue or Trait.SUMMARIZED in log.traits):
        return lower_limit(highest_level(flow.sweep.in_log["seconds"]))
    visits_in_log = log.counts[code, Kind.BUSY_START if flow.busy_from == BusySource.BUSY_EVENTS else Kind.START]
    # The period speaks first, as servers come and go; the rest of the log helps out where it was too quiet.
    for histogram, visits in ((flow.sweep.in_period, visits_in_period), (flow.sweep.in_log, visits_in_log)):
        if flow.busy_from == BusySource.PRESENCE:
            servers = infer_from_presence(histogram, gained, flow.sweep.arrival_gaps.variability())
        elif np.isnan(flow.area[0]):
            servers = infer_from_ceiling(histogram, visits)
        else:
            servers = infer_from_waiting(histogram, visits, flow.lost_lines.sum() / max(visits_in_period, 1))
        if servers.is_capacity_known:
            break
    return servers
