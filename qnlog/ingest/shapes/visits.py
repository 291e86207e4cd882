"""A visit a row."""

from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum

import numpy as np

from qnlog.engine.rows import NEVER, NONE, SECOND, Array, Kind, Quantity, Rows, amounts_of, take
from qnlog.ingest.log import Trait
from qnlog.ingest.parse import vocabulary
from qnlog.ingest.parse.hints import suggests
from qnlog.ingest.shapes.events import event_kinds
from qnlog.ingest.shapes.replies import CLIENT_LEFT, SERVER_ERROR, failures_among, set_upgrades_aside, were_turned_away
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.layout import VISIT_TIMES

_HAIR = 1000
# Two hosts, each rounding to seconds, disagree by up to this much. More is a column in the wrong role.
_MAX_SKEW = 2 * SECOND


def duration_begins_at(columns: Mapping[str, str]) -> str:
    """Whether a visit's duration runs from its `arrival` or from its `start`."""
    name = columns["duration"]
    if "wait" in columns:
        return "arrival" if vocabulary.is_response_duration(name) and "arrival" in columns else "start"
    if "start" in columns:
        other_end_logged = "completion" in columns or "arrival" in columns
        return "arrival" if other_end_logged and vocabulary.is_response_duration(name) else "start"
    return "start" if "completion" in columns and vocabulary.is_service_duration(name) else "arrival"


class Doubt(IntEnum):
    """A sign that a job left unserved. It counts only at a device whose other rows fill that column."""

    NONE = 0
    NO_START = 1
    NO_SERVER = 2


def decode(cells: Cells, usual: Callable[[], float]) -> Iterator[Rows]:
    """`usual` is the usual time of a reply, where rows have an HTTP status."""
    for role in cells.layout.roles_of_a_job:
        cells.set_aside(reasons.OTHER_RECORD, cells.blank(role), cells.layout.time_roles[0])
    if cells.has("outcome"):
        cells.set_aside(reasons.SKIPPED, cells.matches("outcome", vocabulary.NEVER_QUEUED), "outcome")
    arrival, start, end = _times(cells)
    columns = cells.pool_columns()
    dropped = event_kinds(cells) == Kind.DROP if cells.has("event") else np.zeros(cells.size, bool)
    has_server = columns["server"] != NONE if cells.has("server") else np.zeros(cells.size, bool)
    if cells.has("outcome"):
        is_called_off = cells.matches("outcome", unserved_pattern(cells.layout.columns["outcome"]))
        # Exports fill in the start of a job that never had one, with its arrival or its end.
        never_began = ~has_server & ((start == end) | is_called_off & (start == arrival))
        gave_up = cells.matches("outcome", vocabulary.GAVE_UP) & never_began
        start = np.where((is_called_off | gave_up) & never_began & (arrival != NONE), NONE, start)
        dropped |= is_called_off | gave_up
    shows_failures = Trait.SHOWS_FAILURES in cells.layout.traits
    failed = cells.matches("outcome", SERVER_ERROR) if shows_failures else np.zeros(cells.size, bool)
    if cells.has("status"):
        set_upgrades_aside(cells, status := cells.column("status"))
        failed = matching(status, SERVER_ERROR)
        dropped |= matching(status, CLIENT_LEFT) | were_turned_away(failed, status, end - arrival, usual)
    end = np.where(dropped & (end == NONE), np.maximum(arrival, start), end)
    arrival = _despite_skew(cells, arrival, start, end)

    has_left = (arrival != NONE) & (end != NONE) & ~dropped
    logs_starts = cells.has("start") or cells.has("wait")
    lacks_server = ~has_server & cells.has("server") & (cells.blank("outcome") if cells.has("outcome") else True)
    doubt = np.select([has_left & (start == NONE) & logs_starts, has_left & lacks_server], list(Doubt)[1:])
    if doubt.any():
        columns["doubt"] = doubt.astype(np.int8)
    visits = (
        in_order(cells, arrival, start, end, dropped) | columns | cells.identities(is_a_job=cells.layout.rows_are_jobs)
    )
    yield take(visits, used := cells.account(visits))
    if shows_failures:
        yield failures_among(visits, failed & used)
    cells.log.names.are_jobs &= cells.layout.rows_are_jobs or not cells.has("device")
    cells.note_names(visits | {"dropped": dropped | (doubt == Doubt.NO_START) & (start != NONE).any()}, used, failed)


def unserved_pattern(column: str) -> str:
    """The outcomes of a job that left unserved. A column such as `answered` or `abandoned` may just say yes or no."""
    flag = vocabulary.YES if suggests(column, "gave up") else vocabulary.NO if suggests(column, "served") else None
    return f"{vocabulary.CALLED_OFF}|{flag}" if flag else vocabulary.CALLED_OFF


