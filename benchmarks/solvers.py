"""Times qnlog's exact solvers in-process beside LINE's and Octave's, where those are installed.

pip install line-solver numba; apt-get install octave-queueing; python benchmarks/solvers.py
"""

import shutil
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal, getcontext
from importlib.util import find_spec

import numpy as np

from qnlog.model import Device, MultiClass, Network, solve

Timing = tuple[float, float]  # Seconds, and total throughput.
RUNS = 5
SLOW_SECONDS = 10


@dataclass(frozen=True)
class Case:
    """`demands` are by class and device."""

    demands: np.ndarray
    servers: int
    users: int
    think_time: float


random = np.random.default_rng(0)
CASES = {
    "100 devices, 10,000 users": Case(random.uniform(0.001, 0.01, (1, 100)), 1, 10_000, 10),
    "20 devices of 16 servers, 2,000 users": Case(random.uniform(0.05, 0.2, (1, 20)), 16, 2000, 10),
    "3 classes of 50 users, 10 devices": Case(random.uniform(0.01, 0.1, (3, 10)), 1, 50, 2),
}


def timed(run: Callable[[], float]) -> Timing:
    """The median after one run to warm up, or that run alone if it is slow."""
    seconds: list[float] = []
    while len(seconds) <= RUNS and sum(seconds[:1]) < SLOW_SECONDS:
        start = time.perf_counter()
        throughput = run()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:] or seconds), throughput


def with_qnlog(case: Case) -> Timing:
    def run() -> float:
        devices = [
            [Device(str(k), demand, servers=case.servers) for k, demand in enumerate(row)] for row in case.demands
        ]
        classes = {str(c): Network(each, case.users, case.think_time) for c, each in enumerate(devices)}
        return solve(MultiClass(classes) if len(classes) > 1 else classes["0"], "exact").throughput

    return timed(run)


def with_line(case: Case) -> Timing:
    from line_solver.api.pfqn import pfqn_mva, pfqn_mvams

    classes, devices = case.demands.shape
    inputs = (case.demands.T, np.full(classes, case.users), np.full(classes, float(case.think_time)))
    warnings.simplefilter("ignore")
    if case.servers == 1:
        return timed(lambda: np.sum(pfqn_mva(*inputs)[0]))
    return timed(lambda: np.sum(pfqn_mvams(np.zeros(classes), *inputs, S=np.full(devices, case.servers))[0]))


def with_octave(case: Case) -> Timing:
    classes, devices = case.demands.shape
    script = f"""
        warning("off", "all"); pkg load queueing;
        S = [{"; ".join(" ".join(map(str, row)) for row in case.demands)}]; each = ones(1, {classes});
        for run = 1:{RUNS + 1}
            tic;
            [U, R, Q, X] = {"qncsmva" if classes == 1 else "qncmmva"}(
                {case.users} * each, S, ones(size(S)), {case.servers} * ones(1, {devices}), {case.think_time} * each);
            seconds(run) = toc;
            if seconds(1) > {SLOW_SECONDS} break; end
        end
        printf("%.17g %.17g", median(seconds(min(2, end):end)), sum(X(:, 1)));
    """
    result = subprocess.run(
        ["octave", "--no-gui", "--quiet", "--eval", script], capture_output=True, text=True, check=True
    )
    seconds, throughput = map(float, result.stdout.split())
    return seconds, throughput


def exact_throughput(case: Case) -> float | None:
    """Of one class, by Buzen's convolution in 60 digits, which shares no code with any of the solvers."""
    if len(case.demands) > 1:
        return None
    getcontext().prec = 60
    constants = [Decimal(1)]
    for users in range(1, case.users + 1):
        constants.append(constants[-1] * Decimal(case.think_time) / users)
    for demand in map(Decimal, case.demands[0]):
        weights = [Decimal(1)]
        for jobs in range(1, case.servers + 1):
            weights.append(weights[-1] * demand / jobs)
        all_busy, joined = Decimal(0), []
        for users in range(case.users + 1):
            if users >= case.servers:
                all_busy = all_busy * demand / case.servers + weights[-1] * constants[users - case.servers]
            joined.append(
                all_busy + sum(weights[j] * constants[users - j] for j in range(min(case.servers, users + 1)))
            )
        constants = joined
    return float(constants[-2] / constants[-1])


def main() -> None:
    peers = {"LINE": find_spec("line_solver") and with_line, "Octave": shutil.which("octave") and with_octave}
    for name, case in CASES.items():
        exact, ours = exact_throughput(case), with_qnlog(case)
        print(name)
        for solver, run in {"qnlog": lambda _, ours=ours: ours, **peers}.items():
            if not run:
                print(f"  {solver:<7} not installed")
                continue
            seconds, throughput = run(case)
            error = f"{abs(throughput / (exact or ours[1]) - 1):.0e} from {'60 digits' if exact else 'qnlog'}"
            print(
                f"  {solver:<7} {seconds:8.3f} s {seconds / ours[0]:6.1f} times   X = {throughput:<12.6g} {error}",
                flush=True,
            )


if __name__ == "__main__":
    main()
