"""The compiled loop of the sweep. It takes events in time order, and keeps a little state for each device.

A device's events of one instant are gathered. The interval that ends there is summed up when its next event comes.
"""

from typing import Any, NamedTuple

import numpy as np

from qnlog.compiling import compiled, inlined
from qnlog.engine.numbering import SparseSums, sums_of
from qnlog.engine.rows import NEVER, SECOND, Array, Kind
from qnlog.measure.time.sample import Runs

# A kind of row that moves no level, and tells the stay of the job that arrives then.
PROBE = len(Kind)
# A key of sparse sums holds a device, a place in time and a level.
DEVICE_SHIFT, PLACE_SHIFT = 50, 27
# The two places by which sums by level are kept.
IN_PERIOD, OUTSIDE_PERIOD = 0, 1
_MOST_JOBS = 2**31 - 1


def _record(**fields: str) -> np.dtype:
    """Each argument names a type, and lists the fields of that type."""
    return np.dtype((np.record, [(name, kind) for kind, names in fields.items() for name in names.split()]))


STEP = _record(int8="present serving arrivals completions")
# Intervals are summed up to `reached`, and the instant being gathered is `now`. `left` is the jobs that the last
# completion left. `least_` values are of the whole log, and floors, peaks, areas and gaps of the current slice.
DEVICE = _record(
    int64="""
        is_followed follows_serving may_lack_starts reached now bucket slice_end place bin bin_end run_start left
        present serving present_after serving_after arrivals completions probes probed_stay
        least_present least_serving least_waiting arrival_gaps service_gaps
        present_floor serving_floor waiting_floor present_peak serving_peak""",
    float64="""
        present_area serving_area since_arrival since_completion
        arrival_seconds arrival_squares service_seconds service_squares""",
)
# The time that a device has lately spent with so many jobs, and the events that ended that. Most intervals add only
# to one of these. They are entered in all the other sums when a slice or a bin ends, or two need the same place.
RECENT = _record(int64="nanoseconds", int32="is_used present serving completions moves")
RECENT_PLACES = 16
INTERVAL = _record(int64="time nanoseconds", int32="device present serving arrivals completions present_after")


class BySlice(NamedTuple):
    """Each ends in the axes of device and bucket.

    `counts` begin with the kind of event. `areas` begin with jobs present and in service, and are in nanoseconds. So do
    `peaks`, and `floors` have those waiting too. `gaps` count those of arrivals and of completions, and `gap_sums` have
    the sum and the sum of squares of each.
    """

    counts: Array
    areas: Array
    floors: Array
    peaks: Array
    gaps: Array
    gap_sums: Array


class State(NamedTuple):
    """`by_level` is by place, `occupancy` by bin and jobs in service, and `crowds` by bucket and two or more present.

    `sampled` is filled with as many intervals as `sample_size` says.
    """

    devices: Array
    recent: Array
    by_slice: BySlice
    by_level: SparseSums
    occupancy: SparseSums
    crowds: SparseSums
    sampled: Array
    sample_size: Array


class Frame(NamedTuple):
    """`steps` are by device and kind. Both sets of edges end in NEVER.

    Events are counted by `counting_edges`, which differ where those at the period's end count within it.
    """

    steps: Array
    edges: Array
    counting_edges: Array
    bin_edges: Array
    runs: Runs


@compiled(fills=1)
def take_events(state: State, frame: Frame, time: Array, device: Array, kind: Array, stay: Array) -> None:
    """A row of a kind beyond PROBE ends the log, and has all that was gathered of its device summed up."""
    bucket = 0
    for row in range(len(time)):
        now, code, what = time[row], int(device[row]), kind[row]
        own = state.devices[code]
        if own.is_followed and (now > own.now or what > PROBE):
            _close_instant(state, frame, own, code, what > PROBE)
            own.now = now
        if what < PROBE:
            while frame.counting_edges[bucket] <= now:
                bucket += 1
            state.by_slice.counts[what, code, bucket] += 1
            step = frame.steps[code, what]
            own.present_after += step.present
            own.serving_after += step.serving
            own.arrivals += step.arrivals
            own.completions += step.completions
        elif what == PROBE:
            own.probes += 1
            own.probed_stay += stay[row]


@inlined
def _close_instant(state: State, frame: Frame, own: Any, code: int, is_last: bool) -> None:
    """Sums up the time until `own.now`, in intervals that each lie within one slice."""
    is_cut = True
    while is_cut:
        end = min(own.slice_end, own.now)
        is_cut = end < own.now
        arrivals, completions = (0, 0) if is_cut else (own.arrivals, own.completions)
        after = own.present if is_cut else own.present_after
        _add_gaps(state.by_level, own, code, (end - own.reached) / SECOND, arrivals, completions, after)
        if end >= own.run_start and _is_sampled(frame.runs, own, end):
            kept = state.sampled[state.sample_size[0]]
            kept.device, kept.time, kept.nanoseconds = code, end, end - own.reached
            kept.present, kept.serving, kept.present_after = own.present, own.serving, after
            kept.arrivals, kept.completions = arrivals, completions
            state.sample_size[0] += 1
        _spend_time(state, frame.bin_edges, own, code, end, arrivals, completions)
        if end == own.slice_end or is_last:
            _enter_recent(state, own, code)
        if end == own.slice_end:
            _close_slice(state.by_slice, own, code)
            own.bucket += 1
            own.slice_end = frame.edges[own.bucket]
            own.place = OUTSIDE_PERIOD if own.slice_end == NEVER else IN_PERIOD

    own.present, own.serving = own.present_after, own.serving_after
    own.least_present, own.least_serving = min(own.least_present, own.present), min(own.least_serving, own.serving)
    own.least_waiting = min(own.least_waiting, own.present - own.serving)
    own.arrivals = own.completions = own.probes = own.probed_stay = 0


