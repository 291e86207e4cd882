"""Refuses, or warns of, a log that as a whole looks misread."""

import unicodedata
from collections import Counter

from qnlog.errors import QnlogError
from qnlog.ingest import ledger as reasons
from qnlog.ingest.layout import VISIT_TIMES
from qnlog.ingest.log import SYSTEM, Log
from qnlog.ingest.vocabulary import split_unit
from qnlog.stream.rows import SECOND
from qnlog.wording import listing, percent

MOST_SHARE_UNREADABLE = 0.5
_SPREADSHEET_DAYS = range(36_526, 54_789)  # 2000 to 2050

_FIXES = {
    reasons.UNKNOWN_EVENT: "Events are arrival, start, completion, drop, busy and idle; "
    "--map event=COLUMN picks another column.",
    reasons.WRONG_FIELD_COUNT: "Each row needs as many fields as the header; quote values that hold the delimiter.",
    reasons.MISSING_DEVICE: "Pass --map device=COLUMN.",
    reasons.BAD_DURATION: "A duration is a number of seconds, unless its column's name ends in _ms, _us or _ns.",
    reasons.OUT_OF_ORDER: "Check which column is which, with --map.",
}
_TIME_FIX = "Times are dates such as 2026-03-04T12:00:00Z, or numbers; --map picks another column."


def review(log: Log) -> None:
    _review_rows(log)
    _refuse_spreadsheet_days(log)
    _review_devices(log)


def _review_rows(log: Log) -> None:
    ledger, lost = log.ledger, log.ledger.lost
    data_rows = ledger.rows_used + lost.total()
    if not data_rows:
        raise QnlogError(f"{log.name}: there is a header but no rows. Give a log that holds events.")
    # A log may well be mostly events of no concern here, but not mostly unreadable.
    unreadable = lost - Counter({reasons.UNKNOWN_EVENT: lost[reasons.UNKNOWN_EVENT]})
    refused = not ledger.rows_used or unreadable.total() > MOST_SHARE_UNREADABLE * data_rows
    if lost:
        reason, rows = (unreadable if refused and ledger.rows_used else lost).most_common(1)[0]
        example = ledger.examples[reason][0]
        if refused:
            raise QnlogError(f"{example}: {reason}, in {rows:,} of {data_rows:,} rows. {_FIXES.get(reason, _TIME_FIX)}")
        log.warnings.append(
            f"{lost.total():,} of {data_rows:,} rows ({percent(lost.total() / data_rows)}) were set aside, "
            f"{'all' if len(lost) == 1 else 'most often'} for: {reason} (first at {example})."
        )


def _review_devices(log: Log) -> None:
    used = log.resource_names
    if not used:
        raise QnlogError(
            f'{log.name}: its only device is "{SYSTEM}", which marks whole requests. Give it another name.'
        )
    loosely = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".,;: ") for name in used}
    spellings = Counter(loosely.values())
    if alike := sorted(name for name in used if spellings[loosely[name]] > 1):
        log.warnings.append(f"{listing(alike)} look like one name, but were measured as separate devices.")


def _refuse_spreadsheet_days(log: Log) -> None:
    """A spreadsheet saves an unformatted date as days since 1900. As seconds, it would be 86,400 times too fast."""
    file = log.files[0]
    column = next(name for role, name in file.columns.items() if role in ("timestamp", *VISIT_TIMES))
    is_bare = file.units.get(column) == "seconds since the log began" and split_unit(column)[1] is None
    is_in_range = log.first // SECOND in _SPREADSHEET_DAYS and log.last - log.first < 1000 * SECOND
    if is_bare and is_in_range and log.tick < SECOND // 1000 and file.format == "csv":
        raise QnlogError(
            f'{file.name}: "{column}" begins at {log.first / SECOND:.6f}, which could be seconds or a spreadsheet\'s '
            f'days. Format the column as a date and time before saving it, or, for seconds, name it "{column}_s".'
        )
