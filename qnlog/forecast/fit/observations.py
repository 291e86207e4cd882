"""All that the methods are fitted from and tried against."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from qnlog.checks.assumptions import check_assumptions
from qnlog.checks.episodes import MIN_CASES
from qnlog.checks.evidence import Assumption, Evidence
from qnlog.checks.flow_balance import FlowBalance
from qnlog.checks.service_homogeneity import pace_depends_on_queue
from qnlog.engine.beside import Beside
from qnlog.engine.rows import Array
from qnlog.forecast.fit.bootstrap import Draws, draw
from qnlog.forecast.fit.class_fit import fit_classes
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.load_shape import LoadShape, find_load_shape
from qnlog.forecast.fit.logged_calls import LoggedCalls, logged_calls
from qnlog.forecast.fit.logged_system import beyond_the_solvers
from qnlog.forecast.fit.network_fit import fit_network
from qnlog.forecast.fit.replay_check import ReplayCheck, check_replay
from qnlog.forecast.fit.replayable_log import ReplayableLog, replayable_log
from qnlog.forecast.fit.workload import Workload, find_workload
from qnlog.forecast.refusal import Refusal
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.measurement import Measurement
from qnlog.measure.system import Rates
from qnlog.measure.tables.quantities import device_table
from qnlog.measure.visits.threads import WorkloadKind
from qnlog.options import Options

# With less of the jobs in balanced time, or fewer, that time is too odd or too short to stand for the system.
_MIN_SHARE_BALANCED, _MIN_JOBS_BALANCED = 0.1, 100
# Where jobs are lost for most of the time, that is how the system runs, and the quiet rest is no baseline.
_MIN_SHARE_WITHOUT_LOSSES = 0.5


@dataclass(frozen=True)
class Observations:
    """`baseline` marks the slices that what-ifs start from, and all that follows it was measured there.

    `demands` is the network that the operational laws give, with nothing fitted to its waits. `unsteadiness` says what
    the system does that a steady network cannot.
    """

    evidence: Evidence
    assumptions: dict[str, Assumption]
    classes: dict[str, Measurement]
    baseline: Array
    is_unbalanced: bool
    unsteadiness: str | None
    workload: Workload
    shape: LoadShape
    table: pd.DataFrame
    rates: Rates
    demands: FittedModel | Refusal
    draws: Draws | None
    jobs: ReplayableLog | Refusal
    replay_check: ReplayCheck
    calls: LoggedCalls | Refusal

    @property
    def measurement(self) -> Measurement:
        return self.evidence.measurement

    @cached_property
    def paced_by_queue(self) -> list[DeviceFlow]:
        """The pools whose pace depends on their queue, but for those where the measured curve allows for that."""
        evidence, violated = self.evidence, self.assumptions["service_time_homogeneity"].devices
        pools = [flow for flow in evidence.busiest if flow.servers.is_capacity_known and not flow.servers.capacity]
        return [
            flow
            for flow in pools
            if evidence.behaviors[flow.name].curve is not None
            # With no starts, a slow spell too brings a long queue and a slow pace together.
            if flow.shows_queue or flow.busy_from != BusySource.PRESENCE
            if flow.name in violated or (flow is pools[0] and pace_depends_on_queue(flow, evidence))
        ]

    @property
    def single_jobs(self) -> ReplayableLog | LoggedCalls | None:
        """The logged jobs or traces, where either can be replayed."""
        return next((each for each in (self.jobs, self.calls) if not isinstance(each, Refusal)), None)

    def flow_at(self, device: str | None) -> DeviceFlow | None:
        return next((flow for flow in self.measurement.devices if flow.name == device), None)


def observe(
    measurement: Measurement, classes: dict[str, Measurement], balance: FlowBalance, balanced: Array, options: Options
) -> Observations:
    assert measurement.detail is not None
    slices = baseline_slices(measurement, balanced)
    # A load test is out of balance on purpose.
    is_unbalanced = not measurement.is_load_test and bool((slices & ~balanced).any())
    workload, unsteadiness = find_workload(measurement, slices, options), beyond_the_solvers(measurement, slices)
    evidence = Evidence(measurement, measurement.detail, balance, workload.kind != WorkloadKind.OPEN)
    with Beside() as beside:
        checking = beside.start(check_assumptions, evidence)
        jobs, calls = replayable_log(evidence, slices), logged_calls(measurement, slices, workload.is_closed)
        demands = fit_network(measurement, slices, workload, is_unbalanced)
        if isinstance(demands, FittedModel):
            demands = fit_classes(demands, measurement, classes, slices, workload, is_unbalanced, options)
        # Losses aside, the load of an unbalanced log is not one that the system could carry.
        is_overloaded = is_unbalanced and not unsteadiness
        shape = LoadShape() if is_overloaded or measurement.is_load_test else find_load_shape(measurement, slices)
        estimated_users = workload.users if workload.is_closed and options.think is None else None
        return Observations(
            evidence=evidence,
            classes=classes,
            baseline=slices,
            is_unbalanced=is_unbalanced,
            unsteadiness=unsteadiness,
            workload=workload,
            shape=shape,
            table=device_table(measurement, slices),
            rates=measurement.rates_while_open(slices),
            demands=demands,
            draws=draw(measurement, slices, shape.cycle is not None, estimated_users),
            jobs=jobs,
            replay_check=calls.check if isinstance(calls, LoggedCalls) else check_replay(jobs),
            calls=calls,
            assumptions=checking.result(),
        )


def baseline_slices(measurement: Measurement, balanced: Array) -> Array:
    """Marks the heaviest load of a load test; and otherwise the balanced slices, unless they are too few to go on."""
    if measurement.curve and measurement.curve.baseline:
        return np.isin(np.arange(len(balanced)), measurement.curve.baseline.slices)
    done = measurement.logged if np.isnan(measurement.system.done[0]) else measurement.system.done
    loses_jobs = any(np.nansum(flow.drops[~balanced]) >= MIN_CASES for flow in measurement.devices)
    least = _MIN_SHARE_WITHOUT_LOSSES if loses_jobs else _MIN_SHARE_BALANCED
    is_enough = done[balanced].sum() >= max(least * done.sum(), min(_MIN_JOBS_BALANCED, done.sum()))
    return balanced if is_enough and balanced.any() else np.ones_like(balanced)
