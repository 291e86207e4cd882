"""Replay, against schedules worked out on paper and against Erlang's formulas."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import qnlog
from qnlog.model import Jobs, ModelError, Pool, UnstableError, draw_patience, erlang_a, erlang_b, erlang_c, replay

ON_PAPER = {
    "in turn": (Jobs([0, 1, 2], [5, 1, 1]), Pool("a"), [5, 6, 7]),
    "priority": (Jobs([0, 1, 2], [5, 1, 1], priority=[1, 1, 0]), Pool("a", order="priority"), [5, 7, 6]),
    "sharing": (Jobs([0, 1], [3, 1]), Pool("a", order="sharing"), [4, 3]),
    "a server comes": (Jobs([0, 0, 0], 10), Pool("a", 1, [(4, 2)]), [10, 14, 20]),
    "a server leaves after its job": (Jobs([0, 0, 0], 10), Pool("a", 2, [(4, 1)]), [10, 10, 20]),
    "closed at first": (Jobs([0], 1), Pool("a", 0, [(9, 1)]), [10]),
    "a large job blocks": (Jobs([0, 1, 2], 5, size=[3, 4, 1]), Pool("a", 4), [5, 10, 15]),
    "a small job passes": (Jobs([0, 1, 2], 5, size=[3, 4, 1]), Pool("a", 4, order="first_fit"), [5, 12, 7]),
    "giving up": (Jobs([0, 1, 2], 5, patience=[0, 2, 9]), Pool("a"), [5, 3, 10]),
    "no room": (Jobs([0, 1, 2], 5), Pool("a", room=1), [5, 10, 2]),
    "wrap-up": (Jobs([0, 1], 5), Pool("a", wrap_up_time=2), [5, 12]),
    "a delay": (Jobs([0, 1], 5), Pool("a", None), [5, 6]),
}


@pytest.mark.parametrize("case", ON_PAPER)
def test_on_paper(case):
    jobs, pool, ends = ON_PAPER[case]
    assert replay(jobs, [pool]).end == approx(ends)


def test_a_network_on_paper():
    found = replay(Jobs([0, 1], [2, 5, 2, 1], visits=2, pool=[0, 1, 0, 1]), [Pool("a"), Pool("b")])
    assert (found.end.tolist(), found.waits.tolist()) == ([7, 8], [0, 4])


def test_erlangs_formulas_by_hand():
    # B = (1/2) / (1 + 1 + 1/2), and C = 1/3, for one erlang on two servers.
    assert (erlang_b(1, 2), erlang_c(1, 2)) == approx((0.2, 1 / 3))
    with pytest.raises(UnstableError):
        erlang_c(2, 2)


@pytest.mark.parametrize(("load", "servers"), [(3, 4), (120, 100), (990, 1000)])
def test_erlangs_formulas_by_the_poisson_distribution(load, servers):
    present = stats.poisson(load)
    assert erlang_b(load, servers) == approx(present.pmf(servers) / present.cdf(servers))
    # Where patience is as long as service, jobs leave at one rate wherever they are, so their number is Poisson.
    assert erlang_a(load, servers, 1) == approx(present.expect(lambda n: np.maximum(n - servers, 0)) / load)


def random_jobs(load, count=300_000, patience=None):
    rng = np.random.default_rng(0)
    limits = rng.exponential(patience, count) if patience else np.inf
    return Jobs(rng.exponential(1 / load, count).cumsum(), rng.exponential(1, count), patience=limits)


def test_replay_agrees_with_erlang():
    assert (replay(random_jobs(3), [Pool("a", 4)]).waits > 0).mean() == approx(erlang_c(3, 4), abs=0.01)
    assert replay(random_jobs(3), [Pool("a", 4, room=0)]).lost == approx(erlang_b(3, 4), abs=0.005)
    assert replay(random_jobs(5, patience=2), [Pool("a", 4)]).lost == approx(erlang_a(5, 4, 2), abs=0.005)


@pytest.mark.parametrize("order", ["fcfs", "sharing"])
@pytest.mark.parametrize("load", [0.5, 1.5])
def test_another_load_is_still_random(order, load):
    found = replay(random_jobs(0.5), [Pool("a", order=order)], load=load)
    assert found.response_times.mean() == approx(1 / (1 - 0.5 * load), rel=0.04)


def test_more_load_keeps_closed_hours_closed():
    rng = np.random.default_rng(0)
    arrival = np.sort(rng.uniform(0, 8, 3000) + 24 * rng.integers(5, size=3000))
    found = replay(Jobs(arrival, 0), [Pool("a")], load=2)
    assert len(found.arrival) == 6000
    assert (found.arrival % 24 < 8).mean() > 0.995


def test_a_regular_stream_stays_regular():
    assert replay(Jobs(np.arange(1000.0), 0.6), [Pool("a")], load=1.5).waits.mean() < 0.01


def test_closed_users_agree_with_the_repairman_model():
    think = np.random.default_rng(1).exponential(4, 300_000)
    found = replay(random_jobs(1), [Pool("a")], users=5, think_time=think)
    # The server is idle for B(4, 5) of the time.
    assert len(found.end) / found.end.max() == approx(1 - stats.poisson.pmf(5, 4) / stats.poisson.cdf(5, 4), rel=0.01)


def test_the_seed_decides():
    runs = [replay(random_jobs(0.5, 500), [Pool("a")], load=1.3, seed=seed).end.sum() for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


def test_patience_is_recovered_from_those_served_too():
    wait, patience = np.random.default_rng(0).exponential([[30], [60]], (2, 50_000))
    drawn = draw_patience(np.minimum(wait, patience), patience < wait)
    assert np.quantile(drawn, [0.25, 0.5, 0.75]) == approx(stats.expon(scale=60).ppf([0.25, 0.5, 0.75]), rel=0.04)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Jobs([2, 1], 1),
        lambda: Jobs([1, 2], [1, 2, 3]),
        lambda: Jobs([1], -1),
        lambda: Pool("a", 1, [(5, 0)]),
        lambda: Pool("a", order="lifo"),
        lambda: replay(Jobs([0], 1, pool=1), [Pool("a")]),
    ],
)
def test_what_cannot_be_replayed(make):
    with pytest.raises(ModelError):
        make()


def test_it_runs_where_no_cache_can_be_written():
    """A file in each folder's place stops even root."""
    shutil.copytree(Path(qnlog.__file__).parent, "qnlog", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("qnlog/compiling/__pycache__", "home"):
        Path(name).touch()
    environment = {"HOME": str(Path("home").resolve()), "PATH": os.environ["PATH"]}
    code = "from qnlog.model import *; print(replay(Jobs([0, 1], 5), [Pool('a')]).end)"
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr.count("cannot keep its compiled loops")) == ("[ 5. 10.]\n", 1)
