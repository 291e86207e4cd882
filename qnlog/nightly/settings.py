"""The `[nightly]` and `[gates]` tables of qnlog.toml."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qnlog.errors import QnlogError, suggest
from qnlog.nightly.gates import GATES, is_share
from qnlog.options import parse_duration

_SHARE, _PATH = "a share, such as 0.8", "a path in quotes"
_KEYS = {
    "nightly": {
        "out": _PATH,
        "metrics": _PATH,
        "catch_up": "a number of days, up to 1,000",
        "longest_job": 'a duration such as "6h"',
        "utilization_limit": _SHARE,
        "remember_days": "a number of days, up to 1,000",
    },
    "gates": {name: kind.wanted for name, kind in GATES.items()},
}
TABLES = tuple(_KEYS)


@dataclass(frozen=True)
class Settings:
    """`gates` has each one that is on, with its limit."""

    out: Path
    metrics: Path
    catch_up: int
    longest_job: float
    utilization_limit: float
    gates: dict[str, Any]
    remember_days: int


def home_of(key: str) -> str | None:
    """The fix for one of these keys that stands in the wrong place."""
    return next((f"Put it under [{table}]." for table, keys in _KEYS.items() if key in keys), None)


def read_settings(config: Mapping[str, Any], path: Path) -> Settings:
    for table, keys in _KEYS.items():
        for key, value in config.get(table, {}).items():
            if key not in keys:
                raise QnlogError(f'{path}: "{key}" is not a key of [{table}]. {home_of(key) or suggest(key, keys)}')
            if not _is_valid(key, value):
                raise QnlogError(f"{path}: {table}.{key} = {value!r} will not do. Give {keys[key]}.")
    nightly, gates = config.get("nightly", {}), {"flow_balance": True} | config.get("gates", {})
    out = path.parent / Path(nightly.get("out", "reports")).expanduser()
    return Settings(
        out,
        path.parent / Path(nightly["metrics"]).expanduser() if "metrics" in nightly else out / "metrics.prom",
        nightly.get("catch_up", 0),
        parse_duration(nightly.get("longest_job", "6h"), f"{path}: nightly.longest_job"),
        nightly.get("utilization_limit", gates.get("peak_utilization") or 0.8),
        {key: limit for key, limit in gates.items() if limit is not False},
        nightly.get("remember_days", 28),
    )


def _is_valid(key: str, value: object) -> bool:
    if key in GATES:
        return value is False or GATES[key].accepts(value)
    if key in ("out", "metrics"):
        return isinstance(value, str) and bool(value)
    if key in ("catch_up", "remember_days"):
        return type(value) is int and 0 <= value <= 1000
    if key == "longest_job":
        return isinstance(value, str | int | float) and not isinstance(value, bool)
    return is_share(value)
