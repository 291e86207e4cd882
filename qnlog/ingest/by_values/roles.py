"""The layout of a table of events or visits: its reading, and the roles of its other columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from qnlog.formatting import listing
from qnlog.ingest.by_values import identities, leftovers
from qnlog.ingest.by_values.columns import Column, Sample
from qnlog.ingest.by_values.other_roles import with_other_roles
from qnlog.ingest.by_values.program_logs import is_a_programs_log, layout_of_lines
from qnlog.ingest.by_values.readings import Readings
from qnlog.ingest.by_values.refusals import no_reading
from qnlog.ingest.log import SYSTEM, Shape, Trait
from qnlog.ingest.parse import vocabulary
from qnlog.ingest.parse.vocabulary import MACHINE_WORDS, plain
from qnlog.ingest.shapes import events, visits
from qnlog.ingest.shapes.replies import usual_time_in
from qnlog.ingest.table.cells import Decoder
from qnlog.ingest.table.layout import VISIT_TIMES, Layout, with_date
from qnlog.ingest.table.raw_table import Table

ONE_QUEUE = "queue"


def find_layout(table: Table, given: Mapping[str, str], beside_samples: bool = False) -> Decoder:
    """A table with no device is one queue; beside counter samples, it holds whole requests."""
    readings = Readings.of(table, given)
    if (reading := readings.best()) is None:
        raise no_reading(table, readings)

    sample, named, is_visit = readings.sample, readings.named, reading.shape == Shape.VISIT
    columns = _without_spare_lengths(reading.columns)
    is_of_lines = reading.timing is not None or (is_visit and is_a_programs_log(table, columns))
    layout = layout_of_lines(table, reading, sample, given) if is_of_lines else None
    if layout:
        columns = layout.columns
        sample = sample.only(Column("", layout.values("duration", sample[columns["duration"]].values)).filled)
    columns = with_other_roles(replace(readings, sample=sample), reading.shape, columns, table)
    time = sample[next(columns[role] for role in ("timestamp", *VISIT_TIMES) if role in columns)]
    columns, days = _with_days(table, sample, columns)

    guessed = {
        role: name
        for role, name in columns.items()
        if role not in (*given, "date", "status", "event") and name not in named[role] and plain(name) != "id"
    }
    assumed = [_said_of(guessed)] if guessed else []
    guesses, warnings = _remarks(sample, named, given, reading.shape, columns)
    if "device" not in columns and "device" not in given and not beside_samples:
        notes, doubts = leftovers.unused_devices(sample, columns)
        guesses, warnings = guesses + notes, warnings if is_of_lines else warnings + doubts
    layout = replace(
        layout or Layout(reading.shape, {}),
        columns=columns,
        guesses=[*assumed, *guesses],
        device=SYSTEM if beside_samples else ONE_QUEUE,
        warnings=tuple(warnings),
        devices_may_be_servers="device" not in given and plain(columns.get("device", "")) in MACHINE_WORDS,
        lists_running_jobs=is_visit and leftovers.lists_running_jobs(sample, columns),
        follows_cases=_follows_cases(sample, columns, time),
        rows_are_jobs=is_visit and _are_rows_jobs(sample, columns, is_of_lines and table.format in ("json", "ltsv")),
        are_web_requests="duration" in columns and identities.are_web_requests(sample),
        days=days,
        extras=tuple(days.values()),
        time_formats={
            name: own for name in columns.values() if (own := sample[name].time_format) and sample[name].is_dated
        },
        assumed_roles=tuple(assumed),
        guessed=guessed,
    )
    if is_visit and "outcome" in columns and identities.http_status([sample[columns["outcome"]]]):
        layout = replace(layout, traits=layout.traits | Trait.SHOWS_FAILURES)
    return Decoder(layout, partial(visits.decode, usual=usual_time_in(table, layout)) if is_visit else events.decode)


def _without_spare_lengths(found: Mapping[str, str]) -> dict[str, str]:
    """A wait or a duration is used only where it gives a time that is not logged."""
    columns = dict(found)
    is_response = vocabulary.is_response_duration(columns.get("duration", ""))
    beginnings = columns.keys() & {"arrival", "start"}
    if len(beginnings) == 2 or (not beginnings and is_response):
        columns.pop("wait", None)
    if "completion" in columns and beginnings:
        gives_start = "start" not in columns and vocabulary.is_service_duration(columns.get("duration", ""))
        if "wait" in columns or not (gives_start or ("arrival" not in columns and is_response)):
            columns.pop("duration", None)
    return columns


def _are_rows_jobs(sample: Sample, columns: Mapping[str, str], is_own_log: bool) -> bool:
    """With several devices and no job id, rows are visits, unless they have ids or are the lines of a program's log."""
    if "job_id" in columns or "device" not in columns or sample[columns["device"]].variety < 2:
        return False
    return is_own_log or "status" in columns or identities.has_an_id_for_each_job(sample.besides(columns.values()))


