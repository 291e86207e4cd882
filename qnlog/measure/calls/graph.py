"""The graph of services and calls, as measured on the traces that are kept in memory."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qnlog.engine.memory import give_back_freed_memory
from qnlog.engine.rows import Array, Rows, size, take
from qnlog.ingest.log import Log
from qnlog.measure.calls.contention import seconds_of_contention
from qnlog.measure.calls.pool_size import by_queue
from qnlog.measure.calls.pools import ServicePool, find_pool, recovered_begins
from qnlog.measure.calls.sample import sample_calls
from qnlog.measure.calls.steps import critical_path, steps_of
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import Servers, ServersBasis
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.sample import Runs
from qnlog.model import Calls, Service
from qnlog.model.calling.trees import NO_CALLER, own_work

# Less of a request's time, and of a call's, may be the jitter of transit.
_NOTABLE_WAIT = 0.05


@dataclass(frozen=True)
class CallGraph:
    """`calls` are as `sample_calls` gives them, and each has the number of its `pool`, and of its `queue` there.

    They began in the `runs`. Where a pool's waiting is inside its spans, their beginnings have been recovered.
    """

    calls: Rows
    pools: list[ServicePool]
    runs: Runs
    class_names: list[str]

    @cached_property
    def steps(self) -> Rows:
        return steps_of(self.calls)

    @cached_property
    def critical_path(self) -> Rows:
        return critical_path(self.calls, self.steps)

    @cached_property
    def roots(self) -> Rows:
        return take(self.calls, self.calls["caller"] == NO_CALLER)

    @cached_property
    def callers(self) -> list[str]:
        numbers = np.unique(self.calls["pool"][self.calls["caller"][self.calls["caller"] != NO_CALLER]])
        return [self.pools[each].name for each in numbers]

    @property
    def has_calls(self) -> bool:
        """Whether any service calls another, or has several replicas."""
        return bool(self.callers) or any(each.replicas and each.replicas.count > 1 for each in self.pools)

    @cached_property
    def unexplained_waits(self) -> list[str]:
        """Names the services of unknown size at which calls waited for a notable time, the longest first."""
        calls = self.calls
        seconds = np.bincount(calls["pool"], calls["begin"] - calls["arrival"], len(self.pools))
        stays = np.bincount(calls["pool"], calls["end"] - calls["arrival"], len(self.pools))
        least = np.maximum(_NOTABLE_WAIT * (self.roots["end"] - self.roots["begin"]).sum(), _NOTABLE_WAIT * stays)
        pools = [self.pools[at] for at in np.argsort(-seconds, kind="stable") if seconds[at] > least[at]]
        pools += [each for each in self.pools if each.name in self.contended and each not in pools]
        return [each.name for each in pools if not each.service.pools and not each.is_a_delay]

    @cached_property
    def own_work(self) -> Array:
        """By call."""
        calls, steps = self.calls, self.steps
        order = {"after": steps["after"], "delay": steps["delay"], "is_detached": calls["is_detached"]}
        return own_work(Calls(calls["caller"], 0, steps["work"], **order))

    @cached_property
    def contended(self) -> list[str]:
        """Names the services whose own work slows with load, by a notable part of a request's time."""
        calls, least, names = self.calls, _NOTABLE_WAIT * (self.roots["end"] - self.roots["begin"]).sum(), []
        for pool, rows in zip(self.pools, by_queue({"queue": calls["pool"]}), strict=True):
            if len(rows := rows[~calls["is_unserved"][rows]]) and not pool.is_a_delay:
                seconds = seconds_of_contention(calls["begin"][rows], calls["end"][rows], self.own_work[rows])
                names += [pool.name] * bool(seconds > least)
        return names

    @property
    def shows_a_limit(self) -> bool:
        """Whether some pool's size is known, or calls waited for one."""
        return any(each.service.pools for each in self.pools) or bool(self.unexplained_waits)

    def why_no_size(self, pool: ServicePool) -> str:
        """Returns a reason that follows "where"."""
        if pool.name in self.contended:
            return "a service's own work slows with load, so that calls queue inside it"
        if pool.name in self.unexplained_waits and not pool.doubt:
            return "calls waited beside free workers, as in a sample of the traces or when a process is throttled"
        return pool.doubt or "no call was seen to meet a full pool"

    def pool_of(self, name: str | None) -> ServicePool | None:
        return next((each for each in self.pools if each.name == name), None)


