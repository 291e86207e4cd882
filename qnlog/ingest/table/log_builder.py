"""A log while it is being read. `finish` gives the read-only `Log`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from qnlog.compiling import compiled
from qnlog.engine.batch import Batch
from qnlog.engine.memory import give_back_freed_memory
from qnlog.engine.rows import (
    DEVICE_TYPE,
    NEVER,
    NO_CLASS,
    NO_DEVICE,
    NONE,
    SECOND,
    Array,
    Kind,
    Rows,
    events_of,
    size,
    take,
    with_usual_columns,
)
from qnlog.engine.spool import Spool
from qnlog.ingest.log import MAX_CLASS_NAMES, SYSTEM, Clock, CountedRequests, Log, ReportedBusyTime, Tracing, Trait
from qnlog.ingest.naming.tally import NameTally
from qnlog.ingest.table.account import Account
from qnlog.ingest.table.counted_table import ROWS_BEFORE

MAX_DEVICES = 5000
# Far more than there may be classes, as most are of spans whose parents turn up later.
_MAX_OPERATION_NAMES = 100 * MAX_CLASS_NAMES

# From a first time up to, but not including, a last.
TimeRange = tuple[int, int]


@dataclass
class LogBuilder:
    """`spans` and `samples` hold rows until every file is read, and `points` the times and values of each metric.

    Only rows that reach into `within` are kept, if it is given; `reach` is then that of all the rows.
    """

    events: Spool = field(default_factory=Spool)
    visits: Spool = field(default_factory=Spool)
    amounts: Spool = field(default_factory=Spool)
    spans: Spool = field(default_factory=Spool)
    samples: Spool = field(default_factory=Spool)
    calls: Spool = field(default_factory=Spool)
    tracing: Tracing | None = None
    account: Account = field(default_factory=Account)
    points: dict[tuple[tuple[str, str], ...], list[tuple[Array, Array]]] = field(default_factory=dict)
    counted_requests: CountedRequests | None = None
    traits: Trait = Trait.NONE
    names: NameTally = field(default_factory=NameTally)
    codes: dict[str, int] = field(default_factory=dict)
    class_codes: dict[str, int] = field(default_factory=dict)
    server_names: dict[int, str] = field(default_factory=dict)
    operation_names: dict[int, str] = field(default_factory=dict)
    reported_busy_times: dict[int, ReportedBusyTime] = field(default_factory=dict)
    counts: Array = field(default_factory=lambda: np.zeros((MAX_DEVICES + 1, len(Kind)), np.int64))
    events_without_job: Array = field(default_factory=lambda: np.zeros(MAX_DEVICES + 1, np.int64))
    first: int = NEVER
    last: int = NONE
    clock: Clock = field(default_factory=Clock)
    within: TimeRange | None = None
    reach: tuple[int, int] = (NEVER, NONE)
    is_drained: bool = False
    expects_spans: bool = False

    @property
    def devices(self) -> list[str]:
        return list(self.codes)

    def device_code(self, name: str) -> int:
        return self.codes.setdefault(SYSTEM if name.lower() == SYSTEM else name, len(self.codes))

    def class_code(self, name: str) -> int:
        """Codes stop one past the limit, which is enough to show that it was passed."""
        if name not in ("", "-") and len(self.class_codes) <= MAX_CLASS_NAMES:
            self.class_codes.setdefault(name, len(self.class_codes))
        return self.class_codes.get(name, NO_CLASS)

    def add(self, rows: Rows) -> None:
        """A column that only one schema has shows which spool the rows are for."""
        if self.within and size(rows):
            rows = self._reaching_into(rows, *self.within)
        for column, spool in (("quantity", self.amounts), ("span", self.spans), ("interval", self.samples)):
            if column in rows:
                spool.append(rows)
                return
        if not size(rows):
            return
        are_events = "kind" in rows
        (self.events if are_events else self.visits).append(rows if are_events else with_usual_columns(rows))
        if not len(time := self._count(rows, 1)):
            return
        self.cover(int(time.min()), int(time.max()))
        self.clock = replace(self.clock, tick=tick_of(time, self.clock.tick))

    def add_points(self, labels: Mapping[str, str], times: Array, values: Array) -> None:
        if self.within:
            kept = self._reaching_into({"time": times, "value": values}, *self.within)
            times, values = kept["time"], kept["value"]
        if len(times):
            self.points.setdefault(tuple(sorted(labels.items())), []).append((times, values))

    def take_out(self, spool: Spool) -> Iterator[Rows]:
        """The batches of `events` or `visits`, which the log has no more unless they are added again."""
        batches, spool.stored = spool.stored, []
        for batch in batches:
            self._count(rows := batch.read(), -1)
            yield rows

    def _count(self, rows: Rows, sign: int) -> Array:
        """Returns the times of their events."""
        events = rows if "kind" in rows else events_of(rows)
        assert events["device"].max(initial=0) < len(self.counts)
        _count_kinds(self.counts, events["device"].astype(DEVICE_TYPE, copy=False), events["kind"], sign)
        if "kind" in rows and rows["job"].min() == NONE:
            anonymous = (rows["job"] == NONE) & (rows["kind"] <= Kind.DROP)
            self.events_without_job += sign * np.bincount(rows["device"][anonymous], minlength=len(self.counts))
        return events["time"]

    def name_servers(self, names: dict[int, str]) -> None:
        """Runners that serve one job each have no end of names, and show no pools."""
        if len(self.server_names) < MAX_DEVICES:
            self.server_names |= names

    def name_operations(self, names: dict[int, str]) -> None:
        """By their ids. They become classes only if their spans prove to be roots."""
        if len(self.operation_names) < _MAX_OPERATION_NAMES:
            self.operation_names |= names

    def report_busy_time(self, devices: Array, reported: ReportedBusyTime) -> None:
        self.reported_busy_times |= dict.fromkeys(np.unique(devices).tolist(), reported)

    def cover(self, first: int, last: int) -> None:
        """Makes the log reach that far, as counter samples do with no event."""
        self.first, self.last = min(self.first, first), max(self.last, last)

    def note_timestamps(self, devices: Iterable[int], tick: int, are_truncated: bool) -> None:
        """For devices whose other times were reckoned from durations."""
        ticks = {code: max(self.clock.timestamp_ticks.get(code, 0), tick) for code in devices}
        truncated = self.clock.truncated | set(ticks if are_truncated else ())
        self.clock = replace(self.clock, timestamp_ticks={**self.clock.timestamp_ticks, **ticks}, truncated=truncated)

    def coarsen(self, grain: int) -> None:
        self.clock = replace(self.clock, grain=max(self.clock.grain, grain))

    @property
    def row_spools(self) -> tuple[Spool, ...]:
        """Those that splits fill."""
        return self.events, self.visits, self.amounts, *[self.spans] * self.expects_spans

    @classmethod
    def filling(cls, row_spools: Sequence[Spool], within: TimeRange | None) -> Self:
        events, visits, amounts, *spans = row_spools
        return cls(events, visits, amounts, spans[0] if spans else Spool(), within=within)

    def without_rows(self) -> Self:
        """Its account alone, which is cheap to send."""
        self._trim()
        events, visits, amounts, spans, samples, calls = (Spool(may_spill=False) for _ in range(6))
        return replace(self, events=events, visits=visits, amounts=amounts, spans=spans, samples=samples, calls=calls)

    def merge(self, later: Self, batches: list[list[Batch]], rows_before: int = 0) -> None:
        """Takes in the account of a split, which has its own codes, and the batches for each of `row_spools`.

        A split of a `CountedTable` has so many `rows_before` it.
        """
        devices = np.array([*map(self.device_code, later.codes), NO_DEVICE], DEVICE_TYPE)
        classes = np.array([*map(self.class_code, later.class_codes), NO_CLASS], np.int16)
        codes = {"device": devices, "job_class": classes, ROWS_BEFORE: np.array([rows_before, 0])}
        for spool, own in zip(self.row_spools, batches, strict=True):
            spool.stored += [batch.recoded(codes) for batch in own]
        self.counts[devices[:-1]] += later.counts
        self.events_without_job[devices[:-1]] += later.events_without_job
        self.reported_busy_times |= {
            int(devices[code]): reported for code, reported in later.reported_busy_times.items()
        }
        self.account.merge(later.account)
        self.names.merge(later.names)
        self.name_servers(later.server_names)
        self.name_operations(later.operation_names)
        self.cover(later.first, later.last)
        self.clock = replace(self.clock, tick=min(self.clock.tick, later.clock.tick))
        self.reach = min(self.reach[0], later.reach[0]), max(self.reach[1], later.reach[1])

    def finish(self, traits: Trait, sample_rate: float | None) -> Log:
        """The log shares its spools, so it lasts until this is closed."""
        self._trim()
        return Log(
            events=self.events,
            visits=self.visits,
            amounts=self.amounts,
            codes=self.codes,
            class_codes=self.class_codes,
            reported_busy_times=self.reported_busy_times,
            counts=self.counts,
            events_without_job=self.events_without_job,
            first=self.first,
            last=self.last,
            clock=self.clock,
            traits=traits | self.traits,
            counted_requests=self.counted_requests,
            input=self.account.as_input(sample_rate),
            warnings=tuple(self.account.warnings),
            log_format=self.account.log_format,
            is_drained=self.is_drained,
            calls=self.calls,
            tracing=self.tracing,
            replica_calls=self.account.replica_calls,
            time_by_name=self.names.finish(),
            names_whole_jobs=self.names.are_jobs,
        )

    def _reaching_into(self, rows: Rows, since: int, until: int) -> Rows:
        """A visit with no end yet may reach into any later time."""
        times = np.array([rows[name] for name in ("time", "arrival", "start", "begin", "end") if name in rows])
        first, last = np.where(times == NONE, NEVER, times).min(axis=0), times.max(axis=0)
        last = np.where(rows["end"] == NONE, NEVER, last) if "end" in rows else last
        self.reach = min(self.reach[0], int(first.min())), max(self.reach[1], int(last.max()))
        return take(rows, (first < until) & (last >= since))

    def _trim(self) -> None:
        self.counts = self.counts[: len(self.codes)]
        self.events_without_job = self.events_without_job[: len(self.codes)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for spool in (self.events, self.visits, self.amounts, self.spans, self.samples, self.calls):
            spool.close()
        if self.tracing:
            # The trees of calls that are built next take as much memory as the log did.
            give_back_freed_memory()


@compiled(fills=1)
def _count_kinds(counts: Array, device: Array, kind: Array, sign: int) -> None:
    for row in range(len(device)):
        counts[device[row], kind[row]] += sign


def tick_of(times: Array, tick: int) -> int:
    """The largest of `tick`, and the powers of ten below it, that divides every time."""
    while tick > 1 and ((times[:100] % tick).any() or (times // tick * tick != times).any()):
        tick = min(tick // 10, SECOND)
    return tick
