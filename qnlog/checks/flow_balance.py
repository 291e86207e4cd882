"""The verdict on job flow balance."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from qnlog.checks.backlog import MIN_JOBS, Backlog, BacklogCheck
from qnlog.checks.episodes import SliceRange, find_holes
from qnlog.checks.findings import Breach, Cause, DeviceFindings, Finding
from qnlog.checks.status import Status
from qnlog.engine.rows import Array
from qnlog.formatting import count, duration, listing, percent, shorten
from qnlog.ingest.log import SYSTEM
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.measurement import Measurement
from qnlog.measure.time.profile import FEW_VISITS
from qnlog.thresholds import NOTABLE_EFFECT

# More silences than this are a rhythm, such as nights or a batch schedule.
_MAX_HOLES = 3
# So many retries for each request add more load than most systems have room for.
_RETRIES_IN_A_STORM = 0.5


@dataclass(frozen=True)
class Interval:
    start: datetime
    end: datetime


@dataclass(frozen=True)
class FlowBalance:
    """`findings` come largest first. `holes` are intervals with no rows. `notes` give the verdict's limits."""

    status: Status
    summary: str
    findings: tuple[Finding, ...]
    holes: tuple[Interval, ...]
    notes: tuple[str, ...]
    tolerance: float


def check_flow_balance(measurement: Measurement, tolerance: float, is_closed: bool) -> tuple[FlowBalance, Array]:
    """The verdict, and the slices that are fit to build a model on."""
    grid, flows = measurement.grid, measurement.devices
    everywhere = None if is_closed else np.nansum([flow.present for flow in flows], axis=0)
    breaches: list[Breach] = []
    unsettled: list[DeviceFlow] = []
    warm_up_end = 0
    for flow in [*flows, *filter(None, [measurement.whole_requests])]:
        # Chance is judged on the jobs that were logged, not on those that they stand for.
        is_whole, flow = flow is measurement.whole_requests, flow.unscaled or flow
        findings = DeviceFindings(flow, grid)
        found = findings.of_drops(tolerance) + findings.of_lost_lines()
        if flow.sweep and not np.isnan(flow.present[0]):
            backlogs = flow.present if is_whole and not is_closed else everywhere
            check = BacklogCheck(
                flow, flow.sweep, grid, backlogs, measurement.timestamp_seconds * flow.is_overlap_false
            )
            real = [each for each in check.find(tolerance, len(flows)) if not _is_cold_start(each, measurement)]
            found += map(findings.of_backlog, real)
            warm_up_end = max(warm_up_end, check.warm_up_end or 0)
            if check.may_be_growing or _is_lopsided(flow, tolerance, check.warm_up_end or 0):
                unsettled.append(flow)
        # What shows in whole requests is news only if no device accounts for it.
        breaches += [each for each in found if not (is_whole and any(_overlap(each, other) for other in breaches))]
    breaches.sort(key=lambda breach: (-breach.jobs, breach.finding.start, breach.finding.device))

    breaches[:1] = [_with_storm(each, measurement) for each in breaches[:1]]

    holes = find_holes(measurement)
    doubtful_holes = holes if len(holes) <= _MAX_HOLES else []
    # Counters are measured only where they have samples, so their holes spoil nothing.
    idle_by_mistake = doubtful_holes if measurement.logged.any() else []
    spoiled = np.zeros(grid.slices, bool)
    for start, end in [*(breach.spoils for breach in breaches), *idle_by_mistake, (0, warm_up_end)]:
        spoiled[start:end] = True
    by_whole_windows = grid.spread(grid.by_window(spoiled) > 0)

    status, summary = _status(measurement, breaches, doubtful_holes, unsettled)
    notes = _notes(measurement, breaches, holes, tolerance)
    if warm_up_end:
        notes.append(
            f"A backlog built up until {grid.label(warm_up_end)} and then held level. That was taken as warm-up."
        )
    intervals = tuple(Interval(grid.moment(start), grid.moment(end)) for start, end in holes)
    verdict = FlowBalance(
        status, summary, tuple(breach.finding for breach in breaches), intervals, tuple(notes), tolerance
    )
    return verdict, ~(spoiled if by_whole_windows.all() else by_whole_windows)


def _with_storm(breach: Breach, measurement: Measurement) -> Breach:
    """Says so if retries multiplied the calls while requests were being lost."""
    whole, slices = measurement.whole_requests, slice(*breach.spoils)
    if measurement.retried is None or whole is None:
        return breach
    retries, requests = measurement.retried[slices].sum(), whole.arrived[slices].sum()
    lost = 1 - (whole.completed - (0 if measurement.failed is None else measurement.failed))[slices].sum() / max(
        requests, 1
    )
    if not (retries > _RETRIES_IN_A_STORM * requests and lost > NOTABLE_EFFECT):
        return breach
    storm = f"{count(requests, 'request')} brought {retries:,.0f} retries, and {percent(lost)} of the requests failed."
    return replace(breach, finding=replace(breach.finding, detail=f"{breach.finding.detail} {storm}"), is_a_storm=True)


