"""What a metric measures and whose it is, by its name and its labels."""

import re
from collections.abc import Mapping
from functools import lru_cache

from qnlog.ingest.parse.vocabulary import words_of
from qnlog.ingest.table.filters import POD_NAME
from qnlog.labels import Label


class Role(Label):
    """The values of `--query ROLE=`."""

    BUSY_TIME = "busy_time"
    CORES_IN_USE = "cores_in_use"
    UTILIZATION = "utilization"
    DISK = "disk"
    SERVERS = "servers"
    COMPLETIONS = "completions"
    ARRIVALS = "arrivals"
    IN_FLIGHT = "in_flight"
    QUEUE_DEPTH = "queue_depth"
    TOTAL_TIME = "total_time"
    MEAN_TIME = "mean_time"
    BUCKETS = "buckets"
    THROTTLED = "throttled"
    PERIODS = "periods"
    # These two give a container's cores as their ratio.
    QUOTA = "quota"
    QUOTA_PERIOD = "quota_period"
    # Its presence shows an interpreter that runs on one core at a time.
    ONE_CORE = "one_core"


# The labels that qnlog adds: the metric's name, the file's, a role that was given, and a unit written in the values.
NAME, FILE, ROLE, UNIT = "__name__", "__file__", "__role__", "__unit__"
# A series is known to be a RATE from its query, where one that is PER_SECOND may yet prove a running total.
RATE, PER_SECOND, PERCENT, SECONDS = "rate", "/s", "%", "s"
ROUTE_LABELS = ("route", "http_route", "handler", "uri", "endpoint", "path", "view", "url", "grpc_method", "operation")
METHOD_LABELS = ("method", "http_request_method", "http_method")
STATUS_LABELS = ("status", "code", "status_code", "http_response_status_code", "http_status_code", "response_code")
SERVICE_LABELS = ("service_name", "service", "app", "application", "job")
_MACHINE_LABELS = ("device", "host", "hostname", "server", "node", "instance_id", "instanceid", "cmdb_id", "instance")
_POD_LABELS = ("pod", "pod_name", "kubernetes_pod_name")
OWNER_LABELS = (*SERVICE_LABELS, *_MACHINE_LABELS)
# Those of a Deployment, a StatefulSet and a DaemonSet.
POD_NAMES = (POD_NAME, r"(.+)-\d+", r"(.+)-[b-df-hj-np-tv-z2-9]{5}")

_JOBS = r"(?:requests?|reqs?|calls|queries|transactions|hits|jobs|tasks|messages|throughput|[rqt]ps)"
_TIMED = r"(?:duration|latency|handling|processing|response time|requests seconds)"
# The first pattern that the words of a name fit gives its role.
_ROLES = (
    (r"^container cpu cfs throttled periods", Role.THROTTLED),
    (r"^container cpu cfs periods", Role.PERIODS),
    (r"^container spec cpu quota$", Role.QUOTA),
    (r"^container spec cpu period$", Role.QUOTA_PERIOD),
    (r"^(?:python info|nodejs version info)$", Role.ONE_CORE),
    (r"^kube pod container resource limits|\bcpus? (?:count|cores|limit)s?$|^(?:num )?(?:cpus|cores)$", Role.SERVERS),
    (r"^node disk io time seconds", Role.DISK),
    (r"\b(?:bytes?|size|mem\w*|client|created|max|min|p\d\d|credits?|load\d*|temp\w*|freq\w*|throttl\w*)\b", None),
    (r"\b(?:guest|pressure|limits?|errors?|failed|failures?|retr\w+|gc|[2-5] ?xx|connections?|kube|spec|id)\b", None),
    (
        r"\bactive seconds (?:active count|g?count)$|\bin ?(?:flight|progress)\b|\b(?:active|concurrent) req",
        Role.IN_FLIGHT,
    ),
    (r"\bactive seconds\b", None),
    (r"\bqueue (?:depth|length)\b|\bbacklog\b|\bmessages (?:ready|visible)\b", Role.QUEUE_DEPTH),
    (r"\bcpu\b.*\bcores\b", Role.CORES_IN_USE),
    (r"\bcpu\b.*\b(?:seconds|time)\b", Role.BUSY_TIME),
    (r"\b(?:disk|io)\b.*\b(?:util\w*|busy)\b", Role.DISK),
    (r"\bcpu|\butili[sz]ation\b", Role.UTILIZATION),
    (rf"\b{_TIMED}\b.* bucket$", Role.BUCKETS),
    (rf"\b{_TIMED}\b.* sum$", Role.TOTAL_TIME),
    (rf"\b{_TIMED}\b.* count$", Role.COMPLETIONS),
    (rf"\b{_TIMED}\b", Role.MEAN_TIME),
    (rf"\b(?:{_JOBS}|server)\b.*\b(?:started|received|enqueued|submitted)\b|\barrivals\b", Role.ARRIVALS),
    (rf"\b{_JOBS}\b|\bserver handled\b|\bcompletions\b", Role.COMPLETIONS),
)
_MODES = ("user", "system", "sys", "idle", "iowait", "wait", "steal", "nice", "irq", "irqs", "softirq", "other")
_WORDS_OF_ROLES = re.compile(
    rf"(?i){_JOBS}|cpus?|util\w*|usage|used|busy|perc\w*|pct|process|total|seconds|time|avg|average|mean|count|rate"
    r"|per|sec|s|ms|https?|data|value|metrics?|export|sum|bucket|duration|latency|response|cores|in|flight|queue|depth"
    rf"|{'|'.join(_MODES)}|os|container|node|as|joinbyfield|seriestocolumns|\d+"
)


