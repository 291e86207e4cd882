"""Keeps small what the allocators hold beyond the memory that is in use."""

import ctypes
import mmap
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import Array

_LARGE = 480 * 10**6


def give_back_freed_memory() -> None:
    """Each thread and library keeps its own, so the next stage could not reuse it."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)


def untouched_zeros(length: int, kind: np.dtype) -> Array:
    """They take memory only once written. NumPy's may be in memory that was freed, all of which it then clears."""
    return np.frombuffer(mmap.mmap(-1, max(length, 1) * kind.itemsize, access=mmap.ACCESS_COPY), kind, length)


def give_back_if_large() -> None:
    """What is given back has to be faulted in again, which a process with memory to spare need not pay for."""
    with suppress(OSError):
        if int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE < _LARGE:
            return
    give_back_freed_memory()
