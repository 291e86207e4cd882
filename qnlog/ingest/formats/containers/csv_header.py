"""The header of a CSV file: its delimiter, and its line below any titles, if there is one at all."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile

_DELIMITERS = ",;\t|"
_LINES_SEARCHED = 200
_CHARACTERS_JUDGED = 100_000
# Values such as "start" are column names too, so only a time tells a row from a header.
_TIME_OR_MEASUREMENT = re.compile(r"\d+[-/.:,]\d|\d{9}")
# A date with its time and zone has fewer.
_WORDS_OF_A_SENTENCE = 5
LINE_END = re.compile(r"\r\n|\r|\n")


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    names: list[str]
    is_real: bool = True


def find_header(head: str, is_known_column: Callable[[str], bool]) -> Header:
    """The first of the lines that name the most known columns."""
    lines = [line[:_CHARACTERS_JUDGED] for line in LINE_END.split(head, _LINES_SEARCHED)[:_LINES_SEARCHED]]

    def likeness(header: Header) -> tuple[int, bool, bool]:
        known = sum(map(is_known_column, set(header.names))) if len(header.names) > 1 else 0
        return (
            known if known > 1 and not _is_data(header.names) else 0,
            not header.names[0].startswith("#"),
            len(header.names) > 1,
        )

    candidates = (
        Header(number, delimiter, _fields(line, delimiter))
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
        if line.strip()
    )
    header = max(candidates, key=likeness, default=Header(1, ",", [""]))
    if not likeness(header)[0] and (full_rows := _full_rows(lines)):
        first = full_rows[0]
        if _is_data(first.names) or (any(map(str.isdecimal, first.names[1:])) and first.names[0] != "0"):
            return Header(first.line - 1, first.delimiter, [str(n + 1) for n in range(len(first.names))], False)
        # Below any titles, the header is the fullest row before the data.
        above = list(takewhile(lambda row: not _is_data(row.names), full_rows))
        header = max(above[::-1], key=lambda row: len(set(row.names) - {""})) if len(above) < len(full_rows) else first
    # A delimiter may end every row but the header, or the header alone.
    rows = [_fields(line, header.delimiter) for line in lines[header.line :] if header.delimiter in line]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header.names)
    if not any(any(fields[min(width, len(header.names)) :]) for fields in [header.names, *rows] if fields):
        return Header(header.line, header.delimiter, (header.names + [""] * width)[:width])
    return header


def is_tabular(head: str, header: Header) -> bool:
    """Whether most lines split into the header's fields. With no header, none of those may be a sentence."""
    lines = [line[:_CHARACTERS_JUDGED] for line in head.splitlines(keepends=True)[header.line :][:_LINES_SEARCHED]]
    try:
        rows = [row for row in csv.reader(lines, delimiter=header.delimiter) if row and not row[0].startswith("#")]
    except csv.Error:
        return header.is_real
    fitting = [row for row in rows if len(row) == len(header.names)]
    has_sentences = any(len(field.split()) >= _WORDS_OF_A_SENTENCE for row in fitting[:1] for field in row)
    is_stamped = any(re.search(r"\d:\d\d:\d\d", name) for name in header.names)
    is_prose = is_stamped or (has_sentences and not header.is_real)
    return len(header.names) > 1 and len(fitting) >= len(rows) / 2 and not is_prose


def _is_data(fields: list[str]) -> bool:
    """pandas heads unnamed columns 0, 1, 2."""
    begins_with_number = fields[0].isdecimal() and fields != [str(number) for number in range(len(fields))]
    # Columns of percentiles are named like 99.9%.
    return begins_with_number or any(_TIME_OR_MEASUREMENT.match(each) for each in fields if not each.endswith("%"))


def _full_rows(lines: list[str]) -> list[Header]:
    """By the delimiter that splits the most lines alike. A comma may be a decimal mark, so it loses a tie."""
    rows = [
        Header(number, delimiter, _fields(line, delimiter))
        for delimiter in reversed(_DELIMITERS)
        for number, line in enumerate(lines, 1)
        if delimiter in line and line.strip(f" {delimiter}") and not line.startswith("#")
    ]
    forms = Counter((row.delimiter, len(row.names)) for row in rows if len(row.names) > 1)
    commonest = forms.most_common(1)[0][0] if forms else None
    return [row for row in rows if (row.delimiter, len(row.names)) == commonest]


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]
