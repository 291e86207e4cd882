"""The compiled loop of the sweep. It takes events in time order, and keeps a little state for each device.

A device's events of one instant are gathered. The interval that ends there is summed up when its next event comes.
"""

from typing import Any, NamedTuple

import numpy as np

from qnlog.compiling import compiled, inlined
from qnlog.engine.numbering import SparseSums, sums_of
from qnlog.engine.rows import SECOND, Array, Kind
from qnlog.measure.time.sample import Runs
from qnlog.measure.time.sweep import SPELLS

# A kind of row that moves no level, and tells the stay of the job that arrives then.
PROBE = len(Kind)
# A key of sparse sums holds a device, a place in time and a level.
DEVICE_SHIFT, PLACE_SHIFT = 50, 27
# The place of all that lies outside the period, beside the spells within it.
OUTSIDE_PERIOD = SPELLS
MOST_JOBS = 2**31 - 1


def _record(**fields: str) -> np.dtype:
    """Each argument names a type, and lists the fields of that type."""
    return np.dtype((np.record, [(name, kind) for kind, names in fields.items() for name in names.split()]))


STEP = _record(int8="present serving arrivals completions")
# Intervals are summed up to `reached`, and the instant being gathered is `now`. `left` is the jobs that the last
# completion left. `least_` values are of the whole log, and floors, peaks, areas and gaps of the current slice.
DEVICE = _record(
    int64="""
        is_followed follows_serving may_lack_starts reached now bucket spell bin run_start left
        present serving present_after serving_after arrivals completions probes probed_stay
        least_present least_serving least_waiting
        present_floor serving_floor waiting_floor present_peak serving_peak waiting_peak""",
    float64="""
        present_area serving_area occupied since_arrival since_completion
        arrival_gaps arrival_seconds arrival_squares service_gaps service_seconds service_squares""",
)
INTERVAL = _record(int64="time nanoseconds", int32="device present serving arrivals completions present_after")


class BySlice(NamedTuple):
    """Each ends in the axes of device and bucket.

    `counts` begin with the kind of event. `at_edges` and `areas` begin with jobs present and in service, and `floors`
    and `peaks` with those waiting too. `gaps` are of arrivals and of completions: their count, sum and sum of squares.
    `occupied` is the time with a job present. Areas and that are in nanoseconds.
    """

    counts: Array
    at_edges: Array
    areas: Array
    occupied: Array
    floors: Array
    peaks: Array
    gaps: Array


class State(NamedTuple):
    """`by_level` is by spell, `occupancy` by bin and jobs in service, and `crowds` by bucket and two or more present.

    `sampled` is filled with as many intervals as `sample_size` says.
    """

    devices: Array
    by_slice: BySlice
    by_level: SparseSums
    occupancy: SparseSums
    crowds: SparseSums
    sampled: Array
    sample_size: Array


class Frame(NamedTuple):
    """`steps` are by device and kind. If the period `includes_end`, the events at its last edge count within it."""

    steps: Array
    edges: Array
    includes_end: bool
    bin_edges: Array
    runs: Runs


@compiled(fills=1)
def take_events(state: State, frame: Frame, time: Array, device: Array, kind: Array, stay: Array) -> None:
    """A row of a kind beyond PROBE closes its device's instant, even with no time gone by."""
    edges, bucket = frame.edges, 0
    for row in range(len(time)):
        now, code, own = time[row], device[row], state.devices[device[row]]
        if kind[row] < PROBE:
            while bucket < len(edges) and edges[bucket] + (frame.includes_end and bucket == len(edges) - 1) <= now:
                bucket += 1
            state.by_slice.counts[kind[row], code, bucket] += 1
        if not own.is_followed:
            continue
        if now > own.now or kind[row] > PROBE:
            _close_instant(state, frame, own, code)
            own.now = now
        if kind[row] < PROBE:
            step = frame.steps[code, kind[row]]
            own.present_after += step.present
            own.serving_after += step.serving
            own.arrivals += step.arrivals
            own.completions += step.completions
        elif kind[row] == PROBE:
            own.probes += 1
            own.probed_stay += stay[row]


@inlined
def _close_instant(state: State, frame: Frame, own: Any, code: int) -> None:
    """Sums up the time until `own.now`, in intervals that each lie within one slice."""
    edges, is_cut = frame.edges, True
    while is_cut:
        meets_edge = own.bucket < len(edges) and edges[own.bucket] <= own.now
        end = edges[own.bucket] if meets_edge else own.now
        is_cut = end < own.now
        arrivals, completions = (0, 0) if is_cut else (own.arrivals, own.completions)
        after = own.present if is_cut else own.present_after

        _add_to_slice(state, own, code, end - own.reached)
        _add_to_levels(state.by_level, own, code, (end - own.reached) / SECOND, arrivals, completions, after)
        _add_to_bins(state.occupancy, frame.bin_edges, own, code, end, arrivals, completions)
        if end >= own.run_start and _is_sampled(frame.runs, own, end):
            kept = state.sampled[state.sample_size[0]]
            kept.device, kept.time, kept.nanoseconds = code, end, end - own.reached
            kept.present, kept.serving, kept.present_after = own.present, own.serving, after
            kept.arrivals, kept.completions = arrivals, completions
            state.sample_size[0] += 1
        own.reached = end
        if meets_edge:
            _close_slice(state.by_slice, own, code, frame.includes_end and own.bucket == len(edges) - 1 and not is_cut)
            own.bucket += 1
            own.spell = own.bucket * SPELLS // (len(edges) + 1) if own.bucket < len(edges) else OUTSIDE_PERIOD

    own.present, own.serving = own.present_after, own.serving_after
    own.least_present, own.least_serving = min(own.least_present, own.present), min(own.least_serving, own.serving)
    own.least_waiting = min(own.least_waiting, own.present - own.serving)
    own.arrivals = own.completions = own.probes = own.probed_stay = 0


