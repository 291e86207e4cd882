"""What the model says, in plain sentences that the terminal and the page share."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qnlog.forecast.ask.sizing import Sizing
from qnlog.forecast.choose.choice import MethodStatus
from qnlog.forecast.choose.trust import TrustLevel
from qnlog.forecast.fit.logged_system import NOTABLE_LOSSES
from qnlog.forecast.methods.calls import CALLS
from qnlog.forecast.methods.curve import Curve
from qnlog.forecast.methods.method import CLIENTS_GIVE_UP
from qnlog.forecast.methods.no_limit import NoLimit
from qnlog.formatting import count, duration, known, listing, number, percent, rate, shorten, whole
from qnlog.ingest.log import BusySource
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.tables.remarks import IMPOSSIBLE_UTILIZATION
from qnlog.measure.visits.threads import WorkloadKind
from qnlog.model.exceptions import MAX_USERS
from qnlog.model.ladder import MIN_GAIN
from qnlog.options import parse_goal
from qnlog.report.evidence_text import NO_HEADROOM, peak_hours, peak_room, peak_text
from qnlog.report.replica_text import loss_sentences, name_in_text, replicas_at, room_text
from qnlog.report.table_cells import pool_sizes, range_text
from qnlog.report.time_text import failing_sentences, saving_sentences, span_text
from qnlog.results import LogResult, Result
from qnlog.thresholds import NEARLY_ALL, NOTABLE_EFFECT

# One stretch of a plateau differs from the whole by up to this share.
_ON_THE_PLATEAU = 0.1
# A pool that would be less full than this at the ceiling, if it filled in step with the load, needs explaining.
_FULL_IN_STEP = 0.85


def bottleneck_sentences(result: Result) -> list[str]:
    """A headline, then the detail."""
    found, baseline = result.bottleneck, result.baseline
    if found.device is None:
        if not found.rivals:
            return [
                "There is no bottleneck." if result.model else "The log cannot name a bottleneck.",
                f"{_capitalized(found.reason)}.",
                *_sustained(result),
            ]
        suspect = found.rivals[0]
        load = result.system.throughput or baseline.arrival_rate or np.nan
        row = result.devices.loc[suspect].to_dict()
        mean = (known(row.get("holding_time")) or row["demand"]) * load
        what = (
            "CPUs in use" if row.get("busy_time_from") in (BusySource.CPUS, BusySource.SAMPLES) else "jobs in service"
        )
        or_more = " or more" if isinstance(result, LogResult) and result.input.sample_rate else ""
        peaked = "" if pd.isna(row["servers_at_least"]) else f" and peaked at {whole(row['servers_at_least'])}{or_more}"
        seen = "no limit was seen" if _saw_no_limit(result) else "capacity is unknown"
        look = f"Look first at {shorten(suspect)}: {what} there averaged {number(mean)}{peaked}."
        if (replicas := replicas_at(result, suspect)) and len(replicas.devices) > 1:
            mean = result.devices["demand"][replicas.devices].max() * load
            look = f"Look first at {name_in_text(result, suspect)}: {what} averaged {number(mean)} at the busiest."
        elif row.get("wait", 0) > NOTABLE_EFFECT * row["response_time"]:
            look = f"Look first at {shorten(suspect)}: calls waited {duration(row['wait'])} there on average."
        if _saw_no_limit(result) and (held := _sustained(result)):
            return [f"No limit was seen. {held[0]}", "The ceiling is at least that.", look]
        return [f"The log cannot name a bottleneck: {seen}.", *_sustained(result), look]
    if found.device not in result.devices.index:
        return [
            f"The bottleneck is at no device that was logged: throughput levelled off at {rate(found.max_throughput)}.",
            "Log the pools, locks and services that a request waits for.",
        ]

    name = shorten(found.device)
    when = " in the balanced windows" if baseline.left_out else ""
    is_impossible = isinstance(result, LogResult) and (found.utilization or 0) > IMPOSSIBLE_UTILIZATION
    if found.headroom is None and not is_impossible:
        return [
            f"The busiest device is {name}, {percent(found.utilization)} busy{when}, but its capacity is unknown.",
            *_sustained(result),
        ]
    device = result.devices.loc[found.device].to_dict()
    servers = "top speed" if device["kind"] == "load_dependent" else count(device["servers"], "server")
    if len(sizes := pool_sizes(device)) > 1:
        servers = f"{min(sizes)} to {max(sizes)} servers"
    if replicas := replicas_at(result, found.device):
        servers += " each" if len(replicas.devices) > 1 else f" in {replicas.replicas} replicas"
    if shown_on := device.get("servers_shown_on"):
        servers += f" (as seen on {shown_on})"
    if is_impossible:
        busy = percent(found.utilization)
        return [
            f"The bottleneck would be {name}, but it cannot have been {busy} busy on {servers}.",
            "Correct --servers for a ceiling and what-ifs.",
        ]
    assert found.headroom is not None
    ceiling, overload = found.max_throughput, baseline.overload_arrival_rate
    sentences = _headroom_sentences(result, device, servers)
    if isinstance(result, LogResult) and result.trust.level == TrustLevel.LOW:
        sentences[0] = f"{sentences[0].removesuffix('.')}, though trust in that is low."
    # A surge that the model cannot account for was of another mix, to which this ceiling does not apply.
    peak = None if baseline.unexplained else baseline.busiest_window_arrival_rate
    if ceiling is None:
        sentences.append(f"There is no ceiling or what-if, as {found.reason}.")
    else:
        now = f"averaged {rate(baseline.throughput, ceiling)}{_while(result, 'while balanced')} and "
        mix = ", given this mix of classes" if len(result.classes) > 1 else ""
        spread = range_text(found.max_throughput_interval, partial(rate, like=ceiling))
        most = f"{rate(ceiling)} at most{f' ({spread})' if spread else ''}"
        sentences.append(f"Throughput {now if baseline.throughput else ''}can reach {most}{mix}.")
        at_peak = isinstance(result, LogResult) and result.peak is not None
        if result.system.workload == WorkloadKind.PACED and found.knee:
            sentences.append(f"At this pace, that is {number(found.knee)} threads.")
        elif baseline.users and found.knee:
            sentences.append(f"The knee is at {number(found.knee)} users.")
        elif (
            peak
            and not (overload or at_peak)
            and baseline.throughput
            and found.headroom > 0
            and peak > 1.25 * baseline.throughput
        ):
            sentences.append(f"The busiest window brought {rate(peak, ceiling)}, {percent(peak / ceiling)} of that.")
    if (
        baseline.method == CALLS
        and found.headroom > 0
        and not baseline.left_out
        and (found.utilization or 1) * (1 + found.headroom) < _FULL_IN_STEP
    ):
        is_caller = isinstance(result, LogResult) and found.device in set(result.calls["caller"])
        why = "its calls slow as load rises" if is_caller else "its workers also spend time between calls"
        why = "its busiest replica fills first" if replicas and replicas.is_uneven else why
        sentences.append(f"That is sooner than its utilization suggests, as {why}.")
    if found.limits_with:
        sentences.append(f"It limits throughput together with {listing(found.limits_with, most=2)}.")
    sentences += loss_sentences(result)
    if found.near_ties:
        sentences.append(f"Close behind: {listing(found.near_ties, most=3)}.")
    if found.rivals:
        sentences.append(f"Of unknown capacity, and so possibly a lower limit: {listing(found.rivals, most=3)}.")
    return sentences


def _saw_no_limit(result: Result) -> bool:
    if not isinstance(result, LogResult):
        return False
    methods = {each.method: each.status for each in result.methods}
    graph = result.asker and result.asker.seen and result.asker.seen.measurement.calls
    if graph and methods[CALLS] == MethodStatus.CHOSEN:
        return not graph.shows_a_limit
    return methods.get(NoLimit.name) == MethodStatus.CHOSEN


def _sustained(result: Result) -> list[str]:
    held, when = result.bottleneck.sustained_throughput, result.bottleneck.sustained_during
    if not (held and when and isinstance(result, LogResult)) or (result.bursts and not result.bursts.fastest):
        return []
    is_all = (when.end - when.start).total_seconds() >= NEARLY_ALL * result.period.seconds
    during = "throughout" if is_all else span_text(result, when.start, when.end)
    return [f"It sustained {rate(held)} {during}, with no backlog or slowing."]


def _ways_to_a_ceiling(result: Result) -> list[str]:
    """What would settle a ceiling that is unknown: a pool's size, or a test."""
    found, ways = result.bottleneck, []
    if suspect := (found.device if found.headroom is None else None) or next(iter(found.rivals), None):
        replicas = replicas_at(result, suspect)
        is_a_set = replicas and len(replicas.devices) > 1
        ways.append(
            f"pass --servers {replicas.service}=N for each replica"
            if replicas and is_a_set
            else f"pass --servers {shorten(suspect)}=N"
        )
    if found.max_throughput is None and _sustained(result):
        ways.append(f"run a load test that ramps from {rate(found.sustained_throughput)} until response time doubles")
    return [f"For a ceiling and what-ifs, {', or '.join(ways)}."] if ways else []


