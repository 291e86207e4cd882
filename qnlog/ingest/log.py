"""A log once read: spools of rows, and the account of how they were read. Nothing changes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import (
    SECOND,
    Array,
    Kind,
)
from qnlog.engine.spool import Spool
from qnlog.errors import check_name
from qnlog.labels import Label

SYSTEM = "system"
MAX_CLASS_NAMES = 1000
HOUR = 3600 * SECOND


class Shape(Label):
    """What one row is."""

    EVENT = "event"
    VISIT = "visit"
    SAMPLE = "sample"
    SPAN = "span"


class BusySource(Label):
    """Where a device's busy time comes from."""

    BUSY_EVENTS = "busy"
    STARTS = "starts"
    PRESENCE = "presence"
    CPUS = "cpus"
    SELF_TIME = "self_time"
    SAMPLES = "samples"


class Trait(Flag):
    """What a kind of log cannot show, or implies. Later stages ask for these, and never for a format by name."""

    NONE = 0
    # Waiting cannot be told from service, nor a queue from a slow network.
    TIMED_FROM_OUTSIDE = auto()
    # Users are a load generator's threads, and so are closed even while they ramp up.
    USERS_ARE_THREADS = auto()
    # An export holds the jobs that ran in some interval, and lacks those that ended before it.
    LACKS_EARLIER_JOBS = auto()
    # Replies that were served with an error are among the log's amounts.
    SHOWS_FAILURES = auto()
    # Its visits stand for counts and means, so their percentiles and overlaps say nothing.
    SUMMARIZED = auto()
    # It times its own queue, so where that shows no waiting, there is no limit to be inferred.
    TIMES_ITS_QUEUE = auto()
    # Its waits are the gaps between a case's steps, which may as well be delays.
    WAITS_ARE_GAPS = auto()


LOAD_TEST = Trait.TIMED_FROM_OUTSIDE | Trait.USERS_ARE_THREADS | Trait.SHOWS_FAILURES


