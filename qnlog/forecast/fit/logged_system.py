"""The log as something to replay: its jobs and its pools."""

from dataclasses import dataclass

import numpy as np

from qnlog.engine.rows import NONE, SECOND, Array, Rows, begins_run, size, take
from qnlog.forecast.fit.logged_routes import logged_routes
from qnlog.forecast.fit.queue_rules import logs_starts, nearby, pool_of
from qnlog.formatting import listing
from qnlog.ingest.log import BusySource
from qnlog.measure.classes.class_logs import UNLABELLED
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.measurement import Measurement
from qnlog.measure.time.sample import Detail
from qnlog.model.replaying.pools import Pool
from qnlog.model.replaying.trace import Jobs, runs, with_visits

# Losing more of the jobs than this changes the waits of the rest, in a way that the solvers do not know.
NOTABLE_LOSSES = 0.02
# The first pool is a delay with no name, for visits that a what-if leaves out.
NOWHERE = 0


@dataclass(frozen=True)
class LoggedSystem:
    """The other arrays are by job. `overhead` is its time after its last visit, and `think` its user's time before it.

    The jobs `in_period` began there, and those `in_baseline` in balanced time. `logged` is what became of them, with
    NaN for one that had not left. `slices` are those in which they began. Where a pool logs no starts, the system
    `has_recovered_service`.
    """

    jobs: Jobs
    pools: list[Pool]
    overhead: Array
    think: Array
    job_class: Array
    in_period: Array
    in_baseline: Array
    logged: Rows
    slices: Array
    has_recovered_service: bool


def beyond_the_solvers(measurement: Measurement, slices: Array) -> str | None:
    """What the system does that a steady network of fixed pools and patient jobs cannot, to follow "as"."""
    queues = [flow for flow in measurement.devices if flow.servers.is_capacity_known]
    features = {
        "the pool changes its size at {}": [flow for flow in queues if flow.servers.varies],
        "jobs hold several CPUs at once at {}": [flow for flow in queues if flow.busy_from == BusySource.CPUS],
        "jobs are lost at {}": [
            flow for flow in queues if flow.drops[slices].sum() > NOTABLE_LOSSES * flow.arrived[slices].sum()
        ],
        "the system closes and opens": queues if measurement.opening_hours else [],
    }
    return next((text.format(listing([f.name for f in own], most=2)) for text, own in features.items() if own), None)


def logged_system(measurement: Measurement, detail: Detail, slices: Array) -> LoggedSystem:
    """Raises `CannotReplayError`."""
    routes, grid = logged_routes(measurement, detail), measurement.grid
    visits, jobs, pools = routes.visits, routes.jobs, [Pool("", None)]
    by_pool = np.lexsort((visits["arrival"], visits["pool"]))
    bounds = np.searchsorted(visits["pool"][by_pool], np.arange(len(routes.flows) + 1))
    found: Rows = {}
    donors, random = np.arange(size(visits)), np.random.default_rng(0)
    job_of = np.cumsum(begins_run(visits["job"])) - 1
    lasts = np.append(jobs["first"][1:], size(visits)) - 1
    has_left, is_lost = np.isfinite(jobs["end"]), visits["dropped"][lasts]
    for number, flow in enumerate(routes.flows):
        if not len(rows := by_pool[bounds[number] : bounds[number + 1]]):
            pools.append(Pool(flow.name, None))
            continue
        pool, columns = pool_of(flow, take(visits, rows), int(grid.edges[0]), number)
        pools.append(pool)
        for name, values in columns.items():
            if name not in found:
                found[name] = np.zeros(size(visits), values.dtype)
            found[name][rows] = values
        lost, served = rows[visits["dropped"][rows]], rows[(has_left & ~is_lost)[job_of[rows]]]
        if len(lost) and len(served):
            donors[lost] = nearby(visits["arrival"][served], visits["arrival"][lost], random, served)

    waits = np.add.reduceat(np.nan_to_num(found.pop("waited"), posinf=0), jobs["first"])
    as_logged = Jobs(
        jobs["begin"],
        visits=lasts + 1 - jobs["first"],
        pool=visits["pool"] + 1,
        gap=np.nan_to_num(visits["gap"], posinf=0),
        **found,
    )
    # A job that was lost would have gone on as one near it did.
    onward = lasts[job_of[donors[lasts]]] - donors[lasts]
    firsts = np.column_stack([jobs["first"], donors[lasts] + 1]).ravel()
    rows = runs(firsts, np.column_stack([as_logged.visits, onward]).ravel())
    at = np.searchsorted((grid.edges - grid.edges[0]) / SECOND, jobs["begin"], "right") - 1
    return LoggedSystem(
        jobs=with_visits(as_logged, rows, as_logged.visits + onward, as_logged.arrival),
        pools=pools,
        overhead=np.where(has_left, jobs["end"] - np.where(has_left, visits["end"][lasts], 0), 0),
        think=_think_times(jobs),
        job_class=np.array([*detail.class_names, UNLABELLED], object)[jobs["job_class"]],
        in_period=at >= 0,
        in_baseline=slices[at.clip(0, len(slices) - 1)],
        logged={"response": np.where(has_left, jobs["end"] - jobs["begin"], np.nan), "wait": waits, "is_lost": is_lost},
        slices=at.clip(0, len(slices) - 1),
        has_recovered_service=any(not logs_starts(f) for f in routes.flows if f.servers.basis != ServersBasis.DELAY),
    )


def _think_times(jobs: Rows) -> Array:
    """NaN for a user's first job, and where there are no users."""
    order, think = np.argsort(jobs["user"], kind="stable"), np.full(size(jobs), np.nan)
    returns = ~begins_run(jobs["user"][order]) & (jobs["user"][order] != NONE)
    think[order[returns]] = (jobs["begin"][order] - np.roll(jobs["end"][order], 1))[returns].clip(0)
    return think
