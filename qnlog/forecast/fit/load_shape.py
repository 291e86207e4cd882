"""How the load moved over the period: its cycle, its peak, and where the bottleneck was."""

from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from qnlog.engine.rows import SECOND, Array, runs_of
from qnlog.formatting import listing, percent, shorten, to_datetime
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.measurement import Measurement
from qnlog.measure.time.occupancy import DAY
from qnlog.measure.time_blocks import Blocks, make_blocks
from qnlog.model import Cycle, Network
from qnlog.thresholds import ERRORS_OUT, MEDIAN_DEVIATION, MIN_SAMPLE, SECOND_DIFFERENCE_VARIANCE

# Quarter hours of a day; or, in a small log, the fewest steps that show a shape.
_MAX_STEPS, _FEW_STEPS = 96, 16
# These put a step's load within about 3% and 14%.
_JOBS_IN_A_STEP, _JOBS_IN_A_SMALL_STEP = 1000, 50
# A smaller peak lengthens waits by less than the model's own error.
_MIN_SWING = 1.12
# A smaller rise moves the ceiling by about its own interval.
_MAX_DEMAND_GROWTH = 0.1
# Two devices nearer than this trade places by chance.
_CLEAR_LEAD = 1.1
# Below this nothing is a bottleneck, whichever device leads.
_NOTABLE_UTILIZATION = 0.2
# With fewer days, the steps are short enough. Parts of a day longer than three hours hide its peak.
_MIN_DAYS_TO_FOLD, _MIN_PARTS_OF_A_DAY = 2.5, 8


@dataclass(frozen=True)
class Peak:
    """The balanced interval in which some device was busiest. `load` is its arrival rate over the mean.

    One that `is_daily` is the mean of that hour on all days, and is dated on the first.
    """

    start: datetime
    end: datetime
    arrival_rate: float
    load: float
    device: str | None
    utilization: float | None
    headroom: float | None
    is_daily: bool = False


@dataclass(frozen=True)
class BottleneckInterval:
    """An interval in which one device was the busiest."""

    device: str
    start: datetime
    end: datetime
    utilization: float


@dataclass(frozen=True)
class LoadShape:
    """`peak_demands` are factors on the demands that differed at the peak. `highest` are utilizations seen."""

    cycle: Cycle | None = None
    peak: Peak | None = None
    peak_demands: dict[str, float] = field(default_factory=dict)
    highest_load: float = 1.0
    highest: dict[str, float] = field(default_factory=dict)
    bottleneck_intervals: tuple[BottleneckInterval, ...] = ()
    warnings: tuple[str, ...] = ()
    is_demand_rising: bool = False

    def at_peak(self, network: Network) -> Network | None:
        """Returns an open network as it is in the busiest interval, if there is one."""
        if self.peak is None or not network.arrival_rate:
            return None
        devices = [replace(each, visits=each.visits * self.peak_demands.get(each.name, 1)) for each in network.devices]
        return Network(devices, arrival_rate=network.arrival_rate * self.peak.load)


def _steps_of(measurement: Measurement, slices: Array) -> Blocks | None:
    steps = make_blocks(measurement, slices, _MAX_STEPS, _JOBS_IN_A_STEP)
    return (
        steps
        if steps and len(steps) >= _FEW_STEPS
        else make_blocks(measurement, slices, _FEW_STEPS, _JOBS_IN_A_SMALL_STEP)
    )


def entering(measurement: Measurement) -> Array:
    system = measurement.system
    return system.done if np.isnan(system.arrived[0]) else system.arrived


# A peak, or a lead, must last one of so many parts of the period: an hour of a day.
_HOURS = 24
# A smaller difference at the peak is within the smoothing.
_SAME_DEMAND = 0.02


