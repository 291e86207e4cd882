"""A log once read: spools of events and visits, and the account of how they were read."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qnlog.errors import check_name
from qnlog.ingest.ledger import Ledger
from qnlog.ingest.timestamps import RELATIVE_BELOW
from qnlog.stream.rows import NEVER, NO_CLASS, NONE, SECOND, Array, Kind, Rows, events_of, size
from qnlog.stream.spool import Spool

SYSTEM = "system"
MOST_DEVICES = 5000
MOST_CLASS_NAMES = 1000


@dataclass(frozen=True)
class SourceFile:
    """How one file was understood. `columns` maps roles to names, and `units` names to how they were read."""

    name: str
    format: str
    shape: str
    columns: dict[str, str]
    units: dict[str, str]


@dataclass
class Log:
    """`counts` is by device and kind. `tick` is the power of ten, in nanoseconds, that divides every time."""

    events: Spool
    visits: Spool
    codes: dict[str, int] = field(default_factory=dict)
    class_codes: dict[str, int] = field(default_factory=dict)
    files: list[SourceFile] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    counts: Array = field(default_factory=lambda: np.zeros((MOST_DEVICES, len(Kind)), np.int64))
    events_without_job: Array = field(default_factory=lambda: np.zeros(MOST_DEVICES, np.int64))
    first: int = NEVER
    last: int = NONE
    tick: int = SECOND
    times_near_1970: int = 0

    @property
    def name(self) -> str:
        first = self.files[0].name
        return first if len(self.files) == 1 else f"{first} and {len(self.files) - 1:,} more"

    @cached_property
    def devices(self) -> list[str]:
        return list(self.codes)

    @property
    def resources(self) -> list[int]:
        """The codes of the devices to report on, in order of name."""
        return [code for name, code in sorted(self.codes.items()) if name != SYSTEM and self.counts[code].any()]

    @property
    def resource_names(self) -> list[str]:
        return [self.devices[code] for code in self.resources]

    @property
    def system(self) -> int | None:
        """The code of the device that marks whole requests."""
        code = self.codes.get(SYSTEM)
        return code if code is not None and self.counts[code].any() else None

    def code_of(self, name: str, option: str) -> int:
        if not (name == SYSTEM and option == "--reference" and self.system is not None):
            check_name(option, self.name, "device", name, self.resource_names)
        return self.codes[name]

    def class_code(self, name: str) -> int:
        """Codes stop one past the limit, which is enough to show that it was passed."""
        if name not in ("", "-") and len(self.class_codes) <= MOST_CLASS_NAMES:
            self.class_codes.setdefault(name, len(self.class_codes))
        return self.class_codes.get(name, NO_CLASS)

    def has_role(self, role: str) -> bool:
        return any(role in file.columns for file in self.files)

    def all_events(self) -> Iterator[Rows]:
        yield from self.events.batches("time", "device", "kind")
        yield from map(events_of, self.visits.batches())

    def add(self, rows: Rows) -> None:
        if not size(rows):
            return
        are_events = "kind" in rows
        (self.events if are_events else self.visits).append(rows)
        events = rows if are_events else events_of(rows)
        time = events["time"]
        cells = events["device"].astype(np.int64) * len(Kind) + events["kind"]
        self.counts += np.bincount(cells, minlength=self.counts.size).reshape(self.counts.shape)
        if are_events:
            anonymous = (rows["job"] == NONE) & (rows["kind"] <= Kind.DROP)
            self.events_without_job += np.bincount(rows["device"][anonymous], minlength=MOST_DEVICES)
        self.first, self.last = min(self.first, int(time.min())), max(self.last, int(time.max()))
        self.times_near_1970 += int((time < RELATIVE_BELOW).sum())
        while self.tick > 1 and (time % self.tick).any():
            self.tick //= 10

    def trim(self) -> None:
        """Call once every row has been added."""
        self.counts, self.events_without_job = (
            self.counts[: len(self.codes)],
            self.events_without_job[: len(self.codes)],
        )
        self.guesses = list(dict.fromkeys(self.guesses))
