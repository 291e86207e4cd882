"""Which column plays which role, and so what one row of a table means."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from qnlog.errors import QnlogError, suggest
from qnlog.ingest import vocabulary
from qnlog.ingest.table import Table
from qnlog.ingest.values import as_text
from qnlog.ingest.vocabulary import NOT_AN_EVENT, TIMED_ROLES, USUAL_COLUMNS, event_kind, plain, split_unit
from qnlog.wording import listing

VISIT_TIMES = ("arrival", "start", "completion")
_OPTIONAL_ROLES = ("job_id", "class", "user", "duration")
_ALL_USUAL_NAMES = {name for names in USUAL_COLUMNS.values() for name in names}


@dataclass(frozen=True)
class Layout:
    """`columns` maps roles to column names. The role `date` is a day to put before the time of day in `timestamp`."""

    shape: Literal["event", "visit"]
    columns: dict[str, str]
    guesses: list[str]

    @property
    def time_roles(self) -> list[str]:
        return [role for role in ("timestamp", *VISIT_TIMES) if role in self.columns]

    @property
    def duration_begins_at(self) -> str:
        """Whether a visit's duration runs from its `arrival` or from its `start`."""
        name = self.columns["duration"]
        if "start" in self.columns:
            other_end_logged = "completion" in self.columns or "arrival" in self.columns
            return "arrival" if other_end_logged and vocabulary.is_response_duration(name) else "start"
        return "start" if "completion" in self.columns and vocabulary.is_service_duration(name) else "arrival"


def check_roles(mapped: Mapping[str, str]) -> None:
    for role in mapped:
        if role not in USUAL_COLUMNS:
            raise QnlogError(f'--map: "{role}" is not a role. {suggest(role, USUAL_COLUMNS)}')


def is_known_column(name: str, mapped: Mapping[str, str]) -> bool:
    return split_unit(name)[0] in _ALL_USUAL_NAMES or plain(name) in map(plain, mapped.values())


def find_layout(table: Table, mapped: Mapping[str, str]) -> Layout:
    given = {role: _column_named(table, role, column) for role, column in mapped.items()}
    free = [name for name in table.column_names if name not in given.values()]
    candidates = {role: [given[role]] if role in given else _usual_columns(role, free) for role in USUAL_COLUMNS}
    if "event" not in given:
        candidates["event"] = _event_columns(table, candidates["event"], free)
    for role in USUAL_COLUMNS:
        if role != "duration" and role not in given:
            candidates[role] = [name for name in candidates[role] if name not in candidates["duration"]]
    found = {role: names[0] for role, names in candidates.items() if names}

    shape = _shape(table, found, given)
    roles = ("device", "event", *(VISIT_TIMES if shape == "visit" else ["timestamp"]), *_OPTIONAL_ROLES)
    columns = {role: found[role] for role in roles if role in found}
    if shape == "visit" and "duration" in columns and not _duration_is_needed(columns):
        del columns["duration"]
    dates = [name for name in free if plain(name) in ("date", "day")]
    if shape == "event" and plain(columns["timestamp"]) == "time" and dates:
        columns["date"] = dates[0]
    for column in columns.values():
        if table.column_names.count(column) > 1:
            raise QnlogError(f'{table.name}: the header has two columns named "{column}". Rename or remove one.')

    layout = Layout(shape, columns, [])
    for role, column in columns.items():
        if others := [name for name in candidates.get(role, [])[1:] if name not in columns.values()]:
            layout.guesses.append(f'"{column}" was taken as the {role}; --map {role}={others[0]} takes another.')
    if shape == "visit" and "duration" in columns:
        layout.guesses.append(
            f'"{columns["duration"]}" was taken to run from {layout.duration_begins_at} to completion.'
        )
    return layout


def _column_named(table: Table, role: str, column: str) -> str:
    matches = [column] if column in table.column_names else [n for n in table.column_names if plain(n) == plain(column)]
    if len(matches) != 1:
        raise QnlogError(
            f'{table.name}: the header has no column "{column}" for --map {role}. {suggest(column, table.column_names)}'
        )
    return matches[0]


def _usual_columns(role: str, names: list[str]) -> list[str]:
    by_name = [(split_unit(name)[0] if role in TIMED_ROLES else plain(name), name) for name in names]
    return [name for usual in USUAL_COLUMNS[role] for stem, name in by_name if stem == usual]


def _event_columns(table: Table, usually_named: list[str], free: list[str]) -> list[str]:
    """Names such as `type` and `status` mean many things, so the values decide."""
    if usually_named and plain(usually_named[0]).startswith(("event", "lifecycle")):
        return usually_named[:1]
    unique = [name for name in free if table.column_names.count(name) == 1]
    sample = next((batch.columns for batch in table.read(unique) if len(batch.positions)), {}) if unique else {}
    texts = [name for name in dict.fromkeys(usually_named + unique) if name in sample and _is_text(sample[name].type)]
    return [name for name in texts if _mostly_event_words(sample[name].slice(0, 1000))]


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view()) or pa.types.is_dictionary(kind)


def _mostly_event_words(column: pa.Array) -> bool:
    counts = pc.value_counts(as_text(column)).to_pylist()
    return sum(each["counts"] for each in counts if event_kind(each["values"]) != NOT_AN_EVENT) > len(column) / 2


def _duration_is_needed(columns: Mapping[str, str]) -> bool:
    if "completion" not in columns or not {"arrival", "start"} & columns.keys():
        return True
    if "start" not in columns:
        return vocabulary.is_service_duration(columns["duration"])
    return "arrival" not in columns and vocabulary.is_response_duration(columns["duration"])


def _shape(table: Table, found: Mapping[str, str], given: Mapping[str, str]) -> Literal["event", "visit"]:
    times = [role for role in VISIT_TIMES if role in found]
    is_visit = ("completion" in times and len(times) > 1) or bool(times and "duration" in found)
    is_event = "timestamp" in found and "event" in found
    if "device" in found and (is_visit or is_event):
        asked_for_visits = any(role in given for role in VISIT_TIMES)
        return "visit" if is_visit and (asked_for_visits or not is_event or "timestamp" not in given) else "event"

    if not found:
        fix = "none of its columns is known. Add a header row such as timestamp,device,event or use --map ROLE=COLUMN"
    elif "device" not in found:
        fix = "no column names the device. Pass --map device=COLUMN"
    elif times:
        lacking = "completion" if "completion" not in times else "arrival"
        fix = f"a visit needs two times, or a time and a duration. Pass --map {lacking}=COLUMN or --map duration=COLUMN"
    elif "timestamp" not in found:
        fix = "no column gives the timestamp. Pass --map timestamp=COLUMN"
    elif "duration" in found:
        stamp = found["timestamp"]
        fix = (
            f'"{stamp}" could mark either end of "{found["duration"]}". '
            f"Pass --map arrival={stamp}, --map start={stamp} or --map completion={stamp}"
        )
    else:
        fix = "no column says what the event is (arrival, start, completion...). Pass --map event=COLUMN"
    raise QnlogError(f"{table.name}, header: {fix}. The columns are: {listing(table.column_names, most=12)}.")
