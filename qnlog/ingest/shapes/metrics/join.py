"""All of a log's metrics, as the counter samples of its devices and of its whole requests."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from qnlog.engine.rows import DEVICE_TYPE, NEVER, Quantity, Rows, amounts_of, take
from qnlog.errors import NoDataError, QnlogError
from qnlog.formatting import count, listing, number, shorten
from qnlog.ingest.log import HOUR, SYSTEM, Trait
from qnlog.ingest.shapes.metrics.meaning import FILE, NAME, ROLE, UNIT, Role, name_and_role, owner_of
from qnlog.ingest.shapes.metrics.processors import Processor, find_processors, grouped, is_a_monitor
from qnlog.ingest.shapes.metrics.remarks import doubts_in_cores, doubts_in_demands, readings, unrelated_to
from qnlog.ingest.shapes.metrics.requests import REQUEST_ROLES, Requests
from qnlog.ingest.shapes.metrics.series import Points, Series, Steps, read_family
from qnlog.ingest.shapes.samples import SAMPLE_VALUES, SampleTrait
from qnlog.ingest.table.filters import renamed
from qnlog.ingest.table.log_builder import LogBuilder
from qnlog.options import Options


def join_metrics(log: LogBuilder, options: Options) -> None:
    """Beside a request log, they supply only the CPUs and disks."""
    if not log.points:
        return
    series, is_alone = _without_monitors(log, _read(log)), log.first == NEVER
    of_requests = [each for each in series if each.role in REQUEST_ROLES]
    services = {name: Requests.of(own) for name, own in _by_owner(of_requests if is_alone else []).items()}
    services = {name: each for name, each in services.items() if each.counts}
    processors, hosts = find_processors(grouped(series, lambda each: each.role))
    if not processors and not services:
        raise NoDataError(f"{log.account.name}: no series has two samples of CPU time, utilization or requests.")
    _name_devices(log, processors, options)
    entry = _entry_among(log, services, options.reference)
    # The entry's requests are the whole ones, and get no device of their own unless one must stand for them.
    is_also_a_device = entry in (options.reference, *(each.name for each in processors)) or not processors
    visits = {name: own for name, own in services.items() if name != entry or is_also_a_device}
    for each in processors:
        _add_processor(log, each, visits.pop(each.name, None), options)
    for name, own in visits.items():
        if own.present or own.arrivals or name == entry:
            _add_samples(log, name or "service", steps := Steps.of(own.counts), own.flows(steps), SampleTrait(0))
    unrelated = () if entry is None else unrelated_to(services[entry], processors)
    if entry is not None:
        _add_whole_requests(log, services[entry], unrelated)
    used = [each for own in services.values() for each in own.used]
    log.account.guesses += readings([*(each for each in series if each.role not in REQUEST_ROLES), *used])
    log.account.warnings += [*doubts_in_demands(series, unrelated), *doubts_in_cores(processors, hosts)]


def _name_devices(log: LogBuilder, processors: list[Processor], options: Options) -> None:
    """A service of the request log keeps its own name and its own pool, and its CPU stands beside it."""
    names = renamed([each.name for each in processors], options.rename)
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise QnlogError(
            f'Several series would be the device "{twice[0]}". Choose one with --keep, or correct --rename.'
        )
    for each, name in zip(processors, names, strict=True):
        each.name = f"{name}/cpu" if name in log.codes and log.first != NEVER else name


def _entry_among(log: LogBuilder, services: dict[str, Requests], reference: str | None) -> str | None:
    if reference in services:
        return reference
    entry = max(sorted(services), key=lambda name: services[name].weight, default=None)
    if len(services) > 1:
        log.account.guesses.append(
            f"Jobs were counted at {shorten(entry or '')}, a guess at where work enters; --reference chooses among "
            f"{listing(sorted(services))}."
        )
    return entry


def _by_owner(series: list[Series]) -> dict[str, list[Series]]:
    """Where one service counts requests, all that is said of requests is of that one."""
    counting = {owner_of(each.labels) for each in series if each.role == Role.COMPLETIONS}
    is_labelled = any(each.labels.keys() - {NAME, FILE, ROLE, UNIT} for each in series)
    if len(counting) == 1 and not is_labelled:
        return {counting.pop(): series}
    return grouped(series, lambda each: owner_of(each.labels))


def _read(log: LogBuilder) -> list[Series]:
    """Uses up the log's points."""
    families, unused = defaultdict(list), set()
    while log.points:
        key, parts = log.points.popitem()
        name, role = name_and_role(labels := dict(key))
        if role is None:
            unused.add(name)
        else:
            families[name, role, labels.get(UNIT)].append(Points.of(labels, parts))
    if not families:
        raise QnlogError(
            f"{log.account.name}: nothing says what {listing(sorted(unused))} measures. Name the metric, its column or "
            "its file like cpu_percent, cpu_seconds_total or requests_total, or pass --map utilization=COLUMN."
        )
    series = [each for key in sorted(families, key=str) for each in read_family(families.pop(key))]
    series.sort(key=lambda each: sorted(each.labels.items()))
    if unused:
        log.account.guesses.append(f"These metrics were not used: {listing(sorted(unused), most=8)}.")
    return series


