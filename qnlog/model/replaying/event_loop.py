"""The inner loop of a replay."""

from typing import NamedTuple

import numpy as np

from qnlog.compiling import compiled, inlined
from qnlog.model.event_heap import KIND_SHIFT, NUMBER_MASK, Array, pop, push

# At one instant, events happen in this order: servers come free before anybody gives up or arrives.
_RESIZE, _RELEASE, _FINISH, _SHARED_FINISH, _GIVE_UP, _TIME_OUT, _ENTER, _JOIN = range(8)
IN_TURN, FIRST_FIT, SHARING = range(3)
UNSEEN, _WAITING, _IN_SERVICE, SERVED, GAVE_UP = range(5)
# Schedulers look only so far down their queue.
_MAX_LOOK_AHEAD = 500


class JobColumns(NamedTuple):
    """`firsts` has every job's first try, then every job's second, and so on. A client waits `timeout` for each."""

    arrival: Array
    firsts: Array
    timeout: float


class VisitColumns(NamedTuple):
    job: Array
    pool: Array
    service: Array
    gap: Array
    patience: Array
    priority: Array
    size: Array
    is_aborted: Array


class PoolColumns(NamedTuple):
    servers: Array
    order: Array
    room: Array
    dispatch_time: Array
    wrap_up_time: Array
    share_base: Array


class Resizes(NamedTuple):
    time: Array
    pool: Array
    servers: Array


class Outcomes(NamedTuple):
    """Each job's beginning, end and loss, and each visit's arrival, end and state."""

    begin: Array
    end: Array
    is_lost: Array
    entered: Array
    left: Array
    state: Array


class _State(NamedTuple):
    """A heap of events, and each pool's servers and lines.

    A shared pool has a clock of the service that each job present has had, and a heap of when each is done by it.
    """

    times: Array
    codes: Array
    servers: Array
    busy: Array
    waiting: Array
    head: Array
    tail: Array
    behind: Array
    clock: Array
    clock_at: Array
    due: Array
    done_at: Array
    done_visit: Array
    is_over: Array


def run_events(jobs: JobColumns, visits: VisitColumns, pools: PoolColumns, resizes: Resizes, users: int) -> Outcomes:
    """With `users`, each takes the next job once theirs has left, and `arrival` is the think time before it."""
    job_count, count, pool_count = len(jobs.arrival), len(visits.service), len(pools.servers)
    (begin, end), (entered, left) = np.zeros((2, job_count)), np.zeros((2, count))
    outcomes = Outcomes(begin, end, np.zeros(job_count, bool), entered, left, np.zeros(count, np.int8))
    events, shared, lines = (
        5 * count + 2 * len(resizes.time),
        pools.share_base[-1],
        (pool_count, visits.priority.max() + 1),
    )
    state = _State(
        times=np.empty(events),
        codes=np.empty(events, np.int64),
        servers=pools.servers.copy(),
        busy=np.zeros(pool_count),
        waiting=np.zeros(pool_count, np.int64),
        head=np.full(lines, -1),
        tail=np.full(lines, -1),
        behind=np.empty(count, np.int64),
        clock=np.zeros(pool_count),
        clock_at=np.zeros(pool_count),
        due=np.full(pool_count, np.inf),
        done_at=np.empty(shared),
        done_visit=np.empty(shared, np.int64),
        is_over=np.zeros(len(jobs.firsts) - 1, bool),
    )
    _run(outcomes, state, jobs, visits, pools, resizes, users)
    return outcomes


