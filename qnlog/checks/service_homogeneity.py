"""Device homogeneity and service time homogeneity: a device's rate depends on no other queue, nor on its own."""

from collections.abc import Iterator

import numpy as np

from qnlog.checks.evidence import Assumption, Contrast, Evidence, Verdict, contrast, is_above_usual
from qnlog.checks.status import Status
from qnlog.formatting import count, number, percent, shorten
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.service_times import Behavior
from qnlog.thresholds import AS_GOOD_AS_EXPONENTIAL, NOTABLE_EFFECT

# The squared coefficient of variation at which waits are half as long again as the exponential's.
MAX_VARIABILITY = 2.0
# Pairs grow with the square, and so do false alarms.
_MAX_DEVICES_PAIRED = 8
_DEVICE_EFFECTS: dict[Status, str] = {
    Status.HELD: "Each device can be modelled on its own.",
    Status.VIOLATED: "Long jobs hold up short ones; waits are scaled to match, and the ceiling is unaffected.",
    Status.INCONCLUSIVE: "Very variable service, or devices that hold each other up, would lengthen waits.",
}
_COUPLED = "One device holds up another, so demands will grow with load and the ceiling is too high."
_TIME_EFFECTS: dict[Status, str] = {
    Status.HELD: "Demands should stay as they are when queues grow.",
    Status.VIOLATED: "The pace depends on the queue, and is unknown beyond the longest one logged; so is the ceiling.",
    Status.INCONCLUSIVE: "If service slows down under a long queue, the ceiling is too high.",
}


def check_device_homogeneity(evidence: Evidence) -> Assumption:
    coupled = [each for flow in evidence.busiest[:_MAX_DEVICES_PAIRED] for each in _against_others(flow, evidence)]
    verdicts = [_variability(flow, evidence.behaviors[flow.name]) for flow in evidence.busiest]
    return evidence.conclude(coupled + verdicts, _DEVICE_EFFECTS | ({Status.VIOLATED: _COUPLED} if coupled else {}))


def _variability(flow: DeviceFlow, behavior: Behavior) -> Verdict:
    name = shorten(flow.name)
    if behavior.is_shared:
        return Verdict(flow.name, Status.HELD, f"Jobs overtake each other at {name}, so long ones hold up few others.")
    if behavior.service is None:
        return Verdict(flow.name, Status.INCONCLUSIVE, f"The log shows too few service times at {name}.")
    variability = behavior.service.variability
    text = f"Service at {name} has a coefficient of variation of {number(variability**0.5)}"
    if variability <= MAX_VARIABILITY:
        return Verdict(flow.name, Status.HELD, f"{text}, and did not slow with other queues.", variability)
    if not flow.servers.is_capacity_known:
        return Verdict(flow.name, Status.INCONCLUSIVE, f"{text}, which will matter if jobs come to queue there.")
    return Verdict(flow.name, Status.VIOLATED, f"{text}, and jobs take turns there.", variability)


# Blocking needs a full queue, so another device's is long only for the rest of the time.
_SHARE_UNDER_OTHER_QUEUE = 0.7


def _against_others(flow: DeviceFlow, evidence: Evidence) -> Iterator[Verdict]:
    """Other queues are taken as they stood when a service began, so that it cannot have caused them."""
    detail, service = evidence.detail, evidence.behaviors[flow.name].service
    if service is None or evidence.behaviors[flow.name].is_shared:
        return
    strata = detail.stratum(service.start) * 8 + np.log2(service.found.clip(1)).astype(int).clip(max=7)
    for other in evidence.busiest[:_MAX_DEVICES_PAIRED]:
        if other is flow or other.name not in detail.levels or other.drift:
            continue
        is_long = is_above_usual(detail.present_before(other.name, service.start), share_below=_SHARE_UNDER_OTHER_QUEUE)
        found = contrast(service.seconds, is_long, strata)
        if found and found.change > 0 and found.status(NOTABLE_EFFECT) == Status.VIOLATED:
            text = f"took {percent(found.change)} longer when the queue at {shorten(other.name)} was long"
            yield Verdict(flow.name, Status.VIOLATED, f"Service at {shorten(flow.name)} {text}.", 100 + found.change)


