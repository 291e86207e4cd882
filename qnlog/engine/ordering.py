"""Rows in the order of one column, in bounded memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from qnlog.engine.batch import Batch, Part
from qnlog.engine.kernels import engine
from qnlog.engine.rows import NEVER, NONE, Array, Rows, order_by, take
from qnlog.engine.spool import Spool

ROWS_PER_CHUNK = 250_000
# A batch is read once for each range that it reaches into. Beyond this many times, a shuffle is quicker.
MAX_READINGS = 16
_ROWS_AS_COSTLY_AS_A_READING = 20_000


@contextmanager
def ranges(batches: Sequence[Batch], key: str, *columns: str) -> Iterator[list[Part]]:
    """Parts in ascending ranges of `key`, none empty. All the rows that share a key are in one, in no set order."""
    bounds = _bounds(batches, key, engine().task_scale * ROWS_PER_CHUNK)
    cost = np.array([max(batch.size, _ROWS_AS_COSTLY_AS_A_READING) for batch in batches])
    readings = np.array([len(_reach(batch, key, bounds)) for batch in batches])
    with Spool() as shuffled:
        if (cost * readings).sum() > MAX_READINGS * cost.sum():
            engine().shuffle([Part((batch,), columns) for batch in batches], key, bounds, shuffled)
            batches = shuffled.stored
        members: list[list[Batch]] = [[] for _ in range(len(bounds) + 1)]
        for batch in batches:
            for number in _reach(batch, key, bounds):
                members[number].append(batch)
        limits = zip([NONE, *bounds.tolist()], [*(bounds - 1).tolist(), NEVER], strict=True)
        yield [Part(tuple(own), columns, key, *ends) for own, ends in zip(members, limits, strict=True) if own]


def in_order(spool: Spool, key: str) -> Iterator[Rows]:
    """The ranges, each sorted, for work that cannot be shared out."""
    with ranges(spool.stored, key) as parts:
        for part in parts:
            yield sorted_by(part.read(), key)


def sorted_by(rows: Rows, key: str) -> Rows:
    return take(rows, order_by(rows[key])) if (rows[key][1:] < rows[key][:-1]).any() else rows


def _bounds(batches: Sequence[Batch], key: str, rows: int) -> Array:
    """The least key of each range but the first. Each is a key that some row has."""
    if not batches:
        return np.array([], np.int64)
    samples = [batch.keys[key].sample for batch in batches]
    weights = [np.full(len(each), batch.size / len(each)) for each, batch in zip(samples, batches, strict=True)]
    keys = np.concatenate(samples).astype(np.int64)
    order = np.argsort(keys, kind="stable")
    chunk = np.cumsum(np.concatenate(weights)[order]) // (rows + 1)
    bounds = np.unique(keys[order][1:][np.diff(chunk) > 0])
    return bounds[bounds > keys.min()]


def _reach(batch: Batch, key: str, bounds: Array) -> range:
    first, last = np.searchsorted(bounds, [batch.keys[key].least, batch.keys[key].most], side="right")
    return range(first, last + 1)
