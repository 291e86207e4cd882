"""PostgreSQL's durations, in stderr, csvlog or jsonlog. In the extended protocol one query has three lines."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import Array, begins_run
from qnlog.ingest.formats.containers.lines import FOLLOWING
from qnlog.ingest.formats.request_log import Dialect, request_log
from qnlog.ingest.naming.routes import Names
from qnlog.ingest.naming.statements import statements
from qnlog.ingest.naming.tally import Naming
from qnlog.ingest.parse.ids import as_ids
from qnlog.ingest.parse.values import as_numpy
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells
from qnlog.ingest.table.filters import matching

_LINE = (
    r"(?P<time>\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?(?: [A-Z]{3,5}| [+-]\d+)?)"
    r'(?:.*?(?:\[|",|"pid":)(?P<process>\d+)[\],])?.*?'
    r'(?P<opening>LOG: +(?:00000: )?|,LOG,00000,"|"error_severity":"LOG",.*?"message":")'
    r"(?:duration: (?P<duration>[\d.]+) ms"
    r"(?: +(?P<step>statement|execute|parse|bind|plan)[^:]*:\s*(?P<statement>(?P<command>[A-Za-z]*).*))?"
    r"|(?P<announced>statement|execute)[^:]*: (?P<announcement>.*))"
)
# Where a message ends in stderr, csvlog and jsonlog, by how it opens, and what is escaped in it.
_MESSAGES = {"L": r".*(?:\n\t.*)*", ",": r'(?:[^"]|"")*', '"': r'(?:[^"\\]|\\.)*'}
_ESCAPES = {",": [('""', '"')], '"': [(r"\\[nr]", "\n"), (r"\\t", " "), (r"\\(.)", r"\1")]}


def _whole_queries(cells: Cells, lasts: Array) -> Array:
    """Adds the time of parsing and binding to the process's next query, and sets those lines aside.

    With log_duration a duration has no step. It is a query's if it follows the statement, and a part if the statement
    is executed just after it.
    """
    order = np.argsort(as_ids(cells.field("process")), kind="stable")
    process, back = np.cumsum(begins_run(as_ids(cells.field("process"))[order])), np.argsort(order)

    def beside(flags: Array, rows: int) -> Array:
        """For each line, the flag of its process's line so many further on."""
        return (np.roll(flags[order], -rows) & (np.roll(process, -rows) == process))[back]

    is_announced, is_executed = cells.blank("duration"), matching(cells.field("announced"), "execute")
    is_unnamed = ~is_announced & matching(cells.field("step"), "") & ~beside(is_announced, -1)
    is_bare_part = is_unnamed & (beside(is_executed, 1) | (beside(is_unnamed, 1) & beside(is_executed, 2)))
    is_part = matching(cells.field("step"), "parse|bind") | is_bare_part
    cells.set_aside(reasons.OTHER_RECORD, is_announced, "completion")
    cells.set_aside(reasons.PART_OF_A_QUERY, is_part, "duration")
    cells.remark(
        "Durations with no statement: {}. Under log_duration a prepared query logs up to three, and each was "
        "counted as a query. Set log_min_duration_statement to 0 instead.",
        is_unnamed & ~is_part & cells.usable,
    )
    is_query = (~is_part & ~is_announced & ~matching(cells.field("step"), "plan"))[order]
    query = np.cumsum(np.roll(is_query, 1) | begins_run(process))
    parts = np.bincount(query, (lasts * is_part)[order]).astype(np.int64)
    return lasts + (parts[query] * is_query)[back]


def _shapes(
    opening: pa.Array, statement: pa.Array, announcement: pa.Array, following: pa.Array, process: pa.Array
) -> Names:
    """With log_duration, a query's text is on its process's line before."""
    text = pc.binary_join_element_wise(pc.binary_join_element_wise(statement, announcement, ""), following, "\n")
    for mark, message in _MESSAGES.items():
        if (is_own := pc.starts_with(opening, mark)).true_count:
            own = pc.struct_field(pc.extract_regex(text, f"^(?P<text>{message})"), 0)
            for escape, plain in _ESCAPES.get(mark, ()):
                own = pc.replace_substring_regex(own, escape, plain)
            text = pc.if_else(is_own, own, text)
    names, rows = statements(text)
    order = np.argsort(ids := as_ids(process), kind="stable")
    is_told_before = np.roll(as_numpy(pc.not_equal(announcement, ""))[order], 1) & ~begins_run(ids[order])
    is_told_before &= as_numpy(pc.equal(names, ""))[rows[order]]
    return names, np.where(is_told_before, np.roll(rows[order], 1), rows[order])[np.argsort(order)]


_DIALECT = Dialect(
    {"completion": ["time"], "duration": ["duration"]},
    "ms",
    _LINE,
    mark="duration: ",
    others={reasons.OTHER_RECORD: {"step": "plan"}},
    joins=(("process", "step", "announced"), _whole_queries),
    naming=Naming(("opening", "statement", "announcement", FOLLOWING, "process"), _shapes, is_sql=True),
    guess="Every statement was taken to be logged. That holds only if log_min_duration_statement is 0.",
)
_FORMAT = request_log("postgresql", "postgres", _DIALECT)
assert _FORMAT.text is not None
FORMAT = replace(_FORMAT, text=replace(_FORMAT.text, may_be_json=True))
