"""Families of simulated systems whose ceiling is known, for `ceilings.py` to score qnlog on.

Each family draws its sizes, its load and its nuisances from the generator it is given. The truth comes from the
parameters drawn, or from a long run of the same simulation, and never from qnlog. Many of the systems have no limit at
all, but are slow at times in a way that can be mistaken for a queue.
"""

import heapq
import math
import sys
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from load_tests import EPOCH_MS, SECONDS, Server, load_test, paced, thinking
from numpy.random import Generator

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.simulated import EPOCH, arrival_times, as_events, daily_arrivals, queue, service_times, then

LOAD_FACTOR = 1.2
NO_LIMIT = math.inf
_DAY, _HOUR = 86_400, 3_600
# These leave a true mean with a few percent of noise, well inside the error that qnlog is allowed.
_JOBS_IN_A_LONG_RUN = 250_000
# These leave a steady rate with under 2% of noise.
_JOBS_IN_A_STEADY_TEST = 4_000


@dataclass(frozen=True)
class Case:
    """A log, the truth about the system that wrote it, and the keywords that its user would give `qnlog.analyze`.

    `ceiling` is in jobs a second. `mean` is the response time in seconds at `LOAD_FACTOR` times the logged load, or
    None if it is not to be asked for.
    """

    log: pd.DataFrame
    ceiling: float
    mean: float | None = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Family:
    """A kind of system. `share_to_answer` is the least share of its logs for which qnlog should give a figure."""

    simulate: Callable[[Generator], Case]
    share_to_answer: float

    @property
    def name(self) -> str:
        return self.simulate.__name__

    def case(self, seed: int, number: int) -> Case:
        """Simulates one case. It is seeded by the family's name too, so adding a family changes no other's logs."""
        return self.simulate(np.random.default_rng([seed, zlib.crc32(self.name.encode()), number]))


@dataclass(frozen=True)
class _Pool:
    """Like servers behind one queue. `service` is the mean service time, and `cv` its coefficient of variation."""

    servers: int
    service: float
    cv: float

    @property
    def ceiling(self) -> float:
        return self.servers / self.service

    def services(self, rng: Generator, count: int) -> np.ndarray:
        """Draws the service times of `count` jobs."""
        return service_times(rng, count, self.service, self.cv)

    def serve(self, rng: Generator, arrivals: np.ndarray) -> pd.DataFrame:
        """Returns the visits of jobs that are served in order of arrival."""
        return queue("pool", arrivals, self.services(rng, len(arrivals)), self.servers)


def _draw_pool(rng: Generator, ceiling: float | None = None) -> _Pool:
    """Draws a pool's size and variability, and its speed too unless `ceiling` fixes that."""
    servers = int(rng.choice([1, 2, 3, 6, 10]))
    service = servers / ceiling if ceiling else _log_uniform(rng, 0.1, 20)
    return _Pool(servers, service, float(rng.choice([0.4, 0.7, 1, 1.3])))


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _draw_job_count(rng: Generator) -> int:
    return int(rng.integers(5_000, 14_000))


def _steady_arrivals(rng: Generator, rate: float, jobs: float) -> np.ndarray:
    """Returns Poisson arrivals over the time in which `jobs` are expected."""
    return arrival_times(rng, (jobs / rate, rate))


def _as_log(visits: pd.DataFrame, *, has_starts: bool) -> pd.DataFrame:
    """Returns the visits in order of completion, with times since the epoch to the millisecond."""
    times = {name: (EPOCH + visits[name]).round(3) for name in ("arrival", "start", "completion")}
    log = visits.assign(**times).sort_values("completion", kind="stable", ignore_index=True)
    return log if has_starts else log.drop(columns="start")


def _open_case(
    rng: Generator,
    run: Callable[[float, int], pd.DataFrame],
    ceiling: float,
    *,
    has_starts: bool,
    jobs: int | None = None,
    options: dict[str, Any] | None = None,
) -> Case:
    """Logs a short run at the usual load, and takes the true mean from a long run at the higher load.

    `run` takes a factor on the load and a rough number of jobs, and returns their visits.
    """
    log = _as_log(run(1, jobs or _draw_job_count(rng)), has_starts=has_starts)
    by_job = run(LOAD_FACTOR, _JOBS_IN_A_LONG_RUN).groupby("job_id")
    mean = (by_job["completion"].max() - by_job["arrival"].min()).mean()
    return Case(log, ceiling, float(mean), options or {})


# Open systems with a limit


