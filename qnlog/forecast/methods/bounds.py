"""What is left where the log rejects every method: the bottleneck and the bounds, which need only demands and pools."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.holding_times import with_holding_times
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.methods.method import Answer, Effort, Loads, Method, Outcomes
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import Scenario
from qnlog.formatting import listing
from qnlog.measure.tables.remarks import IMPOSSIBLE_UTILIZATION
from qnlog.model import Device
from qnlog.model.network import each_device
from qnlog.thresholds import NEARLY_SATURATED


@dataclass(frozen=True)
class BoundsOnly(Method):
    """It says nothing of waiting, and so needs no trial."""

    name, title = "bounds", "the operational laws"
    why_no_other: str

    @classmethod
    def fit(cls, seen: Observations, slices: Array | None = None, why_no_other: str = "") -> Self | Refusal:
        """A count of servers that was estimated from waiting goes with the methods that could not account for it."""
        if isinstance(demands := seen.demands, Refusal):
            return demands
        demands = with_holding_times(seen) if seen.measurement.calls else demands
        busy = seen.table["utilization"]
        if overworked := list(map(str, busy.index[busy > IMPOSSIBLE_UTILIZATION])):
            return Refusal(
                f"{listing(overworked)} had more servers at work than it was said to have. Correct --servers"
            )
        doubted = {
            flow.name: flow.servers.count or 1
            for flow in seen.measurement.devices
            if flow.servers.is_estimate and busy[flow.name] < NEARLY_SATURATED
        }

        def unlimited(_: str, device: Device) -> Device:
            return replace(device, servers=None) if device.name in doubted else device

        model = each_device(demands.model, unlimited)
        return cls(replace(demands, model=model, shown_servers=demands.shown_servers | doubted), why_no_other)

    def answer(self, scenario: Scenario, effort: Effort) -> Answer | Refusal:
        return Refusal(self.why_no_other)

    def foretell(self, loads: Loads) -> Outcomes:
        return Outcomes(np.full(len(loads.seconds), np.nan), loads.arrival_rate)
