"""The one interface of the methods of prediction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.bootstrap import ConfidenceInterval
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.fit.observations import Observations
from qnlog.forecast.methods.bottleneck import Limit, find_limit
from qnlog.forecast.methods.changed_replay import ReplayedJobs
from qnlog.forecast.refusal import Refusal
from qnlog.forecast.scenarios import NO_CHANGE, Scenario, scenario_of
from qnlog.measure.time_blocks import Blocks
from qnlog.model import Change, Network, Solution
from qnlog.model.ladder import with_next_upgrade
from qnlog.model.solver import as_one_class

CLIENTS_GIVE_UP = "clients give up, and the work that is done for them in vain crowds out the rest"
BEHIND_THEIR_TIMER = "The threads wait so long that some fall behind their timer."


class Effort(IntEnum):
    """How much of an answer is worked out: its means, its percentiles too, or all of it with its intervals."""

    MEANS = 0
    TAILS = 1
    WHOLE = 2


@dataclass(frozen=True)
class Answer:
    """What a method says of one scenario. `network` is the changed system as one class.

    There is no `response_time` if the scenario is unstable, which is for want of capacity unless it says
    `why_unstable`. The intervals cover chance alone.
    """

    method: str
    network: Network
    limit: Limit
    throughput: float | None = None
    response_time: float | None = None
    classes: dict[str, dict[str, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    throughput_interval: ConfidenceInterval | None = None
    response_time_interval: ConfidenceInterval | None = None
    peak: dict[str, Any] | None = None
    solution: Solution | None = None
    jobs: ReplayedJobs | None = None
    why_unstable: str | None = None


@dataclass(frozen=True)
class Loads:
    """The load in each of some `blocks` of time. `users` is NaN where arrivals were open, or kept to their timer.

    `arrival_rate` has had its chance variation taken out.
    """

    blocks: Blocks
    seconds: Array
    arrival_rate: Array
    users: Array
    think_time: Array

    @property
    def is_open(self) -> Array:
        return np.isnan(self.users)


@dataclass(frozen=True)
class Outcomes:
    """By block, and NaN where there is none.

    Only a method that follows single jobs gives `p95`, `lost`, and what was `logged` of those same jobs.
    """

    response_time: Array
    throughput: Array
    p95: Array | None = None
    lost: Array | None = None
    logged: "Outcomes | None" = None


@dataclass(frozen=True)
class Method(ABC):
    """A way to predict, fitted to a log. `fitted` has its demands and pools, from which its bottleneck follows."""

    name: ClassVar[str]
    title: ClassVar[str]
    follows_jobs: ClassVar[bool] = False
    fitted: FittedModel

    @classmethod
    @abstractmethod
    def fit(cls, seen: Observations, slices: Array | None = None) -> Self | Refusal:
        """Builds the method whole from the baseline; or, for a trial, from the marked slices alone."""

    @abstractmethod
    def answer(self, scenario: Scenario, effort: Effort) -> Answer | Refusal:
        """Predicts a scenario that `fitted` can take, or refuses one that the method knows nothing of."""

    @abstractmethod
    def foretell(self, loads: Loads) -> Outcomes:
        """Predicts each block of time from its load alone."""

    def knows(self, scenario: Scenario) -> bool:
        """Whether it follows every kind of change in the scenario."""
        return not any(each.is_on_clients for each in scenario.changes)

    def limit_in(self, scenario: Scenario, throughput: float | None = None) -> Limit:
        """Returns the changed system's limit. `throughput` is its arrival rate unless given."""
        return find_limit(as_one_class(self.fitted.changed(scenario)), self.fitted, throughput)

    def ceiling_interval(self, limit: Limit) -> ConfidenceInterval | None:
        """Returns what chance leaves open, where that does not follow from the demands."""
        return None

    def with_next_upgrade(self, changes: tuple[Change, ...]) -> tuple[Change, ...] | None:
        """Returns these changes, and one that relieves the bottleneck which they leave."""
        return with_next_upgrade(as_one_class(self.fitted.changed(scenario_of(changes))), changes)

    @property
    def doubt(self) -> str | None:
        """Says what the method may get wrong at another load, though no trial at the logged one can show it."""
        return None

    @property
    def guesses(self) -> tuple[str, ...]:
        """What the fit took for granted, in sentences."""
        return ()

    @cached_property
    def unchanged(self) -> Answer | Refusal:
        return self.answer(NO_CHANGE, Effort.TAILS)
