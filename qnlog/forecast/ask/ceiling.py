"""The report's bottleneck: the chosen method's limit, with its headroom, its interval and what the log sustained."""

from dataclasses import dataclass, replace

import numpy as np

from qnlog.checks.flow_balance import Interval
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.reach import spanning
from qnlog.forecast.fit.bootstrap import ConfidenceInterval
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.methods.bottleneck import NEAR_TIE, knee_of
from qnlog.forecast.methods.method import Method
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import known
from qnlog.measure.curve.measured_curve import highest_sustained
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.remarks import IMPOSSIBLE_UTILIZATION
from qnlog.model.network import total_users
from qnlog.model.solver import as_one_class


@dataclass(frozen=True)
class Bottleneck:
    """The queueing device with the highest demand per server, in the windows that the model was fitted on.

    `headroom` is the share by which throughput can grow. `rivals` have an unknown capacity, and could saturate first.
    `reason` says why something is None. `sustained_throughput` is the highest rate held with no backlog or slowing.

    In traces it is the pool whose growth raises the ceiling most, and it `limits_with` others that raise it too.
    """

    device: str | None = None
    max_throughput: float | None = None
    knee: float | None = None
    utilization: float | None = None
    headroom: float | None = None
    near_ties: tuple[str, ...] = ()
    rivals: tuple[str, ...] = ()
    reason: str | None = None
    max_throughput_interval: ConfidenceInterval | None = None
    sustained_throughput: float | None = None
    limits_with: tuple[str, ...] = ()
    sustained_during: Interval | None = None


def find_bottleneck(asker: Asker, is_steady: bool) -> Bottleneck:
    """Only a system that `is_steady`, with no shifts, closed hours or losses, has a knee."""
    found = _at_the_limit(asker, is_steady)
    if asker.seen is None or (held := _sustained(asker.seen.measurement)) is None:
        return found
    # A stretch of cheaper jobs, or of more servers, counts for no more than the baseline's jobs and pools allow.
    return replace(found, sustained_throughput=min(held[0], found.max_throughput or np.inf), sustained_during=held[1])


def _at_the_limit(asker: Asker, is_steady: bool) -> Bottleneck:
    seen = asker.seen
    if isinstance(asker.method, Refusal):
        assert seen is not None
        return _busiest_device(seen, asker.method.reason)
    fitted, network, limit = asker.method.fitted, asker.network, asker.limit
    if limit.ceiling is None:
        if not limit.rivals:
            return Bottleneck(reason="every device is a delay, so none can saturate")
        # With never more than one job in service, the share of time busy is known though the capacity is not.
        replicas = fitted.replicas_of(limit.rivals[0])
        is_alone = fitted.shown_servers.get(limit.rivals[0]) == 1 and not (replicas and replicas.count > 1)
        is_alone = is_alone and not (seen and seen.measurement.calls and seen.measurement.calls.has_calls)
        suspect = limit.rivals[0] if is_alone else None
        return Bottleneck(
            device=suspect,
            utilization=limit.throughput * network[suspect].demand if suspect else None,
            rivals=limit.rivals,
            reason="the log does not show how many servers there are at the busiest devices",
        )
    knee = fitted.threads * limit.ceiling / network.arrival_rate if fitted.threads else knee_of(network, limit)
    is_mixed = bool(total_users(fitted.model)) and network.users is None
    siblings = replicas.devices if (replicas := fitted.replicas_of(limit.device)) else []
    # The model's is of the work offered, as `headroom` is. The table's is of the work done.
    measured = seen and known(seen.table["utilization"].get(limit.device))
    return Bottleneck(
        device=limit.device,
        max_throughput=limit.ceiling,
        knee=knee if is_steady and asker.has_light_load and not is_mixed else None,
        utilization=measured or limit.utilization,
        headroom=limit.ceiling / limit.throughput - 1,
        near_ties=tuple(name for name in limit.near_ties if name not in siblings),
        limits_with=limit.partners,
        rivals=limit.rivals,
        max_throughput_interval=_interval(asker, seen, limit.ceiling) if seen else None,
    )


def _interval(asker: Asker, seen: Observations, ceiling: float) -> ConfidenceInterval | None:
    """Chance, the doubt in an estimated speed, and the ceilings of the other methods that passed."""
    doubt, flow = asker.speed_doubt, seen.flow_at(asker.limit.device)
    chance = seen.draws.of_ceiling(asker.network) if seen.draws and flow and not flow.servers.capacity else None
    assert isinstance(asker.method, Method)
    chance = asker.method.ceiling_interval(asker.limit) or chance
    others = [as_one_class(each.fitted.model).max_throughput for each in asker.passed if each is not asker.method]
    others += [ceiling * doubt.slower, ceiling * doubt.faster] if doubt else []
    return spanning(chance, ceiling, [each for each in others if each])


def _sustained(measurement: Measurement) -> tuple[float, Interval] | None:
    """A step may hold a burst and the silence around it, so a burst counts by itself too."""
    found, moment = [], measurement.grid.moment
    if held := measurement.curve and highest_sustained(measurement.curve.steps):
        found.append((held[0], Interval(moment(held[1].slices[0]), moment(held[1].slices[-1] + 1))))
    if burst := measurement.bursts and measurement.bursts.fastest:
        found.append((burst.jobs / (burst.end - burst.start).total_seconds(), Interval(burst.start, burst.end)))
    return max(found, key=lambda each: each[0], default=None)


def _busiest_device(seen: Observations, reason: str) -> Bottleneck:
    """Utilization ranks devices just as demand does, so busy times alone name the bottleneck."""
    table = seen.table
    busy = table["utilization"][(table["kind"] == "queue") & table["busy_time_from"].notna()]
    if busy.empty or busy.isna().any() or busy.max() == 0:
        return Bottleneck(reason=reason)
    busy = busy.sort_values(ascending=False, kind="stable")
    flow, highest = seen.flow_at(str(busy.index[0])), float(busy.iloc[0])
    assert flow is not None
    return Bottleneck(
        device=flow.name,
        utilization=highest,
        headroom=1 / highest - 1 if flow.servers.is_capacity_known and highest <= IMPOSSIBLE_UTILIZATION else None,
        near_ties=tuple(name for name in busy.index[1:] if busy[name] >= NEAR_TIE * highest),
        reason=reason,
    )
