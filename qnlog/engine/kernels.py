"""Runs kernels. A kernel takes a part's rows and some spools to fill, and returns a small summary that merges."""

import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from qnlog.engine.batch import Batch, Part
from qnlog.engine.progress import counted
from qnlog.engine.rows import Array, Rows, take
from qnlog.engine.spool import Spool

Summary = TypeVar("Summary")
# Each thread holds a batch and its temporaries, so their number bounds memory.
_MAX_THREADS = 4
_MAX_BUCKETS = 100


@dataclass(frozen=True)
class Task(Generic[Summary]):
    """With no `part`, the kernel reads its own input."""

    kernel: Callable[..., Summary]
    part: Part | None = None

    def __call__(self, spools: Sequence[Spool]) -> tuple[Summary, list[list[Batch]]]:
        summary = self.kernel(self.part.read(), *spools) if self.part else self.kernel(*spools)
        return summary, [spool.stored for spool in spools]


class Taker(Protocol):
    def add(self, rows: Rows) -> None: ...


class Engine(Protocol):
    """Where each task has a higher cost of its own, it is given `task_scale` times the rows."""

    task_scale: int

    def lanes(self) -> int:
        """How many states it can fold side by side."""

    def run(
        self, tasks: Iterable[Task[Summary]], outputs: Sequence[Spool]
    ) -> Generator[tuple[Summary, list[list[Batch]]], None, None]:
        """In the tasks' order: each one's summary, and the batches that it made for each output."""

    def fold(self, states: Sequence[Taker], tasks: Iterable[Task[list[Rows]]]) -> list[Any]:
        """The states, or copies of them, once each has been given its own rows of each task in turn."""

    def shuffle(self, parts: Sequence[Part], key: str, bounds: Array, into: Spool) -> None:
        """Moves the rows so that each batch lies within few of the ranges that `bounds` divide."""


class Threads:
    """NumPy and Arrow release the interpreter's lock, so threads use every core without copying rows."""

    task_scale = 1

    def lanes(self) -> int:
        return 1

    def run(
        self, tasks: Iterable[Task[Summary]], outputs: Sequence[Spool]
    ) -> Generator[tuple[Summary, list[list[Batch]]], None, None]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = min(cores, _MAX_THREADS)
        pool = ThreadPoolExecutor(threads, "qnlog")
        pending: deque[Future[Any]] = deque()
        try:
            for task in tasks:
                pending.append(pool.submit(task, [spool.branch() for spool in outputs]))
                if len(pending) > threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def fold(self, states: Sequence[Taker], tasks: Iterable[Task[list[Rows]]]) -> list[Any]:
        for shares, _ in self.run(tasks, ()):
            for state, rows in zip(states, shares, strict=True):
                state.add(rows)
        return list(states)

    def shuffle(self, parts: Sequence[Part], key: str, bounds: Array, into: Spool) -> None:
        """Deals the rows into buckets. With too many ranges for one deal, each bucket is dealt again."""
        width = 1 if len(bounds) < _MAX_BUCKETS else math.isqrt(len(bounds)) + 1
        coarse = bounds[width - 1 :: width]
        with Spool() as scratch:
            buckets = [(into if width == 1 else scratch).branch() for _ in range(len(coarse) + 1)]
            fill("Sorting", partial(_deal, key, coarse), parts, *buckets)
            for number, bucket in enumerate(buckets):
                if width == 1:
                    into.stored += bucket.stored
                    continue
                joined = [Part(tuple(bucket.stored[at : at + width])) for at in range(0, len(bucket.stored), width)]
                self.shuffle(joined, key, bounds[number * width : (number + 1) * width - 1], into)


def _deal(key: str, bounds: Array, rows: Rows, *buckets: Spool) -> None:
    bucket = np.searchsorted(bounds, rows[key], side="right").astype(np.int16)
    rows, ends = take(rows, np.argsort(bucket, kind="stable")), np.bincount(bucket, minlength=len(buckets)).cumsum()
    for spool, first, end in zip(buckets, [0, *ends], ends, strict=False):
        spool.append(take(rows, slice(first, end)))


_engine: ContextVar[Engine | None] = ContextVar("engine", default=None)


def engine() -> Engine:
    return _engine.get() or Threads()


@contextmanager
def using(chosen: Engine) -> Iterator[None]:
    """Within it, kernels run on that engine."""
    token = _engine.set(chosen)
    try:
        yield
    finally:
        _engine.reset(token)


def run(label: str, tasks: Sequence[Task[Summary]], *outputs: Spool) -> Iterator[Summary]:
    """The summaries, in order. `outputs` are whole once the last has been taken."""
    for summary, made in counted(engine().run(tasks, outputs), label, len(tasks)):
        for spool, batches in zip(outputs, made, strict=True):
            spool.stored += batches
        yield summary


def each(label: str, kernel: Callable[..., Summary], parts: Iterable[Part], *outputs: Spool) -> Iterator[Summary]:
    return run(label, [Task(kernel, part) for part in parts], *outputs)


def fill(label: str, kernel: Callable[..., None], parts: Iterable[Part], *outputs: Spool) -> None:
    for _ in each(label, kernel, parts, *outputs):
        pass


def fold(label: str, states: Sequence[Taker], kernel: Callable[[Rows], list[Rows]], parts: Sequence[Part]) -> list[Any]:
    """For work that takes the parts in turn. The kernel makes rows for each state of each part, in any order."""
    return engine().fold(states, counted((Task(kernel, part) for part in parts), label, len(parts)))
