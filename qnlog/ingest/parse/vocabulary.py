"""The usual names of columns and events."""

import re

from qnlog.engine.rows import SECOND, Kind

BUSY = -2  # A busy start, or a whole busy interval if its row has a duration.
NOT_AN_EVENT = -1

_EVENT_WORDS = {
    Kind.ARRIVAL: "arrival arrive arrived arrives arr enqueue enqueued queued enter entered submit submitted "
    "received in",
    Kind.START: "start started starts begin began dequeue dequeued dispatch dispatched servicestart startservice",
    Kind.COMPLETION: "completion complete completed completes departure depart departed departs dep done finish "
    "finished end ended exit leave serviceend endservice out",
    Kind.DROP: "drop dropped reject rejected abandon abandoned balk balked renege reneged shed loss lost "
    "cancel cancelled canceled hangup gaveup",
    Kind.BUSY_START: "busystart busybegin startbusy",
    Kind.BUSY_END: "busyend busystop endbusy idle",
    BUSY: "busy",
}
_EVENT_BY_WORD = {word: int(kind) for kind, words in _EVENT_WORDS.items() for word in words.split()}
MILLISECOND = 10**6


def _times_of(words: str) -> list[str]:
    stems, endings = (
        words.split(),
        ("", "time", "timestamp", "at", "ts", "date", "datetime", "timeunix", "timeunixnano"),
    )
    return [stem + ending for stem in stems for ending in endings] + [p + s for s in stems for p in ("t", "time")]


_SERVICE_DURATIONS = ["servicetime", "serviceduration", "busytime", "busyduration", "processingtime", "runtime"]
_RESPONSE_DURATIONS = ["responsetime", "latency", "sojourntime", "requesttime", "totaltime"]

# A column of these names the members of a pool.
WORKER_WORDS = ("worker", "runner", "agent", "executor", "operator", "teller", "cashier", "doctor", "clerk")
# A column of these may name the members of a pool, or devices in their own right.
MACHINE_WORDS = ("server", "node", "host", "hostname", "machine")
# Outcomes, as patterns. A job that was called off is a drop even if it had started.
CALLED_OFF = r"(?i)(cancel|abandon|abort|reject|drop|reneg|balk|withdr|left|lwbs|no.?show|not.?served|unserved).*"
# These end a service as well as a wait, so they are a drop only where there was no service.
GAVE_UP = r"(?i)(hang|hung|time[d_ -]*out|expired|missed|unanswered|no[t_ -]*answer).*"
YES, NO = r"(?i)y|yes|true|t|1", r"(?i)n|no|false|f|0"
YES_OR_NO = f"{YES}|{NO}"
NEVER_QUEUED = r"(?i)skipped"

