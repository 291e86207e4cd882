"""Hands a log's rows on as they are read, with a guess at what the whole log will turn out to be."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Protocol

from qnlog.engine import nearly_in_order
from qnlog.engine.memory import give_back_freed_memory
from qnlog.engine.nearly_in_order import NotInOnePassError
from qnlog.engine.rows import NONE, Rows
from qnlog.engine.spool import Spool
from qnlog.ingest.log import Log, Shape, SourceFile, Trait
from qnlog.ingest.naming.tally import NameTally
from qnlog.ingest.read.converter import Source
from qnlog.ingest.table.log_builder import LogBuilder, TimeRange

# Pools are settled from all the rows.
_ROLES_THAT_NEED_ROWS = {"server", "size", "priority"}
_TRAITS_THAT_NEED_ROWS = Trait.LACKS_EARLIER_JOBS | Trait.SUMMARIZED
# A few batches are kept, from which to judge whether rows were sent twice.
_BATCHES_KEPT = 3
# Room for the splits that are read ahead.
_MEMORY_SCALE = 16
# The sample is kept in many small pieces, and freed memory would pile up between them.
_ROWS_BETWEEN_TIDYING = 5_000_000


class Receiver(Protocol):
    @property
    def roles_that_need_rows(self) -> set[str]:
        """It cannot take a log that has a column for any of these."""

    def begin(self, expected: Log, events: int) -> None: ...

    def add(self, rows: Rows, so_far: Log) -> None: ...


def may_drain(sources: Sequence[Source], receiver: Receiver) -> bool:
    """The last rows must be within reach, and there must be others before them."""
    roles = _ROLES_THAT_NEED_ROWS | receiver.roles_that_need_rows
    return (
        {source.layout.shape for source in sources} in ({Shape.EVENT}, {Shape.VISIT})
        and not traits_of(sources) & _TRAITS_THAT_NEED_ROWS
        and not any(roles & each.layout.columns.keys() or each.layout.devices_may_be_servers for each in sources)
        and not any(each.layout.follows_cases or each.layout.setback for each in sources)
        and all(source.table.splits for source in sources)
        and sources[-1].table.is_seekable
    )


def traits_of(sources: Sequence[Source]) -> Trait:
    return reduce(or_, (source.format.traits | source.layout.traits for source in sources)) | (
        Trait.WAITS_ARE_GAPS if any(source.layout.follows_cases for source in sources) else Trait.NONE
    )


class Drain:
    """It begins only once a log has proved long. `read_end` gives the first and last time in the log's last split."""

    def __init__(self, receiver: Receiver, sources: Sequence[Source], read_end: Callable[[], TimeRange]) -> None:
        self._receiver, self._sources, self._read_end = receiver, sources, read_end
        self._share_read, self._kept, self._rows_since_tidying = 0.0, 0, 0
        self._size_in_bytes, self._has_declined = sum(each.table.size_in_bytes for each in sources), False

    @staticmethod
    def new_log(within: TimeRange | None) -> LogBuilder:
        return LogBuilder(Spool(scale=_MEMORY_SCALE), Spool(scale=_MEMORY_SCALE), within=within)

    def take_from(self, builder: LogBuilder, source: Source, share: float) -> None:
        """To be called after each split, a `share` of its source, has been merged."""
        self._share_read += share * source.table.size_in_bytes / self._size_in_bytes
        if not builder.is_drained and not self._has_declined:
            self._begin_if_long(builder)
        if not builder.is_drained:
            return
        if builder.events.stored and builder.visits.stored:
            raise NotInOnePassError
        so_far, spool = self._as_log(builder), builder.events if builder.events.stored else builder.visits
        batches = spool.drain(self._kept)
        if batches and self._kept < min(self._share_read, 1) * _BATCHES_KEPT:
            spool.stored.append(batches[0])
            self._kept += 1
        for batch in batches:
            rows = batch.read()
            if "doubt" in rows and rows.pop("doubt").any():
                raise NotInOnePassError
            self._receiver.add(rows, so_far)
            self._rows_since_tidying += batch.size
        if self._rows_since_tidying > _ROWS_BETWEEN_TIDYING:
            give_back_freed_memory()
            self._rows_since_tidying = 0

    def _begin_if_long(self, builder: LogBuilder) -> None:
        events, is_half_read = int(builder.counts[: len(builder.codes)].sum()), self._share_read > 1 / 2
        if events < nearly_in_order.ROWS_OF_SLACK and not is_half_read:
            return
        first, last = (NONE, NONE) if is_half_read else self._read_end()
        # The end of a log that is shuffled, or of another host's file, reaches back as far as its beginning.
        if last >= builder.last > NONE and first >= (builder.first + builder.last) // 2:
            self._receiver.begin(replace(self._as_log(builder), last=last), int(events / self._share_read))
            builder.is_drained = True
        else:
            self._has_declined = True
            for spool in (builder.events, builder.visits):
                spool.give_up_scale()

    def _as_log(self, builder: LogBuilder) -> Log:
        copied = replace(
            builder,
            codes=dict(builder.codes),
            names=NameTally(),
            counts=builder.counts.copy(),
            events_without_job=builder.events_without_job.copy(),
        )
        log = copied.finish(traits_of(self._sources), None)
        files = tuple(
            SourceFile(each.table.name, "", each.layout.shape, each.layout.columns, {}) for each in self._sources
        )
        return replace(log, input=replace(log.input, files=files))
