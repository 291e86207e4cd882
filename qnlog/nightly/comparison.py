"""What changed from the usual: more load, or more work for each job, and that as visits or service."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from math import hypot
from statistics import median

from qnlog.formatting import duration, listing, rate, shorten
from qnlog.nightly.history import DeviceRecord, Record
from qnlog.nightly.route_shifts import RouteShift, compare_routes, route_findings
from qnlog.nightly.shift import MIN_DAYS_FOR_A_MEDIAN, RESPONSE_TIME_NOISE, Shift, shift_of

# The usual is recent enough to follow growth.
_RECENT_DAYS, _WEEKDAY_WEEKS = 14, 6
# With fewer, a mean has no margin worth stating.
_FEW_VISITS = 20
_MAX_DEVICES_TOLD = 8


@dataclass(frozen=True)
class DeviceShift:
    """Work changes by the load times the demand, and the demand by the visits times the service time."""

    utilization: Shift
    demand: Shift
    visit_ratio: Shift
    service_time: Shift


@dataclass(frozen=True)
class Comparison:
    """`against` names the reports that set the usual."""

    against: tuple[str, ...]
    load: Shift
    response_time: Shift
    usual_bottleneck: str | None
    bottleneck: str | None
    bottleneck_moved: bool
    devices: dict[str, DeviceShift]
    appeared: tuple[str, ...]
    fell_silent: tuple[str, ...]
    findings: tuple[str, ...]
    routes: dict[str, RouteShift]


def usual_days(history: Mapping[date, Record], day: date) -> list[date]:
    """The same weekday once there are three of them, and until then the latest days."""
    earlier = sorted(each for each in history if each < day)
    alike = [each for each in earlier if each.weekday() == day.weekday() and (day - each).days <= 7 * _WEEKDAY_WEEKS]
    return alike if len(alike) >= MIN_DAYS_FOR_A_MEDIAN else earlier[-_RECENT_DAYS:]


def compare(now: Record, usual: Mapping[str, Record]) -> Comparison:
    before = list(usual.values())
    # Per-job figures mean nothing across a change in what counts as a job.
    alike = [each for each in before if each.jobs_from == now.jobs_from]
    chance = 2 * hypot(*(max(each.jobs or 1, 1) ** -0.5 for each in (now, *before[:1])))
    load = shift_of(now.throughput, [each.throughput for each in alike], chance)
    response_time = shift_of(now.response_time, [each.response_time for each in alike], RESPONSE_TIME_NOISE * chance)

    active = {name for name, each in now.devices.items() if each.is_active}
    seen = Counter(name for each in before for name, device in each.devices.items() if device.is_active)
    devices = {name: _device_shift(name, now, before, alike) for name in sorted(active & seen.keys())}
    bottlenecks = Counter(each.bottleneck for each in reversed(before) if each.bottleneck)
    usual_bottleneck = bottlenecks.most_common(1)[0][0] if bottlenecks else None
    moved = bool(usual_bottleneck and now.bottleneck and usual_bottleneck not in (now.bottleneck, *now.near_ties))
    appeared = tuple(sorted(active - seen.keys())) if before else ()
    silent = tuple(sorted(name for name, days in seen.items() if days > len(before) / 2 and name not in active))

    routes = compare_routes(now, alike)
    findings = [*_system_findings(load, response_time), *route_findings(routes, now), *_device_findings(devices, load)]
    if moved:
        findings.append(
            f"The bottleneck moved from {shorten(usual_bottleneck or '')} to {shorten(now.bottleneck or '')}."
        )
    findings += [f"{what}: {listing(names)}." for what, names in (("New", appeared), ("Fell silent", silent)) if names]
    if before and not alike:
        findings.append("Jobs were counted in another way, so load and demands cannot be compared. Set a reference.")
    return Comparison(
        tuple(usual),
        load,
        response_time,
        usual_bottleneck,
        now.bottleneck,
        moved,
        devices,
        appeared,
        silent,
        tuple(findings),
        routes,
    )


def reading_change(now: Record, before: Record) -> str | None:
    """Says how the logs' columns were taken otherwise. A kind of file that only came or went changes no reading."""
    new, old = (sorted(one.readings - other.readings) for one, other in ((now, before), (before, now)))
    return f"{listing(new, longest=80)}, where it was {listing(old, longest=80)}" if new and old else None


def _device_shift(name: str, now: Record, before: Sequence[Record], alike: Sequence[Record]) -> DeviceShift:
    def devices(records: Sequence[Record]) -> list[DeviceRecord]:
        return [each.devices[name] for each in records if name in each.devices and each.devices[name].is_active]

    def margin(device: DeviceRecord) -> float:
        visits = device.completions
        return device.margin or (0.0 if visits is None else 2 / visits**0.5 if visits >= _FEW_VISITS else float("inf"))

    earlier = devices(before)
    chance = hypot(margin(now.devices[name]), median(map(margin, earlier)) / len(earlier) ** 0.5)

    def shift(value: Callable[[DeviceRecord], float | None], records: Sequence[Record]) -> Shift:
        return shift_of(value(now.devices[name]), [value(each) for each in devices(records)], chance)

    return DeviceShift(
        shift(lambda each: each.utilization, before),
        shift(lambda each: each.demand, alike),
        shift(lambda each: each.visit_ratio, alike),
        shift(lambda each: each.service_time, before),
    )


def _system_findings(load: Shift, response_time: Shift) -> list[str]:
    findings = []
    if load.notable:
        findings.append(f"{load.in_words()} load arrived: {rate(load.now, load.usual)} against {rate(load.usual)}.")
    if response_time.notable:
        times = f"{duration(response_time.now)} against {duration(response_time.usual)}"
        findings.append(f"Responses took {response_time.in_words('longer')}: {times}.")
    return findings


# A factor is named as a cause from one such part of the change.
_CAUSE_PARTS = 4


def _device_findings(devices: Mapping[str, DeviceShift], load: Shift) -> list[str]:
    def seconds_added(name: str) -> float:
        return abs((devices[name].demand.now or 0) - (devices[name].demand.usual or 0))

    names = sorted((name for name in devices if devices[name].demand.notable), key=seconds_added, reverse=True)
    findings = []
    for name in names[:_MAX_DEVICES_TOLD]:
        each = devices[name]
        causes = [
            text.format(shift.in_words(*words))
            for shift, text, words in (
                (each.visit_ratio, "{} visits", ("more", "fewer")),
                (each.service_time, "{} service", ("longer", "shorter")),
            )
            if abs(shift.change or 0) > abs(each.demand.change or 0) / _CAUSE_PARTS
        ]
        amounts = f"{duration(each.demand.now)} against {duration(each.demand.usual)}"
        why = f", from {' and '.join(causes)}" if causes else ""
        findings.append(f"Each job costs {each.demand.in_words()} at {shorten(name)} ({amounts}){why}.")
    if names[_MAX_DEVICES_TOLD:]:
        findings.append(f"Demand also changed at {listing(names[_MAX_DEVICES_TOLD:])}.")
    if load.notable and not names and any(each.demand.change is not None for each in devices.values()):
        findings.append("Each job costs about what it did.")
    # Counters with no jobs to divide by still show that a device is busier.
    busier = [name for name, each in devices.items() if each.demand.change is None and each.utilization.notable]
    return findings + [
        f"{shorten(name)} was {devices[name].utilization.in_words()} busy." for name in busier[:_MAX_DEVICES_TOLD]
    ]
