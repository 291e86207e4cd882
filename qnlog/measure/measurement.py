"""All that is measured of a log, gathered from the passes over it."""

from dataclasses import dataclass, field, replace

import numpy as np

from qnlog.engine.rows import NONE, SECOND, Array, Kind, Quantity
from qnlog.errors import QnlogError, check_name
from qnlog.ingest.log import CountedRequests, Log, Trait
from qnlog.measure.calls.graph import CallGraph, measure_calls
from qnlog.measure.curve.bursts import Bursts, find_bursts
from qnlog.measure.curve.capacity import during_runs, with_curve_capacity
from qnlog.measure.curve.measured_curve import MeasuredCurve, measure_curve
from qnlog.measure.devices.closed_hours import find_closed_bins, with_closed_hours, with_overtime
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.device_pass import measure_devices
from qnlog.measure.devices.entry import Entries, least_visited
from qnlog.measure.devices.remembered import as_remembered
from qnlog.measure.devices.reported_busy_time import spread, with_amounts
from qnlog.measure.devices.servers import Schedule, Servers, ServersBasis
from qnlog.measure.passes.class_streams import ClassStream
from qnlog.measure.passes.from_spools import pass_over_spools
from qnlog.measure.passes.one_pass import OnePass
from qnlog.measure.passes.passed import Passed
from qnlog.measure.passes.premises import Premises
from qnlog.measure.replicas import UPSTREAM, ReplicaSet, alike_upstreams, named_replicas
from qnlog.measure.system import JobsBasis, Rates, SystemFlow, measure_system
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.histograms import stay_counts_of
from qnlog.measure.time.occupancy import Bins
from qnlog.measure.time.sample import Detail
from qnlog.measure.time.stay_counts import StayCounts
from qnlog.measure.visits.threads import ThreadGroup, WorkloadKind, find_threads
from qnlog.measure.visits.users import Users
from qnlog.options import Options

# A block of the measured curve spans so many ticks of a coarse clock.
_TICKS_IN_A_BLOCK = 5


@dataclass(frozen=True)
class Measurement:
    """`devices` are the resources, by name. `logged` counts the events in each slice.

    `sample_rate` is the share of jobs that were traced. `timestamp_seconds` is how far coarse timestamps may misplace a
    visit. `failed` counts, by slice, the jobs that were served with an error, and `retried` the calls that were
    retries. Every time is a multiple of `tick_seconds`. A log that was measured in one pass hands its
    `class_streams` on to the measuring of classes.
    """

    grid: Grid
    devices: list[DeviceFlow]
    whole_requests: DeviceFlow | None
    system: SystemFlow
    users: Users | None
    visits_per_whole_job: dict[str, float]
    logged: Array
    mismatched_ids: list[str]
    has_only_finished_visits: bool
    sample_rate: float | None
    timestamp_seconds: float
    detail: Detail | None
    names_servers: bool = False
    bins: Bins | None = None
    opening_hours: Schedule | None = None
    traits: Trait = Trait.NONE
    failed: Array | None = None
    threads: ThreadGroup | None = None
    curve: MeasuredCurve | None = None
    is_timed_from_outside: bool = False
    retried: Array | None = None
    calls: CallGraph | None = None
    replicas: tuple[ReplicaSet, ...] = ()
    bursts: Bursts | None = None
    tick_seconds: float = 0.0
    counted_requests: CountedRequests | None = None
    class_streams: dict[int, ClassStream] = field(default_factory=dict)

    @property
    def open_seconds(self) -> Array:
        """By slice."""
        return self.opening_hours.by_slice if self.opening_hours else self.grid.seconds

    @property
    def is_load_test(self) -> bool:
        return self.curve is not None and self.curve.baseline is not None

    @property
    def drops(self) -> Array:
        """By slice, of whole jobs."""
        return np.nansum(
            [flow.drops for flow in ([self.whole_requests] if self.whole_requests else self.devices)], axis=0
        )

    @property
    def times_of_jobs(self) -> tuple[Array, Array] | None:
        """When each job in the sample began and ended. One that is known only by its starts has no response time."""
        system, detail = self.system, self.detail
        if detail is None or system.basis == JobsBasis.REFERENCE or np.isnan(system.area[0]):
            return None
        if system.basis == JobsBasis.JOB_ID and detail.jobs:
            return detail.jobs["begin"], detail.jobs["end"]
        is_whole = system.basis == JobsBasis.SYSTEM or len(self.devices) == 1
        visits = detail.visits.get(system.counted_at or "") if is_whole else None
        return (visits["arrival"], visits["end"]) if visits else None

    @property
    def stay_counts(self) -> StayCounts | None:
        if self.counted_requests:
            return stay_counts_of(self.counted_requests, self.grid)
        return self.detail.stay_counts if self.detail and self.times_of_jobs else None

    def rates_while_open(self, slices: Array) -> Rates:
        rates = self.system.rates(self.grid, slices)
        factor = float(self.grid.seconds[slices].sum() / (self.open_seconds[slices].sum() or np.nan))
        if self.opening_hours is None:
            return rates
        return replace(rates, arrival_rate=rates.arrival_rate * factor, throughput=rates.throughput * factor)


