"""Times replay beside Ciw, on a line of three pools of four servers at 80% busy, and the replay of calls.

python benchmarks/replay_speed.py
"""

import statistics
import time
from collections.abc import Callable

import ciw
import numpy as np

from qnlog.model import Calls, Jobs, Pool, Service, replay, replay_calls

POOLS, SERVERS, SERVICE_TIME = 3, 4, 3.2
RUNS = 5


def median_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(RUNS):
        begin = time.perf_counter()
        work()
        times.append(time.perf_counter() - begin)
    return statistics.median(times)


def replay_rate(count: int = 1_000_000) -> float:
    """Drawing the jobs is timed too, as it is in Ciw."""

    def work() -> None:
        random = np.random.default_rng(0)
        arrival, service = random.exponential(1, count).cumsum(), random.exponential(SERVICE_TIME, POOLS * count)
        jobs = Jobs(arrival, service, visits=POOLS, pool=np.tile(np.arange(POOLS), count))
        replay(jobs, [Pool(str(each), SERVERS) for each in range(POOLS)])

    return POOLS * count / median_seconds(work)


def span_rate(count: int = 250_000) -> float:
    """A front calls three services at once. A request has its server's span, and two for each call."""

    def work() -> None:
        random, places = np.random.default_rng(0), np.arange(4 * count)
        callers = np.where(places % 4, places // 4 * 4, -1)
        calls = Calls(callers, places % 4, random.exponential(SERVICE_TIME, 4 * count), after=0, transit=0.01)
        services = [Service("front", 24), Service("a", SERVERS), Service("b", [2, 2]), Service("c", None)]
        replay_calls(calls, services, random.exponential(1, count).cumsum())

    return 7 * count / median_seconds(work)


def ciw_rate(count: int = 20_000) -> float:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1), *[None] * (POOLS - 1)],
        service_distributions=[ciw.dists.Exponential(1 / SERVICE_TIME)] * POOLS,
        number_of_servers=[SERVERS] * POOLS,
        routing=np.eye(POOLS, k=1).tolist(),
    )
    return POOLS * count / median_seconds(lambda: ciw.Simulation(network).simulate_until_max_time(count))


if __name__ == "__main__":
    ours, theirs = replay_rate(), ciw_rate()
    print(f"replay {ours:,.0f} visits a second; Ciw {theirs:,.0f}; {ours / theirs:.0f} times as fast")
    print(f"replay_calls {span_rate():,.0f} spans a second")
