"""Makes two weeks of logs, and a qnlog.toml, for `qnlog nightly`.

python sample_logs/make_days.py FOLDER

Load is lighter at weekends. A sale overloads db on 5 March, and from 13 March a release makes each visit to app half as
slow again.
"""

import heapq
import sys
from pathlib import Path

import numpy as np
import pandas as pd

FIRST_DAY, DAYS, DAY = pd.Timestamp("2026-03-02", tz="UTC"), 14, 86_400
SALE, RELEASE = 3, 11
CONFIG = """logs = ["logs/*.parquet"]
window = "1h"

[gates]
demand_growth = 0.25
peak_utilization = 0.9
"""


def serve(arrivals: np.ndarray, services: np.ndarray, servers: int) -> np.ndarray:
    """When each job starts, first come, first served."""
    free, starts = [0.0] * servers, np.empty(len(arrivals))
    for job in np.argsort(arrivals):
        starts[job] = max(arrivals[job], free[0])
        heapq.heapreplace(free, starts[job] + services[job])
    return starts


def simulate() -> pd.DataFrame:
    random, most = np.random.default_rng(0), 0.6
    times = np.sort(random.uniform(0, DAYS * DAY, round(most * DAYS * DAY)))
    day, hour = times // DAY, times % DAY / 3600
    rate = 0.2 * (1 - 0.5 * np.cos(2 * np.pi * hour / 24)) * np.where(day % 7 < 5, 1, 0.8)
    rate = np.where((day == SALE) & (hour >= 12) & (hour < 13), most, rate)
    arrivals, visits = times[random.random(len(times)) < rate / most], []
    for device, servers, mean in (("web", 1, 0.6), ("app", 2, 3.0), ("db", 2, 3.8)):
        slower = np.where((device == "app") & (arrivals >= RELEASE * DAY), 1.5, 1)
        services = random.exponential(mean * slower)
        starts = serve(arrivals, services, servers)
        times_of = {"arrival": arrivals, "start": starts, "completion": starts + services}
        visits.append(pd.DataFrame({"job_id": np.arange(len(arrivals)), "device": device, **times_of}))
        arrivals = starts + services
    return pd.concat(visits)


def write_days(folder: Path) -> None:
    """Each file holds the visits that ended on its day, as a log that is rotated at midnight does."""
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    (folder / "qnlog.toml").write_text(CONFIG)
    visits = simulate()
    for name in ("arrival", "start", "completion"):
        visits[name] = FIRST_DAY + pd.to_timedelta(visits[name].round(3), unit="s")
    for day, rows in visits.groupby(visits["completion"].dt.date):
        rows.to_parquet(folder / "logs" / f"{day}.parquet", index=False)


if __name__ == "__main__":
    write_days(Path(sys.argv[1]))
