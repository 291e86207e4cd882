"""The period, cut into windows, and the windows into slices.

Everything is tallied by slice. Windows are what users see; slices keep the verdict sharp when windows are few.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from qnlog.engine.rows import SECOND, Array
from qnlog.engine.searching import places_in
from qnlog.errors import NoDataError, QnlogError
from qnlog.formatting import count, duration, instant, to_datetime
from qnlog.ingest.log import Log
from qnlog.ingest.parse.timestamps import parse_instant
from qnlog.options import Options

MAX_WINDOWS = 500_000
MAX_DEVICE_WINDOWS = 5_000_000
_MAX_DEFAULT_WINDOWS = 100
# They place a finding to within half a percent of the period.
_MIN_SLICES = 200
_HOUR, _DAY = 3600, 86400
ROUND_WIDTHS = (
    *(0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * hours for hours in (1, 2, 3, 6, 12)),
    *(_DAY * days for days in (1, 2, 7)),
)
_FIRST_MONDAY = 4 * _DAY * SECOND


@dataclass(frozen=True)
class Grid:
    """`edges` bound the slices; `window_edges` says which of them bound the windows.

    `run_edges` are the first and last edge of each run of a load test. Without them, the period is one run.
    """

    edges: Array
    window_edges: Array
    window_seconds: float
    includes_end: bool
    zone: tzinfo
    run_edges: Array | None = None

    @property
    def runs(self) -> Array:
        return np.array([[0, self.slices]]) if self.run_edges is None else self.run_edges

    @property
    def in_a_run(self) -> Array:
        """By slice."""
        return np.searchsorted(self.runs.ravel(), np.arange(self.slices), "right") % 2 == 1

    @property
    def slices(self) -> int:
        return len(self.edges) - 1

    @property
    def windows(self) -> int:
        return len(self.window_edges) - 1

    @property
    def seconds(self) -> Array:
        return np.diff(self.edges) / SECOND

    @property
    def period_seconds(self) -> float:
        return int(self.edges[-1] - self.edges[0]) / SECOND

    def bucket(self, times: Array) -> Array:
        """0 before the period, 1 to `slices` inside it, and one more after it."""
        buckets = places_in(self.edges, times, "right")
        return buckets - (times == self.edges[-1]) if self.includes_end else buckets

    def by_window(self, by_slice: Array) -> Array:
        return np.add.reduceat(by_slice, self.window_edges[:-1], axis=-1)

    def spread(self, by_window: Array) -> Array:
        """Each window's value, repeated for each of its slices."""
        return np.repeat(by_window, np.diff(self.window_edges), axis=-1)

    def moment(self, edge: int) -> datetime:
        return to_datetime(int(self.edges[edge]), self.zone)

    def label(self, edge: int) -> str:
        return instant(self.moment(edge), self.moment(0), self.moment(-1))


# Samples a minute apart may be logged 61 s apart, and still suit windows of a minute.
_GRAIN_SLACK = 0.9


def make_grid(log: Log, options: Options) -> Grid:
    zone = options.zone
    start, end = _period(log, options, zone)
    least = max((end - start) / _MAX_DEFAULT_WINDOWS, _GRAIN_SLACK * log.clock.grain) / SECOND
    width = options.window or next((width for width in ROUND_WIDTHS if width >= least), ROUND_WIDTHS[-1])
    nanoseconds = round(width * SECOND)
    most = min(MAX_WINDOWS, MAX_DEVICE_WINDOWS // len(log.devices))
    if (windows := (end - start) // nanoseconds) > most:
        raise QnlogError(
            f"--window: {duration(width)} would cut the {duration((end - start) / SECOND)} of {log.name} into "
            f"{windows:,} windows; the limit for {count(len(log.resources), 'device')} is {most:,}. "
            f"Give a --window over {duration((end - start) / SECOND / most)}, or narrow the period with --from "
            "and --to."
        )

    marks = _clock_marks(start, end, nanoseconds, zone)
    window_edges = np.concatenate([[start], marks[(marks > start) & (marks < end)], [end]])
    edges = np.union1d(window_edges, _slice_marks(marks, start, end, nanoseconds))
    edges = np.union1d(edges, _sample_marks(log, start, end))
    return Grid(edges, np.searchsorted(edges, window_edges), width, options.end is None, zone)


def _period(log: Log, options: Options, zone: tzinfo) -> tuple[int, int]:
    start = log.first if options.start is None else parse_instant(options.start, "--from", zone)
    end = log.last if options.end is None else parse_instant(options.end, "--to", zone)
    first, last = (to_datetime(time, zone).isoformat() for time in (log.first, log.last))
    if start >= end and options.start is None and options.end is None:
        raise QnlogError(
            f"{log.name}: every event is at {first}, so no time passes. Give --from and --to, or more log."
        )
    if start >= end and options.start is not None and options.end is not None:
        raise QnlogError(f"--from {options.start} is not before --to {options.end}. Swap or correct them.")
    if start >= end or start > log.last or end <= log.first:
        raise NoDataError(
            f"{log.name} runs from {first} to {last}, outside the period asked for. Correct --from, --to or --tz."
        )
    return start, end


def _clock_marks(start: int, end: int, width: int, zone: tzinfo) -> Array:
    """Multiples of the width on the zone's clock, from before `start` to after `end`."""
    if width <= _HOUR * SECOND:
        offset = utc_offset_at(start, zone)
        return np.arange((start + offset) // width, (end + offset) // width + 2) * width - offset
    # Wider windows follow the wall clock, so that days stay days when summer time begins or ends.
    origin = _FIRST_MONDAY if width % (7 * _DAY * SECOND) == 0 else 0
    first, last = ((time + utc_offset_at(time, zone) - origin) // width for time in (start, end))
    wall_times = (origin + step * width for step in range(first - 1, last + 2))
    return np.unique([wall - _offset_on_wall(wall, zone) for wall in wall_times])


def utc_offset_at(time: int, zone: tzinfo) -> int:
    return _utc_offset(to_datetime(time, zone))


def _offset_on_wall(wall_time: int, zone: tzinfo) -> int:
    return _utc_offset(to_datetime(wall_time, UTC).replace(tzinfo=zone))


def _utc_offset(moment: datetime) -> int:
    return round((moment.utcoffset() or timedelta()).total_seconds()) * SECOND


def _sample_marks(log: Log, start: int, end: int) -> Array:
    """Slices end where counter samples do, so that each can be set against the jobs done during it."""
    marks = np.unique(
        np.concatenate(
            [np.array([start]), *(each.edges for each in log.reported_busy_times.values() if each.edges is not None)]
        )
    )
    marks = marks[(marks > start) & (marks < end)].astype(np.int64)
    return marks[:: len(marks) * len(log.codes) // MAX_DEVICE_WINDOWS + 1]


def _slice_marks(marks: Array, start: int, end: int, width: int) -> Array:
    widest = max((end - start) // _MIN_SLICES, 1)
    if width <= widest:
        return marks[:0]
    steps = [10**power for power in range(9)] + [round(seconds * SECOND) for seconds in ROUND_WIDTHS]
    fitting = [step for step in steps if widest / 10 <= step <= widest and width % step == 0]
    step = max(fitting, default=widest)
    origin = int(marks[marks <= start][-1])
    inner = np.arange(origin + ((start - origin) // step + 1) * step, end, step)
    return inner[inner > start]
