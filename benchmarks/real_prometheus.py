"""qnlog against a real Prometheus: the ceiling of a real service, and the memory that a large cluster's week takes.

python benchmarks/real_prometheus.py ceiling   scrapes a CPU-bound service at light load, and then saturates it
python benchmarks/real_prometheus.py week      reports on a week of 200 pods, scraped every 15 s

Both need Debian's prometheus package, and listen on loopback alone.
"""

import http.client
import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.loopback import comes_to_listen, free_port
from tests.support.prometheus import DAY, MIDNIGHT, loads, serving

ROUNDS = {"/light": 30_000, "/heavy": 150_000}
# Requests a second of each route, for PHASE seconds each.
PHASES, PHASE = ((15, 3), (5, 12), (30, 2), (10, 6), (25, 10)), 24
SECONDS_SATURATED = 25


def serve(port: int) -> None:
    from prometheus_client import Gauge, Histogram, start_http_server

    durations = Histogram("http_request_duration_seconds", "Of each request.", ["route"])
    in_flight = Gauge("http_requests_in_flight", "Under way.")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            with in_flight.track_inprogress(), durations.labels(self.path).time():
                sum(each * each for each in range(ROUNDS[self.path]))
                self.send_response(204)
                self.end_headers()

        def log_message(self, *_: object) -> None:
            pass

    start_http_server(port + 1, "127.0.0.1")
    HTTPServer.request_queue_size = 128
    HTTPServer(("127.0.0.1", port), Handler).serve_forever()


def call(port: int, route: str) -> None:
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.request("GET", route)
    connection.getresponse().read()
    connection.close()


def light_load(port: int, random: np.random.Generator) -> None:
    for rates in PHASES:
        end = time.monotonic() + PHASE
        while time.monotonic() < end:
            time.sleep(random.exponential(1 / sum(rates)))
            route = random.choice(list(ROUNDS), p=np.divide(rates, sum(rates)))
            threading.Thread(target=call, args=(port, route)).start()


def saturate(port: int, mix: np.ndarray) -> float:
    """Returns the requests a second that four users with no pause get."""
    end, done = time.monotonic() + SECONDS_SATURATED, []

    def user(random: np.random.Generator) -> None:
        while time.monotonic() < end:
            done.append(call(port, random.choice(list(ROUNDS), p=mix)))

    users = [threading.Thread(target=user, args=[np.random.default_rng(seed)]) for seed in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        for each in users:
            step(each)
    return len(done) / SECONDS_SATURATED


def report(address: str, start: float, end: float) -> dict:
    command = [sys.executable, "-m", "qnlog", "report", "--json", "--prometheus", address]
    return json.loads(subprocess.check_output([*command, "--from", f"{start:.0f}", "--to", f"{end:.0f}"]))


def cpu_seconds(process: int) -> float:
    user, system = Path(f"/proc/{process}/stat").read_text().split()[13:15]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def ceiling(folder: Path) -> None:
    port = free_port()
    target = {"job_name": "api", "scrape_interval": "1s", "static_configs": [{"targets": [f"127.0.0.1:{port + 1}"]}]}
    with subprocess.Popen([sys.executable, __file__, "serve", str(port)]) as service:
        try:
            assert comes_to_listen(port, 20)
            with serving(folder, config=json.dumps({"scrape_configs": [target]})) as address:
                # Prometheus takes up its targets after five seconds.
                time.sleep(8)
                start, idle = time.time(), cpu_seconds(service.pid)
                light_load(port, np.random.default_rng(os.getpid()))
                light = cpu_seconds(service.pid)
                found = report(address, start, time.time())
            mix = np.array([found["classes"][route]["throughput"] for route in ROUNDS])
            before = cpu_seconds(service.pid)
            reached = saturate(port, mix / mix.sum())
            full = (cpu_seconds(service.pid) - before) / SECONDS_SATURATED
        finally:
            service.kill()
    predicted, busy = found["bottleneck"]["max_throughput"], found["bottleneck"]["utilization"]
    print({route: found["classes"][route]["devices"]["api"]["demand"] for route in ROUNDS})
    # A shared machine's speed drifts. The kernel's own count tells that apart from an error of qnlog's.
    cost = (light - idle) / found["system"]["completions"]
    print(
        f"By the kernel a request took {1000 * cost:.2f} ms at light load, and {1000 * full / reached:.2f} ms at full"
    )
    print(f"From {busy:.0%} busy: predicted {predicted:.1f}/s, reached {reached:.1f}/s, {predicted / reached - 1:+.1%}")


def week(folder: Path) -> None:
    """Each of 20 workloads has 10 pods of one core. Each pod has its CPU time and its count of requests."""
    times = MIDNIGHT + np.arange(0, 7 * DAY + 1, 15)
    jobs = np.cumsum(15 * sum(loads(times)))
    with (folder / "week.txt").open("w") as file:
        for name, values in (("container_cpu_usage_seconds_total", 0.008 * jobs), ("http_requests_total", jobs)):
            lines = "".join(f"@ {value:.2f} {at}\n" for at, value in zip(times.tolist(), values.tolist(), strict=True))
            for pod in range(200):
                file.write(lines.replace("@", f'{name}{{pod="app{pod // 10}-{pod % 10}",container="app"}}'))
        for pod in range(200):
            labels = f'pod="app{pod // 10}-{pod % 10}",container="app",resource="cpu"'
            file.writelines(f"kube_pod_container_resource_limits{{{labels}}} 1 {at}\n" for at in times[::16].tolist())
        file.write("# EOF\n")
    with serving(folder, folder / "week.txt") as address:
        measuring = [sys.executable, __file__, "measure", address]
        subprocess.run(measuring, check=True)


def measure(address: str) -> None:
    """In a process of its own, so that the only child whose memory counts is qnlog."""
    began = time.monotonic()
    found = report(address, MIDNIGHT, MIDNIGHT + 7 * DAY)
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    ceiling = found["bottleneck"]["max_throughput"]
    print(f"{time.monotonic() - began:.0f} s, {megabytes:.0f} MB; the ceiling is {ceiling:.0f}/s, for a true 1,250/s")


if __name__ == "__main__":
    task, *rest = sys.argv[1:] or sys.exit(__doc__)
    if task in ("serve", "measure"):
        serve(int(rest[0])) if task == "serve" else measure(rest[0])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            {"ceiling": ceiling, "week": week}[task](Path(scratch))
