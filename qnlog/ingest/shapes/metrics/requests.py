"""A service's requests from its metrics: how many, by route, how long they took, and how many were under way."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from qnlog.engine.rows import Array
from qnlog.ingest.log import CountedRequests
from qnlog.ingest.naming.routes import labels as masked_labels
from qnlog.ingest.naming.tally import OTHERS, UNNAMED
from qnlog.ingest.shapes.metrics.meaning import METHOD_LABELS, NAME, ROUTE_LABELS, STATUS_LABELS, Role, first_of
from qnlog.ingest.shapes.metrics.processors import grouped
from qnlog.ingest.shapes.metrics.series import Series, Steps, amount_of, seconds_in

REQUEST_ROLES = (
    *(Role.COMPLETIONS, Role.ARRIVALS, Role.IN_FLIGHT, Role.QUEUE_DEPTH),
    *(Role.TOTAL_TIME, Role.MEAN_TIME, Role.BUCKETS),
)
_MAX_ROUTES = 100


@dataclass(frozen=True)
class Requests:
    """Each list is of one metric, since a service often counts the same requests in several."""

    counts: list[Series]
    times: list[Series]
    buckets: list[Series]
    with_status: list[Series]
    arrivals: list[Series]
    present: list[Series]

    @classmethod
    def of(cls, series: Sequence[Series]) -> "Requests":
        by_role = grouped(series, lambda each: each.role)

        def best(role: Role, merit: Callable[[list[Series]], object] = len) -> list[Series]:
            families = grouped(by_role[role], lambda each: each.name if NAME in each.labels else "")
            return max((families[name] for name in sorted(families)), key=merit, default=[])  # type: ignore[arg-type]

        timed = {each.family for each in by_role[Role.TOTAL_TIME]}
        counts = best(Role.COMPLETIONS, lambda own: (_has(own, ROUTE_LABELS), own[0].family in timed, _sum_of(own)))

        def is_of_counts(own: list[Series]) -> tuple[bool, int]:
            return bool(counts) and own[0].family == counts[0].family, len(own)

        with_status = best(Role.COMPLETIONS, lambda own: (_has(own, STATUS_LABELS), _has(own, ROUTE_LABELS)))
        means = best(Role.MEAN_TIME)
        return cls(
            counts=counts,
            times=best(Role.TOTAL_TIME, is_of_counts) or (means if len(means) == 1 else []),
            buckets=best(Role.BUCKETS, is_of_counts),
            with_status=with_status * _has(with_status, STATUS_LABELS),
            arrivals=best(Role.ARRIVALS),
            present=[*best(Role.IN_FLIGHT), *best(Role.QUEUE_DEPTH)],
        )

    @property
    def used(self) -> list[Series]:
        return [series for each in vars(self).values() for series in each]

    @property
    def weight(self) -> tuple[float, float]:
        """The service that callers wait for longest, or else that takes the most, is where work enters."""
        return _sum_of([each for each in self.times if each.role == Role.TOTAL_TIME]), _sum_of(self.counts)

    def flows(self, steps: Steps) -> dict[str, Array]:
        """The columns of a sample. What came is what left, and what was added to the jobs under way."""
        done = steps.total(self.counts) * steps.seconds
        came = steps.total(self.arrivals) * steps.seconds
        if self.present:
            came = (done + np.diff(steps.at_edges(self.present))).clip(0)
            came = np.where(steps.covered(self.present) > 0, came, np.nan)
        return {"completions": done, "arrivals": came}

    def area(self, steps: Steps) -> Array:
        """The mean number of jobs present, by Little's law."""
        is_a_mean = bool(self.times) and self.times[0].role == Role.MEAN_TIME
        return steps.total(self.times) * (steps.total(self.counts) if is_a_mean else 1)

    def by_route(self, steps: Steps) -> CountedRequests:
        route_of = _routes_of(self.counts)
        names = sorted(set(route_of(self.counts)))

        def amounts(series: list[Series], among: Sequence[Series] | None = None) -> Array:
            """By route and step; NaN if that metric, or the one that they are `among`, has no routes."""
            found = np.zeros((len(names), len(steps.seconds)))
            if not (among := among or series) or (len(names) > 1 and not _has(among, ROUTE_LABELS)):
                return found * np.nan
            for name, each in zip(route_of(series), series, strict=True):
                found[names.index(name) if name in names else -1] += steps.integral(each, each.values)
            return found

        by_bound = grouped([each for each in self.buckets if "le" in each.labels], _bound_of)
        bounds = sorted(each for each in by_bound if each >= 0)
        failed = [
            each for each in self.with_status if re.fullmatch(r"5(\d\d|xx)", first_of(each.labels, STATUS_LABELS))
        ]
        return CountedRequests(
            edges=steps.edges,
            routes=tuple(names),
            jobs=amounts(self.counts),
            seconds=amounts([each for each in self.times if each.role == Role.TOTAL_TIME]),
            failed=amounts(failed, self.with_status),
            all_failed=np.nan_to_num(steps.total(failed)) * steps.seconds if self.with_status else None,
            bounds=np.array(bounds),
            within=np.array([amounts(by_bound[each]) for each in bounds], np.float32),
            all_within=np.array([np.nan_to_num(steps.total(by_bound[each])) * steps.seconds for each in bounds]),
        )


def _has(series: Sequence[Series], keys: tuple[str, ...]) -> bool:
    return any(first_of(each.labels, keys) for each in series)


def _sum_of(series: Sequence[Series]) -> float:
    return round(amount_of(series) / 1e9, 6)


def _bound_of(bucket: Series) -> float:
    try:
        return float(bucket.labels["le"]) * seconds_in(bucket)
    except ValueError:
        return -1.0


def _routes_of(counts: list[Series]) -> Callable[[Sequence[Series]], list[str]]:
    """A route has its method only if it has several. The rarest are joined."""

    def pairs(series: Sequence[Series]) -> list[tuple[str, str]]:
        names, rows = masked_labels(pa.array([first_of(each.labels, ROUTE_LABELS) for each in series], pa.string()))
        methods = (first_of(each.labels, METHOD_LABELS).upper() for each in series)
        return list(zip(methods, names.take(rows).to_pylist(), strict=True))

    methods = Counter(route for _, route in set(pairs(counts)))

    def named(series: Sequence[Series]) -> list[str]:
        return [
            f"{verb} {route}".strip() if route and methods[route] > 1 else route or UNNAMED
            for verb, route in pairs(series)
        ]

    jobs = Counter[str]()
    for name, each in zip(named(counts), counts, strict=True):
        jobs[name] += round(_sum_of([each]))
    kept = {name for name, _ in jobs.most_common(_MAX_ROUTES)}
    return lambda series: [name if name in kept else OTHERS for name in named(series)]
