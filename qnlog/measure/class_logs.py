"""A log, split into one log for each class of jobs."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from qnlog.ingest.log import Log
from qnlog.stream.ordering import in_order
from qnlog.stream.rows import NO_CLASS, NONE, Array, Kind, Rows, begins_run, take
from qnlog.stream.spool import Spool

MOST_CLASSES = 20
OTHERS, UNLABELLED = "(others)", "(none)"


def split_by_class(log: Log) -> Iterator[tuple[str, Log]]:
    """Each log is closed when the next is asked for. The rarest classes are joined, if there are too many."""
    names = sorted(log.class_codes)
    # By name, as the order in which classes first appear must not matter. NO_CLASS stays at -1.
    rank = np.append(np.argsort([log.class_codes[name] for name in names]), NO_CLASS).astype(np.int16)
    with ExitStack() as stack:
        spools = [stack.enter_context(Spool()) for _ in range(2)]
        counts = np.zeros(len(rank), np.int64)
        for source, labelled in zip((log.events, log.visits), spools, strict=True):
            for rows in _labelled(source, rank):
                labelled.append(rows)
                counts += np.bincount(rows["job_class"] % len(rank), minlength=len(rank))
        for name, members in _groups([*names, UNLABELLED], counts).items():
            with Log(codes=log.codes, files=log.files, first=log.first, last=log.last, tick=log.tick) as part:
                for rows in (rows for spool in spools for rows in spool.batches()):
                    part.add(take(rows, members[rows["job_class"]]))
                for rows in log.amounts.batches():
                    part.add(take(rows, members[rank[rows["job_class"]]] & ~np.isin(rows["device"], log.sampled)))
                part.trim()
                part.sample_rate = log.sample_rate
                part.meters = {
                    code: meter
                    for code, meter in log.meters.items()
                    if meter.source != "samples" and part.counts[code].any()
                }
                yield name, part


def _labelled(spool: Spool, rank: Array) -> Iterator[Rows]:
    """A row with no class takes that of its job, since often only a job's first line gives it."""
    with Spool() as by_job:
        labels = spool.batches("job_class", "job")
        needs_order = any(((rows["job_class"] == NO_CLASS) & (rows["job"] != NONE)).any() for rows in labels)
        for rows in spool.batches():
            rows["job_class"] = rank[rows["job_class"]]
            if "kind" in rows:
                rows = take(rows, (rows["kind"] <= Kind.DROP) | (rows["job_class"] != NO_CLASS))
            later = (rows["job"] != NONE) & needs_order
            by_job.append(take(rows, later))
            yield take(rows, ~later)
        for rows in in_order(by_job, "job"):
            begins, own = begins_run(rows["job"]), rows["job_class"]
            of_job = np.maximum.reduceat(own, np.flatnonzero(begins))[np.cumsum(begins) - 1]
            yield rows | {"job_class": np.where(own == NO_CLASS, of_job, own)}


def _groups(names: list[str], counts: Array) -> dict[str, Array]:
    used = [code for code in np.argsort(-counts, kind="stable") if counts[code]]
    kept = used if len(used) <= MOST_CLASSES else used[: MOST_CLASSES - 1]
    groups: dict[str, list[int]] = {}
    for code in sorted(used):
        groups.setdefault(names[code] if code in kept else OTHERS, []).append(code)
    return {name: np.isin(np.arange(len(names)), codes) for name, codes in groups.items()}
