"""The inner loop of a replay of calls.

A call that is under way has a frame, which points to its row in the trees. So a tree is never copied, however often it
is requested or tried again.
"""

from typing import NamedTuple

import numpy as np

from qnlog.compiling import compiled, inlined
from qnlog.model.event_heap import KIND_SHIFT, NUMBER_MASK, Array, pop, push

# At one instant, events happen in this order: a reply just in time counts, and workers come free before calls arrive.
_FINISH, _RELEASE, _REPLY, _TIME_OUT, _ARRIVE = range(5)
RANDOM, IN_TURN, LEAST_BUSY, AS_GIVEN = range(4)
_OUTSIDE, _NOBODY = -1, -2
_EVENTS_PER_FRAME = 4
# Park and Miller's generator, whose products fit in 64 bits.
_MULTIPLIER, _MODULUS = 48271, 2**31 - 1
# The places in `_State.counts`.
_EVENTS, _FREE_FRAMES, _FRAMES_USED, _RANDOM = range(4)


class Requests(NamedTuple):
    """With users, `arrival` is the think time before each."""

    arrival: Array
    row: Array


class CallColumns(NamedTuple):
    made: Array
    first_made: Array
    awaited: Array
    after: Array
    service: Array
    work: Array
    own_work: Array
    delay: Array
    transit: Array
    reply_transit: Array
    is_detached: Array
    timeout: Array
    tries: Array
    replica: Array


class ServiceColumns(NamedTuple):
    """A service's pools are those from its `first_pool` to the next one's. `servers` is by pool."""

    first_pool: Array
    balancing: Array
    wrap_up_time: Array
    is_async: Array
    servers: Array


class Outcomes(NamedTuple):
    """By request, its times and its waiting along the critical path. By pool, the calls, their waits and their work."""

    begin: Array
    end: Array
    waited: Array
    is_lost: Array
    pool_calls: Array
    pool_wait: Array
    pool_held: Array


class _Frames(NamedTuple):
    """`since` is when the call arrived, and later when it began. `next` is the place of the next call to make."""

    row: Array
    request: Array
    caller: Array
    attempt: Array
    pool: Array
    replies: Array
    next: Array
    behind: Array
    since: Array
    deadline: Array
    waited: Array


class _State(NamedTuple):
    times: Array
    codes: Array
    counts: Array
    free_frames: Array
    present: Array
    head: Array
    tail: Array
    turn: Array


def run_calls(
    requests: Requests, calls: CallColumns, services: ServiceColumns, users: int, most_under_way: int, seed: int
) -> Outcomes:
    """A request that never ended has an `end` of NaN: the pools were deadlocked, or too many calls were under way."""
    count, pools = len(requests.row), len(services.servers)
    begin, end = np.full((2, count), np.nan)
    outcomes = Outcomes(begin, end, np.zeros(count), np.zeros(count, bool), *np.zeros((3, pools)))
    frames = _Frames(*np.empty((8, most_under_way), np.int64), *np.empty((3, most_under_way)))
    state = _State(
        times=np.empty(_EVENTS_PER_FRAME * most_under_way),
        codes=np.empty(_EVENTS_PER_FRAME * most_under_way, np.int64),
        counts=np.array([0, 0, 0, np.random.default_rng(seed).integers(1, _MODULUS)]),
        free_frames=np.empty(most_under_way, np.int64),
        present=np.zeros(pools),
        head=np.full(pools, -1),
        tail=np.full(pools, -1),
        turn=np.zeros(len(services.balancing), np.int64),
    )
    _run(outcomes, frames, state, requests, calls, services, users, int(np.diff(calls.first_made).max()) + 1)
    return outcomes


