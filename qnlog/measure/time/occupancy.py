"""What each device did in bins much finer than the slices: enough to place a change of shift in a month of log."""

from dataclasses import dataclass, field

import numpy as np

from qnlog.engine.rows import SECOND, Array, Rows
from qnlog.measure.time.grid import ROUND_WIDTHS, Grid, utc_offset_at

# A quarter of an hour for three months, within a bound on the memory of all devices together.
_MAX_BINS, _MAX_DEVICE_BINS = 9000, 500_000
OCCUPANCY_SUMS = ("time", "present", "waiting", "queued", "completions", "moves")
DAY = 86_400 * SECOND
WEEK = 7 * DAY


@dataclass(frozen=True)
class Bins:
    """`edges` are clipped to the period. `wall` is the time on the zone's clock at which each whole bin begins."""

    edges: Array
    wall: Array
    width: int

    def __len__(self) -> int:
        return len(self.wall)

    @property
    def seconds(self) -> Array:
        return np.diff(self.edges) / SECOND

    def phase(self, cycle: int) -> Array:
        """Each bin's place in the day, or the week, counted from where the period begins."""
        return (self.wall - self.wall[0]) % cycle // self.width


def make_bins(grid: Grid, devices: int, events: int) -> Bins:
    start, end = int(grid.edges[0]), int(grid.edges[-1])
    least = (end - start) / max(min(_MAX_BINS, _MAX_DEVICE_BINS // devices, events), 1)
    widths = [round(each * SECOND) for each in (0.001, 0.01, 0.1, *ROUND_WIDTHS)]
    width = next((each for each in widths if each >= least), int(least) + 1)
    offset = utc_offset_at(start, grid.zone)
    marks = np.arange((start + offset) // width, (end - 1 + offset) // width + 2) * width - offset
    hours, hour_of = np.unique(marks[:-1] // (DAY // 48), return_inverse=True)
    offsets = np.array([utc_offset_at(int(each) * (DAY // 48), grid.zone) for each in hours])
    return Bins(marks.clip(start, end), marks[:-1] + offsets[hour_of], width)


@dataclass(frozen=True)
class Occupancy:
    """Sums by `bin` and by the `level` of jobs in service, kept sparse.

    Times are nanoseconds, which floats add exactly.

    They are: all `time`; the time with a job `present`; that with one `waiting`; the jobs' time `queued`; and counts.
    """

    cells: Rows = field(default_factory=dict)

    def by_bin(self, name: str, bins: Bins) -> Array:
        """`busy` is the time of the jobs in service."""
        cells = self.cells
        return np.bincount(cells["bin"], cells["time"] * cells["level"] if name == "busy" else cells[name], len(bins))
