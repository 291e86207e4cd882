"""All that takes a log's events in time order."""

from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import Array, Rows, lengthened, take
from qnlog.measure.devices.entry import Entries
from qnlog.measure.passes.premises import Premises
from qnlog.measure.time.sweep_loop import PROBE
from qnlog.measure.visits.overtaking import Overtaking


@dataclass(frozen=True)
class AcrossDevices:
    """What needs the events of all devices together."""

    overtaking: Overtaking
    entries: Entries | None

    def add(self, events: Rows) -> None:
        if "stay" in events:
            self.overtaking.add(probes_among(events))
        if self.entries:
            self.entries.add(events)


class TimePass:
    """`initial` has the jobs present and in service at the start. Entries are counted only if they are needed."""

    def __init__(self, premises: Premises, needs_entries: bool, initial: Array | None = None) -> None:
        profile = premises.profile
        self.initial = np.zeros((2, len(profile.counts)), np.int64) if initial is None else initial
        self.sweeper = premises.sweeper(self.initial)
        self.across = AcrossDevices(Overtaking(len(profile.counts)), Entries(profile) if needs_entries else None)

    def add(self, events: Rows) -> None:
        """They are in time order, with all those of an instant together."""
        self.sweeper.add(events)
        self.across.add(events)

    def revise(self, premises: Premises) -> None:
        """They may have more devices and wider bins, and differ for the devices that it has not met."""
        earlier, codes, devices = self.sweeper, np.arange(self.initial.shape[1]), len(premises.log.codes)
        self.initial = lengthened(self.initial, devices)
        self.sweeper = premises.sweeper(self.initial)
        self.sweeper.take_over(earlier, codes)
        self.across.overtaking.grow(devices)
        if self.across.entries:
            self.across.entries.revise(premises.profile)


def probes_among(events: Rows) -> Rows:
    return take(events, events["kind"] == PROBE if "stay" in events else slice(0))


def columns_to_sweep(has_probes: bool) -> tuple[str, ...]:
    return ("time", "device", "kind", *["stay"] * has_probes)