def pool_with_daily_cycle(rng: Generator) -> Case:
    """A pool with no starts logged, over one day whose load peaks at noon."""
    jobs, swing, busy_at_peak = _draw_job_count(rng), rng.uniform(0.25, 0.7), rng.uniform(0.68, 0.8)
    rate = jobs / _DAY
    pool = _draw_pool(rng, ceiling=rate * (1 + swing) / busy_at_peak)

    def run(load: float, count: int) -> pd.DataFrame:
        days = range(round(count / (jobs * load)))
        arrivals = [day * _DAY + daily_arrivals(rng, rate * load, swing, _DAY) for day in days]
        return pool.serve(rng, np.concatenate(arrivals))

    return _open_case(rng, run, pool.ceiling, has_starts=False, jobs=jobs)


def pool_behind_a_network(rng: Generator) -> Case:
    """A pool timed by its clients, so that each response includes a constant delay and some jitter."""
    pool = _draw_pool(rng)
    rate, delay = rng.uniform(0.6, 0.74) * pool.ceiling, pool.service * _log_uniform(rng, 0.2, 3)
    jitter = delay * rng.uniform(0.05, 0.3)

    def run(load: float, count: int) -> pd.DataFrame:
        sent = _steady_arrivals(rng, rate * load, count)
        outward, back = delay / 2 + rng.exponential(jitter / 2, (2, len(sent)))
        # Jitter reorders the jobs, so each visit's sending is looked up by its id.
        visits = pool.serve(rng, sent + outward)
        return visits.assign(arrival=sent[visits["job_id"]], completion=visits["completion"] + back)

    return _open_case(rng, run, pool.ceiling, has_starts=False)


def pool_that_pauses(rng: Generator) -> Case:
    """A pool with no starts logged, whose servers all stop now and then, as for garbage collection."""
    pool = _draw_pool(rng)
    paused_share, pause = rng.uniform(0.01, 0.04), pool.service * rng.uniform(2, 12)
    ceiling = pool.ceiling * (1 - paused_share)
    rate, work_between_pauses = rng.uniform(0.58, 0.72) * ceiling, pause * (1 - paused_share) / paused_share

    def run(load: float, count: int) -> pd.DataFrame:
        arrivals = _steady_arrivals(rng, rate * load, count)
        # The queue runs on a clock that stands still in a pause. The pauses reach well past the last arrival.
        pauses = 10 + round(3 * arrivals[-1] / work_between_pauses)
        worked_before = np.cumsum(work_between_pauses * rng.uniform(0.5, 1.5, pauses))
        begins = worked_before + pause * np.arange(pauses)
        edges = np.column_stack([begins, begins + pause]).ravel()
        visits = pool.serve(rng, np.interp(arrivals, [0, *edges], [0, *worked_before.repeat(2)]))
        ends = visits["completion"] + pause * np.searchsorted(worked_before, visits["completion"])
        return visits.assign(arrival=arrivals[visits["job_id"]], completion=ends)

    return _open_case(rng, run, ceiling, has_starts=False)


def pool_of_stated_size(rng: Generator) -> Case:
    """A pool with no starts logged, whose user gives its true size. It may be too idle to show that size itself."""
    pool = _draw_pool(rng)
    rate = rng.uniform(0.25, 0.74) * pool.ceiling

    def run(load: float, count: int) -> pd.DataFrame:
        return pool.serve(rng, _steady_arrivals(rng, rate * load, count))

    return _open_case(rng, run, pool.ceiling, has_starts=False, options={"servers": {"pool": pool.servers}})


def _serve_shortest_first(arrivals: list[float], services: list[float], servers: int) -> pd.DataFrame:
    """Returns the visits when a free server takes the shortest waiting job, and never interrupts one."""
    free_at, waiting, rows, arrived, now = [0.0] * servers, [], [], 0, 0.0
    while len(rows) < len(arrivals):
        now = max(now, free_at[0])
        if not waiting:
            now = max(now, arrivals[arrived])
        while arrived < len(arrivals) and arrivals[arrived] <= now:
            heapq.heappush(waiting, (services[arrived], arrived))
            arrived += 1
        service, job = heapq.heappop(waiting)
        heapq.heapreplace(free_at, now + service)
        rows.append((job, arrivals[job], now, now + service))
    return pd.DataFrame(rows, columns=["job_id", "arrival", "start", "completion"]).assign(device="pool")


def shortest_job_first(rng: Generator) -> Case:
    """A pool that takes its shortest job first. Starts are logged, and no class or priority hints at the order."""
    pool = _draw_pool(rng)
    rate = rng.uniform(0.6, 0.76) * pool.ceiling

    def run(load: float, count: int) -> pd.DataFrame:
        arrivals = _steady_arrivals(rng, rate * load, count)
        return _serve_shortest_first(arrivals.tolist(), pool.services(rng, len(arrivals)).tolist(), pool.servers)

    return _open_case(rng, run, pool.ceiling, has_starts=True)


