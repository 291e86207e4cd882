"""All events in time order, and each device's levels between one event and the next."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qnlog.measure.grid import Grid
from qnlog.measure.profile import ARRIVALS, COMPLETIONS, Profile, steps
from qnlog.stream.ordering import in_order
from qnlog.stream.rows import Array, Kind, Rows, begins_run, size, take
from qnlog.stream.spool import Spool

# Two kinds of row that move no level: one that tells the stay of the job arriving then, and a slice's edge.
_PROBE, _EDGE = len(Kind), len(Kind) + 1
_IS_ARRIVAL = np.pad(steps(ARRIVALS, []), (0, 2))
_IS_COMPLETION = np.pad(steps(COMPLETIONS, []), (0, 2))


@dataclass(frozen=True)
class Intervals:
    """Consecutive intervals at one device, none across the edge of a slice.

    `present` and `serving` hold during each. The other columns describe the instant that ends it.
    """

    device: int
    time: Array
    bucket: Array
    nanoseconds: Array
    present: Array
    serving: Array
    arrivals: Array
    completions: Array
    present_after: Array
    serving_after: Array
    probes: Array
    probed_stay: Array


@dataclass(frozen=True)
class Timeline:
    chunks: Spool
    profile: Profile
    grid: Grid
    begin: int
    end: int

    def intervals(self, devices: Array, present: Array, serving: Array) -> Iterator[Intervals]:
        """The chosen devices' intervals from `begin` to `end`, given their levels at `begin`."""
        if not devices.any():
            return
        reached, present, serving = np.full(len(devices), self.begin), present.copy(), serving.copy()
        for device, rows in self._by_device(devices):
            intervals = self._cut(device, rows, reached[device], present[device], serving[device])
            reached[device] = rows["time"][-1]
            present[device], serving[device] = intervals.present_after[-1], intervals.serving_after[-1]
            yield intervals

    def _by_device(self, devices: Array) -> Iterator[tuple[int, Rows]]:
        for chunk in self.chunks.batches():
            bounds = np.searchsorted(chunk["device"], np.arange(len(devices) + 1))
            for device in np.flatnonzero(devices & (np.diff(bounds) > 0)):
                yield int(device), take(chunk, slice(bounds[device], bounds[device + 1]))
        for device in np.flatnonzero(devices):
            yield int(device), {"time": np.array([self.end]), "kind": np.array([_EDGE], np.int8)}

    def _cut(self, device: int, rows: Rows, reached: int, present: int, serving: int) -> Intervals:
        all_edges = self.grid.edges
        edges = all_edges[slice(*np.searchsorted(all_edges, [reached, rows["time"][-1]], side="right"))]
        places = np.searchsorted(rows["time"], edges)
        time, kind = np.insert(rows["time"], places, edges), np.insert(rows["kind"], places, _EDGE)
        lasts = np.flatnonzero(np.roll(begins_run(time), -1))

        def running(by_row: Array, initial: float = 0) -> Array:
            return np.concatenate([[0], np.cumsum(by_row)[lasts]]) + initial

        present_level = running(np.append(self.profile.present_steps[device], [0, 0])[kind], present)
        serving_level = running(np.append(self.profile.serving_steps[device], [0, 0])[kind], serving)
        instants = np.concatenate([[reached], time[lasts]])
        probes = probed_stay = np.zeros(len(lasts))
        if "stay" in rows:
            probes = np.diff(running(kind == _PROBE))
            probed_stay = np.insert(rows["stay"], places, 0)
            probed_stay = np.add.reduceat(probed_stay, np.concatenate([[0], lasts[:-1] + 1]))
        return Intervals(
            device=device,
            time=instants[1:],
            bucket=np.searchsorted(all_edges, instants[:-1], side="right"),
            nanoseconds=np.diff(instants),
            present=present_level[:-1],
            serving=serving_level[:-1],
            arrivals=np.diff(running(_IS_ARRIVAL[kind])),
            completions=np.diff(running(_IS_COMPLETION[kind])),
            present_after=present_level[1:],
            serving_after=serving_level[1:],
            probes=probes,
            probed_stay=probed_stay,
        )


def fill_timeline(chunks: Spool, events: Iterable[Rows], probes: Spool) -> None:
    """Puts events and probes into `chunks`: in time order from chunk to chunk, and by device within one."""
    with Spool() as unordered:
        for rows in events:
            unordered.append(rows | {"stay": np.zeros(size(rows), np.int64)} if probes.sizes else rows)
        for rows in probes.batches():
            unordered.append(rows | {"kind": np.full(size(rows), _PROBE, np.int8)})
        for chunk in in_order(unordered, "time"):
            chunks.append(take(chunk, np.argsort(chunk["device"], kind="stable")))
