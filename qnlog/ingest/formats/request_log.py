"""A log with a line for each request, described as data: a pattern or keys, a unit, and which end its stamp marks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NONE, Array, Rows, take
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.lines import field_splits, fields_of, holding
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.log import Shape, Trait
from qnlog.ingest.naming.tally import Naming
from qnlog.ingest.parse.values import as_durations
from qnlog.ingest.parse.vocabulary import MILLISECOND
from qnlog.ingest.shapes.replies import (
    SERVER_ERROR,
    UPGRADED,
    failures_among,
    set_upgrades_aside,
    usual_time_in,
    were_turned_away,
)
from qnlog.ingest.shapes.visits import in_order
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.layout import Layout, require
from qnlog.ingest.table.raw_table import Table, read_all
from qnlog.options import NANOSECONDS_IN, Options

_STAMPS = ("arrival", "start", "completion", "timestamp")
_CHOSEN = ("device", "class", "user", "job_id", "duration", "status")
_CHARACTERS_JUDGED = 100_000


@dataclass(frozen=True)
class Dialect:
    """One way in which a program writes its requests: as lines that fit a `pattern`, or in a table with these `keys`.

    `columns` has the candidates for each role; of `arrival` and `completion`, it has the one that the stamp marks.
    `parts` add to the duration, and `fraction` is a field, with its unit, that adds to the stamp. A request is a drop
    or a failure if any field matches its pattern in `drops` or `failures`. A line is set aside for a reason in `others`
    if all of that reason's fields match. Where one request has several lines, `joins` has the fields that show it and a
    function that gives the whole durations. `upgraded` is the status of a WebSocket, and `gave_up` that of a drop
    unless it came at once. Lines that hold `mark` were meant
    to fit. The stamp `truncates` if it is cut to whole seconds.
    """

    columns: Mapping[str, Sequence[str]]
    unit: str
    pattern: str | None = None
    keys: Sequence[str] = ()
    mark: str = " HTTP/"
    parts: Sequence[str] = ()
    fraction: tuple[str, str] | None = None
    drops: Mapping[str, str] = field(default_factory=dict)
    failures: Mapping[str, str] = field(default_factory=dict)
    gave_up: str | None = None
    others: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    joins: tuple[Sequence[str], Callable[[Cells, Array], Array]] | None = None
    upgraded: str = UPGRADED
    is_utc: bool = False
    truncates: bool = True
    guess: str | None = None
    naming: Naming | None = None

    def is_in(self, head: str) -> bool:
        lines = pa.array([each for each in head[:_CHARACTERS_JUDGED].splitlines() if self.mark in each], pa.string())
        return self.pattern is not None and bool(pc.match_substring_regex(lines, self.pattern).true_count)

    def claims(self, table: Table) -> bool:
        return bool(self.keys) and set(self.keys) <= set(table.column_names)


def request_log(
    name: str, device: str, *dialects: Dialect, traits: Trait = Trait.NONE, is_common: bool = False
) -> Format:
    """The first dialect that fits a file has it. `device` is for requests that name none."""

    def open_lines(file: TextFile, file_name: str, options: Options) -> Table:
        with_patterns = [each for each in dialects if each.pattern]
        dialect = next((each for each in with_patterns if each.is_in(file.head)), with_patterns[0])
        return table_of_lines(file, file_name, name, dialect)

    def claims(table: Table, is_forced: bool) -> Table | None:
        found = [each for each in dialects if each.claims(table)] or [each for each in dialects if is_forced]
        return replace(table, format=name, dialect=found[0]) if found else None

    text = TextReader(lambda head: any(each.is_in(head) for each in dialects), open_lines, may_be_described=is_common)
    return Format(
        name,
        partial(lay_out, device=device),
        text if any(each.pattern for each in dialects) else None,
        claims if any(each.keys for each in dialects) else None,
        traits=(traits | Trait.TIMED_FROM_OUTSIDE) & ~Trait.SHOWS_FAILURES,
    )


def table_of_lines(file: TextFile, name: str, format: str, dialect: Dialect) -> Table:
    assert dialect.pattern is not None
    splits = partial(field_splits, file, name, dialect.pattern, is_entry=partial(holding, dialect.mark))
    return Table(
        name, format, fields_of(dialect.pattern), partial(read_all, splits), "line", splits=splits, dialect=dialect
    )


def lay_out(table: Table, given: Mapping[str, str], device: str) -> Decoder:
    dialect: Dialect = table.dialect
    found = {role: [name for name in names if name in table.column_names] for role, names in dialect.columns.items()}
    columns = {role: names[0] for role, names in found.items() if names}
    stamp = "arrival" if "arrival" in dialect.columns else "completion"
    if told := next((role for role in _STAMPS if role in given), None):
        columns.pop(stamp, None)
        stamp = {"start": "arrival", "timestamp": stamp}.get(told, told)
        columns[stamp] = given[told]
    columns |= {role: given[role] for role in _CHOSEN if role in given}
    require(table, columns, [stamp], "Log the time of each request")
    require(table, columns, ["duration"], "Log how long each request took")
    wanted = [*dialect.parts, *(dialect.fraction or ())[:1], *dialect.drops, *dialect.failures]
    wanted += [*(name for each in dialect.others.values() for name in each), *(dialect.joins or [()])[0]]
    layout = Layout(
        Shape.VISIT,
        columns,
        [dialect.guess] if dialect.guess else [],
        device,
        NANOSECONDS_IN[dialect.unit],
        truncates=dialect.truncates and not dialect.fraction,
        extras=tuple(name for name in wanted if name in table.column_names),
        is_utc=dialect.is_utc,
        naming=dialect.naming,
        traits=Trait.SHOWS_FAILURES if "status" in columns or dialect.failures else Trait.NONE,
    )
    return Decoder(layout, partial(_decode, dialect=dialect, usual=usual_time_in(table, layout)))


def _decode(cells: Cells, dialect: Dialect, usual: Callable[[], float]) -> Iterator[Rows]:
    def matches(patterns: Mapping[str, str]) -> Array:
        """By pattern, and then by row."""
        found = [matching(cells.field(name), text) for name, text in patterns.items() if name in cells.layout.extras]
        return np.array(found or [np.zeros(cells.size, bool)])

    layout, status, stamp = cells.layout, cells.column("status"), cells.layout.time_roles[0]
    lasts, dropped, failed = cells.durations(), matches(dialect.drops).any(0), matches(dialect.failures).any(0)
    for reason, patterns in dialect.others.items():
        if patterns.keys() <= set(layout.extras):
            cells.set_aside(reason, np.asarray(matches(patterns).all(0)), "duration")
    if dialect.joins:
        lasts = dialect.joins[1](cells, lasts)
    if (lasts == NONE).any():
        cells.set_aside(reasons.NOT_A_REQUEST, cells.blank("duration") & cells.blank("status"), stamp)
        cells.set_aside(reasons.BAD_DURATION, (lasts == NONE) & ~dropped & ~failed, "duration")
    set_upgrades_aside(cells, status, dialect.upgraded)
    lasts = lasts.clip(0) + sum(as_durations(cells.field(name), layout.unit).clip(0) for name in dialect.parts)
    time = cells.required_times(stamp, fraction=dialect.fraction)
    arrival, failed = time - lasts * (stamp == "completion"), failed | matching(status, SERVER_ERROR)
    if dialect.gave_up:
        dropped |= matching(status, dialect.gave_up) & (lasts > MILLISECOND)
    dropped |= were_turned_away(failed, status, lasts, usual)
    devices = (
        pc.if_else(pa.array(cells.blank("device")), layout.device, cells.text("device"))
        if cells.has("device")
        else None
    )
    visits = in_order(cells, arrival, np.full(cells.size, NONE), arrival + lasts, dropped)
    visits |= cells.identities(devices, is_a_job=True)
    used = cells.account(visits)
    cells.note_names(visits, used, failed)
    yield take(visits, used)
    yield failures_among(visits, failed & used)