@compiled(fills=3)
def _run(
    outcomes: Outcomes,
    frames: _Frames,
    state: _State,
    requests: Requests,
    calls: CallColumns,
    services: ServiceColumns,
    users: int,
    most_made: int,
) -> None:
    begin, end, request_waited, is_lost, pool_calls, pool_wait, pool_held = outcomes
    row_of, request_of, caller_of, attempt_of, pool_of, replies, next_made, behind, since, deadline, waited = frames
    times, codes, counts, free_frames, present, head, tail, turn = state
    arrival, request_row = requests
    made, first_made, awaited, after, service_of = (
        calls.made,
        calls.first_made,
        calls.awaited,
        calls.after,
        calls.service,
    )
    work, own_work, delay, reply_transit = calls.work, calls.own_work, calls.delay, calls.reply_transit
    is_detached, timeout, tries, replica = calls.is_detached, calls.timeout, calls.tries, calls.replica
    first_pool, balancing, wrap_up, is_async, servers = services
    next_request = 0

    while counts[_EVENTS] or next_request < (min(users, len(arrival)) if users else len(arrival)):
        frames_left = len(row_of) - counts[_FRAMES_USED] + counts[_FREE_FRAMES]
        if frames_left <= most_made or counts[_EVENTS] + _EVENTS_PER_FRAME * most_made >= len(times):
            return
        if next_request < len(arrival) and (
            next_request < users or (not users and (not counts[_EVENTS] or arrival[next_request] <= times[0]))
        ):
            begin[next_request] = arrival[next_request]
            _send(
                frames, state, calls, arrival[next_request], request_row[next_request], next_request, _OUTSIDE, 0, 0.0
            )
            next_request += 1
            continue
        now, kind, frame = times[0], codes[0] >> KIND_SHIFT, codes[0] & NUMBER_MASK
        counts[_EVENTS] = pop(times, codes, 0, counts[_EVENTS])
        # The frame that takes a worker, the one that goes on with its calls, and the pool that has a worker free.
        starting, going_on, freed = -1, -1, frame if kind == _RELEASE else -1

        if kind == _ARRIVE:
            row = row_of[frame]
            service = service_of[row]
            pool, replicas = first_pool[service], first_pool[service + 1] - first_pool[service]
            if replicas > 1:
                turn[service] += 1
                counts[_RANDOM] = counts[_RANDOM] * _MULTIPLIER % _MODULUS
                if balancing[service] == RANDOM:
                    pool += counts[_RANDOM] * replicas // _MODULUS
                elif balancing[service] == AS_GIVEN:
                    pool += (replica[row] + attempt_of[frame]) % replicas
                elif balancing[service] == IN_TURN:
                    pool += turn[service] % replicas
                else:
                    pool = _least_busy(present, servers, pool, replicas, turn[service])
            pool_of[frame], since[frame], behind[frame] = pool, now, -1
            present[pool] += 1
            if present[pool] <= servers[pool]:
                starting = frame
            elif head[pool] < 0:
                head[pool] = tail[pool] = frame
            else:
                behind[tail[pool]] = frame
                tail[pool] = frame

        elif kind == _FINISH:
            row, pool = row_of[frame], pool_of[frame]
            service = service_of[row]
            if not is_async[service]:
                pool_held[pool] += now - since[frame] + wrap_up[service]
                if wrap_up[service]:
                    _schedule(state, now + wrap_up[service], _RELEASE, pool)
                else:
                    freed = pool
            _schedule(state, now + reply_transit[row], _REPLY, frame)

        elif kind == _REPLY or (kind == _TIME_OUT and deadline[frame] == now):
            row, request, caller, so_far = row_of[frame], request_of[frame], caller_of[frame], waited[frame]
            caller_of[frame], deadline[frame] = _NOBODY, np.inf
            if kind == _REPLY:
                free_frames[counts[_FREE_FRAMES]] = frame
                counts[_FREE_FRAMES] += 1
            if caller == _NOBODY:
                continue
            if kind == _TIME_OUT:
                so_far = waited[caller] if caller >= 0 else 0.0
                so_far += timeout[row] * (attempt_of[frame] + 1)
                if attempt_of[frame] + 1 < tries[row]:
                    _send(frames, state, calls, now, row, request, caller, attempt_of[frame] + 1, so_far)
                    continue
                # What a call that was itself given up goes on to lose is no loss to the request.
                above = caller
                while above >= 0:
                    above = caller_of[above]
                is_lost[request] |= above == _OUTSIDE
            if caller >= 0:
                replies[caller] += 1
                waited[caller], going_on = so_far, caller
            else:
                end[request], request_waited[request] = now, so_far
                if users and next_request < len(arrival):
                    begin[next_request] = now + arrival[next_request]
                    _send(
                        frames,
                        state,
                        calls,
                        begin[next_request],
                        request_row[next_request],
                        next_request,
                        _OUTSIDE,
                        0,
                        0.0,
                    )
                    next_request += 1

        if freed >= 0:
            present[freed] -= 1
            starting = head[freed]
            if starting >= 0:
                head[freed] = behind[starting]

        if starting >= 0:
            row, pool, going_on = row_of[starting], pool_of[starting], starting
            pool_calls[pool] += 1
            pool_wait[pool] += now - since[starting]
            waited[starting] += now - since[starting]
            since[starting], replies[starting], next_made[starting] = now, 0, first_made[row]
            if is_async[service_of[row]]:
                pool_held[pool] += own_work[row] + wrap_up[service_of[row]]
                _schedule(state, now + own_work[row] + wrap_up[service_of[row]], _RELEASE, pool)

        if going_on >= 0:
            row = row_of[going_on]
            while next_made[going_on] < first_made[row + 1] and after[made[next_made[going_on]]] <= replies[going_on]:
                call = made[next_made[going_on]]
                next_made[going_on] += 1
                caller = _NOBODY if is_detached[call] else going_on
                _send(frames, state, calls, now + delay[call], call, request_of[going_on], caller, 0, waited[going_on])
            if replies[going_on] == awaited[row]:
                _schedule(state, now + work[row], _FINISH, going_on)


@inlined
def _schedule(state: _State, time: float, kind: int, number: int) -> None:
    state.counts[_EVENTS] = push(state.times, state.codes, 0, state.counts[_EVENTS], time, kind << KIND_SHIFT | number)


@inlined
def _send(
    frames: _Frames,
    state: _State,
    calls: CallColumns,
    time: float,
    row: int,
    request: int,
    caller: int,
    attempt: int,
    waited: float,
) -> None:
    """Gives a call a frame, and schedules its arrival and its timeout."""
    if state.counts[_FREE_FRAMES]:
        state.counts[_FREE_FRAMES] -= 1
        frame = state.free_frames[state.counts[_FREE_FRAMES]]
    else:
        frame = state.counts[_FRAMES_USED]
        state.counts[_FRAMES_USED] += 1
    frames.row[frame], frames.request[frame], frames.caller[frame] = row, request, caller
    frames.attempt[frame], frames.waited[frame], frames.deadline[frame] = attempt, waited, time + calls.timeout[row]
    _schedule(state, time + calls.transit[row], _ARRIVE, frame)
    if calls.timeout[row] < np.inf and caller != _NOBODY:
        _schedule(state, frames.deadline[frame], _TIME_OUT, frame)


@inlined
def _least_busy(present: Array, servers: Array, first: int, replicas: int, turn: int) -> int:
    """Returns the pool with the fewest calls for each worker. Ties go round in turn."""
    best = first + turn % replicas
    for step in range(1, replicas):
        pool = first + (turn + step) % replicas
        if present[pool] * servers[best] < present[best] * servers[pool]:
            best = pool
    return best
