"""The log has the last word. Every forecast from a log passes through here, and loses what the log contradicts."""

import math
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from qnlog.engine.rows import Array
from qnlog.forecast.fit.bootstrap import ConfidenceInterval
from qnlog.forecast.fit.calibration import share_while_idle
from qnlog.forecast.fit.network_fit import Fit
from qnlog.forecast.fit.replay_check import ReplayStatus
from qnlog.forecast.predict.from_log import MAX_MISMATCH
from qnlog.forecast.predict.from_model import Forecast, each_what_if, predictions_in
from qnlog.forecast.predict.prediction_row import REPLAY, Prediction, withheld
from qnlog.forecast.predict.service_levels import Targets
from qnlog.forecast.predict.upgrades import Sizing
from qnlog.forecast.validate.against_the_curve import against_the_curve
from qnlog.formatting import duration, known, percent, rate, shorten
from qnlog.ingest.log import BusySource, Trait
from qnlog.measure.devices.device_flow import DeviceFlow
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.devices.service_times import MIN_VISITS
from qnlog.measure.measurement import Measurement
from qnlog.measure.time.profile import Level
from qnlog.model.bounds import Bounds
from qnlog.model.goals import Goal, Measure

# The error of a demand, or of a sustained rate, in a log long enough for either.
_SAME_RATE = 1.05
# A ceiling is well above a plateau beyond this factor, and a plateau needs this share of the jobs.
_ABOVE_PLATEAU, _MIN_SHARE_ON_PLATEAU = 1.15, 0.3
# A larger share of the response time, spent waiting for nothing that the model knows of, would decide a what-if.
_MAX_UNEXPLAINED = 0.2
# Chance, in two replays, moves a mean by this much.
_SAME_TIME = 0.98
# An estimated count of servers is off by one, or by this share of a large one.
_DOUBT_IN_SERVERS = 0.125
# Where users mostly think, the cycle is many response times long, but then no queue is there to lose.
_MAX_LEVERAGE = 2
# Time present over jobs done is a response time only if it is near that of the jobs that were done.
MOSTLY_UNFINISHED = 2


def last_word(forecast: Forecast, fit: Fit, measurement: Measurement, targets: Targets) -> Forecast:
    forecast = _with_logged_utilization(forecast, fit)
    forecast = _with_logged_ceiling(forecast, fit, measurement)
    forecast = _with_doubt_in_servers(forecast, measurement)
    if reason := _why_waits_are_unknown(fit, measurement):
        forecast = _without_waits(forecast, reason, loses_jobs=bool(fit.table["drops"].sum()))
    if measurement.curve and (Trait.TIMED_FROM_OUTSIDE in measurement.traits or measurement.has_plateau_capacity):
        forecast = against_the_curve(forecast, fit, measurement.curve, measurement.has_plateau_capacity)
    forecast = _rising_with_load(forecast)
    return replace(forecast, sizing=_checked_sizing(fit, forecast.sizing, targets))


def _with_logged_utilization(forecast: Forecast, fit: Fit) -> Forecast:
    """The model's is that of the work offered. `headroom` keeps that, and this is the work done, as in the table."""
    found = forecast.bottleneck
    measured = known(fit.table["utilization"].get(found.device)) if found.utilization else None
    return forecast if measured is None else replace(forecast, bottleneck=replace(found, utilization=measured))


def _with_logged_ceiling(forecast: Forecast, fit: Fit, measurement: Measurement) -> Forecast:
    found, sustained = forecast.bottleneck, fit.rates.throughput
    if found.max_throughput is None:
        return forecast
    flow = next(each for each in measurement.devices if each.name == found.device)
    plateau = _plateau(flow, fit, measurement)
    if found.max_throughput * _SAME_RATE < sustained and not flow.servers.capacity:
        ceiling, why = sustained, f"is below the {rate(sustained)} that the log sustained"
    elif plateau and found.max_throughput > _ABOVE_PLATEAU * plateau:
        ceiling, why = (
            max(plateau, sustained),
            f"is above the {rate(plateau)} done while jobs queued at {shorten(flow.name)}",
        )
    else:
        return forecast
    warning = f"The model's ceiling of {rate(found.max_throughput)} {why}, so that stands instead. Check --servers."
    factor = ceiling / found.max_throughput
    found = replace(
        found,
        max_throughput=ceiling,
        max_throughput_interval=None,
        knee=found.knee and found.knee * factor,
        headroom=None if found.headroom is None else (1 + found.headroom) * factor - 1,
    )

    def corrected(row: Prediction) -> Prediction:
        if row.max_throughput is None or row.utilization is None or row.bottleneck != flow.name:
            return row
        return replace(row, max_throughput=row.max_throughput * factor, utilization=row.utilization / factor)

    bounds = Bounds(throughput_upper=ceiling, response_time_lower=forecast.bounds.response_time_lower)
    forecast = replace(forecast, bottleneck=found, bounds=bounds, warnings=(warning, *forecast.warnings))
    return _without_waits(each_what_if(forecast, corrected), "the model's ceiling is not the log's. Check --servers")


