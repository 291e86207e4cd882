"""The result of an analysis. Times are in seconds and rates per second; what the log cannot tell is None or NaN."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

import pandas as pd

from qnlog.checks.evidence import Assumption
from qnlog.checks.flow_balance import FlowBalance
from qnlog.checks.law_checks import LawCheck
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.forecast import Forecast
from qnlog.forecast.choose.backtest import Backtest
from qnlog.forecast.choose.choice import MethodResult
from qnlog.forecast.choose.trial import ForetoldBlock
from qnlog.forecast.choose.trust import Trust
from qnlog.forecast.fit.load_shape import BottleneckInterval, Peak
from qnlog.forecast.fit.replay_check import ReplayCheck, ReplayStatus
from qnlog.ingest.log import Input
from qnlog.measure.curve.bursts import Bursts
from qnlog.measure.system import JobsBasis
from qnlog.measure.tables.call_tables import SlowestRequests, call_table
from qnlog.measure.tables.slow_spells import SlowSpell, service_over_time
from qnlog.measure.tables.time_spent import no_time_spent
from qnlog.measure.tables.windows import Period as Period
from qnlog.measure.visits.threads import WorkloadKind


@dataclass(frozen=True)
class System:
    """`response_time` leaves out think time. `jobs_from` says how jobs were counted, and `counted_at` where."""

    completions: int | None
    throughput: float | None
    response_time: float | None
    users: int | None
    think_time: float | None
    arrival_rate: float | None
    jobs_from: JobsBasis | None = None
    counted_at: str | None = None
    response_time_percentiles: dict[str, float | None] | None = None
    served_response_time: float | None = None
    failures: int | None = None
    goodput: float | None = None
    workload: WorkloadKind | None = None


@dataclass(frozen=True)
class RunSummary:
    """A stretch of the log between long silences. `users` is the mean number running."""

    start: datetime
    end: datetime
    users: float | None
    throughput: float
    response_time: float | None


@dataclass(frozen=True)
class CurvePoint:
    """A step of steady load, which lasted `seconds`."""

    users: float | None
    jobs_present: float
    throughput: float
    goodput: float | None
    response_time: float
    seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class JobClass(System):
    """One class's share. Its devices' visit ratios, demands and residence times are per job of that class."""

    devices: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Result(Forecast):
    """What a log's result and a model's share. docs/reference/output.md describes each field and column."""

    system: System
    devices: pd.DataFrame
    classes: dict[str, JobClass]
    asker: Asker | None = field(default=None, kw_only=True)

    @property
    def usual_rate(self) -> float | None:
        """The rate whose unit the report's text uses."""
        return self.system.throughput or self.system.arrival_rate


@dataclass(frozen=True)
class _TableOnDemand:
    """For a field that may be given a function, which is called when the table is first asked for."""

    name: str

    def __set__(self, result: object, table: pd.DataFrame | Callable[[], pd.DataFrame]) -> None:
        vars(result)[self.name] = table

    def __get__(self, result: object, _: type) -> "pd.DataFrame | _TableOnDemand":
        if result is None:
            return self
        if callable(table := vars(result)[self.name]):
            table = vars(result)[self.name] = table()
        return table


@dataclass(frozen=True, eq=False, repr=False)
class LogResult(Result):
    """Everything that a log has to say."""

    period: Period
    input: Input
    windows: pd.DataFrame
    flow_balance: FlowBalance
    assumptions: dict[str, Assumption]
    laws: tuple[LawCheck, ...]
    routing: pd.DataFrame
    rates_by_queue_length: pd.DataFrame
    peak: Peak | None
    bottleneck_by_time: tuple[BottleneckInterval, ...]
    backtest: Backtest
    trust: Trust
    replay: ReplayCheck = ReplayCheck(ReplayStatus.NOT_POSSIBLE, "none was tried")
    runs: tuple[RunSummary, ...] = ()
    measured_curve: tuple[CurvePoint, ...] = ()
    saturated: bool | None = None
    is_load_test: bool = False
    methods: tuple[MethodResult, ...] = ()
    foretold: tuple[ForetoldBlock, ...] = ()
    calls: pd.DataFrame = field(default_factory=partial(call_table, None))
    slowest_requests: SlowestRequests | None = None
    time_spent: pd.DataFrame = field(default_factory=no_time_spent)
    over_time: pd.DataFrame = field(default_factory=partial(service_over_time, None))
    slow_spells: tuple[SlowSpell, ...] = ()
    bursts: Bursts | None = None

    @property
    def usual_rate(self) -> float | None:
        return (self.bursts and self.bursts.arrival_rate) or super().usual_rate

    def __repr__(self) -> str:
        return f"<Analysis: flow balance {self.flow_balance.status}, bottleneck {self.bottleneck.device!r}>"


# It may have millions of rows, and the JSON has none of them. Set in the class, this would count as a default.
LogResult.windows = _TableOnDemand("windows")  # type: ignore[assignment]


@dataclass(frozen=True, eq=False, repr=False)
class ModelResult(Result):
    """Everything that a model has to say without a log. `name` is the model file's."""

    name: str

    def __repr__(self) -> str:
        return f"<Solved: throughput {self.system.throughput}, bottleneck {self.bottleneck.device!r}>"
