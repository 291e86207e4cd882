"""The upgrade ladder: fix the bottleneck, then the next, until gains stop."""

from dataclasses import dataclass
from math import floor

from qnlog.model.changes import Change, apply_changes
from qnlog.model.exceptions import MAX_SERVERS
from qnlog.model.network import Model, Network
from qnlog.model.solution import Solution
from qnlog.model.solver import Method, solve_or_blend

MIN_GAIN = 0.02
_MIN_RUNGS, MAX_RUNGS = 3, 8


@dataclass(frozen=True)
class Rung:
    """`changes` hold every upgrade so far, with this rung's last. `network` has the next bottleneck and ceiling.

    `solution` is None while the load is unstable. `gain` is the share of response time that this rung saves.
    """

    changes: tuple[Change, ...]
    network: Network
    solution: Solution | None
    gain: float | None


def upgrade_ladder(model: Model, most_rungs: int = MAX_RUNGS, method: Method = "auto") -> list[Rung]:
    """Each rung adds the fewest servers that move the bottleneck, but at most doubles them.

    A load-dependent bottleneck gets twice the speed instead. From the third on, the ladder ends at a rung that gains
    under 2% at the model's load.
    """
    rungs: list[Rung] = []
    last = _rung(model, (), None, method)
    while len(rungs) < most_rungs and (changes := with_next_upgrade(last.network, last.changes)):
        rungs.append(last := _rung(model, changes, last.solution, method))
        if have_gains_stopped(len(rungs), last.gain):
            break
    return rungs


def have_gains_stopped(rungs: int, last_gain: float | None) -> bool:
    return rungs >= _MIN_RUNGS and last_gain is not None and last_gain < MIN_GAIN


def with_next_upgrade(network: Network, changes: tuple[Change, ...]) -> tuple[Change, ...] | None:
    """Returns the `changes` that made this network, followed by one that relieves its bottleneck."""
    change = _next_upgrade(network, changes)
    return (*(each for each in changes if each.target != change.target), change) if change else None


def _rung(model: Model, changes: tuple[Change, ...], before: Solution | None, method: Method) -> Rung:
    network, after = solve_or_blend(apply_changes(model, changes), method)
    return Rung(changes, network, after, 1 - after.response_time / before.response_time if before and after else None)


def _next_upgrade(network: Network, changes: tuple[Change, ...]) -> Change | None:
    first, second, *_ = [*network.ranking, None, None]
    if first is None or first.servers is None or first.servers == MAX_SERVERS:
        return None
    if first.speeds:
        so_far = next((each.value for each in changes if each.target == first.name), 1)
        return Change("speed", 2 * so_far, first.name)
    to_pass = floor(first.demand / second.demand_per_server + 1e-9) + 1 if second else first.servers + 1
    return Change("servers", min(to_pass, 2 * first.servers, MAX_SERVERS), first.name)