def _follows_cases(sample: Sample, columns: Mapping[str, str], time: Column) -> bool:
    """Whether jobs move on from device to device, and no arrivals are logged."""
    if not columns.keys() >= {"job_id", "device"} or columns.keys() & {"arrival", "wait"}:
        return False
    if "timestamp" in columns and not identities.has_only_starts_and_ends(sample[columns["event"]]):
        return False
    if columns.keys() >= {"completion", "duration"} and visits.duration_begins_at(columns) == "arrival":
        return False
    return identities.follows_cases(sample[columns["job_id"]], sample[columns["device"]], time)


def _with_days(table: Table, sample: Sample, columns: dict[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """Adds the `date` for times of day. Also returns, by column, those that have a date of their own."""
    clocks = [sample[name] for role, name in columns.items() if role in ("timestamp", *VISIT_TIMES)]
    clocks = [each for each in clocks if each.share_like(r"\d\d?:\d\d.*")]
    if not clocks or "date" in columns:
        return columns, {}
    days = {each.name: each.day.name for each in clocks if each.day}
    columns = {**columns, "date": next(iter(days.values()))} if days else with_date(table, columns)
    return columns, {name: day for name, day in days.items() if day != columns["date"]}


def _said_of(guessed: Mapping[str, str]) -> str:
    roles = [f'"{name}" as the {role.replace("_", " ")}' for role, name in guessed.items()]
    return f"By the values, qnlog took {listing(roles, most=len(roles), longest=100)}."


def _remarks(
    sample: Sample,
    named: Mapping[str, Sequence[str]],
    given: Mapping[str, str],
    shape: Shape,
    columns: Mapping[str, str],
) -> tuple[list[str], list[str]]:
    """Returns guesses and warnings."""
    guesses = [
        f'"{column}" was taken as the {role}; --map {role}={others[0]} takes another.'
        for role, column in columns.items()
        if role != "event" and (others := [name for name in named.get(role, []) if name not in columns.values()])
    ]
    if "size" in columns and "size" not in given:
        guesses.append(f'"{columns["size"]}" was taken as the servers that each job holds; --map size=- ignores it.')
    if shape != Shape.VISIT:
        return guesses, []
    if not {"job_id", "status"} & {*columns, *given} and named["job_id"]:
        guesses.append(f'"{named["job_id"][0]}" recurs all through the log, so each row was taken as a job of its own.')
    if "duration" in columns:
        begin = visits.duration_begins_at(columns)
        guesses.append(f'"{columns["duration"]}" was taken to run from {begin} to completion.')
    notes, warnings = leftovers.unused_times(sample, columns)
    return guesses + notes, [
        *warnings,
        *leftovers.untimed_rows(sample, columns),
        *leftovers.unused_sizes_and_outcomes(sample, columns, given),
    ]
