"""What the model predicts: for one scenario, and along the curves of load and users."""

from dataclasses import asdict, dataclass, replace
from math import ceil

import numpy as np
import pandas as pd

from qnlog.errors import QnlogError
from qnlog.forecast.bottleneck import find_bottleneck
from qnlog.forecast.fit import Fit
from qnlog.forecast.scenarios import Scenario
from qnlog.model.bounds import asymptotic_bounds
from qnlog.model.changes import apply_changes
from qnlog.model.closed import closed_curve, solve_closed
from qnlog.model.network import Network, Solution
from qnlog.model.open import solve_open
from qnlog.options import MOST_USERS
from qnlog.wording import count, listing, shorten

# The closed solver takes a step for each user and server; this many take about ten seconds.
_MOST_SOLVER_STEPS = 200_000_000
_MOST_CURVE_POINTS = 200


@dataclass(frozen=True)
class Prediction:
    """`utilization` is the bottleneck's. `note` says why a value is None, or what it rests on."""

    change: str
    throughput: float | None = None
    response_time: float | None = None
    bottleneck: str | None = None
    stable: bool | None = None
    method: str | None = None
    users: int | None = None
    utilization: float | None = None
    max_throughput: float | None = None
    suggested: bool = False
    note: str | None = None


def predict(fit: Fit, scenario: Scenario) -> Prediction:
    blank = Prediction(scenario.text, suggested=scenario.is_suggested)
    if fit.network is None:
        return replace(blank, note=f"Cannot tell: {fit.obstacle}.")
    network = apply_changes(fit.network, scenario.changes)
    if network.users is None and any(change.quantity == "think" for change in scenario.changes):
        raise QnlogError(
            f"--what-if {scenario.text}: an open workload has no think time. Add users=N, or pass --users."
        )
    modelled = {device.name for device in network.devices}
    if absent := [change.device for change in scenario.changes if change.device and change.device not in modelled]:
        return replace(blank, note=f"Cannot tell: the log shows no busy time at {listing(absent)}.")
    if network.total_demand == 0:
        raise QnlogError(f"--what-if {scenario.text}: this leaves no work to do. Keep some visits.")
    limit = find_bottleneck(network, fit.shown_servers, fit.network.arrival_rate)
    if limit.rivals and limit.max_throughput is None:
        return replace(blank, note=f"Cannot tell: the capacity of {listing(limit.rivals)} is unknown. Pass --servers.")
    if (network.users or 0) > _most_users(network):
        return replace(blank, note=f"Cannot tell: this model can be solved for {_most_users(network):,} users at most.")

    solution = solve_open(network) if network.users is None else solve_closed(network, network.users)
    throughput = solution.throughput if solution else network.arrival_rate
    return replace(
        blank,
        throughput=solution.throughput if solution else None,
        response_time=solution.response_time if solution else None,
        bottleneck=limit.device,
        stable=solution is not None,
        method="open" if network.users is None else "exact_mva",
        users=network.users,
        utilization=limit.max_throughput and throughput / limit.max_throughput,
        max_throughput=limit.max_throughput,
        note=" ".join(_notes(fit, scenario, network, solution)) or None,
    )


def _notes(fit: Fit, scenario: Scenario, network: Network, solution: Solution | None) -> list[str]:
    assert fit.network is not None
    if solution is None:
        assert network.bottleneck is not None
        return [f"Unstable: {shorten(network.bottleneck.name)} saturates, and its backlog grows without end."]
    notes, quantities = [], {change.quantity for change in scenario.changes}
    if network.users is not None and "load" in quantities:
        notes.append(f"The workload is closed, so this means {count(network.users, 'user')}.")
    if fit.network.users is None and network.users is not None and not network.think_time:
        notes.append("With no think time, users are jobs in the system at once.")
    # Waiting begins well before the mean load reaches the most servers ever seen at work.
    strained = [
        device.name
        for device in network.devices
        if device.servers is None
        and solution.throughput * device.demand > 0.8 * fit.shown_servers.get(device.name, np.inf)
    ]
    if strained:
        notes.append(f"Holds only if {listing(strained)} can take more than the log shows.")
    return notes


def _most_users(network: Network) -> int:
    servers = sum(device.servers or 0 for device in network.devices)
    return min(MOST_USERS, _MOST_SOLVER_STEPS // max(servers, 1))


def users_curve(network: Network, predictions: list[Prediction]) -> pd.DataFrame:
    """The closed solution and its bounds, from one user to well past the knee."""
    marks = [network.users or 0, *(each.users or 0 for each in predictions)]
    most = min(max(ceil(2.5 * (network.knee or 0)), ceil(1.1 * max(marks)), 10), _most_users(network))
    curve = closed_curve(network, most)
    chosen = np.union1d(np.linspace(1, most, _MOST_CURVE_POINTS).round(), [each for each in marks if 0 < each <= most])
    return pd.DataFrame(
        {
            "users": users,
            "throughput": curve.throughput[users - 1],
            "response_time": curve.response_time[users - 1],
            **asdict(asymptotic_bounds(replace(network, users=users))),
        }
        for users in chosen.astype(int).tolist()
    )


def load_curve(network: Network, max_throughput: float) -> pd.DataFrame:
    """The open solution, from no load to just short of saturation."""
    rates = np.linspace(0, 0.99, 100) * max_throughput
    solutions = [solve_open(replace(network, arrival_rate=rate)) for rate in rates]
    return pd.DataFrame({"arrival_rate": rates, "response_time": [each and each.response_time for each in solutions]})
