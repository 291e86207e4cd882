"""What a user's program can rely on, listed for whichever qnlog is installed.

Run as a script under a release, it writes that release's fixtures: python -m tests.support.surface FOLDER
"""

import dataclasses
import inspect
import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from click.testing import CliRunner

import qnlog
from qnlog.cli import main
from tests.support.nights import day_of, log_day
from tests.support.paths import MODELS, SAMPLES

# Their keys are names from the log.
KEYED_BY_NAME = {"devices", "classes", "columns", "units", "rows_set_aside", "examples", "added_servers"}
NIGHTLY_CONFIG = """logs = ["logs/*"]
window = "1h"

[servers]
db = 1
web = 1

[nightly]
out = "history"
metrics = "history/metrics.prom"
catch_up = 2
longest_job = "1h"
utilization_limit = 0.7

[gates]
flow_balance = true
peak_utilization = 0.8
least_headroom = 0.25
demand_growth = 0.25
rows_set_aside = 0.01
"""


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code in (0, 1), result.stderr
    return result.stdout


def flags():
    return {
        f"{name} {flag}": [bool(getattr(each, "is_flag", False)), each.multiple, each.nargs]
        for name, command in main.commands.items()
        for each in command.params
        for flag in (*each.opts, *each.secondary_opts)
    }


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in found]


def signatures():
    found = {}
    for module in (qnlog, qnlog.model):
        for name in module.__all__:
            member, key = getattr(module, name), f"{module.__name__}.{name}"
            is_plain_error = inspect.isclass(member) and not inspect.isfunction(member.__init__)
            found[key] = [] if is_plain_error else parameters(member)
            for inner, value in inspect.getmembers(member) if inspect.isclass(member) else ():
                if not inner.startswith("_") and not hasattr(Exception, inner):
                    found[f"{key}.{inner}"] = parameters(value) if callable(value) else []
    return found


def paths(value, path="", is_by_name=False):
    """Every key, attribute and column within a document or a result."""
    if isinstance(value, pd.DataFrame):
        return {f"{path}.{column}" for column in value.columns}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        # What answers `ask` is no documented part of a result, so nothing within it is promised.
        value |= {"asker": None} if "asker" in value else {}
    if isinstance(value, dict):
        inner = [("*" if is_by_name else key, each) for key, each in value.items()]
        return {path}.union(*(paths(each, f"{path}.{key}", key in KEYED_BY_NAME) for key, each in inner))
    return {path}.union(*(paths(each, path) for each in value)) if isinstance(value, list | tuple) else {path}


def keys():
    """It writes a nightly history into the current folder."""
    overload, model = SAMPLES / "noon-overload.csv", MODELS / "web-and-batch.toml"
    Path("qnlog.toml").write_text(NIGHTLY_CONFIG)
    for day in range(3):
        log_day(day)
    commands = {
        "report": ["report", overload, "--target-response", "10s"],
        "report of classes": ["report", SAMPLES / "load-test"],
        "report of a desk": ["report", SAMPLES / "help-desk.csv", "--target", "lost=3%"],
        "report of a load test": ["report", SAMPLES / "load-test" / "results.jtl", "--servers", "server=4"],
        **{name: [name, overload] for name in ("measure", "balance", "inspect")},
        "solve": ["solve", model, "--target-response", "1s"],
        "nightly": ["nightly", "--date", day_of(2)],
        "compare": ["compare", f"history/{day_of(0)}", f"history/{day_of(1)}"],
    }
    found = {name: paths(json.loads(run(*words, "--json"))) for name, words in commands.items()}
    found["qnlog.analyze"] = paths(qnlog.analyze(overload, target_response="10s"))
    found["ask"] = paths(qnlog.analyze(overload).ask("load=1.1"))
    found["qnlog.solve"] = paths(qnlog.solve(model, target_response="1s"))
    found["metrics"] = set(re.findall(r"(?m)^(qnlog_\w+(?:\{\w+)?)", Path("history/metrics.prom").read_text()))
    return {name: sorted(each) for name, each in found.items()}


def write_fixtures(folder):
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        surface = {"flags": flags(), "signatures": signatures(), "keys": keys()}
        (folder / "surface.json").write_text(json.dumps(surface, indent=0).replace("\n", "").replace("],", "],\n"))
        # Pages are large, and nothing reads them back.
        shutil.copytree("history", folder / "history", ignore=shutil.ignore_patterns("*.html", "*.lock"))
        shutil.copy("qnlog.toml", folder / "nightly.toml")
        log = shutil.copy(SAMPLES / "interactive.csv", "interactive.csv")
        options = ["--window", "1m", "--what-if", "users=30", "--target-response", "2s", "--tz", "Europe/Berlin"]
        run("init", log, *options, "--force")
        run("report", "--config", "qnlog.toml", "--out", ".")
        for name in ("qnlog.toml", "model.toml", "report.json"):
            shutil.copy(name, folder)
        (folder / "solved.json").write_text(run("solve", "model.toml", "--json"))


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]).resolve())
