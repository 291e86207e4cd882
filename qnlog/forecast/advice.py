"""Sizing for a target response time, and the upgrade ladder, within what the log can tell."""

from dataclasses import dataclass, replace

from qnlog.forecast.predictions import Prediction, changed_model, describe, strain_notes
from qnlog.forecast.scenarios import Scenario, scenario_of
from qnlog.forecast.subject import Subject
from qnlog.model import (
    MultiClass,
    Speedup,
    fewest_servers,
    least_speedup,
    most_arrival_rate,
    most_users,
    upgrade_ladder,
)
from qnlog.model.network import classes_of, total_users
from qnlog.model.solver import as_one_class


@dataclass(frozen=True)
class Sizing:
    """For the baseline, or after `change`. If `met` is None the log cannot tell, and `note` says why.

    Otherwise a `speedup` or `added_servers` of None means that none suffices. The most users or arrival rate is 0 if
    the least load misses the target, and None if there is no limit or no such class.
    """

    change: str | None
    target_response_time: float
    met: bool | None = None
    response_time: float | None = None
    most_users: int | None = None
    most_arrival_rate: float | None = None
    speedup: Speedup | None = None
    added_servers: dict[str, int] | None = None
    note: str | None = None


def size_for(subject: Subject, scenario: Scenario, prediction: Prediction, target: float) -> Sizing:
    blank = Sizing(scenario.text or None, target)
    if prediction.stable is None:
        return replace(blank, note=prediction.note)
    model = changed_model(subject, scenario)
    is_open = any(network.arrival_rate for network in classes_of(model).values())
    users = most_users(model, target) if total_users(model) else None
    rate = most_arrival_rate(model, target) if is_open else None
    servers, network = fewest_servers(model, target), as_one_class(model)
    at_most = max(rate or 0, max(users or 0, total_users(model)) / (target + network.think_time), network.arrival_rate)
    return replace(
        blank,
        met=servers == {},
        response_time=prediction.response_time,
        most_users=users,
        most_arrival_rate=rate,
        speedup=least_speedup(model, target),
        added_servers=servers,
        note=" ".join(strain_notes(subject, network, at_most)) or None,
    )


def ladder_of(subject: Subject) -> list[tuple[Prediction, str, float | None]]:
    """Each rung with its own change and its gain. It ends where the next limit is a device of unknown capacity."""
    model, rungs = subject.model, []
    assert model is not None
    for rung in upgrade_ladder(model, method="quick" if isinstance(model, MultiClass) else "auto"):
        prediction = describe(subject, scenario_of(rung.changes), model, rung.network, rung.solution)
        rungs.append((prediction, str(rung.changes[-1]), None if prediction.stable is None else rung.gain))
        if prediction.stable is None:
            break
    return rungs
