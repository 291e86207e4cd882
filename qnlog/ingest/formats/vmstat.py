"""The output of `vmstat N`, with or without `-t`. Of its columns, the CPU's are used."""

import re
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import SECOND, Array, Rows
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats.containers.lines import read_lines, reject
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.log import Shape
from qnlog.ingest.parse.values import as_floats, as_numpy
from qnlog.ingest.shapes.samples import SampleTrait, sample_rows
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.layout import Layout
from qnlog.ingest.table.raw_table import RawBatch, Rejected, Table
from qnlog.options import Options

_HEADER = r"(?m)^\s*r\s+b\s+swpd\s.*\bus\s+sy\s+id\s+wa\b.*"
_TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"
# With no terminal, vmstat takes a screen to hold a little over this many.
_ROWS_ON_A_SCREEN = 20


def _recognizes(head: str) -> bool:
    return bool(re.search(_HEADER, head[:2000]))


def _open(file: TextFile, name: str, options: Options) -> Table:
    header = found[0].split() if (found := re.search(_HEADER, file.head)) else ["id"]
    is_timed = bool(re.search(_TIME, file.head))
    pattern = rf"^\s*(?:\d+\s+){{{header.index('id')}}}(?P<id>\d+)\s+(?P<wa>\d+)[\s\d]*?"
    pattern += rf"\s(?P<timestamp>{_TIME})\s*$" if is_timed else "$"

    def read(columns: list[str]) -> Iterator[RawBatch]:
        """A day of samples is small, and only all of them show where runs begin."""
        blocks = list(read_lines(file, name))
        lines, numbers = pa.concat_arrays([each for each, _ in blocks]), np.concatenate([each for _, each in blocks])
        fields = pc.extract_regex(lines, pattern)
        is_row = as_numpy(fields.is_valid())
        is_header = as_numpy(pc.match_substring_regex(lines, r"^\s*(procs\s|r\s+b\s)"))
        is_since_boot = np.zeros(len(lines), bool)
        is_since_boot[is_row] = _begin_runs(np.diff(np.cumsum(is_header)[is_row], prepend=0) > 0, fields.filter(is_row))
        left_out = {reasons.REPEATED_HEADER: is_header, reasons.SINCE_BOOT: is_since_boot}
        rejected = [Rejected(why, numbers[at], lines.filter(at)) for why, at in left_out.items() if at.any()]
        rejected += reject(lines.filter(~is_row & ~is_header), numbers[~is_row & ~is_header])
        used = is_row & ~is_since_boot
        values = {each.name: fields.filter(used).field(each.name) for each in fields.type}
        yield RawBatch({"row": pa.array(np.arange(used.sum()) + 1)} | values, numbers[used], rejected)

    return Table(name, "vmstat", ["timestamp" if is_timed else "row", "id", "wa"], read, "line")


def _begin_runs(follows_a_header: Array, fields: pa.Array) -> Array:
    """Each run begins with the average since boot. One long run repeats its header too, once a screen."""
    begins = np.arange(len(follows_a_header)) == 0
    if follows_a_header.sum() < 2:
        return begins
    if np.median(np.diff(np.flatnonzero(follows_a_header))) < _ROWS_ON_A_SCREEN:
        return begins | follows_a_header
    if "timestamp" not in [each.name for each in fields.type]:
        return begins
    gaps = np.diff(as_numpy(fields.field("timestamp").cast(pa.timestamp("s")).cast(pa.int64())), prepend=0)
    return begins | follows_a_header & (np.abs(gaps - np.median(gaps)) > 1)


def _lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    layout = Layout(Shape.SAMPLE, {"timestamp": table.column_names[0]}, device="cpu", extras=("id", "wa"))
    return Decoder(layout, partial(_decode, is_timed="timestamp" in table.column_names))


def _decode(cells: Cells, is_timed: bool) -> Iterator[Rows]:
    # A CPU that waits for a disk is free for other work.
    busy = (100 - as_floats(cells.field("id")) - as_floats(cells.field("wa"))).clip(0) / 100
    time = cells.required_times("timestamp") if is_timed else as_numpy(cells.column("timestamp")) * SECOND
    traits = 0 if is_timed else SampleTrait.UNTIMED
    yield sample_rows(cells, time, np.full(cells.size, np.nan), cells.devices(), traits, {"utilization": busy})


FORMAT = Format("vmstat", _lay_out, TextReader(_recognizes, _open), holds_counters=True)
