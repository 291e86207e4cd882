"""How each table will be read: its layout and its filters."""

from collections.abc import Callable, Mapping, Sequence

from qnlog.errors import QnlogError
from qnlog.ingest.convert import Source
from qnlog.ingest.formats import haproxy, jmeter, nginx, sacct, sadf, series
from qnlog.ingest.headerless import borrow_headers
from qnlog.ingest.layout import Layout, column_for, find_column
from qnlog.ingest.selection import RowFilter
from qnlog.ingest.shapes import samples, spans
from qnlog.ingest.shapes.roles import find_layout
from qnlog.ingest.table import Table
from qnlog.options import Options

_LAYOUTS: dict[str, Callable[[Table, Mapping[str, str]], Layout]] = {
    "haproxy": haproxy.lay_out,
    "nginx": nginx.lay_out,
    "jmeter": jmeter.lay_out,
    "sacct": sacct.lay_out,
    "sadf": sadf.lay_out,
    "series": series.lay_out,
    "otlp": spans.lay_out,
    "jaeger": spans.lay_out,
    "spans": spans.lay_out,
    "samples": samples.lay_out,
}


def plan_sources(tables: Sequence[Table], options: Options, is_whole: bool = True) -> list[Source]:
    """An option that names a column is for the kinds of file that have it: a log's, say, but not the counters'.

    Unless the tables are the whole log, such an option may be for a kind that is not among them.
    """
    tables = borrow_headers(tables)
    kinds = [_kind_of(table, options) for table in tables]
    has_samples = not is_whole or not {"samples", "sadf", "series"}.isdisjoint(kinds)

    def is_for(kind: str, column: str) -> bool:
        having = {each for each, table in zip(kinds, tables, strict=True) if find_column(table, column)}
        return kind in having or (is_whole and not having)

    applies = {
        (kind, column): is_for(kind, column)
        for kind in set(kinds)
        for column in (*options.columns.values(), *options.keep, *options.skip)
    }
    sources = []
    for table, kind in zip(tables, kinds, strict=True):
        given = {
            role: column_for(table, column, f"--map {role}")
            for role, column in options.columns.items()
            if applies[kind, column]
        }
        layout = _LAYOUTS[kind](table, given) if kind in _LAYOUTS else find_layout(table, given, has_samples)
        for column in layout.columns.values():
            if table.column_names.count(column) > 1:
                raise QnlogError(f'{table.name}: the header has two columns named "{column}". Rename or remove one.')
        filters = [
            RowFilter(
                find_column(table, name) or layout.columns.get(name) or column_for(table, name, flag), text, keeps
            )
            for flag, keeps, patterns in (("--keep", True, options.keep), ("--skip", False, options.skip))
            for name, text in patterns.items()
            if applies[kind, name]
        ]
        sources.append(Source(table, layout, filters))
    if is_whole and options.sample_rate is not None and not any(source.layout.shape == "span" for source in sources):
        raise QnlogError(f"--sample-rate is for traces, and {tables[0].name} holds none. Leave the option out.")
    return sources


def _kind_of(table: Table, options: Options) -> str:
    if table.format in _LAYOUTS:
        return table.format
    if samples.recognizes(table, options.columns):
        return "samples"
    is_spans = options.format == "spans" or (options.format != "table" and spans.recognizes(table, options.columns))
    return "spans" if is_spans else "table"