def _plateau(flow: DeviceFlow, fit: Fit, measurement: Measurement) -> float | None:
    """The jobs done while the bottleneck's queue never emptied, at its mean size."""
    if measurement.curve and measurement.curve.plateau and Trait.TIMED_FROM_OUTSIDE in measurement.traits:
        return measurement.curve.plateau.ceiling
    if flow.sweep is None or flow.busy_from != BusySource.STARTS or np.isnan(flow.waiting[0]):
        return None
    saturated, servers = (flow.sweep.floor(Level.WAITING) > 0) & fit.slices, flow.servers.seconds(measurement.grid)
    done, every = flow.completed[saturated].sum(), flow.completed[fit.slices].sum()
    if done < max(_MIN_SHARE_ON_PLATEAU * every, MIN_VISITS) or not servers[saturated].any():
        return None
    return float(fit.rates.throughput * done / every * servers[fit.slices].sum() / servers[saturated].sum())


def _with_doubt_in_servers(forecast: Forecast, measurement: Measurement) -> Forecast:
    """The bootstrap takes the count as known. Where it is an estimate, the intervals must cover its neighbors too."""
    doubts = {
        flow.name: 1 + max(1 / flow.servers.count, _DOUBT_IN_SERVERS)
        for flow in measurement.devices
        if flow.servers.basis in (ServersBasis.STAYS, ServersBasis.RATES)
        and flow.servers.count
        and flow.servers.count > 1
    }

    def widened(interval: ConfidenceInterval | None, factor: float) -> ConfidenceInterval | None:
        return interval and (interval[0] and interval[0] / factor, interval[1] and interval[1] * factor)

    def with_doubt(row: Prediction) -> Prediction:
        # The count matters as far as the device is saturated, and to throughput only where users wait.
        factor = doubts.get(row.bottleneck or "", 1) ** min(row.utilization or 0, 1)
        throughput = widened(row.throughput_interval, factor if row.users else 1)
        if row.users and row.throughput and row.response_time:
            # The users' whole cycle follows throughput, and response time takes all of the change.
            factor **= min(row.users / row.throughput / row.response_time, _MAX_LEVERAGE)
        response_time = widened(row.response_time_interval, factor)
        return replace(row, throughput_interval=throughput, response_time_interval=response_time)

    found = forecast.bottleneck
    interval = widened(found.max_throughput_interval, doubts.get(found.device or "", 1))
    return each_what_if(replace(forecast, bottleneck=replace(found, max_throughput_interval=interval)), with_doubt)


def _why_waits_are_unknown(fit: Fit, measurement: Measurement) -> str | None:
    """Why the solvers' response times cannot stand. A replay's can."""
    replaying = fit.fitted.replaying
    if replaying is None or fit.fitted.model is None:
        return None
    fix = "Check --servers, --map server=COLUMN and --map priority=COLUMN"
    if replaying.check.status == ReplayStatus.NOT_POSSIBLE:
        fix = "Log each job's id, arrival, start and end"
    if replaying.obstacle:
        failure = "" if replaying.system else f", and {replaying.check.reason}. {fix}"
        return replaying.obstacle + (failure or ", and this is beyond what can be replayed")
    finished = replaying.check.response_time.measured
    if finished and not fit.is_unbalanced and fit.rates.response_time > MOSTLY_UNFINISHED * finished:
        return "most of the time in the log is that of jobs which never finished. Give a longer log, or --skip them"
    if replaying.system:
        return None
    waiting = {flow.name: _waiting_beside_free_servers(flow, fit.slices) for flow in measurement.devices}
    total = np.nansum(measurement.system.area[fit.slices])
    if sum(waiting.values()) <= _MAX_UNEXPLAINED * total or not total:
        return None
    name = shorten(max(waiting, key=waiting.__getitem__))
    return f"jobs wait at {name} beside free servers, which would be carried as a constant delay. {fix}"


def _waiting_beside_free_servers(flow: DeviceFlow, slices: Array) -> float:
    if flow.busy_from != BusySource.STARTS or flow.servers.basis == ServersBasis.DELAY:
        return 0.0
    share = share_while_idle(flow) if flow.servers.is_capacity_known else 1.0
    return float(share * np.nansum((flow.area - flow.busy_time)[slices]))


