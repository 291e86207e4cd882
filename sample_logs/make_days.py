"""Makes two weeks of logs, and a qnlog.toml, for `qnlog nightly`.

python sample_logs/make_days.py FOLDER

Weekends are too quiet to show the size of the pool at app. A sale overloads it on 5 March, and from 12 March a release
makes invoices take twice as long there.
"""

import heapq
import sys
from pathlib import Path

import numpy as np
import pandas as pd

FIRST_DAY, DAYS, DAY = pd.Timestamp("2026-03-02", tz="UTC"), 14, 86_400
SALE, RELEASE = 3, 10
# Each route, its share of the requests, and its mean seconds at app.
ROUTES = (("GET /items/", 0.6, 10), ("GET /search?q=", 0.3, 15), ("POST /invoices/", 0.1, 50))
CONFIG = """logs = ["logs/*.parquet"]
window = "1h"

[gates]
demand_growth = 0.25
peak_utilization = 0.9
track_record = true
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
    rate = 0.2 * (1 - 0.5 * np.cos(2 * np.pi * hour / 24)) * np.where(day % 7 < 5, 1, 0.3)
    rate = np.where((day == SALE) & (hour >= 12) & (hour < 13), most, rate)
    arrivals, visits = times[random.random(len(times)) < rate / most], []
    paths, shares, seconds = map(np.array, zip(*ROUTES, strict=True))
    route = random.choice(len(ROUTES), len(arrivals), p=shares)
    requests = np.char.add(paths[route], random.integers(10**6, size=len(route)).astype(str))
    at_app = seconds[route] * np.where((paths[route] == "POST /invoices/") & (arrivals >= RELEASE * DAY), 2, 1)
    for device, servers, mean in (("web", 1, 0.6), ("app", 8, at_app), ("db", 2, 2.4)):
        services = random.exponential(mean, len(arrivals))
        starts = serve(arrivals, services, servers)
        times_of = {"arrival": arrivals, "start": starts, "completion": starts + services}
        visits.append(
            pd.DataFrame({"job_id": np.arange(len(arrivals)), "request": requests, "device": device, **times_of})
        )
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
