"""Which method is chosen, and which the log refutes."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

import qnlog
from qnlog.forecast.choose.choice import Candidate, best_of, contradiction_of, try_method
from qnlog.forecast.choose.trial import logged_loads
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.methods.replay import Replay
from qnlog.forecast.methods.solver import Solver
from qnlog.forecast.refusal import Refusal
from qnlog.model import Device, Network
from tests.support.observed import observations, without_limit
from tests.support.simulated import desk, single_queue


def solver(service_time=1, rate=0.5, wait_factor=1):
    return Solver(FittedModel(Network([Device("db", service_time, wait_factor=wait_factor)], arrival_rate=rate)))


class Doubted(Solver):
    doubt = "arrivals come in bursts"


def candidate(error, kind=Solver):
    return Candidate(kind, kind(solver().fitted), SimpleNamespace(error=error))


@pytest.mark.parametrize(
    ("candidates", "best"),
    [
        pytest.param([candidate(0.04), candidate(0)], 0, id="the first wins a tie"),
        pytest.param([candidate(0.08), candidate(0)], 1, id="but not against one that is clearly better"),
        pytest.param([candidate(0, Doubted), candidate(0.04)], 1, id="a doubt loses a tie"),
        pytest.param([candidate(0, Doubted), candidate(0.08)], 0, id="but only a tie"),
        pytest.param([replace(candidate(0), outcome=Refusal("")), candidate(0.1)], 1, id="one that is out cannot win"),
    ],
)
def test_the_best(candidates, best):
    assert best_of(candidates) is candidates[best]


@pytest.fixture(scope="module")
def steady():
    return observations(single_queue(0, (20_000, 0.5)))


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (solver(), None),
        (solver(service_time=2.2), "its ceiling"),
        (solver(rate=1.2), "overload"),
        (solver(service_time=1.08, rate=0.43), "/min for the logged"),
        (solver(wait_factor=1.5), "a mean of"),
        (solver(wait_factor=0.5), "a mean of"),
    ],
)
def test_a_method_must_give_back_the_log(steady, method, reason):
    refusal = contradiction_of(method, steady)
    assert refusal is None if reason is None else refusal.is_refuted and reason in refusal.reason


def test_replay_must_give_back_the_log_too_unless_lost_jobs_blur_its_mean(steady):
    slower = replace(steady, rates=replace(steady.rates, response_time=2 * steady.rates.response_time))
    lossy = replace(slower, table=steady.table.assign(drops=steady.table["completions"] / 10))
    replay = Replay.fit(steady)
    assert (contradiction_of(replay, slower).is_refuted, contradiction_of(replay, lossy)) == (True, None)


def test_a_method_is_tried_on_time_that_it_was_not_fitted_to(seen, monkeypatch):
    loads, fit, fitted_to = logged_loads(seen), Solver.fit, []
    monkeypatch.setattr(Solver, "fit", lambda seen, slices=None: fitted_to.append(slices) or fit(seen, slices))
    trial, grid = try_method(seen, loads, Solver).trial, seen.measurement.grid
    fitted_starts = {grid.moment(each) for each in np.flatnonzero(fitted_to[-1])}
    assert (len(trial.blocks), fitted_to[-1].mean()) == (24, approx(0.5, abs=0.03))
    assert not fitted_starts & {each.start for each in trial.blocks}


def test_a_failed_trial_rejects_a_method_that_gives_back_the_mean(seen, monkeypatch):
    foretell = Solver.foretell

    def twice_as_slow(self, loads):
        return replace(outcomes := foretell(self, loads), response_time=2 * outcomes.response_time)

    monkeypatch.setattr(Solver, "foretell", twice_as_slow)
    assert try_method(seen, logged_loads(seen), Solver).outcome.is_refuted


def test_recovered_service_is_no_evidence_without_a_trial():
    outside = observations(single_queue(0, (8000, 0.7)).drop(columns="start"))
    assert "too short" in try_method(outside, None, Replay).outcome.reason
    assert try_method(outside, logged_loads(outside), Replay).trial.mean.agreement.error != approx(0, abs=1e-6)


def statuses(found):
    return {each.method: each.status for each in found.methods}


def test_the_solver_answers_a_textbook_queue():
    found = qnlog.analyze(single_queue(0, (20_000, 0.7), cv=2))
    assert [statuses(found)[name] for name in ("no_limit", "solver", "replay")] == ["rejected", "chosen", "passed"]
    assert found.bottleneck.headroom == approx(1 / 0.7 - 1, abs=0.06)


def test_no_limit_is_seen_in_slow_spells():
    found = qnlog.analyze(without_limit(), what_if=["load=0.5", "load=2"])
    assert (statuses(found)["no_limit"], found.bottleneck.max_throughput) == ("chosen", None)
    assert found.bottleneck.sustained_throughput == approx(20, rel=0.03)
    assert found.what_if["response_time"].isna().tolist() == [False, True]


def test_servers_that_are_given_are_evidence():
    found = qnlog.analyze(without_limit(), servers={"api": 40})
    assert found.bottleneck.max_throughput == approx(40 / found.system.response_time, rel=0.02)


def test_bounds_remain_where_every_method_is_out():
    """The servers are away for a random part of each service time, which the log does not show."""
    jobs = desk(0, lambda _: 3.6, lambda _: 4, days=5)
    jobs["completion"] -= (jobs["completion"] - jobs["start"]) * np.random.default_rng(0).uniform(0.4, 1, len(jobs))
    found = qnlog.analyze(jobs, servers={"desk": 4}, what_if="load=1.3").to_dict()
    service = (jobs["completion"] - jobs["start"]).mean()
    assert (found["methods"][-1]["method"], found["methods"][-1]["status"]) == ("bounds", "chosen")
    assert (found["what_if"][0]["response_time"], found["trust"]["level"]) == (None, "low")
    assert found["what_if"][0]["max_throughput"] == approx(4 / service, rel=0.01)
    assert found["bounds"]["response_time_lower"] == approx(service, rel=0.01)
