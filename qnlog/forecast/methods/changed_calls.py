"""What the changes of a what-if do to the services and to the trees of calls."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.fitted_model import added_replicas
from qnlog.forecast.fit.logged_calls import LoggedCalls
from qnlog.measure.calls.pools import dealt
from qnlog.model import Calls, Change, Service
from qnlog.model.calling.trees import NO_CALLER, topmost, with_columns
from qnlog.model.exceptions import MAX_SERVERS

_TIMES = ("work", "delay", "transit", "reply_transit")


@dataclass(frozen=True)
class CallingSystem:
    """The last of the `services` has no name, and takes the calls that a what-if leaves out."""

    log: LoggedCalls
    trees: Calls
    services: tuple[Service, ...]

    @classmethod
    def of(cls, log: LoggedCalls, changes: Iterable[Change]) -> Self:
        system = cls(log, log.trees, (*log.services, Service("", None)))
        # Servers are counted over the replicas that there are then.
        for change in sorted(changes, key=lambda each: each.quantity != "replicas"):
            system = system.after(change)
        return system

    def after(self, change: Change) -> Self:
        """A change to the load, or to a service that none of these traces reach, leaves the system as it is."""
        if change.is_on_clients:
            before = getattr(self.trees, change.quantity)
            return self._with(
                **{change.quantity: np.where(self.log.is_entry, change.value, before).astype(before.dtype)}
            )
        names = [each.name for each in self.log.services]
        if not change.is_on_device or change.target not in names:
            return self
        number = names.index(change.target)
        apply = {
            "speed": self._faster,
            "visits": self._visited,
            "servers": self._resized,
            "replicas": self._replicated,
        }
        return apply[change.quantity](number, change)

    def with_pools(self, number: int, pools: list[int] | None) -> Self:
        service = replace(self.services[number], servers=pools and [min(each, MAX_SERVERS) for each in pools])
        return replace(self, services=(*self.services[:number], service, *self.services[number + 1 :]))

    def _with(self, **by_call: Array) -> Self:
        return replace(self, trees=with_columns(self.trees, **by_call))

    def _faster(self, number: int, change: Change) -> Self:
        trees, is_own = self.trees, self.trees.service == number
        return self._with(
            work=np.where(is_own, trees.work / change.value, trees.work),
            delay=np.where(is_own[trees.caller], trees.delay / change.value, trees.delay),
        )

    def _visited(self, number: int, change: Change) -> Self:
        """Fewer visits leave out whole calls, with all below them. More make each call as long as so many."""
        trees, is_own = self.trees, self.trees.service == number
        is_chosen = is_own
        if change.value < 1:
            places = np.random.default_rng(0).permutation(np.flatnonzero(is_own))
            is_chosen = np.isin(np.arange(len(trees)), places[round(change.value * len(places)) :])
        is_below = is_chosen[topmost(np.where(is_chosen, NO_CALLER, trees.caller))]
        factor = change.value if change.value >= 1 else 0
        # The work before a chosen call is its caller's, and stays.
        times = {
            name: getattr(trees, name) * np.where(is_below[trees.caller] if name == "delay" else is_below, factor, 1)
            for name in _TIMES
        }
        nowhere = np.int32(len(self.services) - 1)
        return self._with(**times, service=np.where(is_below & (not factor), nowhere, trees.service))

    def _resized(self, number: int, change: Change) -> Self:
        """The servers are those of all its replicas together."""
        pools, value = np.array(self.services[number].pools or (0,)), round(change.value)
        if not change.is_relative:
            value -= pools.sum()
        # Servers go to the smallest pools first, and are taken from the largest.
        order = np.argsort(pools * np.sign(value), kind="stable")
        pools[order] += np.sign(value) * np.array(dealt(abs(value), len(pools)))
        return self.with_pools(number, pools.clip(1).tolist())

    def _replicated(self, number: int, change: Change) -> Self:
        """A new replica takes an even share. The least busy are lost first, and the rest share out their calls."""
        replicas, pools = self.log.graph.pools[number].replicas, self.services[number].pools
        assert replicas is not None
        count, random = replicas.count + added_replicas(change, replicas), np.random.default_rng(0)
        if len(pools) < replicas.count:
            return self.with_pools(number, [max(round(pools[0] * count / replicas.count), 1)])
        rows, replica = np.flatnonzero(self.trees.service == number), self.trees.replica.copy()
        kept = np.sort(np.argsort(-np.bincount(replica[rows], minlength=len(pools)), kind="stable")[:count])
        stays = np.isin(replica[rows], kept)
        replica[rows] = np.searchsorted(kept, replica[rows])
        replica[rows[~stays]] = np.resize(random.permutation(replica[rows[stays]]), (~stays).sum())
        turn = random.permutation(len(rows)) % count
        replica[rows] = np.where(turn >= len(kept), turn, replica[rows])
        sizes = [pools[each] for each in kept] + [max(pools)] * (count - len(kept))
        return self.with_pools(number, sizes)._with(replica=replica)
