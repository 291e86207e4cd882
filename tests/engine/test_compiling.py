"""The machine code that is kept for compiled loops, and what happens where it cannot be made, kept or run."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

from qnlog.compiling import fingerprint, keeping
from tests.support.paths import SAMPLES

LOOP = """
import sys
import numpy as np
from qnlog.compiling import before_compiling, compiled, entry_point, inlined, machine_code
from factor import FACTOR

@inlined
def scaled(value):
    return FACTOR * value

@compiled(fills=1)
def scale(values, by) -> None:
    for row in range(len(values)):
        values[row] *= scaled(by[row])

exec(sys.argv[1])
before_compiling.append(lambda: print("compiling", end=" "))
scale(values := np.array([1, 2]), np.array([5, 0, 7])[::2])
if sys.argv[1]:
    scale(np.zeros(1), np.zeros(1))
print(values.tolist(), "numba" in sys.modules)
"""
PR_SET_MDWE, PR_GET_MDWE = 65, 66


def run(factor=2, first=""):
    Path("loop.py").write_text(LOOP)
    Path("factor.py").write_text(f"FACTOR = {factor}")
    environment = os.environ | {"NUMBA_CACHE_DIR": "kept"}
    return subprocess.run([sys.executable, "-B", "loop.py", first], env=environment, capture_output=True, text=True)


def test_machine_code_is_reused_until_it_is_damaged_or_a_constant_changes():
    assert run().stdout == "compiling [10, 28] True\n"
    assert run().stdout == "[10, 28] False\n"
    (kept,) = Path("kept").rglob("*.o")
    kept.write_bytes(kept.read_bytes()[:-40])
    assert run().stdout == "compiling [10, 28] True\n"
    assert run(3).stdout == "compiling [15, 42] True\n"


def test_a_report_needs_no_numba_once_its_loops_are_compiled(report):
    report(log := SAMPLES / "three-tier.csv")
    code = f"import sys, qnlog; qnlog.analyze({str(log)!r}); print('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("change", ["entry_point._OPTIONS['withdrawn'] = True", "machine_code.link = None"])
def test_plain_numba_takes_over_where_compiling_fails_and_that_is_said_once(change):
    result = run(first=change)
    assert result.stdout.endswith("[10, 28] True\n")
    assert result.stderr.count("\n") == result.stderr.count("Numba compiles the inner loops in every run") == 1


def test_where_nothing_can_be_kept_that_is_said_once():
    Path("kept").write_text("a file, and no folder")
    result = run(first="pass")
    assert result.stdout.endswith("[10, 28] True\n")
    assert result.stderr.count("\n") == result.stderr.count("Set NUMBA_CACHE_DIR") == 1


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
@pytest.mark.parametrize(("opened", "mode"), [("kept", 0o777), ("kept/qnlog", 0o775), ("kept/qnlog", 0o1777)])
def test_a_folder_that_others_can_write_to_is_neither_read_nor_written(monkeypatch, opened, mode):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "kept")
    assert keeping.keep("loop", b"code")
    assert keeping.kept("loop") == b"code"
    Path(opened).chmod(mode)
    assert keeping.kept("loop") is None
    assert not keeping.keep("other", b"code")
    assert [each.name for each in Path("kept/qnlog").iterdir()] == ["loop.o"]


def test_where_written_memory_may_not_be_run_there_is_a_message_and_no_crash():
    refuse = f"assert ctypes.CDLL(None).prctl({PR_SET_MDWE}, 1, 0, 0, 0) == 0"
    if sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_GET_MDWE, 0, 0, 0, 0) < 0:
        pytest.skip("needs Linux 6.3, which can refuse that")
    command = [sys.executable, "-c", f"import ctypes; {refuse}; from qnlog.cli import main; main()"]
    result = subprocess.run([*command, "balance", SAMPLES / "three-tier.csv"], capture_output=True, text=True)
    assert result.returncode == 2
    assert result.stderr.startswith("Error: this process may not run memory")
    assert "MemoryDenyWriteExecute=no" in result.stderr


LOW, HIGH, PAIR, SCALAR, settings = 1, 2, (1, 2), np.int32(1), ModuleType("settings")
settings.LIMIT = 1


def uses_constants():
    return LOW + HIGH + PAIR[1] + SCALAR + settings.LIMIT


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"PAIR": (1, 3)}),
        ({}, {"SCALAR": np.int32(2)}),
        ({}, {"SCALAR": np.int64(1)}),
        ({"LOW": 1, "HIGH": 23}, {"LOW": 12, "HIGH": 3}),
        ({"LOW": 1, "HIGH": 1, "SCALAR": 2}, {"HIGH": 2}),
        ({}, {"LIMIT": 2}),
        ({}, {"version": lambda _: "99.0"}),
    ],
)
def test_the_fingerprint_changes_with_each_constant_and_with_numba(monkeypatch, before, after):
    def taken_with(changes):
        for name, value in changes.items():
            monkeypatch.setitem(
                {"LIMIT": vars(settings), "version": vars(fingerprint)}.get(name, globals()), name, value
            )
        return fingerprint.fingerprint(uses_constants, ())

    monkeypatch.setattr(fingerprint, "_tools", fingerprint._tools.__wrapped__)
    assert taken_with(before) == taken_with({}) != taken_with(after)
