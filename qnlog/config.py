"""qnlog.toml: the command line's options, in a file."""

import glob
import tomllib
from datetime import date
from pathlib import Path
from typing import Any

from qnlog.errors import QnlogError, suggest
from qnlog.ingest.formats.registry import check_format
from qnlog.nightly.gates import targets_of
from qnlog.nightly.settings import TABLES, Settings, home_of, read_settings
from qnlog.options import make_options

CONFIG_SCHEMA = 1

_TEXT = ((str,), "text in quotes")
_NUMBER = ((int, float), "a number")
_DURATION = ((str, int, float), 'a duration such as "5m"')
_INSTANT = ((str, int, float, date), "a time such as 2026-03-04T12:00:00Z")
_TEXTS = ((list, str), 'a list of texts such as ["a", "b"]')
_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    "schema": ((int,), "a whole number"),
    "logs": _TEXTS,
    "window": _DURATION,
    "from": _INSTANT,
    "to": _INSTANT,
    "tz": _TEXT,
    "day_first": ((bool,), "true or false"),
    "format": _TEXT,
    "log_format": _TEXT,
    "encoding": _TEXT,
    "map": ((dict,), 'a table such as { device = "Activity" }'),
    "unit": ((dict,), 'a table such as { latency = "ms" }'),
    "time_format": ((dict,), 'a table such as { date = "%y%m%d" }'),
    "keep": ((dict,), 'a table such as { env = "prod" }'),
    "skip": ((dict,), 'a table such as { path = "/health" }'),
    "rename": ((dict,), 'a table such as { "web-.*" = "web" }'),
    "sample_rate": _NUMBER,
    "max_set_aside": _NUMBER,
    "servers": ((dict,), "a table such as { db = 4 }"),
    "delay": _TEXTS,
    "reference": _TEXT,
    "users": ((int,), "a whole number"),
    "think": _DURATION,
    "tolerance": _NUMBER,
    "what_if": _TEXTS,
    "target_response": _DURATION,
    "target": _TEXTS,
    "scheduler": _TEXT,
    "prometheus": _TEXT,
    "query": ((dict,), 'a table such as { completions = "jobs_total" }'),
    **{name: ((dict,), f"a table headed [{name}]") for name in TABLES},
}
_KEYWORD_OF = {"from": "start", "to": "end"}


def read_config(path: Path) -> tuple[list[str], dict[str, Any], Settings]:
    """The logs that the file names, its options as keywords of `make_options`, and those of `qnlog nightly`."""
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise QnlogError(f"--config {path} cannot be read: {error.strerror}. Check the path.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise QnlogError(f"{path} is not valid TOML in UTF-8: {error}. Correct it there.") from error
    if config.get("schema", CONFIG_SCHEMA) != CONFIG_SCHEMA:
        raise QnlogError(f"{path} has schema {config['schema']}, and this qnlog reads {CONFIG_SCHEMA}. Upgrade qnlog.")
    for key, value in config.items():
        if key not in _TYPES:
            raise QnlogError(f'{path}: "{key}" is not a key. {home_of(key) or suggest(key, _TYPES)}')
        types, wanted = _TYPES[key]
        texts = value if isinstance(value, list) else value.values() if isinstance(value, dict) else []
        inner = {"servers": object, "map": str | int, "query": str | list}.get(key, object if key in TABLES else str)
        if not isinstance(value, types) or not all(isinstance(text, inner) for text in texts):
            shown = "" if key == "prometheus" else f" = {value!r}"
            raise QnlogError(f"{path}: {key}{shown} will not do. Give {wanted}.")

    logs = config.pop("logs", [])
    keywords = {_KEYWORD_OF.get(key, key): value for key, value in config.items() if key not in ("schema", *TABLES)}
    settings = read_settings(config, path)
    if "target" in settings.gates:
        keywords["target"] = [*targets_of(config.get("target")), *targets_of(settings.gates["target"])]
        if not keywords["target"]:
            raise QnlogError(
                f'{path}: gates.target = true has no target to hold. Add target = ["p95=500ms"] at the top.'
            )
    keywords["stored_roles"] = list(keywords.get("map", {}))
    try:
        check_format(make_options(**keywords).format)
    except QnlogError as error:
        raise QnlogError(f"{path}: {str(error).removeprefix('--')}") from error
    return (
        [_beside(path, log) for log in ([logs] if isinstance(logs, str) else logs)],
        keywords,
        settings,
    )


def _beside(config: Path, log: str) -> str:
    """A log's path or pattern, relative to the config file."""
    if "://" in log:
        return log
    path = Path(log).expanduser()
    return str(
        config.parent / path if (config.parent / path).exists() else Path(glob.escape(str(config.parent))) / path
    )