def _without_monitors(log: LogBuilder, series: list[Series]) -> list[Series]:
    """They stay if they are all that there is."""
    kept, monitors = (grouped(series, is_a_monitor)[each] for each in (False, True))
    if not monitors or not any(each.role in (Role.BUSY_TIME, Role.UTILIZATION) for each in kept):
        return series
    names = listing(sorted({owner_of(each.labels) for each in monitors}))
    log.account.guesses.append(f"These were taken to be monitoring or the platform, and left out: {names}.")
    return kept


def _add_processor(log: LogBuilder, processor: Processor, requests: Requests | None, options: Options) -> None:
    name, cores, servers = processor.name, processor.cores, processor.servers
    traits = SampleTrait.DISK if processor.is_a_disk else SampleTrait(0) if cores else SampleTrait.UNKNOWN_CORES
    values = {"busy_time": processor.busy * processor.steps.seconds}
    if processor.is_a_share or (cores and name not in options.servers):
        values = {"utilization": processor.busy / (cores or 1)}
    if servers and not (processor.is_a_share and servers == 1):
        values["servers"] = np.full(len(processor.busy), servers)
    if cores and servers and abs(servers / cores - 1) > 0.01 and name not in options.servers:
        log.account.guesses.append(
            f"{shorten(name)} may use {number(cores)} cores. That was taken as {count(servers, 'slower server')}, so "
            f"its demand is {number(servers / cores)} times its CPU time."
        )
    _add_samples(log, name, processor.steps, values | (requests.flows(processor.steps) if requests else {}), traits)
    if len(processor.replicas) > 1:
        # Hundredths of a second of CPU stand in for calls, and the replicas of the peak for those of every hour.
        for hour in np.unique(processor.steps.edges // HOUR).tolist():
            for replica, busy in processor.replicas.items():
                log.account.replica_calls[name, replica, hour] = round(100 * busy * 3600)


def _add_whole_requests(log: LogBuilder, requests: Requests, unrelated: tuple[str, ...]) -> None:
    steps = Steps.of(requests.counts)
    _add_samples(log, SYSTEM, steps, requests.flows(steps) | {"queue_length": requests.area(steps)}, SampleTrait(0))
    log.counted_requests = counted = replace(requests.by_route(steps), unrelated=unrelated)
    for route in counted.routes if len(counted.routes) > 1 else ():
        log.class_code(route)
    if counted.all_failed is not None:
        device, level = np.full(len(steps.seconds), log.codes[SYSTEM], DEVICE_TYPE), counted.all_failed / steps.seconds
        log.add(take(amounts_of(Quantity.FAILED, device, steps.edges[:-1], steps.edges[1:], level), level > 0))
        log.traits |= Trait.SHOWS_FAILURES


def _add_samples(log: LogBuilder, name: str, steps: Steps, values: Rows, traits: SampleTrait) -> None:
    size = len(steps.seconds)
    rows = {
        "time": steps.edges[1:],
        "interval": np.diff(steps.edges),
        "device": np.full(size, log.device_code(name), DEVICE_TYPE),
        "traits": np.full(size, traits | SampleTrait.CONVERTED, np.int16),
        "place": np.zeros(size, np.int64),
        **{column: np.asarray(values.get(column, np.full(size, np.nan)), float) for column in SAMPLE_VALUES},
    }
    has_value = ~(np.isnan(rows["busy_time"]) & np.isnan(rows["utilization"]) & np.isnan(rows["completions"]))
    if has_value.any():
        log.add(take(rows, has_value))
