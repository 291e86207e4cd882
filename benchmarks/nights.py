"""Sixty nights of a simulated service with quiet weekends, a resize and a slow release: are they told rightly?

python benchmarks/nights.py [--seeds 1 2 3] [--no-starts] [--verbose]

A day's ceiling is right within 10% of the true servers over the true mean service time.
"""

import argparse
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from qnlog.nightly.history import History, record_of
from qnlog.nightly.log_files import LogFiles
from qnlog.nightly.night import Night, analyze_night
from qnlog.nightly.run import night_document
from qnlog.nightly.settings import read_settings
from qnlog.options import make_options

sys.path.insert(0, str(Path(__file__).parents[1]))
from sample_logs.make_days import serve

FIRST, DAYS, DAY = date(2026, 3, 2), 60, 86_400
ROUTES = np.array(["GET /items/", "GET /search?q=", "POST /invoices/"])
PEAK_RATE = 0.5


@dataclass(frozen=True)
class System:
    """The pool goes from the first of its `servers` to the second on day `resize`."""

    servers: tuple[int, int]
    resize: int
    release: int
    seconds: np.ndarray
    slower: np.ndarray
    spread: float

    @classmethod
    def drawn(cls, random: np.random.Generator) -> "System":
        before = int(random.choice([8, 12, 16]))
        seconds = np.array([1, 1.5, 5]) / 1.55 * random.uniform(0.65, 0.8) * before / PEAK_RATE
        slower = np.array([1.25] * 3 if random.random() < 0.5 else [1, 1, 1.8])
        resize, release = int(random.integers(15, 28)), int(random.integers(35, 50))
        return cls((before, before * 5 // 4), resize, release, seconds, slower, random.uniform(0.5, 1.1))

    def on(self, number: int) -> tuple[int, np.ndarray]:
        return self.servers[number >= self.resize], self.seconds * (self.slower if number >= self.release else 1)


def write_day(folder: Path, number: int, system: System, random: np.random.Generator, has_starts: bool) -> float:
    """Returns the true ceiling. Load and mix differ a little from day to day."""
    level = PEAK_RATE * (1 if number % 7 < 5 else 0.3) * random.uniform(0.88, 1.05)
    times = np.sort(random.uniform(0, DAY, random.poisson(level * DAY)))
    arrival = times[random.random(len(times)) < 0.6 - 0.4 * np.cos(2 * np.pi * times / DAY)]
    mix = random.dirichlet([600, 300, 100])
    route, (servers, seconds) = random.choice(3, len(arrival), p=mix), system.on(number)
    service = seconds[route] * random.lognormal(-(system.spread**2) / 2, system.spread, len(route))
    start = serve(arrival, service, servers)
    midnight = pd.Timestamp(FIRST + timedelta(number), tz="UTC")
    columns = {"arrival": arrival, "start": start, "completion": start + service}
    table = pd.DataFrame({name: midnight + pd.to_timedelta(each.round(3), "s") for name, each in columns.items()})
    table = table.assign(
        device="app", request=np.char.add(ROUTES[route], random.integers(10**6, size=len(route)).astype(str))
    )
    table.drop(columns=[] if has_starts else "start").to_parquet(folder / f"{midnight.date()}.parquet", index=False)
    return servers / (mix @ seconds)


def run_nights(seed: int, has_starts: bool, is_verbose: bool) -> Counter[str]:
    random, history, tally = np.random.default_rng(seed), History({}, {}), Counter[str]()
    system, options = System.drawn(random), make_options(window="1h")
    unflagged = {"resize": system.resize, "release": system.release}
    with tempfile.TemporaryDirectory() as scratch:
        folder, settings = (
            Path(scratch),
            read_settings({"nightly": {"longest_job": "1h"}}, Path(scratch) / "qnlog.toml"),
        )
        ceilings = [write_day(folder, number, system, random, has_starts) for number in range(DAYS)]
        files = LogFiles(sorted(map(str, folder.iterdir())), options, folder / "ranges.json")
        for number, ceiling in enumerate(ceilings):
            night = analyze_night(FIRST + timedelta(number), files, options, settings, history)
            history.days[night.day] = record_of(night_document(night))
            tally[verdict := _verdict(night, ceiling, number, system)] += 1
            if is_missed := night.track_record.status == "missed":
                change = next((name for name, day in unflagged.items() if day <= number <= day + 3), None)
                tally[f"{change} flagged" if unflagged.pop(change or "", None) else "false alarms"] += 1
            if (error := night.track_record.response_time.error) is not None:
                tally["foretold"] += 1
                tally["within 10%"] += abs(error) <= 0.1
            if is_verbose or verdict in ("wrong", "unknown, unexplained") or is_missed:
                print(f"  day {number} {night.day:%a}: {verdict}. {night.track_record.summary}")
    print(f"seed {seed}: {system.servers} from day {system.resize}, release on day {system.release}: {dict(tally)}")
    return tally


def _verdict(night: Night, ceiling: float, number: int, system: System) -> str:
    found, device = night.analysis.bottleneck, night.analysis.devices.loc["app"]
    if found.max_throughput is None:
        return "unknown, and says why" if found.reason else "unknown, unexplained"
    if abs(found.max_throughput / ceiling - 1) <= 0.1:
        return "right, from the history" if device["servers_basis"] == "history" else "right"
    is_stale = (
        device["servers_basis"] == "history" and (device["servers_shown_on"] - FIRST).days < system.resize <= number
    )
    return "as before an unseen resize, and dated" if is_stale else "wrong"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--no-starts", action="store_true")
    parser.add_argument("--verbose", action="store_true")
    asked = parser.parse_args()
    print(dict(sum((run_nights(each, not asked.no_starts, asked.verbose) for each in asked.seeds), Counter())))
