"""Which format a file is in."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from qnlog.ingest.encoding import TextFile, as_utf8, text_file
from qnlog.ingest.formats import haproxy, jaeger, jmeter, json_text, nginx, otlp, sacct, sadf, series
from qnlog.ingest.formats.delimited import open_csv
from qnlog.ingest.formats.json_lines import open_json_lines
from qnlog.ingest.formats.parquet import is_parquet, open_parquet
from qnlog.ingest.layout import is_known_column
from qnlog.ingest.shapes import samples
from qnlog.ingest.table import Table
from qnlog.options import Options


def open_file(location: str, origin: str | None, name: str, scratch: Path, options: Options) -> Table | None:
    """None if the file holds nothing. `origin` is where another machine would find it. Text is at a path."""
    if is_parquet(location):
        return by_columns(open_parquet(location, name, origin is not None), options)
    file = as_utf8(Path(location), name, scratch, options.encoding)
    file = replace(file, origin=origin) if file.path != scratch and not file.compression else file
    if not file.head.strip():
        return None
    table = by_columns(_open_text(file, name, options), options)
    return replace(table, notes=(*table.notes, file.note)) if file.note else table


def looks_like_a_log(path: Path) -> bool:
    """For a file in a folder whose name does not say."""
    try:
        head = text_file(path).head
        return is_parquet(str(path)) or any(each.recognizes(head) for each in (sadf, otlp, jaeger) if head[:1] in "{[#")
    except OSError:
        return False


def _open_text(file: TextFile, name: str, options: Options) -> Table:
    """`--format` does not apply to the counter samples that come with a log."""
    head, asked = file.head, options.format
    if asked != "table" and sadf.recognizes(head):
        return sadf.open_log(file, name)
    if json_text.recognizes(head) and asked != "haproxy":
        if asked == "otlp" or (asked is None and otlp.recognizes(head)):
            return otlp.open_log(file, name)
        if asked == "jaeger" or (asked is None and jaeger.recognizes(head)):
            return jaeger.open_log(file, name)
        return open_json_lines(file, name)
    table = open_csv(file, name, partial(is_known_column, mapped=options.columns))
    if samples.recognizes(table, options.columns):
        return table
    # A table may quote such lines in a column.
    is_table = table.has_header and sum(is_known_column(each, options.columns) for each in table.column_names) > 2
    if asked == "haproxy" or (asked is None and not is_table and haproxy.recognizes(head)):
        return haproxy.open_log(file, name)
    if not is_table and (asked == "nginx" or (asked is None and (options.log_format or nginx.recognizes(head)))):
        return nginx.open_log(file, name, options.log_format)
    openers = {"otlp": otlp.open_log, "jaeger": jaeger.open_log, "sadf": sadf.open_log}
    return openers[asked](file, name) if asked in openers and not (asked == "sadf" and is_table) else table


def by_columns(table: Table, options: Options) -> Table:
    """The table, marked with the format that its columns show."""
    asked = options.format
    if table.format not in ("csv", "json", "parquet", "arrow", "pandas") or asked in ("table", "spans"):
        return table
    if samples.recognizes(table, options.columns):
        return table
    if asked == "nginx" or (asked is None and table.format == "json" and nginx.recognizes_columns(table.column_names)):
        return replace(table, format="nginx")
    return (
        series.recognized(table)
        or (jmeter.recognized(table, asked == "jmeter") if asked != "sacct" else None)
        or sacct.recognized(table, asked == "sacct")
        or table
    )
