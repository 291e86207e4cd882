"""The rows of a batch that share a key, found by hashing."""

from typing import NamedTuple, Self

import numpy as np

from qnlog.compiling import compiled
from qnlog.engine.numbering import Numbering
from qnlog.engine.rows import Array, begins_run


class Groups(NamedTuple):
    """A group's rows are listed in `order`, from its place in `firsts` up to that in `ends`."""

    order: Array
    firsts: Array
    ends: Array

    @classmethod
    def by(cls, keys: Array) -> Self:
        """In ascending order of key. The rows of each keep their order."""
        if not (keys[1:] < keys[:-1]).any():
            firsts = np.flatnonzero(begins_run(keys))
            return cls(np.arange(len(keys), dtype=np.uint32), firsts, np.append(firsts, len(keys))[1:])
        numbering = Numbering.with_room(len(keys))
        numbers = numbering.numbers(keys)
        (order, ranks), by_key = np.empty((2, len(keys)), np.uint32), np.argsort(numbering.met)
        _deal(order, ranks, places := np.zeros(len(by_key), np.uint32), numbers, by_key)
        firsts = places.take(by_key).astype(np.int64)
        return cls(order, firsts, np.append(firsts[1:], len(keys)))

    def only(self, chosen: Array) -> Self:
        return self._replace(firsts=self.firsts[chosen], ends=self.ends[chosen])

    @property
    def rows(self) -> Array:
        """Those of all the groups, one group after another."""
        sizes = self.ends - self.firsts
        return self.order.take(np.repeat(self.ends - np.cumsum(sizes), sizes) + np.arange(sizes.sum()))

    def marks_rows(self, chosen: Array) -> Array:
        """By row: whether its group is chosen. It is quickest where most are."""
        marks = np.ones(len(self.order), bool)
        marks[self.only(~chosen).rows] = False
        return marks

    def first_of(self, column: Array) -> Array:
        """Its value in each group's first row."""
        return column.take(self.order.take(self.firsts))

    def sorted_by(self, first: Array, second: Array, device: Array) -> Self:
        """Each group's rows by three columns. Ties go by row."""
        _sort_each(order := self.order.copy(), self.firsts, self.ends, first, second, device)
        return self._replace(order=order)


@compiled(fills=3)
def _deal(order: Array, ranks: Array, places: Array, numbers: Array, by_key: Array) -> None:
    """A counting sort. It leaves each group's first place in `places`."""
    for row in range(len(numbers)):
        ranks[row] = places[numbers[row]]
        places[numbers[row]] = ranks[row] + 1
    place = 0
    for number in by_key:
        places[number], place = place, place + places[number]
    for row in range(len(numbers)):
        order[places[numbers[row]] + ranks[row]] = row


@compiled(fills=1)
def _sort_each(order: Array, firsts: Array, ends: Array, first: Array, second: Array, third: Array) -> None:
    """Shell's sort, which is quick on the few rows of most groups, and bearable on very many."""
    for group in range(len(firsts)):
        gap = ends[group] - firsts[group]
        while gap > 1:
            gap = max(gap * 5 // 16 - 2, 1)
            for place in range(firsts[group] + gap, ends[group]):
                own, at = order[place], place
                while at - gap >= firsts[group]:
                    other = order[at - gap]
                    if (first[other], second[other], third[other], other) < (first[own], second[own], third[own], own):
                        break
                    order[at] = other
                    at -= gap
                order[at] = own
