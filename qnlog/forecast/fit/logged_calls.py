"""The traces as something to replay: their trees without the waiting and the retries, and the services' pools."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qnlog.checks.episodes import MIN_CASES
from qnlog.engine.rows import SECOND, Array, Rows, begins_run, size, take
from qnlog.forecast.fit.queue_rules import nearby
from qnlog.forecast.fit.replay_check import Agreement, ReplayCheck, ReplayStatus, compare_replay
from qnlog.forecast.fit.replayable_log import baseline_times
from qnlog.forecast.refusal import Refusal
from qnlog.measure.calls.graph import CallGraph
from qnlog.measure.calls.sample import in_calling_order, whole_trees
from qnlog.measure.calls.steps import steps_of
from qnlog.measure.classes.class_logs import UNLABELLED
from qnlog.measure.measurement import Measurement
from qnlog.measure.system import JobsBasis
from qnlog.model import Calls, Service, replay_calls
from qnlog.model.calling.run import JammedError
from qnlog.model.calling.services import Balancing
from qnlog.model.calling.trees import NO_CALLER
from qnlog.model.exceptions import MAX_TRIES
from qnlog.model.goals import Goal
from qnlog.model.replaying.more_load import clock_of, has_steady_rhythm
from qnlog.thresholds import MAX_SHARE_OUT_OF_TURN, MIN_SAMPLE, NOTABLE_EFFECT

# A timer fires a little late, and a reply may be read a little after it was due.
_AFTER_THE_TIMEOUT = 1.1


@dataclass(frozen=True)
class LoggedCalls:
    """`requests` has a row for each trace, with what became of it. Each stands for `weight` requests.

    A request's `tree` is its own in `trees`, or a neighbor's where it was not served whole. Its `own_wait` is the part
    of its `wait` that stays in the tree. `is_entry` marks the calls that clients make. `open_times` are the intervals
    of the baseline that were sampled.
    """

    graph: CallGraph
    trees: Calls
    is_entry: Array
    requests: Rows
    weight: float
    open_times: Array
    is_closed: bool

    @property
    def services(self) -> list[Service]:
        return [each.service for each in self.graph.pools]

    @property
    def calls_per_request(self) -> float:
        return len(self.trees) / len(self.trees.requests)

    @property
    def calls_in_all(self) -> float:
        """Those of the requests that the traces stand for."""
        return size(self.requests) * self.weight * self.calls_per_request

    @cached_property
    def baseline(self) -> Rows:
        """Its requests, with the `time` of each on a clock that runs only in the `open_times`."""
        own = take(self.requests, self.requests["in_baseline"])
        return own | {"time": np.interp(own["arrival"], *clock_of(self.open_times))}

    @cached_property
    def seconds(self) -> float:
        return float(np.diff(self.open_times).sum())

    @cached_property
    def has_steady_rhythm(self) -> bool:
        return self.weight == 1 and has_steady_rhythm(self.baseline["time"], np.array([[0, self.seconds]]))

    def measured(self, goal: Goal, whole_period: bool = False) -> float | None:
        """Returns what the log itself showed of the goal's measure."""
        own = self.requests if whole_period else self.baseline
        served = take(own, ~own["is_lost"])
        return goal.value(served["response"], served["wait"], float(own["is_lost"].mean())) if size(served) else None

    @cached_property
    def check(self) -> ReplayCheck:
        """Replays each trace at its own time and at its own replicas, which tests the sizes of the pools."""
        if self.weight != 1:
            return ReplayCheck(ReplayStatus.NOT_POSSIBLE, "a sample lacks the calls that its own calls waited for")
        if self.is_closed:
            # At their logged times, the least error in a full pool would pile up, where real users would have waited.
            return ReplayCheck(
                ReplayStatus.NOT_POSSIBLE, "closed users come when they are answered, and not at set times"
            )
        requests, runs = self.requests, self.graph.runs
        if (lost := float(requests["is_lost"].mean())) > NOTABLE_EFFECT and (self.trees.tries > 1).any():
            return ReplayCheck(ReplayStatus.NOT_POSSIBLE, "chance decides when retries take over", lost=Agreement(lost))
        services = [replace(each, balancing=Balancing.AS_GIVEN) for each in self.services]
        try:
            run = replay_calls(self.trees, services, requests["arrival"], trees=requests["tree"])
        except JammedError:
            return ReplayCheck(ReplayStatus.DIFFERS, "replaying the log deadlocks its pools")
        # Waits that no pool accounts for are in the trees, and so are the same in both.
        replayed = {"response": run.end - run.arrival, "wait": run.waits + requests["own_wait"], "is_lost": run.is_lost}
        counted = requests["in_baseline"] | (runs.length == runs.stride)
        return compare_replay(take(requests, counted), take(replayed, counted), runs.length / runs.stride)