def _is_cold_start(backlog: Backlog, measurement: Measurement) -> bool:
    """Whether it built up while a load test's first replies were slow, which is no work that the server owed."""
    cold = measurement.curve.cold if measurement.curve else []
    return any(each.slices[0] <= backlog.start and backlog.end <= each.slices[-1] + 1 for each in cold)


def _overlap(one: Breach, other: Breach) -> bool:
    return one.finding.start < other.finding.end and other.finding.start < one.finding.end


def _status(
    measurement: Measurement, breaches: list[Breach], holes: list[SliceRange], unsettled: list[DeviceFlow]
) -> tuple[Status, str]:
    if breaches:
        devices = list(dict.fromkeys(breach.finding.device for breach in breaches))
        storm = ", in a retry storm" * breaches[0].is_a_storm
        return Status.VIOLATED, f"Flow balance did not hold at {listing(devices, most=3)}{storm}."
    checked = _checked(measurement)
    busy = [flow for flow in checked if max(flow.arrived.sum(), flow.completed.sum()) >= FEW_VISITS]
    if not checked:
        doubt = "no device logs both arrivals and completions, so a backlog would not show"
    elif not busy:
        doubt = "there are too few jobs to prove anything"
    elif unsettled:
        flow = unsettled[0]
        doubt = (
            f"at {shorten(flow.name)}, {flow.arrived.sum():,.0f} arrived and {flow.completed.sum():,.0f} completed, "
            "which could be chance or could be overload"
        )
    elif holes:
        doubt = f"it held while rows were logged, but there are none {_when(measurement, holes)}"
    else:
        where = "at every device" if len(checked) == len(measurement.devices) else "at every device that logs both"
        where = "for whole requests" if checked[0].name == SYSTEM else where
        whole = measurement.whole_requests
        drops = np.nansum([flow.drops for flow in ([whole] if whole else checked)])
        but = f", but for {count(drops, 'job')} dropped" if drops else ""
        return Status.HELD, f"Flow balance held: completions kept up with arrivals {where}{but}."
    return Status.INCONCLUSIVE, f"The log cannot tell whether flow balance held: {doubt}."


def _checked(measurement: Measurement) -> list[DeviceFlow]:
    """Beside counter samples, whole requests may be all that there is to check."""
    flows, whole = measurement.devices, measurement.whole_requests
    if whole and _can_be_checked(whole) and all(flow.has_only_samples and not _can_be_checked(flow) for flow in flows):
        return [whole]
    return [flow.unscaled or flow for flow in flows if _can_be_checked(flow)]


def _can_be_checked(flow: DeviceFlow) -> bool:
    return not np.isnan(flow.arrivals[0] + flow.completions[0])


def _is_lopsided(flow: DeviceFlow, tolerance: float, since: int) -> bool:
    arrived, left = flow.arrived[since:].sum(), (flow.completed + flow.drops)[since:].sum()
    return max(arrived, left) >= FEW_VISITS and abs(arrived - left) > max(tolerance * max(arrived, left), MIN_JOBS / 2)


def _when(measurement: Measurement, holes: list[SliceRange]) -> str:
    label = measurement.grid.label
    return " or ".join(f"from {label(start)} to {label(end)}" for start, end in holes)


def _notes(measurement: Measurement, breaches: list[Breach], holes: list[SliceRange], tolerance: float) -> list[str]:
    flows, notes = measurement.devices, []
    if holes:
        longest = max(holes, key=lambda hole: measurement.grid.seconds[slice(*hole)].sum())
        several = f"in {len(holes)} stretches, the longest " if len(holes) > 1 else ""
        notes.append(
            f"There are no rows at all {several}{_when(measurement, [longest])} "
            f"({duration(measurement.grid.seconds[slice(*longest)].sum())}). "
            "That may be a hole in the log rather than an idle system."
        )
    checked = _checked(measurement)
    if measurement.sample_rate:
        notes.append(f"The verdict is on a {percent(measurement.sample_rate)} sample, which can miss a small backlog.")
    if measurement.has_only_finished_visits and checked:
        notes.append(
            "A log of finished requests balances over its whole span by construction. "
            "Only the windows are evidence, and the last ones are cut short."
        )
    if checked and (unchecked := [flow.name for flow in flows if not _can_be_checked(flow)]):
        notes.append(f"Balance could not be checked at {listing(unchecked)}, for want of arrivals or completions.")
    with_losses = {breach.finding.device for breach in breaches if breach.finding.cause == Cause.LOSSES}
    if dropping := [flow for flow in flows if np.nansum(flow.drops) and flow.name not in with_losses]:
        notes.append(
            f"Drops at {listing([flow.name for flow in dropping])} "
            f"({count(sum(flow.drops.sum() for flow in dropping), 'job')}) were too few to break the tolerance of "
            f"{percent(tolerance)}."
        )
    return notes
