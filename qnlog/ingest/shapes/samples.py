"""A counter sample a row: what a device did in the interval that ends at the timestamp."""

import re
from collections.abc import Iterator, Mapping, Sequence
from enum import IntFlag
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NONE, SECOND, Array, Rows, take
from qnlog.ingest.log import Shape
from qnlog.ingest.parse.timestamps import TIME_OF_DAY
from qnlog.ingest.parse.values import as_floats, as_text, mostly_event_words
from qnlog.ingest.parse.vocabulary import SAMPLE_COLUMNS, USUAL_COLUMNS, plain
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.filters import RowFilter, matching
from qnlog.ingest.table.layout import VISIT_TIMES, Layout, columns_for, find_column, require, with_date
from qnlog.ingest.table.raw_table import Table

_USUAL = {role: USUAL_COLUMNS[role] for role in ("timestamp", "device", "date")} | SAMPLE_COLUMNS
_PERCENT = re.compile(r"%|pct|percent", re.IGNORECASE)
# A share can come out a little above 1.
MAX_SHARE = 1.5


class SampleTrait(IntFlag):
    DISK = 1  # Its utilization is the share of time with any request under way.
    COUNTS_JOBS = 2
    BUSY_TOTAL = 4  # These three are running totals.
    COMPLETIONS_TOTAL = 8
    ARRIVALS_TOTAL = 16
    UNTIMED = 32  # Its times only number the rows, a second apart.
    UNKNOWN_CORES = 64  # It is the CPU time of a program, which may have any number of cores.
    CONVERTED = 128  # It is from metrics, whose kind is known already.


SAMPLE_VALUES = ("busy_time", "utilization", "completions", "arrivals", "queue_length", "servers")
TOTALS = {
    "busy_time": SampleTrait.BUSY_TOTAL,
    "completions": SampleTrait.COMPLETIONS_TOTAL,
    "arrivals": SampleTrait.ARRIVALS_TOTAL,
}


def recognizes(table: Table, mapped: Mapping[str, str]) -> bool:
    given = {role: found for role, column in mapped.items() if (found := find_column(table, column))}
    if given.keys() & {"busy_time", "utilization"}:
        return True
    others = columns_for(table, given, USUAL_COLUMNS)
    if not columns_for(table, given, SAMPLE_COLUMNS).keys() & {"busy_time", "utilization"}:
        return False
    if "timestamp" not in others or others.keys() & set(VISIT_TIMES) or "event" in given:
        return False
    texts = table.first_rows([name for name in table.column_names if name != others.get("device")]).values()
    return not any(mostly_event_words(each[:1000]) for each in texts if not pa.types.is_nested(each.type))


def usual_columns(table: Table) -> dict[str, str]:
    return columns_for(table, {}, _USUAL)


def lay_out(table: Table, given: Mapping[str, str], filters: Sequence[RowFilter] = ()) -> Decoder:
    columns = columns_for(table, given, _USUAL)
    if "busy_time" in columns and "utilization" in columns:
        del columns["busy_time" if "utilization" in given else "utilization"]
    busy_column = columns.get("utilization") or columns["busy_time"]
    device = "cpu" if "cpu" in plain(busy_column) else None
    require(table, columns, ["timestamp", *([] if device else ["device"])], "Add one")
    if matching(table.first_rows([columns["timestamp"]])[columns["timestamp"]][:1000], f"{TIME_OF_DAY}.*").any():
        columns = with_date(table, columns)

    traits = SampleTrait.COUNTS_JOBS | (SampleTrait.DISK if busy_column == "%util" else 0)
    for role, trait in TOTALS.items():
        traits |= trait if plain(columns.get(role, "")).endswith("total") else 0
    scale, guesses = 1.0, []
    if "utilization" in columns:
        scale = 0.01 if _PERCENT.search(busy_column) or _holds_percentages(table, columns, filters) else 1.0
        guesses.append(f'"{busy_column}" was read as {"a share of 1" if scale == 1 else "a percentage"}.')
    return Decoder(Layout(Shape.SAMPLE, columns, guesses, device), partial(_decode, traits=traits, scale=scale))


def _holds_percentages(table: Table, columns: Mapping[str, str], filters: Sequence[RowFilter]) -> bool:
    """A row of totals has no timestamp, and does not count. Nor does one that is filtered out."""
    for batch in table.read(list({columns["timestamp"], columns["utilization"], *(each.column for each in filters)})):
        timestamps, values = (as_text(batch.columns[columns[role]]) for role in ("timestamp", "utilization"))
        passes = [each.passes(batch.columns) for each in filters]
        values = values.filter(np.logical_and.reduce([matching(timestamps, r"\d.*|.*\d:\d\d.*"), *passes]))
        if (as_floats(values) > MAX_SHARE).any() or pc.ends_with(values, "%").true_count:
            return True
    return False


def _decode(cells: Cells, traits: int, scale: float) -> Iterator[Rows]:
    def seconds(role: str) -> Array:
        return cells.numbers(role) * ((cells.layout.unit_of(role) or SECOND) / SECOND)

    values = {name: cells.numbers(name) for name in ("completions", "arrivals")}
    values |= {"busy_time": seconds("busy_time"), "utilization": cells.numbers("utilization") * scale}
    time = cells.required_times("timestamp")
    is_empty = np.logical_and.reduce([np.isnan(each) for each in values.values()])
    cells.set_aside(reasons.BAD_NUMBER, is_empty, "utilization" if cells.has("utilization") else "busy_time")
    yield sample_rows(cells, time, seconds("interval"), cells.identities()["device"], traits, values)


def sample_rows(cells: Cells, time: Array, seconds: Array, device: Array, traits: int | Array, values: Rows) -> Rows:
    """The rows that can be used. What `values` leaves out is NaN."""
    is_given = (seconds > 0) & (seconds < 1e9)
    rows = {
        "time": time,
        "interval": np.where(is_given, np.rint(np.where(is_given, seconds, 0) * SECOND).astype(np.int64), NONE),
        "device": device,
        "traits": np.broadcast_to(np.asarray(traits, np.int16), cells.size),
        "place": cells.places,
        **{name: values.get(name, np.full(cells.size, np.nan)) for name in SAMPLE_VALUES},
    }
    return take(rows, cells.account(rows))
