"""The queries that stand in for qnlog: python benchmarks/peers.py PEER LOG

duckdb and polars count events and sum their times by device, kind and five-minute window. duckdb-full also finds the
time at each queue length, and the routing. duckdb-nginx gives each upstream's requests, mean and p95 by window, and
duckdb-spans each service's visits and self time.
"""

import sys

MICROS_A_WINDOW = 300_000_000
TALLIES = f"""
    select device, event, micros // {MICROS_A_WINDOW}, count(*), sum(micros % {MICROS_A_WINDOW})
    from events group by all"""
QUEUE_LENGTHS = """
    with levels as (
        select device, sum(case event when 'arrival' then 1 else -1 end) over so_far as jobs,
            lead(micros) over so_far - micros as lasted
        from events where event != 'start'
        window so_far as (partition by device order by micros rows unbounded preceding))
    select device, jobs, sum(lasted) from levels group by all"""
ROUTING = """
    with moves as (
        select device as source, lead(device) over (partition by job_id order by micros) as target
        from events where event = 'arrival')
    select source, target, count(*) from moves group by all"""
UPSTREAMS = r"""
    with requests as (
        select unnest(regexp_extract(line, ' rt=(\S+) \S+ ua=(\S+) msec=(\S+)$', ['seconds', 'upstream', 'ended']))
        from read_csv($log || '/*', columns = {line: 'varchar'}, delim = '\t', quote = '', header = false))
    select upstream, floor(ended::double / 300), count(*), avg(seconds::double), approx_quantile(seconds::double, 0.95)
    from requests group by all"""
SELF_TIMES = f"""
    with exports as (select unnest(resourceSpans) as export from read_json($log)),
    nested as (
        select export.resource.attributes[1].value.stringValue as service, unnest(export.scopeSpans[1].spans) as span
        from exports),
    spans as materialized (
        select service, span.traceId as trace, span.spanId as id, span.parentSpanId as parent, span.kind as kind,
            span.startTimeUnixNano::bigint as began, span.endTimeUnixNano::bigint - began as lasted
        from nested),
    children as (select trace, parent as id, sum(lasted) as in_children from spans group by all)
    select service, began // {1000 * MICROS_A_WINDOW}, count_if(kind = 2), sum(lasted - coalesce(in_children, 0))
    from spans left join children using (trace, id) group by all"""
OF_SERVER_LOGS = {"duckdb-nginx": UPSTREAMS, "duckdb-spans": SELF_TIMES}


def with_one_query(query: str, log: str) -> int:
    import duckdb

    duckdb.execute("set enable_progress_bar = false")
    return len(duckdb.execute(query, {"log": log}).fetchall())


def with_duckdb(log: str, in_full: bool) -> int:
    import duckdb

    duckdb.execute("set enable_progress_bar = false")
    events = duckdb.read_csv(log) if log.endswith(".csv") else duckdb.read_parquet(log)
    events = events.select("epoch_us(timestamp) as micros, device, event, job_id")
    (events.create if in_full else events.create_view)("events")
    return sum(len(duckdb.sql(query).fetchall()) for query in [TALLIES, *[QUEUE_LENGTHS, ROUTING] * in_full])


def with_polars(log: str) -> int:
    import polars

    micros = polars.col("timestamp").dt.epoch("us")
    groups = polars.scan_parquet(log).group_by("device", "event", window=micros // MICROS_A_WINDOW)
    return len(groups.agg(polars.len(), (micros % MICROS_A_WINDOW).sum()).collect(engine="streaming"))


if __name__ == "__main__":
    peer, log = sys.argv[1:]
    if peer in OF_SERVER_LOGS:
        print(with_one_query(OF_SERVER_LOGS[peer], log))
    else:
        print(with_polars(log) if peer == "polars" else with_duckdb(log, peer == "duckdb-full"))
