"""What the tests of the assumptions share. Each judges by the size of an effect, once chance is ruled out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qnlog.checks.flow_balance import FlowBalance
from qnlog.checks.status import Status
from qnlog.engine.numbering import Numbering
from qnlog.engine.rows import Array
from qnlog.formatting import listing
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.devices.service_times import Behavior, behavior_of
from qnlog.measure.measurement import Measurement
from qnlog.measure.time.sample import Detail
from qnlog.thresholds import ERRORS_OUT, MIN_SAMPLE

# The rest do too little of the work to change a prediction.
_MAX_DEVICES_TESTED = 50
# An assumption is said to hold only where it was tested on most of the work.
_MIN_SHARE_JUDGED = 0.75


@dataclass(frozen=True)
class Assumption:
    """`devices` are those at which it was violated. `effect` says what that does to the predictions."""

    status: Status
    devices: tuple[str, ...]
    effect: str
    evidence: str


@dataclass(frozen=True)
class Verdict:
    """On one device. `size` ranks it among the others of its status."""

    device: str
    status: Status
    evidence: str
    size: float = 0.0


@dataclass(frozen=True)
class Evidence:
    measurement: Measurement
    detail: Detail
    flow_balance: FlowBalance
    is_closed: bool

    @cached_property
    def busiest(self) -> list[DeviceFlow]:
        """The devices at which jobs may queue, by their work per server."""
        queues = [flow for flow in self.measurement.devices if flow.servers.basis != ServersBasis.DELAY]
        queues.sort(key=lambda flow: -np.nansum(flow.occupied) / (flow.servers.count or flow.servers.at_least or 1))
        return queues[:_MAX_DEVICES_TESTED]

    @cached_property
    def behaviors(self) -> dict[str, Behavior]:
        return {flow.name: behavior_of(flow, self.detail) for flow in self.busiest}

    def conclude(self, verdicts: Sequence[Verdict], effects: dict[Status, str]) -> Assumption:
        """It held only if the devices that could be judged do most of the work."""
        ranked = sorted(verdicts, key=lambda each: -each.size)
        violated, held, unknown = (
            [each for each in ranked if each.status == status]
            for status in (Status.VIOLATED, Status.HELD, Status.INCONCLUSIVE)
        )
        if violated:
            names = tuple(dict.fromkeys(each.device for each in violated))
            more = f" Also at {listing(names[2:])}." if names[2:] else ""
            shown = [each.evidence for each in violated if each.device in names[:2]][:2]
            return Assumption(Status.VIOLATED, names, effects[Status.VIOLATED], " ".join(shown) + more)
        work = {flow.name: np.nansum(flow.busy_time) + 1e-9 for flow in self.busiest}
        unjudged = sum(work.get(name, 0) for name in {each.device for each in unknown})
        if held and unjudged <= (1 - _MIN_SHARE_JUDGED) * sum(work.values()):
            return Assumption(Status.HELD, (), effects[Status.HELD], held[0].evidence)
        unknown.sort(key=lambda each: -work.get(each.device, 0))
        why = unknown[0].evidence if unknown else "The log has no device at which jobs queue."
        return Assumption(Status.INCONCLUSIVE, (), effects[Status.INCONCLUSIVE], why)


# An effect and its error together may pass the allowance by this factor, or small logs could never hold.
HELD_WITHIN = 1.25


@dataclass(frozen=True)
class Contrast:
    """A mean where some level is `high`, and where it is `low`; `error` is the standard error of their difference."""

    high: float
    low: float
    error: float

    @property
    def change(self) -> float:
        return self.high / self.low - 1

    def status(self, most_change: float) -> Status:
        """Against the factor by which either may exceed the other."""
        difference, allowed = abs(self.high - self.low), most_change * min(self.high, self.low)
        if difference > max(allowed, ERRORS_OUT * self.error):
            return Status.VIOLATED
        return Status.HELD if difference + self.error <= HELD_WITHIN * allowed else Status.INCONCLUSIVE


def contrast(amounts: Array, is_high: Array, strata: Array, exposure: Array | None = None) -> Contrast | None:
    """Compared within each stratum, and then pooled. With an `exposure`, the amounts are counts and their rates."""
    cells = Numbering.with_room(len(strata)).numbers(strata).astype(np.intp) * 2 + is_high
    length = int(cells.max(initial=0)) // 2 * 2 + 2
    sizes, sums, squares = (
        np.bincount(cells, each, length).reshape(-1, 2).astype(float) for each in (exposure, amounts, amounts**2.0)
    )
    both = sizes.min(axis=1) > 0
    sizes, sums, squares = sizes[both], sums[both], squares[both]
    if (sizes if exposure is None else sums).sum(axis=0).min() < MIN_SAMPLE or not sums.any():
        return None
    weights, mean = 1 / (1 / sizes).sum(axis=1), sums.sum(axis=1) / sizes.sum(axis=1)
    variances = squares.sum(axis=1) / sizes.sum(axis=1) - mean**2 * (exposure is None)
    low, high = (weights @ (sums / sizes) / weights.sum()).clip(1e-300)
    return Contrast(float(high), float(low), float(np.sqrt(max(weights @ variances, 0)) / weights.sum()))


def is_above_usual(levels: Array, weights: Array | None = None, share_below: float = 0.5) -> Array:
    """Splits whole levels as near to that share as they allow."""
    below = np.cumsum(np.bincount(levels.clip(0), weights))
    splits = np.abs(below[:-1] / max(below[-1], 1e-300) - share_below) if len(below) > 1 else np.zeros(1)
    return levels > splits.argmin()
