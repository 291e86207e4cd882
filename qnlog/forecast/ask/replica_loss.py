"""Each service that has several replicas: how they share its load, and what is left with one of them lost."""

from dataclasses import dataclass

from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.methods.method import Method
from qnlog.forecast.scenarios import scenario_of
from qnlog.measure.replicas import ReplicaSet
from qnlog.model import Change


@dataclass(frozen=True)
class Replicas:
    """`shares` is by replica. `devices` are the service itself, or its replicas where each is a device.

    The ceiling and the headroom are the whole system's. They are None where the size of a replica is unknown.
    """

    service: str
    replicas: int
    devices: list[str]
    shares: dict[str, float]
    is_uneven: bool
    max_throughput_with_one_lost: float | None
    headroom_with_one_lost: float | None


def replica_sets(asker: Asker) -> tuple[Replicas, ...]:
    sets = asker.seen.measurement.replicas if asker.seen else ()
    return tuple(_with_one_lost(asker, each) for each in sets if each.count > 1)


def _with_one_lost(asker: Asker, replicas: ReplicaSet) -> Replicas:
    scenario, ceiling = scenario_of([Change("replicas", -1, replicas.name, is_relative=True)]), None
    if isinstance(asker.method, Method) and not asker.method.fitted.refusal_of(scenario):
        ceiling = asker.method.limit_in(scenario).ceiling
    headroom = ceiling and ceiling / asker.limit.throughput - 1
    shares, is_uneven = replicas.shares, replicas.is_uneven
    return Replicas(replicas.name, replicas.count, replicas.devices, shares, is_uneven, ceiling, headroom)
