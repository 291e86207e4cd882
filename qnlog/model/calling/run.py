"""Runs trees of calls through services, and finds the most that they can carry."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnlog.model.calling import call_loop
from qnlog.model.calling.services import Balancing, Service
from qnlog.model.calling.trees import Calls, calls_made, own_work, with_columns
from qnlog.model.exceptions import MAX_USERS, ModelError, check_count
from qnlog.model.replaying.trace import Places, checked_column
from qnlog.model.weights import Floats

_BALANCING = {
    Balancing.RANDOM: call_loop.RANDOM,
    Balancing.IN_TURN: call_loop.IN_TURN,
    Balancing.LEAST_BUSY: call_loop.LEAST_BUSY,
    Balancing.AS_GIVEN: call_loop.AS_GIVEN,
}
# Memory is only reserved for so many, and is used as they come.
_MAX_CALLS_UNDER_WAY = 2_000_000
# So many users for each worker keep a queue at every replica of the limiting pool nearly all the time.
_USERS_PER_WORKER = 4
# Beside so many rounds of the users, the run's beginning and end count for little.
_MIN_ROUNDS = 30
_MIN_CALLS_TO_SATURATE, _MAX_CALLS_TO_SATURATE = 40_000, 2_000_000


class JammedError(ModelError):
    """Some requests could never end."""


@dataclass(frozen=True, eq=False)
class CallReplay:
    """The first arrays are by request. `waits` is its time in queues along its critical path.

    The rest are by service: the `calls` that it took, retries included, their `mean_wait`, and the worker-seconds that
    were `held`. `fullest` is those seconds for each worker of its busiest replica, and 0 where there is no limit.
    """

    arrival: Floats
    end: Floats
    is_lost: NDArray[np.bool_]
    waits: Floats
    calls: Floats
    mean_wait: Floats
    held: Floats
    fullest: Floats

    @property
    def response_times(self) -> Floats:
        """Of the requests that were answered."""
        return (self.end - self.arrival)[~self.is_lost]

    @property
    def lost(self) -> float:
        """As a share of the arrivals."""
        return float(self.is_lost.mean())


def replay_calls(
    calls: Calls,
    services: Sequence[Service],
    arrival: ArrayLike | None = None,
    *,
    trees: ArrayLike | None = None,
    users: int | None = None,
    think_time: ArrayLike = 0.0,
    seed: int = 0,
) -> CallReplay:
    """Runs one request at each time of `arrival`; or else `users` make them in turn, each after `think_time`.

    `trees` numbers the tree of each request, and is each tree once unless given. Raises a `ModelError` if the pools
    deadlock, or millions of calls pile up.
    """
    rows = _requested(calls, trees)
    if calls.service.max() >= len(services):
        raise ModelError(f"service = {calls.service.max()} will not do. Number the {len(services)} services from 0.")
    if (arrival is None) == (users is None):
        raise ModelError("arrival and users both set the amount of work. Give exactly one.")
    if arrival is None:
        users, times = (
            check_count("users", users, 1, MAX_USERS),
            checked_column("think_time", think_time, float, len(rows)),
        )
    elif (times := np.array(arrival, float, ndmin=1)).shape != rows.shape or not (np.diff(times) >= 0).all():
        raise ModelError(f"arrival must be {len(rows):,} times in ascending order, one for each request.")
    if not np.isfinite(times).all():
        raise ModelError("arrival and think_time must be finite. Correct them.")

    pools = [each.pools or (np.inf,) for each in services]
    first_pool, servers = np.cumsum([0, *map(len, pools)]), np.concatenate(pools, dtype=float)
    is_async = np.array([each.is_async for each in services])
    found = call_loop.run_calls(
        call_loop.Requests(times, rows),
        call_loop.CallColumns(
            *calls_made(calls),
            own_work=own_work(calls) if is_async.any() else calls.work,
            **{name: getattr(calls, name) for name in call_loop.CallColumns._fields[3:] if name != "own_work"},
        ),
        call_loop.ServiceColumns(
            first_pool,
            np.array([_BALANCING[Balancing(each.balancing)] for each in services]),
            np.array([each.wrap_up_time for each in services], float),
            is_async,
            servers,
        ),
        users or 0,
        _MAX_CALLS_UNDER_WAY,
        seed,
    )
    if np.isnan(found.end).any():
        raise JammedError("calls hold the workers that their own calls wait for, or pile up without end.")
    taken, waited, held = (np.add.reduceat(each, first_pool[:-1]) for each in found[-3:])
    # Calls that go anywhere even out in the long run, whatever chance did in this one.
    is_even = [each.balancing != Balancing.AS_GIVEN and len(set(each.pools)) == 1 for each in services]
    busiest = np.maximum.reduceat(found.pool_held / servers, first_pool[:-1])
    fullest = np.where(is_even, held / np.add.reduceat(servers, first_pool[:-1]), busiest)
    return CallReplay(found.begin, found.end, found.is_lost, found.waited, taken, waited / taken.clip(1), held, fullest)


def pool_ceilings(calls: Calls, services: Sequence[Service], *, trees: ArrayLike | None = None) -> Floats:
    """Returns, by service, the requests a second at which its pool is full when the whole system is saturated.

    The least of them is the system's ceiling. A pool that holds its workers while they wait for another is full then
    too. Nobody gives up. It is infinite for a service with no limit, or no calls.
    """
    rows = _requested(calls, trees)
    calls_each = len(calls) / len(calls.requests)
    users = _USERS_PER_WORKER * max(sum(sum(each.pools) for each in services), 1)
    users = min(users, MAX_USERS, int(_MAX_CALLS_TO_SATURATE / calls_each / _MIN_ROUNDS) + 1)
    rounds = int(np.ceil(max(_MIN_CALLS_TO_SATURATE / calls_each, _MIN_ROUNDS * users) / len(rows)))
    order = np.random.default_rng(0).permutation(np.tile(np.searchsorted(calls.requests, rows), rounds))
    patient = with_columns(calls, timeout=np.full(len(calls), np.inf))
    fullest = replay_calls(patient, services, trees=order, users=users).fullest
    return np.divide(len(order), fullest, out=np.full(len(services), np.inf), where=fullest > 0)


def _requested(calls: Calls, trees: ArrayLike | None) -> Places:
    """Returns the first call of each request."""
    if trees is None:
        return calls.requests
    numbers = checked_column("trees", trees, np.intp, np.size(trees))
    if not len(numbers) or numbers.max() >= len(calls.requests):
        raise ModelError(f"trees will not do. Give one or more numbers below {len(calls.requests):,}.")
    return calls.requests[numbers]
