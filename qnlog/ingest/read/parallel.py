"""Reads tables into a log: in splits side by side where that gives the same, and otherwise each in one pass."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import groupby

from qnlog.engine.kernels import Task, engine
from qnlog.engine.progress import progress
from qnlog.engine.rows import NEVER, NONE
from qnlog.engine.spool import Spool
from qnlog.errors import QnlogError
from qnlog.ingest.read.converter import Converter, DayOrderNeededError, Source
from qnlog.ingest.read.date_order import find_day_first
from qnlog.ingest.read.draining import Drain
from qnlog.ingest.read.duplicates import Overlaps
from qnlog.ingest.read.file_order import FileOrder
from qnlog.ingest.read.row_groups import times_of_groups
from qnlog.ingest.read.second_pass import SecondPass
from qnlog.ingest.table.log_builder import LogBuilder, TimeRange
from qnlog.ingest.table.raw_table import IndivisibleError, RawBatch, Split, read_all
from qnlog.ingest.table.row_counts import RowCounts
from qnlog.options import Options


def read_once(
    sources: Sequence[Source],
    options: Options,
    second_pass: SecondPass,
    within: TimeRange | None,
    drain: Drain | None = None,
) -> LogBuilder:
    """The caller closes the log. If the reading has to begin again, it is not drained."""
    while True:
        with ExitStack() as on_failure:
            log = on_failure.enter_context(drain.new_log(within) if drain else LogBuilder(within=within))
            second_pass.begin_reading()
            try:
                _convert_all(sources, log, options, second_pass, drain)
            except DayOrderNeededError:
                second_pass.day_first = find_day_first(sources)
            except IndivisibleError:
                second_pass.may_divide = False
            else:
                on_failure.pop_all()
                return log
        drain = None


def read_times(options: Options, within: TimeRange | None, source: Source) -> TimeRange:
    """Its first and last time. Any fault in it is left for a whole reading to find in its turn."""
    if within is None and not source.filters and (times := times_of_groups(source, options)) is not None:
        return int(times.min()), int(times.max())
    with Drain.new_log(within) as log:
        converter = Converter(
            replace(source, layout=replace(source.layout, naming=None)), 0, log, options, SecondPass(None)
        )
        assert source.table.splits is not None
        try:
            for batch in read_all(source.table.splits, converter.wanted):
                converter.convert(batch)
        except (QnlogError, DayOrderNeededError, IndivisibleError):
            return NEVER, NONE
        return log.first, log.last


def _convert_all(
    sources: Sequence[Source], log: LogBuilder, options: Options, second_pass: SecondPass, drain: Drain | None
) -> None:
    converters = [Converter(source, number, log, options, second_pass) for number, source in enumerate(sources)]
    with progress("Reading", len(sources)) as advance:
        for is_divisible, group in groupby(converters, lambda converter: converter.is_divisible):
            if is_divisible:
                _convert_in_splits(list(group), options, advance, drain)
                continue
            for converter in group:
                for batch in converter.table.read(converter.wanted):
                    converter.convert(batch)
                    advance(0)
                advance(1)
    for converter in converters:
        converter.finish()


def _convert_in_splits(
    converters: list[Converter], options: Options, advance: Callable[[float], object], drain: Drain | None
) -> None:
    log, second_pass = converters[0].log, converters[0].second_pass
    known = SecondPass(None, second_pass.earliest, second_pass.spellings, second_pass.day_first)
    order = drain.order if drain else FileOrder.as_named(len(converters))
    begun: deque[tuple[int, float]] = deque()

    def splits_to_convert(converter: Converter) -> Iterator[Split]:
        assert converter.table.splits is not None
        yield from converter.table.splits(converter.wanted)

    def tasks() -> Iterator[Task[Converter]]:
        for number, split in order.turns(list(map(splits_to_convert, converters))):
            converter = converters[number]
            source = replace(converter.source, table=converter.table.without_rows())
            begun.append((number, split.share))
            given = (source, converter.number, options, log.within, known, bool(converter.repeats), split.read)
            yield Task(partial(_convert_split, *given))

    marks = second_pass.overlaps.marks if second_pass.overlaps else Spool()
    # Examples go by the order of the files' names, in whatever order those are read.
    examples = [RowCounts() for _ in converters]
    with closing(engine().run(tasks(), [*log.row_spools, marks])) as converted:
        for part, (*made, own_marks) in converted:
            number, share = begun.popleft()
            examples[number].merge(part.log.account.row_counts.give_up_examples())
            converters[number].merge(part, made, own_marks)
            order.note_read(number, share, part.log.last)
            if drain:
                drain.take_from(log, converters[number].source, share)
            advance(share)
    for each in examples:
        log.account.row_counts.merge(each)


def _convert_split(
    source: Source,
    number: int,
    options: Options,
    within: TimeRange | None,
    known: SecondPass,
    may_overlap: bool,
    read: Callable[[], Iterable[RawBatch]],
    *spools: Spool,
) -> Converter:
    """The split has a log of its own, with its own codes. What returns is the account of it, without the rows."""
    *row_spools, marks = spools
    second_pass = SecondPass(Overlaps(marks) if may_overlap else None, known.earliest, known.spellings, known.day_first)
    converter = Converter(source, number, LogBuilder.filling(row_spools, within), options, second_pass)
    for batch in read():
        converter.convert(batch)
    if converter.repeats:
        marks.stored += converter.repeats.marks.stored
        converter.repeats.marks = Spool(may_spill=False)
    converter.log, second_pass.overlaps = converter.log.without_rows(), None
    return converter
