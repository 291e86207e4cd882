"""Days of logs for the nightly tests, with exact demands."""

import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

FIRST = date(2026, 3, 2)
CONFIG = 'logs = ["logs/*"]\nwindow = "1h"\n'
NO_CHARTS = {f"{place}_charts": [] for place in ("own", "behavior", "trial", "modelled", "plan", "path")}


def day_of(number):
    return FIRST + timedelta(number)


def visits(start, seconds=86_400, gap=240, **service_times):
    """A job every `gap` seconds, which visits each device in turn for each of its times, with no waiting."""
    begin = pd.Timestamp(str(start))
    now, rows = np.arange(0.0, seconds, gap), []
    ids = now.astype(int) + round(begin.timestamp())
    for device, times in (service_times or {"web": 10, "db": 60}).items():
        for seconds_there in np.atleast_1d(times):
            rows.append(
                pd.DataFrame(
                    {"job_id": ids, "device": device, "arrival": now, "completion": (now := now + seconds_there)}
                )
            )
    table = pd.concat(rows)
    for name in ("arrival", "completion"):
        table[name] = begin + pd.to_timedelta(table[name], unit="s")
    return table.assign(start=table["arrival"])


def log_day(number, **keywords):
    Path("logs").mkdir(exist_ok=True)
    visits(day_of(number), **keywords).to_parquet(f"logs/{day_of(number)}.parquet", index=False)


def configure(more=""):
    Path("qnlog.toml").write_text(CONFIG + more)


def report_of(day):
    return json.loads(Path(f"reports/{day_of(day) if isinstance(day, int) else day}/report.json").read_text())


def snapshot(folder="reports"):
    return {
        path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and not path.name.startswith(".")
    }
