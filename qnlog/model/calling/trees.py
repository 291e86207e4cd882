"""The trees of calls to replay."""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnlog.model.exceptions import MAX_TRIES, ModelError
from qnlog.model.replaying.trace import Places, checked_column
from qnlog.model.weights import Floats

NO_CALLER = -1
_BY_CALL = {
    "service": np.int32,
    "work": np.float64,
    "delay": np.float64,
    "transit": np.float64,
    "reply_transit": np.float64,
    "is_detached": np.bool_,
    "timeout": np.float64,
    "tries": np.int32,
    "replica": np.int32,
}


class Calls:
    """Trees of calls. `caller` is the number of the call that makes each, or -1 for a request from outside.

    The other arguments have a value for each call, or one for all. A caller makes its calls in the order given: each
    once it has had `after` replies, and then worked for `delay`. By default that is one after another; calls with the
    same `after` run in parallel. A call takes `transit` to reach the queue of its `service`. Once it has all its own
    replies it does `work`, and its reply takes `reply_transit`. One that `is_detached` is not waited for.

    A caller gives up after `timeout`, and calls again until it has had its `tries`. The service goes on with the call
    all the same. `replica` is for a service that takes it as given.
    """

    service: NDArray[np.int32]
    work: Floats
    delay: Floats
    transit: Floats
    reply_transit: Floats
    is_detached: NDArray[np.bool_]
    timeout: Floats
    tries: NDArray[np.int32]
    replica: NDArray[np.int32]

    def __init__(
        self,
        caller: ArrayLike,
        service: ArrayLike,
        work: ArrayLike,
        *,
        after: ArrayLike | None = None,
        delay: ArrayLike = 0.0,
        transit: ArrayLike = 0.0,
        reply_transit: ArrayLike = 0.0,
        is_detached: ArrayLike = False,
        timeout: ArrayLike = np.inf,
        tries: ArrayLike = 1,
        replica: ArrayLike = 0,
    ) -> None:
        given = locals()
        self.caller = np.array(caller, np.intp, ndmin=1)
        count = len(self.caller)
        if not count or ((self.caller < NO_CALLER) | (self.caller >= np.arange(count))).any():
            raise ModelError("caller will not do. Give each call the number of an earlier one, or -1.")
        for name, kind in _BY_CALL.items():
            setattr(self, name, checked_column(name, given[name], kind, count))
        if not np.isfinite(self.work + self.delay + self.transit + self.reply_transit).all():
            raise ModelError("work, delay and the transits must be finite. Correct them.")
        if not (self.timeout > 0).all() or not ((self.tries >= 1) & (self.tries <= MAX_TRIES)).all():
            raise ModelError(f"timeout must be above 0, and tries from 1 to {MAX_TRIES}. Correct them.")

        order = np.argsort(self.caller, kind="stable")
        bounds = np.searchsorted(self.caller[order], np.arange(count + 1))
        self.requests: Places = order[: bounds[0]]
        self._made, self._first_made = order, bounds
        awaited = np.concatenate([[0], np.cumsum(~self.is_detached[order])])
        self._awaited = np.diff(awaited[bounds])
        awaited_before = np.zeros(count, np.intp)
        awaited_before[order] = awaited[:-1] - awaited[bounds[self.caller[order]]]
        awaited_before[self.requests] = 0
        self.after: Places = awaited_before if after is None else checked_column("after", after, np.intp, count)
        goes_back = (
            (np.diff(self.after[order]) < 0) & (np.diff(self.caller[order]) == 0) & (self.caller[order][1:] >= 0)
        )
        if goes_back.any() or (self.after > awaited_before)[self.caller >= 0].any():
            raise ModelError("after will not do. It may not fall, or count more replies than earlier calls bring.")

    def __len__(self) -> int:
        return len(self.caller)


def calls_made(calls: Calls) -> tuple[Places, Places, Places]:
    """Returns the calls in order of their callers, where each caller's begin there, and how many it waits for."""
    return calls._made, calls._first_made, calls._awaited


def own_work(calls: Calls) -> Floats:
    """Returns each call's time apart from its calls. Of the delays before parallel calls, the longest counts."""
    made = calls._made[len(calls.requests) :]
    caller, after = calls.caller[made], calls.after[made]
    if not len(made):
        return calls.work
    firsts = np.flatnonzero(np.append(True, (np.diff(caller) != 0) | (np.diff(after) != 0)))
    delays = np.maximum.reduceat((calls.delay * ~calls.is_detached)[made], firsts)
    return calls.work + np.bincount(caller[firsts], delays, len(calls))


def with_columns(calls: Calls, **by_call: NDArray[Any]) -> Calls:
    """Returns the same trees with other times, limits or replicas."""
    other = copy(calls)
    vars(other).update(by_call)
    return other


def topmost(caller: Places) -> Places:
    """Returns the top of each call's tree. For a call whose callers go round in a circle, it is one of them."""
    top = np.where(caller == NO_CALLER, np.arange(len(caller)), caller)
    for _ in range(len(caller).bit_length()):
        if np.array_equal(top, top := top[top]):
            break
    return top
