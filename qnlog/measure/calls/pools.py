"""Each service's pool of workers, from its calls and from what the options say."""

from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import SECOND, Array, Rows, size
from qnlog.ingest.log import Log
from qnlog.measure.calls.instances import balancing_of, find_replicas
from qnlog.measure.calls.pool_size import Fullness, fullness, likeliest_sizes, peak_of, peaks_of
from qnlog.measure.devices.servers import Servers, ServersBasis
from qnlog.measure.devices.service_times import starts_in_turn
from qnlog.measure.replicas import ReplicaSet
from qnlog.model import Service

# Rounding may move each end of a span by a tick.
_TICKS_IN_A_SPAN = 2


@dataclass(frozen=True)
class ServicePool:
    """`service` has no servers where their number is unknown, and it is then known to have `at_least` so many.

    `idle_wait` is the part of a mean wait that is the jitter of transit. `doubt` says what hides its size or its waits.
    """

    service: Service
    at_least: int
    replicas: ReplicaSet | None
    shows_waits: bool
    idle_wait: float = 0.0
    doubt: str | None = None
    is_a_delay: bool = False
    makes_the_load: bool = False

    @property
    def name(self) -> str:
        return self.service.name


def find_pool(name: str, calls: Rows, known: Servers, log: Log) -> tuple[ServicePool, Array]:
    """`calls` are those that it served, in order of arrival. Also returns the number of each one's queue."""
    code, tracing, is_sample = log.codes[name], log.tracing, bool(log.input.sample_rate)
    assert tracing is not None
    is_coarse = (calls["end"] - calls["begin"]).mean() < _TICKS_IN_A_SPAN * log.clock.tick / SECOND
    shows_waits, one_queue = bool(calls["shows_wait"].any()), np.zeros(size(calls), np.intp)
    peak, can_tell = peak_of(calls["begin"], calls["end"]), shows_waits and not (is_sample or is_coarse)
    as_one = fullness(calls | {"queue": one_queue}, (peak,)) if can_tell else None
    instances = find_replicas(calls, tracing.instance_names, as_one)
    replicas = ReplicaSet.of(name, instances.names, np.bincount(instances.replica)) if instances.names else None
    shares_a_queue = instances.come_and_go or (as_one and as_one.is_a_limit and as_one.has_none_idle)
    calls = calls | {"queue": one_queue if shares_a_queue else instances.replica}

    found, is_async = Fullness(()), False
    if known.is_capacity_known and known.count:
        sizes, is_async = _as_given(known.count, peaks_of(calls), is_estimate=known.is_estimate)
        found = fullness(calls, sizes) if can_tell and not is_async else found
        found = found if found.is_a_limit else Fullness(sizes)
    elif can_tell and known.basis != ServersBasis.DELAY and not instances.come_and_go:
        found = likeliest if (likeliest := likeliest_sizes(calls)).is_a_limit else found
    doubts = {
        "a skew of the clock could not be corrected": code in tracing.unsteady_clocks,
        "no client's span shows whether calls waited": not shows_waits and code not in tracing.untraced,
        "the timestamps are too coarse to show which spans overlap": is_coarse,
        "the traces are a sample": is_sample,
        "instances came and went": instances.come_and_go,
    }
    balancing = balancing_of(calls, bool(replicas and replicas.is_uneven))
    service = Service(name, found.sizes or None, balancing, found.wrap_up_time, is_async)
    doubt = next((text for text, applies in doubts.items() if applies), None)
    roles = known.basis == ServersBasis.DELAY, code in tracing.load_generators
    at_least = max(sum(peaks_of(calls)), known.at_least or 0)
    return ServicePool(service, at_least, replicas, shows_waits, found.idle_wait, doubt, *roles), calls["queue"]


def _as_given(count: int, peaks: tuple[int, ...], is_estimate: bool) -> tuple[tuple[int, ...], bool]:
    """Returns each queue's size, and whether more spans were open than that, so that they cannot each hold a worker.

    A count is the whole service's, unless the spans show that it can only be that of one replica.
    """
    if is_estimate or len(peaks) == 1:
        return (count,), count < peaks[0]
    if count < len(peaks) or max(peaks) <= count < sum(peaks):
        return (count,) * len(peaks), count < max(peaks)
    # What does not divide goes to those that were seen to have more.
    sizes = np.array(dealt(count, len(peaks)))[np.argsort(np.argsort(np.negative(peaks), kind="stable"))]
    if count == sum(peaks) or ((sizes < peaks).any() and count > sum(peaks)):
        sizes = np.add(peaks, dealt(count - sum(peaks), len(peaks)))
    return tuple(sizes.tolist()), count < sum(peaks)


def dealt(servers: int, pools: int) -> tuple[int, ...]:
    """Shares the servers out as evenly as can be, the first pools getting what is left over."""
    return tuple(servers // pools + (number < servers % pools) for number in range(pools))


def recovered_begins(calls: Rows, servers: int) -> Array:
    """Returns when each call got a worker, where its span holds its waiting too. Calls are taken in their turn."""
    order = np.argsort(calls["begin"], kind="stable")
    begin, end, service = calls["begin"][order], calls["end"][order], np.empty(size(calls))
    in_turn = end - starts_in_turn(begin, end, servers)
    # The sum is the same in any order of service, so it stands where some calls overtook others.
    service[order] = in_turn.clip(0) * (in_turn.sum() / (in_turn.clip(0).sum() or 1))
    return calls["end"] - service
