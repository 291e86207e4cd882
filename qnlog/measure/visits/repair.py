"""Visits with a line missing: was the job in flight at an edge of the log, or was the line lost?

A job is taken to be in flight unless it would have stayed over twice as long as any whole visit to its device.
A lost line is given the time that the device's mean wait and service suggest.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qnlog.compiling import compiled, inlined
from qnlog.engine.rows import NEVER, NONE, Array, Kind, Rows, concatenate, events_at, take
from qnlog.measure.time.profile import FEW_VISITS, Profile
from qnlog.measure.time.tally import TimeSums, add_time

# Times the longest whole visit. The next record seldom doubles the last.
_IMPLAUSIBLE_STAY = 2
# Ids that pair fewer visits are not ids of jobs.
_MIN_SHARE_PAIRED = 0.2


@inlined
def first_of(arrival: int, start: int, end: int) -> int:
    return arrival if arrival != NONE else start if start != NONE else end


def first_time(visits: Rows) -> Array:
    if visits["arrival"].min(initial=0) != NONE:
        return visits["arrival"]
    later = np.where(visits["start"] != NONE, visits["start"], visits["end"])
    return np.where(visits["arrival"] != NONE, visits["arrival"], later)


def last_time(visits: Rows) -> Array:
    return np.maximum(np.maximum(visits["arrival"], visits["start"]), visits["end"])


def is_whole(visits: Rows, profile: Profile) -> Array:
    """Whether the visit was served, with every line that its device logs."""
    whole = (visits["end"] != NONE) & ~visits["dropped"]
    for name, is_logged in (("arrival", profile.follows_present), ("start", profile.follows_starts)):
        if is_logged.any() and (is_missing := visits[name] == NONE).any():
            whole &= ~(is_missing & is_logged.take(visits["device"]))
    return whole


class WholeVisits:
    """What the whole visits to each device are like."""

    def __init__(self, devices: int) -> None:
        self.count = np.zeros(devices, np.int64)
        self._greatest = np.repeat([[0], [0], [NONE], [NONE]], devices, axis=1)
        self._stays, self._services = TimeSums(devices), TimeSums(devices)

    def add(self, visits: Rows) -> None:
        """Takes whole visits."""
        columns = (visits[name] for name in ("device", "arrival", "start", "end"))
        _add_whole(self.count, self._greatest, self._stays.parts, self._services.parts, *columns)

    def merge(self, other: Self) -> None:
        """The other may know only the first of its devices."""
        known = slice(len(other.count))
        self.count[known] += other.count
        self._greatest[:, known] = np.maximum(self._greatest[:, known], other._greatest)
        self._stays.merge(other._stays, known)
        self._services.merge(other._services, known)

    @property
    def longest_stay(self) -> Array:
        return self._greatest[0]

    @property
    def longest_service(self) -> Array:
        return self._greatest[1]

    @property
    def last_begun(self) -> Array:
        return self._greatest[2]

    @property
    def last_served_at_once(self) -> Array:
        return self._greatest[3]

    @property
    def mean_stay(self) -> Array:
        return (self._stays.nanoseconds / np.maximum(self.count, 1)).astype(np.int64)

    @property
    def mean_service(self) -> Array:
        return (self._services.nanoseconds / np.maximum(self.count, 1)).astype(np.int64)

    def ids_match(self, profile: Profile) -> Array:
        completions = profile.counts[:, Kind.COMPLETION]
        return (completions < FEW_VISITS) | (self.count >= _MIN_SHARE_PAIRED * completions)


@compiled(fills=4)
def _add_whole(
    count: Array,
    greatest: Array,
    stays: Array,
    services: Array,
    device: Array,
    arrival: Array,
    start: Array,
    end: Array,
) -> None:
    for row in range(len(device)):
        own, begun = device[row], first_of(arrival[row], start[row], end[row])
        stay, service = end[row] - begun, end[row] - max(start[row], begun)
        count[own] += 1
        add_time(stays, own, stay, 1)
        add_time(services, own, service, 1)
        for which, value in enumerate((stay, service, begun, begun if stay == service else NONE)):
            greatest[which, own] = max(greatest[which, own], value)


@dataclass(frozen=True)
class Repairer:
    """`first` and `last` bound the log. Jobs in flight at its beginning are made to arrive at `before_all`.

    Where visits `are_rows`, no line can be lost from one, so a row with only an end was already running, and one with
    no end is still in the system.
    """

    profile: Profile
    whole: WholeVisits
    first: int
    last: int
    before_all: int
    are_rows: bool = False

    def repair(self, visits: Rows) -> tuple[Rows, Rows]:
        """The visits filled in (an `end` of NEVER is still in flight), and the events that were assumed."""
        broken = np.flatnonzero(~is_whole(visits, self.profile))
        logged = take(visits, broken)
        filled = self._fill(logged)
        device, dropped = logged["device"], logged["dropped"]
        assumed = {name: np.where(logged[name] == NONE, times, NONE) for name, times in filled.items()}
        turned_away = dropped & (filled["arrival"] == logged["end"])
        events = [
            events_at(assumed["arrival"], np.where(turned_away, Kind.REJECTED_ARRIVAL, Kind.ASSUMED_ARRIVAL), device),
            events_at(assumed["start"], Kind.ASSUMED_START, device),
            events_at(np.where(assumed["end"] == NEVER, NONE, assumed["end"]), Kind.ASSUMED_COMPLETION, device),
            events_at(np.where(dropped & (logged["start"] != NONE), logged["end"], NONE), Kind.ABORTED_SERVICE, device),
        ]
        repaired = dict(visits)
        for name, times in filled.items() if len(broken) else ():
            repaired[name] = visits[name].copy()
            repaired[name][broken] = times
        return repaired, concatenate(events)

    def _fill(self, visits: Rows) -> Rows:
        device, dropped = visits["device"], visits["dropped"]
        arrival, start, end = visits["arrival"], visits["start"], visits["end"]
        needs_arrival, needs_start = self.profile.follows_present[device], self.profile.follows_starts[device]
        stay, service = self.whole.mean_stay[device], self.whole.mean_service[device]
        started = start != NONE

        lacks_end = (end == NONE) & (needs_arrival | needs_start)
        likely_end = np.minimum(np.where(started, start + service, arrival + stay), self.last)
        end = np.where(lacks_end, np.where(self.end_was_lost(visits), likely_end, NEVER), end)

        in_flight = (arrival == NONE) & ~self._beginning_was_lost(visits)
        likely_arrival = np.maximum(np.where(started, start - (stay - service), end - stay * ~dropped), self.first)
        arrival = np.where(
            needs_arrival & (arrival == NONE), np.where(in_flight, self.before_all, likely_arrival), arrival
        )

        lacks_start = needs_start & ~started & ~dropped & (end != NEVER)
        likely_start = np.maximum(end - service, np.maximum(arrival, self.first))
        start = np.where(lacks_start, np.where(in_flight, self.before_all, likely_start), start)
        throughout = last_time(visits) == NONE
        arrival, start = (np.where(throughout, self.before_all, each) for each in (arrival, start))
        return {"arrival": arrival, "start": start, "end": np.where(throughout, NEVER, end)}

    def end_was_lost(self, visits: Rows) -> Array:
        """Of visits that have no end: whether the job cannot still be there."""
        device, whole, seen = visits["device"], self.whole, last_time(visits)
        started = visits["start"] != NONE
        longest = np.where(started, whole.longest_service[device], whole.longest_stay[device])
        # Unless later jobs got through, the device has stalled; unless one found a free server, this one may starve.
        overtaken = whole.last_begun[device] > seen + longest
        passed_over = started | (whole.last_served_at_once[device] > seen)
        too_long = self.last - seen > _IMPLAUSIBLE_STAY * longest
        is_judged = (whole.count[device] >= FEW_VISITS) & ~self.profile.ends_are_certain[device] & (not self.are_rows)
        return is_judged & too_long & overtaken & passed_over

    def _beginning_was_lost(self, visits: Rows) -> Array:
        device, whole = visits["device"], self.whole
        was_in_service = (visits["start"] == NONE) & ~visits["dropped"]
        longest = np.where(was_in_service, whole.longest_service[device], whole.longest_stay[device])
        is_judged = (whole.count[device] >= FEW_VISITS) & ~(was_in_service & self.are_rows)
        return is_judged & (first_time(visits) - self.first > _IMPLAUSIBLE_STAY * longest)
