"""Which format a file is in."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from qnlog.errors import QnlogError
from qnlog.ingest.by_values.readings import Readings
from qnlog.ingest.files.encoding import TextFile, as_utf8, text_file
from qnlog.ingest.formats import any_lines, metrics
from qnlog.ingest.formats.containers import json_array, json_text, ltsv
from qnlog.ingest.formats.containers.csv_header import is_tabular
from qnlog.ingest.formats.containers.delimited import open_csv
from qnlog.ingest.formats.containers.json_lines import open_json_lines
from qnlog.ingest.formats.containers.parquet import is_parquet, open_parquet
from qnlog.ingest.formats.containers.wrappers import inner_head, is_cri, unwrapped, wrapper_of
from qnlog.ingest.formats.containers.xlsx import as_csv, is_workbook
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.registry import FORMATS, SAMPLES, SPANS, TABLE
from qnlog.ingest.shapes import samples, spans
from qnlog.ingest.table.layout import NO_COLUMN, find_column, is_known_column
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options

# A line of text can hold two such words by chance.
_MIN_KNOWN_COLUMNS = 3
_LINES_JUDGED = 200
# A program may write each request twice, once as JSON, beside other lines.
_MIN_SHARE_OF_JSON = 0.3


def open_file(location: str, origin: str | None, name: str, scratch: Path, options: Options) -> Table | None:
    """None if the file holds nothing. `origin` is where another machine would find it. Text is at a path."""
    if is_parquet(location):
        return replace(by_columns(open_parquet(location, name, origin is not None), options), is_seekable=True)
    if is_workbook(Path(location)):
        file = as_csv(Path(location), name, scratch, partial(is_known_column, mapped=options.columns))
    else:
        file = as_utf8(Path(location), name, scratch, options.encoding)
    file = replace(file, origin=origin) if file.path != scratch and not file.compression else file
    if not file.head.strip():
        return None
    if (unwrap := wrapper_of(file.head)) and _needs_unwrapping(file.head, inner_head(file.head, unwrap), options):
        file = unwrapped(file, name, unwrap, scratch.with_suffix(".inner"))
    table = replace(by_columns(_open_text(file, name, options), options), is_seekable=bool(file.marks))
    return replace(table, notes=(*table.notes, file.note)) if file.note else table


def _needs_unwrapping(head: str, inner: str, options: Options) -> bool:
    """Most patterns allow for a prefix, and save making a copy. CRI may cut any line into parts."""
    if options.format == TABLE.name or (
        not json_text.recognizes(head) and not is_cri(head) and _reader_for(head, options, False, False)
    ):
        return False
    return bool(_first_json(inner) or ltsv.recognizes(inner) or _reader_for(inner, options, False, False))


def _first_json(head: str) -> str:
    """From the first line of JSON on, where most are."""
    lines = head.splitlines(keepends=True)[:_LINES_JUDGED]
    is_json = [line.startswith('{"') for line in lines]
    return "".join(lines[is_json.index(True) :]) if sum(is_json) > len(lines) / 2 else ""


def looks_like_a_log(path: Path) -> bool:
    """For a file in a folder whose name does not say."""
    try:
        head = text_file(path).head
        readers = [each.text for each in FORMATS.values() if each.text and (each.text.is_json or each.holds_counters)]
        return is_parquet(str(path)) or (head[:1] in "{[#" and any(each.recognizes(head) for each in readers))
    except OSError:
        return False


def _open_text(file: TextFile, name: str, options: Options) -> Table:
    head, asked = file.head, FORMATS.get(options.format or "")
    for each in FORMATS.values() if asked is not TABLE else ():
        if each.holds_counters and each.text and each.text.recognizes(head):
            return each.text.open(file, name, options)
    if json_text.recognizes(head) and asked is not any_lines.FORMAT:
        reader = _reader_for(head, options, is_json=True, is_table=True)
        if reader:
            return reader.open(file, name, options)
        is_array = json_array.recognizes(head, partial(is_known_column, mapped=options.columns))
        whole = replace(file, has_other_lines=file.has_other_lines or _has_lines_of_text(head))
        as_json = partial(json_array.open_json_array if is_array else open_json_lines, whole, name)
        return _first_to_open([as_json, *[partial(any_lines.open_lines, file, name, options)] * (asked is None)])
    if file.has_other_lines and _first_json(head):
        return open_json_lines(file, name)
    if ltsv.recognizes(head):
        return ltsv.open_ltsv(file, name)
    table = open_csv(file, name, partial(is_known_column, mapped=options.columns))
    is_claimed = (
        asked and asked.claims and asked.claims(table, True) and not (asked.text and asked.text.recognizes(head))
    )
    if (
        is_claimed
        or samples.recognizes(table, options.columns)
        or (asked in (None, metrics.FORMAT) and metrics.claim(table, bool(asked), options.columns))
    ):
        return table
    known_columns = sum(is_known_column(each, options.columns) for each in table.column_names)
    reader = _reader_for(
        head, options, is_json=False, is_table=table.has_header and known_columns >= _MIN_KNOWN_COLUMNS
    )
    looks_tabular = is_tabular(head, table.dialect)
    if reader is None and (asked or (looks_tabular and (known_columns > 1 or _has_a_reading(table, options)))):
        return table
    attempts = [partial(reader.open, file, name, options)] if reader else []
    if _is_partly_json(head) and (asked is None or asked.claims):
        attempts.append(partial(open_json_lines, replace(file, has_other_lines=True), name))
    if asked is None and not options.log_format:
        attempts.append(partial(any_lines.open_lines, file, name, options))
    try:
        return _first_to_open(attempts) if attempts else table
    except QnlogError:
        if reader or not (looks_tabular or known_columns or options.columns):
            raise
        return table


def _first_to_open(attempts: Sequence[Callable[[], Table]]) -> Table:
    """Another reading will do where the likeliest one fails, but that one's error says the most."""
    try:
        return attempts[0]()
    except QnlogError:
        for attempt in attempts[1:]:
            with suppress(QnlogError):
                return attempt()
        raise