def _while(result: Result, balanced: str) -> str:
    if isinstance(result, LogResult) and result.is_load_test:
        return f" at {count(result.baseline.users, 'user')}" if result.baseline.users else " at the top load"
    if result.baseline.left_out:
        return f" {balanced}"
    is_ever_closed = any(
        each["basis"] == ServersBasis.CLOSED for own in result.devices.get("servers_by_time", ()) for each in own or ()
    )
    return " while open" if is_ever_closed else ""


def _headroom_sentences(result: Result, device: dict[Any, Any], servers: str) -> list[str]:
    """The tightest figure comes first: the jobs already lost, an overload, or the peak."""
    found, overload = result.bottleneck, result.baseline.overload_arrival_rate
    assert found.headroom is not None
    name, when = name_in_text(result, found.device), _while(result, "in the balanced windows")
    busy = f"{percent(found.utilization)} {'of its' if device['kind'] == 'load_dependent' else 'busy on'} {servers}"
    peak, lost = (result.peak, result.replay.lost.measured) if isinstance(result, LogResult) else (None, None)
    at_peak = isinstance(result, LogResult) and peak_text(result)
    if lost and lost > NOTABLE_LOSSES and not result.baseline.left_out:
        headline = f"The bottleneck is {name}: {busy}{when}, and {percent(lost)} of the jobs are already lost."
        return [headline, at_peak] if at_peak else [headline]
    is_level = device.get("servers_basis") == ServersBasis.PLATEAU or result.baseline.method == Curve.name
    if is_level and found.headroom < _ON_THE_PLATEAU:
        return [f"The bottleneck is {name}, with no headroom: throughput levelled off at {rate(found.max_throughput)}."]
    if found.headroom <= NO_HEADROOM:
        needed = percent(1 / (1 + found.headroom))
        needs = f"the load needs {needed} of" if found.headroom < -NO_HEADROOM else "it is using all of"
        return [f"The bottleneck is {name}, with no headroom: {needs} its {servers}."]
    room = room_text(found.headroom)
    if found.max_throughput and overload and overload > found.max_throughput:
        needed = percent(overload / found.max_throughput)
        return [
            f"The bottleneck is {name}, with no headroom at the peak, which needed {needed} of its {servers}.",
            f"Otherwise it was {percent(found.utilization)} busy, with room for {room} more work.",
        ]
    if found.max_throughput and overload and any(map(_is_a_storm, result.what_if.to_dict("records"))):
        share = percent(overload / found.max_throughput)
        return [
            f"The bottleneck is {name}, with no headroom: retries took over at {share} of its ceiling on {servers}."
        ]
    if not (at_peak and peak) or (
        peak.device == found.device and percent(peak.utilization) == percent(found.utilization)
    ):
        return [f"The bottleneck is {name}: {busy}{when}, with room for {room} more work."]
    assert isinstance(result, LogResult)
    return [
        f"The bottleneck is {name}. {at_peak}"
        if peak.device != found.device
        else f"The bottleneck is {name}: at the peak, {peak_hours(result)}, it was {peak_room(peak)}.",
        f"On average {'it' if peak.device == found.device else name} was {busy}{when}, with room for {room} more work.",
    ]


