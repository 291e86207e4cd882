"""The class of each row. One with no class takes its job's, since often only a job's first line gives it."""

import numpy as np

from qnlog.engine.grouping import Groups
from qnlog.engine.rows import NO_CLASS, Array, Kind, Rows, only
from qnlog.ingest.log import Log

MAX_CLASSES = 20


def class_ranks(log: Log) -> Array:
    """By code: a class's place by name, as the order in which classes first appear must not matter.

    The last is for NO_CLASS, which stays.
    """
    codes = [log.class_codes[name] for name in sorted(log.class_codes)]
    return np.append(np.argsort(codes), NO_CLASS).astype(np.int16)


def of_any_class(rows: Rows) -> Rows:
    """Leaves out the busy events that name no class."""
    return only(rows, (rows["kind"] <= Kind.DROP) | (rows["job_class"] != NO_CLASS)) if "kind" in rows else rows


def with_ranks_of_jobs(ranks: Array, job: Array) -> Array:
    """Given all the rows of some jobs, fills in each blank with the last of its job's classes by name."""
    if ranks.min(initial=0) != NO_CLASS:
        return ranks
    jobs, of_job = Groups.by(job), np.empty_like(ranks)
    of_job[jobs.order] = np.maximum.reduceat(ranks.take(jobs.order), jobs.firsts).repeat(jobs.ends - jobs.firsts)
    return np.where(ranks == NO_CLASS, of_job, ranks)
