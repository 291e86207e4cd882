"""All that takes a log's events in time order."""

import numpy as np

from qnlog.engine.rows import Array, Rows, take
from qnlog.measure.devices.entry import Entries
from qnlog.measure.passes.premises import Premises
from qnlog.measure.time.sample import Runs
from qnlog.measure.time.sweep_loop import PROBE
from qnlog.measure.time.sweeper import Sweeper
from qnlog.measure.visits.overtaking import Overtaking


class TimePass:
    """`initial` has the jobs present and in service at the start. `entries` are counted only if they are needed."""

    def __init__(self, premises: Premises, needs_entries: bool, initial: Array | None = None) -> None:
        profile, sampler = premises.profile, premises.sampler()
        self.initial = np.zeros((2, len(profile.counts)), np.int64) if initial is None else initial
        runs = sampler.runs if sampler else Runs.of(premises.grid, 0)
        self.sweeper = Sweeper(profile, premises.grid, premises.bins, runs, premises.before_all, self.initial)
        self.overtaking = Overtaking(len(profile.counts))
        self.entries = Entries(profile) if needs_entries else None

    def add(self, events: Rows) -> None:
        """They are in time order, with all those of an instant together."""
        self.sweeper.add(events)
        if "stay" in events:
            self.overtaking.add(take(events, events["kind"] == PROBE))
        if self.entries:
            self.entries.add(events)


def columns_to_sweep(has_probes: bool) -> tuple[str, ...]:
    return ("time", "device", "kind", *["stay"] * has_probes)
