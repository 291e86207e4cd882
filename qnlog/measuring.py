"""The first steps of an analysis: read, measure and check. They need no pandas unless they are to go into detail."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from qnlog.checks.flow_balance import FlowBalance, check_flow_balance
from qnlog.checks.status import Status
from qnlog.engine.memory import give_back_freed_memory, give_back_if_large
from qnlog.engine.nearly_in_order import NotInOnePassError
from qnlog.engine.rows import Array
from qnlog.engine.scheduling import running_on
from qnlog.errors import QnlogError
from qnlog.forecast.fit.workload import is_closed
from qnlog.forecast.scenarios import Scenario, parse_scenarios
from qnlog.ingest.log import BusySource, Input, Log
from qnlog.ingest.read.reading import OpenedLog, open_log, read_log
from qnlog.ingest.read.row_groups import find_shortcut
from qnlog.measure.classes.by_class import Classes, measure_classes
from qnlog.measure.classes.class_logs import class_names
from qnlog.measure.devices.servers import ServersBasis
from qnlog.measure.measurement import Measurement
from qnlog.measure.measurement import measure as measure_log
from qnlog.measure.passes.one_pass import OnePass
from qnlog.measure.tables import remarks
from qnlog.measure.tables.windows import Period
from qnlog.options import Options

if TYPE_CHECKING:
    import pandas as pd

Used = TypeVar("Used")


@dataclass(frozen=True)
class Measured:
    """All that later steps need of a log, whose rows are gone by then."""

    options: Options
    period: Period
    input: Input
    log_format: str | None
    measurement: Measurement
    classes: Classes
    scenarios: list[Scenario]
    warnings: tuple[str, ...]
    time_spent: "pd.DataFrame | None"


@dataclass(frozen=True)
class Checked:
    """`balanced` marks the slices that are fit to build a model on."""

    flow_balance: FlowBalance
    balanced: Array


def read_and_measure(logs: Any, options: Options, in_detail: bool = False) -> Measured:
    """Reads only the row groups that the period needs, and all of them if that turns out not to be enough."""
    use = partial(measure, options, in_detail)
    with running_on(options.scheduler), open_log(logs, options) as opened:
        if shortcut := find_shortcut(opened.sources, options):
            # A fault may lie in what was left out, and the whole reading will name any that does not.
            with suppress(QnlogError):
                if _stands_alone(measured := in_fewest_passes(use, opened, options, in_detail, shortcut=shortcut)):
                    return measured
        return in_fewest_passes(use, opened, options, in_detail)


def in_fewest_passes(
    use: Callable[[Log, OnePass | None], Used], opened: OpenedLog, options: Options, in_detail: bool, **choice: Any
) -> Used:
    """Reads the `choice` of rows for `use`. It keeps none if it can, and reads again if that proves too little."""
    if options.scheduler is None:
        with (
            suppress(NotInOnePassError),
            OnePass(options, in_detail) as one_pass,
            read_log(opened, options, receiver=one_pass, **choice) as log,
        ):
            return use(log, one_pass)
        give_back_freed_memory()
    with read_log(opened, options, **choice) as log:
        return use(log, None)


def measure(options: Options, in_detail: bool, log: Log, one_pass: OnePass | None) -> Measured:
    """Classes, and the sample that the methods need, are measured only `in_detail`."""
    measurement = measure_log(log, options, in_detail, one_pass)
    give_back_if_large()
    services = [each.name for each in measurement.replicas if each.is_a_device]
    scenarios = parse_scenarios(options, log.resource_names + services, class_names(log), log.name)
    grid, time_spent = measurement.grid, None
    if in_detail:
        from qnlog.measure.tables.time_spent import time_spent_table

        time_spent = time_spent_table(log, measurement)
    return Measured(
        options=options,
        period=Period(grid.moment(0), grid.moment(-1), grid.period_seconds, grid.window_seconds, str(grid.zone)),
        input=replace(log.input, guesses=(*log.input.guesses, *remarks.guesses(measurement))),
        log_format=log.log_format,
        measurement=measurement,
        classes=measure_classes(log, measurement) if in_detail else Classes(),
        scenarios=scenarios,
        warnings=(*log.warnings, *remarks.warnings(measurement)),
        time_spent=time_spent,
    )


def check(measured: Measured) -> Checked:
    measurement, options = measured.measurement, measured.options
    verdict, balanced = check_flow_balance(measurement, options.tolerance, is_closed(measurement, options))
    return Checked(verdict, balanced)


def _stands_alone(measured: Measured) -> bool:
    """Repairs, backlogs, and server counts that the period does not show, all draw on the whole log."""
    return check(measured).flow_balance.status == Status.HELD and all(
        flow.is_paired
        and flow.busy_from != BusySource.BUSY_EVENTS
        and not flow.lost_lines.any()
        and (flow.servers.basis == ServersBasis.DELAY or flow.servers.is_capacity_known)
        for flow in measured.measurement.devices
    )
