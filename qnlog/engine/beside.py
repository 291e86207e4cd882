"""Work that goes on in another thread meanwhile. It gains only where NumPy or a compiled loop does most of it."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any, Self, TypeVar

from qnlog.engine.kernels import Task, Threads

Result = TypeVar("Result")


class Beside:
    """With one thread, work is done in turn. Leaving waits for what it has begun, and drops the rest."""

    def __init__(self, threads: int = 1) -> None:
        self._pool = ThreadPoolExecutor(threads, "qnlog-beside")

    def start(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        return self._pool.submit(copy_context().run, work, *arguments)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)


def ahead(items: Iterator[Result]) -> Iterator[Result]:
    """Each is made while the one before is used. None may be None."""
    with Beside() as beside:
        coming = beside.start(next, items, None)
        while (item := coming.result()) is not None:
            coming = beside.start(next, items, None)
            yield item


def side_by_side(work: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """As `map`, on two threads. More gain little, as the work around the loops holds the interpreter."""
    with Beside(threads=2) as beside:
        return [each.result() for each in [beside.start(work, *own) for own in zip(*arguments, strict=True)]]


def on_each_core(work: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """As `map`, on this machine's threads whatever the engine."""
    tasks = [Task(partial(work, *own)) for own in zip(*arguments, strict=True)]
    # A single one stays on this thread, where Ctrl-C stops it at once.
    return [tasks[0].kernel()] if len(tasks) == 1 else [result for result, _ in Threads().run(tasks, ())]
