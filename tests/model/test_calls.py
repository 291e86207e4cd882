"""The replay of calls, against runs worked on paper, Erlang's formula and SimPy."""

import numpy as np
import pytest
import simpy_calls
from pytest import approx

from qnlog.model import Calls, Jobs, ModelError, Pool, Service, pool_ceilings, replay, replay_calls

FREE = [Service(name, None) for name in "abcd"]


def test_calls_follow_one_another_unless_they_wait_for_the_same_reply():
    tree = {"caller": [-1, 0, 0, 0], "service": [0, 1, 2, 3], "work": [1, 2, 5, 3]}
    assert replay_calls(Calls(**tree), FREE, [0]).end.tolist() == [11]
    assert replay_calls(Calls(**tree, after=0), FREE, [0]).end.tolist() == [6]
    # Two at a time: the third goes when the first answers at 2, and answers at 5.
    assert replay_calls(Calls(**tree, after=[0, 0, 0, 1]), FREE, [0]).end.tolist() == [6]
    assert replay_calls(Calls(**tree, after=[0, 0, 0, 2]), FREE, [0]).end.tolist() == [9]


def test_delays_and_transits_add_up_and_a_detached_call_is_not_waited_for():
    calls = Calls(
        [-1, 0, 0], [0, 1, 2], [1, 2, 50], delay=[0, 3, 0], transit=0.25, reply_transit=0.5, is_detached=[0, 0, 1]
    )
    run = replay_calls(calls, FREE, [10])
    assert (run.response_times.tolist(), run.held.tolist()) == ([7.5], [6.75, 2, 50, 0])


@pytest.mark.parametrize(
    ("front", "ends", "held"),
    [
        (Service("front", 1), [5, 10], 10),
        (Service("front", 1, wrap_up_time=2), [5, 12], 14),
        (Service("front", 1, is_async=True), [5, 6], 2),
    ],
)
def test_a_caller_keeps_its_worker_unless_it_is_asynchronous(front, ends, held):
    run = replay_calls(Calls([-1, 0], [0, 1], [0, 4], delay=1), [front, Service("back", None)], [0, 0], trees=[0, 0])
    assert (run.end.tolist(), run.held[0], run.waits.tolist()) == (ends, held, [0, ends[1] - 5])


def test_only_waiting_on_the_critical_path_is_a_requests_own():
    """The second request waits 2 for b, but c takes 5 anyway."""
    calls = Calls([-1, 0, 0], [0, 1, 2], [0, 2, 5], after=0)
    run = replay_calls(calls, [FREE[0], Service("b", 1), FREE[2]], [0, 0], trees=[0, 0])
    assert (run.waits.tolist(), run.mean_wait.tolist()) == ([0, 0], [0, 1, 0])


def test_a_server_goes_on_with_what_its_client_gave_up():
    """The first takes 0 to 3. The second gives up at 4, while served from 3 to 6, and its retry at 8, while 6 to 9."""
    calls = Calls([-1], 0, 3, timeout=4, tries=2)
    run = replay_calls(calls, [Service("api", 1)], [0, 0], trees=[0, 0])
    assert (run.end.tolist(), run.is_lost.tolist(), run.calls.tolist(), run.held.tolist()) == ([3, 8], [0, 1], [3], [9])
    plain = replay(Jobs([0, 0], 3), [Pool("api", 1)], timeout=4, tries=2)
    assert (plain.end.tolist(), plain.is_lost.tolist(), plain.visit_work.sum()) == ([3, 8], [0, 1], 9)


def test_a_job_that_is_turned_away_tries_again():
    """The second is refused at 1, 2 and 3, as each try is a second on its way. The server is free at 3.5."""
    jobs, pools = Jobs([0, 0], 2.5, gap=1), [Pool("api", 1, room=0)]
    assert [replay(jobs, pools, tries=tries).is_lost[1] for tries in (3, 4)] == [True, False]
    assert replay(jobs, pools, tries=4).end[1] == 6.5