def _without_waits(forecast: Forecast, reason: str, loses_jobs: bool = True) -> Forecast:
    note = f"There are no response times, as {reason}."

    def checked(row: Prediction) -> Prediction:
        if row.method == REPLAY or row.stable is None:
            return row
        # More work than the open hours hold may be lost, or worked off after them, and so need not be unstable.
        is_below = row.stable and (row.utilization or 0) < 1
        return (
            replace(withheld(row, note, True), throughput=None if row.users or loses_jobs else row.throughput)
            if is_below
            else withheld(row, note, None)
        )

    is_replayed = forecast.baseline.method == REPLAY
    return replace(
        each_what_if(forecast, checked),
        baseline=forecast.baseline if is_replayed else replace(forecast.baseline, model_response_time=None),
        bounds=Bounds(
            throughput_upper=forecast.bottleneck.max_throughput, response_time_lower=forecast.bounds.response_time_lower
        ),
        balanced_bounds=Bounds(),
        ladder=forecast.ladder[:0],
        sizing=forecast.sizing if is_replayed else tuple(row.withheld(note) for row in forecast.sizing),
        users_curve=None,
        load_curve=None,
        warnings=forecast.warnings
        if is_replayed or forecast.bottleneck.max_throughput is None
        else (note, *forecast.warnings),
    )


def _rising_with_load(forecast: Forecast) -> Forecast:
    """Among what-ifs that differ in their load alone."""
    rows = predictions_in(forecast.what_if)
    times: dict[tuple[str, ...], dict[float, float | None]] = defaultdict(dict)

    def place(row: Prediction) -> tuple[tuple[str, ...], float]:
        parts = [each.strip() for each in row.change.split(",")]
        loads = [float(each.partition("=")[2]) for each in parts if re.fullmatch(r"load\s*=.*", each)]
        return tuple(sorted(each for each in parts if not re.fullmatch(r"load\s*=.*", each))), math.prod(loads)

    times[()][1.0] = forecast.baseline.model_response_time
    for row in rows:
        others, load = place(row)
        times[others][load] = row.response_time

    def checked(row: Prediction) -> Prediction:
        others, load = place(row)
        lighter = [time for each, time in times[others].items() if each < load and time]
        if row.response_time is None or row.response_time >= _SAME_TIME * max(lighter, default=0):
            return row
        return withheld(row, "Cannot tell: the response time came out below that of a lighter load.", None)

    return each_what_if(forecast, checked)


def _checked_sizing(fit: Fit, rows: tuple[Sizing, ...], targets: Targets) -> tuple[Sizing, ...]:
    """No target is called met, or missed, where the log itself shows otherwise."""
    if not rows:
        return rows
    replaying = fit.fitted.replaying
    assert replaying is not None
    measured = {goal.text: replaying.measured(goal, whole_period=True) for goal in targets.goals}
    first = replace(rows[0], measured=measured)
    rows, limit = (first, *rows[1:]), first.target_response_time

    def with_note(note: str) -> tuple[Sizing, ...]:
        return (replace(first, note=f"{note} {first.note or ''}".rstrip()), *rows[1:])

    pairs = [(first.values.get(goal.text), replaying.measured(goal), goal) for goal in targets.goals]
    if limit and first.response_time is not None and not replaying.is_the_method:
        logged = fit.class_rates.get(first.job_class or "", fit.rates).response_time
        if not logged > 0:
            return with_note("This rests on the model alone, as the log shows no response time.")
        pairs.append((first.response_time, logged, Goal("", Measure.RESPONSE_TIME, limit)))
    elif limit and first.job_class is None:
        goal = Goal("", Measure.RESPONSE_TIME, limit)
        pairs.append((first.response_time, replaying.measured(goal), goal))
    for modelled, logged_value, goal in pairs:
        if modelled is None or logged_value is None:
            continue
        write = percent if goal.measure == Measure.LOST else duration
        doubt = f"the log shows {write(logged_value)} at this load, where the model gives {write(modelled)}"
        is_far_off = abs(modelled - logged_value) > MAX_MISMATCH * max(logged_value, goal.limit * (goal.text != ""))
        is_contradicted = (modelled <= goal.limit) != (logged_value <= goal.limit)
        if is_contradicted and is_far_off:
            return tuple(row.withheld(f"Cannot tell: {doubt}.") for row in rows)
        if is_contradicted and first.met:
            return (first.withheld(f"Cannot tell: {doubt}."), *rows[1:])
        if is_far_off or is_contradicted:
            return with_note(f"This is {'optimistic' if modelled < logged_value else 'pessimistic'}: {doubt}.")
    return rows
