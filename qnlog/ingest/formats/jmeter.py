"""JMeter's results, as CSV or XML."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow.compute as pc

from qnlog.engine.rows import Rows, mixed, take
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.jmeter_nesting import (
    JMETER_COLUMNS,
    SUB_RESULT_SUFFIX,
    TRANSACTION,
    URL,
    Nesting,
    batch_length,
    find_nesting,
    first_samples,
    is_in,
    timestamp_marks_end,
)
from qnlog.ingest.formats.jmeter_xml import open_xml, recognizes_xml
from qnlog.ingest.log import LOAD_TEST, Shape, Trait
from qnlog.ingest.naming.routes import labels
from qnlog.ingest.naming.tally import Naming
from qnlog.ingest.parse.values import as_numpy
from qnlog.ingest.parse.vocabulary import MILLISECOND, plain
from qnlog.ingest.shapes.replies import (
    MAX_JOBS_IN_A_SUMMARY,
    NEVER_SENT,
    failures_among,
    spread_out,
    usual_time,
    were_rejected,
)
from qnlog.ingest.shapes.visits import requests
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.layout import Layout, columns_for, require
from qnlog.ingest.table.raw_table import Table
from qnlog.thresholds import NEARLY_ALL

_DEFAULT_HEADER = (  # noqa: SIM905
    "timeStamp elapsed label responseCode responseMessage threadName dataType success failureMessage bytes sentBytes "
    "grpThreads allThreads URL Latency IdleTime Connect"
).split()


def _claims(table: Table, is_forced: bool) -> Table | None:
    if table.has_header:
        names = set(map(plain, table.column_names))
        is_own = names >= {"timestamp", "elapsed", "label"} and names & {"threadname", "responsecode", "success"}
        return replace(table, format="jmeter") if is_own or is_forced else None
    width = len(table.column_names)
    sample = table.first_rows(["1", "2", "8"]) if width >= 8 else {}
    forms = zip(sample.values(), (r"\d{13}", r"\d+", "true|false"), strict=False)
    if not (is_forced or (sample and all(matching(column, form).mean() > NEARLY_ALL for column, form in forms))):
        return None
    # The columns after the eighth differ between versions.
    names_known = _DEFAULT_HEADER if width == len(_DEFAULT_HEADER) else _DEFAULT_HEADER[:8]
    named = [*names_known, *table.column_names[len(names_known) :]][:width]
    return replace(table.with_names(named, "There is no header, so JMeter's default one was used."), format="jmeter")


def _lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    told = next((role for role in ("arrival", "start", "completion") if role in given), None)
    columns = columns_for(table, {"timestamp": given[told], **given} if told else given, JMETER_COLUMNS)
    require(table, columns, ["timestamp", "duration"], "Save JMeter's default columns")
    sample = first_samples(table, columns)
    # A summary's stamp is the end of its last sample, and its elapsed time the sum of them all.
    is_summary = bool(len(sample["count"])) and (sample["count"] > 1).mean() > 0.5
    marks_end = told == "completion" if told else is_summary or timestamp_marks_end(sample)
    timestamp, role = columns.pop("timestamp"), "completion" if marks_end else "arrival"
    guesses = [] if told else [f'"{timestamp}" was taken to mark the {"end" if marks_end else "start"} of each sample.']
    naming = Naming((columns["class"],), labels) if "class" in columns else None
    layout = Layout(Shape.VISIT, {role: timestamp, **columns}, guesses, "server", MILLISECOND, naming=naming)
    if is_summary:
        layout.columns.pop("user", None)
        guesses.append("Each row stands for SampleCount samples, which were spread over the time since the one before.")
        return Decoder(
            replace(layout, traits=Trait.SUMMARIZED), partial(_decode_summaries, length=batch_length(sample))
        )
    nesting = find_nesting(sample, marks_end, "message" in columns)
    return Decoder(layout, partial(_decode, nesting=nesting, usual=usual_time(sample["lasts"], sample["failed"])))


def _decode(cells: Cells, nesting: Nesting, usual: float) -> Iterator[Rows]:
    label = cells.text("class")
    is_transaction = cells.matches("message", TRANSACTION) & ~is_in(label, nesting.alone) | is_in(
        label, nesting.containers
    )
    cells.set_aside(reasons.TRANSACTION, is_transaction, "class")
    if nesting.parts:
        is_unseen = matching(label, URL) & ~is_in(label, nesting.wholes) & nesting.parts_are_urls
        cells.set_aside(reasons.SUB_RESULT, is_in(label, nesting.parts) | is_unseen, "class")
    while nesting.with_parts and pc.match_substring_regex(label, SUB_RESULT_SUFFIX).true_count:
        has_suffix = as_numpy(pc.match_substring_regex(label, SUB_RESULT_SUFFIX))
        label = pc.replace_substring_regex(label, SUB_RESULT_SUFFIX, "")
        cells.set_aside(reasons.SUB_RESULT, has_suffix & is_in(label, nesting.with_parts), "class")

    failed, lasts = cells.matches("status", "(?i)false"), cells.durations()
    cells.set_aside(reasons.NO_SERVER, failed & cells.matches("code", NEVER_SENT), "code")
    rejected = were_rejected(failed, cells.column("code"), lasts, usual)
    visits = requests(cells, rejected, lasts) | cells.identities(is_a_job=True)
    if cells.has("host") and cells.has("user"):
        visits["user"] = mixed(visits["user"], cells.ids("host")) >> 1
    used = cells.account(visits)
    cells.note_names(visits, used, failed)
    yield take(visits, used)
    yield failures_among(visits, failed & used)


def _decode_summaries(cells: Cells, length: int) -> Iterator[Rows]:
    jobs, errors = (np.nan_to_num(cells.numbers(role), nan=role == "count").astype(int) for role in ("count", "errors"))
    cells.set_aside(reasons.BAD_NUMBER, (jobs < 1) | (jobs > MAX_JOBS_IN_A_SUMMARY), "count")
    rows = requests(cells) | cells.identities(is_a_job=True)
    used, total = cells.account(rows), rows["end"] - rows["arrival"]
    rows["arrival"] = rows["end"] - total // jobs.clip(1)
    yield from spread_out(take(rows, used), np.full(used.sum(), length), jobs[used], errors[used])


FORMAT = Format(
    "jmeter",
    _lay_out,
    TextReader(recognizes_xml, open_xml),
    claims=_claims,
    columns=JMETER_COLUMNS,
    traits=LOAD_TEST,
    has_whole_numbers=True,
)
