"""Sweeps spooled events in lanes, each with some of the devices, so that several workers can sweep at once."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from qnlog.engine.batch import Part
from qnlog.engine.kernels import engine, fold
from qnlog.engine.ordering import sorted_by
from qnlog.engine.rows import DEVICE_TYPE, Array, Rows, take
from qnlog.measure.passes.premises import Premises
from qnlog.measure.passes.time_pass import TimePass, probes_among


def sweep_in_lanes(premises: Premises, needs_entries: bool, initial: Array | None, parts: Sequence[Part]) -> TimePass:
    """The `parts` are ascending ranges of time."""
    timed = TimePass(premises, needs_entries, initial)
    lanes = _lanes_of(premises.log.counts.sum(axis=1), min(engine().lanes(), len(parts)))
    sweepers = [premises.sweeper(timed.initial, codes) for codes in lanes] if len(lanes) > 1 else [timed.sweeper]
    *sweepers, timed.across = fold("Sweeping", [*sweepers, timed.across], partial(_deal, lanes, needs_entries), parts)
    if len(lanes) == 1:
        timed.sweeper = sweepers.pop()
    while sweepers:
        timed.sweeper.take_over(sweepers.pop(), lanes.pop())
    return timed


def _lanes_of(events: Array, most: int) -> list[Array]:
    """The codes of each lane's devices. The busiest are dealt first, each to the lane with the fewest events."""
    loads, lane_of = np.zeros(max(most, 1), np.int64), np.zeros(len(events), int)
    for code in np.argsort(-events, kind="stable")[: np.count_nonzero(events)]:
        lane_of[code] = loads.argmin()
        loads[lane_of[code]] += events[code]
    return [np.flatnonzero(lane_of == lane) for lane in np.unique(lane_of)]


def _deal(lanes: list[Array], needs_entries: bool, events: Rows) -> list[Rows]:
    """Each lane's events in order, with its devices numbered from 0, and then those needed across devices."""
    events = sorted_by(events, "time")
    shares = [_at(codes, sum(map(len, lanes)), events) for codes in lanes] if len(lanes) > 1 else [events]
    return [*shares, events if needs_entries else probes_among(events)]


def _at(codes: Array, devices: int, events: Rows) -> Rows:
    own_codes = np.full(devices, -1, DEVICE_TYPE)
    own_codes[codes] = np.arange(len(codes))
    device = own_codes.take(events["device"])
    return take(events | {"device": device}, device >= 0)
