"""Predicts a change to queues with shifts, impatient jobs, priorities and surges, and has Ciw simulate that change.

python benchmarks/replays.py [--seed N] [--cache DIR]
"""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

import ciw
import numpy as np
import pandas as pd
from simulated_cases import cached, run_cases

import qnlog

HOUR, DAY, EPOCH = 3600, 86_400, 1_767_571_200
LOG_DAYS, TRUTH_DAYS = 7, 56
SHIFT_ENDS = (7, 12, 18, 24)
URGENT_SHARE = 0.3
FEATURES = ("shifts", "patience", "priorities", "surge", "second pool")


@dataclass(frozen=True)
class Desk:
    """`rates` are arrivals a second in each hour of a day, and `servers` the size of each shift."""

    rates: tuple[float, ...]
    servers: tuple[int, ...]
    service_time: float
    cv: float
    patience: float | None
    has_priorities: bool
    back_office: int | None

    def changed(self, change: str) -> "Desk":
        parts = {key: float(value) for key, value in (part.split("=") for part in change.split(","))}
        return replace(
            self,
            rates=tuple(parts.get("load", 1) * each for each in self.rates),
            servers=tuple(each + round(parts.get("desk.servers", 0)) for each in self.servers),
            service_time=self.service_time / parts.get("desk.speed", 1),
        )


@dataclass(frozen=True)
class Case:
    features: tuple[str, ...]
    desk: Desk
    change: str
    seed: int


def make_cases(seed: int) -> list[Case]:
    """Every combination of the features, with the rest drawn at random. Each desk takes about 2,900 jobs a day."""
    random, cases = np.random.default_rng(seed), []
    for chosen in itertools.product((False, True), repeat=len(FEATURES)):
        features = tuple(itertools.compress(FEATURES, chosen))
        rates = 1 - random.uniform(0.3, 0.6) * np.cos(2 * np.pi * (np.arange(24) - 1.5) / 24)
        busiest = random.uniform(0.85, 1.0) if "patience" in features else random.uniform(0.72, 0.82)
        shifts = np.array([each.max() for each in np.split(rates, SHIFT_ENDS[:-1])])
        most = int(random.integers(4, 13))
        servers = np.ceil(most * shifts / rates.max() - 0.3).clip(2) if "shifts" in features else np.full(4, most)
        service_time = 30 * busiest * most / rates.max()
        if "surge" in features:
            rates[random.integers(9, 17)] *= random.uniform(1.4, 1.7)
        desk = Desk(
            rates=tuple(rates / 30),
            servers=tuple(map(int, servers)),
            service_time=service_time,
            cv=float(random.choice([0.5, 1, 1.5])),
            patience=service_time * random.uniform(1, 3) if "patience" in features else None,
            has_priorities="priorities" in features,
            back_office=3 if "second pool" in features else None,
        )
        changes = ["load=1.15", "load=1.4,desk.servers=+2", "desk.servers=+1", "load=1.3,desk.speed=1.25"]
        cases.append(Case(features, desk, str(random.choice(changes)), 1000 * seed + 2 * len(cases)))
    return cases


