"""The replies of Prometheus's `query_range`, saved as JSON or fetched from a server."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import Array
from qnlog.errors import QnlogError
from qnlog.formatting import shorten
from qnlog.ingest.files.encoding import TextFile
from qnlog.ingest.formats import metrics
from qnlog.ingest.formats.containers.json_text import read_documents
from qnlog.ingest.formats.format import Format, TextReader
from qnlog.ingest.shapes.metrics.meaning import PER_SECOND, UNIT
from qnlog.ingest.table import raw_table
from qnlog.ingest.table.raw_table import RawBatch, Rejected, Table
from qnlog.options import Options

# No label has a space in its name.
_TIME, _VALUE = "sample time", "sample value"


@dataclass(frozen=True)
class Result:
    """One series of a reply. Its times are milliseconds since the epoch."""

    labels: dict[str, str]
    times: Array
    values: Array


def results_in(reply: Any, source: str) -> tuple[list[Result], list[str]]:
    """The series, and the warnings that say that some are missing. PromQL's own remarks are left out."""
    try:
        # A result may have been saved without its envelope, or be a line of VictoriaMetrics's export.
        if isinstance(reply, list) or "metric" in reply:
            reply = {"resultType": "matrix", "result": reply if isinstance(reply, list) else [reply]}
        if reply.get("status") == "error":
            raise QnlogError(f"{source}: the query failed: {shorten(str(reply.get('error')), 300)}")
        data = reply.get("data", reply)
        if data["resultType"] != "matrix":
            raise QnlogError(f"{source} holds the {data['resultType']} of one instant. Use query_range, with a step.")
        results = []
        for each in data["result"]:
            points = np.array(each.get("values", []), float)
            is_in_two_lists = "timestamps" in each
            points = np.column_stack([np.divide(each["timestamps"], 1000), points]) if is_in_two_lists else points
            points = points.reshape(-1, 2)
            labels = {str(key): str(text) for key, text in each["metric"].items()}
            results.append(Result(labels, np.rint(points[:, 0] * 1000).astype(np.int64), points[:, 1].copy()))
        return results, [str(each) for each in reply.get("warnings") or () if not str(each).startswith("PromQL ")]
    except QnlogError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise QnlogError(f"{source} is not a whole reply of query_range ({error!r:.100}). Fetch it again.") from None


def table_of(name: str, results: Sequence[Result]) -> Table:
    """A row for each sample, and a column for each label. What is no running total in it is per second."""
    keys = sorted({key for each in results for key in each.labels})

    def read(columns: list[str]) -> Iterator[RawBatch]:
        sizes = np.array([len(each.times) for each in results], int)
        batch, firsts = (np.cumsum(sizes) - sizes) // raw_table.ROWS_PER_BATCH, np.cumsum(sizes) - sizes + 1
        for at in (np.flatnonzero(batch == number) for number in np.unique(batch)):
            own, rows = (
                [results[each] for each in at.tolist()],
                np.repeat(np.arange(len(at), dtype=np.int32), sizes[at]),
            )
            values = {
                _TIME: pa.array(np.concatenate([each.times for each in own]), pa.timestamp("ms", "UTC")),
                _VALUE: pa.array(np.concatenate([each.values for each in own])),
                **{key: pa.DictionaryArray.from_arrays(rows, [x.labels.get(key, "") for x in own]) for key in keys},
            }
            yield RawBatch({each: values[each] for each in columns}, firsts[at[0]] + np.arange(len(rows)))

    export = metrics.Export(_TIME, {_VALUE: {UNIT: PER_SECOND}}, {key: key for key in keys})
    return Table(name, FORMAT.name, [_TIME, _VALUE, *keys], read, "sample", dialect=export)


def _recognizes(head: str) -> bool:
    return bool(
        re.match(r'(?s)\s*(?:\{.{0,2000}?"(?:resultType|errorType)"\s*:\s*"|\[?\s*\{\s*"metric"\s*:\s*\{)', head)
    )


def _open(file: TextFile, name: str, options: Options) -> Table:
    results, notes = [], []
    for document in read_documents(file, name):
        if isinstance(document, Rejected):
            raise QnlogError(
                f"{name} line {document.positions[0]} is not a whole reply of query_range. Fetch it again."
            )
        own, warnings = results_in(document[1], name)
        results += own
        notes += [f"{name} may lack some series, as Prometheus warned: {shorten(each, 200)}" for each in warnings]
    if not any(len(each.times) for each in results):
        raise QnlogError(f"{name}: the query matched no series with plain samples. Check its names and its times.")
    return replace(table_of(name, results), notes=tuple(notes))


FORMAT = Format("prometheus", metrics.lay_out, TextReader(_recognizes, _open, is_json=True), holds_counters=True)
