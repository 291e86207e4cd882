"""The progress bar and Ctrl-C, on real processes."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import pytest

from qnlog.cli.process import ending_cleanly
from tests.support.simulated import as_events, two_tiers

pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
# Small pieces and slow tasks stand in for a large log.
SLOWLY = """
import sys, time
from qnlog.cli import main
from qnlog.ingest.files import line_marks
from qnlog.engine import kernels
from qnlog.engine import progress
line_marks.BYTES_PER_BLOCK, progress.QUIET_SECONDS, run, pause = 2000, 0, kernels.Task.__call__, float(sys.argv.pop(1))
kernels.Task.__call__ = lambda *given: time.sleep(pause) or run(*given)
main()
"""


def start(stderr, pause):
    as_events(two_tiers(0, 200)).to_csv("log.csv", index=False, encoding="utf-16")
    Path("tmp").mkdir()
    words = [sys.executable, "-c", SLOWLY, pause, "measure", "log.csv", "--out", "out.csv"]
    return subprocess.Popen(words, stderr=stderr, env=os.environ | {"TMPDIR": str(Path("tmp").resolve())})


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_terminal_shows_progress_and_a_stop_leaves_nothing(stop):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    process, shown = start(terminal, "0.5"), b""
    os.close(terminal)
    while b"Reading" not in shown:
        shown += os.read(screen, 1000)
    assert list(Path("tmp").iterdir())
    process.send_signal(stop)
    while b"Error: interrupted." not in shown:
        shown += os.read(screen, 1000)
    assert process.wait() == 2
    assert (list(Path("tmp").iterdir()), Path("out.csv").exists()) == ([], False)
    os.close(screen)


def test_a_pipe_gets_no_progress():
    process = start(subprocess.PIPE, "0.02")
    assert (process.communicate()[1], process.returncode) == (b"", 0)


def test_a_stop_that_comes_while_a_lock_is_being_taken_waits_until_the_lock_can_be_given_up():
    steps = []

    class Lock:
        acquire = release = locked = None
        __enter__ = staticmethod(partial(signal.raise_signal, signal.SIGTERM))

        def __exit__(self, *_):
            steps.append("given up")

    with pytest.raises(KeyboardInterrupt), ending_cleanly(), threading.Condition(Lock()):
        time.sleep(30)
    assert steps == ["given up"]
