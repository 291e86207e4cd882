"""Refuses, or warns of, a log that as a whole looks misread."""

import unicodedata
from collections import Counter

import numpy as np

from qnlog.errors import QnlogError
from qnlog.ingest import ledger as reasons
from qnlog.ingest.layout import VISIT_TIMES
from qnlog.ingest.log import SYSTEM, Log
from qnlog.ingest.timestamps import parse_instant
from qnlog.ingest.vocabulary import split_unit
from qnlog.options import Options
from qnlog.stream.rows import NEVER, NONE, SECOND
from qnlog.wording import listing, percent, to_datetime

# The limits on unreadable rows. In a small log a few of them are a large share.
_MOST_SHARE, _MOST_SHARE_OF_FEW, _FEW_ROWS = 0.2, 0.5, 20
_NOTABLE_SHARE = 0.05
_SPREADSHEET_DAYS = range(36_526, 54_789)  # 2000 to 2050

_FIXES = {
    reasons.UNKNOWN_EVENT: "Events are arrival, start, completion, drop, busy and idle; "
    "--map event=COLUMN picks another column.",
    reasons.WRONG_FIELD_COUNT: "Each row needs as many fields as the header; quote values that hold the delimiter.",
    reasons.MISSING_DEVICE: "Pass --map device=COLUMN.",
    reasons.MISSING_ID: "Pass --map job_id=COLUMN and --map span_id=COLUMN.",
    reasons.BAD_DURATION: "A duration is a number of seconds, unless its column's name ends in _ms, _us or _ns.",
    reasons.BAD_NUMBER: "Give a number that is not negative, or pick another column with --map.",
    reasons.LONE_SAMPLE: "Add an interval column, in seconds.",
    reasons.OUT_OF_ORDER: "Check which column is which, with --map.",
    reasons.AMBIGUOUS_TIME: "Check --tz. The repeated hour can be told only in a file that is in time order.",
    reasons.FILTERED: "Loosen --keep or --skip; a pattern must match the whole value.",
    reasons.OTHER_ACTIVITY: "Export CPUs or disks, as with sadf -d FILE -- -u -d -p",
    **dict.fromkeys(
        (reasons.UNREADABLE_LINE, reasons.NOT_A_REQUEST, reasons.CUT_SHORT),
        "Check --format; for nginx, pass the log's own --log-format.",
    ),
    **dict.fromkeys(
        (reasons.UNREADABLE_TIME, reasons.MISSING_TIME, reasons.STRAY_TIME),
        "Times are dates such as 2026-03-04T12:00:00Z, or numbers; --map picks another column.",
    ),
}


def review_rows(log: Log, options: Options) -> None:
    ledger, lost = log.ledger, log.ledger.lost
    by_design = ledger.set_aside - Counter(
        {each: ledger.set_aside[each] for each in (reasons.COMMENT, reasons.REPEATED_HEADER)}
    )
    if not ledger.rows_used and not by_design:
        raise QnlogError(f"{log.name}: there is a header but no rows. Give a log that holds events.")
    if not ledger.rows_used:
        raise QnlogError(_complaint(log, lost or by_design, by_design.total()))

    # A log may well be mostly rows of no concern here, but not mostly unreadable.
    unreadable = ledger.unreadable
    data_rows = ledger.rows_used + lost.total()
    if (most_share := options.max_set_aside) is None:
        most_share = _MOST_SHARE if unreadable.total() > _FEW_ROWS else _MOST_SHARE_OF_FEW
    if unreadable.total() > most_share * data_rows:
        raise QnlogError(
            f"{_complaint(log, unreadable, data_rows)} Over {percent(most_share)} of the rows are unreadable; "
            "--max-set-aside SHARE reports on the rest."
        )
    for routine in (reasons.NOT_A_REQUEST, reasons.NO_SERVER):
        if lost[routine] < _NOTABLE_SHARE * data_rows:
            del lost[routine]
    if lost:
        reason = _commonest(lost)
        log.warnings.append(
            f"{lost.total():,} of {data_rows:,} rows ({percent(lost.total() / data_rows)}) were set aside, "
            f"{'all' if len(lost) == 1 else 'most often'} for: {reason} (first at {ledger.examples[reason][0]})."
        )
    log.warnings += [warning.format(f"{rows:,}") for warning, rows in log.remarks.items()]
    _refuse_spreadsheet_days(log)
    if log.has_format("sacct"):
        _review_choice_of_jobs(log, options)


def _commonest(set_aside: Counter[str]) -> str:
    """A tie goes by name, as the order in which reasons were met depends on how the file was split."""
    return max(sorted(set_aside), key=set_aside.__getitem__)


def _complaint(log: Log, set_aside: Counter[str], of_rows: int) -> str:
    rows = set_aside[reason := _commonest(set_aside)]
    fix = _FIXES.get(reason, "Give a log that holds requests.")
    return f"{log.ledger.examples[reason][0]}: {reason}, in {rows:,} of {of_rows:,} rows. {fix}"


def review_devices(log: Log) -> None:
    used = log.resource_names
    if not used:
        raise QnlogError(
            f'{log.name}: its only device is "{SYSTEM}", which marks whole requests. Give it another name, or add '
            "counter samples."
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
    is_fine = log.tick < SECOND // 1000 or (file.shape == "sample" and log.grain < SECOND // 10)
    if is_bare and is_in_range and is_fine and file.format == "csv":
        raise QnlogError(
            f'{file.name}: "{column}" begins at {log.first / SECOND:.6f}, which could be seconds or a spreadsheet\'s '
            f'days. Format the column as a date and time before saving it, or, for seconds, name it "{column}_s".'
        )


def _review_choice_of_jobs(log: Log, options: Options) -> None:
    """sacct gives the jobs that ran in a stretch of time, and the long ones among them reach back before it."""
    if options.span:
        return
    ends = (np.where(rows["end"] == NONE, NEVER, rows["end"]).min() for rows in log.visits.batches("end"))
    first_end = int(min(*ends, log.last))
    start = log.first if options.start is None else parse_instant(options.start, "--from", options.zone)
    if first_end - start > (log.last - start) / 10 and log.ledger.rows_used > _FEW_ROWS:
        log.warnings.append(
            f"No job ends before {to_datetime(first_end, options.zone):%Y-%m-%dT%H:%M}, so those that did were "
            "probably not exported. Rates and utilization are then too low: pass --from with the time of sacct -S."
        )
