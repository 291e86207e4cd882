"""Large logs for the benchmarks: a day of jobs, each through eight single servers in a row."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from server_logs import write_rotated_nginx, write_traces

UTILIZATIONS = {"lb": 0.1, "web": 0.4, "auth": 0.2, "cache": 0.15, "app": 0.6, "db": 0.8, "disk": 0.5, "mail": 0.05}
EVENTS = ("arrival", "start", "completion")
ROWS_A_JOB = len(UTILIZATIONS) * len(EVENTS)
DAY, MIDNIGHT = 86_400, np.datetime64("2026-01-01", "us")
JOBS_AT_ONCE = 174_763  # So that the row groups are about Arrow's default size.
WRITERS = {"rotated-nginx": write_rotated_nginx, "traces": write_traces}
ENDINGS = {"csv": ".csv", "haproxy": ".log", "nginx": ".log", "rotated-nginx": "", "traces": ".jsonl"}


def tandem(rows: int) -> Iterator[pa.Table]:
    """An event a row, in time order, in parts of bounded size."""
    jobs, random = rows // ROWS_A_JOB, np.random.default_rng(1)
    clock, free_at, held = 0.0, np.zeros(len(UTILIZATIONS)), np.zeros((3, 0), np.int64)
    for first in range(0, jobs, JOBS_AT_ONCE):
        ids = np.arange(first, min(first + JOBS_AT_ONCE, jobs))
        arrival = clock + random.exponential(DAY / jobs, len(ids)).cumsum()
        clock, timestamps = arrival[-1], []
        for queue, busy in enumerate(UTILIZATIONS.values()):
            work = np.append(0, random.exponential(busy * DAY / jobs, len(ids)).cumsum())
            # Lindley's recursion, as a running maximum.
            completion = work[1:] + np.maximum.accumulate(np.maximum(arrival - work[:-1], free_at[queue]))
            timestamps += [arrival, np.maximum(arrival, np.append(free_at[queue], completion[:-1])), completion]
            arrival, free_at[queue] = completion, completion[-1]
        new = (np.concatenate(timestamps) * 1e6, np.repeat(np.arange(ROWS_A_JOB), len(ids)), np.tile(ids, ROWS_A_JOB))
        events = np.hstack([held, np.array(new, np.int64)])
        events = events[:, events[0].argsort(kind="stable")]
        ready = events.shape[1] if ids[-1] == jobs - 1 else np.searchsorted(events[0], clock * 1e6)
        (micros, step, job), held = events[:, :ready], events[:, ready:]
        yield pa.table(
            {
                "timestamp": pa.array(MIDNIGHT + micros, pa.timestamp("us", "UTC")),
                "device": pa.array(list(UTILIZATIONS)).take(step // len(EVENTS)),
                "event": pa.array(EVENTS).take(step % len(EVENTS)),
                "job_id": job,
            }
        )


def varied(table: pa.Table, kind: str) -> pa.Table:
    job = table["job_id"].to_numpy()
    if kind == "string-ids":
        scrambled = pa.array(job.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)).cast(pa.string())
        return table.set_column(3, "job_id", pc.binary_join_element_wise("req", scrambled, "-"))
    if kind == "1000-devices":
        host = pa.array(job % (1000 // len(UTILIZATIONS))).cast(pa.string())
        return table.set_column(1, "device", pc.binary_join_element_wise(table["device"], host, "-"))
    if kind == "lost-line":
        is_lost = pc.and_(pc.equal(table["job_id"], 1000), pc.equal(table["event"], "completion"))
        return table.filter(pc.invert(pc.and_(is_lost, pc.equal(table["device"], "db"))))
    if kind == "classes":
        return table.append_column("class", pa.array(["read", "write", "search"]).take(job % 3))
    return table


def write_events(path: Path, rows: int, kind: str) -> None:
    tables = (varied(table, kind) for table in tandem(rows))
    if kind == "shuffled":
        whole = pa.concat_tables(tables)
        tables = (whole.take(part) for part in np.array_split(np.random.default_rng(2).permutation(len(whole)), 20))
    first = next(tables)
    if kind == "csv":
        writer = pyarrow.csv.CSVWriter(path, first.schema, write_options=pyarrow.csv.WriteOptions(quoting_style="none"))
    else:
        writer = pyarrow.parquet.ParquetWriter(path, first.schema)
    with writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def write_access_log(path: Path, lines: int, kind: str) -> None:
    """Requests that take 1 to 60 ms at one of five backends, as HAProxy or nginx logs them."""
    random = np.random.default_rng(3)
    with path.open("w") as file:
        for part in np.array_split(np.sort(random.integers(0, DAY * 1000, lines)), 20):
            columns = (part, random.integers(0, 5, len(part)), *random.integers(1, 30, (2, len(part))))
            for millis, backend, wait, service in zip(*(column.tolist() for column in columns), strict=True):
                second = millis // 1000
                date = f"01/Jan/2026:{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}"
                request = f'"GET /items/{millis % 9973}?page=2 HTTP/1.1"'
                file.write(
                    f"Jan  1 {date[12:]} lb1 haproxy[812]: 10.0.0.7:51234 [{date}.{millis % 1000:03}] www "
                    f"b{backend}/s1 0/{wait}/0/{service}/{wait + service} 200 2750 - - ---- 4/4/2/1/0 0/0 {request}\n"
                    if kind == "haproxy"
                    else f'10.0.0.7 - - [{date} +0000] {request} 200 2750 "-" "Mozilla/5.0 (X11; Linux x86_64)" '
                    f"{(wait + service) / 1000:.3f}\n"
                )


def log_of(kind: str, rows: int, folder: Path) -> Path:
    """Writes it, unless it is there already."""
    ending = ENDINGS.get(kind, ".parquet")
    if not (path := folder / f"{kind}-{rows}{ending}").exists():
        unfinished = folder / f"unfinished-{os.getpid()}"
        if kind in WRITERS:
            WRITERS[kind](unfinished, rows)
        else:
            (write_access_log if ending == ".log" else write_events)(unfinished, rows, kind)
        unfinished.rename(path)
    return path


if __name__ == "__main__":
    print(log_of(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])))
