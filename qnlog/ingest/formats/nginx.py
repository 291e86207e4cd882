"""nginx access logs, as text or JSON lines. The timestamp marks a request's end."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NONE, SECOND, Array, Rows, only, take
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.lines import field_splits, fields_of, holding
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.nginx_format import ADDRESS, COMBINED, guess_log_format, pattern_of
from qnlog.ingest.log import SYSTEM, Shape, Trait
from qnlog.ingest.parse.values import among_distinct, as_durations, as_numpy
from qnlog.ingest.parse.vocabulary import USUAL_COLUMNS, plain
from qnlog.ingest.shapes.replies import (
    SERVER_ERROR,
    failures_among,
    set_upgrades_aside,
    usual_time_in,
    were_turned_away,
)
from qnlog.ingest.shapes.visits import requests
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.deferred import Deferred
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.layout import Layout, columns_for, require
from qnlog.ingest.table.raw_table import Table, read_all
from qnlog.options import Options
from qnlog.thresholds import MIN_SAMPLE

_OWN_DEVICE = "nginx"
_BETWEEN_TRIES = ", | : "
NGINX_COLUMNS = {
    "completion": ["msec", "timeiso8601", "timelocal", *USUAL_COLUMNS["timestamp"]],
    "duration": ["requesttime", "reqtime", "rt", "duration"],
    "device": ["upstreamaddr", "upstream"],
    "upstream_time": ["upstreamresponsetime", "upstreamtime", "urt", "apptime"],
    "status": ["status"],
    "upstream_status": ["upstreamstatus", "us"],
    "class": [],
    "user": [],
}


def _recognizes(head: str) -> bool:
    return not head.lstrip().startswith("{") and bool(re.search(pattern_of(COMBINED, is_whole=False), head, re.M))


def _claims(table: Table, is_forced: bool) -> Table | None:
    names = set(map(plain, table.column_names))
    own = {"timelocal", "timeiso8601", "msec", "upstreamresponsetime", "remoteaddr", "bodybytessent"}
    is_timed = not names.isdisjoint(("requesttime", "reqtime"))
    is_request = not own.isdisjoint(names) or (
        "status" in names and not names.isdisjoint(("uri", "req", "request", "requesturi"))
    )
    is_own = table.format in ("json", "ltsv") and is_timed and is_request
    return replace(table, format="nginx") if is_own or is_forced else None


def _open(file: TextFile, name: str, options: Options) -> Table:
    log_format, guesses = options.log_format, []
    if log_format is None:
        log_format = guess_log_format(file.head, name)
        guesses.append(f"The log_format was taken to be: {log_format}. --log-format gives your own.")
    pattern = pattern_of(log_format)
    splits = partial(
        field_splits, file, name, pattern, is_entry=partial(holding, '] "') if file.has_other_lines else None
    )
    table = Table(name, "nginx", fields_of(pattern), partial(read_all, splits), "line", splits=splits)
    return replace(table, guesses=tuple(guesses), log_format=log_format)


def _lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    given = {"completion" if role == "timestamp" else role: column for role, column in given.items()}
    columns = columns_for(table, given, NGINX_COLUMNS)
    require(table, columns, ["completion"], "Log $msec")
    require(table, columns, ["duration"], "Log $request_time")
    if "upstream_time" not in columns and "device" not in given:
        columns.pop("device", None)
    layout = Layout(
        Shape.VISIT,
        columns,
        device=_OWN_DEVICE,
        unit=None if _is_foreign(table, columns["duration"]) else SECOND,
        truncates=True,
        traits=Trait.SHOWS_FAILURES if "status" in columns else Trait.NONE,
        are_web_requests=True,
    )
    upstreams = None
    if "upstream_time" in columns and plain(columns.get("device", "")) in NGINX_COLUMNS["device"]:
        upstreams = Deferred(partial(_addresses_in, columns["device"]), table)
    return Decoder(layout, partial(_decode, usual=usual_time_in(table, layout), upstreams=upstreams))


def _is_foreign(table: Table, duration: str) -> bool:
    """nginx always writes three decimals. Other servers use its labels for whole numbers in some finer unit."""
    if table.log_format and duration == "request_time":
        # No other line matches the pattern.
        return False
    lengths = table.first_rows([duration])[duration]
    return bool(matching(lengths, r"[1-9]\d*").sum() >= MIN_SAMPLE and not matching(lengths, r".*\..*").any())


def _addresses_in(column: str, table: Table) -> list[str]:
    tried = _listed(table.first_rows([column])[column])[0]
    return [each for each in pc.unique(tried).to_pylist() if re.fullmatch(ADDRESS, each)]


def _decode(cells: Cells, usual: Callable[[], float], upstreams: Callable[[], list[str]] | None) -> Iterator[Rows]:
    """`upstreams` gives the addresses in the first lines, where addresses are the devices."""
    status = cells.encoded("status")
    set_upgrades_aside(cells, status)
    failed = matching(status, SERVER_ERROR)
    # With no server up, nginx logs the name of their group.
    found_none = matching(status, "502") & ~cells.blank("device") & ~cells.matches("device", f".*({ADDRESS})")
    found_none &= upstreams is not None
    lasts = cells.durations()
    visits = requests(
        cells, matching(status, "499") | found_none | were_turned_away(failed, status, lasts, usual), lasts
    )
    whole = visits | cells.identities(
        pa.repeat(SYSTEM, cells.size) if cells.has("upstream_time") else None, is_a_job=True
    )
    used = cells.account(whole)
    cells.note_names(whole, used, failed)
    yield only(whole, used)
    yield failures_among(whole, failed & used)
    if not cells.has("upstream_time"):
        return
    known = upstreams() if upstreams and found_none.any() else []
    if len(known) == 1 and (own := found_none & used).any():
        yield take(whole, own) | {"device": cells.devices(pa.repeat(known[0], int(own.sum())))}
    used &= ~(found_none & bool(known))
    request, names, tried, later, refused = _tries(cells, used)
    tries = take(whole, request)
    tries["end"] = np.maximum(tries["end"] - later, tries["arrival"] + tried)
    is_last = np.append(request[1:] != request[:-1], True)[: len(request)]
    dropped = np.where(is_last, tries["dropped"], refused)
    yield tries | {"arrival": tries["end"] - tried, "device": cells.devices(names), "dropped": dropped}
    used[request] = False
    if used.any():
        yield take(whole, used) | {"device": cells.devices(pa.repeat(_OWN_DEVICE, int(used.sum())))}


def _tries(cells: Cells, used: Array) -> tuple[Array, pa.Array, Array, Array, Array]:
    """For each upstream tried: its request's row, its name, its time, the time of the tries after it, and whether it
    was refused."""
    counts = _listed(cells.encoded("upstream_time"))[2]
    request, ends = np.repeat(np.arange(cells.size), counts), np.cumsum(counts)
    nth = np.arange(len(request)) - (ends - counts)[request]

    def by_try(role: str) -> pa.Array:
        """A column with one value, such as $host, stands for every try."""
        items, firsts, own_counts = _listed(cells.encoded(role))
        return pa.DictionaryArray.from_arrays(firsts[request] + np.minimum(nth, own_counts[request] - 1), items)

    tried, names = as_durations(by_try("upstream_time"), cells.layout.unit_of("upstream_time")), by_try("device")
    # A try that was broken off has no time, and still went to its upstream.
    kept = used[request] & ((tried != NONE) | matching(names, ADDRESS))
    refused = matching(by_try("upstream_status"), "502") if cells.has("upstream_status") else tried <= 0
    named = pc.if_else(pc.is_in(names.dictionary, pa.array(["", "-"])), "upstream", names.dictionary)
    so_far = np.cumsum(tried := tried.clip(0))
    return (
        request[kept],
        pa.DictionaryArray.from_arrays(as_numpy(names.indices)[kept], named),
        tried[kept],
        (so_far[ends[request] - 1] - so_far)[kept],
        refused[kept],
    )


def _listed(column: pa.Array) -> tuple[pa.Array, Array, Array]:
    """The items of its distinct lists; and for each row, the place of its first item, and how many it has."""
    values, rows = among_distinct(column)
    lists = pc.split_pattern_regex(values, _BETWEEN_TRIES)
    offsets = as_numpy(lists.offsets)
    return lists.flatten(), offsets[rows], np.diff(offsets)[rows]


FORMAT = Format(
    "nginx",
    _lay_out,
    TextReader(_recognizes, _open, knows_syntax=lambda text: "$" in text or "%" not in text, may_be_described=True),
    _claims,
    NGINX_COLUMNS,
    Trait.TIMED_FROM_OUTSIDE,
)
