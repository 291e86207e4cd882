"""The binary heap of events that the compiled loops share. An event's code is its kind above its number."""

from typing import Any

from qnlog.compiling import inlined

KIND_SHIFT = 40
NUMBER_MASK = (1 << KIND_SHIFT) - 1

Array = Any


@inlined
def push(times: Array, codes: Array, base: int, length: int, time: float, code: int) -> int:
    """Adds an event to the heap that begins at `base`. Returns its new length."""
    at = length
    while at:
        above = (at - 1) >> 1
        if times[base + above] < time or (times[base + above] == time and codes[base + above] < code):
            break
        times[base + at], codes[base + at] = times[base + above], codes[base + above]
        at = above
    times[base + at], codes[base + at] = time, code
    return length + 1


@inlined
def pop(times: Array, codes: Array, base: int, length: int) -> int:
    """Removes the earliest event. Returns the new length."""
    length -= 1
    time, code, at = times[base + length], codes[base + length], 0
    while 2 * at + 1 < length:
        below = base + 2 * at + 1
        if below + 1 < base + length and (
            times[below + 1] < times[below] or (times[below + 1] == times[below] and codes[below + 1] < codes[below])
        ):
            below += 1
        if time < times[below] or (time == times[below] and code < codes[below]):
            break
        times[base + at], codes[base + at] = times[below], codes[below]
        at = below - base
    times[base + at], codes[base + at] = time, code
    return length
