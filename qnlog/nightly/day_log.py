"""One day of a log, read and measured. Unlike a log that a user names, it may lack a device, or hold nothing."""

from dataclasses import replace
from functools import partial

import numpy as np

from qnlog.engine.rows import Kind
from qnlog.engine.scheduling import running_on
from qnlog.errors import NoDataError, QnlogError
from qnlog.forecast.scenarios import parse_scenarios
from qnlog.formatting import listing
from qnlog.ingest.log import Log
from qnlog.ingest.read.reading import open_log
from qnlog.ingest.table.log_builder import TimeRange
from qnlog.measure.classes.class_logs import OTHERS, UNLABELLED
from qnlog.measure.measurement import Measurement
from qnlog.measure.passes.one_pass import OnePass
from qnlog.measuring import Measured, in_fewest_passes, measure
from qnlog.options import Options

# A day with up to this share of the events read, and all of them at its edges, only catches its neighbors' work.
_MAX_SPILL = 0.2


def measure_day(files: list[str], options: Options, within: TimeRange) -> tuple[Measured, list[str]]:
    """Keeps the rows that reach `within` these times. Also gives notes on the options that had to be left out."""
    with running_on(options.scheduler), open_log(files, options) as opened:
        return in_fewest_passes(partial(_measure, options), opened, options, in_detail=True, within=within)


def _measure(options: Options, log: Log, one_pass: OnePass | None) -> tuple[Measured, list[str]]:
    options, notes = _without_absent(options, log)
    measured = measure(options, True, log, one_pass)
    if _is_only_spill(measured.measurement, log):
        raise NoDataError(f"{log.name} has no work of its own in the period.")
    return measured, notes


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
    return bool(not inner.any() and measurement.logged.sum() <= _MAX_SPILL * log.counts.sum())
