"""Any text log whose lines hold a time and a duration, with no knowledge of the program that wrote it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view

from qnlog.engine.rows import Array
from qnlog.errors import QnlogError
from qnlog.formatting import listing, shorten
from qnlog.ingest.by_values.roles import find_layout
from qnlog.ingest.by_values.stamps import Stamp, find_stamp
from qnlog.ingest.by_values.timings import Timing, as_plain_lines, find_timings
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.files.line_blocks import Block, read_blocks
from qnlog.ingest.formats.containers.lines import following, read_lines, reject, split_lines
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.naming.routes import holds_a_request, without_requests
from qnlog.ingest.parse.values import as_numpy
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Decoder
from qnlog.ingest.table.raw_table import RawBatch, Split, Table, read_all, split_of, splits_of
from qnlog.options import Options

# A program may say much before its first job, so several runs of lines are tried.
_LINES_IN_A_RUN, _RUNS_TRIED, _ENOUGH_JOBS = 5000, 8, 100
_REQUEST_BEFORE, _SQL_AFTER = "line_before", "lines_after"
_JOBS_NEARBY = 50
_OPENS_A_JOB = r"(?i)\b(start|begin|receiv|incoming)"


@dataclass(frozen=True)
class _Template:
    """`timing` is that of the jobs, and `others` are the keys of the rest. `stamped` is the stamp's role, if told."""

    timing: Timing
    others: list[str]
    stamp: Stamp
    stamped: str | None
    example: str


def open_lines(file: TextFile, name: str, options: Options) -> Table:
    template = _learn(file, name, options.columns.get("duration"))
    names = ["time", template.timing.key, *["status"] * bool(template.timing.status_pattern), "line"]
    names += [_REQUEST_BEFORE, _SQL_AFTER]

    def splits(columns: list[str]) -> Iterator[Split]:
        parse = partial(_read_jobs, name, template, columns)
        if not template.stamp.is_carried:
            yield from splits_of(file, name, partial(parse, ""))
            return
        last = ""
        for block in read_blocks(file, name):
            yield split_of(block, partial(parse, last))
            last = _last_stamp(block, name, template.stamp) or last

    return Table(name, FORMAT.name, names, partial(read_all, splits), "line", splits=splits, dialect=template)


def _learn(file: TextFile, name: str, key: str | None) -> _Template:
    runs = (
        as_plain_lines(lines[first : first + _LINES_IN_A_RUN])
        for lines, _ in read_lines(file, name)
        for first in range(0, len(lines), _LINES_IN_A_RUN)
    )
    lines, timings, is_job = pa.array([], pa.string()), [], np.zeros(0, bool)
    for run in islice(runs, _RUNS_TRIED):
        lines = pa.concat_arrays([lines, run])
        timings = sorted(find_timings(lines), key=lambda each: not each.is_called(key or ""))
        is_job = as_numpy(pc.not_equal(timings[0].lengths_in(lines), "")) if timings else is_job
        if is_job.sum() >= _ENOUGH_JOBS:
            break
    if not timings:
        raise QnlogError(
            f"{name} is neither a table nor in a format that qnlog knows, and its lines hold no length of time such as "
            f'"33ms" or "took=0.033": it begins "{shorten(file.head.strip().splitlines()[0], 60)}". If nginx, Apache, '
            "gunicorn or HAProxy wrote it, pass its --log-format. Otherwise log how long each job took."
        )
    timing = replace(timings[0], key=key) if key and timings[0].is_called(key) else timings[0]
    first = int(is_job.argmax())
    example = " ".join(lines[first].as_py().split())
    stamp = find_stamp(lines, is_job, datetime.fromtimestamp(file.changed, UTC).date())
    if stamp is None:
        raise QnlogError(
            f'{name} line {first + 1}: "{shorten(example, 60)}" says how long a job took, but neither it nor a line '
            "before it says when. Add a timestamp to the log's lines."
        )
    stamped = lines.filter(pc.not_equal(stamp.in_lines(lines), ""))
    opens_jobs = stamp.is_carried and pc.match_substring_regex(stamped, _OPENS_A_JOB).true_count > len(stamped) / 2
    return _Template(timing, [each.key for each in timings[1:]], stamp, "arrival" if opens_jobs else None, example)


