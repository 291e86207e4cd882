"""One analysis, stage by stage, so that each command runs only the stages that it needs."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from qnlog.checks.flow_balance import FlowBalance, check_flow_balance
from qnlog.forecast.fit import fit_network, slices_to_fit
from qnlog.forecast.forecast import forecast
from qnlog.forecast.scenarios import parse_scenario
from qnlog.forecast.workload import find_workload, is_closed
from qnlog.ingest.reading import read_log
from qnlog.measure import remarks
from qnlog.measure.measurement import measure
from qnlog.measure.tables import device_table, window_table
from qnlog.options import Options
from qnlog.results import Analysis, Input, Period, System
from qnlog.stream.rows import Array
from qnlog.wording import known


class Study:
    """Reads and measures the log at once; the later stages run when asked for."""

    def __init__(self, logs: Any, options: Options) -> None:
        self._options = options
        with read_log(logs, options) as log:
            names = [log.devices[code] for code in log.resources]
            self._scenarios = [parse_scenario(text, names, log.name) for text in options.what_if]
            self._measurement = measure(log, options)
        grid, ledger = self._measurement.grid, log.ledger
        self.period = Period(grid.moment(0), grid.moment(-1), grid.period_seconds, grid.window_seconds, str(grid.zone))
        self.warnings = (*log.warnings, *remarks.warnings(self._measurement))
        guesses = (*log.guesses, *remarks.guesses(self._measurement))
        set_aside = dict(sorted(ledger.set_aside.items(), key=lambda item: (-item[1], item[0])))
        examples = {reason: ledger.examples[reason] for reason in set_aside}
        self.input = Input(tuple(log.files), ledger.rows_read, ledger.rows_used, set_aside, examples, guesses)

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
        measurement, (verdict, balanced) = self._measurement, self._verdict
        system, grid = measurement.system, measurement.grid
        workload = find_workload(measurement, system.rates(grid, slices_to_fit(measurement, balanced)), self._options)
        outlook = forecast(measurement, verdict, fit_network(measurement, balanced, workload), self._scenarios)
        rates, done = system.rates(grid), known(system.done.sum())
        return Analysis(
            period=self.period,
            input=replace(self.input, guesses=(*self.input.guesses, *workload.guesses)),
            system=System(
                completions=None if done is None else int(done),
                throughput=known(rates.throughput),
                response_time=known(rates.response_time),
                users=workload.users,
                think_time=workload.think_time,
                arrival_rate=known(rates.arrival_rate),
                jobs_from=system.basis,
                counted_at=system.counted_at,
            ),
            devices=self.devices,
            windows=self.windows,
            flow_balance=verdict,
            baseline=outlook.baseline,
            bottleneck=outlook.bottleneck,
            bounds=outlook.bounds,
            what_if=outlook.what_if,
            users_curve=outlook.users_curve,
            load_curve=outlook.load_curve,
            model=outlook.model,
            warnings=(*workload.warnings, *outlook.warnings, *self.warnings),
        )
