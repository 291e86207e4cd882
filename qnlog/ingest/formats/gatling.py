"""Gatling's simulation.log, as versions 2.0 to 3.11 write it: a record a line, with tabs between its fields."""

import re
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NEVER, NONE, Array, Rows, take
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.lines import field_splits, fields_of
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.log import LOAD_TEST, Shape
from qnlog.ingest.naming.routes import labels
from qnlog.ingest.naming.tally import Naming
from qnlog.ingest.parse.values import as_durations, as_numpy
from qnlog.ingest.parse.vocabulary import MILLISECOND
from qnlog.ingest.shapes.replies import NEVER_SENT, failures_among, users_between, usual_time, were_rejected
from qnlog.ingest.shapes.visits import in_order
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.layout import Layout
from qnlog.ingest.table.raw_table import Table, read_all
from qnlog.options import Options

# Versions differ in the fields before a name. Before 3.4, a user's END has its start and then its end. Before 2.2, the
# kind of record is the third field, and a request has two more times between its ends.
_KIND = r"^(?:[^\t\n]*\t[^\t\n]*\t)?"
_LINE = (
    rf"{_KIND}(?:REQUEST\t(?:[^\t]*\t)*?(?P<name>[^\t]*)\t(?P<start>\d{{13}})(?:\t\d{{13}}\t\d{{13}})?\t(?P<end>\d{{13}})"
    r"\t(?P<status>OK|KO)\t?(?P<message>[^\t\r\n]*)"
    r"|USER\t(?:.*\t)?(?P<user_event>START|END)(?:\t\d{13})?\t(?P<user_time>\d{13})(?:\t0)?\s*$"
    r"|(?:RUN|GROUP|ERROR|ASSERTION)\t)"
)
_ROLES = {"arrival": "start", "completion": "end", "class": "name", "status": "status", "message": "message"}


def _recognizes(head: str) -> bool:
    return bool(re.search(rf"(?m){_KIND}(RUN\t(.*\t)?\d{{13}}\t|REQUEST\t.*\t\d{{13}}\t\d{{13}}\t(OK|KO))", head))


def _open(file: TextFile, name: str, options: Options) -> Table:
    splits = partial(field_splits, file, name, _LINE, is_entry=_is_entry)
    return Table(name, "gatling", fields_of(_LINE), partial(read_all, splits), "line", splits=splits)


def _is_entry(lines: pa.Array) -> Array:
    """An error's message may run over several lines."""
    return as_numpy(pc.match_substring_regex(lines, f"{_KIND}REQUEST"))


def _lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    first = table.first_rows(["start", "end", "status"])
    start, end = (as_durations(first[name], MILLISECOND) for name in ("start", "end"))
    usual = usual_time(end - start, ~matching(first["status"], "OK"))
    chosen = {role: given[role] for role in ("device", "class") if role in given}
    layout = Layout(
        Shape.VISIT,
        _ROLES | chosen,
        device="server",
        extras=("user_event", "user_time"),
        naming=Naming(("name",), labels),
    )
    return Decoder(layout, partial(_decode, usual=usual))


def _decode(cells: Cells, usual: float) -> Iterator[Rows]:
    cells.set_aside(reasons.OTHER_RECORD, cells.blank("status"), "status", cells.field("user_event"))
    arrival, end, failed = cells.times("arrival"), cells.times("completion"), cells.matches("status", "KO")
    cells.set_aside(reasons.NO_SERVER, failed & cells.matches("message", NEVER_SENT), "message")
    rejected = were_rejected(failed, cells.column("message"), end - arrival, usual)
    visits = in_order(cells, arrival, np.full(cells.size, NONE), end, rejected) | cells.identities(is_a_job=True)
    used = cells.account(visits)
    cells.note_names(visits, used, failed)
    yield take(visits, used)
    yield failures_among(visits, failed & used)
    at = as_durations(cells.field("user_time"), MILLISECOND)
    steps = np.where(matching(cells.field("user_event"), "START"), 1.0, -1.0)[at != NONE]
    yield users_between(at[at != NONE], np.full(len(steps), NEVER), steps)


FORMAT = Format("gatling", _lay_out, TextReader(_recognizes, _open), traits=LOAD_TEST)
