"""What only a whole reading of a log can show. A log that needs any of it is read again; a clean one is not."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from qnlog.engine.rows import NONE, SECOND, Array
from qnlog.formatting import listing
from qnlog.ingest.parse.summer_time import ClockChanges
from qnlog.ingest.parse.timestamps import RELATIVE_BELOW
from qnlog.ingest.read.duplicates import Overlaps
from qnlog.ingest.table.log_builder import LogBuilder
from qnlog.options import Options

_YEAR_1990 = 631_152_000 * SECOND


@dataclass
class SecondPass:
    """Times before `earliest` are strays. `spellings` joins names that differ only in letter case.

    Files are read in splits while `may_divide`.
    """

    overlaps: Overlaps | None
    earliest: int = NONE
    spellings: dict[str, str] = field(default_factory=dict)
    day_first: bool | None = None
    may_divide: bool = True
    _clocks: dict[tuple[int, str], ClockChanges] = field(default_factory=dict)
    _timestamps: int = 0
    _timestamps_near_1970: int = 0
    _latest: int = NONE
    _readings: int = 0

    def clock_changes(self, number: int, role: str) -> ClockChanges:
        earlier = self._clocks.get((number, role))
        self._clocks[number, role] = ClockChanges(earlier.answers if earlier else None)
        return self._clocks[number, role]

    def note_timestamps(self, times: Array) -> None:
        self._timestamps += len(times)
        self._timestamps_near_1970 += int(np.count_nonzero(times < RELATIVE_BELOW))
        self._latest = max(self._latest, int(times.max(initial=NONE)))

    def begin_reading(self) -> None:
        self._timestamps = self._timestamps_near_1970 = 0

    def merge(self, other: "SecondPass") -> None:
        self._timestamps += other._timestamps
        self._timestamps_near_1970 += other._timestamps_near_1970
        self._latest = max(self._latest, other._latest)

    def learn(self, log: LogBuilder, options: Options) -> bool:
        """Whether another reading would differ. Rows are compared across files only once they are final."""
        self._readings += 1
        if self._readings == 1:
            if self._latest > _YEAR_1990 and 0 < self._timestamps_near_1970 < self._timestamps / 2:
                self.earliest = RELATIVE_BELOW
            self.spellings = _find_spellings(log, options)
            settled = [clock.settle() for clock in self._clocks.values()]
            if self.earliest != NONE or self.spellings or any(settled):
                return True
        return bool(self.overlaps and self.overlaps.find())

    def warnings(self, log: LogBuilder) -> list[str]:
        names = [file.name for file in log.account.files]
        found = self.overlaps.warnings(names) if self.overlaps else []
        if self.spellings:
            pairs = [f"{other} as {name}" for other, name in sorted(self.spellings.items())]
            found.append(f"Names that differ only in letter case were joined: {listing(pairs)}. --rename parts them.")
        if went_back := [names[number] for (number, _), clock in self._clocks.items() if clock.went_back_unexplained]:
            found.append(
                f"The clock goes back an hour in {went_back[0]}, so two hours were measured as one. "
                "If summer time ended there, pass --tz ZONE."
            )
        return found


def _find_spellings(log: LogBuilder, options: Options) -> dict[str, str]:
    """The commonest spelling stands, unless the options use another. Options that use two keep them apart."""
    typed = options.named_devices
    alike = defaultdict(list)
    for name, code in log.codes.items():
        alike[name.casefold()].append((name not in typed, -int(np.sum(log.counts[code])), name))
    groups = [[name for *_, name in sorted(group)] for group in alike.values()]
    return {other: names[0] for names in groups if len(typed.intersection(names)) < 2 for other in names[1:]}
