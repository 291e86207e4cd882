"""Where the time goes: by route, label or statement, or else by step."""

import numpy as np
import pandas as pd

from qnlog.engine.rows import SECOND
from qnlog.ingest.log import SYSTEM, BusySource, CountedRequests, Log
from qnlog.ingest.naming.tally import OTHERS, UNNAMED, Ending
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables.detail_tables import MIN_JOBS_BEYOND, device_percentiles
from qnlog.measure.time.histograms import in_period, percentile_within
from qnlog.thresholds import NEARLY_ALL

_COLUMNS = ["name", "device", "jobs", "share", "response_time", "p95", "failures", "drops", "not_found", "service_time"]
_MAX_ROWS = 100


def no_time_spent() -> pd.DataFrame:
    return pd.DataFrame(columns=_COLUMNS)


def time_spent_table(log: Log, measurement: Measurement) -> pd.DataFrame:
    """The largest share first. A share includes the time of jobs that were dropped, and the other times do not."""
    table = _by_step(measurement) if log.time_by_name is None else _by_name(log)
    table = _by_route(log.counted_requests, measurement) if log.counted_requests else table
    # One name for every trace says nothing, and its services do.
    table = _by_step(measurement) if len(table) == 1 and measurement.calls else table
    if table.empty or not table["seconds"].sum():
        return no_time_spent()
    if measurement.failed is None:
        table["failures"] = None
    table = table.assign(share=table["seconds"] / table["seconds"].sum(), is_rest=table["name"] == OTHERS)
    return table.sort_values(["is_rest", "share", "name"], ascending=[True, False, True], ignore_index=True)[_COLUMNS]


def _by_name(log: Log) -> pd.DataFrame:
    assert log.time_by_name is not None
    rows, resources = log.time_by_name.to_pandas(), log.resource_names
    if (is_whole := rows["device"] == SYSTEM).any():
        rows = rows[is_whole]
    # Servers that proved to be one pool are no devices any more.
    device = rows["device"].where(rows["device"].isin(resources), resources[0] if len(resources) == 1 else "")
    rows = rows.assign(device=device, step="" if log.names_whole_jobs else device)
    totals = rows.groupby(["name", "step"])["nanoseconds"].sum().drop(OTHERS, errors="ignore")
    is_rest = ~pd.MultiIndex.from_frame(rows[["name", "step"]]).isin(totals.nlargest(_MAX_ROWS).index)
    rows.loc[is_rest, ["name", "step"]] = OTHERS, ""
    return pd.DataFrame([_summed(str(name), own) for (name, _), own in rows.groupby(["name", "step"])])


def _summed(name: str, rows: pd.DataFrame) -> dict[str, object]:
    jobs, nanoseconds, ending = (rows[each].to_numpy() for each in ("jobs", "nanoseconds", "ending"))
    devices, at = np.unique(rows["device"].to_numpy(str), return_inverse=True)
    by_device, is_served = np.bincount(at, jobs), ending != Ending.DROPPED
    counts, sums = (np.bincount(rows["bucket"], each * is_served) for each in (jobs, nanoseconds))
    served = counts.sum()
    tail = np.searchsorted(np.cumsum(counts), 0.95 * served)
    return {
        "name": name,
        "device": str(devices[by_device.argmax()]) or None if by_device.max() >= NEARLY_ALL * jobs.sum() else None,
        "jobs": int(jobs.sum()),
        "seconds": nanoseconds.sum() / SECOND,
        "response_time": sums.sum() / served / SECOND if served else np.nan,
        "p95": sums[tail] / counts[tail] / SECOND if served >= 20 * MIN_JOBS_BEYOND else np.nan,
        "failures": int(jobs[ending == Ending.FAILED].sum()),
        "drops": int(jobs[~is_served].sum()),
        "not_found": int(jobs[ending == Ending.NOT_FOUND].sum()),
        "service_time": rows["in_service"].to_numpy()[is_served].sum() / served / SECOND if served else np.nan,
    }


def _by_route(counted: CountedRequests, measurement: Measurement) -> pd.DataFrame:
    jobs, seconds, failed = (
        in_period(counted, x, measurement.grid) for x in (counted.jobs, counted.seconds, counted.failed)
    )
    within = in_period(counted, counted.within, measurement.grid) if len(counted.bounds) else np.zeros((0, len(jobs)))
    return pd.DataFrame(
        {
            "name": name,
            "device": None,
            "jobs": round(jobs[row]),
            "seconds": seconds[row],
            "response_time": seconds[row] / jobs[row],
            "p95": percentile_within(counted.bounds, within[:, row], 0.95),
            "failures": None if np.isnan(failed[row]) else round(failed[row]),
            **{"drops": 0, "not_found": 0, "service_time": np.nan},
        }
        for row, name in enumerate(counted.routes)
        if jobs[row] > 0 and counted.routes != (UNNAMED,)
    )


def _by_step(measurement: Measurement) -> pd.DataFrame:
    """Each device is a step. A caller's time holds its callees', so in traces its self time stands for it."""
    rows, detail = [], measurement.detail
    for flow in measurement.devices:
        visits, seconds = detail.stays.get(flow.name, (0, 0.0)) if detail else (0, 0.0)
        spent = flow.busy_time.sum() if measurement.calls or np.isnan(flow.area[0]) else flow.area.sum()
        if flow.has_only_samples or not spent > 0 or not (done := flow.completions.sum()) > 0:
            continue
        tails = device_percentiles(detail, flow.name) if detail and not measurement.calls else None
        is_only = len(measurement.devices) == 1 and measurement.failed is not None
        rows.append(
            {
                "name": flow.name,
                "device": flow.name,
                "jobs": round(done + np.nansum(flow.drops)),
                "seconds": spent,
                "response_time": seconds / visits if visits and not measurement.calls else spent / flow.completed.sum(),
                "p95": (tails or {}).get("p95"),
                "failures": round(measurement.failed.sum()) if is_only and measurement.failed is not None else None,
                "drops": round(np.nansum(flow.drops)),
                "not_found": 0,
                "service_time": flow.busy_time.sum() / flow.completed.sum()
                if flow.busy_from == BusySource.STARTS
                else np.nan,
            }
        )
    return pd.DataFrame(rows)
