"""One analysis, stage by stage, so that each command runs only the stages that it needs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qnlog.checks.assumptions import check_assumptions
from qnlog.checks.evidence import Evidence
from qnlog.checks.flow_balance import FlowBalance, check_flow_balance
from qnlog.checks.laws import check_laws
from qnlog.errors import NoDataError, QnlogError
from qnlog.forecast.backtest import Backtest, run_backtest
from qnlog.forecast.calibration import calibrate
from qnlog.forecast.class_fit import class_workloads, fit_classes
from qnlog.forecast.fit import fit_network, slices_to_fit
from qnlog.forecast.from_log import forecast
from qnlog.forecast.intervals import Draws, draw
from qnlog.forecast.load_shape import LoadShape, find_load_shape
from qnlog.forecast.scenarios import parse_scenarios
from qnlog.forecast.trust import judge_trust
from qnlog.forecast.workload import Workload, find_workload, is_closed
from qnlog.ingest.log import Log
from qnlog.ingest.reading import read_log
from qnlog.measure import remarks
from qnlog.measure.class_logs import OTHERS, UNLABELLED
from qnlog.measure.classes import Classes, measure_classes
from qnlog.measure.detail_tables import device_percentiles, rate_table, routing_table, system_percentiles
from qnlog.measure.measurement import Measurement, measure
from qnlog.measure.tables import device_table, peak_utilizations, window_table
from qnlog.options import Options
from qnlog.results import Analysis, Input, JobClass, Period, System
from qnlog.stream.engine import running_on
from qnlog.stream.rows import Array, Kind
from qnlog.wording import known, listing

_MOST_SPILL = 0.2


class Study:
    """Measures the log at once, with its classes and detail if `in_full`. The later stages run when asked for."""

    def __init__(self, logs: Any, options: Options, in_full: bool = False) -> None:
        self._has_skipped = False
        logs = list(logs) if isinstance(logs, Iterator) else logs
        with running_on(options.scheduler):
            try:
                self._measure(logs, options, in_full, self._note_skip)
                needs_all = self._has_skipped and self._may_depend_on_the_rest()
            except QnlogError:
                if not (needs_all := self._has_skipped):
                    raise
            if needs_all:
                vars(self).pop("_verdict", None)
                self._measure(logs, options, in_full, None)

    def _note_skip(self) -> None:
        self._has_skipped = True

    def _may_depend_on_the_rest(self) -> bool:
        """Repairs, backlogs, and server counts that the period does not show, all draw on the whole log."""
        return self.flow_balance.status != "held" or not all(
            flow.is_paired
            and flow.busy_from != "busy"
            and not flow.lost_lines.any()
            and (flow.servers.basis == "delay" or flow.servers.is_capacity_known)
            for flow in self._measurement.devices
        )

    def _measure(self, logs: Any, options: Options, in_full: bool, on_skip: Callable[[], None] | None) -> None:
        with read_log(logs, options, on_skip) as log:
            options, self.absent = _without_absent(options, log) if options.span else (options, [])
            self._options = options
            classes = [*log.class_codes, *([OTHERS, UNLABELLED] if log.class_codes else [])]
            self._scenarios = parse_scenarios(options, log.resource_names, classes, log.name)
            self._measurement = measure(log, options, in_detail=in_full)
            if options.span and _is_only_spill(self._measurement, log):
                raise NoDataError(f"{log.name} has no work of its own in the period.")
            self._classes = measure_classes(log, self._measurement) if in_full else Classes()
        self.log_format = log.log_format
        grid, ledger = self._measurement.grid, log.ledger
        self.period = Period(grid.moment(0), grid.moment(-1), grid.period_seconds, grid.window_seconds, str(grid.zone))
        self.warnings = (*log.warnings, *remarks.warnings(self._measurement))
        guesses = (*log.guesses, *remarks.guesses(self._measurement))
        set_aside = dict(sorted(ledger.set_aside.items(), key=lambda item: (-item[1], item[0])))
        examples = {reason: ledger.examples[reason] for reason in set_aside}
        self.input = Input(
            tuple(log.files), ledger.rows_read, ledger.rows_used, set_aside, examples, guesses, log.sample_rate
        )

    @cached_property
    def devices(self) -> pd.DataFrame:
        return device_table(self._measurement)

    @cached_property
    def windows(self) -> pd.DataFrame:
        return window_table(self._measurement)

    @property
    def flow_balance(self) -> FlowBalance:
        return self._verdict[0]

    @cached_property
    def _verdict(self) -> tuple[FlowBalance, Array]:
        return check_flow_balance(
            self._measurement, self._options.tolerance, is_closed(self._measurement, self._options)
        )

    def analysis(self) -> Analysis:
        measurement, (verdict, balanced), options = self._measurement, self._verdict, self._options
        assert measurement.detail is not None
        evidence = Evidence(measurement, measurement.detail)
        slices, parts = slices_to_fit(measurement, balanced), self._classes.by_name
        workload = find_workload(measurement, measurement.system.rates(measurement.grid, slices), options)
        fit = fit_network(measurement, slices, balanced, workload)
        fit = fit_classes(fit, measurement, parts, balanced, workload, options)
        shape = LoadShape() if fit.is_unbalanced else find_load_shape(measurement, slices)
        fit = fit if fit.is_unbalanced else calibrate(fit, evidence, parts, shape.cycle)
        estimated_users = workload.users if workload.is_closed and options.think is None else None
        draws = draw(measurement, slices, fit.wait_errors, shape.cycle is not None, estimated_users)
        fit = replace(fit, subject=replace(fit.subject, shape=shape, draws=draws))
        outlook = forecast(measurement, verdict, fit, self._scenarios, options.target_response)

        assumptions = check_assumptions(evidence, verdict, workload.is_closed)
        has_ceiling = outlook.bottleneck.max_throughput is not None and outlook.model is not None
        backtest = run_backtest(evidence, slices, workload) if has_ceiling else Backtest(reason="there is no model")
        is_independent = workload.is_closed and (options.users is None) == (options.think is None)
        warnings = (*workload.warnings, *outlook.warnings, *shape.warnings, *self.warnings, *self._classes.warnings)
        guesses = (*self.input.guesses, *workload.guesses, *self._classes.guesses, *fit.guesses)
        return Analysis(
            **vars(replace(outlook, warnings=warnings)),
            period=self.period,
            input=replace(self.input, guesses=guesses),
            system=replace(
                _system(measurement, workload),
                response_time_percentiles=system_percentiles(measurement, evidence.detail),
            ),
            devices=_in_detail(self.devices, evidence, draws).assign(peak_utilization=peak_utilizations(self.windows)),
            classes={
                name: JobClass(**vars(_system(parts[name], own)), devices=device_table(parts[name]))
                for name, own in class_workloads(measurement, parts, slices).items()
            },
            windows=self.windows,
            flow_balance=verdict,
            assumptions=assumptions,
            laws=check_laws(evidence, workload.users if is_independent else None, workload.think_time),
            routing=routing_table(evidence.detail),
            rates_by_queue_length=rate_table(evidence.behaviors),
            peak=shape.peak,
            bottleneck_by_time=shape.reigns,
            backtest=backtest,
            trust=judge_trust(outlook, fit, assumptions, backtest, shape),
        )


def _without_absent(options: Options, log: Log) -> tuple[Options, list[str]]:
    """A device that fell silent is news for the report, and no reason to write none."""
    names, notes = log.resource_names, []
    if absent := sorted({*options.servers, *options.delays} - set(names)):
        notes.append(f"The config names devices that logged nothing: {listing(absent)}.")
    classes, what_if = [*log.class_codes, OTHERS, UNLABELLED], []
    for text in options.what_if:
        try:
            parse_scenarios(replace(options, what_if=(text,), target_response=None), names, classes, log.name)
            what_if.append(text)
        except QnlogError as error:
            notes.append(f"A what-if was left out: {error}")
    servers = {name: count for name, count in options.servers.items() if name in names}
    delays = tuple(name for name in options.delays if name in names)
    return replace(options, servers=servers, delays=delays, what_if=tuple(what_if)), notes


def _is_only_spill(measurement: Measurement, log: Log) -> bool:
    """Whether the period holds nothing but work that crossed its edges from the time beside it."""
    if not log.counts.any():
        return not any(each.any() for flow in measurement.devices for each in flow.watched.values())
    begun = np.nansum(
        [flow.arrivals for flow in (*measurement.devices, *filter(None, [measurement.whole_requests]))], axis=0
    )
    inner = (begun if log.counts[:, Kind.ARRIVAL].any() else measurement.logged)[1:-1]
    return bool(not inner.any() and measurement.logged.sum() <= _MOST_SPILL * log.counts.sum())


def _in_detail(devices: pd.DataFrame, evidence: Evidence, draws: Draws | None) -> pd.DataFrame:
    services = {name: each.service for name, each in evidence.behaviors.items() if each.service and not each.is_shared}
    columns: dict[str, list[Any]] = {
        "demand_interval": [draws and draws.of_demand(str(name), demand) for name, demand in devices["demand"].items()],
        "response_time_percentiles": [device_percentiles(evidence.detail, name) for name in devices.index],
    }
    service_cv = [services[name].variability ** 0.5 if name in services else float("nan") for name in devices.index]
    objects = {name: pd.Series(values, devices.index, object) for name, values in columns.items()}
    return devices.assign(service_cv=service_cv, **objects)


def _system(measurement: Measurement, workload: Workload) -> System:
    system = measurement.system
    rates, done = system.rates(measurement.grid), known(system.done_in_log.sum())
    return System(
        completions=None if done is None else round(done),
        throughput=known(rates.throughput),
        response_time=known(rates.response_time),
        users=workload.users,
        think_time=workload.think_time,
        arrival_rate=known(rates.arrival_rate),
        jobs_from=system.basis,
        counted_at=system.counted_at,
    )
