"""Which overloads the model accounts for."""

from datetime import datetime

import numpy as np

from qnlog.checks.findings import Cause
from qnlog.forecast.fit.observations import Observations
from qnlog.measure.measurement import Measurement
from qnlog.model.network import Network
from qnlog.thresholds import ERRORS_OUT, MIN_SAMPLE

# Modelled utilization at an overload's arrival rate. It is short of 1 by the error of the demand.
_LOAD_THAT_EXPLAINS_A_BACKLOG = 0.95
# A peak must exceed the usual rate by more than the tolerance of flow balance.
_ABOVE_USUAL = 1.05
# A surge of the usual mix would have saturated the bottleneck, and not left it this idle.
_SPARED = 0.7


def explain_overloads(
    seen: Observations, network: Network | None, usual_rate: float
) -> tuple[float | None, tuple[str, ...]]:
    """The highest arrival rate that overloaded a device, and the devices whose trouble the arrival rate did not cause.

    A device that slowed down, or whose share of the work rose, is not helped by what the model says of more load.
    """
    measurement, balance, grid = seen.measurement, seen.evidence.flow_balance, seen.measurement.grid
    # A load test's overloads are among its steps.
    if measurement.is_load_test:
        return None, ()
    demands = {each.name: each.demand_per_server for each in network.devices if each.servers} if network else {}

    def edge(moment: datetime) -> int:
        return int(np.abs(grid.edges / 1e9 - moment.timestamp()).argmin())

    def passed_by(device: str, slices: slice) -> bool:
        """Whether a surge spared the bottleneck, as one of the usual mix could not have."""
        first = network and network.bottleneck
        if not first or first.name == device or (flow := seen.flow_at(first.name)) is None:
            return False
        arrived = flow.arrived[slices].sum()
        return bool(arrived / grid.seconds[slices].sum() * first.service_time < _SPARED * (first.servers or 1))

    peaks, unexplained = [], []
    for finding in balance.findings:
        start, end = edge(finding.start), edge(finding.end)
        if finding.cause == Cause.MISSING_EVENTS or start == end:
            continue
        rate = measurement.system.rates(grid, slice(start, end)).arrival_rate
        if not rate * demands.get(finding.device, 0) >= _LOAD_THAT_EXPLAINS_A_BACKLOG or passed_by(
            finding.device, slice(start, end)
        ):
            unexplained.append(finding.device)
        elif rate > _ABOVE_USUAL * usual_rate:
            peaks.append(float(rate))
    return max(peaks, default=None), tuple(dict.fromkeys(unexplained))


def busiest_window_rate(measurement: Measurement) -> float | None:
    """Returns the highest arrival rate among the windows that stand out from the mean by more than chance."""
    grid = measurement.grid
    arrived, seconds = grid.by_window(measurement.system.arrived), grid.by_window(grid.seconds)
    usual = arrived.sum() * seconds / seconds.sum()
    rates = (arrived / seconds)[
        (arrived >= MIN_SAMPLE) & (arrived > usual + ERRORS_OUT * (usual / (measurement.sample_rate or 1)) ** 0.5)
    ]
    return float(rates.max()) if len(rates) else None
