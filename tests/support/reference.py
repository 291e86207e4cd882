"""Random logs, and a plain, slow measurement of them that owes nothing to qnlog."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd

from tests.support.simulated import arrival_times, queue, service_times, then

TIMES = ["arrival", "start", "completion"]


SERVERS = {"app": 1, "db": 3}


def random_visits(seed, seconds=300):
    """Times are rounded to 1/8 s, so that many events tie with each other and with window edges."""
    rng = np.random.default_rng(seed)
    arrivals = arrival_times(rng, (seconds, rng.uniform(0.4, 1.1)))
    app = queue("app", arrivals, service_times(rng, len(arrivals), 0.7, cv=rng.uniform(0.3, 2)))
    db = then(app, "db", service_times(rng, len(app), 2.5), servers=3)
    again = db.sample(frac=0.3, random_state=seed).assign(device="app")
    again = again.assign(arrival=again["completion"], start=again["completion"], completion=again["completion"] + 0.25)
    visits = pd.concat([app, db, again], ignore_index=True)
    visits[TIMES] = (visits[TIMES] * 8).round() / 8
    return visits


def reference(visits, device, start, end):
    found = dict.fromkeys(["arrivals", "completions", "busy_time", "area"], 0)
    for visit in visits[visits["device"] == device].itertuples():
        found["arrivals"] += start <= visit.arrival < end
        found["completions"] += start <= visit.completion < end
        found["busy_time"] += max(min(visit.completion, end) - max(visit.start, start), 0)
        found["area"] += max(min(visit.completion, end) - max(visit.arrival, start), 0)
    found["queue_length"] = found.pop("area") / (end - start)
    found["utilization"] = found["busy_time"] / (end - start) / SERVERS[device]
    return found


def reference_levels(visits, device, start, end):
    """The seconds with each number in service, and the job-seconds of waiting then."""
    own = visits[visits["device"] == device]
    instants = sorted({start, end, *(time for time in own[TIMES].to_numpy().ravel() if start < time < end)})
    seconds, waiting = Counter(), Counter()
    for time, until in pairwise(instants):
        serving = ((own["start"] <= time) & (time < own["completion"])).sum()
        seconds[serving] += until - time
        waiting[serving] += (until - time) * ((own["arrival"] <= time) & (time < own["start"])).sum()
    return [[each[level] for level in range(max(seconds) + 1)] for each in (seconds, waiting)]


def reference_routes(visits):
    """The moves between devices, with None for outside."""
    moves = Counter()
    for _, route in visits.sort_values(["arrival", "completion"]).groupby("job_id")["device"]:
        moves.update(pairwise([None, *route, None]))
    return moves
