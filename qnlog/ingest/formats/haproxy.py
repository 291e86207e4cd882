"""HAProxy's lines, after any prefix: the usual ones, clf, those of a `log-format`, and its timers as JSON."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NONE, Array, Rows, take
from qnlog.errors import QnlogError
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.lines import field_splits, fields_of, holding
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.haproxy_format import CLF, PATH, is_own_syntax, pattern_of
from qnlog.ingest.log import Shape, Trait
from qnlog.ingest.parse.values import as_numpy, as_text, split_numbers, to_nanoseconds
from qnlog.ingest.parse.vocabulary import MILLISECOND
from qnlog.ingest.shapes.replies import SERVER_ERROR, count_by_replica, failures_among, set_upgrades_aside
from qnlog.ingest.shapes.visits import in_order
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.layout import Layout, require
from qnlog.ingest.table.raw_table import Split, Table, read_all
from qnlog.options import Options

_DATE = r"\[(?P<date>\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d)\.(?P<millis>\d{3})\]"
# An HTTP line has five timers and a status, and a TCP line three timers and none. A unique id often follows the date.
_LINE = (
    rf"{_DATE} (?:\[\S*\] )?(?P<frontend>\S+) (?P<server>(?P<backend>[^\s/]+)/\S+) "
    r"(?P<timers>-?\d{1,10}/-?\d{1,10}/(?:-?\d{1,10}/-?\d{1,10}/)?\+?\d{1,10}) "
    r"(?:(?P<status>-?\d+) \+?\d+ \S+ \S+|\+?\d+) (?P<termination>[A-Za-z-]{2}(?:[A-Za-z-]{2})?) "
    r"(?:\d+/\d+/\d+/\d+/(?P<counters>\+?\d+ \d+/\d+))?"
)
_REQUEST = rf'(?:[^"]*"{PATH})?'
_CLIENT = r"(?P<client>\S+):\d+ "
_CLF_LINE = r'\] ".*" -?\d+ \+?\d+ "-?" "-?" \d+ \d{3} "\S+" "\S+" "\S+"( -?\d+){4} \+?\d+ \S{4} '
# The usual keys, where a `log-format` writes JSON. A timer's letter case matters.
_KEYS = {
    "date": ("timestamp", "time", "date", "accept_date", "request_date"),
    "backend": ("backend", "backend_name"),
    "server_name": ("server_name", "server"),
    "frontend": ("frontend", "frontend_name"),
    "status": ("status", "status_code"),
    "termination": ("termination", "termination_state"),
    **{name: (name,) for name in ("TR", "millis", "timers", "counters", "retries", "srv_queue", "backend_queue")},
    **{timer: (timer, timer.lower()) for timer in ("Tq", "Tw", "Tc", "Ta", "Tt")},
}
_ROLES = ("date", "backend", "status")
_NO_QUEUE = r"\S+ 0/0"


@dataclass(frozen=True)
class _Fields:
    """`names` are the table's own. `backends` have servers. Where `never_queues`, Tw is a handshake."""

    names: dict[str, str]
    backends: list[str]
    never_queues: bool

    def text(self, cells: Cells, field: str) -> pa.Array:
        return as_text(cells.field(self.names[field])) if field in self.names else pa.repeat("", cells.size)


def _recognizes(head: str) -> bool:
    """Not from a JSON line, whose message may quote one."""
    return not head.lstrip().startswith("{") and bool(re.search(_LINE, head) or re.search(_CLF_LINE, head[:10_000]))


def _open(file: TextFile, name: str, options: Options) -> Table:
    log_format = options.log_format if options.log_format and is_own_syntax(options.log_format) else None
    if log_format or (not re.search(_LINE, file.head) and re.search(_CLF_LINE, file.head[:10_000])):
        pattern = pattern_of(log_format or CLF.replace('"" ""', "%[referer] %[agent]"))
        own = partial(field_splits, file, name, pattern, is_entry=partial(holding, " HTTP/"))
        return Table(
            name, "haproxy", fields_of(pattern), partial(read_all, own), "line", splits=own, log_format=log_format
        )

    def splits(columns: list[str]) -> Iterator[Split]:
        before = _CLIENT if "client" in columns else ""
        after = _REQUEST if {"method", "path"} & set(columns) else ""
        return field_splits(file, name, before + _LINE + after, columns, _is_entry)

    return Table(
        name, "haproxy", fields_of(_CLIENT + _LINE + _REQUEST), partial(read_all, splits), "line", splits=splits
    )


def _is_entry(lines: pa.Array) -> Array:
    """Notices and other programs' lines have no date in brackets, and a failed handshake has `frontend/bind:`."""
    return as_numpy(pc.and_not(*(pc.match_substring_regex(lines, each) for each in (_DATE, rf"{_DATE} \S+: "))))


def _names_in(table: Table) -> dict[str, str]:
    by_last_key = {name.rpartition(".")[2]: name for name in reversed(table.column_names)}
    found = {field: [by_last_key[key] for key in keys if key in by_last_key] for field, keys in _KEYS.items()}
    return {field: names[0] for field, names in found.items() if names}


def _claims(table: Table, is_forced: bool) -> Table | None:
    names = _names_in(table)
    is_own = is_forced or ("Tw" in names and ("Ta" in names or "Tt" in names))
    return replace(table, format="haproxy") if is_own and table.format in ("json", "ltsv") else None


