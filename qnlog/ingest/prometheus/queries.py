"""The queries for the usual metrics among those that a server has. It sums them, so that few series come back."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from qnlog.ingest.shapes.metrics.meaning import (
    METHOD_LABELS,
    POD_NAMES,
    ROUTE_LABELS,
    SERVICE_LABELS,
    STATUS_LABELS,
    Role,
    role_of_name,
)

# Grafana's name for the step between samples.
STEP = "$__interval"
_OF_PROCESSORS = re.compile(
    r"process_cpu_(seconds_total|time_seconds_total|usage)|(container_cpu_usage|node_cpu|jvm_cpu_time)_seconds_total"
    r"|container_cpu_cfs_(throttled_)?periods_total|container_spec_cpu_(quota|period)|node_disk_io_time_seconds_total"
    r"|kube_pod_container_resource_limits(_cpu_cores)?|machine_cpu_cores|(system|jvm)_cpu_count|python_info"
    r"|nodejs_version_info"
)
_OF_REQUESTS = re.compile(r"http|grpc_server|rpc_server|istio_request|request")
_OF_THE_PLATFORM = re.compile(
    r"(prom\w*|apiserver|etcd|kube\w*|go|coredns|grafana|alertmanager|thanos|loki|cortex|rest|net|node|otelcol|envoy"
    r"|authentication|authorization|scrape|workqueue|storage|csi|apiextensions)_"
)
_PLACES = ("namespace", "pod", "container", "node", "instance", *SERVICE_LABELS)
_OWNERS = ("namespace", "workload", "destination_workload", *SERVICE_LABELS)
_ROUTES = (*_OWNERS, *ROUTE_LABELS, *METHOD_LABELS)
# For each role: the labels to keep, and whether it is a running total.
_SUMS = {
    Role.BUSY_TIME: ((*_PLACES, "mode"), True),
    Role.DISK: (("instance", "node", "device"), True),
    **dict.fromkeys((Role.THROTTLED, Role.PERIODS), (("namespace", "pod", "container"), True)),
    **dict.fromkeys((Role.UTILIZATION, Role.SERVERS, Role.QUOTA, Role.QUOTA_PERIOD, Role.ONE_CORE), (_PLACES, False)),
    Role.COMPLETIONS: ((*_ROUTES, *STATUS_LABELS), True),
    Role.TOTAL_TIME: (_ROUTES, True),
    Role.BUCKETS: ((*_ROUTES, "le"), True),
    Role.ARRIVALS: (_OWNERS, True),
    **dict.fromkeys((Role.IN_FLIGHT, Role.QUEUE_DEPTH), (_OWNERS, False)),
}
_MATCHERS = {
    "container_cpu": 'container!="POD"',
    "kube_pod_container_resource_limits": 'resource=~"cpu|"',
    "istio_": 'reporter!="source"',
}
_METRIC_NAME = r"[A-Za-z_:][A-Za-z0-9_:]*"


@dataclass(frozen=True)
class Query:
    """`metric` is the first that it names. It `is_given` if the user wrote it."""

    role: Role
    text: str
    metric: str
    is_given: bool = False

    @classmethod
    def given(cls, role: str, text: str) -> "Query":
        bare = re.sub(r'"(?:[^"\\]|\\.)*"|\b(?:by|without|on|ignoring)\s*\([^)]*\)|\[[^\]]*\]|\{[^}]*\}', " ", text)
        return cls(
            Role(role), text, next(iter(re.findall(rf"(?<![\w:])({_METRIC_NAME})(?![\w:]|\s*\()", bare)), role), True
        )


def usual_queries(names: Iterable[str], labels: set[str], matchers: list[str], wants_requests: bool) -> list[Query]:
    """`labels` are those that the server has, and `matchers` go into every selector."""
    queries = []
    for name in sorted(each for each in names if re.fullmatch(_METRIC_NAME, each) and ":" not in each):
        role, is_of_a_processor = role_of_name(name), _OF_PROCESSORS.fullmatch(name)
        is_of_requests = role == Role.QUEUE_DEPTH or (_OF_REQUESTS.search(name) and "cpu" not in name)
        is_of_requests = is_of_requests and wants_requests and not _OF_THE_PLATFORM.match(name)
        if role not in _SUMS or not (is_of_a_processor or is_of_requests):
            continue
        kept, is_a_total = _SUMS[role]
        if is_a_total and not name.endswith(("_total", "_count", "_sum", "_bucket")):
            continue
        own = [*(text for prefix, text in _MATCHERS.items() if name.startswith(prefix)), *matchers]
        series = f"{name}{{{','.join(own)}}}" if own else name
        series = f"rate({series}[{STEP}])" if is_a_total else series
        for pattern in reversed(POD_NAMES) if "workload" in kept and "pod" in labels else ():
            series = f'label_replace({series}, "workload", "$1", "pod", {json.dumps(pattern)})'
        by = [each for each in kept if each in labels or (each == "workload" and "pod" in labels)]
        # Two scrapes of one pod, or two copies of kube-state-metrics, must not double a limit.
        join = "max" if kept == _PLACES else "sum"
        queries.append(Query(role, f"{join} by ({', '.join(by)}) ({series})", name))
    return queries


def matchers_of(keep: Mapping[str, str], skip: Mapping[str, str], labels: set[str]) -> list[str]:
    """A JSON string is a PromQL string too, so no pattern can end its quotes. A metric that lacks the label passes."""
    return [
        f"{label}{sign}{json.dumps(form.format(pattern), ensure_ascii=False)}"
        for patterns, sign, form in ((keep, "=~", "(?:{})|"), (skip, "!~", "{}"))
        for label, pattern in patterns.items()
        if label in labels and re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", label)
    ]
