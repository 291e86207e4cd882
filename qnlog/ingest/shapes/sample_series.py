"""Each device's counter samples, in order: the interval that each covers, and the amounts in it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from qnlog.engine.ordering import in_order
from qnlog.engine.rows import NEVER, NONE, SECOND, Array, Kind, Quantity, Rows, amounts_of, begins_run, take
from qnlog.errors import QnlogError
from qnlog.formatting import listing, to_datetime
from qnlog.ingest.log import SYSTEM, BusySource, Log, ReportedBusyTime
from qnlog.ingest.shapes.samples import TOTALS, SampleTrait
from qnlog.ingest.table import row_counts as reasons
from qnlog.ingest.table.log_builder import LogBuilder
from qnlog.options import Options

# A gap this many times the usual has missed a sample.
HOLE = 1.5
# Timestamps and intervals are rounded, so samples this near to each other, as a share of their length, touch.
_SLACK = 0.1
_MAX_EDGES = 1000
# Fewer can rise by chance.
_SAMPLES_TO_SHOW_A_TOTAL = 8

_NOTES = {
    "no interval": "Samples of {} were taken to run from the one before, except across a gap of over 1.5 times the "
    "usual.",
    "one server": "{} was taken as one server, as its samples give no count. The ceiling holds whatever the count, "
    "but busy time, demand and response times need --servers DEVICE=N.",
}
_WARNINGS = {
    "overlap": "Samples of {} overlap by their own intervals. Each was cut to begin where the one before ends.",
    "disk": "%util at {} is the share of time with any request under way. An SSD or an array serves many at once, so "
    "100% is not its capacity. For a disk that serves one at a time, pass --servers DEVICE=1.",
    "resized": "The number of CPUs changed at {}. Utilization is as logged; busy time assumes the commonest number.",
    "outside": "No sample of {} lies within the request log, so it has no demand. Sample more often, or check --tz.",
}


@dataclass
class _Notes:
    devices: dict[str, list[str]] = field(default_factory=dict)

    def add(self, key: str, name: str) -> None:
        self.devices.setdefault(key, []).append(name)

    def sentences(self, templates: dict[str, str]) -> list[str]:
        return [
            text.format(listing(sorted(self.devices[key]))) for key, text in templates.items() if key in self.devices
        ]


def join_samples(log: LogBuilder, options: Options) -> None:
    """Beside a request log, the period stays that log's, and only the samples inside it count."""
    if not log.samples.rows:
        return
    requests = (log.first, log.last) if log.first != NEVER else None
    names, notes, first, last, is_any_inside = log.devices, _Notes(), NEVER, NONE, False
    for rows in _by_device(log):
        code = int(rows["device"][0])
        name, given = names[code], options.servers.get(names[code])
        if (rows["interval"] == NONE).all() and len(rows["time"]) == 1:
            log.account.take_back(reasons.LONE_SAMPLE, rows["place"])
            continue
        if rows["traits"][0] & SampleTrait.UNTIMED:
            rows = _lined_up(log, rows, requests)
        rows = _with_intervals(_without_totals(log, rows, name, given), name, notes)
        first, last = min(first, int(rows["begin"].min())), max(last, int(rows["time"].max()))
        log.coarsen(int(np.median(rows["time"] - rows["begin"])))
        inside = _lie_within(rows, requests) if requests else np.ones(len(rows["time"]), bool)
        is_any_inside |= bool(inside.any())
        if not inside.any():
            notes.add("outside", name)
        _add_amounts(log, code, rows, inside, given, notes)
    if requests and first != NEVER and not is_any_inside:
        times = [to_datetime(time, options.zone).isoformat() for time in (first, last, *requests)]
        raise QnlogError(
            f"{log.account.name}: the samples run from {times[0]} to {times[1]}, and none lies within the requests, "
            f"from {times[2]} to {times[3]}. Check --tz, or give samples of that period at a shorter interval."
        )
    log.cover(*(requests or (first, last)))
    log.account.guesses += notes.sentences(_NOTES)
    log.account.warnings += notes.sentences(_WARNINGS)


