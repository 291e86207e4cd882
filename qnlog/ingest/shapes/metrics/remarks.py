"""What was guessed about a log's metrics, and what casts doubt on the ceiling that they give."""

from collections.abc import Iterator, Sequence

import numpy as np

from qnlog.engine.rows import Array
from qnlog.formatting import listing, percent, shorten
from qnlog.ingest.shapes.metrics.processors import Processor
from qnlog.ingest.shapes.metrics.requests import Requests
from qnlog.ingest.shapes.metrics.series import MAY_BE_CORES, Series

# Of a container's periods. Any program that works in bursts is throttled in a few.
_NOTABLE_THROTTLING = 0.05
_BUSY_HOST = 0.8
# Load must swing by this share of its mean to show what follows it.
_MIN_SWING = 0.1


def readings(series: Sequence[Series]) -> Iterator[str]:
    for name, role, reading in sorted({(each.name, each.role, each.reading) for each in series}):
        yield f'"{shorten(name, 80)}" was taken as {role.replace("_", " ")}, and read as {reading}.'


def unrelated_to(requests: Requests, processors: list[Processor]) -> tuple[str, ...]:
    """Busy time over jobs is a demand only where the jobs cause the work."""
    return tuple(each.name for each in processors if not _follows(each.busy, each.steps.total(requests.counts)))


def doubts_in_demands(series: Sequence[Series], unrelated: Sequence[str]) -> Iterator[str]:
    if names := listing(sorted({each.name for each in series if each.reading == MAY_BE_CORES})):
        yield (
            f"{names} was taken as a percentage. If it is cores, the CPU is a hundred times busier: pass --map "
            "cores_in_use=COLUMN. If not, add % to its name."
        )
    if unrelated:
        yield (
            f"Most of the work at {listing(unrelated)} did not rise and fall with the requests, yet all of it counts "
            "as their demand, so the ceiling there is too low. If it is other work, leave it out with --skip."
        )


def _follows(busy: Array, load: Array) -> bool:
    """True unless the load's share of the work is clearly under a half."""
    busy, load = (each[~np.isnan(busy + load)] for each in (busy, load))
    if len(load) < 10 or not load.std() > _MIN_SWING * load.mean() or busy.mean() < 0.01:
        return True
    slope = np.cov(busy, load)[0, 1] / load.var(ddof=1)
    doubt = 2 * (busy - slope * load).std() / load.std() / len(load) ** 0.5
    return bool((slope + doubt) * load.mean() > busy.mean() / 2)


def doubts_in_cores(processors: list[Processor], hosts: list[Processor]) -> Iterator[str]:
    throttled = sorted(
        (each for each in processors if each.throttled > _NOTABLE_THROTTLING), key=lambda x: -x.throttled
    )
    if names := listing([f"{shorten(each.name, 32)} ({percent(each.throttled)})" for each in throttled], longest=64):
        yield (
            f"The CPU was throttled in many periods at {names}. Requests wait there even below the limit, which the "
            "model does not know. Raise the limit."
        )
    if names := listing([each.name for each in processors if each.was_resized]):
        yield f"The replicas of {names} changed in number. Utilization and the ceiling are for those at the peak."
    if names := listing([x.name for x in hosts if x.cores and np.nanquantile(x.busy, 0.95) > _BUSY_HOST * x.cores]):
        yield f"{names} was over {percent(_BUSY_HOST)} busy, so its workloads may not get all their cores."
