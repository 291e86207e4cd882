"""How the answers speak of a service's replicas."""

from qnlog.forecast.ask.replica_loss import Replicas
from qnlog.formatting import listing, number, percent, rate, shorten
from qnlog.report.evidence_text import NO_HEADROOM
from qnlog.results import Result

# A ceiling of this share of another is the same, but for chance.
_SAME_CEILING = 0.98


def replicas_at(result: Result, device: str | None) -> Replicas | None:
    return next((each for each in result.replica_sets if device in each.devices), None)


def name_in_text(result: Result, device: str | None) -> str:
    """Replicas that are devices go by the name of their service."""
    if (replicas := replicas_at(result, device)) is None or len(replicas.devices) == 1:
        return shorten(device or "")
    return f"{shorten(replicas.service)} ({replicas.replicas} like replicas)"


def loss_sentences(result: Result) -> list[str]:
    """Tells of the service whose loss of a replica would hurt the most."""
    known_sets = [each for each in result.replica_sets if each.headroom_with_one_lost is not None]
    if (worst := min(known_sets, key=lambda each: each.headroom_with_one_lost or 0, default=None)) is None:
        return []
    room = worst.headroom_with_one_lost or 0
    if (worst.max_throughput_with_one_lost or 0) > _SAME_CEILING * (result.bottleneck.max_throughput or 0):
        is_known_of_all = len(known_sets) == len(result.replica_sets)
        services = listing([each.service for each in known_sets], last="or")
        return [f"The loss of one replica of {services} would leave the ceiling as it is."] * is_known_of_all
    left = f"room for {room_text(room)} more" if room > NO_HEADROOM else "too little for today's load"
    ceiling = rate(worst.max_throughput_with_one_lost, result.bottleneck.max_throughput)
    return [
        f"With one of the {worst.replicas} replicas of {shorten(worst.service)} lost, the ceiling is {ceiling}: {left}."
    ]


def room_text(headroom: float) -> str:
    return percent(headroom) if headroom < 2 else f"{number(headroom)} times"