def check_service_times(evidence: Evidence) -> Assumption:
    return evidence.conclude([judge_service_rate(flow, evidence) for flow in evidence.busiest], _TIME_EFFECTS)


# A device may slow down gradually, or only under its longest queues.
_SHARES_UNDER_OWN_QUEUE = (0.5, 0.9)
# Less evidence than a violation needs is enough to widen an interval.
_ERRORS_OF_A_HINT = 3


def pace_depends_on_queue(flow: DeviceFlow, evidence: Evidence) -> bool:
    """Whether it does so beyond chance, however little. A small effect at this load may be a large one at the next."""
    found = (_rate(flow, evidence.behaviors[flow.name], evidence, share) for share in _SHARES_UNDER_OWN_QUEUE)
    return any(each and abs(each.high - each.low) > _ERRORS_OF_A_HINT * each.error for each in found)


def judge_service_rate(flow: DeviceFlow, evidence: Evidence) -> Verdict:
    """Several servers complete more under a longer queue, but each at the same rate; that is no violation."""
    name, behavior = shorten(flow.name), evidence.behaviors[flow.name]
    found = [each for share in _SHARES_UNDER_OWN_QUEUE if (each := _rate(flow, behavior, evidence, share))]
    if not found:
        return Verdict(flow.name, Status.INCONCLUSIVE, f"The log shows too little service under a queue at {name}.")
    shown = next((each for each in reversed(found) if each.status(NOTABLE_EFFECT) == Status.VIOLATED), found[0])
    servers = flow.servers.count if flow.servers.is_capacity_known else None
    how = f" ({count(servers, 'server')}{', shared' if behavior.is_shared else ''})" if servers else ""
    change = f"{percent(abs(shown.change))} {'longer' if shown.change > 0 else 'less'}"
    text = f"Service at {name}{how} took {change} under a long queue than under a short one."
    status = shown.status(NOTABLE_EFFECT)
    size = abs(shown.change) if status == Status.VIOLATED else float(np.nansum(flow.busy_time)) / (servers or 1e9)
    return Verdict(flow.name, status, text + (" That could be chance." if status == Status.INCONCLUSIVE else ""), size)


# Long queues are rare, so their strata must be wider.
_STRATA_JOINED = 4


def _rate(flow: DeviceFlow, behavior: Behavior, evidence: Evidence, share_below: float) -> Contrast | None:
    """A long service lengthens the queue behind it, so each is set against the queue that it began with."""
    if service := behavior.service:
        is_long = is_above_usual(service.found, share_below=share_below)
        found = contrast(service.seconds, is_long, evidence.detail.stratum(service.start) // _STRATA_JOINED)
        # Jobs there may take turns or share. A steady rate then shows in the gaps, or else in the rates.
        by_rates = _rate_by_rates(flow, evidence, share_below) if service.is_from_gaps else None
        return min(found, by_rates, key=lambda each: abs(each.change)) if found and by_rates else found
    if behavior.curve is None or not flow.servers.is_capacity_known or flow.sweep is None:
        return None
    is_insensitive = behavior.is_shared or abs(flow.sweep.service_gaps.variability() - 1) <= AS_GOOD_AS_EXPONENTIAL
    return _rate_by_rates(flow, evidence, share_below) if is_insensitive else None


def _rate_by_rates(flow: DeviceFlow, evidence: Evidence, share_below: float) -> Contrast | None:
    levels = evidence.detail.levels[flow.name]
    work = levels["seconds"] * np.minimum(levels["present"], flow.servers.count or 1)
    is_long = is_above_usual(levels["present"], levels["completions"], share_below)
    rates = contrast(1.0 * levels["completions"], is_long, np.zeros(len(work), int), work)
    return rates and Contrast(1 / rates.high, 1 / rates.low, rates.error / rates.high / rates.low)
