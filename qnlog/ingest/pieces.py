"""Reads tables into a log: in pieces side by side where that gives the same, and otherwise each in one pass."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import groupby

from qnlog.ingest.convert import Converter, DayOrderNeededError, Source
from qnlog.ingest.date_order import find_day_first
from qnlog.ingest.hindsight import Hindsight
from qnlog.ingest.log import Log
from qnlog.ingest.overlaps import Overlaps
from qnlog.ingest.table import IndivisibleError, RawBatch
from qnlog.options import Options
from qnlog.stream.engine import Task, engine
from qnlog.stream.progress import progress
from qnlog.stream.spool import Spool


def read_once(sources: Sequence[Source], options: Options, hindsight: Hindsight) -> Log:
    """The caller closes the log."""
    while True:
        with ExitStack() as on_failure:
            log = on_failure.enter_context(Log(span=options.span))
            hindsight.begin_reading()
            try:
                _convert_all(sources, log, options, hindsight)
            except DayOrderNeededError:
                hindsight.day_first = find_day_first(sources)
            except IndivisibleError:
                hindsight.may_divide = False
            else:
                on_failure.pop_all()
                return log


def _convert_all(sources: Sequence[Source], log: Log, options: Options, hindsight: Hindsight) -> None:
    converters = [Converter(source, number, log, options, hindsight) for number, source in enumerate(sources)]
    with progress("Reading", len(sources)) as advance:
        for is_divisible, group in groupby(converters, lambda converter: converter.is_divisible):
            if is_divisible:
                _convert_in_pieces(list(group), options, advance)
                continue
            for converter in group:
                for batch in converter.table.read(converter.wanted):
                    converter.convert(batch)
                    advance(0)
                advance(1)
    for converter in converters:
        converter.finish()


def _convert_in_pieces(converters: list[Converter], options: Options, advance: Callable[[float], object]) -> None:
    log, hindsight = converters[0].log, converters[0].hindsight
    known = Hindsight(None, hindsight.earliest, hindsight.spellings, hindsight.day_first)
    begun: deque[tuple[Converter, float]] = deque()

    def tasks() -> Iterator[Task[Converter]]:
        for converter in converters:
            assert converter.table.pieces is not None
            source = replace(converter.source, table=converter.table.without_rows())
            kernel = partial(_convert_piece, source, converter.number, options, known, bool(converter.repeats))
            for piece in converter.table.pieces(converter.wanted):
                begun.append((converter, piece.share))
                yield Task(partial(kernel, piece.read))

    marks = hindsight.overlaps.marks if hindsight.overlaps else Spool()
    for part, (*made, own_marks) in engine().run(tasks(), [*log.row_spools, marks]):
        converter, share = begun.popleft()
        converter.merge(part, made, own_marks)
        advance(share)


def _convert_piece(
    source: Source,
    number: int,
    options: Options,
    known: Hindsight,
    may_overlap: bool,
    read: Callable[[], Iterable[RawBatch]],
    *spools: Spool,
) -> Converter:
    """The piece has a log of its own, with its own codes. What returns is the account of it, without the rows."""
    events, visits, amounts, marks = spools
    hindsight = Hindsight(Overlaps(marks) if may_overlap else None, known.earliest, known.spellings, known.day_first)
    converter = Converter(source, number, Log(events, visits, amounts, span=options.span), options, hindsight)
    for batch in read():
        converter.convert(batch)
    if converter.repeats:
        marks.stored += converter.repeats.marks.stored
        converter.repeats.marks = Spool(may_spill=False)
    converter.log, hindsight.overlaps = converter.log.without_rows(), None
    return converter
