"""The report's bottleneck: the chosen method's limit, with its headroom, its interval and what the log sustained."""

from dataclasses import dataclass

import numpy as np

from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.reach import spanning
from qnlog.forecast.fit.bootstrap import ConfidenceInterval
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.methods.bottleneck import NEAR_TIE, Limit, knee_of
from qnlog.forecast.methods.method import Method
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import known
from qnlog.measure.curve.measured_curve import sustained_rate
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


def find_bottleneck(asker: Asker, is_steady: bool) -> Bottleneck:
    """Only a system that `is_steady`, with no shifts, closed hours or losses, has a knee."""
    seen = asker.seen
    if isinstance(asker.method, Refusal):
        assert seen is not None
        return _busiest_device(seen, asker.method.reason)
    fitted, network, limit = asker.method.fitted, asker.network, asker.limit
    sustained = _sustained_throughput(seen, limit) if seen else None
    if limit.ceiling is None:
        if not limit.rivals:
            return Bottleneck(reason="every device is a delay, so none can saturate", sustained_throughput=sustained)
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
            sustained_throughput=sustained,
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
        sustained_throughput=sustained,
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


def _sustained_throughput(seen: Observations, limit: Limit) -> float | None:
    """A stretch of cheaper jobs, or of more servers, counts for no more than the baseline's jobs and pools allow."""
    rate = sustained_rate(seen.measurement.curve.steps) if seen.measurement.curve else None
    return rate and min(rate, limit.ceiling or np.inf)


def _busiest_device(seen: Observations, reason: str) -> Bottleneck:
    """Utilization ranks devices just as demand does, so busy times alone name the bottleneck."""
    table, sustained = seen.table, _sustained_throughput(seen, Limit(None, None, 0))
    busy = table["utilization"][(table["kind"] == "queue") & table["busy_time_from"].notna()]
    if busy.empty or busy.isna().any() or busy.max() == 0:
        return Bottleneck(reason=reason, sustained_throughput=sustained)
    busy = busy.sort_values(ascending=False, kind="stable")
    flow, highest = seen.flow_at(str(busy.index[0])), float(busy.iloc[0])
    assert flow is not None
    return Bottleneck(
        device=flow.name,
        utilization=highest,
        headroom=1 / highest - 1 if flow.servers.is_capacity_known and highest <= IMPOSSIBLE_UTILIZATION else None,
        near_ties=tuple(name for name in busy.index[1:] if busy[name] >= NEAR_TIE * highest),
        reason=reason,
        sustained_throughput=sustained,
    )
