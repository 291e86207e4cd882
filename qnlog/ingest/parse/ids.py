"""Columns of ids, as numbers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NONE, Array
from qnlog.ingest.parse.text_loops import MAX_DIGITS, whole_numbers
from qnlog.ingest.parse.values import as_numpy, distinct, is_blank


def as_ids(column: pa.Array) -> Array:
    """int64 ids: whole numbers as themselves, so that a log in id order needs no sort, and other text hashed."""
    if pa.types.is_integer(column.type):
        numbers = as_numpy(column.drop_null() if column.null_count else column)
        if numbers.min(initial=0) >= 0 and numbers.max(initial=0) < 10**18:
            return (
                as_numpy(column.cast(pa.int64()).fill_null(NONE))
                if column.null_count
                else numbers.astype(np.int64, copy=False)
            )
    if (plain := whole_numbers(column)) is not None:
        return plain
    text, rows = distinct(column)
    length = pc.binary_length(text)
    is_long = pc.or_(pc.and_(pc.starts_with(text, "0"), pc.greater(length, 1)), pc.greater(length, MAX_DIGITS))
    is_number = pc.and_not(pc.ascii_is_decimal(text), is_long)
    ids = as_numpy(pc.if_else(is_number, text, "0").cast(pa.int64())).copy()
    if is_number.false_count:
        from pandas.util import hash_array

        names = text.filter(pc.invert(is_number))
        hashes = -1 - (hash_array(as_numpy(names), categorize=False) >> np.uint64(2)).astype(np.int64)
        ids[~as_numpy(is_number)] = np.where(is_blank(names), NONE, hashes)
    return ids.take(rows)
