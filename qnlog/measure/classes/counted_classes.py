"""The routes that metrics count, as classes."""

from dataclasses import replace

import numpy as np

from qnlog.engine.rows import Array
from qnlog.ingest.log import CountedRequests
from qnlog.measure.classes.class_logs import OTHERS
from qnlog.measure.measurement import Measurement
from qnlog.measure.passes.job_classes import MAX_CLASSES
from qnlog.measure.system import SystemFlow


def counted_classes(counted: CountedRequests, whole: Measurement) -> dict[str, Measurement]:
    """They have no devices yet. Each has its share of the whole's jobs, so that they always add up."""
    system = whole.system
    jobs, seconds, failed = (
        counted.between(each, whole.grid.edges) for each in (counted.jobs, counted.seconds, counted.failed)
    )
    order = [row for row in np.argsort(-jobs.sum(axis=1), kind="stable") if jobs[row].any()]
    groups = {counted.routes[row]: [row] for row in order[: MAX_CLASSES - (len(order) > MAX_CLASSES)]}
    groups |= {OTHERS: order[MAX_CLASSES - 1 :]} if len(order) > MAX_CLASSES else {}

    def share(amounts: Array, rows: list[int]) -> Array:
        total = amounts.sum(axis=0)
        return amounts[rows].sum(axis=0) / np.where(total == 0, 1, total)

    def part(rows: list[int]) -> Measurement:
        of_jobs = share(jobs, rows)
        own = SystemFlow(
            system.arrived * of_jobs, system.done * of_jobs, system.area * share(seconds, rows), system.basis
        )
        errors = failed[rows].sum(axis=0)
        return replace(whole, system=own, devices=[], curve=None, failed=None if np.isnan(errors).any() else errors)

    return {name: part(groups[name]) for name in sorted(groups)}