def batch_arrivals(rng: Generator) -> Case:
    """A pool with starts logged, whose jobs come several at one instant."""
    pool, batch_size = _draw_pool(rng), rng.uniform(2, 6)
    rate = rng.uniform(0.45, 0.68) * pool.ceiling

    def run(load: float, count: int) -> pd.DataFrame:
        batches = _steady_arrivals(rng, rate * load / batch_size, count / batch_size)
        return pool.serve(rng, batches.repeat(rng.geometric(1 / batch_size, len(batches))))

    return _open_case(rng, run, pool.ceiling, has_starts=True)


def pools_in_a_row(rng: Generator) -> Case:
    """Two or three pools that every job visits in turn, with starts logged. Any of them may be the bottleneck."""
    rate, stages = _log_uniform(rng, 0.2, 20), int(rng.integers(2, 4))
    busy_shares = rng.permutation([rng.uniform(0.6, 0.74), *rng.uniform(0.25, 0.6, stages - 1)])
    first, *later = pools = [_draw_pool(rng, ceiling=rate / busy) for busy in busy_shares]

    def run(load: float, count: int) -> pd.DataFrame:
        # The count is shared among the stages, so that a run is no bigger than that of one pool.
        visits = [first.serve(rng, _steady_arrivals(rng, rate * load, count / stages))]
        for number, pool in enumerate(later, 2):
            visits.append(then(visits[-1], f"pool{number}", pool.services(rng, len(visits[-1])), pool.servers))
        return pd.concat(visits, ignore_index=True)

    return _open_case(rng, run, min(pool.ceiling for pool in pools), has_starts=True)


# Open systems with no limit


def _serve_at_once(arrivals: np.ndarray, services: np.ndarray) -> pd.DataFrame:
    """Returns the visits of jobs that never wait."""
    times = {"arrival": arrivals, "start": arrivals, "completion": arrivals + services}
    return pd.DataFrame({"job_id": np.arange(len(arrivals)), "device": "service", **times})


def _draw_cv(rng: Generator) -> float:
    return float(rng.choice([0.25, 0.5, 1, 1.5]))


def no_limit_slow_at_the_peak(rng: Generator) -> Case:
    """No limit, under a daily cycle. A slow spell happens to fall on the peak, so the load seems to cause it."""
    rate = _draw_job_count(rng) / _DAY
    arrivals = daily_arrivals(rng, rate, rng.uniform(0.3, 0.8), _DAY)
    services = service_times(rng, len(arrivals), _log_uniform(rng, 1, 15) / rate, _draw_cv(rng))
    middle, length = _DAY / 2 + _HOUR * rng.uniform(-1, 1), _HOUR * rng.uniform(0.5, 3)
    slowdown = np.where(np.abs(arrivals - middle) < length / 2, rng.uniform(2, 8), 1)
    return Case(_as_log(_serve_at_once(arrivals, services * slowdown), has_starts=False), NO_LIMIT)


def no_limit_page_loads(rng: Generator) -> Case:
    """No limit. Each page load is a burst of requests to quick and slow routes, which the log does not name."""
    requests_a_page, quick, slow_share = rng.uniform(4, 20), _log_uniform(rng, 0.01, 0.1), rng.uniform(0.05, 0.3)
    slow = quick * rng.uniform(8, 40)
    pages = _steady_arrivals(rng, _log_uniform(rng, 0.1, 2) / slow, _draw_job_count(rng) / requests_a_page)
    sizes = 1 + rng.poisson(requests_a_page - 1, len(pages))
    arrivals = pages.repeat(sizes) + rng.exponential(quick * rng.uniform(0.2, 3), sizes.sum())
    # In half of the cases larger pages have more of the slow routes, so a crowd goes with slow replies.
    weights = sizes.repeat(sizes) / requests_a_page if rng.random() < 0.5 else 1
    means = np.where(rng.random(len(arrivals)) < slow_share * weights, slow, quick)
    services = means * service_times(rng, len(arrivals), 1, _draw_cv(rng))
    return Case(_as_log(_serve_at_once(arrivals, services), has_starts=False), NO_LIMIT)


