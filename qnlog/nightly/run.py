"""`qnlog nightly`: the days that are due, and then the index and the metrics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

from qnlog.errors import NoDataError, QnlogError
from qnlog.ingest.read.sources import expand
from qnlog.nightly import summary
from qnlog.nightly.history import History, read_history, read_record
from qnlog.nightly.index import render_index
from qnlog.nightly.log_files import LogFiles
from qnlog.nightly.metrics import metrics_text
from qnlog.nightly.night import Night, analyze_night
from qnlog.nightly.settings import Settings
from qnlog.nightly.store import DAY_FILES, locked, write_day, write_file
from qnlog.options import Options
from qnlog.report.document import document, report_document, to_json
from qnlog.report.output_files import report_contents


@dataclass
class Outcome:
    troubles: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    has_failed_gate: bool = False

    @property
    def exit_status(self) -> int:
        return 2 if self.troubles else int(self.has_failed_gate)


def night_document(night: Night) -> dict[str, Any]:
    names = ("day", "gates", "comparison", "runway", "track_record")
    own = document(**{name: getattr(night, name) for name in names})
    return own | report_document(night.analysis) | document(fit=night.fit)


def run_nightly(
    logs: Sequence[str], options: Options, settings: Settings, day: date | None, announce: Callable[[Night], None]
) -> Outcome:
    day = day or datetime.now(options.zone).date() - timedelta(days=1)
    outcome, cache = Outcome(), settings.out / ".qnlog-ranges.json"
    with locked(settings.out):
        history = read_history(settings.out)
        try:
            files = LogFiles(_log_files(logs, settings), options, cache)
            for due in [*_missed(history, day, settings.catch_up), day]:
                if night := _run_day(due, day, files, options, settings, history, outcome):
                    announce(night)
            write_file(cache, files.cache_text().encode())
        except QnlogError as error:
            outcome.troubles.append(str(error))
        except BaseException:
            outcome.troubles.append("")
            raise
        finally:
            _publish(history, settings, outcome)
    outcome.cautions += [f"{each} was skipped in the history: {why}" for each, why in history.damaged.items()]
    return outcome


def _log_files(logs: Sequence[str], settings: Settings) -> list[str]:
    """A pattern may match nothing tonight, and the reports may lie among the logs."""
    out = settings.out.resolve()

    def is_own(file: str) -> bool:
        path = Path(file)
        return path.name in DAY_FILES and path.resolve().parent.parent == out

    files, errors = [], []
    for log in logs:
        try:
            files += [file for file in expand(log, []) if not is_own(file)]
        except QnlogError as error:
            errors.append(error)
    if errors and not files:
        raise errors[0]
    return list(dict.fromkeys(files))


def _missed(history: History, day: date, catch_up: int) -> list[date]:
    return [due for back in range(catch_up, 0, -1) if (due := day - timedelta(back)) not in history.days]


def _run_day(
    due: date, last: date, files: LogFiles, options: Options, settings: Settings, history: History, outcome: Outcome
) -> Night | None:
    folder = settings.out / str(due)
    try:
        night = analyze_night(due, files, options, settings, history)
        contents = report_contents(night.analysis, night=night, summary=summary)
        contents |= {
            "report.json": to_json(night_document(night)).encode(),
            "summary.md": summary.night_markdown(night).encode(),
        }
        write_day(folder, contents)
    except NoDataError as error:
        # An empty day is news once. One from before the first report, or before a later one, is not.
        if due == last or (history.days and max(history.days) < due):
            outcome.troubles.append(str(error))
        return None
    except QnlogError as error:
        outcome.troubles.append(f"{due}: {error}")
        return None
    history.days[due] = read_record(folder)
    history.damaged.pop(due, None)
    outcome.has_failed_gate |= bool(night.failed)
    outcome.cautions += night.cautions
    return night


def _publish(history: History, settings: Settings, outcome: Outcome) -> None:
    """Also after trouble, so that monitoring sees it."""
    contents: dict[Path, Callable[[], bytes]] = {
        settings.out / "index.html": lambda: render_index(history, settings.utilization_limit).encode(),
        settings.metrics: lambda: metrics_text(history, settings.out, outcome.exit_status),
    }
    for path, content in contents.items():
        try:
            write_file(path, content())
        except QnlogError as error:
            outcome.troubles += [] if outcome.troubles else [str(error)]
