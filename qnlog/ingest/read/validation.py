"""Refuses, or warns of, a log that as a whole looks misread."""

import unicodedata
from collections import Counter
from collections.abc import Iterator

import numpy as np

from qnlog.engine.rows import NEVER, NONE, SECOND
from qnlog.errors import QnlogError
from qnlog.formatting import listing, percent, to_datetime
from qnlog.ingest.log import SYSTEM, Log, Shape, Trait
from qnlog.ingest.parse.timestamps import parse_instant
from qnlog.ingest.parse.vocabulary import split_unit
from qnlog.ingest.read.resent_rows import resent_rows
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.account import Account
from qnlog.ingest.table.layout import VISIT_TIMES
from qnlog.options import Options

# The limits on unreadable rows. In a small log a few of them are a large share.
_MAX_SHARE, _MAX_SHARE_OF_FEW, _FEW_ROWS = 0.2, 0.5, 20
# Every proxy logs a few notices and health checks.
_NOTABLE_SHARE = 0.05
_SPREADSHEET_DAYS = range(36_526, 54_789)  # 2000 to 2050

_FIXES = {
    reasons.UNKNOWN_EVENT: "Events are arrival, start, completion, drop, busy and idle; "
    "--map event=COLUMN picks another column.",
    reasons.WRONG_FIELD_COUNT: "Each row needs as many fields as the header; quote values that hold the delimiter.",
    reasons.MISSING_DEVICE: "Pass --map device=COLUMN.",
    reasons.MISSING_ID: "Pass --map job_id=COLUMN and --map span_id=COLUMN.",
    reasons.BAD_DURATION: "A duration is a number, with a unit in it, in its column's name or in --unit.",
    reasons.BAD_NUMBER: "Give a number that is not negative, or pick another column with --map.",
    reasons.LONE_SAMPLE: "Add an interval column, in seconds.",
    reasons.OUT_OF_ORDER: "Check which column is which, with --map.",
    reasons.AMBIGUOUS_TIME: "Check --tz. The repeated hour can be told only in a file that is in time order.",
    reasons.FILTERED: "Loosen --keep or --skip; a pattern must match the whole value.",
    reasons.OTHER_ACTIVITY: "Export CPUs or disks, as with sadf -d FILE -- -u -d -p",
    **dict.fromkeys(
        (reasons.UNREADABLE_LINE, reasons.NOT_A_REQUEST, reasons.CUT_SHORT),
        "Check --format; for nginx, Apache, gunicorn or HAProxy, pass the log's own --log-format.",
    ),
    **dict.fromkeys(
        (reasons.UNREADABLE_TIME, reasons.MISSING_TIME, reasons.STRAY_TIME),
        "Times are dates such as 2026-03-04T12:00:00Z, or numbers. --time-format COLUMN=PATTERN reads other forms, and "
        "--map picks another column.",
    ),
}


def validate_rows(account: Account, options: Options) -> None:
    row_counts, lost = account.row_counts, account.row_counts.lost
    by_design = row_counts.set_aside - Counter(
        {each: row_counts.set_aside[each] for each in (reasons.COMMENT, reasons.REPEATED_HEADER)}
    )
    if not row_counts.rows_used and not by_design:
        raise QnlogError(f"{account.name}: there is a header but no rows. Give a log that holds events.")
    if not row_counts.rows_used:
        raise QnlogError(_complaint(account, lost or by_design, by_design.total()))

    # A log may well be mostly rows of no concern here, but not mostly unreadable.
    unreadable = row_counts.unreadable
    data_rows = row_counts.rows_used + lost.total()
    if (most_share := options.max_set_aside) is None:
        most_share = _MAX_SHARE if unreadable.total() > _FEW_ROWS else _MAX_SHARE_OF_FEW
    if unreadable.total() > most_share * data_rows:
        raise QnlogError(
            f"{_complaint(account, unreadable, data_rows)} Over {percent(most_share)} of the rows are unreadable; "
            "--max-set-aside SHARE reports on the rest."
        )
    for routine in (reasons.NOT_A_REQUEST, reasons.NO_SERVER, reasons.REDIRECTED):
        if lost[routine] < _NOTABLE_SHARE * data_rows:
            del lost[routine]
    if lost:
        reason = _commonest(lost)
        account.warnings.append(
            f"{lost.total():,} of {data_rows:,} rows ({percent(lost.total() / data_rows)}) were set aside, "
            f"{'all' if len(lost) == 1 else 'most often'} for: {reason} (first at {row_counts.examples[reason][0]})."
        )
    account.warnings += [warning.format(f"{rows:,}") for warning, rows in account.remarks.items()]


