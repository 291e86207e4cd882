"""The roles of the columns that do not time a row: its device, its job, and those of a pool."""

from collections.abc import Mapping

from qnlog.ingest.by_values import identities
from qnlog.ingest.by_values.columns import Column, Sample
from qnlog.ingest.by_values.readings import Readings
from qnlog.ingest.log import Shape
from qnlog.ingest.naming.routes import REQUEST
from qnlog.ingest.parse.hints import suggests
from qnlog.ingest.parse.vocabulary import MACHINE_WORDS, POOL_ROLES, plain
from qnlog.ingest.table.layout import VISIT_TIMES
from qnlog.ingest.table.raw_table import Table

_OTHER_ROLES = ("device", "job_id", "class", "user", "date", *POOL_ROLES)
_LISTS_OF_JOBS = ("queue", "queuename", "pool", "poolname", "partition")
# With more blanks than this, a column of machines says who served each job, and nobody served some.
_MAX_SHARE_BLANK = 0.01


def with_other_roles(readings: Readings, shape: Shape, timed: Mapping[str, str], table: Table) -> dict[str, str]:
    """Adds the device, the job and the roles of a pool, each from the first column whose values suit it."""
    sample, given, columns = readings.sample, readings.given, dict(timed)
    time = sample[next(timed[role] for role in ("timestamp", *VISIT_TIMES) if role in timed)]
    if shape == Shape.VISIT and readings.event and ("event" in given or "status" not in timed):
        columns["event"] = readings.event.name
    if shape == Shape.EVENT and readings.named["duration"]:
        columns["duration"] = readings.named["duration"][0]
    for role in (role for role in _OTHER_ROLES if role not in columns):
        names = readings.named[role] if role in given else _suitable(role, readings, shape, columns, time)
        columns |= {role: names[0]} if names else {}

    if not given and (not table.has_header or (shape == Shape.EVENT and time.name not in readings.named["timestamp"])):
        columns = _with_unnamed_roles(sample, shape, columns)
    if shape == Shape.VISIT:
        columns = _as_cases(readings, columns, time)
    # Without a time in service there is nothing for a size to weigh, and events must pair up to have one.
    is_timed = bool(columns.keys() & {"start", "wait"}) if shape == Shape.VISIT else "job_id" in columns
    if not is_timed and (shape == Shape.EVENT or "size" not in given):
        columns.pop("size", None)
    return columns


def _with_unnamed_roles(sample: Sample, shape: Shape, found: Mapping[str, str]) -> dict[str, str]:
    """Where no name says anything, the values also give the device, and the id that pairs events."""
    columns, free = dict(found), sample.besides(found.values())
    may_have_device = "device" not in columns and (shape == Shape.EVENT or "duration" not in columns)
    if may_have_device and (device := identities.unnamed_device(free)):
        columns["device"] = device.name
    if shape == Shape.EVENT and "job_id" not in columns:
        keys = [sample[columns[role]] for role in ("device", "event") if role in columns]
        if ids := next((each for each in free if each not in keys and identities.pairs_events(each, keys)), None):
            columns["job_id"] = ids.name
    return columns


def _suitable(role: str, readings: Readings, shape: Shape, columns: Mapping[str, str], time: Column) -> list[str]:
    sample, taken = readings.sample, {*columns.values(), *readings.given.values()}
    usual = [sample[name] for name in readings.named[role] if name not in taken]
    device = sample[columns["device"]] if "device" in columns else None
    if role == "device":
        has_starts = shape == Shape.EVENT or "start" in columns
        usual = [
            each for each in usual if not identities.names_each_row(each) and not _is_often_blank(each, has_starts)
        ]
    elif role == "job_id" and shape == Shape.VISIT:
        # A column called "request" may say what was asked for, and not which request it was.
        usual = [each for each in usual if not each.share_like(f"{REQUEST}.*")]
        is_list_of_jobs = "event" not in columns and (device is None or plain(device.name) in _LISTS_OF_JOBS)
        usual += [each for each in sample.besides(taken) if plain(each.name) == "id" and is_list_of_jobs]
        usual = [each for each in usual if not identities.is_a_name(each, time, device)]
        # Each reply of one server is a job, whatever ids it shares with others.
        if "status" in columns and (device is None or device.variety < 2):
            return []
    elif role == "size":
        hinted = [each for each in sample.besides(taken) if suggests(each.name, "size") and each not in usual]
        usual = [each for each in (*usual, *hinted) if identities.holds_sizes(each, has_usual_name=each in usual)]
    elif role == "outcome":
        usual = [*filter(identities.says_whether_served, sample.besides(taken)), *usual]
    return [each.name for each in usual]


def _is_often_blank(device: Column, has_starts: bool) -> bool:
    blank = 1 - device.filled.mean() if len(device.filled) else 0
    return bool(_MAX_SHARE_BLANK < blank < 1 if has_starts and plain(device.name) in MACHINE_WORDS else blank > 1 / 2)


def _as_cases(readings: Readings, found: Mapping[str, str], time: Column) -> dict[str, str]:
    """Where the rows are steps of cases, the steps are the devices, unless their resources work across them."""
    sample, given, columns = readings.sample, readings.given, dict(found)
    is_guessed_arrival = "start" not in columns and not suggests(columns.get("arrival", "arrival"), "arrival")
    begins_at_start = ("start" in columns and "arrival" not in columns) or (
        is_guessed_arrival and "completion" in columns
    )
    if not begins_at_start or "wait" in columns or "arrival" in given:
        return columns
    cases = readings.cases(time, {name for role, name in columns.items() if role in (*VISIT_TIMES, "duration")})
    if cases is None:
        return columns
    ids, steps = cases
    columns = {"start" if role == "arrival" else role: name for role, name in columns.items()} | {"job_id": ids.name}
    if "device" not in columns and "device" not in given:
        return {role: name for role, name in columns.items() if name != steps.name} | {"device": steps.name}
    if "device" not in given and identities.staffs(sample[columns["device"]], steps):
        return columns | {"device": steps.name, "server": columns["device"]}
    return columns
