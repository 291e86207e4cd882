"""Logs of a proxy in front of several replicas, simulated with SimPy."""

from datetime import UTC, datetime

from simpy_calls import Run


def requests(services, rate, count):
    """Yields each one's replica, and when it came, was taken and ended, in seconds since the epoch."""
    table = Run(services, spans=[], transit=0, wrap_up=0).open(rate, count).table()
    spans = table[table["kind"] == "SERVER"].merge(
        table[table["kind"] == "CLIENT"], on="trace_id", suffixes=("", "_sent")
    )
    for row in spans.itertuples():
        yield int(row.instance.rpartition("-")[2]), row.start_sent / 1e9, row.start / 1e9, row.end / 1e9


def nginx_log(served, address=lambda replica: f"10.0.0.{replica + 1}:80"):
    return "".join(
        f'192.0.2.1 - - [{datetime.fromtimestamp(end, UTC):%d/%b/%Y:%H:%M:%S} +0000] "GET / HTTP/1.1" 200 5 "-" "curl" '
        f"rt={end - came:.3f} urt={end - came:.3f} ua={address(replica)} msec={end:.3f}\n"
        for replica, came, _, end in served
    )


def haproxy_log(served):
    lines = []
    for replica, *times in served:
        came, taken, end = (round(1000 * each) for each in times)
        lines.append(
            f"192.0.2.1:4000 [{datetime.fromtimestamp(came // 1000, UTC):%d/%b/%Y:%H:%M:%S}.{came % 1000:03}] www "
            f"app/s{replica} 0/{taken - came}/0/{end - taken}/{end - came} 200 98 - - ---- 7/7/6/6/0 "
            f'0/{int(taken > came)} "GET / HTTP/1.0"\n'
        )
    return "".join(lines)
