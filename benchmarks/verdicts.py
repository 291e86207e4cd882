"""How often the flow-balance verdict and the server counts are right, on simulated queues whose truth is known.

python benchmarks/verdicts.py [RUNS] [TEXT IN A CASE'S NAME]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from qnlog.measure.tables.quantities import device_table
from qnlog.measuring import check, read_and_measure
from qnlog.options import make_options

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.simulated import as_events, lose, single_queue, with_outage

NOON = ((8000, 0.6), (2000, 1.3), (10000, 0.6))

# Each case is its phases of (service times, load), the queue's options, the log's options and a change to the log.
CASES = {
    **{
        f"stable: {load:.0%} busy, {servers} servers, cv {cv}, {jobs:,} jobs": (
            [(jobs / load, load)],
            {"servers": servers, "cv": cv},
            {},
        )
        for load in (0.5, 0.85)
        for servers in (1, 8)
        for cv in (1, 2, 4)
        for jobs in (2_000, 20_000)
    },
    "overload: 130% for a tenth of the period": (NOON, {}, {}),
    "overload: the same, cv 2": (NOON, {"cv": 2}, {}),
    "overload: the same, cv 4": (NOON, {"cv": 4}, {}),
    "overload: the same, no starts or ids": (NOON, {}, {"starts": False, "ids": False}),
    "overload: 102% throughout, 50,000 jobs": ([(50_000, 1.02)], {}, {}),
    "overload: 102% throughout, 5,000 jobs": ([(5_000, 1.02)], {}, {}),
    "overload: outage of 5% of the period": ([(20_000, 0.6)], {}, {"outage": (8000, 1000)}),
    "overload: the same outage, cv 2": ([(20_000, 0.6)], {"cv": 2}, {"outage": (8000, 1000)}),
    "losses: 120% with room for 10": ([(5_000, 1.2)], {"room": 10}, {}),
    "missing: 2% of completions": ([(20_000, 0.6)], {}, {"lose": 0.02}),
    "missing: the same, no ids": ([(20_000, 0.6)], {}, {"lose": 0.02, "ids": False}),
    **{
        f"servers: {servers}, cv {cv}, no starts{'' if ids else ' or ids'}": (
            [(10_000, 0.75)],
            {"servers": servers, "cv": cv},
            {"starts": False, "ids": ids},
        )
        for ids in (True, False)
        for servers in (1, 2, 4, 16)
        for cv in (0.3, 1, 2)
    },
}


def run(name: str, seed: int) -> tuple[str, str]:
    phases, queue, log = CASES[name]
    log, visits = dict(log), single_queue(seed, *phases, **queue)
    if "outage" in log:
        visits = with_outage(visits, *log.pop("outage"))
    share_lost = log.pop("lose", 0)
    events = lose(as_events(visits, np.sum(phases, axis=0)[0], **log), "completion", share_lost, seed)
    found = read_and_measure(events, make_options())
    device = device_table(found.measurement).loc["db"]
    is_claimed = device["servers_basis"] not in ("lower_limit", "assumed", "unknown")
    servers = f"said {device['servers']}" if is_claimed else "unsure"
    return "+".join(sorted({each.cause for each in check(found).flow_balance.findings})) or check(
        found
    ).flow_balance.status, servers


def main(runs: int, text: str) -> None:
    with ProcessPoolExecutor() as pool:
        for name in (name for name in CASES if text in name):
            tallies = (Counter(column) for column in zip(*pool.map(run, [name] * runs, range(runs)), strict=True))
            verdicts, servers = (", ".join(f"{n} {what}" for what, n in tally.most_common()) for tally in tallies)
            print(f"{name:<52}{verdicts:<44}servers: {servers}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100, "".join(sys.argv[2:3]))
