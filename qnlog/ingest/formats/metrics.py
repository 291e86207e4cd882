"""Exports of metrics as tables: a row for each metric, a column for each, or a file for each."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import DEVICE_TYPE, SECOND, Array, Rows, mixed
from qnlog.ingest.by_values.columns import Column
from qnlog.ingest.by_values.readings import Readings
from qnlog.ingest.formats.format import Format
from qnlog.ingest.log import Shape
from qnlog.ingest.parse.values import as_durations, as_floats, as_numpy, as_text, distinct, is_blank
from qnlog.ingest.parse.vocabulary import SAMPLE_COLUMNS, USUAL_COLUMNS, plain, words_of
from qnlog.ingest.shapes import samples
from qnlog.ingest.shapes.metrics.meaning import (
    FILE,
    NAME,
    OWNER_LABELS,
    PER_SECOND,
    PERCENT,
    ROLE,
    SECONDS,
    UNIT,
    Role,
    role_of_name,
)
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.cells import Cells, Decoder
from qnlog.ingest.table.layout import VISIT_TIMES, Layout, columns_for, find_column, require, with_date
from qnlog.ingest.table.raw_table import Table
from qnlog.thresholds import NEARLY_ALL

_TIMES = [*USUAL_COLUMNS["timestamp"], "timeutc", "timestamputc", "timegenerated"]
_NAMES = ("metricname", "metric", "name", "kpiname", "kpi", "series", "seriesname", "counter", "field", "label")
_VALUES = ("value", "metricvalue", "val", "average", "avg", "mean", "sum")
# These are numbers that name things.
_NUMBERED_LABELS = {"le", "quantile", "cpu", "status", "code", "statuscode", "responsecode", "port", "id", "table"}
_NUMBER = r"[+-]?[\d.,]+(?:['\x{a0}\x{202f} ]\d{3}[\d.,]*)*(?:[eE][+-]?\d+)?"
_AMOUNT = rf"^(?P<number>{_NUMBER}) ?(?P<scale>K|k|Mil|M)? ?(?P<unit>[%a-zµ/]*)$"
_SCALES = {"K": 1e3, "k": 1e3, "M": 1e6, "Mil": 1e6}
_ROWS_JUDGED = 2000


@dataclass(frozen=True)
class Export:
    """`values` has the columns of numbers, each with the labels that its header gives. `labels` has the others."""

    time: str
    values: Mapping[str, Mapping[str, str]]
    labels: Mapping[str, str]


def claim(table: Table, is_forced: bool, mapped: Mapping[str, str]) -> Table | None:
    """`mapped` are the roles that --map gives to its columns."""
    names, usual = table.column_names, columns_for(table, {}, USUAL_COLUMNS)
    is_forced = is_forced or bool((mapped.keys() & set(Role)) - SAMPLE_COLUMNS.keys())
    is_hinted = mapped.keys() & set(Role) or any(plain(x) in _VALUES or role_of_name(x) for x in (*names, _stem(table)))
    is_of_jobs = usual.keys() & {"arrival", "completion"} or mapped.keys() & {*VISIT_TIMES, "duration", "event"}
    if not (is_forced or (is_hinted and not is_of_jobs)) or not table.has_header or len(set(names)) < len(names):
        return None
    if (export := _export_in(table, usual.get("device"))) is None:
        return None
    is_own = _outgrows_samples if samples.recognizes(table, mapped) else _holds_metrics
    return replace(table, format=FORMAT.name, dialect=export) if is_forced or is_own(table, export, mapped) else None


def _outgrows_samples(table: Table, export: Export, mapped: Mapping[str, str]) -> bool:
    """Counter samples have a reader of their own, which knows one label and the usual columns."""
    usual = samples.usual_columns(table)
    known = {*usual.values(), *(find_column(table, each) for each in mapped.values())}
    if NAME in export.labels.values():
        return True
    if mapped or usual.keys() & {"busy_time", "completions", "arrivals", "interval"}:
        return False
    has_more_metrics = any(role_of_name(each) for each in export.values.keys() - known)
    has_more_labels = not _is_each_row_a_sample(table, export.time, export.labels.keys() & known)
    return (has_more_metrics or has_more_labels) and _is_each_row_a_sample(table, export.time, export.labels)


def _holds_metrics(table: Table, export: Export, mapped: Mapping[str, str]) -> bool:
    """A count of requests could be a job's own column, so it needs a table that cannot be read as jobs."""
    if not (_are_stamps_even(table, export) and _is_each_row_a_sample(table, export.time, export.labels)):
        return False
    roles = {role_of_name(each) for each in (*export.values, _stem(table), *_first_names(table, export))}
    is_long = NAME in export.labels.values() and not any(export.values.values())
    if is_long or mapped.keys() & set(Role) or roles & {Role.UTILIZATION, Role.BUSY_TIME, Role.CORES_IN_USE, Role.DISK}:
        return True
    return bool(roles - {None, Role.MEAN_TIME}) and Readings.of(table, {}).best() is None


