"""What must be known, or guessed, before the first row of a log can be measured."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from qnlog.engine.kernels import each
from qnlog.engine.rows import Array, Kind, Rows, lengthened
from qnlog.ingest.log import Log, Shape, Trait
from qnlog.measure.time.grid import Grid, make_grid
from qnlog.measure.time.load_runs import Stretches, busy_stretches, with_runs
from qnlog.measure.time.occupancy import Bins, make_bins
from qnlog.measure.time.profile import Profile
from qnlog.measure.time.sample import Runs, share_to_sample
from qnlog.measure.time.sampler import Sampler
from qnlog.measure.time.sweeper import Sweeper
from qnlog.measure.visits.jobs import JobFollower
from qnlog.measure.visits.repair import Repairer, WholeVisits
from qnlog.measure.visits.visit_pass import VisitFollower
from qnlog.options import Options


@dataclass
class Seen:
    """What the premises need of a log's rows, gathered as those go by."""

    stretches: list[Stretches] = field(default_factory=list)
    visits: int = 0
    events_in_period: int = 0


@dataclass(frozen=True)
class Premises:
    """Only `bins` show shifts and closed hours. With no `sample_share`, no detail is gathered."""

    log: Log
    grid: Grid
    bins: Bins | None = None
    sample_share: float | None = None

    @classmethod
    def of(cls, log: Log, options: Options, in_detail: bool, seen: Seen | None = None) -> Self:
        """What was `seen` of a drained log stands in for its rows."""
        grid, events = make_grid(log, options), int(log.counts.sum())
        if log.is_timed_from_outside:
            stretches = seen.stretches if seen else each("Runs", busy_stretches, log.visits.parts("arrival", "end"))
            grid = with_runs(grid, stretches, seen.visits if seen else log.visits.rows)
        bins = make_bins(grid, len(log.codes), events)
        if in_detail and share_to_sample(events) < 1 and cuts_log(grid, log):
            parts = log.events.parts("time") + log.visits.parts("arrival", "start", "end")
            events = seen.events_in_period if seen else sum(each("Counting", partial(count_in_period, grid), parts))
        return cls(log, grid, bins, share_to_sample(events) if in_detail else None)

    @cached_property
    def profile(self) -> Profile:
        return Profile.of(self.log)

    @property
    def before_all(self) -> int:
        return min(self.log.first, int(self.grid.edges[0])) - 1

    @property
    def has_ids(self) -> Array:
        return self.log.events_without_job == 0

    def sampler(self) -> Sampler | None:
        if self.sample_share is None:
            return None
        log = self.log
        whole = log.resources[0] if log.system is None and len(log.resources) == 1 else log.system
        return Sampler(self.grid, len(log.codes), self.sample_share, Trait.SUMMARIZED in log.traits, whole)

    def sweeper(self, initial: Array, codes: Array | None = None) -> Sweeper:
        """For all the devices, or for these `codes`, which it numbers from 0."""
        sampler, codes = self.sampler(), np.arange(len(self.log.codes)) if codes is None else codes
        runs = sampler.runs if sampler else Runs.of(self.grid, 0)
        return Sweeper(self.profile.of_only(codes), self.grid, self.bins, runs, self.before_all, initial[:, codes])

    def follower(self, paired: Array) -> VisitFollower:
        jobs = JobFollower(self.grid, len(paired), self.log.system, self.before_all)
        return VisitFollower(self.profile, paired, jobs, self.sampler())

    def repairer(self, whole: WholeVisits) -> Repairer:
        are_rows = all(file.shape != Shape.EVENT for file in self.log.input.files)
        return Repairer(self.profile, whole, self.log.first, self.log.last, self.before_all, are_rows)

    def unpaired_levels(self, paired: Array) -> Array:
        """Repair leaves every visit whole, so only these devices' levels can start above zero."""
        return self.profile.follows_a_level & (~paired | self.profile.follows_busy)

    def changes_in(self, log: Log) -> Array:
        """By device of that log, which may have more: whether it is new, or logs other levels, or differs in ids."""

        def shown(premises: Premises) -> Array:
            profile = premises.profile
            levels = [profile.logs(Kind.ARRIVAL), profile.logs(Kind.START), profile.logs_ends, profile.follows_busy]
            return np.array([premises.has_ids, *levels], np.int8)

        return np.asarray((lengthened(shown(self), len(log.codes), -1) != shown(replace(self, log=log))).any(axis=0))

    def would_measure_as(self, other: Self) -> bool:
        """Whether rows that were measured on these premises need not be measured again on the other."""
        return (
            self.log.devices == other.log.devices
            and not self.changes_in(other.log).any()
            and all(
                getattr(self.log, name) == getattr(other.log, name) for name in ("first", "last", "system", "traits")
            )
            and np.array_equal(self.grid.edges, other.grid.edges)
            and (self.bins and self.bins.width) == (other.bins and other.bins.width)
            and (self.sample_share or 0) >= (other.sample_share or 0)
        )


def cuts_log(grid: Grid, log: Log) -> bool:
    return bool(grid.edges[0] > log.first or grid.edges[-1] < log.last)


def count_in_period(grid: Grid, rows: Rows) -> int:
    return sum(int(((times >= grid.edges[0]) & (times < grid.edges[-1])).sum()) for times in rows.values())
