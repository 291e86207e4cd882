"""Which routes got dearer or cheaper, and which came more or less often, than usual."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import hypot
from statistics import median

from qnlog.formatting import duration, percent, shorten
from qnlog.ingest.naming.tally import OTHERS
from qnlog.nightly.history import Record
from qnlog.nightly.shift import RESPONSE_TIME_NOISE, Shift, shift_of

# A change is told if it alone moves the mean cost by this share.
_MIN_EFFECT = 0.05
# Routes that all changed by factors this near each other share one cause.
_ALIKE = 1.25
_MAX_TOLD = 4


@dataclass(frozen=True)
class RouteShift:
    """`share` is of the jobs. Each effect is the share by which that change alone moves the mean of all jobs."""

    cost: Shift
    share: Shift
    effect_of_cost: float
    effect_of_share: float


def compare_routes(now: Record, before: Sequence[Record]) -> dict[str, RouteShift]:
    """The routes with a change worth telling, the greatest first."""
    if not now.routes or not (before := [each for each in before if each.routes]):
        return {}
    shifts = {name: _route_shift(name, now, before) for name in now.routes if name != OTHERS}
    effects = {name: max(abs(each.effect_of_cost), abs(each.effect_of_share)) for name, each in shifts.items()}
    return {name: shifts[name] for name in sorted(effects, key=lambda x: -effects[x]) if effects[name] >= _MIN_EFFECT}


def _route_shift(name: str, now: Record, before: Sequence[Record]) -> RouteShift:
    overall = median(each.mean_route_cost for each in before)
    own, having = now.routes[name], [each for each in before if name in each.routes]
    if not having:
        share = own.jobs / now.jobs_by_route
        is_listed = any(OTHERS in each.routes for each in before)
        effect = 0.0 if is_listed and share < _MIN_EFFECT else share * (own.cost / overall - 1)
        return RouteShift(Shift(None, own.cost), Shift(None, share), 0.0, effect)
    chance = 2 * hypot(own.jobs**-0.5, sum(each.routes[name].jobs for each in having) ** -0.5)
    time = shift_of(own.cost, [x.routes[name].cost for x in having], RESPONSE_TIME_NOISE * chance)
    part = shift_of(
        own.jobs / now.jobs_by_route, [each.routes[name].jobs / each.jobs_by_route for each in having], 2 * chance
    )
    usual_time, usual_share = time.usual or 0.0, part.usual or 0.0
    return RouteShift(
        time,
        part,
        time.notable * (part.now or 0) * (own.cost - usual_time) / overall,
        part.notable * ((part.now or 0) - usual_share) * (usual_time / overall - 1) / max(1 - usual_share, _MIN_EFFECT),
    )


def route_findings(routes: Mapping[str, RouteShift], now: Record) -> list[str]:
    timed = {name: each.cost for name, each in routes.items() if abs(each.effect_of_cost) >= _MIN_EFFECT}
    factors = [1 + (each.change or 0) for each in timed.values()]
    added = [(each.now or 0) - (each.usual or 0) for each in timed.values()]
    may_be_waiting = any(now.routes[name].includes_waiting for name in timed)
    # A slower machine multiplies every route's time alike, and a queue adds alike to each.
    are_alike = any(max(x, default=0) <= _ALIKE * min(x, default=0) for x in (factors, *[added] * may_be_waiting))
    if are_alike and len(timed) > 1 and sum(now.routes[name].share for name in timed) > 0.8:
        findings = [f"The main routes all got {'slower' if factors[0] > 1 else 'quicker'} alike, so none is the cause."]
    else:
        words = ("slower", "quicker") if may_be_waiting else ("dearer", "cheaper")
        findings = [
            f"{shorten(name, 60)} got {each.in_words(*words)}: {duration(each.now)} against {duration(each.usual)}."
            for name, each in list(timed.items())[:_MAX_TOLD]
        ]
    # When one route's share grows, all the others' shrink, and that is no news.
    moved = {name: each for name, each in routes.items() if abs(each.effect_of_share) >= _MIN_EFFECT}
    largest = max((abs(each.share.change or 0) for each in moved.values()), default=0.0)
    for name, each in list(moved.items())[:_MAX_TOLD]:
        share, name = each.share, shorten(name, 60)
        if share.usual is None:
            findings.append(f"{name} is new: {percent(share.now)} of the jobs, at {duration(each.cost.now)}.")
        elif abs(share.change or 0) > largest / 2:
            how = "more" if (share.change or 0) > 0 else "less"
            findings.append(
                f"{name} came {how} often: {percent(share.now)} of the jobs against {percent(share.usual)}."
            )
    return findings
