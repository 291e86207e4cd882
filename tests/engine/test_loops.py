"""Compiled loops against NumPy and plain Python, and the machine code that is kept for them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from qnlog.engine.grouping import Groups
from qnlog.engine.rows import NEVER, NONE
from qnlog.engine.searching import places_in
from qnlog.ingest.parse.text_loops import whole_numbers
from qnlog.ingest.parse.values import map_names
from tests.support.paths import SAMPLES

LOOP = """
import sys
import numpy as np
from qnlog.compiling import before_compiling, compiled
from factor import FACTOR

@compiled(fills=1)
def scale(values, by) -> None:
    for row in range(len(values)):
        values[row] *= FACTOR * by[row]

before_compiling.append(lambda: print("compiling", end=" "))
scale(values := np.array([1, 2]), np.array([5, 0, 7])[::2])
print(values.tolist(), "numba" in sys.modules)
"""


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


def test_machine_code_is_reused_until_it_is_damaged_or_a_constant_changes():
    def run(factor):
        Path("factor.py").write_text(f"FACTOR = {factor}")
        environment = os.environ | {"NUMBA_CACHE_DIR": "kept"}
        return subprocess.run([sys.executable, "-B", "loop.py"], env=environment, capture_output=True, text=True).stdout

    Path("loop.py").write_text(LOOP)
    assert run(2) == "compiling [10, 28] True\n"
    assert run(2) == "[10, 28] False\n"
    (kept,) = Path("kept").rglob("*.o")
    kept.write_bytes(kept.read_bytes()[:-40])
    assert run(2) == "compiling [10, 28] True\n"
    assert run(3) == "compiling [15, 42] True\n"


def test_a_report_needs_no_numba_once_its_loops_are_compiled(report):
    report(log := SAMPLES / "three-tier.csv")
    code = f"import sys, qnlog; qnlog.analyze({str(log)!r}); print('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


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
