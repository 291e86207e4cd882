"""One day's analysis, set against the days before."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta

from qnlog.errors import NoDataError
from qnlog.nightly.comparison import Comparison, compare, usual_days
from qnlog.nightly.gates import Gate, check_gates
from qnlog.nightly.history import History, record_of
from qnlog.nightly.log_files import Chosen, LogFiles
from qnlog.nightly.runway import Runway, estimate_runway
from qnlog.nightly.settings import Settings
from qnlog.options import Options
from qnlog.results import Analysis
from qnlog.stream.rows import SECOND
from qnlog.study import Study


@dataclass(frozen=True)
class Night:
    """`cautions` are about the run, and are shown even when it is quiet."""

    day: date
    analysis: Analysis
    comparison: Comparison
    gates: tuple[Gate, ...]
    runway: Runway
    cautions: tuple[str, ...]

    @property
    def failed(self) -> list[Gate]:
        return [gate for gate in self.gates if gate.status == "failed"]


def study_night(day: date, files: LogFiles, options: Options, settings: Settings, history: History) -> Night:
    start, end = (datetime.combine(day + timedelta(days), time(), options.zone).astimezone(UTC) for days in (0, 1))
    margin = timedelta(seconds=settings.longest_job)
    wide, exact = (
        (round((start - each).timestamp()) * SECOND, round((end + each).timestamp()) * SECOND)
        for each in (margin, timedelta())
    )
    chosen = files.choose(day, wide, margin)
    no_data = f"There is no data for {day} ({options.zone})"
    advice = " ".join(["Check that the logs arrive, and the config's logs and tz.", *chosen.warnings])
    if not chosen.ranges:
        raise NoDataError(f"{no_data}: no log file covers it. {advice}")
    try:
        study = Study(list(chosen.ranges), replace(options, start=start, end=end, span=wide), in_full=True)
    except NoDataError:
        raise NoDataError(f"{no_data}: the logs hold only the days beside it. {advice}") from None
    cautions = [*chosen.warnings, *study.absent]
    if end > datetime.now(UTC):
        cautions.append(f"{day} is not over, so its rates are too low. Run it again tomorrow.")
    analysis = study.analysis()
    analysis = replace(analysis, warnings=(*cautions, *analysis.warnings))

    record = record_of(analysis.to_dict())
    comparison = compare(record, {str(each): history.days[each] for each in usual_days(history.days, day)})
    share = _share_unreadable(analysis, chosen, exact)
    gates = check_gates(settings.gates, record, analysis.flow_balance.summary, comparison, share)
    runway = estimate_runway({**history.days, day: record}, day, settings.utilization_limit)
    cautions += [f"The gate {gate.gate} cannot tell: {gate.detail}" for gate in gates if gate.status == "unknown"]
    return Night(day, analysis, comparison, gates, runway, tuple(cautions))


def _share_unreadable(analysis: Analysis, chosen: Chosen, day: tuple[int, int]) -> float:
    """An unreadable row has no time, so each file counts for as much of it as lies in the day."""
    unreadable = rows = 0.0
    for file in analysis.input.files:
        first, last = chosen.ranges.get(file.name) or day
        weight = max(min(last + 1, day[1]) - max(first, day[0]), 0) / (last + 1 - first)
        unreadable += weight * file.rows_unreadable
        rows += weight * (file.rows_unreadable + file.rows_used)
    return unreadable / rows if rows else 0.0
