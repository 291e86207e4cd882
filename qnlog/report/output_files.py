"""Files on disk, written whole or not at all."""

import contextlib
import tempfile
from pathlib import Path

import pandas as pd
import tomli_w

from qnlog.errors import QnlogError
from qnlog.forecast.choose.choice import MethodStatus
from qnlog.forecast.methods.no_limit import NoLimit
from qnlog.forecast.methods.solver import MeasuredRates, Solver
from qnlog.forecast.modelfile.model_writer import MODEL_SCHEMA
from qnlog.formatting import printable
from qnlog.report.document import report_document, to_json
from qnlog.results import LogResult, ModelResult, Result

_FORMULA_MARKS = tuple("=+-@\t\r＝＋－＠")  # noqa: RUF001 (spreadsheets in East Asian locales take the wide forms too)


def write_report(result: Result, folder: Path) -> None:
    inputs = [file.name for file in result.input.files] if isinstance(result, LogResult) else []
    write_together(folder, report_contents(result), [result.name] if isinstance(result, ModelResult) else inputs)


def report_contents(result: Result, **for_page: object) -> dict[str, bytes]:
    from qnlog.report.page import render_page

    contents = {
        "report.html": render_page(result, **for_page).encode(),
        "report.json": to_json(report_document(result)).encode(),
    }
    if isinstance(result, LogResult):
        contents |= {"windows.parquet": to_parquet(result.windows), "model.toml": _model_toml(result).encode()}
    return contents


def to_parquet(windows: pd.DataFrame) -> bytes:
    return windows.to_parquet(index=False)


def to_csv(windows: pd.DataFrame) -> str:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    names = {name: f"'{name}" if name.startswith(_FORMULA_MARKS) else name for name in windows["device"].unique()}
    edges = {column: pd.factorize(windows[column]) for column in ("window_start", "window_end")}
    times = {column: distinct.map(pd.Timestamp.isoformat).take(rows) for column, (rows, distinct) in edges.items()}
    return windows.assign(device=windows["device"].map(names), **times).to_csv(index=False, lineterminator="\n")


def _model_toml(analysis: LogResult) -> str:
    if analysis.model is None:
        return f"# There is no model: {printable(analysis.bottleneck.reason or '')}.\nschema = {MODEL_SCHEMA}\n"
    comments = ["Times are in seconds, and rates per second."]
    methods = {each.method: each for each in analysis.methods}
    chosen = next((name for name, each in methods.items() if each.status == MethodStatus.CHOSEN), Solver.name)
    if chosen not in (NoLimit.name, Solver.name, MeasuredRates.name):
        solver = methods[Solver.name]
        verdict = {MethodStatus.REJECTED: "The log rejected this model", MethodStatus.PASSED: "This model passed"}
        comments.append(f"{verdict.get(solver.status, 'This model does not fit the log')}: {solver.reason}.")
        comments.append(f"Its demands are as measured, but its waits are not the report's, whose method is {chosen}.")
    return "".join(f"# {printable(each)}\n" for each in comments) + tomli_w.dumps(analysis.model)


def write_together(folder: Path, contents: dict[str, bytes], logs: list[str]) -> None:
    """Writes every file beside its place first, so that a failure leaves earlier ones as they were."""
    for target in (folder / name for name in contents):
        if target.is_dir():
            raise QnlogError(f"{target} is a folder, so it cannot be written. Choose another --out.")
        if target.exists() and any(Path(log).exists() and target.samefile(log) for log in logs):
            raise QnlogError(f"{target} is one of the inputs, and would be overwritten. Choose another --out.")
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".qnlog-", dir=folder) as staging:
            for name, content in contents.items():
                (Path(staging) / name).write_bytes(content)
            for name in contents:
                (Path(staging) / name).replace(folder / name)
    except OSError as error:
        for each in created:
            with contextlib.suppress(OSError):
                each.rmdir()
        raise QnlogError(f"{folder} cannot be written to: {error.strerror}. Choose another --out.") from error
