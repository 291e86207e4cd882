"""What-if scenarios: read from text, or suggested."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from qnlog.errors import QnlogError, suggest
from qnlog.model.changes import Change
from qnlog.model.network import Network
from qnlog.options import MOST_SERVERS, MOST_USERS, parse_count, parse_duration, parse_factor

_FORMS = "Write it like users=40, think=2s, load=1.5, db.speed=2, db.servers=4 or db.visits=0.5."
# A device's name may itself hold dots, commas and equals signs, so only the quantity shows where it ends.
_CHANGE = re.compile(
    r"\s*(?:(?P<whole>users|think|load)|(?P<device>.+?)\.(?P<quantity>speed|servers|visits))\s*=(?P<value>[^,]*)(?:,|$)"
)


@dataclass(frozen=True)
class Scenario:
    text: str
    changes: tuple[Change, ...]
    is_suggested: bool = False


def parse_scenario(text: str, devices: Sequence[str], log_name: str) -> Scenario:
    option, position = f"--what-if {text}", 0
    changes: list[Change] = []
    while position < len(text.rstrip()) or not changes:
        found = _CHANGE.match(text, position)
        if not found or ("=" in (found["device"] or "") and found["device"] not in devices):
            raise QnlogError(f'{option}: "{text[position:].split(",")[0]}" is not a change. {_FORMS}')
        if found["device"] is not None and found["device"] not in devices:
            raise QnlogError(
                f'{option}: {log_name} has no device "{found["device"]}". {suggest(found["device"], devices)}'
            )
        changes.append(_parse_change(found, option))
        position = found.end()
    if len({(change.device, change.quantity) for change in changes}) < len(changes):
        raise QnlogError(f"{option}: one quantity is changed twice. Give each scenario its own --what-if.")
    if {"users", "load"} <= {change.quantity for change in changes}:
        raise QnlogError(f"{option}: users and load both set the amount of work. Keep one.")
    return Scenario(text, tuple(changes))


def _parse_change(found: re.Match[str], option: str) -> Change:
    quantity, value, device = found["whole"] or found["quantity"], found["value"].strip(), found["device"]
    if quantity == "users":
        return Change("users", parse_count(value, option, MOST_USERS))
    if quantity == "servers":
        return Change("servers", parse_count(value, option, MOST_SERVERS), device)
    if quantity == "think":
        return Change("think", parse_duration(value, option))
    factor = parse_factor(value, option)
    if quantity == "visits":
        return Change("visits", factor, device)
    if factor < 1e-9:
        raise QnlogError(f"{option}: {quantity} must be above 0. Give a factor such as 0.5 or 2.")
    return Change("speed", factor, device) if device else Change("load", factor)


def suggest_scenarios(network: Network, overload: float | None) -> list[Scenario]:
    """More load, a faster bottleneck and one more server. After an overload, the remedies are tried at its load."""
    bottleneck = network.bottleneck
    if bottleneck is None or bottleneck.servers is None:
        return []
    remedies = [Change("speed", 2, bottleneck.name), Change("servers", bottleneck.servers + 1, bottleneck.name)]
    sets: Sequence[tuple[Change, ...]]
    if network.users is not None:
        more = sorted({min(max(round(network.users * factor), network.users + 1), MOST_USERS) for factor in (1.5, 2)})
        sets = [(Change("users", users),) for users in more] + [(remedy,) for remedy in remedies]
    elif overload is None:
        sets = [(Change("load", 1.2),), (Change("load", 1.5),)] + [(remedy,) for remedy in remedies]
    else:
        peak = Change("load", round(overload, 2))
        sets = [(peak,)] + [(peak, remedy) for remedy in remedies]
    return [Scenario(",".join(map(_as_text, changes)), changes, is_suggested=True) for changes in sets]


def _as_text(change: Change) -> str:
    return f"{'' if change.device is None else change.device + '.'}{change.quantity}={change.value:g}"
