"""`qnlog.analyze` and `qnlog.solve`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from qnlog.errors import QnlogError
from qnlog.forecast.methods.method import Effort
from qnlog.forecast.scenarios import parse_scenarios
from qnlog.formatting import rates_like
from qnlog.model import MultiClass, Network
from qnlog.options import DEFAULT_TOLERANCE, Duration, Instant, make_options
from qnlog.pipeline import analyze_log
from qnlog.report.document import report_document
from qnlog.report.output_files import write_report
from qnlog.results import LogResult, ModelResult, Result
from qnlog.solving import solve_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class _Writable(Result):
    def to_dict(self) -> dict[str, Any]:
        """The content of report.json."""
        return report_document(self)

    def write(self, folder: PathLike) -> None:
        """Writes report.html and report.json, and for a log windows.parquet and model.toml: all of them, or none."""
        write_report(self, Path(folder))

    def ask(self, *what_ifs: str) -> pd.DataFrame:
        """Further rows like those of `what_if`, as for `ask("load=2", "load=2,db.servers=4")`. No log is read again."""
        if self.asker is None:
            raise QnlogError("Only a result of qnlog.analyze or qnlog.solve can be asked further what-ifs.")
        names = list(dict.fromkeys([*map(str, self.devices.index), *(each.service for each in self.replica_sets)]))
        scenarios = parse_scenarios(make_options(what_if=what_ifs), names, list(self.classes), "this result")
        with rates_like(self.usual_rate):
            return self.asker.table(scenarios, [Effort.WHOLE] * len(scenarios))

    def figures(self) -> "dict[str, Figure]":
        """The page's charts as Matplotlib figures, by title."""
        from qnlog.report.page import charts_of

        return {chart.title: chart.standing_alone() for charts in charts_of(self).values() for chart in charts}

    def _repr_html_(self) -> str:
        from qnlog.report.page import render_summary

        return render_summary(self)


class Analysis(LogResult, _Writable):
    """What `qnlog.analyze` returns."""


class Solved(ModelResult, _Writable):
    """What `qnlog.solve` returns. `name` is the model file's."""


def analyze(
    logs: "PathLike | Iterable[PathLike] | pd.DataFrame | pa.Table | None" = None,
    *,
    window: Duration | None = None,
    start: Instant | None = None,
    end: Instant | None = None,
    tz: str = "UTC",
    day_first: bool | None = None,
    format: str | None = None,
    log_format: str | None = None,
    encoding: str | None = None,
    map: Mapping[str, str | int] | None = None,
    unit: Mapping[str, str] | None = None,
    time_format: Mapping[str, str] | None = None,
    keep: Mapping[str, str] | None = None,
    skip: Mapping[str, str] | None = None,
    rename: Mapping[str, str] | None = None,
    sample_rate: float | None = None,
    max_set_aside: float | None = None,
    servers: Mapping[str, int] | None = None,
    delay: str | Iterable[str] = (),
    reference: str | None = None,
    users: int | None = None,
    think: Duration | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    what_if: str | Iterable[str] = (),
    target_response: Duration | None = None,
    target: str | Iterable[str] = (),
    scheduler: str | None = None,
    prometheus: str | None = None,
    query: Mapping[str, str | Iterable[str]] | None = None,
) -> Analysis:
    """Measures a log, checks flow balance, and finds the bottleneck and what-ifs.

    `logs` is a file, folder, glob or s3:// URL, a list of them, a DataFrame or an Arrow table; with
    `prometheus` there need be none. The keywords are the
    command line's options, with `start` and `end` for `--from` and `--to`. A duration is seconds, a timedelta or text
    such as "5m". Raises `QnlogError` for input that cannot be used.
    """
    keywords = dict(locals())
    return Analysis(**vars(analyze_log(keywords.pop("logs"), make_options(**keywords))))


def solve(
    model: PathLike | Mapping[str, Any] | Network | MultiClass,
    *,
    servers: Mapping[str, int] | None = None,
    users: int | None = None,
    think: Duration | None = None,
    what_if: str | Iterable[str] = (),
    target_response: Duration | None = None,
    target: str | Iterable[str] = (),
) -> Solved:
    """Solves a model file, the same content as a dict, or a model from `qnlog.model`, with its bounds and what-ifs.

    `servers`, `users` and `think` override the model's own. Raises `QnlogError` for a model that cannot be used.
    """
    keywords = dict(locals())
    return Solved(**vars(solve_model(keywords.pop("model"), make_options(**keywords))))