# The better names for a role come first.
USUAL_COLUMNS = {
    "timestamp": "timestamp timetimestamp eventtimestamp eventtime datetime time ts t when loggedat date".split(),  # noqa: SIM905
    "device": (  # noqa: SIM905
        "device devicename deviceid station resource resourcename queue queuename service servicename component "
        "backend tier stage server node host hostname machine activity activityname conceptname handling orgresource "
        "pool poolname partition"
    ).split(),
    "event": (  # noqa: SIM905
        "event eventtype eventname eventkind lifecycletransition lifecycle transition kind type action state status"
    ).split(),
    "job_id": (  # noqa: SIM905
        "jobid job requestid reqid traceid transactionid txnid correlationid caseid case caseconceptname taskid "
        "request req patient"
    ).split(),
    "class": ["class", "jobclass", "customerclass", "workloadclass", "requestclass"],
    "user": ["user", "userid", "username"],
    "date": [],
    "duration": ["duration", *_SERVICE_DURATIONS, *_RESPONSE_DURATIONS, "elapsed", "elapsedtime", "dur"],
    "arrival": [
        *_times_of("arrival arrive arrived enqueue enqueued queued submit submitted received"),
        *_times_of("submission created creation create requested checkin entry opened"),
        *("queuedate", "queuetimestamp", "queueentry", "queuestart", "qstart", "callarrival", "callstarted"),
    ],
    "start": _times_of(
        "start started servicestart begin dequeue dequeued servicebegin startservice answered answer callanswered "
        "serstart served"
    ),
    "completion": _times_of(
        "completion complete completed end ended finish finished departure departed depart done serviceend exit stop "
        "stopped checkout deletion deleted endservice servicefinish serexit callended closed"
    ),
    "wait": "queuetime queuedduration queueduration wait waittime waitingtime waitduration waitlength qtime".split(),  # noqa: SIM905
    "server": [stem + ending for stem in (*WORKER_WORDS, *MACHINE_WORDS) for ending in ("name", "", "id", "no")],
    "size": "cpus ncpus numcpus alloccpus cores ncores processors nprocs procs slots size".split(),  # noqa: SIM905
    "priority": ["priority", "prio", "jobpriority", "triage", "triagelevel", "acuity"],
    "outcome": "outcome conclusion disposition result jobstatus callstatus status state".split(),  # noqa: SIM905
}
SAMPLE_COLUMNS = {
    "busy_time": ["busytime", "busy", "busytotal", "busytimetotal", "busysecondstotal", "cputime"],
    "utilization": [
        prefix + stem + suffix
        for prefix in ("", "cpu")
        for stem in ("utilization", "utilisation", "util")
        for suffix in ("", "pct", "percent")
    ],
    "completions": ["completions", "completionstotal"],
    "arrivals": ["arrivals", "arrivalstotal"],
    "interval": ["interval"],
}
SPAN_COLUMNS = {
    "job_id": ["traceid", "contexttraceid"],
    "span_id": ["spanid", "contextspanid", "id"],
    "parent_id": ["parentspanid", "parentid", "parent"],
    "device": ["servicename", "service", "resourceservicename", "podname", "pod", *USUAL_COLUMNS["device"]],
    "start": [*USUAL_COLUMNS["start"], "timestamp"],
    "completion": USUAL_COLUMNS["completion"],
    "duration": USUAL_COLUMNS["duration"],
    "span_kind": ["spankind", "kind"],
    "sample_rate": [],
    "instance": ["instanceid", "k8spodname", "podname", "pod", "serviceinstanceid", "instance", "hostname", "host"],
    "peer": [],
    "outcome": ["spanstatus", "otelstatuscode", "statuscode", "status", "error"],
    "class": [*USUAL_COLUMNS["class"], "operationname", "operation", "spanname", "name"],
    "user": [],
}
# Their names are everyday words, which say little about whether a line is a header.
POOL_ROLES = ("server", "size", "priority", "outcome")
_OF_TABLES = (
    {role: names for role, names in USUAL_COLUMNS.items() if role not in POOL_ROLES},
    SAMPLE_COLUMNS,
    {role: names for role, names in SPAN_COLUMNS.items() if role not in ("instance", "outcome")},
)
USUAL_NAMES = {name for columns in _OF_TABLES for names in columns.values() for name in names} - {
    "name",
    "parent",
    "id",
}
TIMED_ROLES = (
    "timestamp",
    "arrival",
    "start",
    "completion",
    "duration",
    "wait",
    "busy_time",
    "interval",
    "upstream_time",
)

_UNIT_WORDS = {
    1: "ns nsec nano nanos nanoseconds",
    100: "100ns",
    10**3: "us µs μs usec microsec micros microseconds",
    10**6: "ms msec msecs milli millis millisec 毫秒 мс milliseconds",
    SECOND: "s sec secs seg segundos sek sekunden secondes 秒 сек seconds",
    60 * SECOND: "min mins minutos minuten 分钟 мин minutes",
    3600 * SECOND: "h hr hrs horas stunden heures hours",
    86400 * SECOND: "dias tage jours days",
}
_NANOSECONDS_IN = {word: nanoseconds for nanoseconds, words in _UNIT_WORDS.items() for word in words.split()}


def plain(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name).lower()


def event_kind(word: str) -> int:
    return _EVENT_BY_WORD.get(plain(word), NOT_AN_EVENT)


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def split_unit(column: str) -> tuple[str, int | None]:
    """`wait_ms`, `Wait (ms)` and `waitMs` all give ("wait", 1000000)."""
    words = words_of(column)
    if len(words) > 1 and (words[-1] in _NANOSECONDS_IN or words[-1] == "utc"):
        return "".join(words[:-1]), _NANOSECONDS_IN.get(words[-1])
    return "".join(words), None


def length_unit(column: str) -> int | None:
    """A length of time may also be named by its unit alone, as in `ms`."""
    return split_unit(column)[1] or (_NANOSECONDS_IN.get(column.lower()) if len(column) > 1 else None)


def unit_name(nanoseconds: int) -> str:
    return _UNIT_WORDS[nanoseconds].split()[-1]


def is_service_duration(column: str) -> bool:
    return split_unit(column)[0] in [*_SERVICE_DURATIONS, "service", "busy"]


def is_response_duration(column: str) -> bool:
    return split_unit(column)[0] in _RESPONSE_DURATIONS
