"""Reads the log of a simulated system, predicts a change, and simulates the change.

python benchmarks/predictions.py [--seed N] [--cache DIR]
"""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from ciw_systems import NAMES, SHAPES, THINK_TIME, Station, System, outcome, simulate, visit_ratios
from simulated_cases import cached, run_cases

import qnlog

LOG_SECONDS, TRUTH_SECONDS = 20_000, 120_000


@dataclass(frozen=True)
class Case:
    """Each system takes about a job a second."""

    label: str
    system: System
    change: str
    has_starts: bool
    seed: int


def make_cases(seed: int) -> list[Case]:
    """Every workload, variability and kind of bottleneck, with the rest drawn at random."""
    random, cases = np.random.default_rng(seed), []
    for workload, cv, kind in itertools.product(("open", "closed", "daily"), (0.5, 1, 2), ("1", "2", "4", "shared")):
        shape, first = str(random.choice(list(SHAPES))), int(random.integers(len(NAMES)))
        top = random.uniform(0.45, 0.55) if workload == "daily" else random.uniform(0.55, 0.68)
        stations = []
        for place, visits in enumerate(visit_ratios(shape)):
            servers = int(kind) if place == first and kind != "shared" else int(random.choice([1, 2]))
            utilization = top if place == first else random.uniform(0.2, 0.42)
            own_cv = cv if place == first else float(random.choice([0.5, 1, cv]))
            stations.append(
                Station(servers, utilization * servers / visits, own_cv, place == first and kind == "shared")
            )
        users = round(THINK_TIME + 1.5 * visit_ratios(shape) @ [each.service_time for each in stations])
        system = System(
            shape, tuple(stations), users=users if workload == "closed" else None, swing=0.4 * (workload == "daily")
        )
        name, more = NAMES[first], stations[first].servers + 1
        changes = [f"users={round(1.4 * users)}", f"users={2 * users}", f"users={2 * users},{name}.speed=1.5"]
        if workload != "closed":
            changes = ["load=1.2", f"load=1.5,{name}.speed=1.5", f"load=1.4,{name}.servers={more}"]
        label = f"{workload}, {shape}, {kind if kind == 'shared' else f'{kind} in turn'}, cv {cv}"
        cases.append(Case(label, system, str(random.choice(changes)), len(cases) % 3 > 0, 1000 * seed + 2 * len(cases)))
    return cases


def run(case: Case, cache: Path | None = None, scale: float = 1.0) -> dict[str, object]:
    def log_and_truth() -> tuple[pd.DataFrame, tuple[float, float]]:
        log = simulate(case.system, LOG_SECONDS * scale, case.seed)
        return log, outcome(case.system.changed(case.change), TRUTH_SECONDS * scale, case.seed + 1)

    log, truth = cached(cache, str(case.seed), log_and_truth)
    found = qnlog.analyze(log if case.has_starts else log.drop(columns="start"), what_if=case.change)
    row = {"system": case.label, "starts": case.has_starts, "change": case.change, "trust": found.trust.level}
    predicted = found.what_if.iloc[0]
    for quantity, true in zip(("throughput", "response_time"), truth, strict=True):
        low, high = predicted[f"{quantity}_interval"] or (np.nan, np.nan)
        row |= {quantity: predicted[quantity] / true - 1, f"{quantity}_covered": low <= true <= (high or np.inf)}
    stations = dict(zip(NAMES, case.system.stations, strict=True))
    demands = visit_ratios(case.system.shape) * [each.service_time for each in stations.values()]
    ceiling = min(each.servers / demand for each, demand in zip(stations.values(), demands, strict=True))
    low, high = found.bottleneck.max_throughput_interval or (np.nan, np.nan)
    row |= {
        "ceiling": (found.bottleneck.max_throughput or np.nan) / ceiling - 1,
        "ceiling_covered": low <= ceiling <= high,
    }
    intervals = found.devices["demand_interval"][list(NAMES)]
    row["demands_covered"] = np.mean(
        [low <= true <= high for (low, high), true in zip(intervals, demands, strict=True)]
    )
    is_variable = any(each.cv > 1 and not each.is_shared for each in stations.values())
    for key, assumption in found.assumptions.items():
        row[key] = "expected" if key == "device_homogeneity" and is_variable else assumption.status
    return row | {
        "variability_found": found.assumptions["device_homogeneity"].status == "violated" if is_variable else None
    }


def main() -> None:
    table = run_cases(__doc__, make_cases, run)
    errors = ["throughput", "response_time", "ceiling"]
    shown = table[["system", "starts", "change", "trust", *errors, "response_time_covered"]]
    print(shown.to_string(formatters=dict.fromkeys(errors, "{:+.1%}".format)))
    for quantity, limit in zip(errors, (0.05, 0.15, 0.05), strict=True):
        sizes = table[quantity].abs().fillna(np.inf)
        print(
            f"{quantity}: median error {sizes.median():.1%}, {(sizes <= limit).sum()} of {len(table)} within "
            f"{limit:.0%}, worst {sizes.max():.1%}, interval covers {table[f'{quantity}_covered'].sum()}"
        )
    print(f"demands: intervals cover {table['demands_covered'].mean():.0%}")
    for key in table.columns[table.columns.get_loc("flow_balance") :]:
        print(f"{key}: {table[key].value_counts().to_dict()}")


if __name__ == "__main__":
    main()
