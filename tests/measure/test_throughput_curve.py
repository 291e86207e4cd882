"""The fit of throughput against load, on points from the bounds and from Erlang's formula."""

from math import factorial

import numpy as np
from pytest import approx

from qnlog.measure.curve.throughput_curve import fit_throughput_curve
from tests.support.steps import closed_steps, in_a_row


def erlang_step(rate, servers=4, service=0.2):
    work = rate * service
    waiting = work**servers / factorial(servers) / (1 - work / servers)
    chance = waiting / (waiting + sum(work**n / factorial(n) for n in range(servers)))
    return rate, work + chance * work / (servers - work)


def test_a_plateau():
    fit = fit_throughput_curve(closed_steps([4, 8, 16, 30, 45, 60, 80]), may_collapse=True)
    assert (fit.is_saturated, fit.has_light_load, fit.contention) == (True, True, 0)
    assert (fit.ceiling, fit.bare_time) == approx((20, 0.2), rel=0.03)
    assert 18.5 < fit.interval[0] < 20 < fit.interval[1] < 21.5


def test_a_plateau_alone_shows_no_light_load():
    fit = fit_throughput_curve(closed_steps([50, 65, 80, 100]), may_collapse=False)
    assert (fit.is_saturated, fit.has_light_load, fit.ceiling) == (True, False, approx(20, rel=0.02))


def test_a_bend_gives_a_ceiling_that_was_not_reached():
    fit = fit_throughput_curve(in_a_row(map(erlang_step, range(2, 17, 2)), seconds=1000), may_collapse=False)
    assert (fit.is_saturated, fit.ceiling) == (False, approx(20, rel=0.15))
    assert fit.interval[0] < 20 < fit.interval[1]


def test_a_straight_line_gives_none():
    assert fit_throughput_curve(closed_steps([2, 4, 8, 12, 16], ceiling=np.inf), may_collapse=True) is None


def test_a_collapse_has_its_ceiling_at_the_peak():
    steps = in_a_row([(5, 1), (10, 2), (15, 3), (19.5, 4.5), (18, 10), (14, 25), (10, 54), (7, 97)])
    fit = fit_throughput_curve(steps, may_collapse=True)
    assert (fit.ceiling, fit.throughput(np.array([54]))[0]) == approx((19.5, 10), rel=0.05)
    assert fit_throughput_curve(steps, may_collapse=False).contention == 0


def test_scatter_widens_the_interval():
    def width(scatter):
        rows = [(5, 1), (10, 2), *((20 * (1 + scatter * (-1) ** n), 20 + 10 * n) for n in range(6))]
        low, high = fit_throughput_curve(in_a_row(rows), may_collapse=False).interval
        return high / low - 1

    assert width(0.15) > 2 * width(0)


def test_a_curve_reaches_a_rate_that_was_held():
    fit = fit_throughput_curve(closed_steps([4, 8, 45, 60, 80]), may_collapse=False)
    assert (fit.reaching(25).ceiling, fit.reaching(10)) == (approx(25), fit)
    assert fit.reaching(25).throughput(np.array([60]))[0] == approx(25, rel=0.01)