def measure_calls(log: Log, grid: Grid, flows: list[DeviceFlow]) -> tuple[CallGraph | None, list[DeviceFlow]]:
    """Returns the graph, if the log has traces; and the flows, with the pools that those show."""
    if log.calls is None or log.tracing is None:
        return None, flows
    give_back_freed_memory()
    if (sample := sample_calls(log.calls, grid)) is None:
        return None, flows
    (calls, runs), by_name, names, pools = sample, {flow.name: flow for flow in flows}, log.devices, []
    # By name, as the order in which services first appear must not matter.
    codes = sorted(np.unique(calls["device"]).tolist(), key=names.__getitem__)
    numbers = np.zeros(len(names), np.intp)
    numbers[codes] = np.arange(len(codes))
    calls |= {"pool": numbers[calls["device"]], "queue": np.zeros(size(calls), np.intp)}
    makes_calls = np.bincount(calls["pool"][calls["caller"][calls["caller"] != NO_CALLER]], minlength=len(codes)) > 0
    for code, rows, is_caller in zip(codes, by_queue({"queue": calls["pool"]}), makes_calls, strict=True):
        rows, name = rows[~calls["is_unserved"][rows]], names[code]
        if not len(rows := rows[np.argsort(calls["arrival"][rows], kind="stable")]) or name not in by_name:
            pools.append(ServicePool(Service(name, None), 0, None, False))
            continue
        flow, is_sample = by_name[name], bool(log.input.sample_rate)
        pool, calls["queue"][rows] = find_pool(name, take(calls, rows), flow.servers, log)
        in_spans = (calls["end"] - calls["begin"])[rows].sum()
        if pool.service.is_async and not is_caller and not is_sample:
            for queue, servers in zip(by_queue(take(calls, rows)), pool.service.pools, strict=True):
                calls["begin"][rows[queue]] = recovered_begins(take(calls, rows[queue]), servers)
            pool = replace(pool, service=replace(pool.service, is_async=False), shows_waits=True)
        pools.append(pool)
        share_held = float((calls["end"] - calls["begin"])[rows].sum() / in_spans) if in_spans else 1.0
        by_name[name] = _with_pool(flow, pool, share_held)
    give_back_freed_memory()
    graph = CallGraph(calls, pools, runs, list(log.class_codes))
    return graph, [_with_own_work_held(by_name[flow.name], graph) for flow in flows]


def _with_pool(flow: DeviceFlow, pool: ServicePool, share_held: float) -> DeviceFlow:
    if flow.held is None:
        return flow
    servers = flow.servers
    if pool.service.pools:
        servers = servers if servers.is_capacity_known else Servers(None, ServersBasis.WAITING)
        servers = replace(servers, count=sum(pool.service.pools), at_least=None, schedule=None, capacity=None)
    elif servers.basis == ServersBasis.LOWER_LIMIT and pool.at_least > 1:
        servers = Servers(None, ServersBasis.LOWER_LIMIT, pool.at_least)
    return replace(flow, servers=servers, held=flow.held * share_held)


def _with_own_work_held(flow: DeviceFlow, graph: CallGraph) -> DeviceFlow:
    """A service that works asynchronously holds no worker during its calls."""
    pool, calls = graph.pool_of(flow.name), graph.calls
    if pool is None or flow.held is None or not pool.service.is_async:
        return flow
    is_own = (calls["pool"] == graph.pools.index(pool)) & ~calls["is_unserved"]
    share = graph.own_work[is_own].sum() / ((calls["end"] - calls["begin"])[is_own].sum() or 1)
    return replace(flow, held=flow.held * share)
