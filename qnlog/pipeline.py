"""One analysis from top to bottom, in plain functions: measure, check, choose a method, and predict."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qnlog.checks.law_checks import check_laws
from qnlog.engine.beside import Beside
from qnlog.engine.memory import give_back_if_large
from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.forecast import make_forecast
from qnlog.forecast.ask.sizing import Targets
from qnlog.forecast.choose.backtest import run_backtest
from qnlog.forecast.choose.choice import Choice, choose_method, replay_check_of
from qnlog.forecast.choose.trust import judge_trust
from qnlog.forecast.fit.load_shape import LoadShape, Peak, find_load_shape
from qnlog.forecast.fit.observations import Observations, observe
from qnlog.forecast.fit.workload import find_workload
from qnlog.forecast.methods.calls import CallTrees
from qnlog.forecast.methods.method import Method
from qnlog.forecast.methods.replay import Replay
from qnlog.formatting import known, rates_like
from qnlog.measure.measurement import Measurement
from qnlog.measure.tables import remarks
from qnlog.measure.tables.call_tables import call_table, slowest_requests
from qnlog.measure.tables.detail_tables import rate_table, routing_table
from qnlog.measure.tables.quantities import window_table
from qnlog.measure.tables.slow_spells import find_slow_spells, service_over_time, steps_of
from qnlog.measure.time.occupancy import Bins
from qnlog.measuring import Checked, Measured, check, read_and_measure
from qnlog.options import Options
from qnlog.results import LogResult
from qnlog.sections import (
    classes_from,
    curve_sections,
    devices_of,
    response_time_warnings,
    system_of,
    with_times_of_jobs,
)

_MIN_SECONDS_TO_PLAN = 6 * 3600


def analyze_log(logs: Any, options: Options) -> LogResult:
    return conclude(read_and_measure(logs, options, in_detail=True))


def conclude(measured: Measured) -> LogResult:
    give_back_if_large()
    grid = measured.measurement.grid
    whole = measured.measurement.system.rates(grid, np.ones(grid.slices, bool))
    bursts = measured.measurement.bursts
    with rates_like((bursts and bursts.arrival_rate) or known(whole.throughput) or whole.arrival_rate):
        checked = check(measured)
        seen = observe(
            measured.measurement, measured.classes.by_name, checked.flow_balance, checked.balanced, measured.options
        )
        return predict(measured, checked, seen, choose_method(seen))


def predict(measured: Measured, checked: Checked, seen: Observations, choice: Choice) -> LogResult:
    measurement, options, classes = measured.measurement, measured.options, measured.classes
    assert measured.time_spent is not None
    evidence, workload, shape, trial = seen.evidence, seen.workload, seen.shape, choice.chosen.trial
    asker = Asker(choice.chosen.outcome, seen, choice.passed, trial.error if trial else 0.0, choice.reason_of(Replay))
    targets = Targets(options.target_response, options.goals, _bins_to_plan(measurement, shape), options.zone)
    with Beside() as beside:
        backtesting = beside.start(run_backtest, choice, seen, asker.limit.device if choice.passed else None)
        forecast = make_forecast(asker, measured.scenarios, targets)
        backtest, backtest_error = backtesting.result()
    overall = find_workload(measurement, measurement.grid.in_a_run, options) if measurement.threads else workload
    is_one_run = len(measurement.grid.runs) == 1
    is_independent = workload.is_closed and (options.users is None) == (options.think is None) and is_one_run
    system = with_times_of_jobs(system_of(measurement, overall), measurement, evidence.detail)
    of_the_curve = remarks.curve_warnings(measurement)
    warnings = (
        *response_time_warnings(system, measurement, evidence.detail),
        *workload.warnings,
        *of_the_curve,
        *forecast.warnings,
        *shape.warnings,
        *measured.warnings,
        *classes.warnings,
    )
    of_the_method = asker.method.guesses if isinstance(asker.method, Method) else ()
    guesses = (*measured.input.guesses, *workload.guesses, *classes.guesses, *of_the_method)
    return LogResult(
        **vars(replace(forecast, warnings=warnings)),
        period=measured.period,
        input=replace(measured.input, guesses=guesses),
        system=system,
        devices=devices_of(evidence, seen.draws),
        classes=classes_from(measurement, classes.by_name, seen.baseline),
        windows=partial(window_table, measurement),  # type: ignore[arg-type]
        flow_balance=checked.flow_balance,
        assumptions=seen.assumptions,
        laws=check_laws(evidence, overall.users if is_independent else None, overall.think_time),
        routing=routing_table(evidence.detail),
        rates_by_queue_length=rate_table(evidence.behaviors),
        peak=find_load_shape(measurement, checked.balanced).peak if measurement.is_load_test else _peak(shape, asker),
        bottleneck_by_time=shape.bottleneck_intervals,
        backtest=backtest,
        asker=asker,
        replay=replay_check_of(choice, seen),
        methods=choice.results,
        calls=call_table(measurement.calls),
        slowest_requests=slowest_requests(measurement.calls),
        time_spent=measured.time_spent,
        over_time=service_over_time(steps := steps_of(measurement)),
        slow_spells=find_slow_spells(steps),
        bursts=measurement.bursts,
        foretold=trial.blocks if trial else (),
        **curve_sections(measurement, forecast.bottleneck.utilization if forecast.bottleneck.max_throughput else None),
        trust=judge_trust(forecast, choice, seen, backtest, backtest_error),
    )


def _peak(shape: LoadShape, asker: Asker) -> Peak | None:
    """Holding times grow with load, so where calls nest a pool's spare time overstates its headroom."""
    peak, ceiling = shape.peak, asker.limit.ceiling if isinstance(asker.method, CallTrees) else None
    if peak is None or not isinstance(asker.method, CallTrees):
        return peak
    return replace(peak, headroom=ceiling and ceiling / peak.arrival_rate - 1)


def _bins_to_plan(measurement: Measurement, shape: LoadShape) -> Bins | None:
    """A plan is by the hour, so it needs hours of log, all of its jobs, and a load or a pool that changes over them."""
    has_cycle = (
        shape.cycle
        or shape.peak
        or measurement.opening_hours
        or any(flow.servers.varies for flow in measurement.devices)
    )
    is_whole = measurement.detail is not None and measurement.detail.share == 1
    return (
        measurement.bins if has_cycle and is_whole and measurement.grid.period_seconds >= _MIN_SECONDS_TO_PLAN else None
    )