def find_load_shape(measurement: Measurement, slices: Array) -> LoadShape:
    queues = [flow for flow in measurement.devices if flow.servers.is_capacity_known and flow.occupied.sum() > 0]
    if (steps := _steps_of(measurement, slices)) is None:
        return LoadShape()
    seconds, jobs = steps.total(measurement.grid.seconds), steps.total(entering(measurement))
    loads = without_noise(jobs, seconds, 1 / (measurement.sample_rate or 1))
    busy = np.array([_utilization(flow, steps, seconds, measurement) for flow in queues]).reshape(-1, len(steps))
    cycle = Cycle(float(seconds.sum()), tuple(np.round(loads, 3).tolist())) if loads.max() > 1 else None
    peak, demands = None, {}
    if cycle or (np.ptp(busy, axis=1) > 0).any():
        # One step may be busiest by chance, so a few are joined where there are many.
        width = max(len(steps) // _HOURS, 1)
        first = int(np.convolve(busy.max(axis=0) if queues else loads, np.ones(width), "valid").argmax())
        chosen = np.arange(first, first + width)
        load, at_peak = float(loads[chosen].mean()), busy[:, chosen].mean(axis=1)
        demands = {
            flow.name: float(top / mean / load)
            for flow, top, mean in zip(queues, at_peak, busy.mean(axis=1), strict=True)
            if load and abs(top / mean / load - 1) > _SAME_DEMAND
        }
        begin, end = max(runs_of(steps.mask(chosen)), key=lambda run: run[1] - run[0])
        top = float(at_peak.max(initial=0))
        peak = Peak(
            measurement.grid.moment(begin),
            measurement.grid.moment(end),
            float(load * jobs.sum() / seconds.sum()),
            load,
            device=queues[at_peak.argmax()].name if top else None,
            utilization=top or None,
            headroom=1 / top - 1 if top else None,
        )
        # Where no job was counted in, the load at the peak is not known.
        if not load or (top and top < _MIN_SWING * busy.mean(axis=1).max()):
            peak, demands = None, {}
    bottleneck_intervals = _bottleneck_intervals(queues, busy, steps, measurement)
    rising = _rising_demands(measurement, steps, loads) if cycle else []
    highest = {flow.name: float(most) for flow, most in zip(queues, busy.max(axis=1), strict=True)}
    if (daily := _daily_peak(measurement, slices, queues)) and (daily.utilization or 0) > (
        (peak and peak.utilization) or 0
    ):
        peak, demands, highest = daily, {}, highest | {daily.device or "": daily.utilization or 0}
    return LoadShape(
        cycle,
        peak,
        demands,
        float(loads.max()),
        highest,
        bottleneck_intervals,
        (*rising, *_moves(bottleneck_intervals)),
        bool(rising),
    )


# The noise is itself an estimate, so a real swing must exceed it by this factor and by chance.
_SWING_OVER_NOISE = 1.5
# An empty step would otherwise have no noise, and be joined to nothing.
_MIN_LOAD_FOR_NOISE = 0.1


def _daily_peak(measurement: Measurement, slices: Array, queues: list[DeviceFlow]) -> Peak | None:
    """Steps of a log of many days are too long to show its busiest hour, so the days are laid over each other."""
    bins, grid, peaks = measurement.bins, measurement.grid, []
    if bins is None or bins.width > DAY / _MIN_PARTS_OF_A_DAY:
        return None
    if grid.period_seconds < _MIN_DAYS_TO_FOLD * DAY / SECOND and not measurement.opening_hours:
        return None
    width = max(DAY // _HOURS, bins.width)
    hour, is_chosen = bins.wall % DAY // width, slices[np.searchsorted(grid.edges, bins.edges[:-1], "right") - 1]
    for flow in (each for each in queues if each.sweep and each.busy_from != BusySource.CPUS and not each.watched):
        assert flow.sweep is not None
        schedule, occupancy = flow.servers.schedule, flow.sweep.occupancy
        capacity = schedule.seconds_between(bins.edges) if schedule else (flow.servers.count or 1) * bins.seconds
        capacity, visits = (
            np.bincount(hour, each * is_chosen) for each in (capacity, occupancy.by_bin("completions", bins))
        )
        busy = np.bincount(hour, occupancy.by_bin("busy", bins) * is_chosen) / SECOND
        busy = busy if busy.any() else visits * flow.occupied.sum() / max(flow.completed.sum(), 1)
        if not (
            usable := (visits >= MIN_SAMPLE)
            & (capacity >= np.median(capacity[visits > 0]) / 2 if visits.any() else False)
        ).any():
            continue
        # Each hour is drawn towards the mean by as much as chance accounts for their spread.
        shares, usual = busy[usable] / capacity[usable], busy[usable].sum() / capacity[usable].sum()
        noise = 2 * (shares**2 / visits[usable]).mean()
        shares = usual + (shares - usual) * max(1 - noise / max(shares.var(), 1e-300), 0)
        top, at = min(float(shares.max()), 1.0), np.flatnonzero(usable)[shares.argmax()]
        if schedule is None and top < _MIN_SWING * busy.sum() / capacity.sum():
            continue
        open_seconds = (
            measurement.opening_hours.seconds_between(bins.edges) if measurement.opening_hours else bins.seconds
        )
        open_seconds = np.bincount(hour, open_seconds * is_chosen)
        load = float(visits[at] / open_seconds[at] / (visits.sum() / open_seconds.sum()))
        first, last = max(runs_of(hour == at)[:2], key=lambda run: bins.edges[run[1]] - bins.edges[run[0]])
        start, end = (to_datetime(int(bins.edges[each]), grid.zone) for each in (first, last))
        arrival_rate = load * measurement.rates_while_open(slices).throughput
        peaks.append(Peak(start, end, arrival_rate, load, flow.name, top, 1 / top - 1, is_daily=True))
    return max(peaks, key=lambda each: each.utilization or 0, default=None)


def without_noise(amounts: Array, seconds: Array, least_dispersion: float) -> Array:
    """Each step's rate over the mean, less the part that is chance; all 1 unless the swing is real.

    `least_dispersion` is the variance of an amount over its mean, if jobs arrive at random.
    """
    mean = amounts.sum() / seconds.sum()
    if not mean > 0:
        return np.ones(len(amounts))
    loads = amounts / seconds / mean
    # Second differences ignore a trend, and their median ignores a few sharp changes.
    noise = max(
        (np.median(np.abs(np.diff(loads, 2))) / MEDIAN_DEVIATION) ** 2 / SECOND_DIFFERENCE_VARIANCE,
        least_dispersion / amounts.mean(),
    )
    spread = loads.var(ddof=1)
    if spread <= noise * (_SWING_OVER_NOISE + 2 * ERRORS_OUT / np.sqrt(len(loads))):
        return np.ones(len(loads))
    # Smoothed, as the highest of many noisy steps is too high; but not across a change that is clearly real.
    near = np.pad(loads, 2, "edge")[np.arange(len(loads))[:, None] + np.arange(5)]
    weights = np.array([1, 2, 2, 2, 1]) * (
        np.abs(near - loads[:, None]) <= ERRORS_OUT * np.sqrt(noise * loads[:, None].clip(_MIN_LOAD_FOR_NOISE))
    )
    loads = (near * weights).sum(axis=1) / weights.sum(axis=1)
    loads /= loads @ seconds / seconds.sum()
    return loads if loads.max() >= _MIN_SWING else np.ones(len(loads))


def _utilization(flow: DeviceFlow, steps: Blocks, seconds: Array, measurement: Measurement) -> Array:
    """By step. Where service times did not really change, their mean stands for them all, as it is far surer."""
    watched = steps.total(measurement.grid.seconds * flow.watched.get("busy_time", True))
    busy, visits = steps.total(flow.occupied), steps.total(flow.completed)
    mean = busy.sum() / watched.sum() / (flow.servers.count or 1)
    if flow.servers.schedule:
        capacity = steps.total(flow.servers.seconds(measurement.grid))
        mean, seconds = busy.sum() / capacity.sum(), np.maximum(capacity, _MIN_LOAD_FOR_NOISE * capacity.mean())
    if not visits.sum() > 0 or flow.watched:
        return mean * without_noise(busy * seconds / np.where(watched > 0, watched, np.inf), seconds, 0)
    dispersion = 1 / (measurement.sample_rate or 1)
    service_times = np.ones(len(visits))
    if visits.min() >= _JOBS_IN_A_SMALL_STEP / 2 and flow.sweep:
        variability = max(flow.sweep.service_gaps.variability(), 1) ** (2 if flow.servers.count != 1 else 1)
        service_times = without_noise(busy, visits, dispersion * variability * busy.sum() / visits.sum())
    return np.minimum(mean * without_noise(visits, seconds, dispersion) * service_times, max(1, mean))


def _bottleneck_intervals(
    queues: list[DeviceFlow], busy: Array, steps: Blocks, measurement: Measurement
) -> tuple[BottleneckInterval, ...]:
    """None, unless two devices each led clearly at some time."""
    if len(queues) < 2:
        return ()
    second, first = np.sort(busy, axis=0)[-2:]
    leaders = np.where((first > _CLEAR_LEAD * second) & (first > _NOTABLE_UTILIZATION), busy.argmax(axis=0), -1)
    bottleneck_intervals = []
    for leader in set(leaders.tolist()) - {-1}:
        for begin, end in runs_of(leaders == leader, bridging=1):
            if end - begin > len(steps) // _HOURS:
                inside, moment = np.flatnonzero(steps.mask(np.arange(begin, end))), measurement.grid.moment
                top = float(busy[leader, begin:end].max())
                bottleneck_intervals.append(
                    BottleneckInterval(queues[leader].name, moment(inside[0]), moment(inside[-1] + 1), top)
                )
    return (
        tuple(sorted(bottleneck_intervals, key=lambda each: each.start))
        if len({each.device for each in bottleneck_intervals}) > 1
        else ()
    )


def _moves(bottleneck_intervals: tuple[BottleneckInterval, ...]) -> list[str]:
    tops = {each.device: each.utilization for each in sorted(bottleneck_intervals, key=lambda each: each.utilization)}
    names = listing([f"{shorten(name, 32)} (up to {percent(top)} busy)" for name, top in tops.items()], longest=64)
    return (
        [f"The bottleneck moves over the period, among {names}. Relieving one leaves the others."]
        if bottleneck_intervals
        else []
    )


# Over the steps on a side, this is about how far Student's t exceeds the normal that far out.
_FEW_STEPS_EXCESS = 8


def _rising_demands(measurement: Measurement, steps: Blocks, loads: Array) -> list[str]:
    order, third = np.argsort(loads, kind="stable"), max(len(loads) // 3, 2)
    done, risen = measurement.system.done, {}
    # A caller's self time holds the waits of its calls, which rise with load anyway.
    callers = measurement.calls.callers if measurement.calls else ()
    for flow in (flow for flow in measurement.devices if flow.name not in callers):
        busy, jobs = steps.total(flow.busy_time), steps.total(done * flow.watched.get("busy_time", True))
        sides = [(busy[side], jobs[side]) for side in (order[:third], order[-third:])]
        if not all(work.sum() > 0 and count.sum() > 0 for work, count in sides):
            continue
        light, heavy = (work.sum() / count.sum() for work, count in sides)
        errors = [np.linalg.norm(w / w.sum() - c / c.sum()) * np.sqrt(third / (third - 1)) for w, c in sides]
        if np.log(heavy / light) > max(
            np.log1p(_MAX_DEMAND_GROWTH), (ERRORS_OUT + _FEW_STEPS_EXCESS / third) * float(np.hypot(*errors))
        ):
            risen[f"{shorten(flow.name, 32)} ({percent(heavy / light - 1)})"] = busy.sum()
    names = listing(sorted(risen, key=lambda name: -risen[name]), longest=64)
    return [
        f"Demand rises with load, from the lightest stretches to the busiest, at {names}. "
        "More load may cost more than predicted."
    ] * bool(risen)
