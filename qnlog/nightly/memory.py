"""The sizes of pools that earlier days showed, for a day that is too quiet to show them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date

import pandas as pd

from qnlog.formatting import count, shorten
from qnlog.measure.devices.servers import ServersBasis
from qnlog.nightly.history import DeviceRecord, Record
from qnlog.options import RememberedPool

_COUNTED = (ServersBasis.WAITING, ServersBasis.CEILING)
ESTIMATED = (ServersBasis.STAYS, ServersBasis.RATES, ServersBasis.PLATEAU)
_SHOWS_NO_LIMIT = (ServersBasis.LOWER_LIMIT, ServersBasis.ASSUMED)


@dataclass(frozen=True)
class Memory:
    """`forgotten` says, by device, why a size that some day showed is not among the `pools`."""

    pools: dict[str, RememberedPool] = field(default_factory=dict)
    forgotten: dict[str, str] = field(default_factory=dict)

    def warnings(self, devices: pd.DataFrame) -> Iterator[str]:
        """Says why each device that the day left of unknown size got none from the history."""
        for name in devices.index[devices["servers_basis"].isin(_SHOWS_NO_LIMIT)]:
            if pool := self.pools.get(name):
                yield f"{_shown(name, pool)}, but this day contradicts that, so its size is unknown."
            elif name in self.forgotten:
                yield self.forgotten[name]


def recall(history: Mapping[date, Record], day: date, most_days: int) -> Memory:
    """Each pool has the size of the last day that showed one, unless a later day contradicted it."""
    memory = Memory()
    for earlier in sorted(each for each in history if each < day and most_days):
        for name, device in history[earlier].devices.items():
            if device.servers and device.servers_basis in (*_COUNTED, *ESTIMATED):
                _note_size(memory, name, device, earlier)
            elif (pool := memory.pools.get(name)) and _contradicts(device, pool):
                why = f"{_shown(name, memory.pools.pop(name))}, but {earlier} contradicted that"
                memory.forgotten[name] = f"{why}, so its size is unknown until load shows it again."
    for name in [name for name, pool in memory.pools.items() if (day - pool.day).days > most_days]:
        why = f"{_shown(name, memory.pools.pop(name))}, which is over {count(most_days, 'day')} ago"
        memory.forgotten[name] = f"{why}. Give [servers] in the config, or raise remember_days."
    return memory


def _note_size(memory: Memory, name: str, device: DeviceRecord, day: date) -> None:
    assert device.servers is not None
    if device.size_varied:
        memory.pools.pop(name, None)
        memory.forgotten[name] = f"The pool at {shorten(name)} changed its size during {day}, so its size is unknown."
        return
    service_time = device.service_time if device.servers_basis in ESTIMATED else None
    memory.pools[name] = RememberedPool(device.servers, day, device.replicas, service_time)
    memory.forgotten.pop(name, None)


def _contradicts(device: DeviceRecord, pool: RememberedPool) -> bool:
    """A day that could take the size has the basis `history`, however many jobs it saw."""
    return device.servers_basis in _SHOWS_NO_LIMIT and (device.servers_at_least or 0) > pool.servers


def _shown(name: str, pool: RememberedPool) -> str:
    return f"{shorten(name)} showed {count(pool.servers, 'server')} on {pool.day}"
