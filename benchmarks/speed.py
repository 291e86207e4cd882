"""Times qnlog beside DuckDB and Polars, each as a whole process, in turn.

python benchmarks/speed.py [servers] [peers] [shapes] [text] [tenfold] [workers] [--folder DIR] [--runs N] [--rows N]
    [--peers SCRIPT] [--scheduler ADDRESS]

It needs `pip install polars`, and 20 GB for the logs.
"""

import argparse
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
QNLOG = [sys.executable, "-m", "qnlog"]
MEASURE, REPORT = [*QNLOG, "measure", "--window", "5m"], [*QNLOG, "report", "--json"]
ONLY_READING = """
import sys
from qnlog.ingest.read.reading import open_log, read_log
from qnlog.options import make_options
with open_log(sys.argv[1], make_options()) as opened, read_log(opened, make_options()): pass
"""
PARSE = [sys.executable, "-c", ONLY_READING]
PARTS = ("servers", "peers", "shapes", "text", "tenfold", "workers")


def timed(command: list) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    with tempfile.TemporaryFile() as errors:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            sys.exit(f"{command} failed: {errors.read().decode()}")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def race(runs: int, commands: dict[str, list]) -> float:
    """The first command is qnlog's. Prints the median of its time over each other's, and returns its median time."""
    rounds = [[timed(command) for command in commands.values()] for _ in range(runs)]
    for place, name in enumerate(commands):
        seconds, megabytes = zip(*(each[place] for each in rounds), strict=True)
        ratio = statistics.median(each[0][0] / each[place][0] for each in rounds)
        compared = f"   qnlog takes {ratio:.2f} times as long" if place else ""
        print(f"{name:<44}{statistics.median(seconds):7.2f} s{max(megabytes):7.0f} MB{compared}", flush=True)
    return statistics.median(each[0][0] for each in rounds)


def race_workers(runs: int, logs: dict[str, str]) -> None:
    """Clusters of one and of two one-thread workers, on this machine."""
    from distributed import LocalCluster

    def cluster(workers: int) -> LocalCluster:
        return LocalCluster(
            n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0", silence_logs=logging.ERROR
        )

    with cluster(1) as one, cluster(2) as two:
        for name, log in logs.items():
            on_one, on_two = ([*REPORT, log, "--scheduler", each.scheduler_address] for each in (one, two))
            # A worker's first task imports qnlog.
            timed(on_one), timed(on_two)
            race(runs, {f"report --json on one worker, {name}": on_one, "  two workers": on_two})


def main(parts: list[str], folder: Path, runs: int, rows: int, peers_script: Path, scheduler: str | None) -> None:
    def log(kind: str, rows: int = rows) -> str:
        # In another process, as a child's peak memory counts that of its parent.
        command = [sys.executable, HERE / "large_logs.py", kind, str(rows), folder]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

    def peers(file: str, *names: str) -> dict[str, list]:
        return {f"  {name}": [sys.executable, peers_script, name, file] for name in names}

    of_servers = {"rotated-nginx": (rows * 24 // 100, "duckdb-nginx"), "traces": (rows // 10, "duckdb-spans")}
    for kind, (size, peer) in of_servers.items() if "servers" in parts else ():
        race(runs, {f"report --json, {kind}": [*REPORT, log(kind, size)], **peers(log(kind, size), peer)})
    plain = log("plain")
    if "peers" in parts:
        race(runs, {"measure, CSV": [*MEASURE, log("csv")], **peers(log("csv"), "duckdb")})
        race(runs, {"measure, Parquet": [*MEASURE, plain], **peers(plain, "duckdb", "polars")})
        race(runs, {"report --json, Parquet": [*REPORT, plain], **peers(plain, "duckdb-full")})
        race(runs, {"report --json, 1,000 devices": [*REPORT, log("1000-devices")], "  8 devices": [*REPORT, plain]})
        race(runs, {"--help": [*QNLOG, "--help"]})
        demo = HERE.parent / "sample_logs" / "noon-overload.csv"
        page = [*QNLOG, "report", demo, "--out", folder / "demo"]
        race(runs, {"the demo's HTML report": page})
        with tempfile.TemporaryDirectory() as no_cache:
            race(1, {"the same, compiling first": ["env", f"NUMBA_CACHE_DIR={no_cache}", *page]})
    if scheduler:
        for name, file in (("Parquet", plain), ("CSV", log("csv"))):
            race(
                runs,
                {
                    f"report --json on Dask, {name}": [*REPORT, file, "--scheduler", scheduler],
                    "  threads": [*REPORT, file],
                },
            )
    if "shapes" in parts:
        for kind in ("classes", "shuffled", "string-ids", "lost-line"):
            race(1, {f"report --json, {kind}": [*REPORT, log(kind)]})
        race(1, {"report --json, 10,000 windows": [*REPORT, plain, "--window", "8.64s"]})
        many = [log("1000-devices"), "--window", "18s"]
        race(1, {"report --json, 1,000 x 4,800 windows": [*REPORT, *many]})
        race(1, {"the same, with its page and table": [*QNLOG, "report", *many, "--out", folder / "many"]})
        hour = ["--from", "2026-01-01T12:00", "--to", "2026-01-01T13:00"]
        race(1, {"report --json, one hour": [*REPORT, plain, *hour]})
    for kind in ("haproxy", "nginx") if "text" in parts else ():
        for name, command in (("parse", PARSE), ("measure", MEASURE)):
            seconds = race(1, {f"{name}, {rows // 4:,} lines of {kind}": [*command, log(kind, rows // 4)]})
            print(f"  {rows // 4 / seconds:,.0f} lines a second, from start to exit")
    if "tenfold" in parts:
        for kind, (size, _) in of_servers.items():
            race(1, {f"report --json, ten times the {kind}": [*REPORT, log(kind, 10 * size)]})
        race(
            1,
            {
                "report --json, ten times the rows": [*REPORT, log("plain", 10 * rows)],
                "  a tenth of them": [*REPORT, plain],
            },
        )
    # Last, as Dask's own memory would count towards that of every later process.
    if "workers" in parts:
        logs = {"Parquet": plain, "CSV": log("csv"), "traces": log("traces", rows // 10)}
        race_workers(runs, logs | {"ten times the Parquet": log("plain", 10 * rows)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all if none is named")
    parser.add_argument("--folder", type=Path, help="keep the logs here for the next run")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--peers", type=Path, default=HERE / "peers.py", help="another script with the same arguments")
    parser.add_argument("--scheduler", help="also time a Dask cluster at this address")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no part is named {min(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        (kept := given.folder or Path(scratch)).mkdir(parents=True, exist_ok=True)
        main(given.parts or list(PARTS), kept, given.runs, given.rows, given.peers, given.scheduler)
