"""No limit was seen: jobs take what they take, whatever the load. That is claimed only for the loads that were seen."""

from dataclasses import dataclass

from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.methods.bottleneck import Limit, find_limit
from qnlog.forecast.methods.solver import Solver
from qnlog.forecast.refusal import Refusal
from qnlog.formatting import listing, shorten
from qnlog.measure.curve.measured_curve import sustained_steps
from qnlog.measure.devices.servers import ServersBasis
from qnlog.model import Network
from qnlog.model.solver import as_one_class

# A load within this factor of one that was seen differs from it by less than a step does.
AS_SEEN = 1.05


@dataclass(frozen=True)
class NoLimit(Solver):
    """The busiest devices are delays in its model, which leaves the solvers nothing to do but add up their times."""

    name, title = "no_limit", "taking load to slow nothing"

    @classmethod
    def _refusal(cls, seen: Observations, demands: FittedModel) -> Refusal | None:
        if seen.measurement.curve and seen.measurement.curve.is_saturated:
            return Refusal("throughput levelled off while jobs piled up", is_refuted=True)
        if (graph := seen.measurement.calls) and graph.shows_a_limit:
            known = [each.name for each in graph.pools if each.service.pools]
            return Refusal(
                f"{listing(known, most=2)} has a limit" if known else "calls were seen to wait", is_refuted=not known
            )
        limit = find_limit(as_one_class(demands.model), demands)
        if limit.refusal:
            return None
        if (flow := seen.flow_at(limit.device)) is None:
            return Refusal("every device was given as a delay")
        if flow.servers.basis in (ServersBasis.GIVEN, ServersBasis.HISTORY, ServersBasis.SAMPLES, ServersBasis.HEADER):
            return Refusal(f"{shorten(flow.name)} is known to have a limit")
        return Refusal(f"load was seen to make jobs wait at {shorten(flow.name)}", is_refuted=True)

    def _why_unknown(self, network: Network, limit: Limit) -> Refusal | None:
        """Answers while no device of unknown capacity has more jobs in service than in the baseline."""
        assert self.seen is not None
        curve, before, load = self.seen.measurement.curve, as_one_class(self.fitted.model), self.seen.rates.throughput
        if limit.refusal is None or curve is None:
            return limit.refusal
        loads = [limit.throughput * network[name].demand / before[name].demand for name in limit.rivals]
        # Closed users at one load may have been a saturated queue, which fewer of them would shorten.
        held = [load, *(each.throughput for each in sustained_steps(curve.steps))]
        least = min(held) if self.seen.evidence.is_closed else 0
        return None if least / AS_SEEN <= min(loads) and max(loads) <= AS_SEEN * load else limit.refusal
