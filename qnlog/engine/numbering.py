"""A hash table that numbers integer keys as they are first met, and sparse sums that are kept by it."""

from typing import Any, NamedTuple, Self

import numpy as np

from qnlog.compiling import compiled, inlined
from qnlog.engine.memory import untouched_zeros
from qnlog.engine.rows import Array

# 2^64 over the golden ratio, as a signed number. The top bits of its multiples are spread evenly.
_SCATTER = -7046029254386353131


class Numbering(NamedTuple):
    """`slots` hold a key's number plus one. `used` has one element: how many `keys` there are so far."""

    slots: Array
    keys: Array
    used: Array
    shift: int

    @classmethod
    def with_room(cls, keys: int) -> Self:
        bits = (int(keys) * 5 // 4 + 1).bit_length()
        return cls(np.zeros(2**bits, np.uint32), np.empty(keys, np.int64), np.zeros(1, np.int64), 64 - bits)

    @property
    def met(self) -> Array:
        return self.keys[: self.used[0]]

    def numbers(self, keys: Array) -> Array:
        _number_each(numbers := np.empty(len(keys), np.uint32), self, keys.astype(np.int64, copy=False))
        return numbers


@inlined
def number_of(numbering: Numbering, key: int) -> np.uint32:
    slots, keys, used, shift = numbering
    slot = (key * _SCATTER >> shift) & (len(slots) - 1)
    while slots[np.uint32(slot)]:
        number = np.uint32(slots[np.uint32(slot)] - 1)
        if keys[number] == key:
            return number
        slot = (slot + 1) & (len(slots) - 1)
    number = np.uint32(used[0])
    keys[number] = key
    slots[slot] = used[0] = number + 1
    return number


@compiled(fills=2)
def _number_each(numbers: Array, numbering: Numbering, keys: Array) -> None:
    for row in range(len(keys)):
        numbers[row] = number_of(numbering, keys[row])


class SparseSums(NamedTuple):
    """A record of sums for each key that a loop has met."""

    numbering: Numbering
    sums: Array

    @classmethod
    def of(cls, *names: str) -> Self:
        return cls(Numbering.with_room(0), np.zeros(0, (np.record, [(name, float) for name in names])))

    def with_room(self, more: int) -> "SparseSums":
        """For so many new keys. Memory that is never written costs nothing."""
        met = self.numbering.met
        fits = len(met) + more <= len(self.sums)
        return self if fits else _sparse_sums(met, self.sums[: len(met)], more + (len(met) + more) // 4)

    def plus(self, keys: Array, sums: Array) -> "SparseSums":
        """With those sums added to its own. A key may come more than once. It may be changed in place."""
        table = self.with_room(len(keys))
        numbers = table.numbering.numbers(keys)
        for name in sums.dtype.names or ():
            np.add.at(table.sums[name], numbers, sums[name])
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        """It is copied or sent without its spare room."""
        return _sparse_sums, (self.numbering.met, self.sums[: self.numbering.used[0]], 0)

    def in_order(self) -> tuple[Array, Array]:
        """The keys, ascending, and their sums."""
        order = np.argsort(self.numbering.met)
        return self.numbering.keys.take(order), self.sums.take(order)


def _sparse_sums(keys: Array, sums: Array, room: int) -> SparseSums:
    table = SparseSums(Numbering.with_room(len(keys) + room), untouched_zeros(len(keys) + room, sums.dtype))
    table.numbering.numbers(keys)
    table.sums[: len(keys)] = sums
    return table


@inlined
def sums_of(table: SparseSums, key: int) -> Any:
    return table.sums[number_of(table.numbering, key)]
