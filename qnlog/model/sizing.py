"""How much load a target for the mean response time allows, and what would meet it."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from math import floor, inf

from qnlog.model.changes import Change, apply_changes
from qnlog.model.curve import mva_curve
from qnlog.model.errors import MOST_SERVERS, MOST_USERS, ModelError, UnstableError, check_number
from qnlog.model.network import Model, MultiClass, Network, classes_of, total_users
from qnlog.model.problem import problem_of
from qnlog.model.queues import single_queue
from qnlog.model.solver import Method, as_one_class, choose_method, solve

_SPEED_STEPS = 1000
_MOST_SPEEDUP = 10**6
_MOST_SERVERS_SEARCHED = 5000
_MOST_DEVICES_TRADED = 6


@dataclass(frozen=True)
class Speedup:
    """Each of `devices` is to be `factor` times as fast."""

    devices: tuple[str, ...]
    factor: float


def most_users(model: Model, target: float) -> int | None:
    """The most users within the target, shared among closed classes as now. 0 if one misses it; None if none does."""
    if isinstance(model, MultiClass) and not total_users(model):
        model = as_one_class(model)

    def misses(users: int, method: Method) -> bool:
        return not _meets(apply_changes(model, [Change("users", users)]), target, method)

    first = _first(misses, 1, MOST_USERS, total_users(model))
    return None if first is None else first - 1


def most_arrival_rate(model: Model, target: float) -> float | None:
    """The highest total arrival rate within the target, at the present mix. 0 if any misses it; None if none does."""
    rates = {name: each.arrival_rate for name, each in classes_of(model).items() if each.users is None}
    if isinstance(model, Network) and model.users is None:
        rates = {"": model.arrival_rate or 1 / model.total_demand}
    if not sum(rates.values()):
        raise ModelError("arrival_rate: no class is open. Ask for the most users instead.")
    steps = 10**3 if total_users(model) else 10**9

    def misses(step: int, method: Method) -> bool:
        opened = {
            name: replace(classes_of(model)[name], arrival_rate=rate * step / steps) for name, rate in rates.items()
        }
        return not _meets(MultiClass({**classes_of(model), **opened}), target, method)

    most = floor(min(1e9, 1e14 / sum(rates.values())) * steps)
    first = _first(misses, 1, most, steps)
    return None if first is None else sum(rates.values()) * (first - 1) / steps


def least_speedup(model: Model, target: float, devices: Sequence[str] = ()) -> Speedup | None:
    """The least factor, rounded up to thousandths, on the speed of `devices`. 1 if none is needed; None if none will do.

    By default it tries the bottleneck and the two queues with the most demand, each alone, and then all queues together.
    """
    if _meets(model, target, "auto"):
        return Speedup(tuple(devices), 1.0)

    def speedup(names: Sequence[str]) -> Speedup | None:
        def meets(step: int, method: Method) -> bool:
            return _meets(
                apply_changes(model, [Change("speed", step / _SPEED_STEPS, name) for name in names]), target, method
            )

        most = _MOST_SPEEDUP * _SPEED_STEPS
        first = _first(meets, _SPEED_STEPS, most, 2 * _SPEED_STEPS) if names and meets(most, "quick") else None
        return None if first is None else Speedup(tuple(names), first / _SPEED_STEPS)

    if devices:
        return speedup(devices)
    queues = as_one_class(model).ranking
    likely = dict.fromkeys(each.name for each in [*queues[:1], *sorted(queues, key=lambda each: -each.demand)[:2]])
    alone = [found for name in likely if (found := speedup([name]))]
    return min(alone, key=lambda each: each.factor) if alone else speedup([each.name for each in queues])


def fewest_servers(model: Model, target: float) -> dict[str, int] | None:
    """The servers to add, by device. Empty if none is needed; None if no number will do.

    Each goes where it saves the most waiting, which is optimal for an open model. For others, servers are then taken
    back, or two traded for one, for as long as the target is met.
    """
    now = {each.name: each.servers for each in as_one_class(model).ranking if each.servers and not each.speeds}

    def meets(added: Counter[str], method: Method = "auto") -> bool:
        changes = [Change("servers", min(now[name] + more, MOST_SERVERS), name) for name, more in added.items()]
        return _meets(apply_changes(model, changes), target, method)

    if meets(Counter()):
        return {}
    loads = _loads_at_target(model, target)
    needed = +Counter({name: min(floor(loads[name]) + 1, MOST_SERVERS) - servers for name, servers in now.items()})
    order = list(islice(_by_waiting_saved(loads, Counter(now) + needed), _MOST_SERVERS_SEARCHED))
    enough = _first(lambda count, method: meets(needed + Counter(order[:count]), method), 0, len(order), 0)
    if enough is None:
        return None
    added = needed + Counter(order[:enough])
    if total_users(model):
        likely = list(dict.fromkeys([*added, *order]))[:_MOST_DEVICES_TRADED]
        while fewer := next((each for each in _one_fewer(added, likely) if meets(each, "quick") and meets(each)), None):
            added = fewer
    return dict(added)


def _loads_at_target(model: Model, target: float) -> dict[str, float]:
    """The servers that each device keeps busy if every class responds in just the target."""
    loads = {device.name: 0.0 for device in model.devices}
    for network in classes_of(model).values():
        throughput = network.arrival_rate + (network.users or 0) / (target + network.think_time)
        for device in network.devices:
            loads[device.name] += throughput * device.demand
    return loads


def _by_waiting_saved(loads: dict[str, float], servers: Counter[str]) -> Iterator[str]:
    """Where each further server goes, until none saves any waiting."""

    def entry(name: str) -> tuple[float, str]:
        with suppress(ModelError):
            before, after = (single_queue(loads[name], 1, servers[name] + more).jobs_waiting for more in (0, 1))
            return after - before, name
        return (-inf if servers[name] < MOST_SERVERS else 0), name

    heap = sorted(map(entry, servers))
    while heap and heap[0][0] < -1e-12 * loads[heap[0][1]]:
        yield (name := heap[0][1])
        servers[name] += 1
        heapq.heapreplace(heap, entry(name))


def _one_fewer(added: Counter[str], likely: list[str]) -> Iterator[Counter[str]]:
    yield from (added - Counter([name]) for name in added)
    traded = [name for name in likely if added[name]]
    for place, first in enumerate(traded):
        for second in traded[place + (added[first] < 2) :]:
            taken = Counter([first, second])
            yield from (added - taken + Counter([name]) for name in likely if name not in taken)


def _meets(model: Model, target: float, method: Method) -> bool:
    # Rounding must not fail a target that is met exactly.
    limit = check_number("target", target, positive=True) * (1 + 1e-12)
    with suppress(UnstableError):
        if isinstance(model, Network) and choose_method(problem_of(model), method) == "exact_mva":
            return bool(mva_curve(model).response_time[-1] <= limit * (1 + 1e-9))
        return solve(model, method).response_time <= limit
    return False


def _first(holds: Callable[[int, Method], bool], least: int, most: int, guess: int) -> int | None:
    """The first whole number for which `holds`. Quick solutions get near it, and a few full ones settle it."""
    rough = _search(lambda number: holds(number, "quick"), least, most, guess, max(guess // 2, 1))
    return _search(lambda number: holds(number, "auto"), least, most, most if rough is None else rough, 1)


def _search(test: Callable[[int], bool], least: int, most: int, guess: int, step: int) -> int | None:
    """Strides outward from the guess, and then bisects."""
    holds = cache(lambda number: number > most or (number >= least and test(number)))
    low = high = min(max(guess, least), most)
    while holds(low):
        low, high, step = max(low - step, least - 1), low, 2 * step
    while not holds(high):
        low, high, step = high, min(high + step, most + 1), 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high if high <= most else None
