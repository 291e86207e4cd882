"""What traces show, as tables: who calls whom, and where the time of the slowest requests goes."""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd

from qnlog.engine.rows import size
from qnlog.measure.calls.graph import CallGraph
from qnlog.measure.calls.steps import run_in_parallel
from qnlog.model.calling.trees import NO_CALLER
from qnlog.thresholds import MIN_SAMPLE

SHARE_SLOWEST = 0.05
_COLUMNS = {"caller": object, "callee": object, "per_job": float, "wait": float, "parallel": bool}
_COLUMNS |= dict.fromkeys(("retries", "failures"), float)


@dataclass(frozen=True)
class TimeOnPath:
    """Mean seconds of a request: the service's own `work`, the `wait` for it, and `transit` to it and back."""

    device: str
    work: float
    wait: float
    transit: float
    share: float


@dataclass(frozen=True)
class SlowestRequests:
    """Their `critical_path` adds up to their mean `response_time`, and has the largest share first."""

    requests: int
    response_time: float
    critical_path: tuple[TimeOnPath, ...]


def call_table(graph: CallGraph | None) -> pd.DataFrame:
    """`wait` is a mean over the calls that were served. `retries` and `failures` are shares of the calls."""
    if graph is None or not graph.callers:
        return pd.DataFrame(columns=list(_COLUMNS)).astype(_COLUMNS)
    calls, names = graph.calls, np.array([each.name for each in graph.pools], object)
    is_timed = np.array([each.shows_waits for each in graph.pools])[calls["pool"]] & ~calls["is_unserved"]
    rows = {
        "caller": calls["pool"][calls["caller"]],
        "callee": calls["pool"],
        "per_job": calls["weight"] / graph.roots["weight"].sum(),
        "wait": np.where(is_timed, calls["begin"] - calls["arrival"], np.nan),
        "parallel": run_in_parallel(calls),
        "retries": calls["attempt"] > 0,
        "failures": calls["has_failed"],
    }
    by_edge = pd.DataFrame(rows)[(calls["caller"] != NO_CALLER) & ~calls["is_orphan"]].groupby(["caller", "callee"])
    table = by_edge.mean().assign(per_job=by_edge["per_job"].sum()).reset_index()
    table = table.assign(
        caller=names[table["caller"]], callee=names[table["callee"]], parallel=table["parallel"] > 1 / 2
    )
    return table.astype(_COLUMNS)


def slowest_requests(graph: CallGraph | None) -> SlowestRequests | None:
    if graph is None or size(graph.roots) < MIN_SAMPLE:
        return None
    roots, calls = graph.roots, graph.calls
    slowest = np.argsort(roots["begin"] - roots["end"], kind="stable")[: ceil(SHARE_SLOWEST * size(roots))]
    is_slow = np.isin(calls["tree"], slowest)
    seconds = np.array(
        [
            np.bincount(calls["pool"], graph.critical_path[part] * is_slow) / len(slowest)
            for part in ("work", "wait", "transit")
        ]
    ).T
    path = (
        TimeOnPath(graph.pools[at].name, *map(float, [*seconds[at], seconds[at].sum() / seconds.sum()]))
        for at in np.argsort(-seconds.sum(axis=1), kind="stable")
        if seconds[at].any()
    )
    return SlowestRequests(len(slowest), float((roots["end"] - roots["begin"])[slowest].mean()), tuple(path))


def recovered_waits(graph: CallGraph | None) -> dict[str, float]:
    """Returns the waits that were recovered from inside the spans, which the visits do not have."""
    if graph is None:
        return {}
    calls = graph.calls
    means = np.bincount(calls["pool"], calls["begin"] - calls["arrival"]) / np.bincount(calls["pool"])
    logged = np.bincount(calls["pool"], calls["shows_wait"]) > 0
    return {each.name: float(means[at]) for at, each in enumerate(graph.pools) if each.shows_waits and not logged[at]}
