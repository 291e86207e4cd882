"""What was read and measured, in plain sentences that the terminal and the page share."""

import re
from os.path import commonprefix
from pathlib import PurePosixPath

from qnlog.checks.flow_balance import FlowBalance
from qnlog.forecast.fit.logged_system import NOTABLE_LOSSES
from qnlog.forecast.methods.calls import CALLS
from qnlog.forecast.methods.replay import REPLAY
from qnlog.formatting import count, duration, instant, is_within_a_day, listing, percent, printable, rate, shorten
from qnlog.ingest.log import Input, Shape, SourceFile
from qnlog.measure.system import JobsBasis
from qnlog.measure.visits.threads import WorkloadKind
from qnlog.report.time_text import burst_sentences
from qnlog.results import LogResult, ModelResult, Period

# Time present over jobs done is a response time only if it is near that of the jobs that were done.
_MOSTLY_UNFINISHED = 2
_APPROXIMATE = ("linearizer", "schweitzer")
_METHODS = {
    "open": "The solution is exact.",
    "exact_mva": "The solution is exact MVA.",
    "linearizer": "The solution is approximate, by Linearizer.",
    "schweitzer": "The solution is approximate, by Bard-Schweitzer.",
}


def log_name(source: Input) -> str:
    """Many files go by what their names share, or else by their folder."""
    if source.queries and len(source.files) == 1:
        return source.files[0].name.partition("//")[2]
    paths = [PurePosixPath(file.name.replace("\\", "/")) for file in source.files]
    if len(paths) <= 2:
        return listing([each.name for each in paths])
    stem = re.sub(r"[\W\d_]+$", "", commonprefix([each.name for each in paths]))  # noqa: RUF071 (these are no paths)
    folder = paths[0].parent.name if len({each.parent for each in paths}) == 1 else ""
    return (
        f"{shorten(f'{stem}*' if len(stem) > 2 else f'{folder}/' if folder else paths[0].name)} ({len(paths):,} files)"
    )


def file_heading(file: SourceFile) -> str:
    return f"{printable(file.name)}: {file.format}, {'an' if file.shape == Shape.EVENT else 'a'} {file.shape} a row"


def file_texts(source: Input) -> list[str]:
    return [
        f"{file_heading(file)}. Columns: {', '.join(f'{role}={name}' for role, name in file.columns.items())}."
        for file in source.files
    ]


def period_text(period: Period) -> str:
    start, end = period.start, period.end
    # A log of bare seconds is placed at the epoch, which is no date to show.
    day = f"{start:%Y-%m-%d} " if is_within_a_day(start, end) and start.year > 1970 else ""
    first, last = (instant(each, start, end, with_seconds=bool(start.second or end.second)) for each in (start, end))
    return f"{day}{first} to {last} {period.zone} ({duration(period.seconds)})"


def workload_text(analysis: LogResult) -> str:
    system = analysis.system
    if system.completions is None:
        return "The log shows no job done."
    text = count(system.completions, "job")
    if analysis.input.sample_rate:
        text += f" (a {percent(analysis.input.sample_rate)} sample)"
    if system.jobs_from == JobsBasis.ENTRY and len(analysis.devices) > 1:
        text += f" (counted at {shorten(system.counted_at or '')}, a guess)"
    if analysis.bursts:
        text += f" in {count(analysis.bursts.count, 'burst')}"
    else:
        text += f" in {len(analysis.runs)} runs" if len(analysis.runs) > 1 else f" at {rate(system.throughput)}"
    lost = analysis.replay.lost.measured or 0
    is_of_finished = system.response_time == system.served_response_time and analysis.flow_balance.findings
    time_per_job = analysis.devices["residence_time"].max() if is_of_finished else system.response_time or 0
    lacks_waits = (
        analysis.devices["response_time"].isna().all() and (analysis.devices["busy_time_from"] != "samples").any()
    )
    if lost > NOTABLE_LOSSES:
        text += f", and {percent(lost)} of arrivals lost"
        text += f"; response time of those served {duration(system.served_response_time)}"
    elif system.served_response_time and time_per_job > _MOSTLY_UNFINISHED * system.served_response_time:
        text += f"; response time of those finished {duration(system.served_response_time)}"
    elif system.response_time and lacks_waits and not system.served_response_time:
        text += f"; response time {duration(system.response_time)}, without any wait before a job's start"
    else:
        text += f"; response time {duration(system.response_time)}"
    if system.workload == WorkloadKind.PACED:
        text += f"; {count(system.users or 0, 'thread')} paced by a timer"
    elif system.users is not None:
        text += f"; {count(system.users, 'user')} thinking {duration(system.think_time)}"
    return " ".join(
        [f"{text}.", *burst_sentences(analysis), *analysis.input.assumed_roles[:3], *analysis.input.assumed_units[:2]]
    )


def balance_sentences(balance: FlowBalance) -> list[str]:
    """A headline, then the detail."""
    if not balance.findings:
        return [balance.summary, *balance.notes[:1]]
    others = len(balance.findings) - 1
    more = [f"The report has {count(others, 'more finding')}."] if others else []
    return [balance.summary, balance.findings[0].detail, *more]


def fit_text(analysis: LogResult) -> str:
    """Which windows the model rests on."""
    period, left_out = analysis.period, analysis.baseline.left_out
    spans = [" to ".join(instant(at, period.start, period.end) for at in (each.start, each.end)) for each in left_out]
    if analysis.model is None:
        return "There is no model."
    if analysis.is_load_test:
        return (
            "The model was fitted on the steps of the test. What-ifs start from the heaviest load that was sustained."
        )
    where = f"the windows where balance held, which leaves out {listing(spans)}" if spans else "the whole period"
    method = analysis.baseline.method or ""
    if method == REPLAY:
        return f"Each what-if runs the logged jobs of {where} through the changed system."
    if method == CALLS:
        return f"Each what-if runs the traces of {where} through the changed services."
    return f"The model was fitted on {where}." + (f" {_METHODS[method]}" if method in _APPROXIMATE else "")


def solution_sentences(solved: ModelResult) -> list[str]:
    """A headline, then the detail."""
    system, baseline, bounds = solved.system, solved.baseline, solved.bounds
    load = f"{rate(baseline.arrival_rate)} of arrivals"
    if system.think_time is not None and system.users:
        load = f"{count(system.users, 'user')} thinking {duration(system.think_time)}"
    elif system.users:
        load = f"{count(system.users, 'user')} and open arrivals"
    if baseline.method is None:
        return ["The model cannot be solved while a busy device's capacity is unknown."]
    if system.throughput is None:
        return [
            f"Unstable: {shorten(solved.bottleneck.device or '')} saturates at {load}.",
            "Its backlog grows without end.",
        ]
    sentences = [
        f"With {load}, throughput is {rate(system.throughput)} and response time {duration(system.response_time)}.",
        _METHODS[baseline.method],
    ]
    if bounds.response_time_upper:
        rates = (rate(each, system.throughput) for each in (bounds.throughput_lower, bounds.throughput_upper))
        times = map(duration, (bounds.response_time_lower, bounds.response_time_upper))
        sentences.append(f"Bounds: {' to '.join(rates)}, and {' to '.join(times)}.")
    return sentences
