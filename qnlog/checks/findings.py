"""Each device's breaches of flow balance, with their causes, in words."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from qnlog.checks.backlog import Backlog
from qnlog.checks.episodes import LOST_LINE_SHARE, find_excess
from qnlog.formatting import count, percent, shorten
from qnlog.ingest.log import BusySource
from qnlog.labels import Label
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.profile import FEW_VISITS, Level


class Cause(Label):
    OVERLOAD = "overload"
    LOSSES = "losses"
    MISSING_EVENTS = "missing_events"
    UNKNOWN = "unknown"


# Measured utilization over a backlog. Its edges are rounded to slices, which takes in some idle time.
_BUSY_ENOUGH_FOR_OVERLOAD = 0.9


@dataclass(frozen=True)
class Finding:
    """Flow balance did not hold at `device` from `start` to `end`. A backlog that it left was gone by `cleared`."""

    device: str
    start: datetime
    end: datetime
    cause: Cause
    cleared: datetime | None
    detail: str


@dataclass(frozen=True)
class Breach:
    """A finding, with the slices that it spoils for the model and its size in jobs."""

    finding: Finding
    spoils: tuple[int, int]
    jobs: float
    is_a_storm: bool = False


# Under this share of its usual throughput, a device has stopped rather than fallen behind.
_STALLED = 0.25
# Rounded timestamps leave about this much idle.
_BUSY_THROUGHOUT = 0.98


@dataclass(frozen=True)
class DeviceFindings:
    flow: DeviceFlow
    grid: Grid

    def of_backlog(self, backlog: Backlog) -> Breach:
        flow, slices = self.flow, slice(backlog.start, backlog.end)
        counts = f"{flow.arrived[slices].sum():,.0f} arrived and {flow.completed[slices].sum():,.0f} completed"
        cause, why = self._backlog_cause(slices)
        if backlog.growth < 0:
            what = f"a backlog of {count(-backlog.growth, 'job')} from before the period drained; {counts}{why}."
        elif backlog.cleared is None:
            what = f"{counts}{why}. The backlog grew by {count(backlog.growth, 'job')} and was not seen to clear."
        else:
            what = f"{counts}{why}. The backlog had cleared by {self.grid.label(backlog.cleared)}."
        spoils = (backlog.start, backlog.cleared or self.grid.slices)
        return self._breach(backlog.start, backlog.end, cause, what, abs(backlog.growth), spoils, backlog.cleared)

    def _backlog_cause(self, slices: slice) -> tuple[Cause, str]:
        flow, seconds = self.flow, self.grid.seconds
        if flow.servers.basis == ServersBasis.DELAY:
            return Cause.UNKNOWN, ", so jobs piled up in a delay"
        usual_rate = np.delete(flow.completed, slices).sum() / max(np.delete(seconds, slices).sum(), 1e-9)
        if flow.completed[slices].sum() < max(_STALLED * usual_rate * seconds[slices].sum(), 1):
            return Cause.OVERLOAD, ", as it all but stopped completing work"
        if (
            not flow.servers.is_capacity_known
            or flow.busy_from in (BusySource.PRESENCE, BusySource.SELF_TIME)
            or not flow.servers.count
        ):
            return Cause.OVERLOAD, ""
        servers = flow.servers.count
        utilization = flow.busy_time[slices].sum() / max(flow.servers.seconds(self.grid)[slices].sum(), 1e-9)
        if utilization < _BUSY_ENOUGH_FOR_OVERLOAD:
            return Cause.UNKNOWN, f", though it was only {percent(utilization)} busy"
        whom = {1: "its server", 2: "both servers"}.get(servers, f"all {servers} servers")
        whom = "all its servers" if flow.servers.varies else whom
        return (
            Cause.OVERLOAD,
            f", with {whom} busy {'throughout' if utilization > _BUSY_THROUGHOUT else 'nearly throughout'}",
        )

    def of_drops(self, tolerance: float) -> list[Breach]:
        flow, breaches = self.flow, []
        if not np.nansum(flow.drops):
            return []
        offered = flow.arrived if flow.arrived[0] >= 0 else flow.completed + flow.drops
        for start, end in find_excess(flow.drops, offered, tolerance, self.grid):
            drops = flow.drops[start:end].sum()
            jobs = max(offered[start:end].sum(), drops)
            what = f"{drops:,.0f} of {count(jobs, 'job')} ({percent(drops / jobs)}) were dropped unserved."
            breaches.append(self._breach(start, end, Cause.LOSSES, what, drops, (start, end)))
        return breaches

    def of_lost_lines(self) -> list[Breach]:
        flow, advice = self.flow, "Fix the logging before buying hardware."
        if flow.drift:
            level = "in service" if flow.drift.level == Level.SERVING else flow.drift.level
            drifts = f"the count of jobs {level} drifts by {flow.drift.jobs:,}"
            cause: Cause = Cause.MISSING_EVENTS
            what = f"{drifts}, so lines are missing. {advice}"
            if not flow.drift.is_certain:
                what, cause = f"{drifts}. That is a backlog or missing lines; the log cannot tell which.", Cause.UNKNOWN
            return [self._breach(flow.drift.start, flow.drift.end, cause, what, flow.drift.jobs)]
        if np.isnan(flow.completions[0]) and not flow.watched and np.nansum(flow.arrivals) >= FEW_VISITS:
            what = f"{count(flow.arrivals.sum(), 'job')} arrived, and not one completion was logged. {advice}"
            return [self._breach(0, self.grid.slices, Cause.MISSING_EVENTS, what, flow.arrivals.sum())]
        if not flow.lost_lines.any():
            return []
        visits = np.nan_to_num(np.fmax(flow.arrived, flow.completed))
        episodes = find_excess(flow.lost_lines, visits, LOST_LINE_SHARE, self.grid)
        if not episodes:
            return []
        start, end = episodes[0][0], episodes[-1][1]
        lost, among = flow.lost_lines[start:end].sum(), visits[start:end].sum()
        what = f"{count(lost, 'line')} went missing from {count(among, 'visit')}. {advice}"
        return [self._breach(start, end, Cause.MISSING_EVENTS, what, lost)]

    def _breach(
        self,
        start: int,
        end: int,
        cause: Cause,
        what: str,
        jobs: float,
        spoils: tuple[int, int] = (0, 0),
        cleared: int | None = None,
    ) -> Breach:
        grid, name = self.grid, self.flow.name
        detail = f"At {shorten(name)} from {grid.label(start)} to {grid.label(end)}: {what}"
        cleared_at = None if cleared is None else grid.moment(cleared)
        return Breach(Finding(name, grid.moment(start), grid.moment(end), cause, cleared_at, detail), spoils, jobs)
