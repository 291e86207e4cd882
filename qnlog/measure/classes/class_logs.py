"""A log, split into one log for each class of jobs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from qnlog.engine.kernels import Task, each, engine
from qnlog.engine.ordering import ranges, sorted_by
from qnlog.engine.progress import counted
from qnlog.engine.rows import NO_CLASS, NONE, Array, Kind, Rows, begins_run, only, take
from qnlog.engine.spool import Spool
from qnlog.ingest.log import Clock, Log
from qnlog.ingest.table.log_builder import LogBuilder

MAX_CLASSES = 20
OTHERS, UNLABELLED = "(others)", "(none)"


def split_by_class(log: Log) -> Iterator[tuple[str, Log]]:
    """Each log is closed when the next is asked for. The rarest classes are joined, if there are too many."""
    names = sorted(log.class_codes)
    # By name, as the order in which classes first appear must not matter. NO_CLASS stays at -1.
    rank = np.append(np.argsort([log.class_codes[name] for name in names]), NO_CLASS).astype(np.int16)
    with Spool() as labelled:
        counts = sum((_label(spool, rank, labelled) for spool in (log.events, log.visits)), np.zeros(len(rank), int))
        for name, members in _groups([*names, UNLABELLED], counts).items():
            with LogBuilder(codes=dict(log.codes)) as part:
                tasks = [Task(partial(_select, part.codes, members), rows) for rows in labelled.parts()]
                for own, batches in counted(engine().run(tasks, part.row_spools), "Classes", len(tasks)):
                    part.merge(own, batches)
                for rows in log.amounts.batches():
                    part.add(take(rows, members[rank[rows["job_class"]]] & ~np.isin(rows["device"], log.sampled)))
                yield name, _as_part_of(log, part.finish(log.traits, None))


def _as_part_of(log: Log, part: Log) -> Log:
    """Counter samples are of all classes together, and are shared out later."""
    reported = {code: each for code, each in log.reported_busy_times.items() if code not in log.sampled}
    return replace(
        part,
        first=log.first,
        last=log.last,
        clock=Clock(log.clock.tick),
        input=log.input,
        tracing=log.tracing,
        reported_busy_times={code: each for code, each in reported.items() if part.counts[code].any()},
    )


def _select(
    codes: dict[str, int], members: Array, rows: Rows, events: Spool, visits: Spool, amounts: Spool
) -> LogBuilder:
    log = LogBuilder(events, visits, amounts, codes=codes)
    log.add(only(rows, members.take(rows["job_class"])))
    return log.without_rows()


def _label(spool: Spool, rank: Array, labelled: Spool) -> Array:
    """Counts the rows of each rank. One with no class takes its job's, since often only a job's first line gives it."""
    needs_order = any(list(each("Classes", _has_unlabelled_job, spool.parts("job_class", "job"))))
    with Spool() as by_job:
        counts = list(each("Classes", partial(_label_by_row, rank, needs_order), spool.parts(), labelled, by_job))
        with ranges(by_job.stored, "job") as parts:
            counts += each("Classes", partial(_label_by_job, len(rank)), parts, labelled)
    return sum(counts, np.zeros(len(rank), int))


def _has_unlabelled_job(rows: Rows) -> bool:
    return bool(((rows["job_class"] == NO_CLASS) & (rows["job"] != NONE)).any())


def _label_by_row(rank: Array, needs_order: bool, rows: Rows, labelled: Spool, by_job: Spool) -> Array:
    rows = rows | {"job_class": rank.take(rows["job_class"])}
    if "kind" in rows:
        rows = only(rows, (rows["kind"] <= Kind.DROP) | (rows["job_class"] != NO_CLASS))
    later = (rows["job"] != NONE) & needs_order
    by_job.append(take(rows, later))
    labelled.append(rows := only(rows, ~later))
    return np.bincount(rows["job_class"] % len(rank), minlength=len(rank))


def _label_by_job(ranks: int, rows: Rows, labelled: Spool) -> Array:
    rows = sorted_by(rows, "job")
    begins, own = begins_run(rows["job"]), rows["job_class"]
    of_job = np.maximum.reduceat(own, np.flatnonzero(begins))[np.cumsum(begins) - 1]
    labelled.append(rows := rows | {"job_class": np.where(own == NO_CLASS, of_job, own)})
    return np.bincount(rows["job_class"] % ranks, minlength=ranks)


def _groups(names: list[str], counts: Array) -> dict[str, Array]:
    used = [code for code in np.argsort(-counts, kind="stable") if counts[code]]
    kept = used if len(used) <= MAX_CLASSES else used[: MAX_CLASSES - 1]
    groups: dict[str, list[int]] = {}
    for code in sorted(used):
        groups.setdefault(names[code] if code in kept else OTHERS, []).append(code)
    return {name: np.isin(np.arange(len(names)), codes) for name, codes in groups.items()}


def class_names(log: Log) -> list[str]:
    """Every name that a class of this log may go by."""
    return [*log.class_codes, OTHERS, UNLABELLED] if log.class_codes else []
