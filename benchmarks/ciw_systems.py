"""Queueing networks, simulated with Ciw and written down as logs. Nothing here uses qnlog."""

from dataclasses import dataclass, replace

import ciw
import numpy as np
import pandas as pd

NAMES = ("web", "app", "db")
# Shares from outside, and then from each device to each; the rest leave.
SHAPES = {
    "line": ([1, 0, 0], [[0, 1, 0], [0, 0, 1], [0, 0, 0]]),
    "branch": ([1, 0, 0], [[0, 0.6, 0.4], [0, 0, 0], [0, 0, 0]]),
    "loop": ([1, 0, 0], [[0, 1, 0], [0, 0, 0.4], [0, 1, 0]]),
}
THINK_TIME = 20.0
_STEPS_IN_A_DAY = 48
_WARM_UP = 0.02


@dataclass(frozen=True)
class Station:
    servers: int
    service_time: float
    cv: float
    is_shared: bool = False


@dataclass(frozen=True)
class System:
    """Closed if it has `users`. An open load swings by `swing` of its mean over each `day`."""

    shape: str
    stations: tuple[Station, ...]
    arrival_rate: float = 1.0
    users: int | None = None
    swing: float = 0.0
    day: float = 20_000.0

    def changed(self, change: str) -> "System":
        system = self
        for part in change.split(","):
            key, value = part.split("=")
            name, _, quantity = key.rpartition(".")
            if quantity == "load":
                system = replace(system, arrival_rate=system.arrival_rate * float(value))
            elif quantity == "users":
                system = replace(system, users=int(value))
            else:
                stations, old = list(system.stations), system.stations[NAMES.index(name)]
                new = (
                    {"servers": int(value)}
                    if quantity == "servers"
                    else {"service_time": old.service_time / float(value)}
                )
                stations[NAMES.index(name)] = replace(old, **new)
                system = replace(system, stations=tuple(stations))
        return system


def visit_ratios(shape: str) -> np.ndarray:
    entry, routing = SHAPES[shape]
    return np.linalg.solve(np.eye(len(entry)) - np.transpose(routing), entry)


def _service(station: Station) -> ciw.dists.Distribution:
    if station.cv == 1:
        return ciw.dists.Exponential(1 / station.service_time)
    if station.cv < 1:
        return ciw.dists.Gamma(station.cv**-2, station.service_time * station.cv**2)
    variance = np.log(1 + station.cv**2)
    return ciw.dists.Lognormal(np.log(station.service_time) - variance / 2, variance**0.5)


def simulate(system: System, seconds: float, seed: int) -> pd.DataFrame:
    """A visit a row. Users think at a fourth station, which is not logged."""
    ciw.seed(seed)
    entry, routing = SHAPES[system.shape]
    stations, arrivals = system.stations, ciw.dists.Exponential(system.arrival_rate)
    if system.swing:
        steps = np.arange(_STEPS_IN_A_DAY) + 0.5
        rates = system.arrival_rate * (1 - system.swing * np.cos(2 * np.pi * steps / _STEPS_IN_A_DAY))
        arrivals = ciw.dists.PoissonIntervals(list(rates), list((steps + 0.5) * system.day / _STEPS_IN_A_DAY), seconds)
    joining = (
        ciw.dists.Sequential([THINK_TIME / system.users] * system.users + [float("inf")]) if system.users else None
    )
    network = ciw.create_network(
        arrival_distributions=[None if system.users else arrivals, None, None, joining],
        service_distributions=[*map(_service, stations), ciw.dists.Exponential(1 / THINK_TIME)],
        number_of_servers=[*(float("inf") if each.is_shared else each.servers for each in stations), float("inf")],
        ps_thresholds=[*(each.servers for each in stations), 1],
        routing=[[*map(float, row), (1.0 - sum(row)) * bool(system.users)] for row in [*routing, entry]],
    )
    run = ciw.Simulation(
        network, node_class=[*(ciw.PSNode if each.is_shared else ciw.Node for each in stations), ciw.Node]
    )
    run.simulate_until_max_time(seconds)
    columns = ["id_number", "node", "arrival_date", "service_start_date", "exit_date"]
    rows = pd.DataFrame([[getattr(each, name) for name in columns] for each in run.get_all_records()])
    rows.columns = ["user", "node", "arrival", "start", "completion"]
    rows = rows.sort_values(["user", "arrival"], kind="stable")
    rows["job_id"] = ((rows["node"] == len(stations) + 1) | (rows["user"].diff() != 0)).cumsum()
    rows = rows[rows["node"] <= len(stations)]
    rows = rows.assign(device=np.array(NAMES)[rows["node"] - 1]).drop(columns=["node"] + ["user"] * (not system.users))
    return rows.reset_index(drop=True)


def outcome(system: System, seconds: float, seed: int) -> tuple[float, float]:
    """Throughput and mean response time. A closed system's warm-up is left out."""
    jobs = simulate(system, seconds, seed).groupby("job_id").agg(begin=("arrival", "min"), end=("completion", "max"))
    since = _WARM_UP * seconds * bool(system.users)
    jobs = jobs[jobs["begin"] >= since]
    return len(jobs) / (seconds - since), float((jobs["end"] - jobs["begin"]).mean())
