"""The chosen slices, joined into blocks of time that are long enough to be nearly independent."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qnlog.engine.rows import Array
from qnlog.measure.curve.steps import Step
from qnlog.measure.measurement import Measurement

# Fewer cannot be compared.
_MIN_BLOCKS = 4
# A queue forgets its past within a few response times.
_RESPONSE_TIMES_IN_A_BLOCK = 10


@dataclass(frozen=True)
class Blocks:
    """`slices` are the numbers of the chosen slices, and `firsts` the places among them at which blocks begin."""

    slices: Array
    firsts: Array
    size: int

    def __len__(self) -> int:
        return len(self.firsts)

    def total(self, by_slice: Array) -> Array:
        return np.add.reduceat(np.asarray(by_slice, float)[..., self.slices], self.firsts, axis=-1)

    @cached_property
    def numbers(self) -> Array:
        """By slice: the number of its block, or -1."""
        numbers = np.full(self.size, -1)
        numbers[self.slices] = np.repeat(np.arange(len(self)), np.diff([*self.firsts, len(self.slices)]))
        return numbers

    def mask(self, chosen: Array) -> Array:
        """The slices of the chosen blocks."""
        return np.isin(self.numbers, chosen)


def make_blocks(measurement: Measurement, chosen: Array, most: int, least_jobs: float) -> Blocks | None:
    """None if the log is too short for several."""
    grid, system = measurement.grid, measurement.system
    slices = np.flatnonzero(chosen)
    seconds, jobs = grid.seconds[slices], np.nansum(system.done_in_log[slices])
    limits = [most, jobs / least_jobs, len(slices)]
    if (response_time := system.rates(grid, chosen).response_time) > 0:
        limits.append(seconds.sum() / response_time / _RESPONSE_TIMES_IN_A_BLOCK)
    for flow in measurement.devices:
        if flow.samples:
            limits.append(flow.samples * seconds.sum() / grid.period_seconds / 2)
    if (count := int(min(limits))) < _MIN_BLOCKS:
        return None
    block = ((np.cumsum(seconds) - seconds / 2) / seconds.sum() * count).astype(int)
    firsts = np.flatnonzero(np.diff(block, prepend=-1))
    return Blocks(slices, firsts, grid.slices) if len(firsts) >= _MIN_BLOCKS else None


def blocks_of_steps(measurement: Measurement, steps: list[Step], most: int, least_jobs: float) -> Blocks:
    """Cuts the steps of a load test into about `most` blocks, in order of time. No block holds two loads."""
    seconds, parts = sum(each.seconds for each in steps), []
    for step in sorted(steps, key=lambda each: each.slices[0]):
        count = min(most * step.seconds / seconds, step.done / least_jobs, len(step.slices))
        parts += np.array_split(step.slices, max(int(count), 1))
    return Blocks(np.concatenate(parts), np.cumsum([0, *map(len, parts[:-1])]), measurement.grid.slices)