def test_closed_users_go_on_once_they_have_given_up():
    run = replay(Jobs([0, 0, 0], 5), [Pool("api", None)], users=1, think_time=1, timeout=2, tries=2)
    assert (run.arrival.tolist(), run.end.tolist()) == ([1, 6, 11], [5, 10, 15])


@pytest.mark.parametrize(
    ("balancing", "ends"), [("in_turn", [9, 2, 10]), ("least_busy", [9, 2, 4]), ("as_given", [9, 10, 11])]
)
def test_each_replica_has_its_own_queue(balancing, ends):
    run = replay_calls(Calls([-1] * 3, 0, [9, 1, 1]), [Service("api", [1, 1], balancing)], [0, 1, 3])
    assert run.end.tolist() == ends


@pytest.mark.parametrize(("servers", "mean"), [(2, 1 / (1 - 0.6**2)), ([1, 1], 1 / (1 - 0.6))])
def test_one_pool_of_two_and_two_of_one_by_the_formulas(servers, mean):
    random, count = np.random.default_rng(0), 200_000
    calls = Calls(np.full(count, -1), 0, random.exponential(1, count))
    run = replay_calls(calls, [Service("api", servers)], np.cumsum(random.exponential(1 / 1.2, count)))
    assert run.response_times.mean() == approx(mean, rel=0.03)


def test_two_pools_limit_together_as_a_closed_network_of_the_callers_workers():
    """Two workers, each thinking 1 and then needing 1 of one server: the machine repairman, whose throughput is 0.8."""
    random, count = np.random.default_rng(0), 50_000
    callers = np.where(np.arange(2 * count) % 2, np.arange(2 * count) - 1, -1)
    calls = Calls(callers, np.tile([0, 1], count), random.exponential(1, 2 * count))
    assert pool_ceilings(calls, [Service("front", 2), Service("back", 1)]) == approx([0.8, 1], rel=0.02)


def test_a_fan_out_against_simpy():
    services = {
        "front": simpy_calls.Service(3, 0.02, ({"a": 1, "b": 1},), shape=1e6),
        "a": simpy_calls.Service(1, 0.05, shape=1),
        "b": simpy_calls.Service(2, 0.1, shape=1),
    }
    work = np.random.default_rng(0).exponential([0, 0.05, 0.1], (20_000, 3)) + np.array([0.02, 0, 0])
    callers = np.where(np.arange(work.size) % 3, np.arange(work.size) // 3 * 3, -1)
    calls = Calls(callers, np.tile([0, 1, 2], len(work)), work.ravel(), after=0, transit=0.0005, reply_transit=0.0005)
    pools = [Service(name, each.workers, wrap_up_time=0.0005) for name, each in services.items()]
    assert pool_ceilings(calls, pools).min() == approx(simpy_calls.saturated(services, 4000)[0], rel=0.03)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Calls([0], 0, 1), "caller"),
        (lambda: Calls([-1, 0], 0, 1, after=[0, 1]), "after"),
        (lambda: Calls([-1], 0, -1), "work"),
        (lambda: Calls([-1], 0, 1, tries=0), "tries"),
        (lambda: Service("api", [2, 0]), "services.api.servers"),
        (lambda: Service("api", 1.5), "services.api.servers"),
        (lambda: Service("api", balancing="fair"), "in_turn"),
        (lambda: replay_calls(Calls([-1], 7, 1), FREE, [0]), "service = 7"),
        (lambda: replay_calls(Calls([-1], 0, 1), FREE, [1, 0], trees=[0, 0]), "ascending"),
        (lambda: replay_calls(Calls([-1], 0, 1), FREE, [0], trees=[1]), "trees"),
        (lambda: replay_calls(Calls([-1], 0, 1), FREE), "exactly one"),
        (lambda: replay_calls(Calls([-1, 0], 0, 1), [Service("api", 1)], [0]), "hold the workers"),
    ],
)
def test_what_cannot_be_replayed(attempt, words):
    with pytest.raises(ModelError, match=words):
        attempt()
