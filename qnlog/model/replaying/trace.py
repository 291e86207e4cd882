"""The jobs to replay."""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnlog.model.exceptions import ModelError
from qnlog.model.weights import Floats

Places = NDArray[np.intp]

_BY_VISIT = {
    "service": np.float64,
    "pool": np.int32,
    "gap": np.float64,
    "patience": np.float64,
    "priority": np.int32,
    "size": np.float64,
    "is_aborted": np.bool_,
}
MAX_PRIORITIES = 100


class Jobs:
    """Jobs that arrive at given times, in order, and make `visits` visits each, one after another.

    The other arguments have a value for each visit, or one for all. A visit begins `gap` after the job's last one, at
    the pool numbered `pool`. It waits for `patience` at most, and then holds `size` servers for `service`. The lowest
    `priority` goes first. A job is lost at a visit that it gives up on, or after one that `is_aborted`.
    """

    service: Floats
    pool: NDArray[np.int32]
    gap: Floats
    patience: Floats
    priority: NDArray[np.int32]
    size: Floats
    is_aborted: NDArray[np.bool_]

    def __init__(
        self,
        arrival: ArrayLike,
        service: ArrayLike,
        *,
        visits: ArrayLike = 1,
        pool: ArrayLike = 0,
        gap: ArrayLike = 0.0,
        patience: ArrayLike = np.inf,
        priority: ArrayLike = 0,
        size: ArrayLike = 1.0,
        is_aborted: ArrayLike = False,
    ) -> None:
        given = locals()
        self.arrival = np.array(arrival, float, ndmin=1)
        self.visits = checked_column("visits", visits, np.intp, len(self.arrival))
        if not (np.isfinite(self.arrival).all() and (self.arrival[1:] >= self.arrival[:-1]).all()):
            raise ModelError("arrival must be times in ascending order. Sort the jobs.")
        if not self.visits.all():
            raise ModelError("visits has a job with none. Give each at least one.")
        self._firsts = np.concatenate([[0], np.cumsum(self.visits)])
        for name, kind in _BY_VISIT.items():
            setattr(self, name, checked_column(name, given[name], kind, int(self._firsts[-1])))
        if self.priority.max(initial=0) >= MAX_PRIORITIES or not np.isfinite(self.service + self.gap).all():
            raise ModelError(f"priority must be under {MAX_PRIORITIES}, and service and gap finite. Correct them.")

    def __len__(self) -> int:
        return len(self.arrival)


def firsts_of(jobs: Jobs) -> Places:
    """The number of each job's first visit, and then the count of them all."""
    return jobs._firsts


def by_job(jobs: Jobs, by_visit: Floats) -> Floats:
    return by_visit if len(by_visit) == len(jobs) else np.add.reduceat(by_visit, jobs._firsts[:-1])


def changed(jobs: Jobs, **by_visit: NDArray[Any]) -> Jobs:
    other = copy(jobs)
    vars(other).update(by_visit)
    return other


def chosen(jobs: Jobs, which: Places, arrival: Floats | None = None) -> Jobs:
    """Those jobs, any of them several times, at their own times or new ones."""
    visits = jobs.visits[which]
    rows = which if len(jobs.service) == len(jobs) else runs(jobs._firsts[which], visits)
    return with_visits(jobs, rows, visits, jobs.arrival[which] if arrival is None else arrival)


def with_visits(jobs: Jobs, rows: Places, visits: Places, arrival: Floats) -> Jobs:
    columns = {name: getattr(jobs, name).take(rows) for name in _BY_VISIT}
    return changed(jobs, **columns, arrival=arrival, visits=visits, _firsts=np.concatenate([[0], np.cumsum(visits)]))


def runs(firsts: Places, lengths: Places) -> Places:
    """So many consecutive numbers from each of `firsts`."""
    return np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def checked_column(name: str, values: ArrayLike, kind: Any, length: int) -> NDArray[Any]:
    try:
        column = np.broadcast_to(np.asarray(values), length)
        is_valid = bool((column >= 0).all())
    except (ValueError, TypeError):
        is_valid = False
    if not is_valid:
        raise ModelError(f"{name} will not do. Give one number from 0 up, or {length:,} of them.")
    return np.array(column, kind)
