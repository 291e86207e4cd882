"""The shape of an SQL statement: its text with `?` for each literal, and with no comments."""

import pyarrow as pa
import pyarrow.compute as pc

from qnlog.ingest.naming.routes import Names
from qnlog.ingest.parse.values import distinct

STATEMENT = (
    r"(?is)^\s*(?:/\*.*?\*/\s*)*\(?(?:select\b.*\bfrom\b|select \d|insert (?:\w+ )?into|update \S+ set|delete from"
    r"|# administrator command|with \S+ as\b|replace into|(?:begin|commit|rollback)\W*$)"
)
_MAX_LENGTH = 240
_STRINGS = r"(?:\b[EeNnXxBb])?(')(?:[^']|'')*(?:'|$)|(\$)[A-Za-z_]*\$.*?(?:\$[A-Za-z_]*\$|$)"
_COMMENTS = r"--[^\n]*|/\*.*?(?:\*/|$)"
# MySQL's strings may be in double quotes, which elsewhere hold names.
_QUOTES_NAMES = r'(?i)\b(?:from|into|update|join|table)\s+(?:\w+\.)?"|\."'
_STEPS = (
    (r"""'|\$\d*|\b\d[\w.]*(?:[+-]\d+)?|\d{3}\w*""", "?"),
    (r"\s+", " "),
    (r"([=<>(,+*/-] ?)[+-]\?", r"\1?"),
    (r"(?i)\b(values) ?\(.*", r"\1 (...)"),
    (r"(?i)(\bin ?\(|\barray ?\[) ?\?(?: ?, ?\?)* ?", r"\1..."),
    (r"(?i)\b(select) (?:[^()]{60,}?) (from) ", r"\1 ... \2 "),
    (r"^ |[ ;]+$", ""),
)


def statements(column: pa.Array) -> Names:
    text, rows = distinct(column)
    # A backslash escapes a quote in some dialects. Where it does, every string still ends.
    has_escapes = pc.match_substring_regex(text, r"(?s)^(?:[^']|'(?:[^'\\]|\\.)*')*$")
    text = pc.if_else(has_escapes, pc.replace_substring_regex(text, r"(?s)\\.", ""), text)
    quotes_names = pc.match_substring_regex(text, _QUOTES_NAMES)
    with_names = pc.replace_substring_regex(text, rf'(?s){_STRINGS}|("[^"]*")|{_COMMENTS}', r"\1\2\3")
    without = pc.replace_substring_regex(text, rf'(?s){_STRINGS}|(")[^"]*(?:"|$)|{_COMMENTS}', r"\1\2\3")
    text = pc.if_else(quotes_names, with_names, pc.replace_substring(without, '"', "'"))
    for pattern, replacement in _STEPS:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return pc.utf8_slice_codeunits(text, 0, _MAX_LENGTH), rows