def _is_a_storm(row: dict[Any, Any]) -> bool:
    """Whether this is a what-if at the load of a logged overload, which retries made."""
    return bool(row["suggested"] and "," not in row["change"] and CLIENTS_GIVE_UP in str(row["note"]))


def remedy_sentences(result: Result) -> list[str]:
    """A headline, then the detail."""
    if not isinstance(result, LogResult):
        return _remedies(result, [])
    return [*_remedies(result, saving_sentences(result)), *failing_sentences(result)]


def _remedies(result: Result, savings: list[str]) -> list[str]:
    causes = {finding.cause for finding in result.flow_balance.findings} if isinstance(result, LogResult) else ()
    first = ["Fix the logging first: lines are missing."] if "missing_events" in causes else []
    if suspects := result.baseline.unexplained:
        first.append(f"Find out what went wrong at {listing(suspects, most=2)}: the what-ifs do not account for it.")
    device, ceiling = result.bottleneck.device, result.bottleneck.max_throughput
    if result.model and not (device or result.bottleneck.rivals):
        return first or ["Only shorter delays would help."]
    if device is None or ceiling is None or device not in result.devices.index:
        return [*first, *savings, *_ways_to_a_ceiling(result)] or [
            "The log does not show what would help.",
            "What-ifs need each busy device's demand and capacity.",
        ]

    name, rows = shorten(device), result.what_if.to_dict("records")
    servers = result.devices["servers"][device] + 1
    remedies = {
        f"{device}.servers={servers}": f"One more server at {name}",
        f"{device}.servers=+1": f"One more server at {name}",
        f"{device}.speed=2": f"Twice the speed at {name}",
    }
    if replicas := replicas_at(result, device):
        service, name, at_each = replicas.service, shorten(replicas.service), servers - 1 + replicas.replicas
        remedies = {
            f"{service}.replicas=+1": f"One more replica of {name}",
            f"{service}.servers={'+1' if len(replicas.devices) > 1 else at_each}": "One more server in each replica",
            f"{service}.speed=2": f"Twice the speed at {name}",
        }
    if partners := result.bottleneck.limits_with:
        both = re.compile(",".join(rf"{re.escape(each)}\.servers=\d+" for each in (device, *partners)) + "$")
        together = next((found[0] for row in rows if row["suggested"] and (found := both.search(row["change"]))), "")
        remedies = {together: f"Half as many servers again at {listing([device, *partners])}", **remedies}
    sentences: list[str] = []
    if len(pool_sizes(result.devices.loc[device].to_dict())) > 1:
        remedies.pop(f"{device}.servers={servers}", None)
    for change, label in remedies.items():
        tried = [
            row
            for row in rows
            if row["change"] == change or (row["suggested"] and row["change"].endswith(f",{change}"))
        ]
        if tried and known(tried[-1]["max_throughput"]) and not any(each.startswith(label) for each in sentences):
            sentences.append(_remedy(label, tried[-1], change, result))
    return first + (sentences or [f"More capacity at {name} would help, but the log cannot tell how much."])