def _has_lines_of_text(head: str) -> bool:
    """A single one is as likely a broken line of JSON."""
    return len(re.findall(r'\n[^\s{}\[\]"#]', head)) > 1


def _has_a_reading(table: Table, options: Options) -> bool:
    """Lines such as "a | b | c" split like a table's, and yet may hold their time within a field."""
    if options.columns:
        return all(find_column(table, column) or column == NO_COLUMN for column in options.columns.values())
    return Readings.of(table, {}).best() is not None


def _is_partly_json(head: str) -> bool:
    lines = head.splitlines()[:_LINES_JUDGED]
    return sum(line.startswith('{"') for line in lines) > len(lines) * _MIN_SHARE_OF_JSON


def _reader_for(head: str, options: Options, is_json: bool, is_table: bool) -> TextReader | None:
    """A table may quote another format's lines in a column, so those are not looked for in one."""
    if asked := FORMATS.get(options.format or ""):
        return None if (is_json and asked.claims) or (is_table and asked.holds_counters) else asked.text
    readers = [
        each.text for each in FORMATS.values() if each.text and (each.text.is_json == is_json or each.text.may_be_json)
    ]
    readers = readers if is_json or not is_table else []
    told = [
        each for each in readers if options.log_format and each.knows_syntax and each.knows_syntax(options.log_format)
    ]
    found = next((each for each in readers if each.recognizes(head)), None)
    # A --log-format is not for a file of another kind that lies beside the one it describes.
    if found and (found in told or not (told and found.may_be_described)):
        return found
    return told[0] if told else None


def by_columns(table: Table, options: Options) -> Table:
    """The table, marked with the format that its columns show."""
    asked = FORMATS.get(options.format or "")
    if table.format in FORMATS or asked in (TABLE, SPANS):
        return table
    mapped = {role: column for role, column in options.columns.items() if find_column(table, column)}
    if samples.recognizes(table, mapped):
        return metrics.claim(table, asked is metrics.FORMAT, mapped) or table
    for each in FORMATS.values():
        may_claim = each is asked or each.holds_counters or not (asked and asked.claims)
        if each.claims and may_claim and (claimed := each.claims(table, each is asked)):
            return claimed
    return metrics.claim(table, asked is metrics.FORMAT, mapped) or table


def format_of(table: Table, options: Options) -> Format:
    """A table that no format has claimed goes by what its rows hold."""
    if table.format in FORMATS:
        return FORMATS[table.format]
    if samples.recognizes(table, options.columns):
        return SAMPLES
    asked = FORMATS.get(options.format or "")
    return SPANS if asked is SPANS or (asked is not TABLE and spans.recognizes(table, options.columns)) else TABLE
