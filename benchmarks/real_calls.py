"""Traces real services, predicts 1.3 times the load with and without the advised upgrade, and runs that.

python benchmarks/real_calls.py [--seconds 200] [--keep FOLDER]

It needs the `benchmarks` extra. A front calls orders, which has two replicas, and orders calls stock. All are gunicorn
servers on loopback, and are stopped at the end.
"""

import argparse
import itertools
import json
import math
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from real_programs import HOST, free_port, running
from traced_service import FileExporter, get, start_tracing

import qnlog

# Each service's replicas, the workers of each, and its own work in seconds. Each calls the one before it.
SERVICES = {"stock": (1, 3, 0.1), "orders": (2, 3, 0.1), "front": (1, 14, 0.05)}
RATE, LOAD, SATURATING_USERS = 14, 1.3, 60


@contextmanager
def services(spans: Path, grown: str | None = None) -> Iterator[str]:
    """Yields the front's address."""
    spans.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        calls = []
        for name, (replicas, _, work) in SERVICES.items():
            environment = os.environ | {
                "NAME": name,
                "WORK": str(work),
                "CALLS": json.dumps(calls),
                "SPANS": str(spans),
            }
            calls = [[]]
            for port in (free_port() for _ in range(replicas)):
                command = [sys.executable, "-m", "gunicorn", "--log-level=error", f"--bind={HOST}:{port}"]
                command += [f"--workers={workers_of(name, grown)}", "traced_service:make_app()"]
                stack.enter_context(running(command, port, env=environment, cwd=Path(__file__).parent))
                calls[0].append(f"http://{HOST}:{port}/work")
        # gunicorn listens before its workers have loaded.
        time.sleep(15)
        yield calls[0][0]


def workers_of(name: str, grown: str | None) -> int:
    return math.ceil(SERVICES[name][1] * (1.5 if name == grown else 1))


def timed(url: str) -> tuple[float, float]:
    start = time.monotonic()
    get(url)
    return start, time.monotonic()


def mean_at(url: str, rate: float, seconds: float) -> float:
    """Sends just that rate of requests, at random times."""
    start, sent = time.monotonic(), []
    with ThreadPoolExecutor(200) as pool:
        for due in sorted(random.uniform(0, seconds) for _ in range(round(rate * seconds))):
            time.sleep(max(start + due - time.monotonic(), 0))
            sent.append(pool.submit(timed, url))
    return statistics.mean(end - begin for begin, end in (each.result() for each in sent))


def ceiling_of(url: str, seconds: float) -> float:
    start, settled = time.monotonic(), seconds / 10

    def user(_: int) -> int:
        ends = iter(lambda: timed(url)[1] - start, None)
        return sum(end > settled for end in itertools.takewhile(lambda end: end < seconds, ends))

    with ThreadPoolExecutor(SATURATING_USERS) as pool:
        return sum(pool.map(user, range(SATURATING_USERS))) / (seconds - settled)


def compare(what: str, predicted: float, interval: tuple | None, measured: float) -> None:
    low, high = interval or (None, None)
    within = f" ({low:.3g} to {high or math.inf:.3g})" if low else ""
    print(f"{what}: predicted {predicted:.3g}{within}, measured {measured:.3g}, error {predicted / measured - 1:+.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=200)
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        logged, seconds = arguments.keep or Path(scratch, "logged"), arguments.seconds
        with services(logged) as url:
            provider = start_tracing("client", exporter := FileExporter(logged / "client.jsonl"))
            mean_at(url, RATE, seconds)
            provider.force_flush()
        # The client stays traced, so that every run bears the same cost of that.
        exporter.path = Path(os.devnull)
        found = qnlog.analyze(logged)
        advised = found.bottleneck.device
        print(
            found.devices[["servers", "replicas", "utilization", "wait"]],
            f"Advised: {advised}. {found.trust}",
            sep="\n",
        )
        upgrade = f"{advised}.servers={workers_of(advised, advised) * SERVICES[advised][0]}"
        rows = qnlog.analyze(logged, what_if=[f"load={LOAD}", f"load={LOAD},{upgrade}"]).what_if.to_dict("records")
        for row, grown in zip(rows, (None, advised), strict=False):
            with services(Path(scratch, "runs"), grown) as url:
                mean, ceiling = mean_at(url, LOAD * RATE, seconds), ceiling_of(url, seconds / 2)
            compare(f"Mean with {row['change']}", row["response_time"], row["response_time_interval"], mean)
            compare(
                "  and the ceiling",
                row["max_throughput"],
                not grown and found.bottleneck.max_throughput_interval,
                ceiling,
            )


if __name__ == "__main__":
    main()