def _last_stamp(block: Block, name: str, stamp: Stamp) -> str:
    lines = split_lines(block, name)[0]
    for end in range(len(lines), 0, -_ENOUGH_JOBS):
        if found := list(
            filter(None, stamp.in_lines(as_plain_lines(lines[max(end - _ENOUGH_JOBS, 0) : end])).to_pylist())
        ):
            return found[-1]
    return ""


def _read_jobs(name: str, template: _Template, columns: list[str], last_stamp: str, block: Block) -> Iterator[RawBatch]:
    lines, numbers = split_lines(block, name)
    lines, timing, stamp = as_plain_lines(lines), template.timing, template.stamp
    lengths = timing.lengths_in(lines)
    is_job = pc.not_equal(lengths, "")
    jobs, is_other = lines.filter(is_job), ~as_numpy(is_job)

    def times() -> pa.Array:
        if not stamp.is_carried:
            return stamp.in_lines(jobs)
        own = stamp.in_lines(lines)
        return pc.fill_null_forward(pc.if_else(pc.equal(own, ""), None, own)).filter(is_job).fill_null(last_stamp)

    makers = {
        "line": lambda: jobs,
        "status": lambda: timing.statuses_in(jobs),
        "time": times,
        _REQUEST_BEFORE: lambda: _requests_before(lines, ~is_other),
        _SQL_AFTER: lambda: _statements_after(lines, ~is_other),
    }
    values = {each: makers[each]() if each in makers else lengths.filter(is_job) for each in columns}
    others = reject(lines.filter(pa.array(is_other)), numbers[is_other], False, other=reasons.OTHER_RECORD)
    yield RawBatch(values, numbers[~is_other], others)


def _requests_before(lines: pa.Array, is_job: Array) -> pa.Array:
    """Rails names a request as it starts. Where several are under way, the lines cannot tell which one ended."""
    is_start = as_numpy(holds_a_request(lines)) & ~is_job
    started = np.cumsum(is_start)[is_job]
    under_way = started - np.arange(len(started))
    # One that never ends must not put all later ones in doubt, so only the jobs nearby count.
    fewest = (
        sliding_window_view(np.pad(under_way, _JOBS_NEARBY, "edge"), 2 * _JOBS_NEARBY + 1).min(axis=1)
        if len(started)
        else 0
    )
    is_alone = (np.diff(started, prepend=0) == 1) & (under_way == fewest)
    return lines.filter(pa.array(is_start)).take(pa.array(started - 1, mask=~is_alone)).fill_null("")


def _statements_after(lines: pa.Array, is_job: Array) -> pa.Array:
    """As in MySQL's slow log, which puts comments and settings around them."""
    is_preamble = pc.match_substring_regex(lines, r"^(?:#|use \S+;|SET (?:\w+=\d+,)*timestamp=)")
    is_preamble = pc.and_not(is_preamble, pc.starts_with(lines, "# administrator command"))
    return pc.replace_substring_regex(following(lines, is_job, ~as_numpy(is_preamble)), r"(?s);\r?\n.*", "")


def _lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    template: _Template = table.dialect
    told = {"duration": template.timing.key}
    if template.stamped and "time" not in given.values():
        told[template.stamped] = "time"
    decoder = find_layout(replace(table, column_names=table.column_names[:-2]), {**told, **given})
    layout, key = decoder.layout, template.timing.key
    length = template.timing.lengths_in(pa.array([template.example]))[0].as_py()
    example = shorten(without_requests(template.example), 70)
    said = [f'Each line like "{example}" was taken as a job, that one lasting {length}.']
    if template.stamp.written:
        said.append(
            f"The stamps have no year, so they were dated within the year up to {template.stamp.written:%B %Y}."
        )
    guesses = [*layout.guesses]
    if template.others:
        guesses.append(f'Its time is that of "{key}"; --map duration=KEY takes {listing(template.others, last="or")}.')
    is_pinned = "duration" in given
    layout = replace(
        layout,
        guesses=[*said, *guesses],
        assumed_roles=(*said[is_pinned:], *layout.assumed_roles),
        guessed={**layout.guessed, **({} if is_pinned else told)},
        truncates=True,
    )
    return replace(decoder, layout=layout)


# It is tried only when no other format, and no table, fits.
FORMAT = Format("lines", _lay_out, TextReader(lambda head: False, open_lines))
