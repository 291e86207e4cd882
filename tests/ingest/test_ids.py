"""Ids of text, as numbers."""

import numpy as np
import pyarrow as pa
from pandas.util import hash_array

from qnlog.engine.rows import NONE
from qnlog.ingest.parse.ids import as_ids


def test_text_is_hashed_as_pandas_hashes_it():
    names = [
        *("0123456789abcdef"[:length] * times for length in range(2, 17) for times in (1, 19)),
        "é",
        "1" * 19,
        "-7",
    ]
    expected = -1 - (hash_array(np.array(names, object), categorize=False) >> np.uint64(2)).astype(np.int64)
    assert as_ids(pa.array(["sliced off", *names])[1:]).tolist() == expected.tolist()


def test_numbers_among_text_stay_themselves_and_blanks_are_none():
    ids = as_ids(pa.array(["a", " 17 ", "0", "9" * 18, None, "", "-", "NULL", "<NA>"]))
    assert ids[1:].tolist() == [17, 0, 10**18 - 1, *[NONE] * 5]
    assert as_ids(pa.array([None, ""])).tolist() == [NONE, NONE]
