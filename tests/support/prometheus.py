"""Simulated metrics with known demands, and a real Prometheus on loopback that has them."""

import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import numpy as np
import requests

from tests.support.loopback import free_port

MIDNIGHT, DAY = 1_772_409_600, 86_400  # 2026-03-02T00:00Z
IS_INSTALLED = bool(shutil.which("prometheus") and shutil.which("promtool"))
# Each route's seconds of CPU and its response time. One in fifty of the second fails.
ROUTES = {"/items/{id}": (0.004, 0.02), "/invoice": (0.03, 0.2)}
BOUNDS = ("0.01", "0.05", "0.25", "+Inf")


def loads(times):
    """Requests a second for each route. Over a day they average 40 and 10, and they peak at different hours."""
    turn = 2 * np.pi * times / DAY
    return 40 * (1 - 0.5 * np.cos(turn)), 10 * (1 + 0.5 * np.sin(3 * turn))


def pod(name, times, share, scrape, restart=None):
    """The series of a pod that takes a `share` of the load, on one core. Each is (name, labels, values)."""

    def total(rates):
        so_far = np.cumsum(rates * scrape)
        return so_far - np.where(times >= restart, so_far[times < restart][-1], 0) if restart else so_far

    own, rates = {"namespace": "shop", "pod": name}, [share * each for each in loads(times - scrape / 2)]
    cpu = total(sum(rate * demand for rate, (demand, _) in zip(rates, ROUTES.values(), strict=True)))
    ones, container = np.ones(len(times)), own | {"container": "app", "job": "kubelet"}
    yield "container_cpu_usage_seconds_total", container, cpu
    yield "container_cpu_usage_seconds_total", own | {"job": "kubelet"}, cpu
    yield "container_cpu_cfs_periods_total", container, total(10 * ones)
    yield "container_cpu_cfs_throttled_periods_total", container, total(2 * ones)
    yield "kube_pod_container_resource_limits", container | {"resource": "cpu"}, ones
    yield "kube_pod_container_resource_limits", container | {"resource": "memory"}, 1e9 * ones
    yield "process_cpu_seconds_total", own | {"job": "pods"}, cpu
    yield "http_server_active_requests", own | {"job": "pods"}, 2 * ones
    for (route, (_, seconds)), rate, failing in zip(ROUTES.items(), rates, (0, 0.02), strict=True):
        for status, jobs in (("200", rate * (1 - failing)), ("500", rate * failing))[: 1 + bool(failing)]:
            labels = own | {"job": "pods", "http_route": route, "http_response_status_code": status}
            yield "http_server_request_duration_seconds_count", labels, total(jobs)
            yield "http_server_request_duration_seconds_sum", labels, total(jobs * seconds)
            for bound in BOUNDS:
                yield (
                    "http_server_request_duration_seconds_bucket",
                    labels | {"le": bound},
                    total(jobs * (seconds <= float(bound))),
                )


def write_openmetrics(path, series):
    """Each is (name, labels, times, values)."""
    with path.open("w") as file:
        for name, labels, times, values in sorted(series, key=lambda each: each[0]):
            head = name + "{" + ",".join(f'{key}="{text}"' for key, text in labels.items()) + "}"
            file.writelines(
                f"{head} {value:.6f} {at}\n" for at, value in zip(times.tolist(), values.tolist(), strict=True)
            )
        file.write("# EOF\n")


@contextmanager
def serving(folder, exported=None, config="{}"):
    """Yields its address. It listens on loopback alone, and scrapes only what `config` says."""
    if exported:
        load = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "--max-block-duration=72h"]
        subprocess.run([*load, exported, folder / "data"], check=True, capture_output=True)
    (folder / "prometheus.yml").write_text(config)
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    flags += [f"--web.listen-address={address}", "--storage.tsdb.retention.time=100y"]
    with subprocess.Popen(["prometheus", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            for _ in range(600):
                with suppress(requests.ConnectionError):
                    if requests.get(f"http://{address}/-/ready", timeout=5).ok:
                        break
                time.sleep(0.1)
            yield f"http://{address}"
        finally:
            process.kill()