def _commonest(set_aside: Counter[str]) -> str:
    """A tie goes by name, as the order in which reasons were met depends on how the file was split."""
    return max(sorted(set_aside), key=set_aside.__getitem__)


def _complaint(account: Account, set_aside: Counter[str], of_rows: int) -> str:
    rows = set_aside[reason := _commonest(set_aside)]
    fix = _FIXES.get(reason, "Give a log that holds requests.")
    return f"{account.row_counts.examples[reason][0]}: {reason}, in {rows:,} of {of_rows:,} rows. {fix}"


def validate_log(log: Log, options: Options, is_whole: bool) -> Iterator[str]:
    """Gives warnings. Unless it `is_whole`, the log was cut to some times on purpose."""
    _refuse_spreadsheet_days(log, options)
    if is_whole and Trait.LACKS_EARLIER_JOBS in log.traits:
        yield from _validate_choice_of_jobs(log, options)
    yield from _validate_devices(log)
    if Trait.SUMMARIZED not in log.traits:
        yield from resent_rows(log)


def _validate_devices(log: Log) -> Iterator[str]:
    used = log.resource_names
    if not used:
        raise QnlogError(
            f'{log.name}: its only device is "{SYSTEM}", which marks whole requests. Give it another name, or add '
            "counter samples."
        )
    loosely = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".,;: ") for name in used}
    spellings = Counter(loosely.values())
    if alike := sorted(name for name in used if spellings[loosely[name]] > 1):
        yield (f"{listing(alike)} look like one name, but were measured as separate devices.")


def _refuse_spreadsheet_days(log: Log, options: Options) -> None:
    """A spreadsheet saves an unformatted date as days since 1900. As seconds, it would be 86,400 times too fast."""
    file = log.input.files[0]
    column = next(name for role, name in file.columns.items() if role in ("timestamp", *VISIT_TIMES))
    is_bare = (
        file.units.get(column) == "seconds since the log began" and split_unit(column)[1] is None and not options.units
    )
    is_in_range = log.first // SECOND in _SPREADSHEET_DAYS and log.last - log.first < 1000 * SECOND
    is_fine = log.clock.tick < SECOND // 1000 or (file.shape == Shape.SAMPLE and log.clock.grain < SECOND // 10)
    if is_bare and is_in_range and is_fine and file.format in ("csv", "metrics"):
        raise QnlogError(
            f'{file.name}: "{column}" begins at {log.first / SECOND:.6f}, which could be seconds or a spreadsheet\'s '
            f'days. Format the column as a date and time before saving it, or, for seconds, name it "{column}_s".'
        )


# In a whole export some job ends within the first of so many parts.
_LATE_PARTS = 10


def _validate_choice_of_jobs(log: Log, options: Options) -> Iterator[str]:
    """sacct gives the jobs that ran in an interval of time, and the long ones among them reach back before it."""
    ends = (np.where(rows["end"] == NONE, NEVER, rows["end"]).min() for rows in log.visits.batches("end"))
    first_end = int(min(*ends, log.last))
    start = log.first if options.start is None else parse_instant(options.start, "--from", options.zone)
    if first_end - start > (log.last - start) / _LATE_PARTS and log.input.rows_used > _FEW_ROWS:
        yield (
            f"No job ends before {to_datetime(first_end, options.zone):%Y-%m-%dT%H:%M}, so those that did were "
            "probably not exported. Rates and utilization are then too low: pass --from with the time of sacct -S."
        )
