"""CSV, with any usual delimiter, and with or without a header, and title rows above it."""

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
from qnlog.ingest.ledger import COMMENT, CUT_SHORT, WRONG_FIELD_COUNT
from qnlog.ingest.table import RawBatch, Rejected, Table
from qnlog.stream.rows import Array

BYTES_PER_BATCH = 4 * 2**20
_DELIMITERS = ",;\t|"
_LINES_SEARCHED_FOR_HEADER = 200
_CHARACTERS_JUDGED = 100_000
_ROWS_TO_JUDGE_THE_LAST = 20
# Values such as "start" are column names too, so only a time tells a row from a header.
_TIME_OR_MEASUREMENT = re.compile(r"\d+[-/.:,]\d|\d{9}")
_LINE_END = re.compile(r"\r\n|\r|\n")


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]
    is_real: bool = True


def open_csv(file: TextFile, name: str, is_known_column: Callable[[str], bool]) -> Table:
    head = file.head
    lines = _LINE_END.split(head, _LINES_SEARCHED_FOR_HEADER)[:_LINES_SEARCHED_FOR_HEADER]
    header = _find_header([line[:_CHARACTERS_JUDGED] for line in lines], is_known_column)
    has_rows = len(_LINE_END.split(head.rstrip(), header.line or 1)) > header.line

    def read(columns: list[str]) -> Iterator[RawBatch]:
        return _read(file, name, header, columns) if has_rows else iter(())

    return Table(name, "csv", header.names, read, "line", has_header=header.is_real, delimiter=header.delimiter)


def _find_header(lines: list[str], is_known_column: Callable[[str], bool]) -> _Header:
    """The first of the lines that name the most known columns."""

    def likeness(header: _Header) -> tuple[int, bool, bool]:
        known = sum(map(is_known_column, set(header.names)))
        return (
            known if known > 1 and not _is_data(header.names) else 0,
            not header.names[0].startswith("#"),
            len(header.names) > 1,
        )

    candidates = (
        _Header(number, delimiter, _fields(line, delimiter))
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
        if line.strip()
    )
    header = max(candidates, key=likeness, default=_Header(1, ",", [""]))
    if not likeness(header)[0] and (first := _first_full_row(lines)):
        if _is_data(first.names) or (any(map(str.isdecimal, first.names[1:])) and first.names[0] != "0"):
            return _Header(first.line - 1, first.delimiter, [str(n + 1) for n in range(len(first.names))], False)
        header = first
    # A delimiter may end every row but the header, or the header alone.
    rows = [_fields(line, header.delimiter) for line in lines[header.line :] if header.delimiter in line]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header.names)
    if not any(any(fields[min(width, len(header.names)) :]) for fields in [header.names, *rows] if fields):
        return _Header(header.line, header.delimiter, (header.names + [""] * width)[:width])
    return header


def _is_data(fields: list[str]) -> bool:
    """pandas heads unnamed columns 0, 1, 2."""
    begins_with_number = fields[0].isdecimal() and fields != [str(number) for number in range(len(fields))]
    return begins_with_number or any(map(_TIME_OR_MEASUREMENT.match, fields))


def _first_full_row(lines: list[str]) -> _Header | None:
    """By the delimiter that splits the most lines alike. A comma may be a decimal mark, so it loses a tie."""
    rows = [
        _Header(number, delimiter, _fields(line, delimiter))
        for delimiter in reversed(_DELIMITERS)
        for number, line in enumerate(lines, 1)
        if delimiter in line and line.strip(f" {delimiter}") and not line.startswith("#")
    ]
    forms = Counter((row.delimiter, len(row.names)) for row in rows if len(row.names) > 1)
    commonest = forms.most_common(1)[0][0] if forms else None
    return next((row for row in rows if (row.delimiter, len(row.names)) == commonest), None)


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
    last_line, held = header.line, None
    try:
        with file.open() as stream:
            for batch in arrow_csv.open_csv(stream, read_options, parse_options, convert_options):
                lines = _line_numbers(last_line, batch.num_rows, [line for line, _ in unsplit])
                last_line = int(lines[-1]) if len(lines) else last_line
                passed = sum(line < last_line for line, _ in unsplit)
                if held:
                    yield held
                held = RawBatch({c: batch[key] for c, key in keys.items()}, lines, _rejected(unsplit[:passed], header))
                del unsplit[:passed]
    except pa.ArrowInvalid as error:
        raise QnlogError(
            f"{name}, after line {last_line}: a row runs on past the limit of {BYTES_PER_BATCH // 2**20} MB, or is "
            "not CSV. Look for a quote that is never closed."
        ) from error
    line_ends, is_last_line_open = _count_line_ends(file)
    if line_ends > max([last_line, *(line for line, _ in unsplit)]):
        _check_quotes_close(file, name, header)
    if held:
        yield _without_cut_row(held, header.names[-1]) if is_last_line_open and not unsplit else held
    no_rows = {column: pa.array([], pa.string()) for column in columns}
    yield RawBatch(no_rows, np.array([], np.int64), _rejected(unsplit, header))


def _line_numbers(last_line: int, rows: int, unsplit_lines: list[int]) -> Array:
    lines = np.arange(last_line + 1, last_line + 1 + rows + len(unsplit_lines))
    return lines[~np.isin(lines, unsplit_lines)][:rows] if unsplit_lines else lines


def _rejected(unsplit: list[tuple[int, str]], header: _Header) -> list[Rejected]:
    by_reason: dict[str, dict[int, str]] = {}
    for line, text in unsplit:
        if text.strip(f" \t\x1a\ufeff{header.delimiter}"):
            by_reason.setdefault(COMMENT if text.lstrip().startswith("#") else WRONG_FIELD_COUNT, {})[line] = text
    return [Rejected(reason, list(rows), pa.array(list(rows.values()))) for reason, rows in by_reason.items()]


def _count_line_ends(file: TextFile) -> tuple[int, bool]:
    """Also whether the last line has none."""
    line_ends, chunk = 0, b""
    for chunk in file.chunks():
        line_ends += chunk.count(b"\n")
    return line_ends, not chunk.endswith((b"\n", b"\r"))


def _without_cut_row(batch: RawBatch, last_column: str) -> RawBatch:
    """A line cut within its last field still has every field, but that one is the start of a longer value."""
    if last_column not in batch.columns or len(batch.positions) <= _ROWS_TO_JUDGE_THE_LAST:
        return batch
    *before, last = batch.columns[last_column][-1000:].to_pylist()
    is_number = bool(re.fullmatch(r"[\d.,]+", last))
    lengths = [len(value) for value in before[-_ROWS_TO_JUDGE_THE_LAST * 5 :]]
    if len(last) >= min(lengths) or not (any(value.startswith(last) for value in before) or is_number):
        return batch
    cut = Rejected(CUT_SHORT, batch.positions[-1:], pa.array([last]))
    return RawBatch(
        {c: values[:-1] for c, values in batch.columns.items()}, batch.positions[:-1], [*batch.rejected, cut]
    )


def _check_quotes_close(file: TextFile, name: str, header: _Header) -> None:
    """A stray quote makes one value of all the lines up to the next quote, and they would vanish unseen."""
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
