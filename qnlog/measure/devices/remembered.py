"""Whether a pool's size from an earlier day can stand in a log that shows no limit of its own."""

from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import MAX_SHARE_ABOVE, Servers, ServersBasis
from qnlog.options import RememberedPool
from qnlog.thresholds import ERRORS_OUT

# An estimated size and its service time give the ceiling together, so it holds only for about that service time.
_SAME_SERVICE = 0.15


def as_remembered(flow: DeviceFlow, pool: RememberedPool, replicas: int | None) -> Servers | None:
    """None if the log has a better answer, cannot use the size, or contradicts it."""
    if flow.servers.basis not in (ServersBasis.LOWER_LIMIT, ServersBasis.ASSUMED) or replicas != pool.replicas:
        return None
    is_estimate = pool.service_time is not None
    if _passes_estimate(flow, pool) if is_estimate or flow.busy_from == BusySource.PRESENCE else _passes(flow, pool):
        return None
    return Servers(pool.servers, ServersBasis.HISTORY, shown_on=pool.day, was_estimate=is_estimate)


def _passes(flow: DeviceFlow, pool: RememberedPool) -> bool:
    """Whether more were at work at once than the pool has, beyond what rounded timestamps show."""
    if flow.sweep is None or flow.busy_from not in (BusySource.STARTS, BusySource.BUSY_EVENTS):
        return (flow.servers.at_least or 0) > pool.servers
    seconds = flow.sweep.in_period["seconds"][pool.servers :]
    return bool(seconds[1:].sum() > MAX_SHARE_ABOVE * seconds[:1].sum())


def _passes_estimate(flow: DeviceFlow, pool: RememberedPool) -> bool:
    """Whether service has changed, or jobs beyond the pool's size left faster than so many servers can serve them."""
    if flow.sweep is None:
        return True
    seconds, completions = flow.sweep.in_period["seconds"], flow.sweep.in_period["completions"]
    below, above = slice(None, pool.servers + 1), slice(pool.servers + 1, None)
    if not completions[below].sum():
        return True
    service_time = sum(jobs * own for jobs, own in enumerate(seconds[below])) / completions[below].sum()
    if pool.service_time and abs(service_time / pool.service_time - 1) > _SAME_SERVICE:
        return True
    allowed = seconds[above].sum() * pool.servers / service_time
    return bool(completions[above].sum() > allowed + ERRORS_OUT * max(allowed, 1) ** 0.5)