def no_limit_events_without_ids(rng: Generator) -> Case:
    """No limit, with slow spells. The log has arrivals and completions, and no ids to pair them by."""
    service = _log_uniform(rng, 0.1, 5)
    arrivals = _steady_arrivals(rng, _log_uniform(rng, 1, 15) / service, _draw_job_count(rng))
    spells, slow_share = int(rng.integers(2, 20)), rng.uniform(0.03, 0.2)
    since_spell_began = arrivals[:, None] - rng.uniform(0, arrivals[-1], spells)
    is_slow = ((since_spell_began >= 0) & (since_spell_began < arrivals[-1] * slow_share / spells)).any(axis=1)
    services = service_times(rng, len(arrivals), service, _draw_cv(rng)) * np.where(is_slow, rng.uniform(3, 10), 1)
    visits = _as_log(_serve_at_once(arrivals, services), has_starts=True)
    return Case(as_events(visits, starts=False, ids=False), NO_LIMIT)


# Load tests


def _as_jmeter(samples: pd.DataFrame, joins: np.ndarray) -> pd.DataFrame:
    """Adds JMeter's counts of running threads to the samples, and puts them in order of completion as it does."""
    ends = samples["timeStamp"] + samples["elapsed"]
    running = np.searchsorted(EPOCH_MS + np.floor(1000 * np.sort(joins)), ends, side="right")
    return samples.assign(grpThreads=running, allThreads=running).iloc[np.argsort(ends.to_numpy(), kind="stable")]


def _closed_test(
    rng: Generator, joins: np.ndarray, think: float, seconds: float, reply_at: Callable[[float], float]
) -> pd.DataFrame:
    """Returns JMeter's results for threads that begin at `joins` and think between requests.

    `reply_at` is given each time of sending in order, and returns the time of the reply. Unlike a `Server`, it can
    change as the test goes on.
    """
    next_sends, rows = sorted((join, thread) for thread, join in enumerate(joins.tolist(), 1)), []
    while next_sends[0][0] < seconds:
        sent, thread = next_sends[0]
        replied = reply_at(sent)
        rows.append((EPOCH_MS + round(1000 * sent), round(1000 * (replied - sent)), f"Users 1-{thread}"))
        heapq.heapreplace(next_sends, (replied + rng.exponential(think), thread))
    samples = pd.DataFrame(rows, columns=["timeStamp", "elapsed", "threadName"])
    return _as_jmeter(samples.assign(label="page", responseCode=200, success=True), joins)


def _draw_server(rng: Generator, contention: float = 0.0) -> Server:
    """Draws a server that is limited by its workers, to between 20 and 45 requests a second."""
    workers, ceiling = int(rng.choice([1, 2, 4, 8, 16])), rng.uniform(20, 45)
    query = rng.uniform(0.05, 0.3) / ceiling
    network, cv = _log_uniform(rng, 0.001, 0.05), float(rng.choice([0.3, 0.6, 1]))
    return Server(workers, workers / ceiling - query, query, network, cv, contention)


def _draw_seed(rng: Generator) -> int:
    return int(rng.integers(2**32))


def _steady_rate(rng: Generator, server: Server, threads: int, think: float) -> float:
    """Returns the requests a second that a fixed number of threads get once they have settled."""
    cycle = think + server.bare_time
    settled, seconds = 10 * cycle, _JOBS_IN_A_STEADY_TEST / server.rough_ceiling
    joins = rng.uniform(0, cycle, threads).tolist()
    samples = load_test(server, joins, thinking(think), settled + seconds, _draw_seed(rng))
    return float((samples["timeStamp"] >= EPOCH_MS + 1000 * settled).sum() / seconds)


def _draw_ramp(rng: Generator, threads: float) -> np.ndarray:
    """Returns the times at which threads join, evenly over most of a test."""
    return np.linspace(0, rng.uniform(0.6, 0.9) * SECONDS, round(threads))


def jmeter_steps_from_cold(rng: Generator) -> Case:
    """Threads are added in steps until well past the knee, and the server is slow until it has warmed up."""
    pool = _draw_pool(rng, ceiling=rng.uniform(15, 30))
    seconds, steps, think = 480, int(rng.integers(5, 9)), rng.uniform(0.5, 2)
    threads_a_step = math.ceil(rng.uniform(1.8, 3) * pool.ceiling * (think + pool.service) / steps)
    joins = np.arange(steps).repeat(threads_a_step) * seconds / steps + rng.uniform(0, 2, steps * threads_a_step)
    cold_excess, warming_time = rng.uniform(2, 10), rng.uniform(5, 25)
    free_at = [0.0] * pool.servers

    def reply_at(sent: float) -> float:
        start = max(sent, free_at[0])
        end = start + pool.services(rng, 1)[0] * (1 + cold_excess * math.exp(-start / warming_time))
        heapq.heapreplace(free_at, end)
        return end

    return Case(_closed_test(rng, joins, think, seconds, reply_at), pool.ceiling)


