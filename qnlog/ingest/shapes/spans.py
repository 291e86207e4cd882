"""A span a row, from a table or a tracer's own JSON."""

from collections.abc import Iterator, Mapping
from datetime import UTC
from enum import IntEnum
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.numbering import Numbering
from qnlog.engine.rows import NONE, SECOND, Array, Rows, begins_run, mixed, only, size
from qnlog.formatting import same_name
from qnlog.ingest.log import Shape, Trait
from qnlog.ingest.parse.ids import as_ids
from qnlog.ingest.parse.timestamps import RoundedTimeError, TimeParser
from qnlog.ingest.parse.values import as_floats, as_text, distinct, is_blank, map_names
from qnlog.ingest.parse.vocabulary import SPAN_COLUMNS, USUAL_COLUMNS, plain, split_unit
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.filters import POD_NAME, renamed
from qnlog.ingest.table.layout import Layout, columns_for, find_column, require
from qnlog.ingest.table.raw_table import Table

NO_PARENT = -1
_MEANS_NO_PARENT = r"(?i)root|0+|-1"


class Side(IntEnum):
    """The last two are never logged. They stand in for the callee's span of a call that has none."""

    UNSTATED = 0
    INNER = 1
    SERVER = 2
    CLIENT = 3
    DETACHED = 4  # It follows from its parent, which does not wait for it.
    UNTRACED = 5
    UNSERVED = 6


class Status(IntEnum):
    OK = 0
    ERROR = 1
    TIMEOUT = 2


# The numbers are OTLP's.
_KINDS = {
    Side.INNER: ("internal", "1", "producer", "4"),
    Side.SERVER: ("server", "2"),
    Side.CLIENT: ("client", "3"),
    Side.DETACHED: ("detached", "consumer", "5"),
}
_SIDES = {kind: side for side, kinds in _KINDS.items() for kind in kinds}
_ERROR = r"(?i)2|true|5\d\d|.*(error|fail|exception).*"
_TIMEOUT = r"(?i).*(time.?out|timed.out|deadline|cancel).*"
# The attributes that name a callee in OpenTelemetry's conventions, old and new, the most telling first.
PEER_KEYS = (
    *("service.peer.name", "peer.service", "db.system.name", "db.system", "db.type", "messaging.system"),
    *("server.address", "net.peer.name", "peer.hostname", "http.host", "rpc.service"),
    *("network.peer.address", "net.sock.peer.addr", "net.peer.ip", "peer.ipv4", "peer.address"),
)


def recognizes(table: Table, mapped: Mapping[str, str]) -> bool:
    given = {role: found for role, column in mapped.items() if (found := find_column(table, column))}
    has_events = "event" in given or any(plain(name) in USUAL_COLUMNS["event"][:4] for name in table.column_names)
    return columns_for(table, given, SPAN_COLUMNS).keys() >= {"job_id", "span_id", "parent_id"} and not has_events


def lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    given = {"start" if role in ("arrival", "timestamp") else role: column for role, column in given.items()}
    columns, guesses, unit = columns_for(table, given, SPAN_COLUMNS), [], None
    if "device" not in columns and (
        nested := [each for each in table.column_names if plain(each).endswith("servicename")]
    ):
        columns["device"] = nested[0]
    require(table, columns, ["job_id", "span_id", "parent_id", "start"], "Add one")
    if "completion" in columns and "duration" not in given:
        columns.pop("duration", None)
    else:
        columns.pop("completion", None)
        require(table, columns, ["duration"], "Add one, or an end time")
        unit = None if split_unit(columns["duration"])[1] else _unit_that_nests(table, columns)
    are_pods = "device" not in given and "pod" in plain(columns.get("device", ""))
    if are_pods:
        name = columns["device"]
        guesses.append(f'Pods in "{name}" were grouped into services; --map device={name} keeps them apart.')
    peers = [columns["peer"]] if "peer" in columns else _peer_columns(table)
    traits = Trait.SHOWS_FAILURES if "outcome" in columns else Trait.NONE
    layout = Layout(Shape.SPAN, columns, guesses, "service", unit, extras=tuple(peers), traits=traits)
    return Decoder(layout, partial(_decode, are_pods=are_pods))


def _peer_columns(table: Table) -> list[str]:
    """An export may put a prefix before each attribute's name."""
    return [name for key in PEER_KEYS for name in table.column_names if plain(name).endswith(plain(key))]


# Some children follow their parents; but in a unit a thousand times too small, almost none begins inside.
_MIN_SHARE_NESTED = 0.3


