"""Simulates load tests with SimPy, writes them as JMeter would, and compares qnlog's ceiling with the server's own.

python benchmarks/load_tests.py [--seed N]

The servers are not qnlog's model: they have two tiers, network time, variable service, and some slow down under load.
Each test is also read only as far as 70% of the ceiling. The truth is the best rate of long runs near the knee.
"""

import argparse
import itertools
import math
import random
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import simpy

import qnlog

EPOCH_MS, SECONDS = 1_780_000_000_000, 300
CLOSE = 0.05, 0.15


@dataclass(frozen=True)
class Server:
    """A worker is held for `work`, and then for a `query` at a database of one server. Each job beyond the workers
    slows the work by the share `contention`."""

    workers: int
    work: float
    query: float
    network: float
    cv: float
    contention: float = 0.0

    @property
    def rough_ceiling(self) -> float:
        return min(self.workers / (self.work + self.query), 1 / self.query)

    @property
    def bare_time(self) -> float:
        return self.work + self.query + self.network


def load_test(
    server: Server, starts: list[float], pause: Callable[[random.Random, float], float], seconds: float, seed: int
) -> pd.DataFrame:
    """`starts` are when the threads begin. `pause` gives the time before the next request, from the last one's."""
    clock, draw, rows = simpy.Environment(), random.Random(seed), []
    workers, database = simpy.Resource(clock, server.workers), simpy.Resource(clock, 1)
    variance = math.log(1 + server.cv**2)

    def thread(number: int, start: float) -> Generator[simpy.Event, None, None]:
        yield clock.timeout(start)
        while (begin := clock.now) < seconds:
            yield clock.timeout(server.network)
            with workers.request() as worker:
                yield worker
                work = draw.lognormvariate(math.log(server.work) - variance / 2, variance**0.5)
                yield clock.timeout(work * (1 + server.contention * len(workers.queue)))
                with database.request() as turn:
                    yield turn
                    yield clock.timeout(draw.expovariate(1 / server.query))
            rows.append((EPOCH_MS + round(1000 * begin), round(1000 * (clock.now - begin)), f"Users 1-{number}"))
            yield clock.timeout(pause(draw, clock.now - begin))

    for number, start in enumerate(starts, 1):
        clock.process(thread(number, start))
    clock.run()
    table = pd.DataFrame(rows, columns=["timeStamp", "elapsed", "threadName"])
    return table.assign(label="page", responseCode=200, success=True)


def thinking(mean: float) -> Callable[[random.Random, float], float]:
    return lambda draw, _: draw.expovariate(1 / mean)


def paced(interval: float) -> Callable[[random.Random, float], float]:
    return lambda _, elapsed: max(interval - elapsed, 0)


def true_ceiling(server: Server, seed: int) -> float:
    knee = server.rough_ceiling * (server.bare_time + 1)
    runs = (load_test(server, [0] * round(knee * each), thinking(1), SECONDS, seed) for each in (1, 1.3, 1.7, 2.5))
    return max(len(each) / SECONDS for each in runs)


def run(case: tuple[str, str, bool, int]) -> dict[str, object]:
    workload, shape, slows_down, seed = case
    draw = np.random.default_rng(seed)
    workers, ceiling = int(draw.choice([1, 2, 4, 8, 16])), draw.uniform(30, 80)
    # The database is the limit in about a third of them.
    query = min(draw.uniform(0.1, 1.3), 0.6 * workers) / ceiling
    work, network, cv = workers / ceiling - query, draw.choice([0.001, 0.05]), draw.choice([0.3, 1, 2])
    server = Server(workers, work, query, network, cv, 0.1 / ceiling * slows_down)
    truth, pause = true_ceiling(server, seed + 1), draw.uniform(0.5, 2)
    cycle = pause + server.bare_time
    threads = np.arange(round(truth * cycle * draw.uniform(2, 3))) / truth / cycle
    starts = threads / threads.max() * 0.9 * SECONDS
    if shape == "steps":
        starts = starts // (SECONDS / 8) * (SECONDS / 8) + draw.uniform(0, 2, len(starts))
    log = load_test(server, starts.tolist(), thinking(pause) if workload == "closed" else paced(cycle), SECONDS, seed)
    row: dict[str, object] = {"test": f"{workload} {shape}", "workers": workers, "slows": slows_down}
    early = log[log["timeStamp"] < EPOCH_MS + 1000 * starts[threads > 0.7].min()]
    for part, table in (("whole", log), ("early", early)):
        found = qnlog.analyze(table)
        low, high = found.bottleneck.max_throughput_interval or (np.nan, np.nan)
        is_warned = found.trust.level != "high" or any("extrapolation" in each for each in found.warnings)
        row |= {part: (found.bottleneck.max_throughput or np.nan) / truth - 1, f"{part} covered": low <= truth <= high}
        row |= {f"{part} warned": is_warned, f"{part} kind": found.system.workload == workload}
        row[f"{part} saturated"] = found.saturated
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=3)
    kinds = itertools.product(("closed", "paced"), ("ramp", "steps"), (False, False, False, False, True, True))
    seed = parser.parse_args().seed
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(run, [(*kind, 1000 * seed + 2 * n) for n, kind in enumerate(kinds)]))
    print(table.to_string(formatters=dict.fromkeys(("whole", "early"), "{:+.1%}".format)))
    for part, close in zip(("whole", "early"), CLOSE, strict=True):
        sizes = table[part].abs()
        missed = (sizes > close) & ~table[f"{part} covered"]
        print(
            f"{part}: {sizes.notna().sum()} of {len(table)} answered, median error {sizes.median():.1%}, worst "
            f"{sizes.max():.1%}, {(sizes <= close).sum()} within {close:.0%}, {missed.sum()} outside that and their "
            f"interval, {(missed & ~table[f'{part} warned']).sum()} of those unwarned; workload right in "
            f"{table[f'{part} kind'].sum()}"
        )


if __name__ == "__main__":
    main()