@inlined
def _key(code: int, place: int, level: int) -> int:
    """A level is below zero only until the jobs in flight at the start are known, and those sums are not used."""
    return code << DEVICE_SHIFT | place << PLACE_SHIFT | max(level, 0)


@inlined
def _spend_time(
    state: State, bin_edges: Array, own: Any, code: int, until: int, arrivals: int, completions: int
) -> None:
    """Events at the edge of a bin belong to the next."""
    recent = state.recent[code, (own.present + 2 * own.serving) & (RECENT_PLACES - 1)]
    while True:
        is_free = (recent.present == own.present) & (recent.serving == own.serving) | (recent.is_used == 0)
        if is_free:
            end = min(own.bin_end, until)
            recent.is_used, recent.present, recent.serving = 1, own.present, own.serving
            recent.nanoseconds += end - own.reached
            own.reached = end
            if until < own.bin_end:
                recent.completions += completions
                recent.moves += arrivals + completions
                return
        _enter_recent(state, own, code)
        if is_free:
            own.bin += 1
            own.bin_end = bin_edges[own.bin + 1]


@inlined
def _enter_recent(state: State, own: Any, code: int) -> None:
    for place in range(RECENT_PLACES):
        recent = state.recent[code, place]
        if not recent.is_used:
            continue
        present, serving, lasts = recent.present, recent.serving, float(recent.nanoseconds)
        waiting = max(present - serving, 0)
        queued = waiting * own.follows_serving
        own.present_floor, own.present_peak = min(own.present_floor, present), max(own.present_peak, present)
        own.serving_floor, own.serving_peak = min(own.serving_floor, serving), max(own.serving_peak, serving)
        own.waiting_floor = min(own.waiting_floor, waiting)
        own.present_area += lasts * present
        own.serving_area += lasts * serving
        if own.may_lack_starts and present > 1:
            sums_of(state.crowds, _key(code, own.bucket, present)).time += lasts

        by_level = sums_of(state.by_level, _key(code, own.place, serving if own.follows_serving else present))
        by_level.seconds += lasts / SECOND
        by_level.completions += recent.completions
        by_level.waiting += lasts / SECOND * queued
        if own.bin >= 0 and own.bin_end < NEVER and (recent.nanoseconds or recent.moves):
            in_bin = sums_of(state.occupancy, _key(code, own.bin, serving))
            in_bin.time += lasts
            in_bin.present += lasts * min(max(present, serving), 1)
            in_bin.waiting += lasts * min(queued, 1)
            in_bin.queued += lasts * queued
            in_bin.completions += recent.completions
            in_bin.moves += recent.moves
        recent.is_used = recent.nanoseconds = recent.completions = recent.moves = 0


@inlined
def _add_gaps(
    by_level: SparseSums, own: Any, code: int, seconds: float, arrivals: int, completions: int, after: int
) -> None:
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
        sums = sums_of(by_level, _key(code, own.place, own.left))
        sums.gaps_after += completions
        sums.gap_seconds_after += gap
        sums.gap_squares_after += gap * gap
        own.left = after
    # Of several jobs that arrive at once, none can be said to have found the others.
    if arrivals == 1 and own.probes == 1 and after > 0:
        sums, stay = sums_of(by_level, _key(code, own.place, after - 1)), own.probed_stay / SECOND
        sums.finders += 1
        sums.stay += stay
        sums.stay_squared += stay * stay


@inlined
def _is_sampled(runs: Runs, own: Any, time: int) -> bool:
    """Moves `run_start` on, so that the time between runs costs one comparison."""
    if time - own.run_start >= runs.length:
        own.run_start += ((time - own.run_start - runs.length) // runs.stride + 1) * runs.stride
    return own.run_start <= time <= runs.last and own.bucket > 0


@inlined
def _close_slice(by_slice: BySlice, own: Any, code: int) -> None:
    at, (_, areas, floors, peaks, gaps, gap_sums) = own.bucket, by_slice
    areas[0, code, at], areas[1, code, at] = own.present_area, own.serving_area
    floors[0, code, at], peaks[0, code, at] = own.present_floor, own.present_peak
    floors[1, code, at], peaks[1, code, at] = own.serving_floor, own.serving_peak
    floors[2, code, at] = own.waiting_floor
    gaps[0, code, at], gaps[1, code, at] = own.arrival_gaps, own.service_gaps
    gap_sums[0, 0, code, at], gap_sums[0, 1, code, at] = own.arrival_seconds, own.arrival_squares
    gap_sums[1, 0, code, at], gap_sums[1, 1, code, at] = own.service_seconds, own.service_squares
    own.present_floor = own.serving_floor = own.waiting_floor = _MOST_JOBS
    own.present_peak = own.serving_peak = -_MOST_JOBS
    own.present_area = own.serving_area = 0.0
    own.arrival_gaps = own.service_gaps = 0
    own.arrival_seconds = own.arrival_squares = own.service_seconds = own.service_squares = 0.0