@compiled(fills=2)
def _run(
    outcomes: Outcomes,
    scratch: _State,
    jobs: JobColumns,
    visits: VisitColumns,
    pools: PoolColumns,
    resizes: Resizes,
    users: int,
) -> None:
    begin, _, _, entered, left, state = outcomes
    times, codes, servers, busy, waiting, head, tail, behind, clock, clock_at, due, done_at, done_visit, is_over = (
        scratch
    )
    arrival, firsts, timeout = jobs
    job_of, pool_of, service, gap, patience, priority, size, is_aborted = visits
    _, order, room, dispatch, wrap_up, share_base = pools
    resize_time, resize_pool, resize_servers = resizes
    levels, events, next_job = head.shape[1], 0, 0

    if len(resize_time):
        events = push(times, codes, 0, events, resize_time[0], _RESIZE << KIND_SHIFT)
    while next_job < min(users, len(arrival)):
        begin[next_job] = arrival[next_job]
        events = _begin_try(scratch, jobs, gap, events, arrival[next_job], next_job)
        next_job += 1

    while events or (not users and next_job < len(arrival)):
        if not users and next_job < len(arrival) and (not events or arrival[next_job] < times[0]):
            now, kind, visit = arrival[next_job], _ENTER, firsts[next_job]
            begin[next_job] = now
            next_job += 1
            if gap[visit] or timeout < np.inf:
                events = _begin_try(scratch, jobs, gap, events, now, next_job - 1)
                continue
        else:
            now, kind, visit = times[0], codes[0] >> KIND_SHIFT, codes[0] & NUMBER_MASK
            events = pop(times, codes, 0, events)
        if kind == _TIME_OUT:
            if not is_over[job_of[visit]]:
                events, next_job = _end_try(
                    outcomes, scratch, jobs, gap, users, events, next_job, now, job_of[visit], True
                )
            continue
        pool, leaving = resize_pool[visit] if kind == _RESIZE else pool_of[visit], -1

        if kind == _ENTER:
            entered[visit], kind = now, _JOIN
            if dispatch[pool]:
                kind = _GIVE_UP if patience[visit] < dispatch[pool] else _JOIN
                delay = min(patience[visit], dispatch[pool])
                events = push(times, codes, 0, events, now + delay, kind << KIND_SHIFT | visit)
                continue

        if kind == _GIVE_UP:
            if state[visit] > _WAITING:
                continue
            waiting[pool] -= state[visit] == _WAITING
            state[visit], leaving = GAVE_UP, visit
        elif order[pool] == SHARING:
            if kind == _SHARED_FINISH and now != due[pool]:
                continue
            base, present = share_base[pool], int(busy[pool])
            if present:
                clock[pool] += (now - clock_at[pool]) * min(1.0, servers[pool] / present)
            clock_at[pool], due[pool] = now, np.inf
            if kind == _JOIN:
                present = push(done_at, done_visit, base, present, clock[pool] + service[visit], visit)
            elif kind == _SHARED_FINISH:
                leaving = done_visit[base]
                state[leaving], present = SERVED, pop(done_at, done_visit, base, present)
            else:
                servers[pool] = resize_servers[visit]
            busy[pool] = present
            if present and servers[pool]:
                due[pool] = now + max(done_at[base] - clock[pool], 0.0) / min(1.0, servers[pool] / present)
                events = push(times, codes, 0, events, due[pool], _SHARED_FINISH << KIND_SHIFT | done_visit[base])
        elif kind == _JOIN:
            level = priority[visit]
            if head[pool, level] < 0:
                head[pool, level] = visit
            else:
                behind[tail[pool, level]] = visit
            tail[pool, level], behind[visit], state[visit] = visit, -1, _WAITING
            waiting[pool] += 1
        elif kind == _RESIZE:
            servers[pool] = resize_servers[visit]
        elif kind == _FINISH and wrap_up[pool]:
            state[visit], leaving = SERVED, visit
            events = push(times, codes, 0, events, now + wrap_up[pool], _RELEASE << KIND_SHIFT | visit)
        else:
            busy[pool] -= size[visit]
            if kind == _FINISH:
                state[visit], leaving = SERVED, visit
        if kind == _RESIZE and visit + 1 < len(resize_time):
            events = push(times, codes, 0, events, resize_time[visit + 1], _RESIZE << KIND_SHIFT | visit + 1)

        # Start whoever can start. Those who gave up are unlinked as they are met.
        level, passed = 0, 0
        while waiting[pool] and level < levels and busy[pool] < servers[pool] and passed < _MAX_LOOK_AHEAD:
            before, each = -1, head[pool, level]
            while each >= 0 and busy[pool] < servers[pool] and passed < _MAX_LOOK_AHEAD:
                # A job larger than its pool takes all of it. Fractions of servers do not add up exactly.
                if state[each] == _WAITING and busy[pool] + min(size[each], servers[pool]) > servers[pool] + 1e-6:
                    before, passed = each, passed + 1 if order[pool] == FIRST_FIT else _MAX_LOOK_AHEAD
                else:
                    if before < 0:
                        head[pool, level] = behind[each]
                    else:
                        behind[before] = behind[each]
                    if behind[each] < 0:
                        tail[pool, level] = before
                    if state[each] == _WAITING:
                        state[each] = _IN_SERVICE
                        waiting[pool] -= 1
                        busy[pool] += size[each]
                        events = push(times, codes, 0, events, now + service[each], _FINISH << KIND_SHIFT | each)
                each = behind[each]
            level += 1

        if kind == _JOIN and state[visit] == _WAITING:
            if waiting[pool] > room[pool]:
                waiting[pool] -= 1
                state[visit], leaving = GAVE_UP, visit
            elif patience[visit] < np.inf:
                deadline = max(entered[visit] + patience[visit], now)
                events = push(times, codes, 0, events, deadline, _GIVE_UP << KIND_SHIFT | visit)

        if leaving >= 0:
            left[leaving], job = now, job_of[leaving]
            has_failed = state[leaving] == GAVE_UP or is_aborted[leaving]
            if not has_failed and leaving + 1 < firsts[job + 1]:
                events = push(times, codes, 0, events, now + gap[leaving + 1], _ENTER << KIND_SHIFT | leaving + 1)
            elif not is_over[job]:
                events, next_job = _end_try(outcomes, scratch, jobs, gap, users, events, next_job, now, job, has_failed)


@inlined
def _begin_try(scratch: _State, jobs: JobColumns, gap: Array, events: int, time: float, job: int) -> int:
    """Schedules its first visit and its timeout. Returns the number of events."""
    visit = jobs.firsts[job]
    events = push(scratch.times, scratch.codes, 0, events, time + gap[visit], _ENTER << KIND_SHIFT | visit)
    if jobs.timeout < np.inf:
        events = push(scratch.times, scratch.codes, 0, events, time + jobs.timeout, _TIME_OUT << KIND_SHIFT | visit)
    return events


@inlined
def _end_try(
    outcomes: Outcomes,
    scratch: _State,
    jobs: JobColumns,
    gap: Array,
    users: int,
    events: int,
    next_job: int,
    now: float,
    job: int,
    has_failed: bool,
) -> tuple[int, int]:
    """The client tries again, or is done. Returns the number of events, and the next job that a user is to take."""
    count, scratch.is_over[job] = len(jobs.arrival), True
    if has_failed and job + count < len(scratch.is_over):
        return _begin_try(scratch, jobs, gap, events, now, job + count), next_job
    client = job if job < count else job % count
    outcomes.end[client], outcomes.is_lost[client] = now, has_failed
    if not users or next_job == count:
        return events, next_job
    outcomes.begin[next_job] = now + jobs.arrival[next_job]
    return _begin_try(scratch, jobs, gap, events, outcomes.begin[next_job], next_job), next_job + 1
