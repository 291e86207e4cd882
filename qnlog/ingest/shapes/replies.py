"""Requests as their client saw them: which were turned away, which failed, and rows that stand for many."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import DEVICE_TYPE, NONE, Array, Quantity, Rows, amounts_of, mixed, take
from qnlog.ingest.log import HOUR
from qnlog.ingest.parse.values import as_durations
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import LINE_IDS, Cells
from qnlog.ingest.table.deferred import Deferred
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.layout import Layout
from qnlog.ingest.table.raw_table import Table

_TURNED_AWAY = r"(?i)429|503|.*(connectexception|connection refused|found (429|503)).*"
# A server in trouble, or k6's code for no reply. A 4xx, or a 200 that failed an assertion, is a reply like any other.
_BROKEN = r"5\d\d|0|.*found 5\d\d.*"
# An error that came in under this share of the usual response time did none of the work.
_AT_ONCE = 0.1
_VISITS_AT_ONCE = 1_000_000
# More is a column of something else, and would fill the disk.
MAX_JOBS_IN_A_SUMMARY = 10_000_000
SERVER_ERROR, CLIENT_LEFT, UPGRADED = r"5\d\d", "499", "101"
# What Java's and Go's clients say of a request that they could not send.
NEVER_SENT = (
    r"(?i).*((IllegalArgument|URISyntax|MalformedURL|UnknownHost|FileNotFound)Exception|no such host|invalid URL"
    r"|unsupported protocol scheme).*"
)


def count_by_replica(cells: Cells, services: pa.Array, replicas: pa.Array, times: Array, chosen: Array) -> None:
    """Adds the chosen rows to the log's `replica_calls`."""
    rows = pa.table({"service": services, "replica": replicas, "hour": times // HOUR}).filter(pa.array(chosen))
    counts = rows.group_by(rows.column_names, use_threads=False).aggregate([([], "count_all")])
    for each in counts.to_pylist():
        cells.log.account.replica_calls[each["service"], each["replica"], each["hour"]] += each["count_all"]


def usual_time(lasts: Array, failed: Array) -> float:
    """The median of the replies that succeeded, in nanoseconds. With none, no error is slow."""
    good = lasts[~failed & (lasts != NONE)]
    return float(np.median(good)) if len(good) else np.inf


def were_turned_away(failed: Array, status: pa.Array, lasts: Array, usual: Callable[[], float]) -> Array:
    """A server's own log holds pages of every speed, so only the status can tell."""
    says_so = failed & matching(status, _TURNED_AWAY) if failed.any() else failed
    return says_so & (lasts <= usual()) if says_so.any() else says_so


def were_rejected(failed: Array, status: pa.Array, lasts: Array, usual: float) -> Array:
    """In a load test."""
    if not failed.any():
        return failed
    is_quick = failed & matching(status, _BROKEN) & (lasts < _AT_ONCE * usual) & np.isfinite(usual)
    return is_quick | were_turned_away(failed, status, lasts, lambda: usual)


def failures_among(visits: Rows, failed: Array) -> Rows:
    """The amounts for those that were served."""
    own = take(visits, failed & ~visits["dropped"])
    return amounts_of(
        Quantity.FAILED, own["device"], own["end"], own["end"], np.ones(len(own["end"])), own["job_class"]
    )


def users_between(begin: Array, end: Array, users: Array) -> Rows:
    """They are of no device, and are kept under the first."""
    return amounts_of(Quantity.USERS, np.zeros(len(begin), DEVICE_TYPE), begin, end, users)


def spread_out(summaries: Rows, lengths: Array, jobs: Array, failures: Array) -> Iterator[Rows]:
    """Visits and failures, for rows that each give the mean visit of the `jobs` that ended in an interval up to it."""
    ends = np.cumsum(jobs)
    for first in range(0, int(ends[-1]) if len(ends) else 0, _VISITS_AT_ONCE):
        numbers = np.arange(first, min(first + _VISITS_AT_ONCE, ends[-1]))
        row = np.searchsorted(ends, numbers, "right")
        later, visits = ends[row] - 1 - numbers, take(summaries, row)
        earlier_by = (lengths[row] * (later / jobs[row])).astype(np.int64)
        visits |= {name: visits[name] - earlier_by for name in ("arrival", "end")}
        visits["job"] = mixed(visits["job"], later) & (LINE_IDS - 1)
        yield visits
        yield failures_among(visits, later < failures[row])


def set_upgrades_aside(cells: Cells, status: pa.Array, pattern: str = UPGRADED) -> None:
    is_upgrade = matching(status, pattern)
    cells.remark(
        "Connections that switched protocols, such as WebSockets: {}. They last as long as their clients stay, and "
        "were set aside.",
        is_upgrade & cells.usable,
    )
    cells.set_aside(reasons.UPGRADED, is_upgrade, "status", status)


def usual_time_in(table: Table, layout: Layout) -> Callable[[], float]:
    return Deferred(partial(_usual_time_in, layout), table)


def _usual_time_in(layout: Layout, table: Table) -> float:
    if "status" not in layout.columns:
        return np.inf
    first = table.first_rows([layout.columns["duration"], layout.columns["status"]])
    lasts, status = (layout.values(role, first[layout.columns[role]]) for role in ("duration", "status"))
    return usual_time(as_durations(lasts, layout.duration_unit), matching(status, SERVER_ERROR))