def measure(log: Log, options: Options, in_detail: bool = False, one_pass: OnePass | None = None) -> Measurement:
    """A log that was drained needs the `one_pass` that took its rows."""
    by_name = {name: Servers(count, ServersBasis.GIVEN) for name, count in options.servers.items()}
    # Which devices are the replicas of an upstream shows only once they are measured.
    of_sets = {name: by_name.pop(name) for name in list(by_name) if name.startswith(UPSTREAM) and name not in log.codes}
    given = {log.code_of(name, "--servers"): servers for name, servers in by_name.items()}
    given |= {log.code_of(name, "--delay"): Servers(None, ServersBasis.DELAY) for name in options.delays}
    if log.tracing:
        given = dict.fromkeys(log.tracing.load_generators, Servers(None, ServersBasis.DELAY)) | given
    if log.system is not None:
        given[log.system] = Servers(None, ServersBasis.DELAY)
    reference = None if options.reference is None else log.code_of(options.reference, "--reference")
    if one_pass and log.is_drained:
        premises, passed, class_streams = one_pass.finish(log)
    else:
        passed, class_streams = pass_over_spools(premises := Premises.of(log, options, in_detail)), {}
    measurement = measurement_of(premises, passed, given, reference)
    if of_sets:
        members = {each.name: each.devices for each in alike_upstreams(measurement.devices, measurement.system)}
        for name, servers in of_sets.items():
            check_name("--servers", log.name, "device", name, [*log.resource_names, *members])
            given = {log.codes[each]: servers for each in members[name]} | given
        measurement = measurement_of(premises, passed, given, reference)
    if reference is not None and np.isnan(measurement.system.done[0]):
        raise QnlogError(f'--reference: {log.name} has no completions at "{options.reference}". Name another device.')
    measurement = _with_findings(measurement, log)
    # The log speaks first, and what earlier days showed fills in where it is silent.
    if remembered := _remembered(measurement, log, options):
        measurement = _with_findings(measurement_of(premises, passed, given | remembered, reference), log)
    return replace(measurement, class_streams=class_streams)


def _with_findings(measurement: Measurement, log: Log) -> Measurement:
    return _with_bursts(_with_services(_with_curve(_with_calls(measurement, log), log), log), log)


def _remembered(measurement: Measurement, log: Log, options: Options) -> dict[int, Servers]:
    replicas = {name: each.count for each in measurement.replicas for name in each.devices}
    return {
        log.codes[flow.name]: servers
        for flow in measurement.devices
        if (pool := options.remembered.get(flow.name))
        and (servers := as_remembered(flow, pool, replicas.get(flow.name)))
    }


def _with_bursts(measurement: Measurement, log: Log) -> Measurement:
    """A load generator's runs are described as runs, and a sample has gaps of its own."""
    times, detail = measurement.times_of_jobs, measurement.detail
    if not (times and detail) or detail.share < 1 or measurement.threads or measurement.sample_rate:
        return measurement
    is_whole = (times[0] != NONE) & (times[1] != NONE)
    tick = max([log.clock.tick, *log.clock.timestamp_ticks.values()]) / SECOND
    return replace(measurement, bursts=find_bursts(times[0][is_whole], times[1][is_whole], measurement.grid, tick))


def _with_calls(measurement: Measurement, log: Log) -> Measurement:
    graph, flows = measure_calls(log, measurement.grid, measurement.devices)
    retried = spread(log, measurement.grid, Quantity.RETRIED).sum(axis=0) if graph else None
    return replace(measurement, calls=graph, devices=flows, retried=retried)


def _with_services(measurement: Measurement, log: Log) -> Measurement:
    if measurement.calls:
        return replace(measurement, replicas=tuple(each.replicas for each in measurement.calls.pools if each.replicas))
    found = named_replicas(log, measurement.grid) or alike_upstreams(measurement.devices, measurement.system)
    return replace(measurement, replicas=tuple(found))


