"""The variance that each job adds to a device's backlog, which sets how far a stable one can wander."""

from math import sqrt

import numpy as np

from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.time.sweep import DeviceSweep
from qnlog.thresholds import MIN_BLOCKS_FOR_A_SPREAD

# A floor, so that clockwork does not alarm at every job; and a cap, so that an outage cannot excuse itself.
_MIN, _MAX = 0.25, 200
# Enough blocks for a variance, each with enough jobs for a mean.
_BLOCKS = 24
_MIN_JOBS_IN_A_BLOCK = 50
# An episode may raise the variance by at least this factor over the usual.
_MIN_EXCUSE = 3
# Above this squared coefficient of variation, single jobs make backlogs.
_LONG_TAIL = 1.5
# More would hide real overloads where service is very variable.
_MAX_CORRECTION = 3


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
        by_gaps = min(self._arrivals + self._service, usual * max(_MIN_EXCUSE, usual))
        # With a long tail, large backlogs come from single jobs, and more often than a random walk would bring them.
        by_gaps *= np.clip(self._usual_service / _LONG_TAIL, 1, 2)
        return float(np.clip(max(by_gaps, self._usual_arrivals + self._rate_outside(start, end)), _MIN, _MAX))

    def of_surge(self, jobs: float) -> float:
        """For arrivals less capacity, where capacity is an average over the whole log."""
        return 2 * max(self._arrivals, 1) + self._service * jobs / max(self._flow.completed.sum(), 1)

    def _rate_outside(self, start: int, end: int) -> float:
        """A long job holds one of several servers without leaving a gap, so it shows only in the rate over blocks."""
        completed, busy_time = (
            np.delete(each, slice(start, end)) for each in (self._flow.completed, self._flow.occupied)
        )
        if (
            self._servers == 1
            or not busy_time.sum() > 0
            or completed.sum() < MIN_BLOCKS_FOR_A_SPREAD * _MIN_JOBS_IN_A_BLOCK
        ):
            return 0.0
        jobs = max(completed.sum() / _BLOCKS, _MIN_JOBS_IN_A_BLOCK)
        block = ((np.cumsum(completed) - completed) // jobs).astype(int)
        ahead = np.bincount(block, completed - busy_time * completed.sum() / busy_time.sum())
        # Differences between neighbors, so that a mix of work that changes slowly does not count.
        dispersion = float(np.sum(np.diff(ahead) ** 2) / 2 / completed.sum())
        # Long jobs outlast a block, so this is an underestimate wherever it is above the exponential's 1.
        return dispersion * min(max(self._usual_service, 1), _MAX_CORRECTION)
