"""How the command behaves as a process."""

import atexit
import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import FrameType

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


@contextmanager
def ending_cleanly() -> Iterator[None]:
    """Makes `kill` act as Ctrl-C does, so that working files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A shell has its background jobs ignore Ctrl-C.
    stops = [signal.SIGTERM, *[signal.SIGINT] * (signal.getsignal(signal.SIGINT) is signal.default_int_handler)]
    before = {stop: signal.signal(stop, _interrupt) for stop in stops}
    try:
        yield
    finally:
        for stop, handler in before.items():
            signal.signal(stop, handler)


def _interrupt(stop: int, frame: FrameType | None) -> None:
    """While a lock is being taken or given up, it would stay locked, and other threads would wait for it for ever."""
    if frame and frame.f_code in (threading.Condition.__enter__.__code__, threading.Condition.__exit__.__code__):
        threading.Timer(0.01, os.kill, (os.getpid(), stop)).start()
    else:
        raise KeyboardInterrupt


@cache
def tune_for_one_run() -> None:
    """To be called before NumPy is imported. Together these save a fifth of a short run."""
    # Its threads take a while to start, and then spin on the cores that reading needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A huge page would take back memory that was given up on either side of an array.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # The libraries' objects would be searched for cycles again and again, and once more on leaving.
    gc.set_threshold(30_000)
    atexit.register(gc.freeze)
    # A thread that leaves a compiled loop would wait for up to 5 ms to go on, with its core idle.
    sys.setswitchinterval(0.0005)
    # glibc hands each batch's arrays back to the kernel, and they would have to be faulted in again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
        # Each thread would keep its own freed arrays, which no other could use.
        mallopt(_M_ARENA_MAX, 1)


class _HidesPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def keep_arrow_from_loading_pandas() -> None:
    """Arrow loads it once, only to see whether a list is a Series. It looks again if pandas is really needed."""
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _HidesPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)
