"""The queries that stand in for qnlog: python benchmarks/peers.py duckdb|polars|duckdb-full LOG

All count events and sum their times by device, kind and five-minute window. duckdb-full also finds the time at each
queue length, and the routing.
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
    print(with_polars(log) if peer == "polars" else with_duckdb(log, peer == "duckdb-full"))
