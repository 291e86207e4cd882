"""Runs kernels on a Dask cluster. Their rows stay on the workers, and only summaries come back."""

import logging
import pickle
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from qnlog.engine.batch import Batch, InMemory, Part
from qnlog.engine.kernels import Summary, Taker, Task
from qnlog.engine.rows import Array, Rows
from qnlog.engine.spool import Spool
from qnlog.errors import QnlogError

if TYPE_CHECKING:
    import pandas as pd

SECONDS_TO_CONNECT = 5
SECONDS_WITHOUT_WORKERS = 30
# Tasks are handed over in groups, as each handing over costs the scheduler more than a task does.
_TASKS_A_THREAD_IN_A_GROUP = 4
_RANGE = "_range"
# What a task leaves on its worker: the rows of each output, in containers that Dask can weigh and spill, and the rest.
Made = tuple[list[list[Rows]], bytes]
# Each lane costs the scheduler a task for each part.
_MAX_LANES = 8


@contextmanager
def connect(address: str) -> Iterator["Cluster"]:
    try:
        import dask
        import distributed
        from distributed.comm import CommClosedError
    except ImportError as error:
        raise QnlogError("--scheduler needs Dask. Install qnlog with its extra: pip install '.[cluster]'.") from error

    # Its logs would repeat, with tracebacks, what the errors below say.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    limits = {"distributed.comm.timeouts.connect": f"{SECONDS_TO_CONNECT}s"}
    with dask.config.set(limits | {"distributed.admin.large-graph-warning-threshold": "1GB"}):
        try:
            client = distributed.Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise QnlogError(
                f"--scheduler: no Dask scheduler answers at {address} ({error}). Start one with dask scheduler, and "
                "give its address, such as tcp://127.0.0.1:8786."
            ) from error
        try:
            with client.as_current():
                yield Cluster(client, address)
        except distributed.KilledWorker as error:
            raise QnlogError(f"Workers of {address} keep dying at one task. Give each more memory.") from error
        except Exception as error:
            # What a closed client raises differs from one version of Dask to the next.
            if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
                raise
            raise QnlogError(
                f"The scheduler at {address} was lost during the run. Restart it and run again."
            ) from error
        finally:
            client.close(timeout=SECONDS_TO_CONNECT)


@dataclass(frozen=True)
class _OnWorker:
    """If its worker dies, Dask runs the task again."""

    cluster: "Cluster"
    made: Any
    output: int
    number: int

    def read(self, columns: tuple[str, ...], rows: slice) -> Rows:
        return self.cluster.result(self.cluster.submit(_fetch, self.made, self.output, self.number, columns, rows))


