"""Which rows to use, and what to call their devices. A pattern is a regular expression for the whole value."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import Array
from qnlog.errors import QnlogError
from qnlog.ingest.parse.values import among_distinct, as_numpy
from qnlog.options import Options

# A Deployment's pod is its name, a hash and five letters, all from an alphabet with no vowels.
POD_NAME = r"(.+)-[b-df-hj-np-tv-z2-9]{6,10}-[b-df-hj-np-tv-z2-9]{5}"


@dataclass(frozen=True)
class RowFilter:
    column: str
    pattern: str
    keeps: bool

    def passes(self, columns: Mapping[str, pa.Array]) -> Array:
        return matching(columns[self.column], self.pattern) == self.keeps


def matching(column: pa.Array, pattern: str) -> Array:
    values, rows = among_distinct(column)
    return as_numpy(pc.match_substring_regex(values, _whole(pattern)))[rows]


def literal(text: str) -> str:
    """A pattern for just that text. RE2 refuses some of the escapes that Python's `re.escape` makes."""
    return re.sub(r"[^\w\s]", lambda mark: "\\" + mark[0] if mark[0].isascii() else mark[0], text)


def renamed(names: Sequence[str], rules: Mapping[str, str]) -> list[str]:
    """Each name by the first rule that matches it."""
    old = new = pa.array(names, pa.string())
    for pattern, name in reversed(list(rules.items())):
        whole = _whole(pattern)
        new = pc.if_else(pc.match_substring_regex(old, whole), pc.replace_substring_regex(old, whole, name), new)
    return [name or before for name, before in zip(new.to_pylist(), names, strict=True)]


def check_patterns(options: Options) -> None:
    rules = [(option, pattern, "") for option in ("keep", "skip") for pattern in getattr(options, option).values()]
    for option, pattern, name in [*rules, *(("rename", *rule) for rule in options.rename.items())]:
        try:
            pc.replace_substring_regex(pa.array([""]), pattern, name)
        except pa.ArrowInvalid as error:
            raise QnlogError(
                f'--{option}: "{pattern}" will not do ({error}). Give a regular expression, such as web-.*'
            ) from None


def _whole(pattern: str) -> str:
    return f"^(?s:{pattern})$"