def _is_each_row_a_sample(table: Table, time: str, labels: Iterable[str]) -> bool:
    """Whether those labels make series that last, and that have one row for each time."""
    times, *others = (distinct(each)[1] for each in table.first_rows([time, *labels]).values())
    series = mixed(0 * times, *others)
    is_lasting = len(np.unique(series)) <= len(series) / 2
    return is_lasting and len(np.unique(mixed(series, times))) >= NEARLY_ALL * len(series)


def _stem(table: Table) -> str:
    return re.sub(r"(?i)(\.(csv|tsv|json|jsonl|txt|parquet|xlsx|gz|bz2|zst))+$", "", PurePath(table.name).name)


def _first_names(table: Table, export: Export) -> list[str]:
    columns = [column for column, label in export.labels.items() if label == NAME]
    return [
        name for each in table.first_rows(columns).values() for name in distinct(each)[0][:_ROWS_JUDGED].to_pylist()
    ]


def _export_in(table: Table, device: str | None) -> Export | None:
    time = columns_for(table, {}, {"timestamp": _TIMES}).get("timestamp")
    if time is None:
        return None
    others = [each for each in table.column_names if each != time and plain(each) not in ("date", "day", "")]
    first = {name: column for name, column in table.first_rows(others).items() if not pa.types.is_nested(column.type)}
    is_long = any(plain(each) in _VALUES for each in first)
    values, labels = {}, {}
    for name, column in first.items():
        text = as_text(column[:_ROWS_JUDGED])
        text = text.filter(pa.array(~is_blank(text)))
        is_numeric = pc.match_substring_regex(text, _AMOUNT).true_count >= NEARLY_ALL * len(text)
        may_be_a_value = plain(name) in _VALUES if is_long else plain(name) not in _NUMBERED_LABELS - {"cpu"}
        if is_numeric and may_be_a_value and name != device:
            values[name] = {} if is_long else _labels_in(name)
        elif not is_numeric or name == device or plain(name) in _NUMBERED_LABELS:
            labels[name] = "_".join(words_of(name))
    if is_long and values:
        values = {min(values, key=lambda each: _VALUES.index(plain(each))): {}}
        named = sorted((each for each in labels if plain(each) in _NAMES), key=lambda each: _NAMES.index(plain(each)))
        labels |= dict.fromkeys(named[:1], NAME)
    if device and labels.get(device, NAME) not in (NAME, *OWNER_LABELS):
        labels[device] = "workload"
    labels = {column: label for column, label in labels.items() if label not in ("unit", "start", "stop")}
    return Export(time, values, labels) if values else None


def _labels_in(header: str) -> dict[str, str]:
    """As in `up{job="api"}`. Any other text is all a name."""
    found = re.fullmatch(r"\s*([\w:.]*)\s*\{(.*)\}\s*", header)
    pairs = re.findall(r'(\w+)\s*=\s*"?((?<=")(?:[^"\\]|\\.)*|[^,"]*)', found[2]) if found else []
    return {NAME: found[1] if found else header} | dict(pairs)


def _are_stamps_even(table: Table, export: Export) -> bool:
    """Metrics are sampled by the clock, and jobs come when they come."""
    stamps = Column(export.time, table.first_rows([export.time])[export.time]).seconds
    gaps = np.diff(np.unique(stamps[np.isfinite(stamps)]))
    return len(gaps) > 0 and bool((np.abs(gaps / np.median(gaps) - 1) < 0.1).mean() > 0.7)


