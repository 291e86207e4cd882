"""The variance that each job adds to a device's backlog, which sets how far a stable one can wander."""

from math import sqrt

import numpy as np

from qnlog.measure.devices import DeviceFlow
from qnlog.measure.sweep import DeviceSweep

_LEAST, _MOST = 0.25, 200
_BLOCKS = 24
_LEAST_BLOCKS = 8
_LEAST_JOBS_IN_A_BLOCK = 50


class Variability:
    def __init__(self, flow: DeviceFlow, sweep: DeviceSweep) -> None:
        self._flow, self._servers = flow, flow.servers.count or flow.servers.at_least or 1
        self._arrivals, self._usual_arrivals = map(sweep.arrival_gaps.variability, (False, True))
        # With several servers, the gaps between completions are more regular than the service times.
        self._service, self._usual_service = (
            max(gaps, 1 + (gaps - 1) * sqrt(self._servers))
            for gaps in map(sweep.service_gaps.variability, (False, True))
        )

    def of_backlog(self, start: int, end: int) -> float:
        """For judging the slices from `start` to `end`."""
        usual = self._usual_arrivals + self._usual_service
        # An outage inflates the very variability that it is judged by. Only a long tail elsewhere excuses that.
        by_gaps = min(self._arrivals + self._service, usual * max(3, usual))
        # With a long tail, large backlogs come from single jobs, and more often than a random walk would bring them.
        by_gaps *= np.clip(self._usual_service / 1.5, 1, 2)
        return float(np.clip(max(by_gaps, self._usual_arrivals + self._pace_outside(start, end)), _LEAST, _MOST))

    def of_surge(self, jobs: float) -> float:
        """For arrivals less capacity, where capacity is an average over the whole log."""
        return 2 * max(self._arrivals, 1) + self._service * jobs / max(self._flow.completed.sum(), 1)

    def _pace_outside(self, start: int, end: int) -> float:
        """A long job holds one of several servers without leaving a gap, so it shows only in the pace over blocks."""
        completed, busy_time = (
            np.delete(each, slice(start, end)) for each in (self._flow.completed, self._flow.busy_time)
        )
        if self._servers == 1 or not busy_time.sum() > 0 or completed.sum() < _LEAST_BLOCKS * _LEAST_JOBS_IN_A_BLOCK:
            return 0.0
        jobs = max(completed.sum() / _BLOCKS, _LEAST_JOBS_IN_A_BLOCK)
        block = ((np.cumsum(completed) - completed) // jobs).astype(int)
        ahead = np.bincount(block, completed - busy_time * completed.sum() / busy_time.sum())
        # Differences between neighbors, so that a mix of work that changes slowly does not count.
        dispersion = float(np.sum(np.diff(ahead) ** 2) / 2 / completed.sum())
        # Long jobs outlast a block, so this is an underestimate wherever it is above the exponential's 1.
        return dispersion * min(max(self._usual_service, 1), 3)
