"""The commands that work on reports over time."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from qnlog.cli.shared import Trouble, debug_option, json_option, scheduler_option, warn
from qnlog.errors import QnlogError
from qnlog.formatting import printable

if TYPE_CHECKING:
    from qnlog.nightly.night import Night


@click.command()
@click.option("--date", "day", type=click.DateTime(["%Y-%m-%d"]), metavar="YYYY-MM-DD", help="[default: yesterday]")
@click.option(
    "--catch-up",
    type=click.IntRange(0, 1000),
    metavar="DAYS",
    help="Also write the missing days among so many before it.",
)
@click.option("--config", type=Path, default="qnlog.toml", metavar="FILE", help="[default: qnlog.toml]")
@click.option("--quiet", is_flag=True, help="Print nothing when all is well.")
@scheduler_option
@json_option
@debug_option
def nightly(
    day: datetime | None, catch_up: int | None, config: Path, quiet: bool, scheduler: str | None, as_json: bool
) -> None:
    """Report on one day, and compare it with the days before. Exit 1 if a gate fails.

    \b
    qnlog nightly --date 2026-03-04
    """
    from qnlog.config import read_config
    from qnlog.nightly.metrics import note_trouble
    from qnlog.nightly.run import night_document, run_nightly
    from qnlog.nightly.summary import night_text
    from qnlog.options import make_options
    from qnlog.report.document import to_json

    if not config.exists():
        raise QnlogError(f"{config}: no such file. Write one with qnlog init LOG, or name one with --config.")
    try:
        logs, keywords, settings = read_config(config)
        if not logs and not keywords.get("prometheus"):
            raise QnlogError(f'{config} names no logs. Add a line such as logs = ["logs/*.parquet"].')
    except QnlogError:
        note_trouble(config)
        raise
    settings = settings if catch_up is None else replace(settings, catch_up=catch_up)
    keywords |= {"scheduler": scheduler} if scheduler else {}
    nights: list[Night] = []

    def announce(night: "Night") -> None:
        nights[:] = [night]
        if not as_json and (night.failed or not quiet):
            click.echo(f"{night_text(night)}\nReport: {settings.out / str(night.day) / 'report.html'}")

    outcome = run_nightly(logs, make_options(**keywords), settings, day.date() if day else None, announce)
    warn(list(dict.fromkeys(outcome.cautions)))
    if outcome.troubles:
        more = f" {len(outcome.troubles) - 1} earlier days had trouble too." if len(outcome.troubles) > 2 else ""
        raise Trouble(printable(outcome.troubles[-1] + more if more else " ".join(outcome.troubles)))
    if as_json:
        click.echo(to_json(night_document(nights[0])), nl=False)
    raise SystemExit(outcome.exit_status)


@click.command()
@click.argument("before", type=Path)
@click.argument("after", type=Path)
@json_option
@debug_option
def compare(before: Path, after: Path, as_json: bool) -> None:
    """Say what changed between two reports, each a folder or its report.json.

    \b
    qnlog compare reports/2026-03-03 reports/2026-03-04
    """
    from qnlog.nightly import comparison
    from qnlog.nightly.history import read_record
    from qnlog.nightly.summary import comparison_text
    from qnlog.report.document import document, to_json

    usual = {str(before): read_record(before)}
    found = comparison.compare(read_record(after), usual)
    click.echo(to_json(document(comparison=found)) if as_json else comparison_text(found) + "\n", nl=False)