def _times(cells: Cells) -> tuple[Array, Array, Array]:
    """Arrival, start and end, from whichever times and durations the table has."""
    times, time_roles, latest = {}, cells.layout.time_roles, None
    for role in VISIT_TIMES:
        times[role] = cells.times(role, after=latest)
        latest = latest if not cells.has(role) else times[role] if latest is None else np.maximum(latest, times[role])
    has_no_time = np.maximum.reduce(list(times.values())) == NONE
    if cells.layout.lists_running_jobs:
        is_running = np.logical_and.reduce([cells.blank(role) for role in time_roles]) & ~cells.blank("job_id")
        cells.remark(
            "Jobs with no times, listed before all others: {}. They were taken to be running from before the log until "
            "after it; --skip leaves them out.",
            is_running & cells.wanted,
        )
        has_no_time &= ~is_running
    cells.set_aside(reasons.MISSING_TIME, has_no_time, time_roles[0])
    if cells.has("wait") and cells.has("arrival"):
        times["start"] = _shifted(times["arrival"], cells.durations("wait"), 1)
    if cells.has("duration"):
        lasts, begin = cells.durations(), duration_begins_at(cells.layout.columns)
        is_begin_known = cells.has(begin) or (cells.has("wait") and cells.has("arrival"))
        known, derived, sign = (begin, "completion", 1) if is_begin_known else ("completion", begin, -1)
        times[derived] = _shifted(times[known], lasts, sign)
        # With the begin known, a blank duration is a visit still under way.
        excused = cells.blank("duration") & (derived == "completion" or len(time_roles) > 1)
        cells.set_aside(reasons.BAD_DURATION, (lasts == NONE) & ~excused, "duration")
    if cells.has("wait") and not cells.has("arrival"):
        times["arrival"] = _shifted(times["start"], cells.durations("wait"), -1)
    arrival, start, end = (times[role] for role in VISIT_TIMES)
    if cells.has("duration"):
        # A duration rounded more finely than the timestamps may overshoot them by a hair.
        start = np.where((start != NONE) & (arrival > start) & (arrival - start <= _HAIR), arrival, start)
    return arrival, start, end


def _shifted(times: Array, durations: Array, sign: int) -> Array:
    return np.where((durations == NONE) | (times == NONE), NONE, times + sign * durations)


def _despite_skew(cells: Cells, arrival: Array, start: Array, end: Array) -> Array:
    """A start a moment before its arrival was timed by another clock. That job did not wait."""
    early = np.where((start == NONE) | (arrival == NONE), 0, arrival - start)
    if not (is_skewed := (early > 0) & (early <= _MAX_SKEW)).any():
        return arrival
    # Against a shorter service, a second is no moment, unless the clock counts nothing finer.
    is_skewed &= (end == NONE) | (end >= arrival) | (early % SECOND == 0)
    cells.remark(
        "Jobs that started a moment before they arrived: {}. Two clocks differ, so they were taken not to have waited.",
        is_skewed & cells.usable,
    )
    return np.where(is_skewed, start, arrival)


def in_order(cells: Cells, arrival: Array, start: Array, end: Array, dropped: Array) -> Rows:
    """The times of visits, setting aside those that run backwards."""
    ends_early = np.where(end == NONE, NEVER, end) < np.maximum(arrival, start)
    cells.set_aside(reasons.OUT_OF_ORDER, (start != NONE) & (start < arrival) | ends_early, cells.layout.time_roles[0])
    return {"arrival": arrival, "start": start, "end": end, "dropped": dropped}


def requests(cells: Cells, dropped: Array | None = None, lasts: Array | None = None) -> Rows:
    """Visits from a timestamp at one end and a duration, whose waiting cannot be told from their service."""
    timestamp, lasts = cells.required_times(cells.layout.time_roles[0]), cells.durations() if lasts is None else lasts
    cells.set_aside(reasons.BAD_DURATION, lasts == NONE, "duration")
    arrival, never = timestamp - lasts * cells.has("completion"), np.full(cells.size, NONE)
    return in_order(cells, arrival, never, arrival + lasts, np.zeros(cells.size, bool) if dropped is None else dropped)


def servers_held(visits: Rows, log_begins: int = NONE) -> Rows:
    """The amounts for visits that each hold `size` servers."""
    end = np.where(visits["end"] == NONE, NEVER, visits["end"])
    was_running = (visits["start"] == NONE) & (visits["arrival"] == NONE) & ~visits["dropped"]
    start = np.where(was_running, log_begins, visits["start"])
    return take(
        amounts_of(Quantity.BUSY, visits["device"], start, end, visits["size"], visits["job_class"]), start != NONE
    )
