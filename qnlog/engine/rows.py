"""A batch of rows is a dict of equally long NumPy columns.

Events have `time`, `device`, `kind`, `job`, `user` and `job_class`.
Visits have `arrival`, `start`, `end`, `dropped`, `device`, `job`, `user`, `job_class`, `size` and `priority`.
Amounts have `quantity`, `device`, `begin`, `end`, `level` and `job_class`: what a device did, where events cannot say.
Times are int64 nanoseconds since the epoch, and NONE stands for a time or an id that was not logged.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rows = dict[str, Array]

NONE = np.iinfo(np.int64).min
NEVER = np.iinfo(np.int64).max
SECOND = 10**9
DEVICE_TYPE = np.int16
NO_CLASS = NO_DEVICE = -1


class Kind(IntEnum):
    ARRIVAL = 0
    START = 1
    COMPLETION = 2
    DROP = 3
    BUSY_START = 4
    BUSY_END = 5
    # The rest are never logged. They stand in for lines that are missing from a visit.
    ASSUMED_ARRIVAL = 6
    ASSUMED_START = 7
    ASSUMED_COMPLETION = 8
    ABORTED_SERVICE = 9  # The end of service for a job that started and was then dropped.
    REJECTED_ARRIVAL = 10  # The arrival of a job that was turned away with no line but its drop.


class Quantity(IntEnum):
    """A level of servers, jobs or users, or a rate, that holds from `begin` to `end`.

    At an instant, a rate is a count.
    """

    BUSY = 0
    PRESENT = 1
    ARRIVED = 2
    COMPLETED = 3
    FAILED = 4
    USERS = 5
    HELD = 6  # Workers that calls hold, while they work or wait for calls of their own.
    RETRIED = 7

    @property
    def is_a_rate(self) -> bool:
        return Quantity.ARRIVED <= self <= Quantity.FAILED or self == Quantity.RETRIED


def amounts_of(
    quantity: Quantity, device: Array, begin: Array, end: Array, level: Array, job_class: Array | None = None
) -> Rows:
    classes = np.full(len(device), NO_CLASS, np.int16) if job_class is None else job_class
    quantities = np.full(len(device), quantity, np.int8)
    return {"quantity": quantities, "device": device, "begin": begin, "end": end, "level": level, "job_class": classes}


def mixed(*columns: Array) -> Array:
    """One 64-bit hash of each row."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = (hashes + np.uint64(1) ^ column.astype(np.int64).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
        hashes *= np.uint64(0xBF58476D1CE4E5B9)
        hashes ^= hashes >> np.uint64(32)
    return hashes.view(np.int64)


def exact(seconds: Array) -> Array:
    """A sum of seconds as whole nanoseconds, without the noise of adding floats."""
    return np.round(seconds, 9)


def unsigned(codes: Array) -> Array:
    """A compiled loop is quicker with indices that cannot be negative."""
    return codes.view(f"u{codes.itemsize}")


def size(rows: Rows) -> int:
    return len(next(iter(rows.values())))


def is_uniform(column: Array) -> bool:
    """Whether it is one value, broadcast. A column that was not logged then costs nothing to keep or reorder."""
    return column.strides == (0,) and len(column) > 1


def take(rows: Rows, which: Array | slice) -> Rows:
    if isinstance(which, slice):
        return {name: column[which] for name, column in rows.items()}
    places = np.flatnonzero(which) if which.dtype == bool else which
    return {
        name: np.broadcast_to(column[:1], places.shape) if is_uniform(column) else column.take(places)
        for name, column in rows.items()
    }


def only(rows: Rows, chosen: Array) -> Rows:
    """As `take`, but not a copy if all are chosen."""
    return rows if chosen.all() else take(rows, chosen)


def lengthened(values: Array, length: int, new: int = 0) -> Array:
    """A copy whose last axis is filled up to that length with the `new` value."""
    return np.pad(values, [*[(0, 0)] * (values.ndim - 1), (0, length - values.shape[-1])], constant_values=new)


