"""The W3C extended format, as IIS, CloudFront and ASP.NET Core write it. Its times are UTC."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import pyarrow as pa

from qnlog.errors import QnlogError
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.files.line_blocks import Block, read_blocks
from qnlog.ingest.formats.containers.lines import fields_of, holding, read_fields
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.formats.request_log import Dialect, lay_out
from qnlog.ingest.log import Trait
from qnlog.ingest.table.raw_table import RawBatch, Split, Table, read_all, split_of
from qnlog.options import Options

_FIELDS = re.compile(r"(?m)^#Fields:[ \t]*(.*\btime\b.*)$")
_COLUMNS = {"date": ["date"], "duration": ["time_taken"], "status": ["sc_status"]}


def _pattern_of(names: str) -> str:
    fields = [re.sub(r"\W+", "_", each, flags=re.ASCII).strip("_") for each in names.split()]
    groups = [":" if each in fields[:at] else f"P<{each}>" for at, each in enumerate(fields)]
    return "^" + r"[ \t]".join(rf'(?{each}"[^"]*"|[^#\s]\S*)' for each in groups) + r"\s*$"


def _open(file: TextFile, name: str, options: Options) -> Table:
    head = file.head
    patterns = [_pattern_of(each) for each in _FIELDS.findall(head)]
    if not (timed := next((each for each in patterns if "time_taken" in fields_of(each)), None)):
        raise QnlogError(f"{name} has no #Fields line with time-taken, and so no durations. Log that field too.")
    # The standard says seconds, with a fraction, and the end. IIS writes whole milliseconds. ASP.NET Core, which alone
    # has a #Start-Date and no #Software, writes milliseconds with a fraction, and the start.
    is_asp_net = "#Start-Date:" in head and "#Software:" not in head
    has_fractions = any("." in each["time_taken"] for line in head.splitlines() if (each := re.match(timed, line)))
    columns = {"arrival" if is_asp_net else "completion": ["time"], **_COLUMNS}
    # CloudFront logs a status of 000 where the viewer went away.
    dialect = Dialect(
        columns, "s" if has_fractions and not is_asp_net else "ms", drops={"sc_status": "000"}, is_utc=True
    )

    def splits(columns: list[str]) -> Iterator[Split]:
        pattern = patterns[0]
        for block in read_blocks(file, name):
            for section in _sections(block):
                found = _FIELDS.match(section.data[:10_000].decode(errors="ignore"))
                pattern = _pattern_of(found[1]) if found else pattern
                yield split_of(section, partial(_read_section, name, pattern, columns))

    names = list(dict.fromkeys(field for each in patterns for field in fields_of(each)))
    return Table(name, "w3c", names, partial(read_all, splits), "line", splits=splits, dialect=dialect)


def _sections(block: Block) -> Iterator[Block]:
    """A server writes a new #Fields line whenever it restarts, and the fields may then differ."""
    cuts, line = [found.start() + 1 for found in re.finditer(rb"\n#Fields:", block.data)], block.first_line
    for begin, end in pairwise([0, *cuts, len(block.data)]):
        line_ends = block.data.count(b"\n", begin, end)
        yield Block(block.data[begin:end], line, line_ends, block.share * (end - begin) / len(block.data))
        line += line_ends


def _read_section(name: str, pattern: str, columns: list[str], section: Block) -> Iterator[RawBatch]:
    own = [each for each in columns if each in fields_of(pattern)]
    for batch in read_fields(name, pattern, own, partial(holding, " "), "#", section):
        blank = pa.repeat("", len(batch.positions))
        yield replace(batch, columns={each: batch.columns.get(each, blank) for each in columns})


FORMAT = Format(
    "w3c",
    partial(lay_out, device="server"),
    TextReader(lambda head: bool(_FIELDS.search(head[:10_000])), _open),
    traits=Trait.TIMED_FROM_OUTSIDE,
)