def _with_curve(measurement: Measurement, log: Log) -> Measurement:
    grid, system, threads, flows = measurement.grid, measurement.system, measurement.threads, measurement.devices
    curve = None
    if not np.isnan(system.area[0] + system.arrived[0] + system.done[0]):
        has_users = threads is not None and threads.kind != WorkloadKind.OPEN
        tallies = {
            **{"seconds": grid.seconds, "arrived": system.arrived, "done": system.done, "area": system.area},
            "drops": measurement.drops,
            "failed": np.zeros(grid.slices) if measurement.failed is None else measurement.failed,
            "user_seconds": threads.user_seconds if threads and has_users else np.full(grid.slices, np.nan),
        }
        tick = max(measurement.timestamp_seconds, log.clock.grain / SECOND)
        shows_queue = any(flow.shows_queue or flow.servers.is_capacity_known for flow in flows)
        kind = threads.kind if threads else None
        curve = measure_curve(tallies, grid.runs, _TICKS_IN_A_BLOCK * tick, kind, shows_queue)
        if log.is_timed_from_outside:
            flows = [with_curve_capacity(flow, curve, grid, len(flows) == 1) for flow in flows]
        elif not threads:
            # Logged service tells the ceiling, and a backlog that grows is then an overload, not a ramp.
            curve = replace(curve, baseline=None)
    flows = [during_runs(flow, grid) for flow in flows] if threads else flows
    return replace(measurement, curve=curve, devices=flows, is_timed_from_outside=log.is_timed_from_outside)


def measurement_of(premises: Premises, passed: Passed, given: dict[int, Servers], reference: int | None) -> Measurement:
    log, grid, bins = premises.log, premises.grid, premises.bins
    pairing, jobs, users = passed.pairing, passed.jobs, passed.users
    flows = with_amounts(
        measure_devices(log, grid, bins, passed.swept, pairing, given, passed.detail), log, grid, given
    )
    opening_hours = None
    if (
        bins
        and not log.sampled
        and Trait.USERS_ARE_THREADS not in log.traits
        and (closed := find_closed_bins(flows.values(), bins)).any()
    ):
        flows = {code: with_closed_hours(flow, closed, bins, grid) for code, flow in flows.items()}
        bases = np.where(closed, ServersBasis.CLOSED, ServersBasis.GIVEN)
        opening_hours = Schedule.of(bins.edges, 1 - closed, bases, grid)
    flows = {code: with_overtime(flow) for code, flow in flows.items()}

    entry = None if jobs else _guess_entry(premises, passed.entries, flows)
    resources = [flows[code] for code in log.resources]
    whole_requests, counting, entering = (
        None if code is None else flows[code] for code in (log.system, reference, entry)
    )
    system, threads = measure_system(grid, resources, whole_requests, counting, jobs, entering), None
    if Trait.USERS_ARE_THREADS in log.traits:
        threads = find_threads(grid, users, spread(log, grid, Quantity.USERS).sum(axis=0), system.area, system.arrived)
    return Measurement(
        traits=log.traits,
        threads=threads,
        failed=spread(log, grid, Quantity.FAILED).sum(axis=0) if Trait.SHOWS_FAILURES in log.traits else None,
        grid=grid,
        devices=resources,
        whole_requests=whole_requests,
        system=system,
        users=users,
        visits_per_whole_job=dict(zip(log.devices, jobs.visits_per_job, strict=True)) if jobs else {},
        logged=passed.swept.count(*(kind for kind in Kind if kind <= Kind.BUSY_END)).sum(axis=0),
        mismatched_ids=[log.devices[code] for code in log.resources if pairing.mismatched[code]],
        has_only_finished_visits=bool(log.visits.rows) and not (log.events.rows or pairing.in_flight_at_end.any()),
        names_servers=log.has_role("server"),
        tick_seconds=log.clock.tick / SECOND * (log.counted_requests is None),
        counted_requests=log.counted_requests,
        bins=bins,
        opening_hours=opening_hours,
        detail=passed.detail,
        sample_rate=log.input.sample_rate,
        timestamp_seconds=max(
            (log.clock.timestamp_ticks[code] for code in flows if flows[code].is_overlap_false), default=0
        )
        / SECOND,
    )


def _guess_entry(premises: Premises, entries: Entries | None, flows: dict[int, DeviceFlow]) -> int | None:
    log, completes = premises.log, premises.profile.logs(Kind.COMPLETION)
    if entries and (entry := entries.guess([code for code in log.resources if completes[code]])) is not None:
        return entry
    counted = (code for code in log.resources if code in log.sampled and log.reported_busy_times[code].may_count_jobs)
    return least_visited({code: flows[code] for code in counted})