def simulate(desk: Desk, days: int, seed: int) -> pd.DataFrame:
    """A visit a row. Half of the jobs served go on to the back office, if there is one."""
    ciw.seed(seed)
    variance = np.log(1 + desk.cv**2)
    service = ciw.dists.Lognormal(np.log(desk.service_time) - variance / 2, variance**0.5)
    shares = {"urgent": URGENT_SHARE, "routine": 1 - URGENT_SHARE} if desk.has_priorities else {"routine": 1.0}
    hours = [HOUR * (hour + 1.0) for hour in range(24)]
    # Ciw gives each shift new servers. Interrupted jobs resume first, which is nearest to the same servers going on.
    schedule = ciw.Schedule(list(desk.servers), [float(HOUR * each) for each in SHIFT_ENDS], preemption="resume")
    patience = ciw.dists.Gamma(2, desk.patience / 2) if desk.patience else None
    network = ciw.create_network(
        arrival_distributions={
            name: [ciw.dists.PoissonIntervals([share * each for each in desk.rates], hours, days * DAY), None]
            for name, share in shares.items()
        },
        service_distributions={name: [service, ciw.dists.Exponential(1 / 50)] for name in shares},
        reneging_time_distributions={name: [patience, None] for name in shares},
        routing={name: [[0.0, 0.5 * bool(desk.back_office)], [0.0, 0.0]] for name in shares},
        number_of_servers=[schedule if len(set(desk.servers)) > 1 else desk.servers[0], desk.back_office or 1],
        priority_classes={name: rank for rank, name in enumerate(shares)},
    )
    run = ciw.Simulation(network)
    run.simulate_until_max_time((days + 0.25) * DAY)
    columns = ["id_number", "node", "customer_class", "arrival_date", "service_start_date", "exit_date"]
    rows = pd.DataFrame([[getattr(each, name) for name in columns] for each in run.get_all_records()])
    rows.columns = ["job_id", "device", "priority", "arrival", "start", "completion"]
    visits = rows.groupby(["job_id", "device"], as_index=False).agg(
        {"priority": "first", "arrival": "min", "start": "min", "completion": "max"}
    )
    visits[["arrival", "start", "completion"]] += EPOCH
    visits["device"] = visits["device"].map({1: "desk", 2: "back office"})
    return visits if desk.has_priorities else visits.drop(columns="priority")


def outcome(visits: pd.DataFrame) -> dict[str, float]:
    jobs = visits.assign(lost=visits["start"].isna()).groupby("job_id")
    is_lost = jobs["lost"].any()
    times = (jobs["completion"].max() - jobs["arrival"].min())[~is_lost]
    return {"mean": times.mean(), "p95": times.quantile(0.95), "p99": times.quantile(0.99), "lost": is_lost.mean()}


def run(case: Case, cache: Path | None = None) -> dict[str, object]:
    def log_and_truth() -> tuple[pd.DataFrame, dict[str, float]]:
        log = simulate(case.desk, LOG_DAYS, case.seed)
        return log, outcome(simulate(case.desk.changed(case.change), TRUTH_DAYS, case.seed + 1))

    log, truth = cached(cache, f"replay-{case.seed}", log_and_truth)
    found = qnlog.analyze(log, what_if=case.change).to_dict()
    what_if = found["what_if"][0]
    # The truth is of whole days, so a surge that the baseline leaves out is asked about through `whole_period`.
    answer = what_if["whole_period"] or what_if
    predicted = {"mean": answer["response_time"], **(answer["response_time_percentiles"] or {})}
    low, high = answer.get("response_time_interval") or (np.nan, np.nan)
    return {
        "features": ", ".join(case.features),
        "change": case.change,
        "method": "whole_period" if what_if["whole_period"] else what_if["method"],
        "replay": found["replay"]["status"],
        "trust": found["trust"]["level"],
        **{key: (predicted.get(key) or np.nan) / truth[key] - 1 for key in ("mean", "p95", "p99")},
        "lost": (np.nan if answer["lost"] is None else answer["lost"] - truth["lost"]) if case.desk.patience else None,
        "covered": low <= truth["mean"] <= (high or np.inf),
    }


def main() -> None:
    table = run_cases(__doc__, make_cases, run)
    errors = ["mean", "p95", "p99", "lost"]
    print(table.to_string(formatters=dict.fromkeys(errors, "{:+.1%}".format)))
    for quantity in errors:
        asked = table["features"].str.contains("patience") | (quantity != "lost")
        sizes = table[quantity][asked].astype(float).abs().fillna(np.inf)
        print(f"{quantity}: median error {sizes.median():.1%}, worst {sizes.max():.1%}, of {len(sizes)}")
    print(f"the interval covers the mean in {table['covered'].sum()} of {len(table)}")


if __name__ == "__main__":
    main()
