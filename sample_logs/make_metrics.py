"""Makes six hours of metrics, as Prometheus's query_range gives them. The seed is fixed.

Two pods of one core each serve two routes, which take 8 and 40 ms of CPU. Requests under way share the CPU.
"""

import gzip
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

MORNING, MINUTES = 1_772_614_800, 360  # 2026-03-04T09:00Z
DEMANDS = {"/items/{id}": 0.008, "/checkout": 0.04}
BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, np.inf)
Series = tuple[str, dict[str, str], np.ndarray]


def pod_series(pod: str, random: np.random.Generator) -> Iterator[Series]:
    hours, own = np.arange(MINUTES) / 60, {"namespace": "shop", "pod": pod}
    rates = (15 + 20 * np.sin(np.pi * hours / 6), 5 + 3 * np.sin(np.pi * hours))
    jobs = dict(zip(DEMANDS, (random.poisson(60 * each) for each in rates), strict=True))
    cpu = sum(random.gamma(jobs[route], demand) for route, demand in DEMANDS.items())
    yield "container_cpu_usage_seconds_total", own | {"container": "api"}, np.cumsum(cpu)
    yield "kube_pod_container_resource_limits", own | {"container": "api", "resource": "cpu"}, np.ones(MINUTES)
    yield "http_server_active_requests", own, random.geometric(1 - cpu / 60) - 1
    for route, demand in DEMANDS.items():
        times = [random.exponential(demand / (1 - busy / 60), n) for n, busy in zip(jobs[route], cpu, strict=True)]
        name, labels = "http_server_request_duration_seconds", own | {"http_route": route}
        yield f"{name}_count", labels, np.cumsum(jobs[route])
        yield f"{name}_sum", labels, np.cumsum([each.sum() for each in times])
        for bound in BOUNDS:
            within = np.cumsum([(each <= bound).sum() for each in times])
            yield f"{name}_bucket", labels | {"le": f"{bound:g}".replace("inf", "+Inf")}, within


def write_metrics(path: Path) -> None:
    random, times = np.random.default_rng(0), (MORNING + 60 * np.arange(MINUTES)).tolist()
    result = [
        {
            "metric": {"__name__": name} | labels,
            "values": [[at, f"{x:.9g}"] for at, x in zip(times, values.round(2), strict=True)],
        }
        for pod in ("api-7d9f8b6c5d-bcdfg", "api-7d9f8b6c5d-hjklm")
        for name, labels, values in pod_series(pod, random)
    ]
    reply = {"status": "success", "data": {"resultType": "matrix", "result": result}}
    path.write_bytes(gzip.compress(json.dumps(reply, separators=(",", ":")).encode(), mtime=0))


if __name__ == "__main__":
    write_metrics(Path(__file__).parent / "shop-metrics.json.gz")
