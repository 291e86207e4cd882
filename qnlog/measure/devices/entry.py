"""A guess at the device where work enters, for a log that does not say which events belong together."""

import numpy as np

from qnlog.engine.rows import NEVER, Kind, Rows, begins_run, lengthened
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.time.profile import Profile


class Entries:
    """By device: the jobs that entered, those that came at the instant of a completion, and when the first came."""

    def __init__(self, profile: Profile) -> None:
        self._entered, self._handed_on, self._first_seen = np.zeros(0), np.zeros(0), np.zeros(0, np.int64)
        self.revise(profile)

    def revise(self, profile: Profile) -> None:
        """The profile may have more devices than before, and differ for those that it has not met."""
        self._entering_kind = np.where(profile.logs(Kind.ARRIVAL), Kind.ARRIVAL, Kind.START).astype(np.int8)
        devices = len(profile.counts)
        self._entered, self._handed_on = lengthened(self._entered, devices), lengthened(self._handed_on, devices)
        self._first_seen = lengthened(self._first_seen, devices, NEVER)

    def add(self, events: Rows) -> None:
        """They are in time order, with all those of an instant together."""
        instant = np.cumsum(begins_run(events["time"]), dtype=np.int32)
        has_completion = np.zeros(len(instant) + 1, bool)
        has_completion[instant[events["kind"] == Kind.COMPLETION]] = True
        rows = np.flatnonzero(events["kind"] == self._entering_kind.take(events["device"]))
        device = events["device"].take(rows).astype(np.intp)
        np.minimum.at(self._first_seen, device, events["time"].take(rows))
        self._entered += np.bincount(device, minlength=len(self._entered))
        self._handed_on += np.bincount(device, has_completion.take(instant.take(rows)), len(self._entered))

    def guess(self, candidates: list[int]) -> int | None:
        """Of the devices whose jobs do not come straight from another's completion, the first to see one."""
        from_outside = (self._entered - self._handed_on) / np.maximum(self._entered, 1)
        best = from_outside[candidates].max(initial=0)
        likely = (code for code in candidates if from_outside[code] >= best / 2)
        return min(likely, key=lambda code: self._first_seen[code], default=None)


def least_visited(flows: dict[int, DeviceFlow]) -> int | None:
    """Counters show no order. A job enters once, and may come back to any other device."""
    completions = {code: flow.completed.sum() for code, flow in flows.items() if flow.completed.sum() > 0}
    return min(completions, key=completions.__getitem__, default=None)
