"""CSV, with any usual delimiter, and with or without title rows above the header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from qnlog.errors import QnlogError
from qnlog.ingest.encoding import TextFile
from qnlog.ingest.ledger import COMMENT, WRONG_FIELD_COUNT
from qnlog.ingest.table import RawBatch, Table
from qnlog.stream.rows import Array

BYTES_PER_BATCH = 4 * 2**20
_DELIMITERS = ",;\t|"
_LINES_SEARCHED_FOR_HEADER = 200
# Values such as "start" are column names too, so only a time tells a row from a header.
_TIME_OR_MEASUREMENT = re.compile(r"\d+[-/.:,]\d|\d{9}")
_LINE_END = re.compile(r"\r\n|\r|\n")


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]


def open_csv(file: TextFile, name: str, is_known_column: Callable[[str], bool]) -> Table | None:
    """The table in a text file, or None if the file holds nothing."""
    head = next(file.chunks(), b"").decode("utf-8-sig", "ignore")
    if not head.strip():
        return None
    if head.lstrip().startswith(("{", "[{", "[\n")):
        raise QnlogError(f"{name} line 1 looks like JSON. qnlog reads CSV and Parquet; convert the log to either.")
    header = _find_header(
        _LINE_END.split(head, _LINES_SEARCHED_FOR_HEADER)[:_LINES_SEARCHED_FOR_HEADER], is_known_column
    )
    has_rows = len(_LINE_END.split(head.rstrip(), header.line)) > header.line

    def read(columns: list[str]) -> Iterator[RawBatch]:
        return _read(file, name, header, columns) if has_rows else iter(())

    return Table(name, "csv", header.names, read, "line", (file.note,) if file.note else ())


def _find_header(lines: list[str], is_known_column: Callable[[str], bool]) -> _Header:
    """The first of the lines that name the most known columns."""

    def likeness(header: _Header) -> tuple[int, bool, bool]:
        known = sum(map(is_known_column, set(header.names)))
        is_data = any(map(_TIME_OR_MEASUREMENT.match, header.names))
        return known if known > 1 and not is_data else 0, not header.names[0].startswith("#"), len(header.names) > 1

    candidates = (
        _Header(number, delimiter, _fields(line, delimiter))
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
        if line.strip()
    )
    header = max(candidates, key=likeness, default=_Header(1, ",", [""]))
    # A delimiter may end every row but the header, or the header alone.
    rows = [_fields(line, header.delimiter) for line in lines[header.line :] if header.delimiter in line]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header.names)
    if not any(any(fields[min(width, len(header.names)) :]) for fields in [header.names, *rows] if fields):
        return _Header(header.line, header.delimiter, (header.names + [""] * width)[:width])
    return header


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _read(file: TextFile, name: str, header: _Header, columns: list[str]) -> Iterator[RawBatch]:
    keys = {column: str(header.names.index(column)) for column in columns}
    unsplit: list[tuple[int, str]] = []

    def keep_unsplit(row: arrow_csv.InvalidRow) -> str:
        unsplit.append((row.number, row.text))
        return "skip"

    # Blank lines are kept, and one thread reads, so that line numbers can be told.
    read_options = arrow_csv.ReadOptions(
        skip_rows=header.line,
        column_names=[str(position) for position in range(len(header.names))],
        block_size=BYTES_PER_BATCH,
        use_threads=False,
    )
    parse_options = arrow_csv.ParseOptions(
        delimiter=header.delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=keep_unsplit
    )
    convert_options = arrow_csv.ConvertOptions(
        include_columns=list(keys.values()), column_types=dict.fromkeys(keys.values(), pa.string())
    )
    last_line = header.line
    try:
        with file.open() as stream:
            for batch in arrow_csv.open_csv(stream, read_options, parse_options, convert_options):
                lines = _line_numbers(last_line, batch.num_rows, [line for line, _ in unsplit])
                last_line = int(lines[-1]) if len(lines) else last_line
                passed = sum(line < last_line for line, _ in unsplit)
                yield RawBatch({c: batch[key] for c, key in keys.items()}, lines, _rejected(unsplit[:passed], header))
                del unsplit[:passed]
    except pa.ArrowInvalid as error:
        raise QnlogError(
            f"{name}, after line {last_line}: a row runs on for over {BYTES_PER_BATCH // 2**20} MB, or is not CSV. "
            "Look for a quote that is never closed."
        ) from error
    _check_quotes_close(file, name, header, max([last_line, *(line for line, _ in unsplit)]))
    no_rows = {column: pa.array([], pa.string()) for column in columns}
    yield RawBatch(no_rows, np.array([], np.int64), _rejected(unsplit, header))


def _line_numbers(last_line: int, rows: int, unsplit_lines: list[int]) -> Array:
    lines = np.arange(last_line + 1, last_line + 1 + rows + len(unsplit_lines))
    return lines[~np.isin(lines, unsplit_lines)][:rows] if unsplit_lines else lines


def _rejected(unsplit: list[tuple[int, str]], header: _Header) -> list[tuple[int, str, str]]:
    return [
        (line, COMMENT if text.lstrip().startswith("#") else WRONG_FIELD_COUNT, text)
        for line, text in unsplit
        if text.strip(f" \t\x1a\ufeff{header.delimiter}")
    ]


def _check_quotes_close(file: TextFile, name: str, header: _Header, rows_found: int) -> None:
    """A stray quote makes one value of all the lines up to the next quote, and they would vanish unseen."""
    if sum(chunk.count(b"\n") for chunk in file.chunks()) <= rows_found:
        return
    with file.open() as stream:
        reader = csv.reader(io.TextIOWrapper(stream, "utf-8", newline=""), delimiter=header.delimiter)
        line, swallowed = 1, False
        try:
            for fields in reader:
                if reader.line_num > line > header.line and _holds_whole_rows(fields, header):
                    swallowed = True
                    break
                line = reader.line_num + 1
        except csv.Error:
            swallowed = True
    if swallowed:
        raise QnlogError(
            f"{name} line {line}: a quote opens and takes in the rows below it. Close or remove the quote."
        )


def _holds_whole_rows(fields: list[str], header: _Header) -> bool:
    inner_lines = [line for field in fields for line in field.splitlines()[1:]]
    like_rows = sum(line.count(header.delimiter) == len(header.names) - 1 for line in inner_lines)
    return like_rows >= max(1, len(inner_lines) - 1) and any(character.isdigit() for character in inner_lines[0])
