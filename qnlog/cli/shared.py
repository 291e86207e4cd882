"""What the commands share: their options, and how trouble and warnings are shown."""

import errno
import functools
import logging
import os
import sys
import tempfile
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qnlog.cli.process import ending_cleanly, tune_for_one_run
from qnlog.compiling import MachineCodeRefusedError
from qnlog.engine.progress import showing_progress
from qnlog.errors import QnlogError
from qnlog.formatting import count, printable

if TYPE_CHECKING:
    from qnlog.measuring import Measured
    from qnlog.options import Options

Command = Callable[..., None]


class Trouble(click.ClickException):
    exit_code = 2


class _ListingOption(click.Option):
    """Its help has {} for a list from a registry, which is imported only if that help is shown."""

    def __init__(self, *arguments: Any, entries: Callable[[], Iterable[str]], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._entries = entries

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        record = super().get_help_record(ctx)
        return record and (record[0], record[1].format(", ".join(self._entries())))


def _format_names() -> list[str]:
    from qnlog.ingest.formats.registry import FORMAT_NAMES

    return FORMAT_NAMES


def _change_examples() -> list[str]:
    from qnlog.model.change_kinds import EXAMPLES

    return EXAMPLES


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document, and nothing else.")

scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")

_DEBUG_OPTION = click.option("--debug", is_flag=True, help="Show the traceback on trouble.")
_LOG_OPTIONS = (
    click.argument("logs", nargs=-1, metavar="LOG..."),
    click.option(
        "--window", metavar="TIME", help="Window width, such as 500ms, 5m or 7d.  [default: 24 to 100 windows]"
    ),
    click.option("--from", "start", metavar="T", help="Start of the period.  [default: the first event]"),
    click.option(
        "--to", "end", metavar="T", help="End of the period, not included.  [default: through the last event]"
    ),
    click.option("--tz", metavar="ZONE", help="Zone of timestamps that carry none, and of days.  [default: UTC]"),
    click.option("--day-first/--month-first", default=None, help="How to read 03/04/2026, if no row settles it."),
    click.option(
        "--format",
        metavar="NAME",
        cls=_ListingOption,
        entries=_format_names,
        help="One of {}.  [default: detected]",
    ),
    click.option(
        "--log-format", metavar="TEXT", help="The line format of nginx, Apache, gunicorn or HAProxy, in single quotes."
    ),
    click.option("--encoding", metavar="NAME", help="Code page of text that is not Unicode.  [default: cp1252]"),
    click.option("--map", multiple=True, metavar="ROLE=COLUMN", help="Which column plays a role. Repeatable."),
    click.option(
        "--unit",
        multiple=True,
        metavar="COLUMN=UNIT",
        help="Unit of bare numbers: ns, 100ns, us, ms, s, min, h or filetime.",
    ),
    click.option(
        "--time-format", multiple=True, metavar="COLUMN=PATTERN", help="How to read times, such as %y%m%d or %H%M."
    ),
    click.option("--keep", multiple=True, metavar="COLUMN=PATTERN", help="Use only rows that match. Repeatable."),
    click.option("--skip", multiple=True, metavar="COLUMN=PATTERN", help="Leave out rows that match. Repeatable."),
    click.option("--rename", multiple=True, metavar="PATTERN=NAME", help="Rename or group devices. Repeatable."),
    click.option("--sample-rate", type=float, metavar="SHARE", help="Share of traces kept.  [default: as they say]"),
    click.option(
        "--max-set-aside", type=float, metavar="SHARE", help="Unreadable rows that stop the run.  [default: 0.2]"
    ),
    click.option("--delay", multiple=True, metavar="DEVICE", help="A device where nobody queues. Repeatable."),
    click.option("--reference", metavar="DEVICE", help="The device whose completions count as jobs done."),
    click.option(
        "--tolerance", type=float, metavar="SHARE", help="Imbalance that still counts as balanced.  [default: 0.05]"
    ),
    click.option("--prometheus", metavar="URL", help="Read metrics from this server, alone or beside a log."),
    click.option("--query", multiple=True, metavar="ROLE=PROMQL", help="The series that play a role. Repeatable."),
    scheduler_option,
)
_MODEL_OPTIONS = (
    click.option("--servers", multiple=True, metavar="DEVICE=N", help="A device's servers. Repeatable."),
    click.option("--users", type=int, metavar="N", help="Users of a closed workload."),
    click.option("--think", metavar="TIME", help="Think time of a closed workload."),
    click.option(
        "--what-if",
        multiple=True,
        metavar="CHANGES",
        cls=_ListingOption,
        entries=_change_examples,
        help="One scenario, comma-joined from {} and CLASS.users, CLASS.think or CLASS.load. Repeatable.",
    ),
    click.option(
        "--target-response", metavar="[CLASS=]TIME", help="Find the load, speed or servers that meet this mean."
    ),
    click.option(
        "--target",
        multiple=True,
        metavar="GOAL",
        help="A service level to size for: mean=2s, p95=500ms, wait.p80=20s or lost=2%. Repeatable.",
    ),
    click.option("--config", type=Path, metavar="FILE", help="Read options from a TOML file. Flags win."),
    _DEBUG_OPTION,
)
_PATTERN_FLAGS = (
    ("keep", "env=prod", str.partition),
    ("skip", "path=/health", str.partition),
    ("unit", "latency=ms", str.rpartition),
    ("time_format", "date=%y%m%d", str.partition),
    ("rename", "'web-.*=web'", str.rpartition),
)


def log_options(command: Command) -> Command:
    return _with_options(command, (*_LOG_OPTIONS, *_MODEL_OPTIONS))


def debug_option(command: Command) -> Command:
    return _with_options(command, [_DEBUG_OPTION])


def model_options(command: Command) -> Command:
    return _with_options(command, _MODEL_OPTIONS)


def _with_options(command: Command, options: Sequence[Callable[[Command], Command]]) -> Command:
    """Also turns any failure into one message and exit status 2."""

    @functools.wraps(command)
    def guarded(debug: bool, **given: Any) -> None:
        try:
            tune_for_one_run()
            # With no home to write to, Matplotlib says at length that it has made do.
            logging.getLogger("matplotlib").setLevel(logging.ERROR)
            with ending_cleanly(), showing_progress():
                command(**given)
        except BrokenPipeError:
            # The reader has had enough, as `head` does. Exit status 1 would mean that a check failed.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise SystemExit(Trouble.exit_code) from None
        except Trouble:
            raise
        except (Exception, KeyboardInterrupt) as error:
            if debug:
                traceback.print_exc()
            raise Trouble(printable(_describe(error))) from error

    wrapped: Command = guarded
    for option in reversed(options):
        wrapped = option(wrapped)
    return wrapped


def _describe(error: BaseException) -> str:
    if isinstance(error, QnlogError | MachineCodeRefusedError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"there is no space left for working files in {tempfile.gettempdir()}. Free some, or set TMPDIR."
    return f"unexpected {type(error).__name__}: {error}. This is a fault in qnlog; --debug shows where."


def measure_given(given: dict[str, Any], in_detail: bool = False) -> "Measured":
    from qnlog.measuring import read_and_measure

    logs, options = read_options(given)
    if not logs and not options.prometheus:
        raise QnlogError("no log to read. Name a file, folder or glob, or - for standard input.")
    return read_and_measure(logs, options, in_detail)


def read_options(given: dict[str, Any]) -> tuple[Sequence[str], "Options"]:
    from qnlog.options import make_options

    logs, keywords = read_keywords(given)
    return logs, make_options(**keywords)


def read_keywords(given: dict[str, Any]) -> tuple[Sequence[str], dict[str, Any]]:
    """The logs and the options as typed, from the flags and the config file."""
    flags = {name: value for name, value in given.items() if value is not None and value != ()}
    logs: Sequence[str] = []
    keywords: dict[str, Any] = {}
    if "config" in flags:
        from qnlog.config import read_config

        logs, keywords = read_config(flags.pop("config"))[:2]
    logs = flags.pop("logs", logs)
    servers = _pairs(flags.pop("servers", ()), "--servers", "db=4", str.rpartition)
    columns = _pairs(flags.pop("map", ()), "--map", "device=Activity", str.partition)
    # A flag wins over the file for its own device or role, and leaves the file's others alone.
    file_delays = [keywords["delay"]] if isinstance(keywords.get("delay"), str) else keywords.get("delay", [])
    delays = flags.pop("delay", ())
    keywords |= {
        "servers": {name: n for name, n in keywords.get("servers", {}).items() if name not in delays} | servers,
        "delay": [*(name for name in file_delays if name not in servers), *delays],
        "map": keywords.get("map", {}) | columns,
        "stored_roles": [role for role in keywords.get("stored_roles", ()) if role not in columns],
    }
    queries = defaultdict(list)
    for text in flags.pop("query", ()):
        for role, promql in _pairs([text], "--query", "completions=jobs_total", str.partition).items():
            queries[role].append(promql)
    keywords["query"] = keywords.get("query", {}) | queries
    for name, example, split in _PATTERN_FLAGS:
        given_here = _pairs(
            flags.pop(name, ()), f"--{name.replace('_', '-')}", example, split, joins=name in ("keep", "skip")
        )
        keywords[name] = given_here | {
            key: each for key, each in keywords.get(name, {}).items() if key not in given_here
        }
    return logs, keywords | flags


def _pairs(
    texts: Sequence[str],
    option: str,
    example: str,
    split: Callable[[str, str], tuple[str, str, str]],
    joins: bool = False,
) -> dict[str, str]:
    """With `joins`, a name's several patterns become one that matches any."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in split(text, "="))
        if not name or not value:
            raise QnlogError(f"{option} {text}: a name and a value are needed. Write it like {option} {example}.")
        pairs[name] = f"{pairs[name]}|{value}" if joins and name in pairs else value
    return pairs


def warn(warnings: Sequence[str], most: int | None = None) -> None:
    shown = list(warnings[:most])
    if len(warnings) > len(shown):
        shown[-1] += f" The report has {count(len(warnings) - len(shown), 'more warning')}."
    for warning in shown:
        click.echo(f"Warning: {printable(warning)}", err=True)