def _lined_up(log: LogBuilder, rows: Rows, requests: tuple[int, int] | None) -> Rows:
    """Whoever watches a run starts the monitor a little before it, and stops it a little after."""
    name, busy = log.devices[rows["device"][0]], np.nan_to_num(rows["utilization"])
    if requests is None:
        log.account.warn(f"The samples of {name} have no times, and were taken to be 1 s apart. Use vmstat -t.")
        return rows
    run = (requests[1] - requests[0]) / SECOND
    seconds = max(round(run / len(busy)), 1)
    in_run = min(max(round(run / seconds), 1), len(busy))
    before = int(np.convolve(busy, np.ones(in_run), "valid").argmax())
    log.account.warn(
        f"The samples of {name} have no times. They were taken to be {seconds} s apart, and lined up so that the "
        f"busiest {in_run:,} of the {len(busy):,} fall within the run. With vmstat -t, nothing need be guessed."
    )
    return rows | {"time": requests[0] + (np.arange(1, len(busy) + 1) - before) * seconds * SECOND}


def _by_device(log: LogBuilder) -> Iterator[Rows]:
    for chunk in in_order(log.samples, "device"):
        chunk = take(chunk, np.lexsort((chunk["place"], chunk["time"], chunk["device"])))
        is_new = begins_run(chunk["device"], chunk["time"])
        _refuse_clashes(log, chunk, is_new)
        log.account.take_back(reasons.REPEATED, chunk["place"][~is_new])
        chunk = take(chunk, is_new)
        firsts = np.flatnonzero(begins_run(chunk["device"]))
        for begin, end in zip(firsts, [*firsts[1:], None], strict=True):
            yield take(chunk, slice(begin, end))


# A collector that restarts logs a few instants twice.
_MAX_SHARE_CLASHING = 0.05


def _refuse_clashes(log: LogBuilder, rows: Rows, is_new: Array) -> None:
    """Many samples that differ, for one device and time, are really of several devices."""
    busy = np.nan_to_num(np.fmax(rows["busy_time"], rows["utilization"]))
    clashes = np.flatnonzero(~is_new & (busy != np.roll(busy, 1)))
    if len(clashes) > _MAX_SHARE_CLASHING * len(busy):
        later, earlier = (log.account.place(rows["place"][row]) for row in (clashes[0], clashes[0] - 1))
        raise QnlogError(
            f"{later} and {earlier} are different "
            f'samples of "{log.devices[rows["device"][clashes[0]]]}" at one time. Give each host\'s device its own '
            "name, or choose one with --keep COLUMN=PATTERN."
        )


def _without_totals(log: LogBuilder, rows: Rows, name: str, servers: int | None) -> Rows:
    """A running total becomes its increases. One that falls was reset, and that interval is unknown."""
    rows, gaps = dict(rows), np.diff(rows["time"]) / SECOND
    for column, trait in TOTALS.items():
        steps = np.diff(rows[column], prepend=np.nan)
        if rows["traits"][0] & trait:
            rows[column] = np.where(steps >= 0, steps, np.nan)
    steps = np.diff(rows["busy_time"])
    only_rises = len(steps) >= _SAMPLES_TO_SHOW_A_TOTAL and (steps >= 0).all() and (steps > 0).mean() > 0.5
    if (
        only_rises
        and not rows["traits"][0] & (SampleTrait.BUSY_TOTAL | SampleTrait.CONVERTED)
        and rows["busy_time"][-1] > HOLE * (servers or 1) * gaps.max()
    ):
        raise QnlogError(
            f'{log.account.place(rows["place"][-1])}: the busy time of "{name}" only ever rises, and outgrows its '
            "interval. If the columns are running totals, end their names in _total; if not, pass --servers."
        )
    return rows


