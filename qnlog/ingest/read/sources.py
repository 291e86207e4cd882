"""From what the user points at (files, folders, globs, standard input, tables in memory) to tables."""

import errno
import glob
import os
import re
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from qnlog.engine.beside import on_each_core
from qnlog.errors import QnlogError
from qnlog.formatting import listing
from qnlog.ingest.files.storage import S3_FIX, are_same, find_objects, is_url, open_bytes, size_and_time
from qnlog.ingest.formats.containers.in_memory import open_arrow, open_frame
from qnlog.ingest.formats.containers.parquet import is_parquet
from qnlog.ingest.formats.detect import by_columns, looks_like_a_log, open_file
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options

STANDARD_INPUT = "-"
_BYTES_PER_REQUEST = 16 * 2**20
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Rotation and compression add to a name, as in app.log.1.gz or app.log-20260304.
_NAMED_LIKE_A_LOG = re.compile(r"(?i)(\.(csv|tsv|psv|log|parquet|pq|jtl|swf|xlsx|vmstat|jsonl|ndjson)|_log)([.-]|$)")


class _File(NamedTuple):
    name: str
    location: str
    origin: str | None
    size: int
    scratch: Path


def open_tables(
    logs: Any, scratch: Path, options: Options, may_be_empty: bool = False
) -> tuple[list[Table], list[str]]:
    """The tables, and a note on each file that was passed over."""
    if isinstance(logs, pa.Table | pa.RecordBatch):
        return [by_columns(open_arrow(pa.table(logs)), options)], []
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(logs, pandas.DataFrame):
        return [by_columns(open_frame(logs), options)], []

    if not (paths := paths_in(logs)):
        raise QnlogError("No log to read. Give one or more paths, one pandas DataFrame or one Arrow table.")
    notes: list[str] = []
    files = [file for log in paths for file in expand(log, notes)]
    distinct: list[_File] = []
    twins: list[tuple[str, _File]] = []
    seen: dict[object, list[_File]] = defaultdict(list)
    for number, path in enumerate(files):
        name = "standard input" if path == STANDARD_INPUT else path
        with _reading(name):
            location, origin = _readable_twice(path, scratch / f"{number}.copy")
            file = _File(name, location, origin, size_and_time(location)[0], scratch / f"{number}.utf8")
            alike = seen[file.size, *_partitions_of(name).items()]
            if twin := next((other for other in alike if are_same(location, other.location)), None):
                twins.append((name, twin))
            else:
                alike.append(file)
                distinct.append(file)
    opened = dict(zip(distinct, on_each_core(partial(_open, options), distinct), strict=True))
    tables = [table for table in opened.values() if table]
    notes += [f"{name} is the same as {twin.name}, and was counted once." for name, twin in twins if opened[twin]]
    empty = [file.name for file in distinct if not opened[file]] + [name for name, twin in twins if not opened[twin]]
    if not tables and not may_be_empty:
        raise QnlogError(
            f"{listing(empty, most=3, longest=500)}: the file is empty. Give a log with a header and rows."
        )
    return tables, notes + [f"{name} is empty." for name in empty]


def _open(options: Options, file: _File) -> Table | None:
    with _reading(file.name):
        table = open_file(file.location, file.origin, file.name, file.scratch, options)
    return table and replace(table, size_in_bytes=file.size).with_partitions(_partitions_of(file.name))


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unreadable(name, error) from error


def paths_in(logs: Any) -> list[str]:
    """Empty for anything but one or more paths."""
    is_one = isinstance(logs, str | os.PathLike) or hasattr(logs, "columns") or not isinstance(logs, Iterable)
    paths = [logs] if is_one else list(logs)
    return [os.fspath(path) for path in paths] if all(isinstance(path, str | os.PathLike) for path in paths) else []


def expand(log: str, notes: list[str]) -> list[str]:
    if log == STANDARD_INPUT:
        return [log]
    if is_url(log):
        return _objects_at(log, notes)
    path = Path(log).expanduser()
    if path.is_dir():
        return _logs_in(path, notes)
    if path.exists():
        return [str(path)]
    matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207 (Path.glob takes no absolute pattern)
    if not matches:
        raise QnlogError(f"{log}: no such file or folder, and nothing matches it as a pattern. Check the path.")
    return list(dict.fromkeys(file for match in matches for file in expand(match, notes)))


def _objects_at(url: str, notes: list[str]) -> list[str]:
    files, folder = find_objects(url)
    if folder is None:
        return files
    files = [file for file in files if not re.search(r"/[._]", file.removeprefix(folder))]
    logs = [file for file in files if _NAMED_LIKE_A_LOG.search(file.rpartition("/")[2])]
    return _choose(url, files, logs, notes)


def _logs_in(folder: Path, notes: list[str]) -> list[str]:
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(part.startswith((".", "_")) for part in file.relative_to(folder).parts)
    ]
    logs = [file for file in files if _NAMED_LIKE_A_LOG.search(file.name) or looks_like_a_log(file)]
    return _choose(str(folder), list(map(str, files)), list(map(str, logs)), notes)


def _choose(folder: str, files: list[str], logs: list[str], notes: list[str]) -> list[str]:
    logs = logs or [file for file in files if {".json", ".txt"} & set(Path(file).suffixes)]
    if not logs:
        raise QnlogError(
            f"{folder} holds no file named like a log, such as .csv, .log or .parquet. Name the log files themselves."
        )
    if others := [Path(file).name for file in set(files) - set(logs)]:
        notes.append(f"In {folder}, these are not named like logs and were not read: {listing(sorted(others))}.")
    return logs


def _readable_twice(file: str, copy: Path) -> tuple[str, str | None]:
    """The file, or a copy of a pipe or of text in S3; and where another machine would find it."""
    if file != STANDARD_INPUT and (is_parquet(file) if is_url(file) else Path(file).is_file()):
        location = file if is_url(file) else str(Path(file).absolute())
        return location, location
    with copy.open("wb") as target:
        if file == STANDARD_INPUT:
            shutil.copyfileobj(sys.stdin.buffer, target)
        else:
            with open_bytes(file) if is_url(file) else Path(file).open("rb") as source:
                shutil.copyfileobj(source, target, _BYTES_PER_REQUEST)
    return str(copy), file if is_url(file) else None


def unreadable(name: str, error: OSError) -> Exception:
    if error.errno == errno.ENOSPC:
        return error
    if is_url(name):
        return QnlogError(f"{name} cannot be read ({error}). {S3_FIX}")
    return QnlogError(
        f"{name} cannot be read: {os.strerror(error.errno) if error.errno else error}. Check its permissions."
    )


def _partitions_of(file: str) -> dict[str, str]:
    """Folders named column=value, as Hive, Spark and Arrow write them."""
    pairs = (part.partition("=") for part in Path(file).parent.parts if "=" in part[1:])
    return {name: "" if value == _NULL_PARTITION else unquote(value) for name, _, value in pairs}
