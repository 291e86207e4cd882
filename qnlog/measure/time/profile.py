"""What each device logged, and so which of its levels can be followed.

A level is a count of jobs over time: `present` is those waiting or in service, and `serving` those in service.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qnlog.engine.rows import Array, Kind
from qnlog.ingest.log import BusySource, Log
from qnlog.labels import Label

# Fewer visits than this show no pattern, so they are taken at face value.
FEW_VISITS = 20

ARRIVALS = [Kind.ARRIVAL, Kind.ASSUMED_ARRIVAL, Kind.REJECTED_ARRIVAL]
STARTS = [Kind.START, Kind.ASSUMED_START]
COMPLETIONS = [Kind.COMPLETION, Kind.ASSUMED_COMPLETION]
LOST_LINES = [Kind.ASSUMED_ARRIVAL, Kind.ASSUMED_START, Kind.ASSUMED_COMPLETION]


class Level(Label):
    PRESENT = "present"
    SERVING = "serving"
    WAITING = "waiting"


def steps(up: list[Kind], down: list[Kind]) -> Array:
    """How each kind of event moves a level."""
    by_kind = np.zeros(len(Kind), np.int8)
    by_kind[up], by_kind[down] = 1, -1
    return by_kind


@dataclass(frozen=True)
class Profile:
    """Each property has one value a device. Where `ends_are_certain`, the format says which jobs have not ended."""

    counts: Array
    ends_are_certain: Array

    @classmethod
    def of(cls, log: Log) -> Self:
        from_slurm = [code for code, reported in log.reported_busy_times.items() if reported.source == BusySource.CPUS]
        return cls(log.counts, np.isin(np.arange(len(log.counts)), from_slurm))

    def of_only(self, codes: Array) -> Self:
        """Whether a device logs ends may rest on what the others log, so that is taken as settled."""
        return type(self)(self.counts[codes], self.logs_ends[codes])

    def logs(self, *kinds: Kind) -> Array:
        return np.asarray(self.counts[:, kinds].any(axis=1))

    @cached_property
    def logs_ends(self) -> Array:
        """A device with only a few visits may just not have finished one yet."""
        few = self.counts[:, [Kind.ARRIVAL, Kind.START]].max(axis=1) < FEW_VISITS
        too_early = few & self.logs(Kind.ARRIVAL, Kind.START) & self.logs(Kind.COMPLETION).any()
        return self.logs(Kind.COMPLETION, Kind.DROP) | too_early | self.ends_are_certain

    @cached_property
    def follows_present(self) -> Array:
        return self.logs(Kind.ARRIVAL) & self.logs_ends

    @cached_property
    def follows_starts(self) -> Array:
        return self.logs(Kind.START) & self.logs_ends

    @cached_property
    def follows_busy(self) -> Array:
        return self.logs(Kind.BUSY_START, Kind.BUSY_END)

    @cached_property
    def follows_serving(self) -> Array:
        return self.follows_busy | self.follows_starts

    @cached_property
    def follows_a_level(self) -> Array:
        return self.follows_present | self.follows_serving

    @cached_property
    def follows_only_present(self) -> Array:
        return self.follows_present & ~self.follows_serving

    @cached_property
    def present_steps(self) -> Array:
        return self.follows_present[:, None] * steps(ARRIVALS, [*COMPLETIONS, Kind.DROP])

    @cached_property
    def serving_steps(self) -> Array:
        by_starts = self.follows_starts[:, None] * steps(STARTS, [*COMPLETIONS, Kind.ABORTED_SERVICE])
        return np.where(self.follows_busy[:, None], steps([Kind.BUSY_START], [Kind.BUSY_END]), by_starts)
