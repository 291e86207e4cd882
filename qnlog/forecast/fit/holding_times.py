"""The network of a traced system, whose demands are the times for which a request holds each service's workers."""

from dataclasses import replace

import numpy as np

from qnlog.engine.rows import size
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.network_fit import BETWEEN_DEVICES
from qnlog.forecast.fit.observations import Observations
from qnlog.model import Network
from qnlog.model.network import each_network
from qnlog.model.solver import as_one_class


def with_holding_times(seen: Observations) -> FittedModel:
    """Returns the measured demands, changed to holding times. Retries are left out, as they are no part of the load."""
    demands, graph, measurement = seen.demands, seen.measurement.calls, seen.measurement
    assert isinstance(demands, FittedModel) and graph is not None
    calls, before, slices = graph.calls, as_one_class(demands.model), seen.baseline
    first_tries = np.bincount(calls["pool"], calls["weight"] * (calls["attempt"] == 0)) / graph.roots["weight"].sum()
    factors = {}
    for pool, visits in zip(graph.pools, first_tries, strict=True):
        if (flow := seen.flow_at(pool.name)) and (served := flow.completed[slices].sum()):
            visits = visits if seen.is_unbalanced else served / measurement.system.done[slices].sum()
            factors[pool.name] = visits * flow.occupied[slices].sum() / served

    def held(_: str, network: Network) -> Network:
        devices = [
            replace(each, service_time=each.service_time * factors[each.name] / before[each.name].demand)
            if each.name in factors
            else each
            for each in network.devices
            if each.name != BETWEEN_DEVICES
        ]
        return replace(network, devices=devices)

    path = graph.critical_path
    bare_time = float((path["work"] + path["transit"]).sum() / size(graph.roots))
    return replace(
        demands, model=each_network(demands.model, held), bare_time=bare_time, warnings=(), has_time_unseen=False
    )
