"""Compiled loops against NumPy and plain Python."""

import numpy as np
import pyarrow as pa
import pytest

from qnlog.engine.grouping import Groups
from qnlog.engine.rows import NEVER, NONE
from qnlog.engine.searching import places_in
from qnlog.ingest.parse.text_loops import whole_numbers
from qnlog.ingest.parse.values import map_names


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("kind", [int, float])
def test_places_are_those_of_searchsorted(side, kind):
    random = np.random.default_rng(0)
    for length in (0, 1, 2, 7, 300):
        column, values = (
            np.sort(random.integers(50, size=length)).astype(kind),
            random.integers(-3, 53, 400).astype(kind),
        )
        for each in (values, np.sort(values), np.sort(values)[::-1]):
            assert places_in(column, each, side).tolist() == np.searchsorted(column, each, side).tolist()


@pytest.mark.parametrize("rows", [0, 1, 40, 5000])
def test_groups_are_those_of_a_plain_sort(rows):
    random = np.random.default_rng(rows)
    keys = random.choice([NONE, NEVER, 0, *random.integers(NONE, NEVER, 30), *(np.arange(30) << 40)], rows)
    first, second = random.integers(4, size=(2, rows))
    groups = Groups.by(keys)
    assert keys[groups.order[groups.firsts]].tolist() == sorted(set(keys.tolist()))
    assert groups.rows.tolist() == sorted(range(rows), key=keys.__getitem__)
    ordered = groups.sorted_by(first, second, np.zeros(rows, np.int16))
    assert ordered.rows.tolist() == sorted(range(rows), key=lambda row: (keys[row], first[row], second[row]))


@pytest.mark.parametrize("kinds", [1, 7, 20_000])
def test_names_are_coded_as_a_dictionary_would(kinds):
    names = [f"é{each}" * (each % 4) for each in np.random.default_rng(0).integers(kinds, size=60_000)]
    codes = {name: code for code, name in enumerate(dict.fromkeys(names[3:]))}
    found = map_names(pa.array(names)[3:], lambda distinct: [codes[name] for name in distinct], np.int16)
    assert found.tolist() == [codes[name] for name in names[3:]]


def test_only_plain_digits_are_whole_numbers():
    assert whole_numbers(pa.array(["x", "0", "10", "9" * 18])[1:]).tolist() == [0, 10, 10**18 - 1]
    for odd in ("", "01", "1 ", "-1", "1.0", "9" * 19, None):
        assert whole_numbers(pa.array(["1", odd])) is None
