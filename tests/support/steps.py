"""Steps of load, made by hand."""

import numpy as np

from qnlog.measure.curve.steps import Step


def step(throughput, present, users=np.nan, seconds=100.0, arrival_rate=None, at=0):
    arrived = (throughput if arrival_rate is None else arrival_rate) * seconds
    return Step(np.array([at]), seconds, arrived, throughput * seconds, 0, 0, present * seconds, users * seconds)


def in_a_row(rows, **shared):
    """Each row is the leading arguments of a step."""
    return [step(*row, **shared, at=at) for at, row in enumerate(rows)]


def closed_steps(counts, ceiling=20, bare_time=0.2, think_time=1):
    """Users on their asymptotic bounds."""
    rates = [min(users / (bare_time + think_time), ceiling) for users in counts]
    return in_a_row((rate, users - rate * think_time, users) for rate, users in zip(rates, counts, strict=True))