def _remedy(label: str, row: dict[Any, Any], change: str, result: Result) -> str:
    ceiling, before = result.bottleneck.max_throughput or 0.0, result.baseline.model_response_time
    text = f"{label} would raise the ceiling to {rate(row['max_throughput'], ceiling)}"
    if row["max_throughput"] < 1.01 * ceiling:
        text = f"{label} would leave the ceiling where it is"
    if name_in_text(result, row["bottleneck"]) != name_in_text(result, result.bottleneck.device):
        text += f" (then set by {shorten(row['bottleneck'])})"
    load = "the load" if row["change"] == change else "the overload's peak"
    if pd.isna(row["stable"]) or (row["stable"] and pd.isna(row["response_time"])):
        return f"{text}."
    if not row["stable"]:
        return f"{text}, still too little for {load}."
    if row["change"] != change or before is None:
        return f"{text}, enough for {load} with a response time of {duration(row['response_time'])}."
    lost = result.replay.lost.predicted if isinstance(result, LogResult) and not result.baseline.left_out else None
    if lost and lost > NOTABLE_LOSSES and known(row["lost"]) is not None:
        return f"{text} and cut losses from {percent(lost)} to {percent(row['lost'])}."
    if abs(saved := 1 - row["response_time"] / before) < NO_HEADROOM:
        return f"{text}."
    return f"{text} and {'cut' if saved >= 0 else 'raise'} response time by {percent(abs(saved))}."