@inlined
def _key(code: int, place: int, level: int) -> int:
    """A level is below zero only until the jobs in flight at the start are known, and those sums are not used."""
    return code << DEVICE_SHIFT | place << PLACE_SHIFT | max(level, 0)


@inlined
def _add_to_slice(state: State, own: Any, code: int, nanoseconds: int) -> None:
    present, serving, lasts = own.present, own.serving, float(nanoseconds)
    waiting = max(present - serving, 0)
    own.present_floor, own.present_peak = min(own.present_floor, present), max(own.present_peak, present)
    own.serving_floor, own.serving_peak = min(own.serving_floor, serving), max(own.serving_peak, serving)
    own.waiting_floor, own.waiting_peak = min(own.waiting_floor, waiting), max(own.waiting_peak, waiting)
    own.present_area += lasts * present
    own.serving_area += lasts * serving
    own.occupied += lasts * min(present, 1)
    if own.may_lack_starts and present > 1:
        sums_of(state.crowds, _key(code, own.bucket, present)).time += lasts


@inlined
def _add_to_levels(
    by_level: SparseSums, own: Any, code: int, seconds: float, arrivals: int, completions: int, after: int
) -> None:
    sums = sums_of(by_level, _key(code, own.spell, own.serving if own.follows_serving else own.present))
    sums.seconds += seconds
    sums.completions += completions
    sums.waiting += seconds * (max(own.present - own.serving, 0) * own.follows_serving)

    # By multiplying, as a processor cannot foresee which kind of event comes next.
    since = own.since_arrival + seconds
    gap = since * min(arrivals, 1)
    own.arrival_gaps += arrivals
    own.arrival_seconds += gap
    own.arrival_squares += gap * gap
    own.since_arrival = since - gap
    # Completions are timed on a clock that runs only while there is work.
    since = own.since_completion + seconds * max(own.serving, min(own.present, 1))
    gap = since * min(completions, 1)
    own.service_gaps += completions
    own.service_seconds += gap
    own.service_squares += gap * gap
    own.since_completion = since - gap

    if own.follows_serving:
        return
    if completions:
        sums = sums_of(by_level, _key(code, own.spell, own.left))
        sums.gaps_after += completions
        sums.gap_seconds_after += gap
        sums.gap_squares_after += gap * gap
        own.left = after
    # Of several jobs that arrive at once, none can be said to have found the others.
    if arrivals == 1 and own.probes == 1 and after > 0:
        sums, stay = sums_of(by_level, _key(code, own.spell, after - 1)), own.probed_stay / SECOND
        sums.finders += 1
        sums.stay += stay
        sums.stay_squared += stay * stay


@inlined
def _add_to_bins(
    occupancy: SparseSums, edges: Array, own: Any, code: int, until: int, arrivals: int, completions: int
) -> None:
    begin, is_cut = own.reached, True
    queued = max(own.present - own.serving, 0) * own.follows_serving
    while is_cut:
        is_cut = own.bin + 1 < len(edges) and edges[own.bin + 1] <= until
        end = edges[own.bin + 1] if is_cut else until
        lasts, moves = float(end - begin), 0 if is_cut else arrivals + completions
        if 0 <= own.bin < len(edges) - 1 and (end > begin or moves):
            sums = sums_of(occupancy, _key(code, own.bin, own.serving))
            sums.time += lasts
            sums.present += lasts * min(max(own.present, own.serving), 1)
            sums.waiting += lasts * min(queued, 1)
            sums.queued += lasts * queued
            sums.completions += 0 if is_cut else completions
            sums.moves += moves
        begin = end
        own.bin += is_cut


@inlined
def _is_sampled(runs: Runs, own: Any, time: int) -> bool:
    """Moves `run_start` on, so that the time between runs costs one comparison."""
    if time - own.run_start >= runs.length:
        own.run_start += ((time - own.run_start - runs.length) // runs.stride + 1) * runs.stride
    return own.run_start <= time <= runs.last and own.bucket > 0


@inlined
def _close_slice(by_slice: BySlice, own: Any, code: int, has_instant: bool) -> None:
    at, (_, at_edges, areas, occupied, floors, peaks, gaps) = own.bucket, by_slice
    at_edges[0, code, at] = own.present_after if has_instant else own.present
    at_edges[1, code, at] = own.serving_after if has_instant else own.serving
    areas[0, code, at], areas[1, code, at], occupied[code, at] = own.present_area, own.serving_area, own.occupied
    floors[0, code, at], peaks[0, code, at] = own.present_floor, own.present_peak
    floors[1, code, at], peaks[1, code, at] = own.serving_floor, own.serving_peak
    floors[2, code, at], peaks[2, code, at] = own.waiting_floor, own.waiting_peak
    gaps[0, 0, code, at], gaps[1, 0, code, at] = own.arrival_gaps, own.service_gaps
    gaps[0, 1, code, at], gaps[1, 1, code, at] = own.arrival_seconds, own.service_seconds
    gaps[0, 2, code, at], gaps[1, 2, code, at] = own.arrival_squares, own.service_squares
    own.present_floor = own.serving_floor = own.waiting_floor = MOST_JOBS
    own.present_peak = own.serving_peak = own.waiting_peak = -MOST_JOBS
    own.present_area = own.serving_area = own.occupied = 0.0
    own.arrival_gaps = own.arrival_seconds = own.arrival_squares = 0.0
    own.service_gaps = own.service_seconds = own.service_squares = 0.0
