"""Something that a table's first rows show, and that is found out only if a row turns out to need it."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, Generic, TypeVar

from qnlog.ingest.table.raw_table import Table

Found = TypeVar("Found")


class Deferred(Generic[Found]):
    """It saves parsing the first block of each rotated file twice. A worker is sent the value itself."""

    def __init__(self, find: Callable[[Table], Found], table: Table) -> None:
        # The copy's first rows are not kept.
        self._find, self._lock = cache(lambda: find(replace(table))), threading.Lock()

    def __call__(self) -> Found:
        with self._lock:
            return self._find()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_itself, self())


def _itself(found: Found) -> Found:
    return found
