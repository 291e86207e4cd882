"""What was measured at one device, slice by slice."""

from dataclasses import dataclass, field

import numpy as np

from qnlog.engine.rows import Array
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.drift import Drift
from qnlog.measure.devices.servers import Servers
from qnlog.measure.time.profile import FEW_VISITS, Level
from qnlog.measure.time.sweep import DeviceSweep

# A device that is empty in fewer of the slices may never have been so.
_SELDOM_EMPTY = 0.05


@dataclass(frozen=True)
class DeviceFlow:
    """Arrays are by slice, and NaN where the log cannot tell; `present` and `waiting` are by slice edge.

    `arrivals` and `completions` count the lines logged; `arrived` and `completed` include those assumed lost, or
    passed over by sampling. `unscaled` is then the sample itself. A column from counters is 0 outside the slices
    that it has in `watched`. `is_overlap_false` where times were reckoned from timestamps too coarse to place them.
    A device with no starts `shows_queue` if load was shown to cause its slowness. A traced service's
    workers are `held` for its `busy_time` and for the calls that it waits for.
    """

    name: str
    arrivals: Array
    completions: Array
    drops: Array
    arrived: Array
    completed: Array
    lost_lines: Array
    busy_time: Array
    area: Array
    present: Array
    waiting: Array
    busy_from: BusySource | None
    servers: Servers
    sweep: DeviceSweep | None
    drift: Drift | None
    is_paired: bool
    is_clock_coarse: bool
    in_flight: tuple[int, int]
    is_overlap_false: bool = False
    shows_queue: bool = False
    watched: dict[str, Array] = field(default_factory=dict)
    samples: int = 0
    unscaled: "DeviceFlow | None" = None
    held: Array | None = None

    @property
    def occupied(self) -> Array:
        """The server-seconds that no other job could have."""
        return self.busy_time if self.held is None else self.held

    @property
    def has_only_samples(self) -> bool:
        return self.busy_from == BusySource.SAMPLES and np.isnan(self.drops[0])

    @property
    def has_unsure_baseline(self) -> bool:
        """Whether the log began mid-stream and the device seldom emptied, so that more may have been in flight."""
        if (
            self.is_paired
            or self.watched
            or self.sweep is None
            or not self.in_flight[0]
            or np.nansum(self.completed) < FEW_VISITS
        ):
            return False
        return bool(
            (self.sweep.floor(Level.PRESENT if self.busy_from == BusySource.PRESENCE else Level.SERVING) == 0).mean()
            < _SELDOM_EMPTY
        )
