"""Hands a log's rows on as they are read, with a guess at what the whole log will turn out to be."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Protocol

from qnlog.engine import nearly_in_order
from qnlog.engine.batch import Batch
from qnlog.engine.beside import on_each_core
from qnlog.engine.memory import give_back_freed_memory
from qnlog.engine.nearly_in_order import NotInOnePassError
from qnlog.engine.ordering import sorted_by
from qnlog.engine.rows import NONE, Rows, concatenate, size
from qnlog.engine.spool import Spool
from qnlog.ingest.formats.registry import TABLE
from qnlog.ingest.log import Log, Shape, SourceFile, Trait
from qnlog.ingest.naming.tally import NameTally
from qnlog.ingest.read.converter import Source
from qnlog.ingest.read.file_order import FileOrder
from qnlog.ingest.read.interleaving import EVENTS_OF_A_VISIT, Interleaver, in_pieces
from qnlog.ingest.table.log_builder import LogBuilder, TimeRange

# Pools are settled from all the rows.
_ROLES_THAT_NEED_ROWS = {"server", "size", "priority"}
_TRAITS_THAT_NEED_ROWS = Trait.LACKS_EARLIER_JOBS | Trait.SUMMARIZED
# A few batches are kept, from which to judge whether rows were sent twice.
_BATCHES_KEPT = 3
# Room for the splits that are read ahead.
_MEMORY_SCALE = 16
# A split of each host is held while their rows are merged.
_TIMES_THE_SLACK_MERGED = 3
# The sample is kept in many small pieces, and freed memory would pile up between them.
_EVENTS_BETWEEN_TIDYING = 5_000_000


class Receiver(Protocol):
    def begin(self, expected: Log, events: int) -> None: ...

    def add(self, rows: Rows, so_far: Log) -> None: ...


def may_drain(sources: Sequence[Source]) -> bool:
    """The last rows must be within reach, and there must be others before them."""
    return (
        {source.layout.shape for source in sources} in ({Shape.EVENT}, {Shape.VISIT})
        and not traits_of(sources) & _TRAITS_THAT_NEED_ROWS
        and not any(
            _ROLES_THAT_NEED_ROWS & each.layout.columns.keys() or each.layout.devices_may_be_servers for each in sources
        )
        and not any(each.layout.follows_cases or each.layout.setback for each in sources)
        and all(source.table.splits and source.table.is_seekable for source in sources)
    )


def traits_of(sources: Sequence[Source]) -> Trait:
    return reduce(or_, (source.format.traits | source.layout.traits for source in sources)) | (
        Trait.WAITS_ARE_GAPS if any(source.layout.follows_cases for source in sources) else Trait.NONE
    )


class Drain:
    """It begins only once a log has proved long. `read_times` gives the first and last time in a source's rows."""

    def __init__(
        self, receiver: Receiver, sources: Sequence[Source], read_times: Callable[[Source], TimeRange]
    ) -> None:
        self._receiver, self._sources, self._read_times = receiver, sources, read_times
        self._share_read, self._kept, self._events_since_tidying = 0.0, 0, 0
        self._size_in_bytes, self._has_declined = sum(each.table.size_in_bytes for each in sources), False
        # No event takes less than a byte, so a smaller log is not long.
        if len(sources) > 1 and self._size_in_bytes >= nearly_in_order.ROWS_OF_SLACK:
            self.order = FileOrder(
                on_each_core(read_times, [replace(each, table=each.table.edges()) for each in sources])
            )
        else:
            self.order = FileOrder.as_named(len(sources))
        self._files_at_once, self._interleaver = self.order.files_at_once, Interleaver()
        self._splits_held: list[tuple[Source, int]] = []

    @staticmethod
    def new_log(within: TimeRange | None) -> LogBuilder:
        return LogBuilder(Spool(scale=_MEMORY_SCALE), Spool(scale=_MEMORY_SCALE), within=within)

    def take_from(self, builder: LogBuilder, source: Source, share: float) -> None:
        """To be called after each split, a `share` of its source, has been merged."""
        if self._has_declined:
            return
        self._share_read += share * source.table.size_in_bytes / self._size_in_bytes
        spool = builder.events if builder.events.stored else builder.visits
        self._splits_held.append((source, len(spool.stored) - self._kept))
        if not builder.is_drained:
            self._begin_if_long(builder)
        if not builder.is_drained:
            return
        if builder.events.stored and builder.visits.stored:
            raise NotInOnePassError
        so_far, batches = self._as_log(builder), spool.drain(self._kept)
        if batches and self._kept < min(self._share_read, 1) * _BATCHES_KEPT:
            spool.stored.append(batches[0])
            self._kept += 1
        for rows in self._in_time_order(self._rows_of(batches)):
            self._receiver.add(rows, so_far)
            self._events_since_tidying += size(rows) * (1 if "kind" in rows else EVENTS_OF_A_VISIT)
        if self._events_since_tidying > _EVENTS_BETWEEN_TIDYING:
            give_back_freed_memory()
            self._events_since_tidying = 0

    def _rows_of(self, batches: list[Batch]) -> Iterator[Rows]:
        """A server's line may give several visits, in as many batches. Those go together, as they are one job's."""
        first, splits, self._splits_held = 0, self._splits_held, []
        for source, end in splits:
            own = map(_without_doubt, batches[first:end])
            yield from (
                own if source.format is TABLE or first == end else in_pieces(sorted_by(concatenate(list(own)), "job"))
            )
            first = end

    def _in_time_order(self, batches: Iterator[Rows]) -> Iterator[Rows]:
        if self._files_at_once == 1:
            yield from batches
            return
        for rows in batches:
            self._interleaver.add(rows)
        yield from self._interleaver.release(self.order.horizon)
        if self._interleaver.rows > 2 * _TIMES_THE_SLACK_MERGED * nearly_in_order.ROWS_OF_SLACK:
            raise NotInOnePassError

    def _begin_if_long(self, builder: LogBuilder) -> None:
        events, is_half_read = int(builder.counts[: len(builder.codes)].sum()), self._share_read > 1 / 2
        rows_a_split = (builder.events.rows + builder.visits.rows) / len(self._splits_held)
        is_too_wide = (self._files_at_once - 1) * rows_a_split > _TIMES_THE_SLACK_MERGED * nearly_in_order.ROWS_OF_SLACK
        if events < nearly_in_order.ROWS_OF_SLACK and not is_half_read and not is_too_wide:
            return
        first, last = (NONE, NONE) if is_half_read or is_too_wide else self._read_end()
        begin, reached = builder.first, builder.last
        if self._files_at_once > 1:
            # Some hosts' files may not have been begun yet.
            begin, reached = min(begin, min(self.order.ranges)[0]), self.order.horizon
        # The end of a log that is shuffled reaches back as far as its beginning.
        if last >= builder.last > NONE and first >= (begin + reached) // 2:
            expected = replace(self._as_log(builder), first=begin, last=last)
            self._receiver.begin(expected, int(events / self._share_read))
            builder.is_drained = True
        else:
            self._has_declined = True
            for spool in (builder.events, builder.visits):
                spool.give_up_scale()

    def _read_end(self) -> TimeRange:
        """The latest first and last time in the last split of the file that ends last, and of any that reach it."""
        *others, latest = sorted(range(len(self._sources)), key=lambda number: self.order.ranges[number][1])
        ends = [replace(each, table=each.table.last_split()) for each in self._sources]
        first, last = self._read_times(ends[latest])
        beside = on_each_core(self._read_times, [ends[each] for each in others if self.order.ranges[each][1] > first])
        return max([first, *(each[0] for each in beside)]), max([last, *(each[1] for each in beside)])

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


def _without_doubt(batch: Batch) -> Rows:
    rows = batch.read()
    if "doubt" in rows and rows.pop("doubt").any():
        raise NotInOnePassError
    return rows
