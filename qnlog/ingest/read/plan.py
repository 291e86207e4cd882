"""How each table will be read: its layout and its filters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from qnlog.engine.beside import on_each_core
from qnlog.errors import QnlogError
from qnlog.ingest.by_values.naming import find_naming
from qnlog.ingest.by_values.roles import find_layout
from qnlog.ingest.formats import any_lines
from qnlog.ingest.formats.detect import format_of
from qnlog.ingest.formats.format import Format
from qnlog.ingest.formats.registry import METRICS, NAME, SAMPLES, TABLE
from qnlog.ingest.log import Shape
from qnlog.ingest.naming.tally import Naming
from qnlog.ingest.read.borrowed_headers import borrow_headers
from qnlog.ingest.read.converter import Source
from qnlog.ingest.read.units import check_columns_told, with_units
from qnlog.ingest.shapes import samples
from qnlog.ingest.table.filters import RowFilter
from qnlog.ingest.table.layout import NO_COLUMN, VISIT_TIMES, column_for, find_column
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options

_TIME_ROLES = ("timestamp", *VISIT_TIMES)


def plan_sources(tables: Sequence[Table], options: Options, is_whole: bool = True) -> list[Source]:
    """An option that names a column is for the kinds of file that have it: a log's, say, but not the counters'.

    Unless the tables are the whole log, such an option may be for a kind that is not among them.
    """
    tables = borrow_headers(tables)
    formats = on_each_core(partial(_format_of, options), tables)
    kinds = [each.name for each in formats]
    has_samples = not is_whole or any(each.holds_counters for each in formats)

    asked = (*options.columns.values(), *options.keep, *options.skip)
    having = {name: {kind for kind, x in zip(kinds, tables, strict=True) if find_column(x, name)} for name in asked}
    settled = {name for table in tables for name in table.filtered_by}
    # No file has these. They may be roles, and are otherwise mistakes that each file is to point out.
    stray = {name for name in asked if is_whole and not having[name]} - settled

    def plan(table: Table, format: Format) -> tuple[Source, str | None]:
        """Also the column that is to name its jobs, if one was given."""
        present = {name for name in asked if find_column(table, name)}
        # Each file of metrics has labels of its own.
        own = stray | (present if format in METRICS else {name for name in asked if format.name in having[name]})
        given = {
            role: column if column == NO_COLUMN else column_for(table, column, f"--map {role}")
            for role, column in options.columns.items()
            if column in own and (column != NO_COLUMN or format is TABLE)
        }
        named_by = given.pop(NAME, None)
        if format is SAMPLES:
            # Rows that are left out must not decide whether the rest are percentages.
            decoder = samples.lay_out(table, given, _filters(table, options, {}, present))
        else:
            decoder = find_layout(table, given, has_samples) if format is TABLE else format.lay_out(table, given)
        layout = with_units(
            table, decoder.layout, options, may_hold_dates=format is TABLE or format is any_lines.FORMAT
        )
        for column in layout.columns.values():
            if table.column_names.count(column) > 1:
                raise QnlogError(f'{table.name}: the header has two columns named "{column}". Rename or remove one.')
        filters = _filters(table, options, layout.columns, own)
        table.forget_first_rows()
        return Source(table, format, layout, decoder.decode, filters), named_by

    planned = on_each_core(plan, tables, formats)
    sources = list(_with_namings(planned, is_whole and options.columns.get(NAME) != NO_COLUMN))
    if (
        is_whole
        and options.sample_rate is not None
        and not any(source.layout.shape == Shape.SPAN for source in sources)
    ):
        raise QnlogError(f"--sample-rate is for traces, and {tables[0].name} holds none. Leave the option out.")
    if not is_whole:
        return sources
    check_columns_told([(source.table, source.layout) for source in sources], options)
    return _with_maps_checked(sources, options)


def _with_namings(planned: list[tuple[Source, str | None]], are_wanted: bool) -> Iterator[Source]:
    """Rotated files are alike, and one look will do for all."""
    found: dict[tuple[str, ...], Naming | None] = {}
    for source, named_by in planned:
        table, naming = source.table, source.layout.naming if are_wanted else None
        if are_wanted and source.layout.shape == Shape.VISIT and (named_by or not naming):
            alike = (source.format.name, *table.column_names)
            naming = found[alike] = found.get(alike) or find_naming(table, source.layout, named_by)
            table.forget_first_rows()
        yield replace(source, layout=replace(source.layout, naming=naming))


def _filters(table: Table, options: Options, columns: Mapping[str, str], names: set[str]) -> list[RowFilter]:
    """A filter names a column, or one of the roles in `columns`."""
    return [
        RowFilter(find_column(table, name) or columns.get(name) or column_for(table, name, flag), text, keeps)
        for flag, keeps, patterns in (("--keep", True, options.keep), ("--skip", False, options.skip))
        for name, text in patterns.items()
        if name in names and name not in table.filtered_by
    ]


def _format_of(options: Options, table: Table) -> Format:
    format = format_of(table, options)
    table.forget_first_rows()
    return format


def _with_maps_checked(sources: list[Source], options: Options) -> list[Source]:
    """A column that was named and then not used means that the log is being read otherwise than the user thinks.

    A config file that an earlier release took must still work, so there it is only a warning.
    """
    first = sources[0]
    for role, column in options.columns.items():
        is_used = any(
            role in each.layout.columns or (role in _TIME_ROLES and _is_time(each, column)) for each in sources
        )
        if is_used or column == NO_COLUMN or (role == NAME and any(each.layout.naming for each in sources)):
            continue
        used = ", ".join(f"{role}={name}" for role, name in first.layout.columns.items())
        text = (
            f"--map {role}={column} has no effect, as {first.table.name} is read as {first.layout.shape}s from {used}. "
            "Leave it out, or map the other roles of the shape that you mean."
        )
        if role not in options.stored_roles:
            raise QnlogError(text)
        first = replace(first, layout=replace(first.layout, warnings=(*first.layout.warnings, text)))
    return [first, *sources[1:]]


def _is_time(source: Source, column: str) -> bool:
    """A format may take a time under another role's name."""
    return find_column(source.table, column) in [source.layout.columns[role] for role in source.layout.time_roles]