def logged_calls(measurement: Measurement, baseline: Array, is_closed: bool) -> LoggedCalls | Refusal:
    if (graph := measurement.calls) is None:
        return Refusal("the log has no traces")
    if measurement.system.basis == JobsBasis.REFERENCE:
        return Refusal("--reference counts other jobs than the traces do")
    if np.ptp(graph.calls["weight"]) > 1e-6:
        return Refusal("the spans were sampled at different rates")
    calls, roots, grid, runs = graph.calls, graph.roots, measurement.grid, graph.runs
    timeout, tries = _timeouts(calls, len(graph.pools))
    kept = _without_tries_that_timed_out(calls, np.isfinite(timeout)[calls["pool"]])
    is_whole = np.bincount(kept["tree"], kept["is_unserved"], size(roots)) == 0
    arrival = roots["trace_begin"]
    slices = (np.searchsorted((grid.edges - grid.edges[0]) / SECOND, arrival, "right") - 1).clip(0, grid.slices - 1)
    if (is_whole & baseline[slices]).sum() < MIN_SAMPLE:
        return Refusal("there are too few whole traces")

    whole = np.flatnonzero(is_whole)
    like = nearby(arrival[whole], arrival, np.random.default_rng(0), np.arange(len(whole)))
    is_sized = np.array([bool(each.service.pools) for each in graph.pools])
    waits = graph.critical_path["wait"]
    jitter = np.array([each.idle_wait for each in graph.pools])[calls["pool"]] * (graph.critical_path["work"] > 0)
    requests = {
        "arrival": arrival,
        "slice": slices,
        "in_baseline": baseline[slices],
        "tree": np.where(is_whole, np.cumsum(is_whole) - 1, like),
        "job_class": np.array([*graph.class_names, UNLABELLED], object)[roots["job_class"]],
        "kind": roots["job_class"],
        "response": roots["end"] - roots["begin"],
        "wait": np.bincount(calls["tree"], waits),
        "own_wait": np.bincount(calls["tree"], np.where(is_sized[calls["pool"]], jitter, waits)),
        "is_lost": roots["dropped"],
    }
    kept = whole_trees(kept, is_whole[kept["tree"]])
    run_starts = np.arange(runs.start, runs.last + 1, runs.stride)
    _, open_times = baseline_times(measurement, baseline, run_starts, runs.length)
    trees, weight = _trees(kept, graph, timeout, tries), float(calls["weight"][0])
    return LoggedCalls(graph, trees, _entry_calls(kept, graph), requests, weight, open_times, is_closed)


def _entry_calls(calls: Rows, graph: CallGraph) -> Array:
    """Marks the calls that a load generator makes, and elsewhere the requests themselves."""
    is_root = calls["caller"] == NO_CALLER
    is_generator = np.array([each.makes_the_load for each in graph.pools])[calls["pool"]] & is_root
    return np.where(is_root, ~is_generator, is_generator[calls["caller"]])


def _timeouts(calls: Rows, pools: int) -> tuple[Array, Array]:
    """Returns, by service, how long its callers wait, and how often they try. Few answers come after a true timeout."""
    timeout, tries, lasted = np.full(pools, np.inf), np.ones(pools, np.int32), calls["answered"] - calls["sent"]
    for pool in np.flatnonzero(np.bincount(calls["pool"], calls["is_given_up"]) >= MIN_CASES):
        is_own = calls["pool"] == pool
        usual, answers = np.median(lasted[is_own & calls["is_given_up"]]), lasted[is_own & ~calls["is_given_up"]]
        if usual > 0 and (answers > _AFTER_THE_TIMEOUT * usual).sum() <= MAX_SHARE_OUT_OF_TURN * len(answers):
            timeout[pool], tries[pool] = usual, min(calls["attempt"][is_own].max() + 1, MAX_TRIES)
    return timeout, tries


def _without_tries_that_timed_out(calls: Rows, has_timeout: Array) -> Rows:
    """Of a call and its retries one is kept, a served one if there is any. It is `asked` when the first was sent.

    A replay makes its own retries.
    """
    order = np.lexsort((calls["sent"], calls["operation"], calls["pool"], calls["caller"]))
    own = take(calls, order)
    is_retry = (own["attempt"] > 0) & np.roll(own["is_given_up"], 1) & has_timeout[order]
    chain, firsts = np.cumsum(~is_retry) - 1, np.flatnonzero(~is_retry)
    lasts = np.append(firsts[1:], len(order)) - 1
    by_use = np.lexsort((-own["sent"], own["is_unserved"], chain))
    chosen = order[by_use[begins_run(chain[by_use])]]
    is_kept, asked, over = np.zeros(size(calls), bool), calls["sent"].copy(), calls["answered"].copy()
    is_kept[chosen], asked[chosen], over[chosen] = True, own["sent"][firsts], own["answered"][lasts]
    return in_calling_order(whole_trees(calls | {"asked": asked, "over": over}, is_kept), "asked")


def _trees(calls: Rows, graph: CallGraph, timeout: Array, tries: Array) -> Calls:
    """Waiting at a pool of known size is left to the replay. Elsewhere it stays, as time on the way."""
    pool, on_the_way = calls["pool"], steps_of(calls)
    steps = steps_of(calls | {"sent": calls["asked"], "answered": calls["over"]})
    is_sized, jitter = np.transpose([(bool(each.service.pools), each.idle_wait) for each in graph.pools])
    return Calls(
        calls["caller"],
        pool,
        steps["work"],
        after=steps["after"],
        delay=steps["delay"],
        transit=on_the_way["transit"] + np.where(is_sized[pool], jitter[pool], calls["begin"] - calls["arrival"]),
        reply_transit=on_the_way["reply_transit"],
        is_detached=calls["is_detached"],
        timeout=timeout[pool],
        tries=tries[pool],
        replica=calls["queue"],
    )
