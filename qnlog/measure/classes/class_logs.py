"""A log, split into one log for each class of jobs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qnlog.engine.kernels import Task, each, engine
from qnlog.engine.nearly_in_order import NotInOnePassError
from qnlog.engine.ordering import ranges, sorted_by
from qnlog.engine.progress import counted
from qnlog.engine.rows import NO_CLASS, NONE, Array, Rows, only, take
from qnlog.engine.spool import Spool
from qnlog.ingest.log import Clock, Log
from qnlog.ingest.table.log_builder import LogBuilder
from qnlog.measure.passes.class_streams import ClassStream
from qnlog.measure.passes.from_spools import pass_over_spools
from qnlog.measure.passes.job_classes import MAX_CLASSES, class_ranks, of_any_class, with_ranks_of_jobs
from qnlog.measure.passes.passed import Passed
from qnlog.measure.passes.premises import Premises
from qnlog.measure.time.grid import Grid

OTHERS, UNLABELLED = "(others)", "(none)"


@dataclass(frozen=True)
class ClassLog:
    """`passed` measures it, and hands the whole visits to devices that log no starts to the function it is given."""

    name: str
    premises: Premises
    passed: Callable[[Callable[[Rows], None]], Passed]


def split_by_class(log: Log, grid: Grid) -> Iterator[ClassLog]:
    """Each log is closed when the next is asked for. The rarest classes are joined, if there are too many."""
    rank = class_ranks(log)
    with Spool() as labelled:
        counts = sum((_label(spool, rank, labelled) for spool in (log.events, log.visits)), np.zeros(len(rank), int))
        for name, members in _groups([*sorted(log.class_codes), UNLABELLED], counts).items():
            with LogBuilder(codes=dict(log.codes)) as part:
                tasks = [Task(partial(_select, part.codes, members), rows) for rows in labelled.parts()]
                for own, batches in counted(engine().run(tasks, part.row_spools), "Classes", len(tasks)):
                    part.merge(own, batches)
                premises = Premises(_as_part_of(log, part, members[rank]), grid)
                yield ClassLog(name, premises, partial(pass_over_spools, premises))


def streamed_classes(log: Log, grid: Grid, streams: dict[int, ClassStream]) -> Iterator[ClassLog]:
    """The same, of a log that was measured in one pass."""
    if UNLABELLED in log.class_codes and NO_CLASS in streams:
        raise NotInOnePassError
    for name, code in [*sorted(log.class_codes.items()), (UNLABELLED, NO_CLASS)]:
        if (own := streams.pop(code, None)) is None:
            continue
        with replace(own.account, codes=dict(log.codes)) as part:
            members = np.append(np.arange(len(log.class_codes)), NO_CLASS) == code
            premises = Premises(_as_part_of(log, part, members), grid)
            yield ClassLog(name, premises, partial(own.finish, premises))


def _as_part_of(log: Log, builder: LogBuilder, members: Array) -> Log:
    """`members` marks its classes by code. Counter samples are of all classes together, and are shared out later."""
    for rows in log.amounts.batches():
        builder.add(take(rows, members[rows["job_class"]] & ~np.isin(rows["device"], log.sampled)))
    part = builder.finish(log.traits, None)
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
    """Gives each row the rank of its class, or of its job's, and counts the rows of each rank."""
    needs_order = any(list(each("Classes", _has_unlabelled_job, spool.parts("job_class", "job"))))
    with Spool() as by_job:
        counts = list(each("Classes", partial(_label_by_row, rank, needs_order), spool.parts(), labelled, by_job))
        with ranges(by_job.stored, "job") as parts:
            counts += each("Classes", partial(_label_by_job, len(rank)), parts, labelled)
    return sum(counts, np.zeros(len(rank), int))


def _has_unlabelled_job(rows: Rows) -> bool:
    return bool(((rows["job_class"] == NO_CLASS) & (rows["job"] != NONE)).any())


def _label_by_row(rank: Array, needs_order: bool, rows: Rows, labelled: Spool, by_job: Spool) -> Array:
    rows = of_any_class(rows | {"job_class": rank.take(rows["job_class"])})
    later = (rows["job"] != NONE) & needs_order
    by_job.append(take(rows, later))
    labelled.append(rows := only(rows, ~later))
    return np.bincount(rows["job_class"] % len(rank), minlength=len(rank))


def _label_by_job(ranks: int, rows: Rows, labelled: Spool) -> Array:
    rows = sorted_by(rows, "job")
    labelled.append(rows := rows | {"job_class": with_ranks_of_jobs(rows["job_class"], rows["job"])})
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
