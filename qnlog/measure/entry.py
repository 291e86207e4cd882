"""A guess at the device where work enters, for a log that does not say which events belong together."""

import numpy as np

from qnlog.measure.devices import DeviceFlow
from qnlog.measure.timeline import Timeline
from qnlog.stream.rows import NEVER, Kind


def guess_entry(timeline: Timeline, candidates: list[int]) -> int | None:
    """Of the devices whose jobs do not come straight from another's completion, the first to see one."""
    if len(candidates) < 2:
        return next(iter(candidates), None)
    devices = len(timeline.profile.counts)
    entering_kind = np.where(timeline.profile.logs(Kind.ARRIVAL), Kind.ARRIVAL, Kind.START)
    entered, handed_on = np.zeros((2, devices))
    first_seen = np.full(devices, NEVER)
    for chunk in timeline.chunks.batches("time", "device", "kind"):
        time, device, kind = chunk["time"], chunk["device"], chunk["kind"]
        enters = kind == entering_kind[device]
        follows = np.isin(time[enters], time[kind == Kind.COMPLETION])
        entered += np.bincount(device[enters], minlength=devices)
        handed_on += np.bincount(device[enters][follows], minlength=devices)
        np.minimum.at(first_seen, device[enters], time[enters])
    from_outside = (entered - handed_on) / np.maximum(entered, 1)
    best = from_outside[candidates].max()
    return min((code for code in candidates if from_outside[code] >= best / 2), key=lambda code: first_seen[code])


def least_visited(flows: dict[int, DeviceFlow]) -> int | None:
    """Counters show no order. A job enters once, and may come back to any other device."""
    completions = {code: flow.completed.sum() for code, flow in flows.items() if flow.completed.sum() > 0}
    return min(completions, key=completions.__getitem__, default=None)
