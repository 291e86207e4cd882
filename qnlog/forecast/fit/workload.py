"""Whether the workload is open or closed, and its users and think time."""

from dataclasses import dataclass, field
from math import isnan

import numpy as np

from qnlog.engine.rows import Array, size
from qnlog.errors import QnlogError
from qnlog.formatting import count, duration, number, rate
from qnlog.measure.calls.pool_size import peak_of
from qnlog.measure.measurement import Measurement
from qnlog.measure.system import Rates
from qnlog.measure.visits.threads import ThreadGroup, WorkloadKind
from qnlog.options import Options
from qnlog.thresholds import NEARLY_ALL

# Closed users never overlap themselves, but for lost lines and shared names.
_MAX_SHARE_OVERLAPPING = 0.05
# With fewer of the users active at a time, they come and go.
_MIN_SHARE_ACTIVE = 0.75
# With fewer requests for each one under way, they may have been a single burst.
_MIN_ROUNDS = 10
# Ramps and the edges of a period put the response time law out by up to this share.
_MAX_DISAGREEMENT = 0.15
# The punctuality of paced threads whose replies all take the same time, and of those whose times vary widely.
PUNCTUAL, _LEAST_PUNCTUAL = 1000.0, 3.0


@dataclass(frozen=True)
class Workload:
    """An open workload may have `users` too: the mean number active, where they come and go.

    A paced one is open, at the rate `pace` that its timer wanted, for as long as its `users` suffice.
    """

    is_closed: bool = False
    users: int | None = None
    think_time: float | None = None
    guesses: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    pace: float | None = None

    @property
    def kind(self) -> WorkloadKind:
        return WorkloadKind.PACED if self.pace else WorkloadKind.CLOSED if self.is_closed else WorkloadKind.OPEN


def is_closed(measurement: Measurement, options: Options) -> bool:
    """Whether its users bound the backlog."""
    logged = logged_workload(measurement, measurement.grid.in_a_run)
    return logged.kind != WorkloadKind.OPEN or options.users is not None or options.think is not None


# One, and a little for rounded timestamps.
_MAX_JOBS_PER_USER = 1.05


def find_workload(measurement: Measurement, slices: Array, options: Options) -> Workload:
    logged, rates = logged_workload(measurement, slices), measurement.system.rates(measurement.grid, slices)
    users, think = options.users, options.think
    throughput, response = rates.throughput, rates.response_time
    if users is None and think is None:
        return logged
    if users is not None and think is not None:
        implied = throughput * (response + think)
        if not abs(implied - users) > _MAX_DISAGREEMENT * users:
            return Workload(True, users, think)
        warning = (
            f"--users {users} and --think {duration(think)} do not fit this log: with that think time its throughput "
            f"and response time need {number(implied)} users. Give only the one you are sure of."
        )
        return Workload(True, users, think, warnings=[warning])
    if isnan(response):
        raise QnlogError(
            "--users and --think: the log shows no response time, so neither follows from the other. Give both."
        )
    if think is not None:
        users = max(round(throughput * (response + think)), 1)
        return Workload(True, users, think, [f"{count(users, 'user')} follow from --think by the response time law."])
    assert users is not None
    if throughput * response > _MAX_JOBS_PER_USER * users:
        raise QnlogError(
            f"--users {users}: the log has {number(throughput * response)} jobs in the system on average, and a user "
            "has one at most. Give more users, or leave the option out."
        )
    think = max(users / throughput - response, 0.0)
    return Workload(
        True, users, think, [f"A think time of {duration(think)} follows from --users by the response time law."]
    )


def logged_workload(measurement: Measurement, slices: Array) -> Workload:
    if measurement.threads:
        return _of_threads(measurement, measurement.threads, slices)
    users, jobs_done = measurement.users, measurement.system.done.sum()
    rates = measurement.system.rates(measurement.grid, slices)
    if users is None:
        return _of_load_generator(measurement, rates)
    if not (users.returns and users.completions and jobs_done > 0):
        return Workload(guesses=["No user comes back after a reply, so the workload was taken as open."])
    if users.overlapping_returns > _MAX_SHARE_OVERLAPPING * users.returns:
        return Workload(guesses=["Users have several requests under way at once, so the workload was taken as open."])
    think = float(users.idle_seconds / (users.returns * jobs_done / users.completions))
    active = rates.throughput * (think + (0 if isnan(rates.response_time) else rates.response_time))
    people = count(users.distinct, "user")
    if not active < _MIN_SHARE_ACTIVE * users.distinct:
        guess = f"The workload was taken as closed: {people}, each awaiting a reply before the next request."
        return Workload(True, users.distinct, think, [guess])
    guess = f"{people} come and go, about {number(active)} at a time, so the workload was taken as open."
    return Workload(False, max(round(active), 1), think, [guess])


