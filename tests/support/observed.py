"""What the methods are fitted from, for tests of a single step of a forecast."""

import numpy as np
import pandas as pd

import qnlog
from tests.support.simulated import EPOCH, arrival_times, daily_arrivals, queue, service_times


def observations(log, **options):
    return qnlog.analyze(log, **options).asker.seen


def plain_day(seed=0):
    """M/M/1 with a service time of 1 s, whose load swings from 0.2 to 0.7."""
    rng = np.random.default_rng(seed)
    arrivals = daily_arrivals(rng, 0.45, 0.55, 40_000)
    return queue("db", arrivals, service_times(rng, len(arrivals), 1))


def without_limit(seed=0):
    """Twenty jobs a second that take a quarter of a second, and three times as long in spells."""
    rng = np.random.default_rng(seed)
    arrivals = arrival_times(rng, (600, 20))
    stays = service_times(rng, len(arrivals), 0.25, cv=0.5) * np.where(arrivals % 97 < 10, 3, 1)
    return pd.DataFrame({"device": "api", "arrival": EPOCH + arrivals, "completion": EPOCH + arrivals + stays})
