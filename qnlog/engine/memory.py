"""Memory that was freed, but that the allocators still hold."""

import ctypes
import sys

import pyarrow as pa


def give_back_freed_memory() -> None:
    """Each thread and library keeps its own, so the next stage could not reuse it."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        malloc_trim(0)