@dataclass(frozen=True)
class SourceFile:
    """How one file was understood. `columns` maps roles to names, and `units` names to how they were read.

    `guessed` has what its values chose, as the options `map` and `unit` that would say the same.
    """

    name: str
    format: str
    shape: Shape
    columns: dict[str, str]
    units: dict[str, str]
    rows_used: int = 0
    rows_unreadable: int = 0
    guessed: dict[str, dict[str, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Input:
    """`rows_read` is `rows_used` plus all of `rows_set_aside`. `examples` has a few rows for each reason.

    `queries` are those that a Prometheus answered, each after its role.
    """

    files: tuple[SourceFile, ...]
    rows_read: int
    rows_used: int
    rows_set_aside: dict[str, int]
    examples: dict[str, list[str]]
    guesses: tuple[str, ...]
    sample_rate: float | None = None
    assumed_units: tuple[str, ...] = ()
    assumed_roles: tuple[str, ...] = ()
    queries: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Clock:
    """How fine a log's times are, in nanoseconds. `tick` is the power of ten that divides every time.

    `timestamp_ticks` is the same for the logged timestamps alone, at devices whose other times were reckoned from
    durations. At the `truncated` ones, the format is known to cut its timestamps short. `grain` is the narrowest window
    that makes sense.
    """

    tick: int = SECOND
    timestamp_ticks: Mapping[int, int] = field(default_factory=dict)
    truncated: frozenset[int] = frozenset()
    grain: int = 0


@dataclass(frozen=True)
class ReportedBusyTime:
    """A device whose busy time is in the log's `amounts`, and does not follow from its events.

    `servers` is what a header gives. For samples it is the count that its utilization is a share of, if that is its
    capacity, and `edges` are some of the instants between samples. Of self time, only `own_share` is not spent in calls
    that sampling left out.
    """

    source: BusySource
    servers: int | None = None
    at_least: int | None = None
    edges: Array | None = None
    may_count_jobs: bool = False
    own_share: float = 1.0


@dataclass(frozen=True)
class Tracing:
    """What traces show of their devices, by code. Those with `unsteady_clocks` have a skew that no shift corrects."""

    untraced: frozenset[int]
    load_generators: frozenset[int]
    unsteady_clocks: frozenset[int]
    instance_names: Mapping[int, str]


@dataclass(frozen=True)
class CountedRequests:
    """What metrics say of whole requests, in the steps between `edges`, and NaN where they say nothing.

    `jobs`, their `seconds` and those that `failed` are by route. `within` counts the jobs that took no longer than each
    of the `bounds`, by bound and route. `all_within` and `all_failed` are of all routes together. The work of the
    `unrelated` devices did not follow the requests.
    """

    edges: Array
    routes: tuple[str, ...]
    jobs: Array
    seconds: Array
    failed: Array
    bounds: Array
    within: Array
    all_within: Array
    all_failed: Array | None
    unrelated: tuple[str, ...] = ()

    def between(self, amounts: Array, edges: Array) -> Array:
        """Spreads amounts by step over the intervals between other edges."""
        at = np.interp(edges - self.edges[0], self.edges - self.edges[0], np.arange(len(self.edges)))
        step = np.minimum(at.astype(int), len(self.edges) - 2)
        so_far = np.cumsum(amounts, axis=-1, dtype=float)[..., step] - amounts[..., step] * (step + 1 - at)
        return np.diff(so_far, axis=-1)


@dataclass(frozen=True)
class Log:
    """`codes` and `class_codes` number the names. `counts` is by device and kind of event.

    `first` and `last` are its earliest and latest time. `log_format` is the line format that was given or guessed.
    If it `is_drained`, its events and visits were handed on as they were read, and the spools have only a few batches.

    Traces have `tracing`, and `calls` in batches of whole traces. A call's `caller` is a row of its batch. It is
    `sent`, comes to the queue at its `arrival`, has a worker from `begin` to `end`, and is `answered` or given up.
    Where rows name a service and its server, `replica_calls` counts them by those and by the hour since the epoch.
    `time_by_name` is a `NameTally`'s table, of the period asked for. It counts visits, unless it `names_whole_jobs`.
    """

    events: Spool
    visits: Spool
    amounts: Spool
    codes: Mapping[str, int]
    class_codes: Mapping[str, int]
    reported_busy_times: Mapping[int, ReportedBusyTime]
    counts: Array
    events_without_job: Array
    first: int
    last: int
    clock: Clock
    traits: Trait
    input: Input
    warnings: tuple[str, ...]
    log_format: str | None
    is_drained: bool = False
    calls: Spool | None = None
    tracing: Tracing | None = None
    replica_calls: Mapping[tuple[str, str, int], int] = field(default_factory=dict)
    time_by_name: pa.Table | None = None
    names_whole_jobs: bool = True
    counted_requests: CountedRequests | None = None

    @property
    def name(self) -> str:
        return name_of(self.input.files)

    @property
    def devices(self) -> list[str]:
        return list(self.codes)

    @property
    def sampled(self) -> list[int]:
        """The codes of the devices that have counter samples."""
        return [code for code, reported in self.reported_busy_times.items() if reported.source == BusySource.SAMPLES]

    @property
    def resources(self) -> list[int]:
        """The codes of the devices to report on, in order of name."""
        return [code for name, code in sorted(self.codes.items()) if name != SYSTEM and self._is_used(code)]

    @property
    def resource_names(self) -> list[str]:
        devices = self.devices
        return [devices[code] for code in self.resources]

    @property
    def system(self) -> int | None:
        """The code of the device that marks whole requests."""
        code = self.codes.get(SYSTEM)
        return code if code is not None and self._is_used(code) else None

    @property
    def is_timed_from_outside(self) -> bool:
        """Whether it times whole requests at one server, with no starts, as a plain table may."""
        is_plain = len(self.codes) == 1 and self.visits.rows > 0 and not self.counts[:, Kind.START].any()
        return Trait.TIMED_FROM_OUTSIDE in self.traits or is_plain

    def _is_used(self, code: int) -> bool:
        return code in self.reported_busy_times or bool(self.counts[code].any())

    def code_of(self, name: str, option: str) -> int:
        if not (name == SYSTEM and option == "--reference" and self.system is not None):
            check_name(option, self.name, "device", name, self.resource_names)
        return self.codes[name]

    def has_role(self, role: str) -> bool:
        return any(role in file.columns for file in self.input.files)


def name_of(files: Sequence[SourceFile]) -> str:
    return files[0].name if len(files) == 1 else f"{files[0].name} and {len(files) - 1:,} more"
