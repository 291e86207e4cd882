"""The report's answers, in plain sentences that the terminal and the page share."""

from typing import Any

import pandas as pd

from qnlog.checks.flow_balance import FlowBalance
from qnlog.ingest.log import SourceFile
from qnlog.measure.remarks import IMPOSSIBLE_UTILIZATION
from qnlog.results import Analysis, Input, Period
from qnlog.wording import count, duration, instant, known, listing, number, percent, printable, rate, shorten, whole


def log_name(source: Input) -> str:
    return listing([file.name.replace("\\", "/").rsplit("/", 1)[-1] for file in source.files], most=2)


def file_heading(file: SourceFile) -> str:
    return f"{printable(file.name)}: {file.format}, {'an event' if file.shape == 'event' else 'a visit'} a row"


def file_texts(source: Input) -> list[str]:
    return [
        f"{file_heading(file)}. Columns: {', '.join(f'{role}={name}' for role, name in file.columns.items())}."
        for file in source.files
    ]


def period_text(period: Period) -> str:
    start, end = period.start, period.end
    # A log of bare seconds is placed at the epoch, which is no date to show.
    day = f"{start:%Y-%m-%d} " if start.date() == end.date() and start.year > 1970 else ""
    first, last = (instant(each, start, end, with_seconds=bool(start.second or end.second)) for each in (start, end))
    return f"{day}{first} to {last} {period.zone} ({duration(period.seconds)})"


def workload_text(analysis: Analysis) -> str:
    system = analysis.system
    if system.completions is None:
        return "The log shows no job done."
    text = count(system.completions, "job")
    if system.jobs_from == "entry" and len(analysis.devices) > 1:
        text += f" (counted at {shorten(system.counted_at or '')}, a guess)"
    text += f" at {rate(system.throughput)}"
    text += f"; response time {duration(system.response_time)}"
    if system.users is not None:
        text += f"; {count(system.users, 'user')} thinking {duration(system.think_time)}"
    return text + "."


def balance_sentences(balance: FlowBalance) -> list[str]:
    """A headline, then the detail."""
    if not balance.findings:
        return [balance.summary, *balance.notes[:1]]
    others = len(balance.findings) - 1
    more = [f"The report has {count(others, 'more finding')}."] if others else []
    return [balance.summary, balance.findings[0].detail, *more]


def fit_text(analysis: Analysis) -> str:
    """Which windows the model rests on."""
    period, left_out = analysis.period, analysis.baseline.left_out
    spans = [" to ".join(instant(at, period.start, period.end) for at in (each.start, each.end)) for each in left_out]
    if analysis.model is None:
        return "There is no model."
    if not spans:
        return "The model was fitted on the whole period."
    return f"The model was fitted on the windows where balance held, which leaves out {listing(spans)}."


def bottleneck_sentences(analysis: Analysis) -> list[str]:
    """A headline, then the detail."""
    found, baseline = analysis.bottleneck, analysis.baseline
    fix = "Pass --servers DEVICE=N for a ceiling and what-ifs."
    if found.device is None:
        if not found.rivals:
            return ["The log cannot name a bottleneck.", f"{_capitalized(found.reason)}."]
        suspect = found.rivals[0]
        mean = analysis.devices["busy_time"][suspect] / analysis.period.seconds
        return [
            "The log cannot name a bottleneck: capacity is unknown.",
            f"Look first at {shorten(suspect)}: jobs in service there averaged {number(mean)} and peaked at "
            f"{whole(analysis.devices['servers_at_least'][suspect])}.",
            fix,
        ]

    name = shorten(found.device)
    when = " in the balanced windows" if baseline.left_out else ""
    if found.headroom is None:
        return [
            f"The busiest device is {name}, {percent(found.utilization)} busy{when}, but its capacity is unknown.",
            fix,
        ]
    servers = count(analysis.devices["servers"][found.device], "server")
    if (busy := analysis.devices["utilization"][found.device]) > IMPOSSIBLE_UTILIZATION:
        return [
            f"The bottleneck would be {name}, but it cannot have been {percent(busy)} busy on {servers}.",
            "Correct --servers before using the ceiling or the what-ifs.",
        ]
    ceiling, overload = found.max_throughput, baseline.overload_arrival_rate
    if found.headroom <= 0.005:
        needs = f"the load needs {percent(found.utilization)} of" if found.headroom < -0.005 else "it is using all of"
        sentences = [f"The bottleneck is {name}, with no headroom: {needs} its {servers}."]
    else:
        room = percent(found.headroom) if found.headroom < 2 else f"{number(found.headroom)} times"
        busy = f"{percent(found.utilization)} busy on {servers}{when}"
        sentences = [f"The bottleneck is {name}: {busy}, with room for {room} more work."]
        if ceiling and overload and overload > ceiling:
            sentences = [
                f"The bottleneck is {name}, with no headroom at the peak, which needed {percent(overload / ceiling)} "
                f"of its {servers}.",
                f"Otherwise it was {percent(found.utilization)} busy, with room for {room} more work.",
            ]
    peak = baseline.busiest_window_arrival_rate
    if ceiling is None:
        sentences.append(f"There is no ceiling or what-if, as {found.reason}.")
    else:
        now = rate(baseline.throughput, ceiling) + (" while balanced" if when else "")
        sentences.append(f"Throughput averaged {now} and can reach {rate(ceiling)} at most.")
        if analysis.model and "users" in analysis.model:
            sentences.append(f"The knee is at {number(found.knee)} users.")
        elif peak and not overload and baseline.throughput and found.headroom > 0 and peak > 1.25 * baseline.throughput:
            sentences.append(f"The busiest window brought {rate(peak, ceiling)}, {percent(peak / ceiling)} of that.")
    if found.near_ties:
        sentences.append(f"Close behind: {listing(found.near_ties, most=3)}.")
    if found.rivals:
        sentences.append(f"Of unknown capacity, and so possibly a lower limit: {listing(found.rivals, most=3)}.")
    return sentences


