"""The account of every row: used, or set aside for a reason."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from qnlog.formatting import shorten
from qnlog.ingest.naming.routes import without_requests

WRONG_FIELD_COUNT = "wrong number of fields"
UNREADABLE_LINE = "unreadable line"
CUT_SHORT = "last line cut short"
UNREADABLE_TIME = "unreadable time"
MISSING_TIME = "missing time"
STRAY_TIME = "stray time near 1970"
AMBIGUOUS_TIME = "local time repeated or skipped by summer time"
MISSING_DEVICE = "missing device"
MISSING_ID = "missing trace or span id"
BAD_DURATION = "missing or unreadable duration"
BAD_NUMBER = "missing or unreadable number"
LONE_SAMPLE = "a device's only sample, with no interval"
OUT_OF_ORDER = "ends before it begins"

# These rows were read well enough, and hold something else.
UNKNOWN_EVENT = "unknown event"
NOT_A_REQUEST = "not a request"
NO_SERVER = "reached no server"
REDIRECTED = "redirect by the proxy itself"
REPEATED = "logged twice"
OF_NO_CONCERN = (UNKNOWN_EVENT, NOT_A_REQUEST, NO_SERVER, REDIRECTED, REPEATED)

# Nothing is lost with these.
COMMENT = "comment"
REPEATED_HEADER = "repeated header"
FILTERED = "filtered out"
JOB_STEP = "job step"
NOT_STARTED = "not started, and no submit time"
TRANSACTION = "transaction beside its samples"
SUB_RESULT = "part of another sample"
OTHER_ACTIVITY = "neither all CPUs nor a disk"
SKIPPED = "skipped, and never queued"
PARTIAL_RUN = "partial run beside its job"
OTHER_RECORD = "a record of something other than a request"
UPGRADED = "WebSocket or other upgraded connection"
PART_OF_A_QUERY = "parsing or binding, added to its query"
SINCE_BOOT = "average since boot"
NO_VALUE = "no value"
NOT_DATA = (
    NO_VALUE,
    UPGRADED,
    PART_OF_A_QUERY,
    OTHER_RECORD,
    SINCE_BOOT,
    SKIPPED,
    PARTIAL_RUN,
    COMMENT,
    REPEATED_HEADER,
    FILTERED,
    JOB_STEP,
    NOT_STARTED,
    TRANSACTION,
    SUB_RESULT,
    OTHER_ACTIVITY,
)

EXAMPLES_KEPT = 3


@dataclass
class RowCounts:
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

    @property
    def unreadable(self) -> Counter[str]:
        return Counter({reason: rows for reason, rows in self.lost.items() if reason not in OF_NO_CONCERN})

    def merge(self, later: "RowCounts") -> None:
        self.rows_used += later.rows_used
        self.set_aside.update(later.set_aside)
        for reason, examples in later.examples.items():
            self.examples[reason] = (self.examples[reason] + examples)[:EXAMPLES_KEPT]

    def give_up_examples(self) -> "RowCounts":
        examples, self.examples = self.examples, defaultdict(list)
        return RowCounts(examples=examples)

    def add_example(self, reason: str, place: str, value: object = None) -> None:
        if len(self.examples[reason]) < EXAMPLES_KEPT:
            quoted = shorten(without_requests(str(value).strip()), 60)
            self.examples[reason].append(place if value is None else f'{place}: "{quoted}"')
