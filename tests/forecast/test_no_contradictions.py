"""No report contradicts itself or its log, whatever the system. The systems are drawn from seeds."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import qnlog
from tests.support.simulated import desk, then

LOADS = (0.8, 1.2, 1.6)


def random_log(seed):
    """Shifts, closed nights, patience, overloads, hidden delays, breaks, rounded times and missing starts.

    Also says whether the log hides nothing, so that an answer is due.
    """
    rng = np.random.default_rng(seed)

    def sometimes(chance=0.35):
        return rng.random() < chance

    sizes = rng.integers(2, 9, 4) if sometimes(0.5) else np.full(4, rng.integers(1, 9))
    rates = sizes.repeat(6) * rng.uniform(0.4, 1.15 if sometimes() else 0.9, 4).repeat(6)
    rates[:7] *= not sometimes()
    patience = rng.uniform(50, 900) if sometimes() else None
    jobs = desk(seed, lambda h: rates[int(h)], lambda h: sizes[int(h) // 6], int(rng.integers(2, 4)), patience=patience)
    if has_delay := sometimes(0.25):
        jobs["arrival"] -= rng.exponential(200, len(jobs))
    if has_breaks := sometimes(0.25):
        jobs["completion"] -= ((jobs["completion"] - jobs["start"]) * rng.uniform(0, 0.6, len(jobs))).fillna(0)
    if sometimes(0.3):
        served = jobs.dropna()
        jobs = pd.concat([jobs, then(served, "back", rng.exponential(60, len(served)), 2)])
    if sometimes():
        jobs = jobs.round()
    if sometimes(0.2):
        return jobs.dropna().drop(columns="start"), False
    return jobs, not (has_delay or has_breaks)


@pytest.mark.parametrize("seed", range(12))
def test_no_report_contradicts_itself_or_withholds_what_its_log_shows(seed):
    jobs, is_plain = random_log(seed)
    by_job = jobs.groupby("job_id")
    lost = by_job["start"].count() < by_job.size() if "start" in jobs else by_job.size() == 0
    times = (by_job["completion"].max() - by_job["arrival"].min())[~lost]
    found = qnlog.analyze(jobs, what_if=[*(f"load={each}" for each in LOADS), "desk.speed=1.5"]).to_dict()
    bottleneck, rows = found["bottleneck"], found["what_if"]

    assert found["system"]["served_response_time"] == approx(times.mean(), rel=0.01)
    assert all((each["utilization"] or 0) <= 1.02 for each in found["devices"].values())
    if bottleneck["max_throughput"]:
        assert bottleneck["max_throughput"] >= 0.95 * found["baseline"]["throughput"]
        if not found["baseline"]["left_out"]:
            assert bottleneck["utilization"] == approx(found["devices"][bottleneck["device"]]["utilization"])
    assert qnlog.analyze(jobs, target=f"p50={times.median() / 2:.0f}s").sizing[0].met is not True
    if found["replay"]["status"] == "differs":
        assert found["trust"]["level"] in ("low", "none")

    if is_plain:
        assert None not in (bottleneck["max_throughput"], rows[0]["response_time"], rows[3]["response_time"])
    if bottleneck["headroom"] is not None and not lost.any():
        assert bottleneck["utilization"] * (1 + bottleneck["headroom"]) == approx(1, abs=0.25)
    assert (bottleneck["sustained_throughput"] or 0) <= (bottleneck["max_throughput"] or np.inf)

    by_load = [rows[0], {"response_time": found["baseline"]["model_response_time"]}, *rows[1:3]]
    means = [each["response_time"] for each in by_load if each["response_time"]]
    assert all(later >= 0.98 * earlier for earlier, later in pairwise(means))
    assert (rows[3]["response_time"] or 0) <= (found["baseline"]["model_response_time"] or np.inf)
    for row in rows:
        if row["response_time"] is None:
            assert row["note"]
            assert row["response_time_percentiles"] is None
        elif row["response_time_percentiles"]:
            percentiles = list(row["response_time_percentiles"].values())
            assert percentiles == sorted(percentiles)
            assert (0 <= row["lost"] < 1, row["wait"] <= row["response_time"]) == (True, True)
        if row["response_time_interval"]:
            low, high = row["response_time_interval"]
            assert low <= row["response_time"] <= (high or np.inf)
