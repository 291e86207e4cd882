"""The multi-class model that a log's classes imply."""

from dataclasses import replace

from qnlog.forecast.fit import Fit, fit_network
from qnlog.forecast.workload import Workload, workload_from_user_column
from qnlog.measure.measurement import Measurement
from qnlog.model import MultiClass
from qnlog.options import Options
from qnlog.stream.rows import Array
from qnlog.wording import shorten

_MOST_MISMATCH = 0.05
_NEGLIGIBLE_SHARE = 0.01


def class_workloads(whole: Measurement, parts: dict[str, Measurement], slices: Array) -> dict[str, Workload]:
    """A class is closed only if it has users of its own."""
    if not _are_users_apart(whole, parts):
        return dict.fromkeys(parts, Workload())
    return {name: workload_from_user_column(part, part.system.rates(part.grid, slices)) for name, part in parts.items()}


def fit_classes(
    fit: Fit, whole: Measurement, parts: dict[str, Measurement], balanced: Array, workload: Workload, options: Options
) -> Fit:
    """`fit` with a class for each of `parts`, or else with the reason why its one class must do."""
    if not parts or fit.subject.model is None:
        return fit

    def blended(reason: str) -> Fit:
        warning = f"The model blends the classes into one, as {reason}."
        return replace(fit, subject=replace(fit.subject, class_obstacle=reason), warnings=[*fit.warnings, warning])

    if options.users is not None or options.think is not None:
        return blended("--users and --think do not say how the users divide among them")
    if workload.is_closed and not _are_users_apart(whole, parts):
        return blended("users move between them")
    done = {name: part.system.done[fit.slices].sum() for name, part in parts.items()}
    if not abs(sum(done.values()) / whole.system.done[fit.slices].sum() - 1) <= _MOST_MISMATCH:
        return blended("their jobs do not add up to the whole, which happens where a job changes class")

    workloads, networks, rates = class_workloads(whole, parts, fit.slices), {}, {}
    for name, part in parts.items():
        own = fit_network(part, fit.slices, balanced, workloads[name])
        work = own.table["busy_time"].sum() / fit.table["busy_time"].sum()
        if own.network is not None:
            networks[name], rates[name] = own.network, own.rates
        elif work > _NEGLIGIBLE_SHARE or done[name] > _NEGLIGIBLE_SHARE * sum(done.values()):
            return blended(f"for {shorten(name)} {own.subject.obstacle}")
    return replace(fit, subject=replace(fit.subject, model=MultiClass(networks)), class_rates=rates)


def _are_users_apart(whole: Measurement, parts: dict[str, Measurement]) -> bool:
    each_once = whole.users.distinct if whole.users else 0
    return sum(part.users.distinct for part in parts.values() if part.users) <= (1 + _MOST_MISMATCH) * each_once
