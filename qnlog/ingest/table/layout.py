"""Which column plays which role, and so what one row of a table means."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from qnlog.errors import QnlogError, suggest
from qnlog.ingest.log import Shape, Trait
from qnlog.ingest.naming.tally import Naming
from qnlog.ingest.parse.vocabulary import TIMED_ROLES, USUAL_NAMES, length_unit, plain, split_unit
from qnlog.ingest.table.raw_table import Table
from qnlog.options import NANOSECONDS_IN

VISIT_TIMES = ("arrival", "start", "completion")
# A folder such as job=nightly says nothing of the rows' jobs.
_ROLES_FROM_PATHS = ("device", "event", "class")
# As in --map size=-
NO_COLUMN = "-"


@dataclass(frozen=True)
class Layout:
    """`columns` maps roles to column names. The role `date` is a day to put before a time of day.

    Decoding may also read the columns in `extras`. `device` stands in for a missing device column, and `unit` is the
    nanoseconds in a bare duration whose column names none. Where `ids_are_unique`, a job that is in two files is the
    same job. A format that `truncates` cuts its timestamps short. Where `devices_may_be_servers`, their column is named
    like `server`, and was not chosen by the user. A table that `lists_running_jobs` has no times for those that span
    the whole log. `units` and `time_formats` are by column, and `assumptions` state the `assumed_units`.
    `naming` says what each job is called, for the time that it spends. `amounts` are the extras that hold numbers.

    The rest is for tables that are read by their values. `guessed` are the roles that no usual name gave, which
    `assumed_roles` states. A row that is blank in one of the `roles_of_a_job` is some other record. `extracts` take a
    role's value out of a column of text. `days` has, by column, a date other than the role `date`. With no date at all,
    a new day begins where the clock goes back by `setback`. If a table `follows_cases`, jobs wait between rows.
    Where `rows_are_jobs`, none visits a second device. Whether they `are_web_requests` bears on a bare unit.
    """

    shape: Shape
    columns: dict[str, str]
    guesses: list[str] = field(default_factory=list)
    device: str | None = None
    unit: int | None = None
    ids_are_unique: bool = False
    truncates: bool = False
    extras: tuple[str, ...] = ()
    amounts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    devices_may_be_servers: bool = False
    lists_running_jobs: bool = False
    traits: Trait = Trait.NONE
    units: Mapping[str, str] = field(default_factory=dict)
    time_formats: Mapping[str, str] = field(default_factory=dict)
    is_utc: bool = False
    assumptions: tuple[str, ...] = ()
    guessed: Mapping[str, str] = field(default_factory=dict)
    assumed_units: Mapping[str, str] = field(default_factory=dict)
    assumed_roles: tuple[str, ...] = ()
    roles_of_a_job: tuple[str, ...] = ()
    extracts: Mapping[str, Callable[[pa.Array], pa.Array]] = field(default_factory=dict)
    days: Mapping[str, str] = field(default_factory=dict)
    setback: int = 0
    follows_cases: bool = False
    rows_are_jobs: bool = False
    are_web_requests: bool = False
    naming: Naming | None = None

    def values(self, role: str, column: pa.Array) -> pa.Array:
        return self.extracts[role](column) if role in self.extracts else column

    @property
    def time_roles(self) -> list[str]:
        return [role for role in ("timestamp", *VISIT_TIMES) if role in self.columns]

    def unit_of(self, role: str) -> int | None:
        """In nanoseconds, if an option or the column's name gives one."""
        column = self.columns.get(role, "")
        told = self.units.get(column)
        return (
            NANOSECONDS_IN.get(told, 1)
            if told
            else length_unit(column)
            if role in ("duration", "wait")
            else split_unit(column)[1]
        )

    @property
    def duration_unit(self) -> int | None:
        return self.unit_of("duration") or self.unit


def is_known_column(name: str, mapped: Mapping[str, str]) -> bool:
    is_mapped = plain(name) in map(plain, mapped.values()) and not name.isdecimal()
    return is_mapped or split_unit(name)[0] in USUAL_NAMES


def find_column(table: Table, column: str) -> str | None:
    """By its name, loosely, or else by its position from 1."""
    names = table.column_names
    matches = [column] if column in names else [name for name in names if plain(name) == plain(column)]
    if not matches and column.isdecimal() and 1 <= int(column) <= len(names):
        return names[int(column) - 1]
    return matches[0] if len(matches) == 1 else None


def column_for(table: Table, column: str, option: str) -> str:
    if (found := find_column(table, column)) is None:
        fix = suggest(column, table.column_names)
        raise QnlogError(f'{table.name}: the header has no column "{column}" for {option}. {fix}')
    return found


def candidates_for(table: Table, given: Mapping[str, str], usual: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """The columns that could play each role, the likeliest first."""
    free = [name for name in table.column_names if name not in given.values()]

    def usually_named(role: str) -> list[str]:
        stems = [(split_unit(name)[0] if role in TIMED_ROLES else plain(name), name) for name in free]
        names = [name for wanted in usual[role] for stem, name in stems if stem == wanted]
        from_path = [name for name in names if name in table.partitions]
        return [name for name in names if name not in from_path] or (from_path if role in _ROLES_FROM_PATHS else [])

    return {
        role: [given[role]] * (given[role] != NO_COLUMN) if role in given else usually_named(role) for role in usual
    }


def columns_for(table: Table, given: Mapping[str, str], usual: Mapping[str, Sequence[str]]) -> dict[str, str]:
    return {role: names[0] for role, names in candidates_for(table, given, usual).items() if names}


def require(table: Table, columns: Mapping[str, str], roles: Sequence[str], fix: str) -> None:
    if missing := next((role for role in roles if role not in columns), None):
        raise QnlogError(f"{table.name}, header: no column gives the {missing}. {fix}, or pass --map {missing}=COLUMN.")


def with_date(table: Table, columns: dict[str, str]) -> dict[str, str]:
    """Adds the column of days that goes with a time of day."""
    dates = [name for name in table.column_names if plain(name) in ("date", "day") and name not in columns.values()]
    return {**columns, "date": dates[0]} if dates and "date" not in columns else columns