def _lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    names = _names_in(table)
    columns = {
        role: names[field]
        for role, field in zip(("timestamp", "device", "status"), _ROLES, strict=True)
        if field in names
    }
    columns |= {role: given[role] for role in ("timestamp", "device", "class", "user") if role in given}
    require(table, columns, ["timestamp"], "Log %tr")
    if not names.keys() & {"timers", "Ta", "Tt"}:
        raise QnlogError(f"{table.name} has no Ta or Tt, and so no durations. Add %Ta to its log-format.")
    backends, never_queues = [], False
    if "timers" in names:
        first = table.first_rows(["server", "backend", "timers", "counters"])
        backends = pc.unique(first["backend"].filter(pc.invert(pc.ends_with(first["server"], ">")))).to_pylist()
        has_waited = matching(first["timers"], r"(-?\d+/[1-9]\d*/[^/]*/|[1-9]\d*/)[^/]*/[^/]*")
        never_queues = bool(matching(first["counters"], _NO_QUEUE).all() and has_waited.sum() > len(has_waited) / 2)
    layout = Layout(Shape.VISIT, columns, device="backend", extras=tuple(names.values()))
    return Decoder(layout, partial(_decode, fields=_Fields(names, backends, never_queues)))


def _timers(cells: Cells, fields: _Fields) -> tuple[Array, Array, Array, Array]:
    """The time to receive the request, in the queue, to connect, and in all. NONE where it is not logged."""
    if "timers" in fields.names:
        timers = pc.split_pattern(cells.field("timers"), "/")
        values, ends = _integers(pc.utf8_ltrim(timers.flatten(), "+")) * MILLISECOND, as_numpy(timers.offsets)[1:]
        is_http = as_numpy(pc.list_value_length(timers)) == 5
        wait, connect = (values[ends - 3 - is_http + offset] for offset in (0, 1))
        return np.where(is_http, values[(ends - 5).clip(0)], 0), wait, connect, values[ends - 1]
    # Ta runs from the request's first byte, and Tt from the connection's.
    own = ("TR", "Tw", "Tc", "Ta") if "Ta" in fields.names else ("Tq", "Tw", "Tc", "Tt")
    request, wait, connect, total = (
        to_nanoseconds(*split_numbers(fields.text(cells, each)), MILLISECOND) for each in own
    )
    cells.set_aside(reasons.NOT_A_REQUEST, total < 0, "timestamp")
    return request, wait, np.where(connect == NONE, 0, connect), total


def _decode(cells: Cells, fields: _Fields) -> Iterator[Rows]:
    has_millis = "millis" in fields.names and not cells.matches("timestamp", r".*\.\d+").any()
    timestamp = cells.times("timestamp", fraction=("millis", "ms") if has_millis else None)
    request, wait, connect, total = _timers(cells, fields)
    arrival, end, state = timestamp + request.clip(0), timestamp + total, fields.text(cells, "termination")
    dropped = (wait < 0) & (wait != NONE) | (connect < 0)
    cells.set_aside(reasons.REDIRECTED, matching(state, "LC.*"), "status")
    _set_aside_unserved(cells, fields, state)
    set_upgrades_aside(cells, cells.column("status"))

    start = arrival + wait.clip(0)
    if "counters" in fields.names:
        # A try that failed is counted into Tw, though the request was at a server.
        is_retried = matching(cells.field("counters"), r"(\+\d+|[1-9]\d*) 0/0")
        start = np.where(is_retried, arrival, start)
        arrival = start if fields.never_queues else arrival
    # Each timer is rounded on its own, so the parts can outrun the total by a millisecond.
    arrival, start = (np.where(each - end <= 2 * MILLISECOND, np.minimum(each, end), each) for each in (arrival, start))
    start = np.where(dropped | (wait == NONE), NONE, start)
    visits = in_order(cells, arrival, start, end, dropped) | cells.identities(is_a_job=True)
    used, failed = cells.account(visits), cells.matches("status", SERVER_ERROR)
    cells.note_names(visits, used, failed)
    total_field = next(each for each in ("timers", "Ta", "Tt") if each in fields.names)
    cells.remark(
        "Requests logged before they ended (option logasap): {}. Their service times leave out sending the reply.",
        used & as_numpy(pc.match_substring(fields.text(cells, total_field), "+")),
    )
    if fields.names.keys() >= {"backend", "server_name"}:
        count_by_replica(cells, fields.text(cells, "backend"), fields.text(cells, "server_name"), end, used & ~dropped)
    yield take(visits, used)
    yield failures_among(visits, used & failed)


def _set_aside_unserved(cells: Cells, fields: _Fields, state: pa.Array) -> None:
    """Requests that reached no server, unless they gave up in a queue or were turned away by a backend."""
    server = fields.text(cells, "server_name")
    if not (lacks_server := as_numpy(pc.ends_with(server, ">"))).any():
        return
    backend = fields.text(cells, "backend")
    # A frontend with no backend names itself, and so does a listen section, which has servers.
    is_frontend = pc.equal(backend, pc.utf8_rtrim(fields.text(cells, "frontend"), "~"))
    is_frontend = as_numpy(pc.and_not(is_frontend, pc.is_in(backend, pa.array(fields.backends, pa.string()))))
    is_drop = matching(state, ".Q.*") | matching(state, "[Ss]C.*") & ~is_frontend
    is_by_server = cells.layout.columns.get("device") == fields.names["server_name"]
    cells.set_aside(reasons.NO_SERVER, lacks_server & (~is_drop | is_by_server), "device", server)


def _integers(text: pa.Array) -> Array:
    return as_numpy(text.cast(pa.int64()))


FORMAT = Format(
    "haproxy",
    _lay_out,
    TextReader(_recognizes, _open, knows_syntax=is_own_syntax),
    _claims,
    traits=Trait.SHOWS_FAILURES | Trait.TIMES_ITS_QUEUE,
)
