"""One analysis, stage by stage, so that each command runs only the stages that it needs."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from qnlog.checks.flow_balance import FlowBalance, check_flow_balance
from qnlog.forecast.class_fit import class_workloads, fit_classes
from qnlog.forecast.fit import fit_network, slices_to_fit
from qnlog.forecast.from_log import forecast
from qnlog.forecast.scenarios import parse_scenarios
from qnlog.forecast.workload import Workload, find_workload, is_closed
from qnlog.ingest.reading import read_log
from qnlog.measure import remarks
from qnlog.measure.class_logs import OTHERS, UNLABELLED
from qnlog.measure.classes import Classes, measure_classes
from qnlog.measure.measurement import Measurement, measure
from qnlog.measure.tables import device_table, window_table
from qnlog.options import Options
from qnlog.results import Analysis, Input, JobClass, Period, System
from qnlog.stream.rows import Array
from qnlog.wording import known


class Study:
    """Reads and measures the log at once, and its classes if `by_class`; the later stages run when asked for."""

    def __init__(self, logs: Any, options: Options, by_class: bool = False) -> None:
        self._options = options
        with read_log(logs, options) as log:
            classes = [*log.class_codes, *([OTHERS, UNLABELLED] if log.class_codes else [])]
            self._scenarios = parse_scenarios(options, log.resource_names, classes, log.name)
            self._measurement = measure(log, options)
            self._classes = measure_classes(log, self._measurement) if by_class else Classes()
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
        slices, parts = slices_to_fit(measurement, balanced), self._classes.by_name
        workload = find_workload(measurement, measurement.system.rates(measurement.grid, slices), options)
        fit = fit_network(measurement, slices, balanced, workload)
        fit = fit_classes(fit, measurement, parts, balanced, workload, options)
        outlook = forecast(measurement, verdict, fit, self._scenarios, options.target_response)
        warnings = (*workload.warnings, *outlook.warnings, *self.warnings, *self._classes.warnings)
        return Analysis(
            **vars(replace(outlook, warnings=warnings)),
            period=self.period,
            input=replace(self.input, guesses=(*self.input.guesses, *workload.guesses, *self._classes.guesses)),
            system=_system(measurement, workload),
            devices=self.devices,
            classes={
                name: JobClass(**vars(_system(parts[name], own)), devices=device_table(parts[name]))
                for name, own in class_workloads(measurement, parts, slices).items()
            },
            windows=self.windows,
            flow_balance=verdict,
        )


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
