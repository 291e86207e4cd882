"""Scores the replay of calls on random graphs of services, against SimPy.

python benchmarks/call_graphs.py [--seed 1] [--graphs 30] [--keep FOLDER]

Each log has 5,000 requests at 50 to 68% of the ceiling, and the question is 1.3 times that load. `--keep` stores the
simulations, which take most of the time.
"""

import argparse
import pickle
import random
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from simpy_calls import Run, grown, random_graph, saturated

import qnlog

LOAD, SKEW = 1.3, 0.02
# Upgrades whose ceilings are this close cannot be ranked by runs of this length.
TIE = 0.01
VARIANTS = ["whole", "20 ms of skew", "a tenth", "a tenth, sizes given", "a tenth, unstated"]


def simulate(seed: int) -> dict:
    services = random_graph(seed)
    ceiling, fullness = saturated(services, 15_000, seed)
    rate = random.Random(seed).uniform(0.5, 0.68) * ceiling
    gains = {name: 0.0 for name, full in fullness.items() if full > 0.7}
    if len(gains) > 1:
        gains = {name: saturated(grown(services, name), 5000, seed)[0] for name in gains}
    return {
        "services": services,
        "ceiling": ceiling,
        "best": [name for name, each in gains.items() if each >= (1 - TIE) * max(gains.values())],
        "mean": Run(services, seed + 10**6).open(LOAD * rate, 30_000).mean,
        "log": Run(services, seed + 2 * 10**6, spans=[]).open(rate, 5000).spans,
    }


def score(keep: Path | None, seed: int) -> dict[str, dict]:
    stored = keep and keep / f"{seed}.pickle"
    truth = pickle.loads(stored.read_bytes()) if stored and stored.exists() else simulate(seed)
    if stored:
        stored.write_bytes(pickle.dumps(truth))
    run, draw = Run(truth["services"], spans=truth["log"]), random.Random(seed)
    whole = run.table()
    tenth = whole[whole["trace_id"].isin(draw.sample(range(1, 5001), 500))]
    sizes = {name: each.workers * each.replicas for name, each in truth["services"].items()}
    skewed = run.table({name: draw.uniform(-SKEW, SKEW) for name in sorted(set(whole["instance"]))})
    logs = [
        (whole, {}),
        (skewed, {}),
        (tenth, {"sample_rate": 0.1}),
        (tenth, {"sample_rate": 0.1, "servers": sizes}),
        (tenth, {}),
    ]
    scores = {}
    for variant, (log, options) in zip(VARIANTS, logs, strict=True):
        found = qnlog.analyze(log, what_if=[f"load={LOAD}"], **options)
        row, limit = found.what_if.iloc[0], found.bottleneck
        scores[variant] = {
            "seed": seed,
            "trust": str(found.trust.level),
            "named": limit.max_throughput and limit.device in truth["best"],
            "ceiling": compared(limit.max_throughput, limit.max_throughput_interval, truth["ceiling"]),
            "mean": compared(row["response_time"], row["response_time_interval"], truth["mean"]),
        }
    return scores


def compared(value: float | None, interval: tuple | None, true: float) -> tuple[float, bool] | None:
    """Returns the error, and whether the interval holds the true value; or None if there is no answer."""
    if value is None or value != value:
        return None
    low, high = interval or (value, value)
    return value / true - 1, low <= true <= (high or float("inf"))


def summary(rows: list[dict], key: str) -> str:
    if not (found := [each[key] for each in rows if each[key]]):
        return f"no {key}"
    errors = [abs(error) for error, _ in found]
    return (
        f"{key} in {len(found)}: median error {statistics.median(errors):.1%}, worst {max(errors):.1%}, "
        f"{sum(is_covered for _, is_covered in found)} covered"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--graphs", type=int, default=30)
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    if arguments.keep:
        arguments.keep.mkdir(parents=True, exist_ok=True)
    seeds = range(1000 * arguments.seed, 1000 * arguments.seed + arguments.graphs)
    with ProcessPoolExecutor(2) as pool:
        scores = list(pool.map(partial(score, arguments.keep), seeds))
    for variant in VARIANTS:
        rows = [each[variant] for each in scores]
        named = sum(bool(each["named"]) for each in rows)
        print(f"{variant}: {summary(rows, 'ceiling')}; {summary(rows, 'mean')}; best upgrade named in {named}")
        for each in rows:
            misses = [f"{key} {each[key][0]:+.1%}" for key in ("ceiling", "mean") if each[key] and not each[key][1]]
            misses += ["another upgrade"] * (each["named"] is False)
            misses += ["withheld"] * (variant in VARIANTS[:2] and not (each["ceiling"] and each["mean"]))
            if misses:
                print(f"  missed in {each['seed']}, at {each['trust']} trust: {', '.join(misses)}")


if __name__ == "__main__":
    main()
