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
from qnlog.ingest.read.second_pass import SecondPass
from qnlog.ingest.table.log_builder import LogBuilder, TimeRange
from qnlog.ingest.table.raw_table import IndivisibleError, RawBatch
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


def read_end(source: Source, options: Options, within: TimeRange | None) -> TimeRange:
    """The first and last time in its last split. Any fault there is left for a whole reading to find in its turn."""
    with Drain.new_log(within) as log:
        try:
            _convert_all([replace(source, table=source.table.last_split())], log, options, SecondPass(None), None)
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
    begun: deque[tuple[Converter, float]] = deque()

    def tasks() -> Iterator[Task[Converter]]:
        for converter in converters:
            assert converter.table.splits is not None
            source = replace(converter.source, table=converter.table.without_rows())
            kernel = partial(
                _convert_split, source, converter.number, options, log.within, known, bool(converter.repeats)
            )
            for split in converter.table.splits(converter.wanted):
                begun.append((converter, split.share))
                yield Task(partial(kernel, split.read))

    marks = second_pass.overlaps.marks if second_pass.overlaps else Spool()
    with closing(engine().run(tasks(), [*log.row_spools, marks])) as converted:
        for part, (*made, own_marks) in converted:
            converter, share = begun.popleft()
            converter.merge(part, made, own_marks)
            if drain:
                drain.take_from(log, converter.source, share)
            advance(share)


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
