"""Which of a service's instances are its replicas, and how calls were shared among them.

Each function takes the calls that were served, in order of arrival.
"""

import heapq
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import NONE, SECOND, Array, Rows, size
from qnlog.ingest.read.server_groups import MAX_SERVERS_COMPARED, count_passes
from qnlog.measure.calls.pool_size import Fullness, by_queue, peaks_of
from qnlog.model.calling.services import Balancing
from qnlog.thresholds import MIN_SAMPLE

# OpenTelemetry's SDKs make up such an id for each process, and so for each worker of a server that forks.
_MADE_UP_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
# A replica was not there throughout if it missed this share of the log, and so many calls that it would have had.
_MAX_SHARE_ABSENT, _CALLS_MISSED = 0.1, 10
# Waiting under this share of the calls' time is jitter.
_NO_WAITING = 0.02
# A rule of balancing shows where its mistakes are under this share of those that chance makes.
_FAR_BELOW_CHANCE = 0.35


@dataclass(frozen=True)
class Instances:
    """`replica` numbers each call's, and `names` is empty where the spans do not tell them apart."""

    replica: Array
    names: list[str]
    come_and_go: bool = False


def find_replicas(calls: Rows, names: Mapping[int, str], as_one: Fullness | None) -> Instances:
    """`as_one` is what the calls found if the whole service is one pool, where the traces can show that."""
    ids, member = np.unique(calls["instance"], return_inverse=True)
    if ids[0] == NONE:
        return Instances(np.zeros(size(calls), np.intp), [])
    own_names = [names.get(each, str(each)) for each in ids.tolist()]
    replica = _with_successors_joined(member)
    if all(map(_MADE_UP_ID.fullmatch, own_names)) and set(peaks := peaks_of(calls | {"queue": replica})) == {1}:
        replica = _with_workers_joined(calls, replica, len(peaks), as_one)
    calls_of = by_queue({"queue": replica})
    absent = np.array([1 - (rows[-1] - rows[0] + 1) / size(calls) for rows in calls_of])
    come_and_go = ((absent > _MAX_SHARE_ABSENT) & (absent * np.bincount(replica) > _CALLS_MISSED)).any()
    return Instances(replica, [own_names[member[rows[-1]]] for rows in calls_of], bool(come_and_go))


def _with_successors_joined(member: Array) -> Array:
    """An instance whose first call came after another's last has taken its place."""
    replica, count = np.zeros(member.max() + 1, np.intp), 0
    last_calls: list[tuple[int, int]] = []
    for first, last in sorted((rows[0], rows[-1]) for rows in by_queue({"queue": member})):
        if last_calls and last_calls[0][0] < first:
            number = heapq.heappop(last_calls)[1]
        else:
            number, count = count, count + 1
        replica[member[first]] = number
        heapq.heappush(last_calls, (last, number))
    return replica[member]


def _with_workers_joined(calls: Rows, worker: Array, workers: int, as_one: Fullness | None) -> Array:
    """Processes that take one call at a time are one replica, unless they pass by each other's waiting calls."""
    has_waits = (calls["begin"] - calls["arrival"]).sum() > _NO_WAITING * (calls["end"] - calls["begin"]).sum()
    if not has_waits or (as_one and as_one.has_none_idle) or not 1 < workers <= MAX_SERVERS_COMPARED:
        return worker * 0
    times = ((calls[name] * SECOND).astype(np.int64) for name in ("arrival", "begin", "end"))
    groups, replica = count_passes(worker, *times).separate(), np.zeros(workers, np.intp)
    for number, group in enumerate(groups):
        replica[group] = number
    return worker if len(groups) == 1 and as_one and as_one.is_a_limit else replica[worker]


def balancing_of(calls: Rows, is_uneven: bool) -> Balancing:
    """Judges by how often a call went where the last one did, or to a replica that was busier than another."""
    queue, queues = calls["queue"], by_queue(calls)
    if is_uneven:
        return Balancing.AS_GIVEN
    if size(calls) < MIN_SAMPLE or not 1 < len(queues) <= MAX_SERVERS_COMPARED:
        return Balancing.RANDOM
    if (queue[1:] == queue[:-1]).mean() < _FAR_BELOW_CHANCE / len(queues) and _go_round(queue, len(queues)):
        return Balancing.IN_TURN
    places = np.arange(size(calls))
    present = np.array(
        [
            np.searchsorted(rows, places) - np.searchsorted(np.sort(calls["end"][rows]), calls["arrival"], "right")
            for rows in queues
        ],
        np.int32,
    )
    is_busier = present > present.min(axis=0)
    by_chance = is_busier.mean(axis=0).sum()
    is_avoided = by_chance >= MIN_SAMPLE and is_busier[queue, places].sum() < _FAR_BELOW_CHANCE * by_chance
    return Balancing.LEAST_BUSY if is_avoided else Balancing.RANDOM


def _go_round(queue: Array, queues: int) -> bool:
    """Whether most calls went where the one a round earlier did."""
    return bool((queue[queues:] == queue[:-queues]).mean() > 1 / 2)
