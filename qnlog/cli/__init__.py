"""The `qnlog` command. Heavy imports wait until a command runs, so that help is quick."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qnlog.checks.status import Status
from qnlog.cli.process import keep_arrow_from_loading_pandas
from qnlog.cli.shared import json_option, log_options, measure_given, model_options, read_keywords, read_options, warn
from qnlog.cli.unattended import compare, nightly
from qnlog.errors import QnlogError
from qnlog.version import __version__

if TYPE_CHECKING:
    from qnlog.ingest.log import Input
    from qnlog.measuring import Measured

CHECK_FAILED = 1
_TABLE_SUFFIXES = (".csv", ".parquet", ".json")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="qnlog")
def main() -> None:
    """Operational analysis of logs: flow balance, the bottleneck and what-ifs.

    LOG is a file, a folder, a glob, or - for standard input: a table of events, visits, spans or counter samples, or
    a log in one of the formats that `qnlog report --help` lists. The exit status is 0 when done, 1 when a check failed,
    and 2 on trouble.
    """
    if os.environ.get("NO_COLOR"):
        click.get_current_context().color = False


@main.command()
@click.option("--out", type=Path, metavar="DIR", help="Where to write.  [default: reports/<first log's stem>]")
@click.option("--strict", is_flag=True, help="Exit 1 if flow balance was violated.")
@json_option
@log_options
def report(out: Path | None, strict: bool, as_json: bool, **given: Any) -> None:
    """Give the verdict, bottleneck and what-ifs, and write a report.

    \b
    qnlog report sample_logs/three-tier.csv --what-if load=1.3,db.servers=3
    """
    from qnlog.pipeline import conclude
    from qnlog.report.document import report_document, to_json
    from qnlog.report.output_files import write_report
    from qnlog.report.terminal import WARNINGS_SHOWN, report_text

    analysis = conclude(measure_given(given, in_detail=True))
    folder = out or (None if as_json else Path("reports") / _stem(given["logs"], analysis.input))
    if folder:
        write_report(analysis, folder)
    click.echo(to_json(report_document(analysis)) if as_json else report_text(analysis) + "\n", nl=False)
    warn(analysis.warnings, most=None if as_json else WARNINGS_SHOWN)
    if folder and not as_json:
        click.echo(f"Report: {folder / 'report.html'}")
    if strict and analysis.flow_balance.status == Status.VIOLATED:
        raise SystemExit(CHECK_FAILED)


@main.command()
@click.option("--out", type=Path, metavar="FILE", help="Write a .csv, .parquet or .json file.")
@json_option
@log_options
def measure(out: Path | None, as_json: bool, **given: Any) -> None:
    """Tabulate each device in each window. In a pipe, the table is CSV.

    \b
    qnlog measure sample_logs/three-tier.csv --window 1m
    """
    suffix = out and out.suffix.lower()
    if out and suffix not in _TABLE_SUFFIXES:
        raise QnlogError(f"--out {out}: the name does not say what to write. End it in .csv, .parquet or .json.")
    is_for_terminal = not out and not as_json and sys.stdout.isatty()
    needs_frame = as_json or suffix == ".json" or is_for_terminal
    if not needs_frame:
        keep_arrow_from_loading_pandas()
    from qnlog.report.window_files import windows_csv, windows_parquet
    from qnlog.report.writing import write_together

    measured, text = measure_given(given), ""
    if needs_frame:
        from qnlog.measure.tables.quantities import window_table
        from qnlog.report.terminal import windows_text

        windows = window_table(measured.measurement)
        text = (
            windows_text(windows, measured.period) + "\n"
            if is_for_terminal
            else _measured_json(measured, windows=windows)
        )
    if out:
        found = measured.measurement
        content = windows_parquet(found) if suffix == ".parquet" else windows_csv(found) if suffix == ".csv" else text
        encoded = content if isinstance(content, bytes) else content.encode()
        write_together(out.parent, {out.name: encoded}, [file.name for file in measured.input.files])
    if as_json or not out:
        click.echo(text or windows_csv(measured.measurement), nl=False)
    warn(measured.warnings)


@main.command()
@json_option
@log_options
def balance(as_json: bool, **given: Any) -> None:
    """Say whether flow balance held. Exit 1 if it did not.

    \b
    qnlog balance sample_logs/noon-overload.csv
    """
    from qnlog.measuring import check
    from qnlog.report.terminal import balance_text

    measured = measure_given(given)
    verdict = check(measured).flow_balance
    click.echo(_measured_json(measured, flow_balance=verdict) if as_json else balance_text(verdict) + "\n", nl=False)
    warn(measured.warnings)
    if verdict.status == Status.VIOLATED:
        raise SystemExit(CHECK_FAILED)


@main.command()
@json_option
@log_options
def inspect(as_json: bool, **given: Any) -> None:
    """Show how the files were understood.

    \b
    qnlog inspect sample_logs/busy-idle.csv
    """
    from qnlog.measure.tables.quantities import device_table
    from qnlog.report.terminal import inspect_text

    measured = measure_given(given)
    if as_json:
        click.echo(_measured_json(measured, devices=device_table(measured.measurement)), nl=False)
    else:
        click.echo(inspect_text(measured.period, measured.input, device_table(measured.measurement)))
    warn(measured.warnings)


@main.command()
@click.option("--out", type=Path, default="qnlog.toml", metavar="FILE", help="Where to write.  [default: qnlog.toml]")
@click.option("--force", is_flag=True, help="Replace the file if it exists.")
@log_options
def init(out: Path, force: bool, **given: Any) -> None:
    """Write a commented qnlog.toml from what the log is found to be.

    \b
    qnlog init sample_logs/shop-24-users.log --users 24
    """
    from qnlog.cli.starter_config import starter_config
    from qnlog.report.writing import write_together

    if out.exists() and not force:
        raise QnlogError(f"{out} exists already. Pass --force to replace it, or --out FILE to write another.")
    measured = measure_given(given)
    config = starter_config(measured, *read_keywords(given), out.parent)
    write_together(out.parent, {out.name: config.encode()}, [file.name for file in measured.input.files])
    warn(measured.warnings)
    click.echo(f"Wrote {out}. Next: qnlog report --config {out}")


@main.command()
@click.argument("model")
@click.option("--out", type=Path, metavar="DIR", help="Write report.html and report.json there.")
@json_option
@model_options
def solve(model: str, out: Path | None, as_json: bool, **given: Any) -> None:
    """Give bounds, MVA, what-ifs and sizing for a model file, with no log.

    \b
    qnlog solve sample_models/timesharing.toml --target-response 100s
    """
    from qnlog.report.document import report_document, to_json
    from qnlog.report.output_files import write_report
    from qnlog.report.terminal import solved_text
    from qnlog.solving import solve_model

    solved = solve_model(model, read_options(given)[1])
    if out:
        write_report(solved, out)
    click.echo(to_json(report_document(solved)) if as_json else solved_text(solved) + "\n", nl=False)
    warn(solved.warnings)
    if out and not as_json:
        click.echo(f"Report: {out / 'report.html'}")


main.add_command(nightly)
main.add_command(compare)


def _measured_json(measured: "Measured", **section: object) -> str:
    from qnlog.report.document import document, to_json

    return to_json(document(period=measured.period, input=measured.input, **section, warnings=measured.warnings))


def _stem(logs: tuple[str, ...], source: "Input") -> str:
    if logs and logs[0] == "-":
        return "stdin"
    if source.queries and len(source.files) == 1:
        return "prometheus"
    path = Path(logs[0]).resolve() if logs and Path(logs[0]).is_dir() else Path(source.files[0].name)
    uncompressed = path.with_suffix("") if path.suffix in (".gz", ".bz2", ".zst") else path
    return path.name if path.is_dir() else uncompressed.stem