def lay_out(table: Table, given: Mapping[str, str]) -> Decoder:
    export: Export = table.dialect
    roles = {column: {ROLE: role} for role, column in given.items() if role in list(Role)}
    values = {column: {**export.values.get(column, {}), **roles.get(column, {})} for column in (*export.values, *roles)}
    labels = {column: label for column, label in export.labels.items() if column not in values}
    labels |= {given["device"]: "workload"} if "device" in given else {}
    columns = with_date(table, {"timestamp": given.get("timestamp", export.time)})
    columns |= {role: column for role, column in given.items() if column in (*values, *labels)}
    require(table, columns, ["timestamp"], "Add one")
    amounts = tuple(
        each for each in values if each in roles or role_of_name(values[each].get(NAME, each)) or len(values) == 1
    )
    layout = Layout(Shape.SAMPLE, columns, extras=(*values, *labels), amounts=amounts)
    return Decoder(layout, partial(_decode, export=Export(export.time, values, labels), file=_stem(table)))


def _decode(cells: Cells, export: Export, file: str) -> Iterator[Rows]:
    """The series are kept as they are until all have been read."""
    time = cells.required_times("timestamp")
    amounts = {column: _amounts_in(cells.field(column)) for column in export.values}
    # Prometheus writes NaN for a ratio of nothing, and Grafana leaves a gap blank.
    is_empty = np.logical_and.reduce([~np.isfinite(values) for values, _ in amounts.values()])
    cells.set_aside(reasons.NO_VALUE, is_empty, "timestamp")
    used = cells.account({"time": time, "device": np.zeros(cells.size, DEVICE_TYPE)}, may_repeat=True)
    for labels, rows in _series_in(cells, export, np.flatnonzero(used)):
        for column, (values, unit) in amounts.items():
            own = {FILE: file, UNIT: unit} | dict(export.values[column]) | {key: x for key, x in labels.items() if x}
            own |= _labels_in(own[NAME]) if NAME in own else {}
            if len(known := rows[np.isfinite(values[rows]) & (values[rows] >= 0)]):
                cells.log.add_points({key: text for key, text in own.items() if text}, time[known], values[known])
    return iter(())


def _series_in(cells: Cells, export: Export, used: Array) -> Iterator[tuple[dict[str, str], Array]]:
    found = {label: distinct(cells.field(column)) for column, label in export.labels.items()}
    texts = {label: values.to_pylist() for label, (values, _) in found.items()}
    order = used[np.lexsort([used, *(rows[used] for _, rows in found.values())])]
    differs = np.logical_or.reduce(
        [np.zeros(len(order[1:]), bool), *(np.diff(rows[order]) != 0 for _, rows in found.values())]
    )
    for rows in np.split(order, np.flatnonzero(differs) + 1) if len(order) else ():
        yield {label: texts[label][found[label][1][rows[0]]] for label in found}, rows


def _amounts_in(column: pa.Array) -> tuple[Array, str]:
    """The numbers, and the unit that is written with them. Grafana writes 45%, 1.2K req/s or 250 ms."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return as_numpy(column.cast(pa.float64(), safe=False)), ""
    parts = pc.extract_regex(text := as_text(column), _AMOUNT)
    number, scale, unit = (pc.struct_field(parts, each).fill_null("") for each in ("number", "scale", "unit"))
    units = set(pc.unique(unit).to_pylist()) - {""}
    if units and units <= {"ns", "us", "µs", "ms", "s", "min"}:
        return np.where(is_blank(number), np.nan, as_durations(text, None) / SECOND), SECONDS
    scales, rows = distinct(scale)
    values = as_floats(number) * np.array([_SCALES.get(each, 1.0) for each in scales.to_pylist()])[rows]
    return values, PERCENT if "%" in units else PER_SECOND if any(x.endswith(("/s", "ps")) for x in units) else ""


FORMAT = Format("metrics", lay_out, columns={role.value: [] for role in Role}, holds_counters=True)
