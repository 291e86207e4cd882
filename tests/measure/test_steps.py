"""A run's steps, its cold start and its end, from blocks made by hand."""

import pytest

from qnlog.measure.curve.steps import column, count_cold_blocks, steps_of, without_wind_down
from qnlog.measure.visits.threads import WorkloadKind
from tests.support.steps import in_a_row, step


def test_a_closed_test_is_cut_by_its_users_and_a_slow_spell_stays_in_its_step():
    blocks = in_a_row([(8, 2, 10)] * 5 + [(2, 8, 10)] * 5 + [(16, 4, 20)] * 5)
    assert column(steps_of(blocks, WorkloadKind.CLOSED), "seconds").tolist() == [1000, 500]


def test_an_open_test_is_cut_by_its_rate():
    blocks = in_a_row([(8, 2)] * 5 + [(8, 20)] * 5 + [(16, 4)] * 5)
    assert column(steps_of(blocks, WorkloadKind.OPEN), "throughput").tolist() == [8, 16]


def test_a_paced_test_is_cut_by_its_threads_once_they_fall_behind():
    blocks = in_a_row([(10, 2, 20)] * 5 + [(20, 30, 50)] * 5 + [(20, 80, 100)] * 5)
    assert column(steps_of(blocks, WorkloadKind.PACED), "users").tolist() == [20, 50, 100]


@pytest.mark.parametrize(
    ("first", "count", "cold"),
    [
        pytest.param((2, 8, 10), 3, 3, id="slow under the same load"),
        pytest.param((7, 3, 10), 3, 0, id="only a little slow"),
        pytest.param((10, 40, 50), 3, 0, id="slow under a heavier load"),
        pytest.param((2, 8, 10), 12, 0, id="slow for too long"),
    ],
)
def test_a_cold_start(first, count, cold):
    assert count_cold_blocks(in_a_row([first] * count + [(8, 2, 10)] * 20)) == cold


def test_the_end_is_dropped_while_threads_stop_or_a_backlog_drains():
    held = in_a_row([(8, 2, 10)] * 20)
    assert without_wind_down([*held, step(4, 1, 5), step(8, 2, 10, arrival_rate=4)]) == held
    assert without_wind_down(held) == held


def test_a_lighter_second_half_is_no_wind_down():
    assert len(without_wind_down(in_a_row([(8, 2, 10)] * 10 + [(4, 1, 5)] * 10))) >= 16


def test_a_growing_queues_time_is_shared_between_those_who_came_and_left():
    assert step(10, 30, arrival_rate=20).response_time == 2