def jmeter_paced_ramp(rng: Generator) -> Case:
    """A ramp past the knee, of threads that each send at a fixed pace for as long as the replies let them."""
    server, think = _draw_server(rng), rng.uniform(0.5, 2)
    cycle = think + server.bare_time
    knee = server.rough_ceiling * cycle
    joins = _draw_ramp(rng, knee * rng.uniform(1.6, 3))
    samples = load_test(server, joins.tolist(), paced(cycle), SECONDS, _draw_seed(rng))
    # A worker also waits for the database, so the ceiling is a little under what the parameters suggest.
    ceiling = np.mean([_steady_rate(rng, server, round(3 * knee), think) for _ in range(3)])
    return Case(_as_jmeter(samples, joins), float(ceiling))


def jmeter_ramp_to_collapse(rng: Generator) -> Case:
    """A ramp on a server that gets less done the longer its queue is. Its ceiling is its best steady rate."""
    server, think = _draw_server(rng, contention=rng.uniform(0.008, 0.025)), rng.uniform(0.7, 1.5)
    knee = server.rough_ceiling * (think + server.bare_time)
    joins = _draw_ramp(rng, knee * rng.uniform(2.2, 3.5))
    samples = load_test(server, joins.tolist(), thinking(think), SECONDS, _draw_seed(rng))
    ceiling = max(_steady_rate(rng, server, round(knee * factor), think) for factor in (0.85, 1, 1.15, 1.35))
    return Case(_as_jmeter(samples, joins), ceiling)


def jmeter_no_limit_with_a_leak(rng: Generator) -> Case:
    """A ramp on a server with no limit that slows as time passes, so that it seems to slow as threads are added."""
    service, cv, final_slowdown = _log_uniform(rng, 0.05, 0.5), _draw_cv(rng), rng.uniform(1.5, 6)
    threads, think = int(rng.integers(15, 150)), service * rng.uniform(2, 12)
    seconds = 15_000 * (think + service) / threads
    joins = np.linspace(0, rng.uniform(0.5, 0.9) * seconds, threads)

    def reply_at(sent: float) -> float:
        return sent + service_times(rng, 1, service, cv)[0] * (1 + (final_slowdown - 1) * sent / seconds)

    return Case(_closed_test(rng, joins, think, seconds, reply_at), NO_LIMIT)


def jmeter_no_limit_on_several_hosts(rng: Generator) -> Case:
    """Runs an hour apart, each with more threads and on another host. The hosts differ in speed, and have no limit."""
    runs, fewest_threads, growth = int(rng.integers(3, 6)), rng.uniform(5, 15), rng.uniform(1.4, 2)
    threads = np.round(fewest_threads * growth ** np.arange(runs)).astype(int)
    usual_service, cv, think = _log_uniform(rng, 0.1, 0.6), _draw_cv(rng), rng.uniform(1, 3)
    services = usual_service * np.exp(rng.uniform(-1, 1, runs))
    # In half of the cases the heavier runs land on the slower hosts, which is just how a limit would look.
    if rng.random() < 0.5:
        services.sort()
    seconds = min(600, 13_000 / np.sum(threads / (think + services)))

    def run(number: int) -> pd.DataFrame:
        def reply_at(sent: float) -> float:
            return sent + service_times(rng, 1, services[number], cv)[0]

        log = _closed_test(rng, np.linspace(0, 0.05 * seconds, threads[number]), think, seconds, reply_at)
        return log.assign(timeStamp=log["timeStamp"] + 1000 * _HOUR * number, Hostname=f"host-{number + 1}")

    return Case(pd.concat(map(run, range(runs)), ignore_index=True), NO_LIMIT)


# A log that shows its starts or its plateau, or comes with its size, should nearly always get a figure. One that must
# be read from outside may be refused more often. Where there is no limit, giving no figure is the only sound answer.
FAMILIES = (
    Family(pool_with_daily_cycle, 0.7),
    Family(pool_behind_a_network, 0.5),
    Family(pool_that_pauses, 0.5),
    Family(pool_of_stated_size, 0.95),
    Family(shortest_job_first, 0.95),
    Family(batch_arrivals, 0.95),
    Family(pools_in_a_row, 0.95),
    Family(no_limit_slow_at_the_peak, 0),
    Family(no_limit_page_loads, 0),
    Family(no_limit_events_without_ids, 0),
    Family(jmeter_steps_from_cold, 0.9),
    Family(jmeter_paced_ramp, 0.9),
    Family(jmeter_ramp_to_collapse, 0.9),
    Family(jmeter_no_limit_with_a_leak, 0),
    Family(jmeter_no_limit_on_several_hosts, 0),
)