class Cluster:
    task_scale = 4

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._wait_for_workers(SECONDS_TO_CONNECT)
        self._check_workers()

    def run(
        self, tasks: Iterable[Task[Summary]], outputs: Sequence[Spool]
    ) -> Generator[tuple[Summary, list[list[Batch]]], None, None]:
        pending: deque[tuple[Any, Any]] = deque()
        for group in self._in_groups(tasks):
            made = self._map(partial(_work, len(outputs)), group)
            pending += self._with_accounts(made)
            while len(pending) > len(group):
                yield self._collect(*pending.popleft())
        while pending:
            yield self._collect(*pending.popleft())

    def lanes(self) -> int:
        return min(sum(self._client.nthreads().values()), _MAX_LANES)

    def fold(self, states: Sequence[Taker], tasks: Iterable[Task[list[Rows]]]) -> list[Any]:
        """Each state passes from one task to the next, so that a worker's death loses nothing."""
        # Left to itself, Dask would bring the states together, where their rows are.
        workers = islice(cycle(self._client.nthreads()), len(states))
        homes = [{"workers": worker, "allow_other_workers": True} for worker in workers] or [{}] * len(states)
        latest = [self.submit(pickle.loads, pickle.dumps(each), **at) for each, at in zip(states, homes, strict=True)]
        steps: deque[list[Any]] = deque()
        for group in self._in_groups(tasks):
            made = self._map(_summary_of, group)
            for lane, home in enumerate(homes):
                shares = self._map(itemgetter(lane), made)
                latest[lane] = self.submit(_with_rows, latest[lane], *shares, **home)
            steps.append(self._map(id, latest))
            for step in steps.popleft() if len(steps) > 1 else ():
                self.result(step)
        return [self.result(each) for each in latest]

    def shuffle(self, parts: Sequence[Part], key: str, bounds: Array, into: Spool) -> None:
        import dask.dataframe

        tasks = (Task(partial(_as_frame, key, bounds), part) for part in parts)
        frames = self._map(_summary_of, [self._packed(task) for task in tasks])
        empty = self.result(self.submit(_emptied, frames[0]))
        ordered = dask.dataframe.from_delayed(frames, meta=empty, verify_meta=False).set_index(
            _RANGE, divisions=list(range(len(bounds) + 2)), shuffle_method="p2p"
        )
        partitions = self._client.compute(ordered.to_delayed())
        for made, account in self._with_accounts(self._map(_keep_frame, partitions)):
            into.stored += self._collect(made, account)[1][0]

    def submit(self, function: Any, *arguments: Any, **placing: Any) -> Any:
        return self._client.submit(function, *arguments, pure=False, **placing)

    def result(self, future: Any) -> Any:
        while True:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                if future.status == "error":
                    raise
                self._wait_for_workers(SECONDS_WITHOUT_WORKERS)

    def _map(self, function: Any, arguments: Sequence[Any]) -> list[Any]:
        return list(self._client.map(function, arguments, pure=False))

    def _in_groups(self, tasks: Iterable[Task[Summary]]) -> Iterator[list[list[Any]]]:
        """Each task is packed."""
        remaining, most = iter(tasks), _TASKS_A_THREAD_IN_A_GROUP * max(sum(self._client.nthreads().values()), 1)
        while group := [self._packed(task) for task in islice(remaining, most)]:
            yield group

    def _packed(self, task: Task[Summary]) -> list[Any]:
        """The task as bytes, so that Dask does not look inside it, and then the results that it reads."""
        import cloudpickle

        batches = task.part.batches if task.part else ()
        remote = {place: batch.store for place, batch in enumerate(batches) if isinstance(batch.store, _OnWorker)}
        if task.part:
            bare = (replace(each, store=InMemory({})) if at in remote else each for at, each in enumerate(batches))
            task = replace(task, part=replace(task.part, batches=tuple(bare)))
        places = [(place, store.output, store.number) for place, store in remote.items()]
        return [cloudpickle.dumps((task, places)), *(store.made for store in remote.values())]

    def _with_accounts(self, made: list[Any]) -> Iterator[tuple[Any, Any]]:
        return zip(made, self._map(_account_of, made), strict=True)

    def _collect(self, made: Any, account: Any) -> tuple[Any, list[list[Batch]]]:
        summary, outputs = pickle.loads(self.result(account))
        return summary, [
            [replace(batch, store=_OnWorker(self, made, output, number)) for number, batch in enumerate(batches)]
            for output, batches in enumerate(outputs)
        ]

    def _wait_for_workers(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self._client.nthreads():
            if time.monotonic() > deadline:
                raise QnlogError(
                    f"The scheduler at {self._address} has no workers. Start some with dask worker {self._address}."
                )
            time.sleep(0.2)

    def _check_workers(self) -> None:
        from qnlog.version import __version__

        def installed() -> str | None:
            try:
                return str(__import__("qnlog").__version__)
            except ImportError:
                return None

        for worker, version in self._client.run(installed, on_error="ignore").items():
            if version != __version__:
                raise QnlogError(
                    f"The worker at {worker} has {f'qnlog {version}' if version else 'no qnlog'}. "
                    f"Install qnlog {__version__} there, with its cluster extra."
                )


def _unpacked(packed: Sequence[Any]) -> Task[Any]:
    (task, places), inputs = pickle.loads(packed[0]), packed[1:]
    if task.part is None:
        return task
    batches = list(task.part.batches)
    for (place, output, number), made in zip(places, inputs, strict=True):
        batches[place] = replace(batches[place], store=InMemory(made[0][output][number]))
    return replace(task, part=replace(task.part, batches=tuple(batches)))


def _work(outputs: int, packed: Sequence[Any]) -> Made:
    return _made(*_unpacked(packed)([Spool(may_spill=False) for _ in range(outputs)]))


def _made(summary: object, outputs: list[list[Batch]]) -> Made:
    bare = [[replace(batch, store=InMemory({})) for batch in batches] for batches in outputs]
    return [[batch.read() for batch in batches] for batches in outputs], pickle.dumps((summary, bare))


def _summary_of(packed: Sequence[Any]) -> Any:
    return _unpacked(packed)([])[0]


def _with_rows(state: Taker, *parts: Rows) -> Taker:
    """A copy, as Dask may run a task again."""
    state = deepcopy(state)
    for rows in parts:
        state.add(rows)
    return state


def _account_of(made: Made) -> bytes:
    return made[1]


def _fetch(made: Made, output: int, number: int, columns: tuple[str, ...], rows: slice) -> Rows:
    return InMemory(made[0][output][number]).read(columns, rows)


def _as_frame(key: str, bounds: Array, rows: Rows) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(dict(sorted(rows.items())) | {_RANGE: np.searchsorted(bounds, rows[key], side="right")})


def _emptied(frame: "pd.DataFrame") -> "pd.DataFrame":
    return frame.iloc[:0]


def _keep_frame(frame: "pd.DataFrame") -> Made:
    spool = Spool(may_spill=False)
    spool.append({str(name): column.to_numpy() for name, column in frame.items()})
    return _made(None, [spool.stored])
