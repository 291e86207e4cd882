"""The sweep over a log's events in time order: the state that its loop keeps, and what that comes to."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qnlog.engine.numbering import SparseSums
from qnlog.engine.rows import DEVICE_TYPE, NEVER, SECOND, Array, Kind, Rows, size, take
from qnlog.measure.time import sweep_loop as loop
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.occupancy import OCCUPANCY_SUMS, Bins, Occupancy
from qnlog.measure.time.profile import ARRIVALS, COMPLETIONS, Profile, steps
from qnlog.measure.time.sample import Runs
from qnlog.measure.time.sweep import LEVELS, SPELLS, SUMS, DeviceSweep, Gaps, Histogram

PRESENT, SERVING = range(2)
# An interval adds to the sums of its own level, of that which the last completion left, and of that which it found.
_LEVELS_TOUCHED = 3


@dataclass(frozen=True)
class Swept:
    """Arrays are by device and slice, or edge. `at_edges` and `areas` have those of PRESENT and of SERVING first."""

    sweeps: dict[int, DeviceSweep]
    at_edges: Array
    areas: Array
    sampled: Rows
    _counts: Array
    _occupied: Array
    _crowds: list[Rows]

    def count(self, *kinds: Kind) -> Array:
        """Do not change it: it may be shared."""
        logged = [self._counts[kind] for kind in kinds if self._counts[kind].any()] or [self._counts[kinds[0]]]
        return sum(logged[1:], logged[0])[:, 1:]

    def area_in_service(self, device: int, servers: int) -> Array:
        """The area under min(jobs present, servers), by slice."""
        crowds, occupied = self._crowds[device], self._occupied[device]
        more = np.bincount(crowds["place"], crowds["time"] * (np.minimum(crowds["level"], servers) - 1), len(occupied))
        return (occupied + more[: len(occupied)])[1:] / SECOND


class Sweeper:
    """It starts at `begin`, with the `initial` jobs PRESENT and SERVING at each device."""

    def __init__(self, profile: Profile, grid: Grid, bins: Bins | None, runs: Runs, begin: int, initial: Array) -> None:
        self._profile, self._initial = profile, initial
        moves = np.zeros((len(profile.counts), len(Kind)), loop.STEP)
        moves["present"], moves["serving"] = profile.present_steps, profile.serving_steps
        moves["arrivals"], moves["completions"] = steps(ARRIVALS, []), steps(COMPLETIONS, [])
        self._frame = loop.Frame(moves, grid.edges, grid.includes_end, bins.edges if bins else grid.edges[:0], runs)

        devices = np.zeros(len(moves), loop.DEVICE)
        devices["is_followed"] = profile.follows_present | profile.follows_serving
        devices["follows_serving"] = profile.follows_serving
        devices["may_lack_starts"] = profile.follows_present & ~profile.follows_busy
        devices["reached"] = devices["now"] = begin
        devices["spell"], devices["bin"] = loop.OUTSIDE_PERIOD, -1
        devices["run_start"] = runs.start if runs.length else NEVER
        for level, jobs in zip(("present", "serving"), initial, strict=True):
            devices[level] = devices[f"{level}_after"] = devices[f"least_{level}"] = jobs
        devices["least_waiting"] = initial[PRESENT] - initial[SERVING]

        shape = len(devices), grid.slices + 1
        by_slice = loop.BySlice(
            counts=np.zeros((len(Kind), shape[0], shape[1] + 1), np.int32),
            at_edges=np.zeros((2, *shape)),
            areas=np.zeros((2, *shape)),
            occupied=np.zeros(shape),
            floors=np.zeros((len(LEVELS), *shape), np.int32),
            peaks=np.zeros((len(LEVELS), *shape), np.int32),
            gaps=np.zeros((2, 3, *shape)),
        )
        by_level, occupancy, crowds = (SparseSums.of(*names) for names in (SUMS, OCCUPANCY_SUMS, ["time"]))
        self._state = loop.State(
            devices, by_slice, by_level, occupancy, crowds, np.empty(0, loop.INTERVAL), np.zeros(1, np.int64)
        )
        self._sampled = [self._state.sampled]

    def add(self, events: Rows) -> None:
        """They are in time order, and none is before those already added. Probes among them have a `stay`."""
        if not size(events):
            return
        state, frame, time = self._state, self._frame, events["time"]
        followed = state.devices[state.devices["is_followed"] > 0]
        slices_to_go = np.searchsorted(frame.edges, time[-1], "right") - followed["bucket"]
        bins_to_go = np.searchsorted(frame.bin_edges, time[-1], "right") - followed["bin"]
        intervals = len(time) + int(slices_to_go.sum())
        self._state = state = state._replace(
            by_level=state.by_level.with_room(
                _LEVELS_TOUCHED * len(time) + int(slices_to_go.clip(max=SPELLS + 1).sum())
            ),
            occupancy=state.occupancy.with_room(len(time) + int(bins_to_go.sum())),
            crowds=state.crowds.with_room(len(time) + int(slices_to_go.sum())),
        )
        state = state._replace(sampled=np.empty(intervals * bool(frame.runs.length), loop.INTERVAL))
        state.sample_size[0] = 0
        loop.take_events(state, frame, time, events["device"], events["kind"], events.get("stay", time[:0]))
        self._sampled.append(state.sampled[: state.sample_size[0]].copy())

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
        # One row closes a device's last instant, and a second the time from there to the end.
        codes = np.arange(len(self._state.devices), dtype=DEVICE_TYPE).repeat(2)
        self.add(
            {"time": np.full(len(codes), end), "device": codes, "kind": np.full(len(codes), loop.PROBE + 1, np.int8)}
        )
        state, by_slice = self._state, self._state.by_slice
        by_level, occupancy, crowds = (
            self._by_device(each) for each in (state.by_level, state.occupancy, state.crowds)
        )
        sweeps = {
            code: DeviceSweep(
                by_slice.floors[:, code, 1:],
                by_slice.peaks[:, code, 1:],
                *_histograms(by_level[code]),
                Gaps.of(by_slice.gaps[0, :, code, 1:]),
                Gaps.of(by_slice.gaps[1, :, code, 1:]),
                Occupancy(occupancy[code] | {"bin": occupancy[code]["place"]}),
            )
            for code in np.flatnonzero(state.devices["is_followed"]).tolist()
        }
        sampled = np.concatenate(self._sampled)
        return Swept(
            sweeps,
            by_slice.at_edges,
            np.divide(by_slice.areas, SECOND, out=by_slice.areas)[..., 1:],
            {name: sampled[name] for name in loop.INTERVAL.names or ()},
            by_slice.counts[..., :-1],
            by_slice.occupied,
            crowds,
        )

    def _by_device(self, table: SparseSums) -> list[Rows]:
        keys, sums = table.in_order()
        place, level = np.divmod(keys & (2**loop.DEVICE_SHIFT - 1), 2**loop.PLACE_SHIFT)
        rows = {"place": place, "level": level} | {name: sums[name] for name in sums.dtype.names or ()}
        bounds = np.searchsorted(keys >> loop.DEVICE_SHIFT, np.arange(len(self._state.devices) + 1))
        return [take(rows, slice(first, end)) for first, end in pairwise(bounds.tolist())]


def _histograms(sums: Rows) -> tuple[Histogram, Histogram, Histogram]:
    """In the period, in the log, and by spell."""
    inside = take(sums, slice(int(np.searchsorted(sums["place"], loop.OUTSIDE_PERIOD))))
    levels, timed = int(sums["level"].max()) + 1, take(inside, inside["seconds"] > 0)
    return (
        Histogram(inside["level"], inside, levels),
        Histogram(sums["level"], sums, levels),
        Histogram(timed["level"] * SPELLS + timed["place"], timed),
    )
