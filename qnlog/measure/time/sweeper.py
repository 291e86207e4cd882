"""The sweep over a log's events in time order: the state that its loop keeps, and what that comes to."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from qnlog.engine.numbering import SparseSums
from qnlog.engine.ordering import ROWS_PER_CHUNK
from qnlog.engine.rows import DEVICE_TYPE, NEVER, SECOND, Array, Kind, Rows, take, unsigned
from qnlog.measure.time import sweep_loop as loop
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.occupancy import OCCUPANCY_SUMS, Bins, Occupancy
from qnlog.measure.time.profile import ARRIVALS, COMPLETIONS, Profile, steps
from qnlog.measure.time.sample import Runs
from qnlog.measure.time.sweep import LEVELS, SUMS, DeviceSweep, Gaps, Histogram

PRESENT, SERVING = range(2)
# An interval adds to the sums of its own level, of that which the last completion left, and of that which it found.
_LEVELS_TOUCHED = 3
# Room is made for the most that they could add.
_EVENTS_AT_ONCE = 100_000
_FROM_PROFILE = ("is_followed", "follows_serving", "may_lack_starts")


@dataclass(frozen=True)
class Swept:
    """Arrays are by device and slice. `areas` has those of PRESENT and of SERVING first, as has `initial`."""

    sweeps: dict[int, DeviceSweep]
    initial: Array
    areas: Array
    sampled: list[Rows]
    _counts: dict[Kind, Array]
    _crowds: list[Rows]

    def count(self, *kinds: Kind) -> Array:
        """Do not change it: it may be shared."""
        logged = [self._counts[kind][:, 1:] for kind in kinds if kind in self._counts]
        return sum(logged[1:], logged[0]) if logged else np.zeros(self.areas.shape[1:], np.int32)

    def level_at_edges(self, level: int, steps: Array) -> Array:
        moves = np.zeros((len(steps), self.areas.shape[-1] + 1), np.int32)
        moves[:, 0] = self.initial[level]
        for kind, counts in self._counts.items():
            moves += steps[:, [kind]] * counts
        return np.cumsum(moves, axis=1, out=moves)

    def area_in_service(self, device: int, servers: int) -> Array:
        """The area under min(jobs present, servers), by slice."""
        crowds, area = self._crowds[device], self.areas[PRESENT, device]
        waiting = np.bincount(crowds["place"], crowds["time"] * (crowds["level"] - servers).clip(0), len(area) + 2)
        return (np.rint(area * SECOND) - waiting[1:-1]) / SECOND


class Sweeper:
    """It starts at `begin`, with the `initial` jobs PRESENT and SERVING at each device."""

    def __init__(self, profile: Profile, grid: Grid, bins: Bins | None, runs: Runs, begin: int, initial: Array) -> None:
        self._profile, self._initial = profile, initial
        moves = np.zeros((len(profile.counts), len(Kind)), loop.STEP)
        moves["present"], moves["serving"] = profile.present_steps, profile.serving_steps
        moves["arrivals"], moves["completions"] = steps(ARRIVALS, []), steps(COMPLETIONS, [])
        edges, bin_edges = np.append(grid.edges, NEVER), np.append(bins.edges if bins else grid.edges[:0], NEVER)
        counting_edges = edges + (np.arange(len(edges)) == grid.slices) * grid.includes_end
        self._frame = loop.Frame(moves, edges, counting_edges, bin_edges, runs)

        devices = np.zeros(len(moves), loop.DEVICE)
        devices["is_followed"] = profile.follows_a_level
        devices["follows_serving"] = profile.follows_serving
        devices["may_lack_starts"] = profile.follows_present & ~profile.follows_busy
        devices["reached"] = devices["now"] = begin
        devices["place"], devices["bin"] = loop.OUTSIDE_PERIOD, -1
        devices["slice_end"], devices["bin_end"] = edges[0], bin_edges[0]
        devices["run_start"] = runs.start if runs.length else NEVER
        for level, jobs in zip(("present", "serving"), initial, strict=True):
            devices[level] = devices[f"{level}_after"] = devices[f"least_{level}"] = jobs
        devices["least_waiting"] = initial[PRESENT] - initial[SERVING]

        shape = len(devices), grid.slices + 1
        by_slice = loop.BySlice(
            counts=np.zeros((len(Kind), shape[0], shape[1] + 1), np.int32),
            areas=np.zeros((2, *shape)),
            floors=np.zeros((len(LEVELS), *shape), np.int32),
            peaks=np.zeros((2, *shape), np.int32),
            gaps=np.zeros((2, *shape), np.int32),
            gap_sums=np.zeros((2, 2, *shape)),
        )
        by_level, occupancy, crowds = (SparseSums.of(*names) for names in (SUMS, OCCUPANCY_SUMS, ["time"]))
        # Growing would hold it twice. Most bins see a device both idle and busy.
        occupancy = occupancy.with_room(2 * len(devices) * len(bin_edges) + ROWS_PER_CHUNK)
        self._state = loop.State(
            devices,
            np.zeros((len(devices), loop.RECENT_PLACES), loop.RECENT),
            by_slice,
            by_level,
            occupancy,
            crowds,
            np.empty(0, loop.INTERVAL),
            np.zeros(1, np.int64),
        )
        # As bytes, which a copy of the sweeper shares.
        self._sampled: list[bytes] = []

    def add(self, events: Rows) -> None:
        """They are in time order, and none is before those already added of its device. Probes have a `stay`."""
        first, time = 0, events["time"]
        while first < len(time):
            end = int(np.searchsorted(time, time[min(first + _EVENTS_AT_ONCE, len(time)) - 1], "right"))
            self._add_instants(take(events, slice(first, end)))
            first = end

    def _add_instants(self, events: Rows) -> None:
        state, frame, time = self._state, self._frame, events["time"]
        followed = state.devices["is_followed"] > 0
        slices = (np.searchsorted(frame.edges, time[-1], "right") - state.devices["bucket"][followed]).clip(0)
        bins = (np.searchsorted(frame.bin_edges, time[-1], "right") - state.devices["bin"][followed]).clip(0)
        # The loop checks no bounds. Each row and each edge ends an interval, and recent ones may yet be entered.
        intervals = len(time) + loop.RECENT_PLACES * len(slices)
        self._state = state = state._replace(
            by_level=state.by_level.with_room(
                _LEVELS_TOUCHED * intervals + int(slices.clip(max=loop.OUTSIDE_PERIOD + 1).sum())
            ),
            occupancy=state.occupancy.with_room(intervals + int(bins.sum())),
            crowds=state.crowds.with_room(intervals + int(slices.sum())),
        )
        state = state._replace(sampled=np.empty((intervals + slices.sum()) * bool(frame.runs.length), loop.INTERVAL))
        state.sample_size[0] = 0
        loop.take_events(
            state, frame, time, unsigned(events["device"]), unsigned(events["kind"]), events.get("stay", time[:0])
        )
        self._sampled.append(state.sampled[: state.sample_size[0]].tobytes())

    @property
    def has_met(self) -> Array:
        """By device: whether any of its events has been added."""
        return np.asarray(self._state.by_slice.counts.any(axis=(0, 2)))

    def take_over(self, other: Self, codes: Array) -> None:
        """Goes on from where the other has come to, whose devices are these `codes`. It must have met none of them.

        Each of its own bins must be made of whole bins of the other's.
        """
        own, theirs, bin_edges = self._state, other._state, self._frame.bin_edges
        for name in theirs.devices.dtype.names or ():
            if name not in _FROM_PROFILE:
                own.devices[name][codes] = theirs.devices[name]
        own.recent[codes] = theirs.recent
        for into, by_slice in zip(own.by_slice, theirs.by_slice, strict=True):
            into[..., codes, :] = by_slice
        own.devices["bin"] = np.searchsorted(bin_edges, own.devices["bin_end"]) - 1
        own.devices["bin_end"] = bin_edges[own.devices["bin"] + 1]
        bins = np.searchsorted(bin_edges, other._frame.bin_edges[1:]) - 1
        self._state = own._replace(
            by_level=own.by_level.plus(*_recoded(theirs.by_level, codes)),
            occupancy=own.occupancy.plus(*_recoded(theirs.occupancy, codes, bins)),
            crowds=own.crowds.plus(*_recoded(theirs.crowds, codes)),
        )
        while other._sampled:
            intervals = np.frombuffer(other._sampled.pop(0), loop.INTERVAL).copy()
            intervals["device"] = codes.take(intervals["device"])
            self._sampled.append(intervals.tobytes())

    def least_initial(self, unpaired: Array) -> Array:
        """The fewest jobs that must have been in flight at the start for no level to have gone below zero so far."""
        devices, profile, (had_present, had_serving) = self._state.devices, self._profile, self._initial
        present = np.minimum(devices["least_present"], devices["present_after"]) - had_present
        serving = np.minimum(devices["least_serving"], devices["serving_after"]) - had_serving
        waiting = np.minimum(devices["least_waiting"], devices["present_after"] - devices["serving_after"])
        # A busy interval need not be a job's, so only starts tie the jobs present to those in service.
        tied = profile.follows_present & profile.follows_starts & ~profile.follows_busy
        return -np.array([np.where(tied, waiting - had_present + had_serving + serving, present), serving]) * unpaired

    def finish(self, end: int) -> Swept:
        """It gives up its state."""
        # One row closes a device's last instant, and a second the time from there to the end.
        codes = np.arange(len(self._state.devices), dtype=DEVICE_TYPE).repeat(2)
        self.add(
            {"time": np.full(len(codes), end), "device": codes, "kind": np.full(len(codes), loop.PROBE + 1, np.int8)}
        )
        devices, _, (counts, areas, floors, peaks, gaps, gap_sums), *tables, _, _ = self._state
        intervals = (np.frombuffer(each, loop.INTERVAL) for each in self._sampled if each)
        sampled = [{name: each[name] for name in loop.INTERVAL.names or ()} for each in intervals]
        followed = np.flatnonzero(devices["is_followed"]).tolist()
        grouped = {
            code: [Gaps.of(np.vstack([gaps[of, code, 1:], gap_sums[of, :, code, 1:]])) for of in (0, 1)]
            for code in followed
        }
        del self._state, self._sampled, gaps, gap_sums
        by_level, occupancy, crowds = (_by_device(tables.pop(0), len(devices)) for _ in range(3))
        sweeps = {
            code: DeviceSweep(
                floors[:, code, 1:],
                peaks[:, code, 1:],
                *_histograms(by_level[code]),
                arrival_gaps=grouped[code][0],
                service_gaps=grouped[code][1],
                occupancy=Occupancy(occupancy[code] | {"bin": occupancy[code]["place"]}),
            )
            for code in followed
        }
        logged = {kind: counts[kind, :, :-1] for kind in Kind if counts[kind].any()}
        return Swept(sweeps, self._initial, np.divide(areas, SECOND, out=areas)[..., 1:], sampled, logged, crowds)


def _recoded(table: SparseSums, codes: Array, places: Array | None = None) -> tuple[Array, Array]:
    """Its keys and sums, with the codes of devices translated, and the places too if those are given."""
    code, place, level = _split(keys := table.numbering.met)
    place = place if places is None else places.take(place)
    return codes.take(code) << loop.DEVICE_SHIFT | place << loop.PLACE_SHIFT | level, table.sums[: len(keys)]


def _split(keys: Array) -> tuple[Array, Array, Array]:
    """The device, place and level of each key."""
    place, level = np.divmod(keys & (2**loop.DEVICE_SHIFT - 1), 2**loop.PLACE_SHIFT)
    return keys >> loop.DEVICE_SHIFT, place, level


def _by_device(table: SparseSums, devices: int) -> list[Rows]:
    keys, sums = table.in_order()
    code, place, level = _split(keys)
    rows = {"place": place, "level": level} | {name: sums[name] for name in sums.dtype.names or ()}
    bounds = np.searchsorted(code, np.arange(devices + 1))
    return [take(rows, slice(first, end)) for first, end in pairwise(bounds.tolist())]


def _histograms(sums: Rows) -> tuple[Histogram, Histogram]:
    """In the period, and in the whole log."""
    inside = take(sums, slice(int(np.searchsorted(sums["place"], loop.OUTSIDE_PERIOD))))
    levels = int(sums["level"].max()) + 1
    return Histogram(inside["level"], inside, levels), Histogram(sums["level"], sums, levels)
