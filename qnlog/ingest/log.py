"""A log once read: spools of rows, and the account of how they were read."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from qnlog.errors import check_name
from qnlog.ingest.ledger import EXAMPLES_KEPT, Ledger
from qnlog.stream.batch import Batch
from qnlog.stream.rows import (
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
)
from qnlog.stream.spool import Spool

SYSTEM = "system"
MOST_DEVICES = 5000
MOST_CLASS_NAMES = 1000
# A row's `place` is its file's number, shifted by this, plus its position there.
PLACE_BITS = 40


@dataclass(frozen=True)
class SourceFile:
    """How one file was understood. `columns` maps roles to names, and `units` names to how they were read."""

    name: str
    format: str
    shape: str
    columns: dict[str, str]
    units: dict[str, str]
    rows_used: int = 0
    rows_unreadable: int = 0


@dataclass(frozen=True)
class Meter:
    """A device whose busy time is in the log's `amounts`, and does not follow from its events.

    For samples, `servers` is the count that its utilization is a share of, if that is its capacity, and `edges` are
    some of the instants between samples.
    """

    source: Literal["cpus", "self_time", "samples"]
    servers: int | None = None
    at_least: int | None = None
    edges: Array | None = None
    may_count_jobs: bool = False


@dataclass
class Log:
    """`counts` is by device and kind. `tick` is the power of ten, in nanoseconds, that divides every time.

    `stamp_ticks` is the same for the logged stamps alone, at devices whose other times were reckoned from durations.
    At the `truncated` ones, the format is known to cut its stamps short.
    `grain` is the narrowest window that makes sense. `spans` and `samples` hold rows until every file is read.
    `remarks` count the rows that a warning, with {} for the count, is about. Given a `span`, only rows that
    reach into it are kept, and `whole_span` is that of all the rows.
    """

    events: Spool = field(default_factory=Spool)
    visits: Spool = field(default_factory=Spool)
    amounts: Spool = field(default_factory=Spool)
    spans: Spool = field(default_factory=Spool)
    samples: Spool = field(default_factory=Spool)
    codes: dict[str, int] = field(default_factory=dict)
    class_codes: dict[str, int] = field(default_factory=dict)
    meters: dict[int, Meter] = field(default_factory=dict)
    files: list[SourceFile] = field(default_factory=list)
    position_words: list[str] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    remarks: Counter[str] = field(default_factory=Counter)
    counts: Array = field(default_factory=lambda: np.zeros((MOST_DEVICES + 1, len(Kind)), np.int64))
    events_without_job: Array = field(default_factory=lambda: np.zeros(MOST_DEVICES + 1, np.int64))
    first: int = NEVER
    last: int = NONE
    tick: int = SECOND
    stamp_ticks: dict[int, int] = field(default_factory=dict)
    truncated: set[int] = field(default_factory=set)
    grain: int = 0
    log_format: str | None = None
    sample_rate: float | None = None
    span: tuple[int, int] | None = None
    whole_span: tuple[int, int] = (NEVER, NONE)

    @property
    def name(self) -> str:
        first = self.files[0].name
        return first if len(self.files) == 1 else f"{first} and {len(self.files) - 1:,} more"

    @property
    def devices(self) -> list[str]:
        return list(self.codes)

    @property
    def sampled(self) -> list[int]:
        """The codes of the devices that have counter samples."""
        return [code for code, meter in self.meters.items() if meter.source == "samples"]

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

    def _is_used(self, code: int) -> bool:
        return code in self.meters or bool(self.counts[code].any())

    def code_of(self, name: str, option: str) -> int:
        if not (name == SYSTEM and option == "--reference" and self.system is not None):
            check_name(option, self.name, "device", name, self.resource_names)
        return self.codes[name]

    def device_code(self, name: str) -> int:
        return self.codes.setdefault(SYSTEM if name.lower() == SYSTEM else name, len(self.codes))

    def class_code(self, name: str) -> int:
        """Codes stop one past the limit, which is enough to show that it was passed."""
        if name not in ("", "-") and len(self.class_codes) <= MOST_CLASS_NAMES:
            self.class_codes.setdefault(name, len(self.class_codes))
        return self.class_codes.get(name, NO_CLASS)

    def has_role(self, role: str) -> bool:
        return any(role in file.columns for file in self.files)

    def has_format(self, name: str) -> bool:
        return any(file.format == name for file in self.files)

    def place(self, place: int) -> str:
        number, position = divmod(int(place), 1 << PLACE_BITS)
        return f"{self.files[number].name} {self.position_words[number]} {position}"

    def take_back(self, reason: str, places: Array) -> None:
        """Sets aside rows that had seemed usable on their own."""
        if len(places):
            self.ledger.rows_used -= len(places)
            self.ledger.set_aside[reason] += len(places)
        for place in np.sort(places)[:EXAMPLES_KEPT]:
            self.ledger.add_example(reason, self.place(place))

    def add(self, rows: Rows) -> None:
        """A column that only one schema has shows which spool the rows are for."""
        if self.span and size(rows):
            rows = self._within_span(rows, *self.span)
        for column, spool in (("quantity", self.amounts), ("span", self.spans), ("interval", self.samples)):
            if column in rows:
                spool.append(rows)
                return
        if not size(rows):
            return
        are_events = "kind" in rows
        (self.events if are_events else self.visits).append(rows)
        events = rows if are_events else events_of(rows)
        time = events["time"]
        cells = events["device"].astype(np.int64) * len(Kind) + events["kind"]
        self.counts += np.bincount(cells, minlength=self.counts.size).reshape(self.counts.shape)
        if are_events and rows["job"].min() == NONE:
            anonymous = (rows["job"] == NONE) & (rows["kind"] <= Kind.DROP)
            self.events_without_job += np.bincount(rows["device"][anonymous], minlength=len(self.counts))
        self.first, self.last = min(self.first, int(time.min())), max(self.last, int(time.max()))
        self.tick = tick_of(time, self.tick)

    @property
    def row_spools(self) -> tuple[Spool, Spool, Spool]:
        return self.events, self.visits, self.amounts

    def without_rows(self) -> Self:
        """Its account alone, which is cheap to send."""
        self.trim()
        events, visits, amounts, spans, samples = (Spool(may_spill=False) for _ in range(5))
        return replace(self, events=events, visits=visits, amounts=amounts, spans=spans, samples=samples)

    def merge(self, later: Self, batches: list[list[Batch]]) -> None:
        """Takes in the account of a piece, which has its own codes, and the batches for each of `row_spools`."""
        devices = np.array([*map(self.device_code, later.codes), NO_DEVICE], DEVICE_TYPE)
        classes = np.array([*map(self.class_code, later.class_codes), NO_CLASS], np.int16)
        for spool, own in zip(self.row_spools, batches, strict=True):
            spool.stored += [batch.recoded({"device": devices, "job_class": classes}) for batch in own]
        self.counts[devices[:-1]] += later.counts
        self.events_without_job[devices[:-1]] += later.events_without_job
        self.meters |= {int(devices[code]): meter for code, meter in later.meters.items()}
        self.ledger.merge(later.ledger)
        self.remarks.update(later.remarks)
        self.first, self.last = min(self.first, later.first), max(self.last, later.last)
        self.tick = min(self.tick, later.tick)
        self.whole_span = min(self.whole_span[0], later.whole_span[0]), max(self.whole_span[1], later.whole_span[1])

    def _within_span(self, rows: Rows, since: int, until: int) -> Rows:
        """A visit with no end yet may reach into any later time."""
        times = np.array([rows[name] for name in ("time", "arrival", "start", "begin", "end") if name in rows])
        first, last = np.where(times == NONE, NEVER, times).min(axis=0), times.max(axis=0)
        last = np.where(rows["end"] == NONE, NEVER, last) if "end" in rows else last
        self.whole_span = min(self.whole_span[0], int(first.min())), max(self.whole_span[1], int(last.max()))
        return take(rows, (first < until) & (last >= since))

    def trim(self) -> None:
        """Call once every row has been added."""
        self.counts, self.events_without_job = (
            self.counts[: len(self.codes)],
            self.events_without_job[: len(self.codes)],
        )
        self.guesses = list(dict.fromkeys(self.guesses))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for spool in (self.events, self.visits, self.amounts, self.spans, self.samples):
            spool.close()


def tick_of(times: Array, tick: int) -> int:
    """The largest of `tick`, and the powers of ten below it, that divides every time."""
    while tick > 1 and ((times[:100] % tick).any() or (times // tick * tick != times).any()):
        tick = min(tick // 10, SECOND)
    return tick
