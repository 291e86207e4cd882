"""Keeps small what the allocators hold beyond the memory that is in use."""

import ctypes
import mmap
import sys

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import Array


def give_back_freed_memory() -> None:
    """Each thread and library keeps its own, so the next stage could not reuse it."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)


def untouched_zeros(length: int, kind: np.dtype) -> Array:
    """They take memory only once written. NumPy's may be in memory that was freed, all of which it then clears."""
    return np.frombuffer(mmap.mmap(-1, max(length, 1) * kind.itemsize, access=mmap.ACCESS_COPY), kind, length)
