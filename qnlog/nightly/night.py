"""One day's analysis, set against the days before."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta

from qnlog.engine.rows import SECOND
from qnlog.errors import NoDataError
from qnlog.forecast.ask.day_fit import DayFit, fit_to_keep
from qnlog.forecast.choose.trial import logged_loads
from qnlog.nightly.comparison import Comparison, compare, reading_change, usual_days
from qnlog.nightly.day_log import measure_day
from qnlog.nightly.gates import Gate, GatedDay, GateStatus, check_gates
from qnlog.nightly.history import History, Record, record_of, track_of
from qnlog.nightly.log_files import Chosen, LogFiles
from qnlog.nightly.memory import recall
from qnlog.nightly.runway import Runway, estimate_runway
from qnlog.nightly.settings import Settings
from qnlog.nightly.track_record import TrackRecord, TrackStatus, keep_score, score_of, with_record
from qnlog.options import Options
from qnlog.pipeline import conclude
from qnlog.report.document import document, report_document
from qnlog.results import LogResult


@dataclass(frozen=True)
class Night:
    """`cautions` are about the run, and are shown even when it is quiet."""

    day: date
    analysis: LogResult
    comparison: Comparison
    gates: tuple[Gate, ...]
    runway: Runway
    cautions: tuple[str, ...]
    track_record: TrackRecord
    fit: DayFit | None

    @property
    def failed(self) -> list[Gate]:
        return [gate for gate in self.gates if gate.status == GateStatus.FAILED]


def analyze_night(day: date, files: LogFiles, options: Options, settings: Settings, history: History) -> Night:
    start, end = (datetime.combine(day + timedelta(days), time(), options.zone).astimezone(UTC) for days in (0, 1))
    margin = timedelta(seconds=settings.longest_job)
    wide, exact = (
        (round((start - each).timestamp()) * SECOND, round((end + each).timestamp()) * SECOND)
        for each in (margin, timedelta())
    )
    chosen = files.choose(day, wide, margin)
    no_data = f"There is no data for {day} ({options.zone})"
    advice = " ".join(["Check that the logs arrive, and the config's logs and tz.", *chosen.warnings])
    if not chosen.ranges and (files.are_expected or not options.prometheus):
        raise NoDataError(f"{no_data}: no log file covers it. {advice}")
    memory = recall(history.days, day, settings.remember_days)
    options = replace(options, start=start, end=end, remembered=memory.pools)
    try:
        measured, absent = measure_day(list(chosen.ranges), options, wide)
    except NoDataError as error:
        if not chosen.ranges:
            raise NoDataError(f"{no_data}: {error}") from None
        raise NoDataError(f"{no_data}: the logs hold only the days beside it. {advice}") from None
    cautions = [*chosen.warnings, *absent]
    if end > datetime.now(UTC):
        cautions.append(f"{day} is not over, so its rates are too low. Run it again tomorrow.")
    analysis = conclude(measured)
    record, before = (
        record_of(report_document(analysis)),
        max((each for each in history.days if each < day), default=None),
    )
    if before and (change := reading_change(record, history.days[before])):
        cautions.append(
            f"The logs were read otherwise than for {before}: {change}. Pin the right reading in [map] and [unit]."
        )
    track, fit = _foretold_and_fitted(day, analysis, record, history)
    record = replace(record, track=track_of(document(track=track)["track"]))
    score = score_of({**history.days, day: record}, day)
    analysis = replace(
        analysis,
        warnings=(*cautions, *memory.warnings(analysis.devices), *analysis.warnings),
        trust=with_record(analysis.trust, score, track),
    )

    comparison = compare(record, {str(each): history.days[each] for each in usual_days(history.days, day)})
    if track.status == TrackStatus.MISSED:
        comparison = replace(comparison, findings=(track.summary, *comparison.findings))
    share = _share_unreadable(analysis, chosen, exact)
    gates = check_gates(
        settings.gates,
        GatedDay(
            record,
            analysis.flow_balance.summary,
            comparison,
            share,
            analysis.sizing[0].measured if analysis.sizing else {},
            track,
        ),
    )
    runway = estimate_runway({**history.days, day: record}, day, settings.utilization_limit)
    cautions += [
        f"The gate {gate.gate} cannot tell: {gate.detail}" for gate in gates if gate.status == GateStatus.UNKNOWN
    ]
    return Night(day, analysis, comparison, gates, runway, tuple(cautions), replace(track, record=score.text), fit)


def _foretold_and_fitted(
    day: date, analysis: LogResult, record: Record, history: History
) -> tuple[TrackRecord, DayFit | None]:
    assert analysis.asker is not None and analysis.asker.seen is not None
    loads = logged_loads(seen := analysis.asker.seen)
    return keep_score(day, record, seen, loads, history.days), fit_to_keep(analysis.asker, loads) if loads else None


def _share_unreadable(analysis: LogResult, chosen: Chosen, day: tuple[int, int]) -> float:
    """An unreadable row has no time, so each file counts for as much of it as lies in the day."""
    unreadable = rows = 0.0
    for file in analysis.input.files:
        first, last = chosen.ranges.get(file.name) or day
        weight = max(min(last + 1, day[1]) - max(first, day[0]), 0) / (last + 1 - first)
        unreadable += weight * file.rows_unreadable
        rows += weight * (file.rows_unreadable + file.rows_used)
    return unreadable / rows if rows else 0.0