def concatenate(batches: Sequence[Rows]) -> Rows:
    if len(batches) == 1:
        return batches[0]
    return {name: _joined([batch[name] for batch in batches]) for name in batches[0]}


def _joined(columns: list[Array]) -> Array:
    filled = [column for column in columns if len(column)]
    if filled and all(column.strides == (0,) and column[0] == filled[0][0] for column in filled):
        return np.broadcast_to(filled[0][:1], sum(map(len, filled)))
    return np.concatenate(columns)


def order_by(*columns: Array) -> Array:
    """A stable order by integer columns, the first foremost.

    As many leading bits as fit beside the row's number are packed with it, which sorts several times faster. Only rows
    that tie in those bits are then sorted by all the columns.
    """
    if not (rows := len(columns[0])):
        return np.array([], np.intp)
    packed, room, is_whole = np.zeros(rows, np.uint64), 64 - rows.bit_length(), True
    for column in columns:
        least = int(column.min())
        bits = (int(column.max()) - least).bit_length()
        kept, is_whole = min(bits, room), is_whole and bits <= room
        if kept:
            packed <<= np.uint64(kept)
            packed += (column.astype(np.int64, copy=False) - least).view(np.uint64) >> np.uint64(bits - kept)
        room -= kept
    packed <<= np.uint64(rows.bit_length())
    packed += np.arange(rows, dtype=np.uint64)
    packed.sort()
    order = packed.view(np.int64) & (2 ** rows.bit_length() - 1)
    if not is_whole:
        begins = begins_run(packed >> np.uint64(rows.bit_length()))
        tied = np.flatnonzero(~(begins & np.roll(begins, -1)))
        order[tied] = order[tied][np.lexsort([column[order[tied]] for column in reversed(columns)])]
    return order


def begins_run(*columns: Array) -> Array:
    """True at each row that differs from the one before in any of the columns."""
    begins = np.zeros(len(columns[0]), dtype=bool)
    begins[:1] = True
    for column in columns:
        begins[1:] |= column[1:] != column[:-1]
    return begins


def quantile_by(group: Array, values: Array, share: float, groups: int = 0) -> Array:
    """Returns the value at that quantile of each group, or NaN for an empty one. They are numbered from 0."""
    counts = np.bincount(group, minlength=groups)
    places = np.cumsum(counts) - counts + (share * (counts - 1)).astype(np.intp)
    ordered = np.append(
        values[order_by(group, values) if values.dtype.kind == "i" else np.lexsort((values, group))], np.nan
    )
    return ordered[np.where(counts > 0, places, -1)]


def events_at(time: Array, kind: Kind | Array, device: Array) -> Rows:
    """Events of a kind, for each time that is not NONE."""
    known = time != NONE
    kinds = np.broadcast_to(np.asarray(kind, dtype=np.int8), time.shape)
    return only({"time": time, "device": device, "kind": np.ascontiguousarray(kinds)}, known)


def events_of(visits: Rows) -> Rows:
    """The events that were logged of each visit."""
    device = visits["device"]
    return concatenate(
        [
            events_at(visits["arrival"], Kind.ARRIVAL, device),
            events_at(visits["start"], Kind.START, device),
            events_at(visits["end"], np.where(visits["dropped"], Kind.DROP, Kind.COMPLETION), device),
        ]
    )


def with_usual_columns(visits: Rows) -> Rows:
    """A visit holds one server, and has no priority or class, unless it says otherwise."""
    usual: dict[str, np.generic] = {"size": np.float64(1), "priority": np.int64(NONE), "job_class": np.int16(NO_CLASS)}
    return visits | {name: np.broadcast_to(each, size(visits)) for name, each in usual.items() if name not in visits}


def runs_of(chosen: Array, bridging: int = 0) -> list[tuple[int, int]]:
    """The half-open runs of True, joined across gaps of at most `bridging`."""
    places = np.flatnonzero(chosen)
    groups = np.split(places, np.flatnonzero(np.diff(places) > bridging + 1) + 1)
    return [(int(group[0]), int(group[-1]) + 1) for group in groups if len(group)]
