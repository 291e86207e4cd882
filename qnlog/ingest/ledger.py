"""The account of every row: used, or set aside for a reason."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from qnlog.wording import shorten

COMMENT = "comment"
REPEATED_HEADER = "repeated header"
WRONG_FIELD_COUNT = "wrong number of fields"
UNREADABLE_TIME = "unreadable time"
MISSING_TIME = "missing time"
STRAY_TIME = "stray time near 1970"
AMBIGUOUS_TIME = "local time repeated or skipped by summer time"
MISSING_DEVICE = "missing device"
UNKNOWN_EVENT = "unknown event"
BAD_DURATION = "missing or unreadable duration"
OUT_OF_ORDER = "ends before it begins"

NOT_DATA = (COMMENT, REPEATED_HEADER)
EXAMPLES_KEPT = 3


@dataclass
class Ledger:
    rows_used: int = 0
    set_aside: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    @property
    def rows_read(self) -> int:
        return self.rows_used + self.set_aside.total()

    @property
    def lost(self) -> Counter[str]:
        """The rows set aside that may have held data."""
        return Counter({reason: rows for reason, rows in self.set_aside.items() if reason not in NOT_DATA})

    def add_example(self, reason: str, place: str, value: object) -> None:
        if len(self.examples[reason]) < EXAMPLES_KEPT:
            self.examples[reason].append(f'{place}: "{shorten("" if value is None else str(value), 60)}"')
