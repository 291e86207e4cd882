"""Gathers the spans of each trace, wherever in the log they are."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from qnlog.engine.batch import Part
from qnlog.engine.beside import ahead
from qnlog.engine.grouping import Groups
from qnlog.engine.kernels import Threads, using
from qnlog.engine.memory import give_back_freed_memory
from qnlog.engine.ordering import ranges
from qnlog.engine.rows import NO_CLASS, NONE, Array, Rows, begins_run, only, size, take
from qnlog.engine.spool import Spool
from qnlog.ingest.shapes.spans import NO_PARENT, Side
from qnlog.ingest.shapes.tracing.trees import parents_of
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.counted_table import in_even_batches
from qnlog.ingest.table.log_builder import LogBuilder


class _Chunk(NamedTuple):
    """`tops` are the rows of the roots that name a parent. `left_out` has places of spans, by reason."""

    spans: Rows
    parent: Array
    tops: Array
    left_out: dict[str, Array]


def whole_traces(log: LogBuilder) -> Iterator[tuple[Rows, Array]]:
    """Takes the spans out of the log, in chunks of whole traces. With each comes the row of every span's parent.

    Transit times and skew are judged chunk by chunk, so the chunks must not depend on the engine or on its splits.
    """
    give_back_freed_memory()
    with ExitStack() as stack:
        gathered = stack.enter_context(Spool())
        for rows in in_even_batches(log.spans):
            gathered.append(rows)
        log.spans.close()
        with using(Threads()):
            parts = stack.enter_context(ranges(gathered.stored, "job"))
        give_back_freed_memory()
        for spans, parent, tops, left_out in ahead(map(_sorted_out, parts)):
            for reason, places in left_out.items():
                log.account.take_back(reason, places)
            operations, which = np.unique(spans["operation"][tops], return_inverse=True)
            classes = [log.class_code(log.operation_names.get(each, "")) for each in operations.tolist()]
            spans["job_class"][tops] = np.array(classes, np.int16)[which]
            if size(spans):
                yield spans, parent


def _sorted_out(part: Part) -> _Chunk:
    """Orders the spans, and leaves out those sent twice and the traces whose roots are filtered out."""
    spans = part.read()
    is_client = (spans["side"] == Side.CLIENT).view(np.int8)
    order = Groups.by(spans["job"]).sorted_by(spans["span"], is_client, spans["place"]).order
    is_new = begins_run(spans["job"][order], spans["span"][order], is_client[order])
    repeated, spans = spans["place"][order[~is_new]], take(spans, order[is_new])
    parent, trace = parents_of(spans), np.cumsum(begins_run(spans["job"])) - 1

    def count_in_trace(is_counted: Array) -> Array:
        return np.bincount(trace[is_counted], minlength=len(trace))[trace]

    # A server's span whose caller is not traced is the root, if there is no other.
    is_top = (spans["side"] == Side.SERVER) & (parent == NO_PARENT) & (count_in_trace(spans["parent"] == NONE) == 0)
    is_top &= count_in_trace(is_top) == 1
    spans["parent"] = np.where(is_top, NONE, spans["parent"])
    spans["job_class"] = np.where(spans["parent"] == NONE, spans["job_class"], np.int16(NO_CLASS))
    is_wanted = count_in_trace((spans["parent"] == NONE) & ~spans.pop("wanted")) == 0
    left_out = {reasons.REPEATED: repeated, reasons.FILTERED: spans.pop("place")[~is_wanted]}
    parent = np.where(parent == NO_PARENT, NO_PARENT, np.cumsum(is_wanted)[parent] - 1)[is_wanted]
    return _Chunk(only(spans, is_wanted), parent, np.flatnonzero(is_top[is_wanted]), left_out)
