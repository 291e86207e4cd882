"""What the first rows of JMeter's results show: which end the timestamp marks, and which rows hold others."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import NONE, Array, Rows, begins_run, mixed, take
from qnlog.ingest.parse.ids import as_ids
from qnlog.ingest.parse.timestamps import RoundedTimeError, TimeParser
from qnlog.ingest.parse.values import as_durations, as_floats, as_numpy, as_text
from qnlog.ingest.parse.vocabulary import MILLISECOND
from qnlog.ingest.table.filters import matching
from qnlog.ingest.table.raw_table import Table
from qnlog.thresholds import NEARLY_ALL

TRANSACTION = "Number of samples in transaction.*"
SUB_RESULT_SUFFIX = r"-\d+$"
URL = "https?://.*"
_ROWS_JUDGED = 200_000
JMETER_COLUMNS = {
    "timestamp": ["timestamp"],
    "duration": ["elapsed"],
    "device": [],
    "class": ["label"],
    "user": ["threadname"],
    "host": ["hostname"],
    "status": ["success"],
    "message": ["responsemessage"],
    "idle": ["idletime"],
    "code": ["responsecode"],
    "count": ["samplecount"],
    "errors": ["errorcount"],
}


@dataclass(frozen=True)
class Nesting:
    """Labels: transactions saved without their samples, samples saved beside their parts, and, where there are no
    messages to tell a transaction by, those that hold other rows. `parts` are embedded resources under their own
    names, and `wholes` the labels that are not."""

    alone: list[str]
    with_parts: list[str]
    containers: list[str]
    parts: list[str]
    wholes: list[str]

    @property
    def parts_are_urls(self) -> bool:
        return all(re.fullmatch(URL, each) for each in self.parts)


def first_samples(table: Table, columns: Mapping[str, str]) -> Rows:
    """Enough rows to judge how they nest, in the file's order."""
    batches, rows = [], 0
    for batch in table.read(list(dict.fromkeys(columns.values()))):
        batches.append(pa.table({role: as_text(batch.columns[name]) for role, name in columns.items()}))
        if (rows := rows + len(batch.positions)) >= _ROWS_JUDGED:
            break
    joined = pa.concat_tables(batches) if rows else pa.table({})
    text = {
        role: joined[role].combine_chunks() if role in joined.column_names else pa.repeat("", rows)
        for role in JMETER_COLUMNS
    }
    try:
        timestamp = TimeParser(UTC, lambda: True).parse(text["timestamp"])
    except RoundedTimeError:
        timestamp = np.full(rows, NONE)
    sample = {
        "stamp": timestamp,
        "lasts": as_durations(text["duration"], MILLISECOND),
        "idle": as_durations(text["idle"], MILLISECOND).clip(0),
        "thread": mixed(as_ids(text["user"]), as_ids(text["host"])) + (as_ids(text["user"]) == NONE) * np.arange(rows),
        "label": as_numpy(text["class"]),
        "parent_label": as_numpy(pc.replace_substring_regex(text["class"], SUB_RESULT_SUFFIX, "")),
        "is_transaction": matching(text["message"], TRANSACTION),
        "failed": matching(text["status"], "(?i)false"),
        "count": np.nan_to_num(as_floats(text["count"]), nan=1),
    }
    return take(sample, (timestamp > NONE // 2) & (sample["lasts"] != NONE))


def _begins(sample: Rows, marks_end: bool) -> tuple[Array, Array]:
    whole = sample["lasts"] + sample["idle"] * sample["is_transaction"]
    begin = sample["stamp"] - whole * marks_end
    return begin, begin + whole


def timestamp_marks_end(sample: Rows) -> bool:
    """A thread cannot overlap itself. Where that does not tell, JMeter as shipped timestamps the start."""
    is_part = (sample["label"] != sample["parent_label"]) & is_in(
        sample["parent_label"], sample["label"][~sample["is_transaction"]]
    )
    plain_rows = ~sample["is_transaction"] & ~is_part
    sample = take(sample, plain_rows) if plain_rows.any() else sample

    def overlaps(marks_end: bool) -> int:
        begin, end = _begins(sample, marks_end)
        order = np.lexsort((end, begin, sample["thread"]))
        same_thread = np.diff(sample["thread"][order]) == 0
        return int((same_thread & (end[order][:-1] - begin[order][1:] > 2 * MILLISECOND)).sum())

    return overlaps(marks_end=True) < overlaps(marks_end=False) / 2


def find_nesting(sample: Rows, marks_end: bool, has_messages: bool) -> Nesting:
    begin, end = _begins(sample, marks_end)
    order = np.lexsort(
        (sample["label"] != sample["parent_label"], ~sample["is_transaction"], -end, begin, sample["thread"])
    )
    sample, begin, end = take(sample, order), begin[order], end[order]
    holds_next = np.zeros(len(begin), bool)
    holds_next[:-1] = (
        (np.diff(sample["thread"]) == 0) & (begin[1:] < end[:-1]) & (end[1:] <= end[:-1] + 2 * MILLISECOND)
    )
    label, is_transaction = sample["label"], sample["is_transaction"]
    holds_own_part = holds_next & ~is_transaction & (np.roll(sample["parent_label"], -1) == label)
    holds_own_part &= np.roll(label, -1) != label
    # Two injectors' threads of one name overlap too, but seldom from the same instant.
    opens = holds_next & (np.roll(begin, -1) - begin <= 2 * MILLISECOND)
    parts = _labels_inside(sample, opens & ~is_transaction & ~holds_own_part, end)
    parts = parts if has_messages else [each for each in parts if re.fullmatch(URL, each)]
    holds_samples = holds_next & ~is_in(np.roll(label, -1), parts)
    return Nesting(
        alone=sorted(set(label[is_transaction]) - set(label[is_transaction & holds_next])),
        with_parts=sorted(set(label[holds_own_part])) if has_messages else [],
        containers=[] if has_messages else _labels_where(label, holds_samples, 0.5),
        parts=parts,
        wholes=sorted(set(label) - set(parts)) if parts else [],
    )


def _labels_inside(sample: Rows, is_page: Array, end: Array) -> list[str]:
    """The rows are by thread and then in order of time."""
    if not is_page.any():
        return []
    page = np.maximum.accumulate(np.where(is_page, np.arange(len(end)), 0))
    is_inside = is_page[page] & (sample["thread"] == sample["thread"][page]) & (end <= end[page] + 2 * MILLISECOND)
    is_inside &= page != np.arange(len(end))
    return _labels_where(sample["label"], is_inside, NEARLY_ALL)


def _labels_where(labels: Array, holds: Array, least_share: float) -> list[str]:
    names, number = np.unique(labels, return_inverse=True)
    return names[np.bincount(number, holds) > least_share * np.bincount(number)].tolist()


def batch_length(sample: Rows) -> int:
    """The usual time from one summary to the next of the same label and thread."""
    order = np.lexsort((sample["stamp"], sample["thread"], sample["label"]))
    gaps = np.diff(sample["stamp"][order])[~begins_run(sample["thread"][order], sample["label"][order])[1:]]
    return int(np.median(gaps)) if len(gaps) else int(sample["lasts"].max())


def is_in(texts: Array | pa.Array, among: Array | list[str]) -> Array:
    return as_numpy(pc.is_in(pa.array(texts, pa.string()), pa.array(among, pa.string())))