def _of_load_generator(measurement: Measurement, rates: Rates) -> Workload:
    """A traced one that nearly always has its most requests under way has so many users, who hardly think."""
    graph = measurement.calls
    if not graph or measurement.sample_rate or not any(each.makes_the_load for each in graph.pools):
        return Workload()
    users, present = peak_of(graph.roots["begin"], graph.roots["end"]), rates.throughput * rates.response_time
    if not (present >= NEARLY_ALL * users and size(graph.roots) >= _MIN_ROUNDS * users):
        return Workload()
    guess = f"The workload was taken as closed, as {count(users, 'request')} were nearly always under way."
    return Workload(True, users, max(users - present, 0) / rates.throughput, [guess])


def _of_threads(measurement: Measurement, threads: ThreadGroup, slices: Array) -> Workload:
    system, seconds = measurement.system, measurement.grid.seconds[slices]
    if threads.kind == WorkloadKind.OPEN:
        return Workload(guesses=["Threads keep starting and stopping, so the workload was taken as open."])
    user_seconds, requests = threads.user_seconds[slices], system.arrived[slices].sum()
    if not requests > 0:
        return Workload()
    most, mean = (user_seconds / seconds).max(), user_seconds.sum() / seconds.sum()
    # A part of a test, such as the top of a ramp, is as heavy as its mean, which is what was measured there.
    is_part = not np.array_equal(slices, measurement.grid.in_a_run)
    users = max(round(most if mean >= _MIN_SHARE_ACTIVE * most and not is_part else mean), 1)
    think = float(max(user_seconds.sum() - system.area[slices].sum(), 0) / requests)
    guesses = [
        f"Threads of one name overlap, so each name was taken as {threads.injectors} threads on as many injectors."
    ] * (threads.injectors > 1)
    if threads.kind == WorkloadKind.CLOSED:
        guess = (
            f"The workload was taken as closed: {count(users, 'user')}, each awaiting a reply before the next request."
        )
        return Workload(True, users, think, [*guesses, guess])
    pace = float(max(requests / seconds.sum(), users / (threads.interval or np.inf)))
    guess = (
        f"The workload was taken as paced: a timer has {count(users, 'thread')} send {rate(pace)}, so a faster server "
        "gets no more work, and a slow one no more than the threads can bring."
    )
    return Workload(False, users, think, [*guesses, guess], pace=pace)


def paced_cycle(interval: float, response_time: Array | float, punctuality: float) -> Array:
    """Returns a paced thread's mean time from one request to the next.

    That is the longer of its timer's interval and the response time. Where the two are close it is more than either,
    since a slow reply makes the thread late and a quick one does not make it early. `punctuality` is how little more.
    """
    return np.exp(np.logaddexp(punctuality * np.log(interval), punctuality * np.log(response_time)) / punctuality)


def punctuality_of(workload: Workload, rates: Rates) -> float:
    """Returns the punctuality that gives the logged throughput of paced threads."""
    if not (workload.pace and workload.users and rates.response_time > 0):
        return PUNCTUAL
    tried = np.geomspace(PUNCTUAL, _LEAST_PUNCTUAL, 200)
    cycles = np.array([paced_cycle(workload.users / workload.pace, rates.response_time, each) for each in tried])
    return float(np.interp(rates.response_time + (workload.think_time or 0), cycles, tried))


def workload_during(measurement: Measurement, slices: Array, usual: Workload) -> Workload:
    """Returns the workload of some slices. Users who are not threads keep their number, and think more or less."""
    if measurement.threads and usual.kind == logged_workload(measurement, slices).kind:
        return logged_workload(measurement, slices)
    rates = measurement.system.rates(measurement.grid, slices)
    if not (usual.is_closed and usual.users and rates.throughput > 0 and rates.response_time >= 0):
        return usual
    return Workload(True, usual.users, max(usual.users / rates.throughput - rates.response_time, 0.0))
