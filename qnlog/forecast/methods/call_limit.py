"""The ceiling of services that call each other, and the pool whose growth raises it most."""

from math import ceil, exp, hypot, log

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.bootstrap import ConfidenceInterval
from qnlog.forecast.methods.bottleneck import Limit, is_credible
from qnlog.forecast.methods.changed_calls import CallingSystem
from qnlog.forecast.methods.changed_replay import FRESH_LOGS, spread_of
from qnlog.model import pool_ceilings, replay_calls
from qnlog.model.calling.trees import NO_CALLER

_GROWTH = 1.5
# Only the fullest pools are tried, and only those that are at least this full at the ceiling.
_MAX_POOLS_TRIED, _MIN_FULLNESS = 6, 0.6
# A ceiling that moves by less has not moved: one saturating run differs from another by about a third of this.
_SAME_CEILING = 1.02
# A second pool shares the limit if its growth gains this share of what the first's does, or leaves that under a tenth.
_SHARE_OF_THE_GAIN, _LITTLE_GAIN = 0.25, 1.1
# Where the traces cannot show whether a pool was full, it may not be able to lower the ceiling to less than this share.
_MAX_DROP_UNSEEN = 0.8
_CALLS_FOR_A_MEAN = 100_000


def grown(pools: tuple[int, ...]) -> list[int]:
    return [ceil(_GROWTH * each) for each in pools]


def find_call_limit(system: CallingSystem, trees: Array, throughput: float, logged_throughput: float) -> Limit:
    """`trees` is the mix of requests. Raises `JammedError`."""
    trees = trees[:: max(round(len(trees) * system.log.calls_per_request / _CALLS_FOR_A_MEAN), 1)]
    ceilings, names = _ceilings(system, trees), [each.name for each in system.services]
    ceiling, bare_time = float(ceilings.min()), _bare_time(system, trees)
    at_worst = _ceilings(_at_least_sizes(system), trees)
    least, graph = min(float(at_worst.min()), ceiling), system.log.graph
    unknown = [number for number in np.argsort(at_worst, kind="stable") if not system.services[number].pools]
    rivals = [
        names[number]
        for number in unknown
        if least * _SAME_CEILING < ceiling
        and at_worst[number] < (ceiling if np.isinf(ceiling) else _LITTLE_GAIN * least)
    ]
    queues = [name for name in graph.unexplained_waits if not system.services[names.index(name)].pools]
    if np.isinf(ceiling):
        rivals.sort(key=lambda name: -_fullness_seen(system, names.index(name)))
    rivals = list(dict.fromkeys(queues + rivals))
    is_hidden = any(graph.pools[names.index(name)].doubt for name in rivals) and least < _MAX_DROP_UNSEEN * ceiling
    if np.isinf(ceiling) or queues or is_hidden or not is_credible(ceiling, least, logged_throughput):
        return Limit(None, None, throughput, tuple(rivals), bare_time=bare_time)
    first, partners = _limiting_pools(system, trees, ceilings)
    return Limit(
        names[first], ceiling, throughput, tuple(rivals), (), tuple(names[each] for each in partners), bare_time, least
    )


def ceiling_interval(system: CallingSystem, trees: Array, limit: Limit) -> ConfidenceInterval:
    """Spans the ceilings of fresh samples of the traces, and the least that pools of unknown size could make it.

    However many traces there are, overheads that show only at saturation leave it in some doubt.
    """
    assert limit.ceiling is not None
    count = min(len(trees), round(_CALLS_FOR_A_MEAN / system.log.calls_per_request))
    samples = (np.random.default_rng(seed).choice(trees, count) for seed in range(FRESH_LOGS))
    chance = spread_of([_ceilings(system, each).min() for each in samples])
    factor = exp(hypot(log(chance), log(_SAME_CEILING)))
    return (limit.least_ceiling or limit.ceiling) / factor, limit.ceiling * factor


def _ceilings(system: CallingSystem, trees: Array) -> Array:
    return pool_ceilings(system.trees, system.services, trees=trees)


def _limiting_pools(system: CallingSystem, trees: Array, ceilings: Array) -> tuple[int, list[int]]:
    """Returns the pool whose growth raises the ceiling most, and those that limit it too."""
    fullest = np.argsort(ceilings, kind="stable")[:_MAX_POOLS_TRIED].tolist()
    tried = [number for number in fullest if _MIN_FULLNESS * ceilings[number] <= ceilings.min()]
    if len(tried) == 1:
        return tried[0], []
    after = {each: _ceilings(system.with_pools(each, grown(system.services[each].pools)), trees) for each in tried}
    gains = {each: after[each].min() / ceilings.min() for each in tried}
    first = max(tried, key=gains.__getitem__)
    if gains[first] < _SAME_CEILING:
        # Pools side by side are tied. A caller that is full only of waiting for them is not among them.
        own = {each: _ceilings(_alone(system, each), trees).min() for each in tried}
        first = min(tried, key=own.__getitem__)
        return first, [each for each in tried if each != first and own[each] < _LITTLE_GAIN * own[first]]
    least_gain = max(_SAME_CEILING, 1 + _SHARE_OF_THE_GAIN * (gains[first] - 1))
    partners = [each for each in tried if each != first and gains[each] >= least_gain]
    if not partners and gains[first] < _LITTLE_GAIN:
        rest = system.with_pools(first, None)
        if np.isfinite((without_it := _ceilings(rest, trees)).min()):
            partners = [_limiting_pools(rest, trees, without_it)[0]]
    return first, partners


def _alone(system: CallingSystem, number: int | None) -> CallingSystem:
    """Returns the system with no limit but that one."""
    for other in range(len(system.services)):
        system = system if other == number else system.with_pools(other, None)
    return system


def _at_least_sizes(system: CallingSystem) -> CallingSystem:
    """Gives each pool of unknown size the most workers that it was seen to use, but for one that calls itself."""
    trees = system.trees
    above, calls_itself = trees.caller, set()
    while (is_below := above != NO_CALLER).any():
        calls_itself.update(np.unique(trees.service[is_below & (trees.service[above] == trees.service)]).tolist())
        above = np.where(is_below, trees.caller[above], NO_CALLER)
    for number, pool in enumerate(system.log.graph.pools):
        if not (system.services[number].pools or pool.is_a_delay or number in calls_itself) and pool.at_least:
            system = system.with_pools(number, [pool.at_least])
    return system


def _fullness_seen(system: CallingSystem, number: int) -> float:
    """Ranks pools of unknown size by their own work for each worker seen, since a caller's waiting is not its own."""
    trees = system.trees
    own = trees.work[trees.service == number].sum() + trees.delay[trees.service[trees.caller] == number].sum()
    return float(own / system.log.graph.pools[number].at_least)


def _bare_time(system: CallingSystem, trees: Array) -> float:
    run = replay_calls(system.trees, _alone(system, None).services, trees=trees, users=1)
    return float((run.end - run.arrival).mean())
