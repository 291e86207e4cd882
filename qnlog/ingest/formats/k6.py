"""k6's `--out json` and `--out csv`: a line for each point of each metric. A request's is stamped at its end."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import NONE, SECOND, Array, Rows, take
from qnlog.ingest.formats.format import Format
from qnlog.ingest.log import LOAD_TEST, Shape
from qnlog.ingest.naming.routes import labels
from qnlog.ingest.naming.tally import Naming
from qnlog.ingest.parse.values import as_durations, as_floats
from qnlog.ingest.parse.vocabulary import MILLISECOND
from qnlog.ingest.shapes.replies import NEVER_SENT, failures_among, users_between, usual_time, were_rejected
from qnlog.ingest.shapes.visits import requests
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.layout import Layout, columns_for, require
from qnlog.ingest.table.raw_table import Table

_COLUMNS = {
    "completion": ["datatime", "timestamp"],
    "duration": ["datavalue", "metricvalue"],
    "metric": ["metric", "metricname"],
    "status": ["datatagsstatus", "status"],
    "expected": ["datatagsexpectedresponse", "expectedresponse"],
    "error": ["datatagserror", "error"],
    "device": [],
    "class": [],
}
# A request's name is its URL, unless the script gave it one.
_TAGS = {"name": ["datatagsname", "name"], "method": ["datatagsmethod", "method"]}
_REQUESTS = "(http|grpc)_req_duration"


def _claims(table: Table, is_forced: bool) -> Table | None:
    names = set(table.column_names)
    is_own = names >= {"metric", "type", "data.time", "data.value"} or names >= {"metric_name", "metric_value", "check"}
    return replace(table, format="k6") if is_own or is_forced else None


def _lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    columns = columns_for(table, given, _COLUMNS)
    require(table, columns, ["completion", "duration", "metric"], "Run k6 with --out json=FILE")
    first = table.first_rows([columns[role] for role in ("duration", "metric", "status") if role in columns])
    is_other = ~matching(first[columns["metric"]], _REQUESTS)
    is_other |= _is_unexpected(first[columns["metric"]], first[columns["status"]]) if "status" in columns else False
    usual = usual_time(as_durations(first[columns["duration"]], MILLISECOND), is_other)
    tags = columns_for(table, {}, _TAGS)
    naming = Naming(tuple(tags.values()), labels) if "name" in tags else None
    layout = Layout(Shape.VISIT, columns, device="server", unit=MILLISECOND, truncates=True, naming=naming)
    return Decoder(layout, partial(_decode, usual=usual))


def _is_unexpected(metric: pa.Array, status: pa.Array) -> Array:
    """Where the log does not say what was expected, k6 expects 200 to 399 of HTTP. In gRPC, 0 is OK."""
    return np.where(matching(metric, "grpc.*"), matching(status, r"[1-9]\d?"), matching(status, r"0|[45]\d\d"))


def _decode(cells: Cells, usual: float) -> Iterator[Rows]:
    # The line that declares a metric has no time.
    is_point = ~cells.blank("completion")
    # An iteration that found no free user is a request that was due, and never served.
    is_dropped = cells.matches("metric", "dropped_iterations")
    cells.set_aside(reasons.OTHER_RECORD, ~((cells.matches("metric", _REQUESTS) | is_dropped) & is_point), "metric")
    cells.set_aside(reasons.NO_SERVER, cells.matches("error", NEVER_SENT), "error")
    unexpected = _is_unexpected(cells.column("metric"), cells.column("status"))
    failed = np.where(cells.blank("expected"), unexpected, cells.matches("expected", "(?i)false"))
    lasts = np.where(is_dropped, 0, cells.durations())
    visits = requests(cells, is_dropped | were_rejected(failed, cells.column("status"), lasts, usual), lasts)
    visits |= cells.identities(is_a_job=True)
    used = cells.account(visits)
    cells.note_names(visits, used, failed)
    yield take(visits, used)
    yield failures_among(visits, failed & used)
    # k6 logs its users once a second.
    counts_users = cells.matches("metric", "vus") & is_point & (lasts != NONE)
    at = visits["end"][counts_users]
    yield users_between(at - SECOND, at, as_floats(cells.column("duration"))[counts_users])


FORMAT = Format("k6", _lay_out, claims=_claims, columns=_COLUMNS, traits=LOAD_TEST)