def remedy_sentences(analysis: Analysis) -> list[str]:
    """A headline, then the detail."""
    causes = {finding.cause for finding in analysis.flow_balance.findings}
    first = ["Fix the logging first: lines are missing."] if "missing_events" in causes else []
    if suspects := analysis.baseline.unexplained:
        first.append(f"Find out what went wrong at {listing(suspects, most=2)}: the what-ifs do not account for it.")
    device, ceiling = analysis.bottleneck.device, analysis.bottleneck.max_throughput
    if device is None or ceiling is None:
        return first or [
            "The log does not show what would help.",
            "What-ifs need each busy device's demand and capacity.",
        ]

    name, rows = shorten(device), analysis.what_if.to_dict("records")
    servers = analysis.devices["servers"][device] + 1
    remedies = {f"{device}.servers={servers}": f"One more server at {name}", f"{device}.speed=2": "Twice the speed"}
    sentences = []
    for change, label in remedies.items():
        tried = [
            row
            for row in rows
            if row["change"] == change or (row["suggested"] and row["change"].endswith(f",{change}"))
        ]
        if tried and known(tried[-1]["max_throughput"]):
            sentences.append(_remedy(label, tried[-1], change, analysis))
    return first + (sentences or [f"More capacity at {name} would help, but the log cannot tell how much."])


def _remedy(label: str, row: dict[Any, Any], change: str, analysis: Analysis) -> str:
    ceiling, before = analysis.bottleneck.max_throughput or 0.0, analysis.baseline.model_response_time
    text = f"{label} would raise the ceiling to {rate(row['max_throughput'], ceiling)}"
    if row["max_throughput"] < 1.01 * ceiling:
        text = f"{label} would leave the ceiling where it is"
    if row["bottleneck"] != analysis.bottleneck.device:
        text += f" (then set by {shorten(row['bottleneck'])})"
    load = "the load" if row["change"] == change else "the overload's peak"
    if not row["stable"]:
        return f"{text}, still too little for {load}."
    if row["change"] != change or before is None:
        return f"{text}, enough for {load} with a response time of {duration(row['response_time'])}."
    return f"{text} and cut response time by {percent(1 - row['response_time'] / before)}."


def what_if_cells(analysis: Analysis) -> list[dict[str, str]]:
    """The what-if table as text, under a row for the model as fitted."""
    baseline, found = analysis.baseline, analysis.bottleneck
    rows: list[dict[Any, Any]] = analysis.what_if.to_dict("records")
    if rows and baseline.model_throughput is not None:
        unchanged: dict[str, Any] = {
            "throughput": baseline.model_throughput,
            "response_time": baseline.model_response_time,
        }
        utilization = found.max_throughput and baseline.model_throughput / found.max_throughput
        rows.insert(0, {"change": "(no change)", "bottleneck": found.device, "utilization": utilization, **unchanged})
    cells = []
    for row in rows:
        unstable = row.get("stable") is False
        limit = "" if pd.isna(row["bottleneck"]) else f"{shorten(row['bottleneck'], 24)} {percent(row['utilization'])}"
        cells.append(
            {
                "change": shorten(row["change"], 60),
                "throughput": "unstable" if unstable else rate(row["throughput"], found.max_throughput),
                "response_time": "unstable" if unstable else duration(row["response_time"]),
                "bottleneck": limit,
                "note": "" if pd.isna(row.get("note")) else row["note"],
                "asked": "yes" if row.get("suggested") is False else "",
            }
        )
    return cells


def busiest_first(devices: pd.DataFrame) -> pd.DataFrame:
    """By busy time per server, or per server seen where the count is unknown. Delays come after the queues."""
    servers = devices["servers"].fillna(devices["servers_at_least"]).astype(float)
    ranked = devices.assign(per_server=devices["busy_time"] / servers)
    order = ranked.sort_values(["per_server", "busy_time", "completions"], ascending=False, kind="stable").index
    return devices.loc[order]


def device_rows(devices: pd.DataFrame) -> list[Any]:
    return list(devices.itertuples())


def servers_text(row: Any) -> str:
    if row.kind == "delay":
        return "delay"
    if row.servers_basis == "lower_limit":
        return f"{row.servers_at_least}+"
    return "unknown" if pd.isna(row.servers) else f"{row.servers}{'?' if row.servers_basis == 'assumed' else ''}"


def _capitalized(text: str | None) -> str:
    return text[0].upper() + text[1:] if text else ""
