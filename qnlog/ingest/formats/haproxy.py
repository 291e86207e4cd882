"""HAProxy's `option httplog`, `httpslog` and `tcplog`, after any prefix."""

import re
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.ingest import ledger as reasons
from qnlog.ingest.cells import Cells
from qnlog.ingest.encoding import TextFile
from qnlog.ingest.formats.lines import field_pieces, fields_of
from qnlog.ingest.layout import Layout
from qnlog.ingest.shapes.visits import in_order
from qnlog.ingest.table import Piece, Table, read_all
from qnlog.ingest.values import as_numpy
from qnlog.stream.rows import NONE, Array, Rows, take

_DATE = r"\[(?P<date>\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d)\.(?P<millis>\d{3})\]"
# An HTTP line has five timers and a status, and a TCP line three timers and none.
_LINE = (
    rf"{_DATE} (?P<frontend>\S+) (?P<server>(?P<backend>[^\s/]+)/\S+) "
    r"(?P<timers>-?\d{1,10}/-?\d{1,10}/(?:-?\d{1,10}/-?\d{1,10}/)?\+?\d{1,10}) "
    r"(?:(?P<status>-?\d+) \+?\d+ \S+ \S+|\+?\d+) (?P<termination>[A-Za-z-]{2}(?:[A-Za-z-]{2})?) "
)
_REQUEST = r'(?:[^"]*"(?P<method>[A-Z]+) (?P<path>[^\s?"]*))?'
_CLIENT = r"(?P<client>\S+):\d+ "
_ROLES = {"timestamp": "date", "device": "backend"}
_OWN_FIELDS = ("millis", "timers", "termination", "frontend", "server")
_MILLISECOND = 10**6


def recognizes(head: str) -> bool:
    """Not from a JSON line, whose message may quote one."""
    return not head.lstrip().startswith("{") and bool(re.search(_LINE, head))


def open_log(file: TextFile, name: str) -> Table:
    def pieces(columns: list[str]) -> Iterator[Piece]:
        before = _CLIENT if "client" in columns else ""
        after = _REQUEST if {"method", "path"} & set(columns) else ""
        return field_pieces(file, name, before + _LINE + after, columns, _is_entry)

    return Table(
        name, "haproxy", fields_of(_CLIENT + _LINE + _REQUEST), partial(read_all, pieces), "line", pieces=pieces
    )


def _is_entry(lines: pa.Array) -> Array:
    """Notices and other programs' lines have no date in brackets, and a failed handshake has `frontend/bind:`."""
    return as_numpy(pc.and_not(*(pc.match_substring_regex(lines, each) for each in (_DATE, rf"{_DATE} \S+: "))))


def lay_out(table: Table, given: Mapping[str, str]) -> Layout:
    chosen = {role: given[role] for role in ("device", "class", "user") if role in given}
    return Layout("visit", _ROLES | chosen, _decode, extras=_OWN_FIELDS)


def _decode(cells: Cells) -> Iterator[Rows]:
    stamp = cells.times("timestamp") + _integers(cells.field("millis")) * _MILLISECOND
    timers = pc.split_pattern(cells.field("timers"), "/")
    values, ends = _integers(pc.utf8_ltrim(timers.flatten(), "+")) * _MILLISECOND, as_numpy(timers.offsets)[1:]
    is_http = as_numpy(pc.list_value_length(timers)) == 5
    wait, connect = (values[ends - 3 - is_http + offset] for offset in (0, 1))
    arrival = stamp + np.where(is_http, values[(ends - 5).clip(0)], 0).clip(0)
    end = stamp + values[ends - 1]

    server, state = cells.field("server"), cells.field("termination")
    has_server = ~as_numpy(pc.ends_with(server, ">"))
    dropped = (wait < 0) | (connect < 0)
    if not has_server.all():
        in_queue = as_numpy(pc.match_substring_regex(state, "^.Q"))
        # With every server down, a backend turns requests away. A frontend with no backend names itself.
        own_name = pc.binary_join_element_wise(pc.utf8_rtrim(cells.field("frontend"), "~"), "<NOSRV>", "/")
        turned_away = as_numpy(pc.and_not(pc.match_substring_regex(state, "^[Ss]C"), pc.equal(server, own_name)))
        is_by_server = cells.layout.columns["device"] == "server"
        cells.set_aside(reasons.NO_SERVER, ~has_server & (~(in_queue | turned_away) | is_by_server), "device", server)

    # Each timer is rounded on its own, so the parts can outrun the total by a millisecond.
    start = arrival + wait
    arrival, start = (
        np.where(each - end <= 2 * _MILLISECOND, np.minimum(each, end), each) for each in (arrival, start)
    )
    start = np.where(dropped, NONE, start)
    visits = in_order(cells, arrival, start, end, dropped) | cells.identities(is_a_job=True)
    used = cells.account(visits)
    cells.remark(
        "Requests logged before they ended (option logasap): {}. Their service times leave out sending the reply.",
        used & as_numpy(pc.match_substring(cells.field("timers"), "+")),
    )
    yield take(visits, used)


def _integers(text: pa.Array) -> Array:
    return as_numpy(text.cast(pa.int64()))
