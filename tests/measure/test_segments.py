"""The one segmenter, against every possible path and against steps that are known."""

from itertools import product

import numpy as np
import pytest
from pytest import approx

from qnlog.measure.time.segments import cheapest_path, level_changes


@pytest.mark.parametrize("seed", range(5))
def test_no_path_is_cheaper(seed):
    costs = np.random.default_rng(seed).random((6, 3))

    def cost_of(path):
        return costs[np.arange(6), path].sum() + 0.3 * np.count_nonzero(np.diff(path))

    path, cost = cheapest_path(costs, 0.3)
    assert (cost, cost_of(path)) == approx([min(map(cost_of, map(list, product(range(3), repeat=6))))] * 2)


def test_rows_that_say_nothing_keep_the_last_state():
    costs = np.array([[0, 5], [0, 0], [0, 0], [5, 0], [0, 0]])
    assert cheapest_path(costs, 1)[0].tolist() == [0, 0, 0, 1, 1]


def test_levels_are_found_through_noise_and_noise_alone_is_one_level():
    noise = np.random.default_rng(0).normal(0, 1, 150)
    assert np.flatnonzero(level_changes(noise + np.repeat([0, 6, 1], 50), 1)).tolist() == [0, 50, 100]
    assert np.flatnonzero(level_changes(noise, 1)).tolist() == [0]