def _with_intervals(rows: Rows, name: str, notes: _Notes) -> Rows:
    time, length = rows["time"], rows["interval"]
    gaps = np.diff(time, prepend=NEVER)
    if (length == NONE).any():
        usual = np.sort(gaps[1:])[(len(gaps) - 2) // 2]
        is_total = bool(rows["traits"][0] & sum(TOTALS.values()))
        length = np.where(
            length != NONE, length, np.where((gaps > 0) & ((gaps <= HOLE * usual) | is_total), gaps, usual)
        )
        notes.add("no interval", name)
    touches = (gaps > 0) & (np.abs(gaps - length) <= _SLACK * length)
    overlaps = (gaps > 0) & (gaps < length) & ~touches
    if overlaps.any():
        notes.add("overlap", name)
    kept = np.where(touches | overlaps, gaps, length)
    rows = rows | {column: rows[column] * np.where(overlaps, kept / length, 1) for column in TOTALS}
    rows["begin"] = time - kept
    # The first reading of a running total only sets its zero.
    has_value = ~np.logical_and.reduce([np.isnan(rows[column]) for column in (*TOTALS, "utilization")])
    return take(rows, has_value) if has_value.any() else rows


def _lie_within(rows: Rows, interval: tuple[int, int]) -> Array:
    """A sample that reaches far beyond the requests mixes in time of which they know nothing."""
    inside = np.minimum(rows["time"], interval[1]) - np.maximum(rows["begin"], interval[0])
    return inside >= (1 - _SLACK) * (rows["time"] - rows["begin"])


def _add_amounts(log: LogBuilder, code: int, rows: Rows, inside: Array, given: int | None, notes: _Notes) -> None:
    name, seconds, traits = log.devices[code], (rows["time"] - rows["begin"]) / SECOND, int(rows["traits"][0])
    logged = rows["servers"][inside if inside.any() else slice(None)]
    counts, samples = np.unique(logged[logged > 0], return_counts=True)
    servers = given or (int(counts[samples.argmax()]) if len(counts) else None)
    if len(counts) > 1 and not given:
        notes.add("resized", name)
    busy = np.where(np.isnan(rows["busy_time"]), rows["utilization"] * (servers or 1), rows["busy_time"] / seconds)
    at_least = int(np.ceil(np.nan_to_num(busy).max() / (1 + _SLACK)))
    if traits & SampleTrait.DISK:
        # Several servers were each busy for no longer than the disk, and together for no longer than its requests.
        busy = np.fmax(rows["utilization"], np.fmin(busy, rows["queue_length"]))
        if servers is None and np.nansum(busy):
            notes.add("disk", name)
    elif (
        servers is None
        and at_least <= 1
        and not (traits & SampleTrait.UNKNOWN_CORES or name == SYSTEM or np.isnan(busy).all())
    ):
        servers = 1
        notes.add("one server", name)

    levels = {
        Quantity.BUSY: busy,
        Quantity.PRESENT: rows["queue_length"],
        Quantity.ARRIVED: rows["arrivals"] / seconds,
        Quantity.COMPLETED: rows["completions"] / seconds,
    }
    for quantity, level in levels.items():
        log.add(take(amounts_of(quantity, rows["device"], rows["begin"], rows["time"], level), inside & (level >= 0)))
    begins, ends = rows["begin"][inside], rows["time"][inside]
    stride = len(ends) // _MAX_EDGES + 1
    breaks = np.setxor1d(begins, ends)
    edges = np.union1d(ends[stride - 1 :: stride], breaks if len(breaks) <= _MAX_EDGES else breaks[:0])
    reported = ReportedBusyTime(
        BusySource.SAMPLES, servers, max(at_least, 1), edges, bool(traits & SampleTrait.COUNTS_JOBS)
    )
    log.report_busy_time(rows["device"][:1], reported)


def with_whole_requests(log: Log, options: Options) -> Log:
    """Beside samples, a log of one device with no starts times the same work that the samples break down."""
    logged = [code for code in log.resources if log.counts[code].any()]
    if len(logged) != 1 or log.system is not None or logged[0] in log.reported_busy_times:
        return log
    name = log.devices[logged[0]]
    is_named = name in (*options.servers, *options.delays, options.reference)
    if is_named or log.counts[logged[0], [Kind.START, Kind.BUSY_START]].any():
        return log
    swapped = {name: SYSTEM, SYSTEM: name}
    guess = f"Beside the counter samples, visits to {listing([name])} were taken as whole requests."
    return replace(
        log,
        codes={swapped.get(each, each): code for each, code in log.codes.items()},
        input=replace(log.input, guesses=(*log.input.guesses, guess)),
    )