def _unit_that_nests(table: Table, columns: Mapping[str, str]) -> int | None:
    """Tracers write bare durations in any unit. It is the least in which spans begin inside their parents."""
    sample = table.first_rows([columns[role] for role in ("job_id", "span_id", "parent_id", "start", "duration")])
    trace = as_ids(sample[columns["job_id"]])
    span, parent = (mixed(trace, as_ids(sample[columns[role]])) for role in ("span_id", "parent_id"))
    try:
        start = TimeParser(UTC, lambda: True, split_unit(columns["start"])[1]).parse(sample[columns["start"]])
    except RoundedTimeError:
        return None
    if not len(span) or pa.types.is_duration(sample[columns["duration"]].type):
        return None
    order = np.argsort(span)
    above = order[np.searchsorted(span[order], parent).clip(max=len(span) - 1)]
    is_later = (span[above] == parent) & (start > start[above]) & (start[above] > NONE // 2)
    delay, length = (start - start[above])[is_later], as_floats(sample[columns["duration"]])[above][is_later]
    units = (1, 10**3, 10**6, SECOND) if is_later.any() else ()
    return next((unit for unit in units if (delay <= length * unit).mean() > _MIN_SHARE_NESTED), None)


def _decode(cells: Cells, are_pods: bool) -> Iterator[Rows]:
    begin = cells.required_times("start")
    if cells.has("duration"):
        lasts = cells.durations()
        cells.set_aside(reasons.BAD_DURATION, lasts == NONE, "duration")
        end = begin + lasts
    else:
        end = cells.required_times("completion")
        cells.set_aside(reasons.OUT_OF_ORDER, end < begin, "completion")
    trace, span, parent = (cells.ids(role) for role in ("job_id", "span_id", "parent_id"))
    cells.set_aside(reasons.MISSING_ID, (trace == NONE) | (span == NONE), "span_id")
    means_none = cells.matches("parent_id", _MEANS_NO_PARENT) & ~((parent == 0) & (span == 0).any())
    parent = np.where(means_none | (parent == span), NONE, parent)

    names = cells.column("device")
    if are_pods:
        pods = as_text(names).dictionary_encode()
        names = pa.array(renamed(pods.dictionary.to_pylist(), {POD_NAME: r"\1"})).take(pods.indices)
    side = map_names(cells.column("span_kind"), _sides, np.int8)
    peers, is_error = _peers(cells, side == Side.CLIENT), cells.matches("outcome", _ERROR)
    status = np.where(cells.matches("outcome", _TIMEOUT), Status.TIMEOUT, is_error * Status.ERROR).astype(np.int8)
    rows = {
        "job": trace,
        "span": span,
        "parent": parent,
        "begin": begin,
        "end": end,
        "device": cells.devices(names if cells.has("device") else None),
        "side": side,
        "status": status,
        "instance": _named_ids(cells, cells.text("instance")),
        "peer": _named_ids(cells, peers),
        "operation": cells.ids("class"),
        "rate": cells.numbers("sample_rate"),
        "user": cells.ids("user"),
        "job_class": cells.classes(among=(parent == NONE) & cells.wanted),
        "wanted": cells.wanted,
        "place": cells.places,
    }
    used = cells.account(rows)
    # A server's span whose caller, such as a load balancer, is not traced may turn out to be the top of its trace.
    may_be_top = used & cells.wanted & (side == Side.SERVER) & (parent != NONE) & (rows_of_parents(rows) == NO_PARENT)
    _name_operations(cells, rows["operation"], np.flatnonzero(may_be_top))
    yield only(rows, used)


def rows_of_parents(spans: Rows) -> Array:
    """Returns for each span the first row that has its parent's id, or NO_PARENT."""
    numbering = Numbering.with_room(2 * size(spans))
    own, wanted = (numbering.numbers(mixed(spans["job"], spans[name])) for name in ("span", "parent"))
    # Ids are numbered as they are first met, so those that no span has come last.
    firsts = np.flatnonzero(begins_run(np.maximum.accumulate(own)))
    found = np.append(firsts, NO_PARENT).take(wanted, mode="clip")
    return np.where(spans["parent"] == NONE, NO_PARENT, found)


def _name_operations(cells: Cells, operation: Array, rows: Array) -> None:
    ids, firsts = np.unique(operation[rows], return_index=True)
    names = as_text(cells.column("class").take(rows[firsts])).to_pylist()
    cells.log.name_operations(dict(zip(ids.tolist(), map(same_name, names), strict=True)))


def _peers(cells: Cells, is_client: Array) -> pa.Array:
    """The first of the columns that names each client's callee."""
    peers = pa.repeat("", cells.size)
    for name in cells.layout.extras:
        peers = pc.if_else(pa.array(is_client & is_blank(peers)), as_text(cells.field(name)), peers)
    return peers


def _named_ids(cells: Cells, names: pa.Array) -> Array:
    values, rows = distinct(names)
    ids = as_ids(values)
    cells.log.name_servers(
        {key: name for key, name in zip(ids.tolist(), values.to_pylist(), strict=True) if key != NONE}
    )
    return np.broadcast_to(ids, len(rows)) if len(ids) == 1 else ids[rows]


def _sides(kinds: list[str]) -> list[int]:
    return [_SIDES.get(plain(kind).removeprefix("spankind"), Side.UNSTATED) for kind in kinds]