@lru_cache(maxsize=4096)
def role_of_name(name: str) -> Role | None:
    # "CPUUtilization" has no small letter before its second word.
    words = " ".join(words_of(re.sub(r"(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)))
    return next((role for pattern, role in _ROLES if re.search(pattern, words)), None)


def name_and_role(labels: Mapping[str, str]) -> tuple[str, Role | None]:
    """The file's name stands in for a metric's that was dropped, or that is only a legend."""
    name, file = labels.get(NAME, ""), labels.get(FILE, "")
    if given := labels.get(ROLE):
        return name or file, Role(given)
    if "quantile" in labels or labels.get("resource", "cpu") != "cpu" or labels.get("reporter") == "source":
        return name, None
    if (role := role_of_name(name)) or is_a_metrics_name(name):
        return name, role
    if role := role_of_name(file):
        # What rate() leaves of CPU seconds is cores.
        is_cores = role == Role.UTILIZATION and labels.get(UNIT) == PER_SECOND and not says_share(file)
        return file, Role.BUCKETS if "le" in labels else Role.BUSY_TIME if is_cores else role
    return name or file, None


def is_a_metrics_name(name: str) -> bool:
    """Whether it is like jvm_threads_live, and unlike a legend such as web-1."""
    return bool(re.fullmatch(r"[a-z][a-z0-9]*(?:[_.:]+[a-z][a-z0-9]*){2,}|.*(?i:mem|byte|disk|net|load|error).*", name))


def says_share(name: str) -> bool:
    return bool(re.search(r"(?i)util|perc|pct|%", name))


def first_of(labels: Mapping[str, str], keys: tuple[str, ...]) -> str:
    return next((labels[key] for key in keys if labels.get(key)), "")


def owner_of(labels: Mapping[str, str]) -> str:
    """The workload, service or machine that a series is of. It is "" where nothing says."""
    if workload := first_of(labels, ("workload", "destination_workload")):
        return workload
    if pod := first_of(labels, _POD_LABELS):
        return next((found[1] for each in POD_NAMES if (found := re.fullmatch(each, pod))), pod)
    if named := first_of(labels, SERVICE_LABELS) or host_of(labels):
        return named
    name = labels.get(NAME, "")
    if name and not (role_of_name(name) or labels.get(ROLE) or mode_of(labels)):
        return name
    is_conventional = bool(re.search(r"_(?:total|count|sum|bucket|seconds)$", name))
    own = re.findall(r"[^\W_]+(?:-\d+)?", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=CPU)", " ", name or labels.get(FILE, "")))
    return (
        "" if is_conventional else "-".join(word for word in own if not _WORDS_OF_ROLES.fullmatch(word.split("-")[0]))
    )


def host_of(labels: Mapping[str, str]) -> str:
    """Without its port. A disk's `device` is no host."""
    keys = _MACHINE_LABELS[1:] if "instance" in labels else _MACHINE_LABELS
    return re.sub(r":\d+$", "", first_of(labels, keys))


def instance_of(labels: Mapping[str, str]) -> str:
    """One replica of its owner."""
    return first_of(labels, (*_POD_LABELS, "instance", *_MACHINE_LABELS))


def mode_of(labels: Mapping[str, str]) -> str:
    """What the CPU was doing, where each series is of one such mode."""
    words = words_of(labels.get(NAME, ""))
    is_all_role = all(map(_WORDS_OF_ROLES.fullmatch, words))
    after_cpu = words[words.index("cpu") + 1 :] if "cpu" in words else words * is_all_role
    return first_of(labels, ("mode", "state", "cpu_mode")) or next((each for each in after_cpu if each in _MODES), "")
