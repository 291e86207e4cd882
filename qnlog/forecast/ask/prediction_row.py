"""One row of the what-if table, and the table."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import pandas as pd

from qnlog.forecast.fit.bootstrap import ConfidenceInterval

_COLUMN_TYPES: dict[str, Any] = {
    "stable": "boolean",
    "beyond_observed": "boolean",
    "users": "Int64",
    "suggested": bool,
} | dict.fromkeys(("throughput", "response_time", "utilization", "max_throughput", "wait", "lost"), float)


@dataclass(frozen=True)
class Prediction:
    """`utilization` is the bottleneck's. `note` says why a value is None, or what it rests on."""

    change: str
    throughput: float | None = None
    response_time: float | None = None
    bottleneck: str | None = None
    stable: bool | None = None
    method: str | None = None
    users: int | None = None
    utilization: float | None = None
    max_throughput: float | None = None
    suggested: bool = False
    note: str | None = None
    classes: dict[str, dict[str, float]] = field(default_factory=dict)
    throughput_interval: ConfidenceInterval | None = None
    response_time_interval: ConfidenceInterval | None = None
    beyond_observed: bool | None = None
    peak: dict[str, Any] | None = None
    response_time_percentiles: dict[str, float | None] | None = None
    wait: float | None = None
    wait_percentiles: dict[str, float | None] | None = None
    lost: float | None = None
    whole_period: dict[str, Any] | None = None


def prediction_table(predictions: list[Prediction]) -> pd.DataFrame:
    columns = [each.name for each in fields(Prediction)]
    return pd.DataFrame(map(asdict, predictions), columns=columns).astype(_COLUMN_TYPES)
