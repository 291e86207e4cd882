"""What-if scenarios: read from text, or suggested."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from qnlog.errors import QnlogError, check_name
from qnlog.measure.replicas import ReplicaSet
from qnlog.model.change_kinds import EXAMPLES, KINDS, ClientChange, DeviceChange, Value
from qnlog.model.changes import Change
from qnlog.model.exceptions import MAX_SERVERS, MAX_USERS
from qnlog.model.network import Device, Network
from qnlog.options import Options, parse_count, parse_duration, parse_factor

_FORMS = f"Write it like {', '.join(EXAMPLES)} or CLASS.load=2."
# A name may itself hold dots, commas and equals signs, so only the quantity shows where it ends.
_CHANGE = re.compile(rf"\s*(?:(?P<target>.+?)\.)??(?P<quantity>{'|'.join(KINDS)})\s*=(?P<value>[^,]*)(?:,|$)")


@dataclass(frozen=True)
class Scenario:
    text: str
    changes: tuple[Change, ...]
    is_suggested: bool = False
    is_at_overload: bool = False


NO_CHANGE = Scenario("", ())


def parse_scenarios(options: Options, devices: Sequence[str], classes: Sequence[str], source: str) -> list[Scenario]:
    """Also checks the class that the target names."""
    if options.target_response and options.target_response.job_class:
        check_name("--target-response", source, "class", options.target_response.job_class, classes)
    return [_parse_scenario(text, devices, classes, source) for text in options.what_if]


def _parse_scenario(text: str, devices: Sequence[str], classes: Sequence[str], source: str) -> Scenario:
    option, position = f"--what-if {text}", 0
    changes: list[Change] = []
    while position < len(text.rstrip()) or not changes:
        found = _CHANGE.match(text, position)
        target, on_device = (
            (found["target"], isinstance(KINDS[found["quantity"]], DeviceChange)) if found else (None, False)
        )
        kind, names = ("device", devices) if on_device else ("class", classes)
        if not found or (target is None and on_device) or ("=" in (target or "") and target not in names):
            raise QnlogError(f'{option}: "{text[position:].split(",")[0]}" is not a change. {_FORMS}')
        if target is not None and isinstance(KINDS[found["quantity"]], ClientChange):
            raise QnlogError(f'{option}: {found["quantity"]} is for all the clients. Leave out "{target}.".')
        if target is not None:
            check_name(option, source, kind, target, names)
        changes.append(_parse_change(found, option))
        position = found.end()
    changed = {(change.target, change.quantity) for change in changes}
    if len(changed) < len(changes):
        raise QnlogError(f"{option}: one quantity is changed twice. Give each scenario its own --what-if.")
    if any((target, "load") in changed for target, quantity in changed if quantity == "users"):
        raise QnlogError(f"{option}: users and load both set the amount of work. Keep one.")
    return Scenario(text, tuple(changes))


def _parse_change(found: re.Match[str], option: str) -> Change:
    kind, value = KINDS[found["quantity"]], found["value"].strip()
    if kind.may_be_relative and value[:1] in ("+", "-"):
        more = parse_count(value[1:], option, kind.most) * int(f"{value[0]}1")
        return Change(found["quantity"], more, found["target"], is_relative=True)
    return Change(found["quantity"], _parse_value(found, option), found["target"])


def _parse_value(found: re.Match[str], option: str) -> float:
    kind, value = KINDS[found["quantity"]], found["value"].strip()
    may_be_zero = kind.may_be_zero and found["target"] is not None
    if kind.value == Value.COUNT:
        return 0 if may_be_zero and value == "0" else parse_count(value, option, kind.most)
    if kind.value == Value.DURATION:
        if not (seconds := parse_duration(value, option)) and isinstance(kind, ClientChange):
            raise QnlogError(f"{option}: a timeout must be above 0. Give one such as 500ms.")
        return seconds
    factor = parse_factor(value, option)
    if factor < 1e-9 and not may_be_zero:
        raise QnlogError(f"{option}: {found['quantity']} must be above 0. Give a factor such as 0.5 or 2.")
    return factor


def scenario_of(changes: Sequence[Change]) -> Scenario:
    return Scenario(",".join(map(str, changes)), tuple(changes), is_suggested=True)


def suggest_remedies(bottleneck: Device, replicas: ReplicaSet | None, may_vary: bool) -> list[Change]:
    """A faster bottleneck, and one more server; where it has replicas, one more for each, and one more of them.

    Where pools `may_vary`, a load-dependent device stands for one that does.
    """
    name, servers = replicas.name if replicas else bottleneck.name, bottleneck.servers or MAX_SERVERS
    remedies = [Change("speed", 2, name)]
    if (may_vary and bottleneck.speeds) or (replicas and replicas.is_a_device):
        remedies.append(Change("servers", 1, name, is_relative=True))
    elif not bottleneck.speeds and (more := servers + (replicas.count if replicas else 1)) <= MAX_SERVERS:
        remedies.append(Change("servers", more, name))
    return remedies + [Change("replicas", 1, name, is_relative=True)] * bool(replicas and replicas.count > 1)


def suggest_scenarios(
    network: Network, remedies: list[tuple[Change, ...]], users: int, overload: float | None
) -> list[Scenario]:
    """More load, and each of the remedies. After an overload, those are tried at its load."""
    if network.users is not None:
        counts = {min(max(round(users * factor), users + 1), MAX_USERS) for factor in (1.5, 2)}
        more = [Change("users", count) for count in sorted(counts)]
    elif overload is None:
        more = [Change("load", factor) for factor in (1.2, 1.5) if users * factor <= MAX_USERS]
    else:
        peak = Change("load", round(overload, 2))
        tried = [[peak], *([peak, *remedy] for remedy in remedies)]
        return [replace(scenario_of(changes), is_at_overload=True) for changes in tried]
    return [*(scenario_of([change]) for change in more), *map(scenario_of, remedies)]
