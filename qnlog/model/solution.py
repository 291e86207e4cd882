"""The steady state of a network."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qnlog.model.network import Network


@dataclass(frozen=True)
class DeviceSolution:
    """`response_time` is per visit and `residence_time` per job. `queue_length` counts waiting and in service.

    `utilization` is per server. At a delay it is the mean number present, and at a load-dependent device the share of
    time that it is not empty.
    """

    throughput: float
    utilization: float
    queue_length: float
    response_time: float
    residence_time: float


@dataclass(frozen=True)
class Solution:
    """Means over all jobs, and for each of the `classes` if there are several. `response_time` leaves out think time.

    `network` is the one solved; for several classes, their blend at the throughputs found.
    """

    method: str
    throughput: float
    response_time: float
    devices: Mapping[str, DeviceSolution]
    network: Network = field(repr=False)
    classes: Mapping[str, "Solution"] = field(default_factory=dict)
