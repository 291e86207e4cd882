"""Work that goes on in another thread meanwhile. It gains only where NumPy or a compiled loop does most of it."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, Self, TypeVar

Result = TypeVar("Result")


class Beside:
    """One thread, which takes its work in turn. Leaving waits for what it has begun, and drops the rest."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "qnlog-beside")

    def start(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        return self._thread.submit(copy_context().run, work, *arguments)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(cancel_futures=True)
