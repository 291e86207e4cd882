"""Results as JSON."""

import json
from dataclasses import fields, is_dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from qnlog.labels import Label
from qnlog.results import LogResult, Result

REPORT_SCHEMA = 1
_SECTIONS = (
    *("system", "devices", "classes", "baseline", "bottleneck", "bounds", "balanced_bounds"),
    *("what_if", "ladder", "sizing", "users_curve", "warnings"),
)
_LOG_SECTIONS = (
    *(
        "period",
        "input",
        "flow_balance",
        "assumptions",
        "trust",
        "methods",
        "replay",
        "backtest",
        "laws",
        "peak",
        "bottleneck_by_time",
    ),
    *("routing", "rates_by_queue_length", "runs", "measured_curve", "saturated"),
    *("calls", "slowest_requests", "replica_sets", "time_spent", "slow_spells", "bursts"),
)


def report_document(result: Result) -> dict[str, Any]:
    names = (*_LOG_SECTIONS, *_SECTIONS) if isinstance(result, LogResult) else _SECTIONS
    return document(**{name: getattr(result, name) for name in names})


def document(**sections: object) -> dict[str, Any]:
    return {"schema": REPORT_SCHEMA, **_plain(sections)}


def to_json(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """A table indexed by device becomes an object, and any other a list of rows."""
    if value is None or type(value) in (str, int, float):
        return None if value != value else value
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("index") if value.index.name else value.to_dict("records"))
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Label):
        return value.value
    if pd.isna(value):
        return None
    if isinstance(value, date):
        return value.isoformat()
    return value.item() if isinstance(value, np.generic) else value
