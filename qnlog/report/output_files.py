"""The files of a report."""

from pathlib import Path

import tomli_w

from qnlog.forecast.choose.choice import MethodStatus
from qnlog.forecast.methods.no_limit import NoLimit
from qnlog.forecast.methods.solver import MeasuredRates, Solver
from qnlog.forecast.modelfile.model_writer import MODEL_SCHEMA
from qnlog.formatting import printable
from qnlog.report.document import report_document, to_json
from qnlog.report.writing import write_together
from qnlog.results import LogResult, ModelResult, Result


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
        contents |= {
            "windows.parquet": result.windows.to_parquet(index=False),
            "model.toml": _model_toml(result).encode(),
        }
    return contents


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
