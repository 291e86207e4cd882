"""The result of an analysis. Times are in seconds and rates per second; what the log cannot tell is None or NaN."""

import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from qnlog.checks.evidence import Assumption
from qnlog.checks.flow_balance import FlowBalance
from qnlog.checks.laws import LawCheck
from qnlog.forecast.backtest import Backtest
from qnlog.forecast.load_shape import Peak, Reign
from qnlog.forecast.outlook import Outlook
from qnlog.forecast.trust import Trust
from qnlog.ingest.log import SourceFile


@dataclass(frozen=True)
class Period:
    start: datetime
    end: datetime
    seconds: float
    window_seconds: float
    zone: str


@dataclass(frozen=True)
class Input:
    """`rows_read` is `rows_used` plus all of `rows_set_aside`. `examples` has a few rows for each reason."""

    files: tuple[SourceFile, ...]
    rows_read: int
    rows_used: int
    rows_set_aside: dict[str, int]
    examples: dict[str, list[str]]
    guesses: tuple[str, ...]
    sample_rate: float | None = None


@dataclass(frozen=True)
class System:
    """`response_time` leaves out think time. `jobs_from` says how jobs were counted, and `counted_at` where."""

    completions: int | None
    throughput: float | None
    response_time: float | None
    users: int | None
    think_time: float | None
    arrival_rate: float | None
    jobs_from: str | None = None
    counted_at: str | None = None
    response_time_percentiles: dict[str, float | None] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class JobClass(System):
    """One class's share. Its devices' visit ratios, demands and residence times are per job of that class."""

    devices: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Result(Outlook):
    """What `Analysis` and `Solved` share. docs/output.md describes each field and column."""

    system: System
    devices: pd.DataFrame
    classes: dict[str, JobClass]

    def to_dict(self) -> dict[str, Any]:
        """The content of report.json."""
        from qnlog.report.document import report_document

        return report_document(self)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Writes report.html and report.json, and for a log windows.parquet and model.toml: all of them, or none."""
        from qnlog.report.files import write_report

        write_report(self, Path(folder))


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """What `qnlog.analyze` returns."""

    period: Period
    input: Input
    windows: pd.DataFrame
    flow_balance: FlowBalance
    assumptions: dict[str, Assumption]
    laws: tuple[LawCheck, ...]
    routing: pd.DataFrame
    rates_by_queue_length: pd.DataFrame
    peak: Peak | None
    bottleneck_by_time: tuple[Reign, ...]
    backtest: Backtest
    trust: Trust

    def __repr__(self) -> str:
        return f"<Analysis: flow balance {self.flow_balance.status}, bottleneck {self.bottleneck.device!r}>"


@dataclass(frozen=True, eq=False, repr=False)
class Solved(Result):
    """What `qnlog.solve` returns. `name` is the model file's."""

    name: str

    def __repr__(self) -> str:
        return f"<Solved: throughput {self.system.throughput}, bottleneck {self.bottleneck.device!r}>"
