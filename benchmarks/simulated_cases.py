"""Runs a benchmark's cases on every core, and keeps their simulations for the next run."""

import argparse
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

import pandas as pd

Case = TypeVar("Case")
Simulated = TypeVar("Simulated")


def run_cases(
    description: str | None, make_cases: Callable[[int], Iterable[Case]], run: Callable[..., dict[str, object]]
) -> pd.DataFrame:
    """A row for each case, with the seed and the cache that the command line gives."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the simulations")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        return pd.DataFrame(pool.map(partial(run, cache=arguments.cache), make_cases(arguments.seed)))


def cached(cache: Path | None, name: str, simulate: Callable[[], Simulated]) -> Simulated:
    kept = cache and cache / f"{name}.pickle"
    if kept and kept.exists():
        return pickle.loads(kept.read_bytes())
    simulated = simulate()
    if kept:
        kept.write_bytes(pickle.dumps(simulated))
    return simulated
