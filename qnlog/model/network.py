"""A single-class queueing network, and its solution."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Device:
    """A station that jobs visit. `servers` is None for a pure delay, where nobody queues."""

    name: str
    service_time: float
    visits: float = 1.0
    servers: int | None = 1

    @property
    def demand(self) -> float:
        return self.service_time * self.visits

    @property
    def demand_per_server(self) -> float:
        """Seconds of the device's capacity that one job uses up; a delay has no capacity to use up."""
        return 0.0 if self.servers is None else self.demand / self.servers


@dataclass(frozen=True)
class Network:
    """Closed if `users` is given; otherwise open, with jobs entering at `arrival_rate`."""

    devices: tuple[Device, ...]
    users: int | None = None
    think_time: float = 0.0
    arrival_rate: float = 0.0

    @property
    def total_demand(self) -> float:
        return sum(device.demand for device in self.devices)

    @property
    def ranking(self) -> list[Device]:
        """The devices that can saturate, the first to do so first."""
        queues = [device for device in self.devices if device.demand_per_server > 0]
        return sorted(queues, key=lambda device: -device.demand_per_server)

    @property
    def bottleneck(self) -> Device | None:
        return next(iter(self.ranking), None)

    @property
    def max_throughput(self) -> float | None:
        bottleneck = self.bottleneck
        return None if bottleneck is None else 1 / bottleneck.demand_per_server

    @property
    def knee(self) -> float | None:
        """The number of users at which the two upper bounds on throughput cross."""
        ceiling = self.max_throughput
        return None if ceiling is None else (self.total_demand + self.think_time) * ceiling


@dataclass(frozen=True)
class Solution:
    """Steady-state means. `response_time` leaves out think time; `residence_times` are per job, in device order."""

    throughput: float
    residence_times: tuple[float, ...]

    @property
    def response_time(self) -> float:
        return sum(self.residence_times)

    @property
    def queue_lengths(self) -> tuple[float, ...]:
        return tuple(self.throughput * residence for residence in self.residence_times)
