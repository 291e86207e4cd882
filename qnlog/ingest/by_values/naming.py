"""Which column says what each job is: its route, its statement or its label."""

from collections.abc import Callable
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from qnlog.ingest.naming.routes import METHOD, REQUEST, Names, holds_a_request, labels, routes, routes_in_lines
from qnlog.ingest.naming.statements import STATEMENT, statements
from qnlog.ingest.naming.tally import Naming
from qnlog.ingest.parse.hints import suggests
from qnlog.ingest.parse.values import as_text, is_blank
from qnlog.ingest.table.layout import Layout
from qnlog.ingest.table.raw_table import Table

_ROWS_JUDGED = 2000


def find_naming(table: Table, layout: Layout, given: str | None) -> Naming | None:
    """The column that `--map name=` has `given`, or else the first whose name and values both suit."""
    unique = [name for name in table.column_names if table.column_names.count(name) == 1]
    free = [name for name in unique if name not in [layout.columns.get(role) for role in ("device", "user", "job_id")]]

    def hinted(what: str) -> list[str]:
        return [given] if given else [name for name in free if suggests(name, what) and not suggests(name, "elsewhere")]

    methods = [name for name in unique if suggests(name, "method")]
    kinds: list[tuple[list[str], Callable[[pa.Array], pa.Array], Callable[..., Names]]] = [
        ([*hinted("route"), *hinted("path")], partial(pc.match_substring_regex, pattern=REQUEST), routes),
        ([*hinted("statement"), *hinted("text")], partial(pc.match_substring_regex, pattern=STATEMENT), statements),
        (hinted("text"), holds_a_request, routes_in_lines),
    ]
    candidates = [name for names, _, _ in kinds for name in names] + hinted("label")
    first = _first_values(table, [*candidates, *methods] if candidates else [])
    for names, fits, name_of in kinds:
        for name in names:
            if name in first and fits(first[name]).true_count > len(first[name]) / 2:
                verbs = [each for each in methods if each in first and _are_methods(first[each]) and name_of is routes]
                return Naming((name, *verbs[:1]), name_of, is_sql=name_of is statements)
    if chosen := given or layout.columns.get("class"):
        return Naming((chosen,), labels)
    recurring = (
        name for name in hinted("label") if name in first and 1 < len(pc.unique(first[name])) <= len(first[name]) / 4
    )
    return next((Naming((name,), labels) for name in recurring), None)


def _first_values(table: Table, columns: list[str]) -> dict[str, pa.Array]:
    """Of the columns that hold any text, without the blanks."""
    found = {}
    for name, column in table.first_rows(columns).items():
        kind = getattr(column.type, "value_type", column.type) if pa.types.is_dictionary(column.type) else column.type
        if pa.types.is_string(kind) or pa.types.is_large_string(kind):
            text = as_text(column[:: len(column) // _ROWS_JUDGED + 1])
            found[name] = text.filter(pa.array(~is_blank(text)))
    return {name: text for name, text in found.items() if len(text)}


def _are_methods(values: pa.Array) -> bool:
    return bool(pc.match_substring_regex(values, f"(?i)^(?:{METHOD})$").true_count > len(values) / 2)