def sizing_sentences(result: Result) -> list[str]:
    """A headline, then the detail: one sentence for the baseline's limit, and one for each load's remedies."""
    if not result.sizing:
        return []
    first = result.sizing[0]
    goals = list(first.targets)
    if first.target_response_time and not any(parse_goal(each).is_mean_response_time for each in goals):
        job_class = "" if first.job_class is None else f" for {shorten(first.job_class)}"
        goals.insert(0, f"a mean response time of {duration(first.target_response_time)}{job_class}")
    target = listing(goals, longest=100) if not first.targets else f"a target of {listing(goals, longest=100)}"
    if first.met is None:
        return [f"There is no sizing for {target}.", first.note or ""]
    limits = []
    if result.baseline.users:
        users = first.most_users
        limits.append(
            f"over {MAX_USERS:,} users" if users is None else f"{count(users, 'user')} at most" if users else ""
        )
    if result.baseline.arrival_rate:
        most = first.most_arrival_rate
        limits.append("any load" if most is None else f"{rate(most)} of arrivals at most" if most else "")
    allowed = ", or ".join(filter(None, limits))
    headline = f"{_capitalized(target)} allows {allowed}." if allowed else f"No load is light enough for {target}."
    return [headline, *map(_way_to_target, result.sizing), *_plan_sentences(first)]


def _plan_sentences(sizing: Sizing) -> list[str]:
    sentences = []
    for name, hours in (sizing.plan or {}).items():
        assert sizing.server_hours is not None
        sizes, cost = [each["servers"] for each in hours if each["servers"]], sizing.server_hours[name]
        sentences.append(
            f"Planned by the hour, {shorten(name, 32)} needs {min(sizes)} to {max(sizes)} servers: "
            f"{number(cost['planned'])} server-hours a {'week' if len(hours) > 24 else 'day'}, "
            f"against {number(cost['today'])} today."
        )
    return sentences


def _way_to_target(sizing: Sizing) -> str:
    load = "At this load" if sizing.change is None else f"With {shorten(sizing.change)}"
    if sizing.met is None:
        return f"{load}: {sizing.note}"
    ways = []
    if found := sizing.speedup:
        which = shorten(found.devices[0]) if len(found.devices) == 1 else "every queueing device"
        ways.append(f"{which} {found.factor:,.10g} times as fast")
    if added := sizing.added_servers:
        places = [f"{more} at {shorten(name, 32)}" for name, more in added.items()]
        where = f" at {shorten(next(iter(added)))}" if len(added) == 1 else f" ({listing(places)})"
        ways.append(count(sum(added.values()), "more server") + where)
    if sizing.met:
        text = "no upgrade is needed"
    elif ways:
        text = f"it needs {', or '.join(ways)}{'' if added else '; no number of servers suffices'}"
    else:
        text = "no speed-up of the queues and no number of servers suffices"
    return f"{load}, {text}. {sizing.note or ''}".rstrip()


def ladder_text(result: Result) -> str:
    """Where the ladder's gains stop."""
    ladder = result.ladder
    if pd.isna(ladder["method"].iloc[-1]):
        return "The log cannot tell what the last step saves, so the ladder ends there."
    useful = int(np.flatnonzero(~(ladder["gain"] < MIN_GAIN)).max(initial=-1)) + 1
    if useful == len(ladder):
        return f"Gains had not stopped by step {useful}."
    rest = f"under {percent(MIN_GAIN)} of the response time, and only raises the ceiling"
    return (
        f"Gains stop after step {useful}: the next saves {rest}." if useful else f"At this load each step saves {rest}."
    )


def _capitalized(text: str | None) -> str:
    return text[0].upper() + text[1:] if text else ""
