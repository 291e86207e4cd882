"""The jobs and the time of each name, in memory that does not grow with the log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NONE, Array, Rows
from qnlog.ingest.naming.route_tree import VARIED, Usage, fold_routes, thinned
from qnlog.ingest.naming.routes import ID, Names
from qnlog.ingest.parse.values import as_numpy

OTHERS, UNNAMED, NOT_FOUND = "(other)", "(unnamed)", "(not found)"
# A bucket is 2% wide, and a percentile is off by no more.
_BUCKETS_PER_OCTAVE = 32
_BUCKETS = 64 * _BUCKETS_PER_OCTAVE
_KEYS = ["name", "device", "bucket", "ending"]
_SUMS = ["jobs", "nanoseconds", "in_service"]
_MAX_NAMES, _MAX_ROWS = 20_000, 400_000
# A path that is never found is a route only if it has this share of the requests. The rest are probes and typos.
_MIN_SHARE_NOT_FOUND = 0.01


@dataclass(frozen=True)
class Naming:
    """`name` is given the table's `columns`, in their order."""

    columns: tuple[str, ...]
    name: Callable[..., Names]
    is_sql: bool = False


class Ending(IntEnum):
    SERVED = 0
    NOT_FOUND = 1
    FAILED = 2
    DROPPED = 3


@dataclass
class NameTally:
    """Its tables have the `jobs` and their `nanoseconds` by name, device, bucket of time and ending.

    `in_service` is the part of that time from their starts, and NaN where one has none. `are_jobs` holds while no row
    may be one of a job's several visits.
    """

    are_jobs: bool = True
    _tables: list[pa.Table] = field(default_factory=list)

    def add(self, names: Names, devices: Sequence[str], visits: Rows, endings: Array, chosen: Array) -> None:
        """Only visits that are whole count. `devices` are the names of their codes."""
        begin = np.where(visits["arrival"] == NONE, visits["start"], visits["arrival"])
        if not (chosen := chosen & (begin != NONE) & (visits["end"] != NONE)).any():
            return
        distinct = names[0].dictionary_encode()
        jobs = np.bincount(as_numpy(distinct.indices)[names[1][chosen]], minlength=len(distinct.dictionary))
        distinct = thinned(distinct.dictionary, jobs).take(distinct.indices).dictionary_encode()
        name, lasts = as_numpy(distinct.indices)[names[1][chosen]], (visits["end"] - begin)[chosen].astype(float)
        in_service = np.where(visits["start"] == NONE, np.nan, visits["end"] - visits["start"])
        bucket = (np.log2(lasts.clip(1)) * _BUCKETS_PER_OCTAVE).astype(np.intp)
        ending = np.where(visits["dropped"], Ending.DROPPED, endings)[chosen]
        sizes = (len(distinct.dictionary), len(devices), _BUCKETS, len(Ending))
        keys = pa.array(np.ravel_multi_index((name, visits["device"][chosen], bucket, ending), sizes))
        keys = keys.dictionary_encode()
        name, device, bucket, ending = np.unravel_index(as_numpy(keys.dictionary), sizes)
        columns = {
            "name": distinct.dictionary.take(name),
            "device": pa.array(devices, pa.string()).take(device),
            "bucket": bucket.astype(np.int16),
            "ending": ending.astype(np.int8),
            "jobs": np.bincount(as_numpy(keys.indices)),
            "nanoseconds": np.bincount(as_numpy(keys.indices), lasts),
            "in_service": np.bincount(as_numpy(keys.indices), in_service[chosen]),
        }
        self._take([pa.table(columns)])

    def merge(self, later: "NameTally") -> None:
        self.are_jobs &= later.are_jobs
        self._take(later._tables)

    def _take(self, tables: list[pa.Table]) -> None:
        self._tables += tables
        if len(self._tables) < 2 or sum(map(len, self._tables)) <= _MAX_ROWS:
            return
        table = _summed(pa.concat_tables(self._tables))
        if len(table) > _MAX_ROWS // 2 or len(pc.unique(table["name"])) > _MAX_NAMES:
            table = _with_rest_as_one(_folded(table))
        self._tables = [table]

    def finish(self) -> pa.Table | None:
        """With the names that the report gives. None if no job had one."""
        if not self._tables or not any(pc.not_equal(each["name"], "").to_numpy().any() for each in self._tables):
            return None
        table = _folded(_summed(pa.concat_tables(self._tables)))
        table = _renamed(table, lambda name: name.replace(VARIED, ID) or UNNAMED)
        found = {each.name for each in _usages(table) if each.jobs}
        totals = table.group_by("name", use_threads=False).aggregate([("jobs", "sum")]).to_pydict()
        least = _MIN_SHARE_NOT_FOUND * sum(totals["jobs_sum"])
        found |= {name for name, jobs in zip(totals["name"], totals["jobs_sum"], strict=True) if jobs >= max(least, 2)}
        return _renamed(table, lambda name: name if name in found else NOT_FOUND)


def _summed(table: pa.Table) -> pa.Table:
    sums = table.group_by(_KEYS, use_threads=False).aggregate([(each, "sum") for each in _SUMS])
    return sums.rename_columns([name.removesuffix("_sum") for name in sums.column_names]).select(table.column_names)


def _renamed(table: pa.Table, rename: Callable[[str], str]) -> pa.Table:
    names = table["name"].combine_chunks().dictionary_encode()
    new = pa.array(list(map(rename, names.dictionary.to_pylist())), pa.string())
    return _summed(table.set_column(0, "name", new.take(names.indices)))


def _usages(table: pa.Table) -> list[Usage]:
    names = table["name"].combine_chunks().dictionary_encode()
    jobs = table["jobs"].to_numpy() * (table["ending"].to_numpy() != Ending.NOT_FOUND)
    logs = table["bucket"].to_numpy() / _BUCKETS_PER_OCTAVE
    sums = (np.bincount(as_numpy(names.indices), jobs * logs**power).tolist() for power in range(3))
    return list(map(Usage, names.dictionary.to_pylist(), *sums))


def _folded(table: pa.Table) -> pa.Table:
    folded = fold_routes(_usages(table))
    return _renamed(table, lambda name: folded.get(name, name))


def _with_rest_as_one(table: pa.Table) -> pa.Table:
    """Keeps as many of the names with the most time as there is room for."""
    totals = table.group_by("name", use_threads=False).aggregate([("nanoseconds", "sum"), ([], "count_all")])
    totals = totals.sort_by([("nanoseconds_sum", "descending"), ("name", "ascending")])
    room = min(int(np.searchsorted(np.cumsum(totals["count_all"].to_numpy()), _MAX_ROWS // 2)), _MAX_NAMES)
    kept = set(totals["name"][:room].to_pylist())
    return _renamed(table, lambda name: name if name in kept else OTHERS)
