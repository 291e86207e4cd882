"""A period of a live Prometheus, as a table of series."""

import re
from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np

from qnlog.engine.progress import counted
from qnlog.engine.rows import SECOND
from qnlog.errors import NoDataError, QnlogError, suggest
from qnlog.formatting import duration, shorten
from qnlog.ingest.formats.prometheus import Result, results_in, table_of
from qnlog.ingest.prometheus.client import Client
from qnlog.ingest.prometheus.queries import STEP, Query, matchers_of, usual_queries
from qnlog.ingest.shapes.metrics.meaning import NAME, RATE, ROLE, UNIT, Role
from qnlog.ingest.table.raw_table import Table
from qnlog.options import Options, parse_duration

# Prometheus refuses over 11,000 points a series, and far fewer keep a reply of many series small.
_POINTS_AT_ONCE = 360
# A day by the minute. More would only add chance variation.
_MAX_POINTS = 1440
# rate() needs two samples, and this many scrapes leave it two if one failed.
_SCRAPES_IN_A_STEP = 4
_ROUND_STEPS = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600)
_SECONDS_TO_COUNT_SCRAPES = 600


def open_prometheus(options: Options, period: tuple[int, int], wants_requests: bool) -> Table:
    """Beside a request log, only the CPUs and disks are asked for."""
    assert options.prometheus is not None
    start, end = period[0] // SECOND, -(-period[1] // SECOND)
    with Client(options.prometheus) as client:
        queries, labels = _queries(client, options, {"start": str(start), "end": str(end)}, wants_requests)
        step = _step(client, queries, start, end, options.window)
        # A sample is of the step that ends at its time.
        first, last = (start // step + 1) * step, max(end // step, start // step + 1) * step
        first += step * (first - step < start and first < last)
        spans = [
            (at, min(at + (_POINTS_AT_ONCE - 1) * step, last)) for at in range(first, last + 1, _POINTS_AT_ONCE * step)
        ]
        asked = [(query, span) for query in queries for span in spans]
        found = [
            (query, list(_results(client, query, *span, step)))
            for query, span in counted(asked, "Fetching", len(asked))
        ]
    answered = list(dict.fromkeys(query for query, results in found if results))
    if silent := [each for each in queries if each.is_given and each not in answered]:
        raise NoDataError(f"{client.url} has no series for --query {silent[0].role} in the period. Check it there.")
    if not answered:
        raise NoDataError(f"{client.url} has no samples in the period. Check --from, --to, --keep and --skip.")
    table = table_of(client.url, [each for _, results in found for each in results])
    said = f"Prometheus was asked for a sample every {duration(step)}, which is what {STEP} stands for."
    return replace(
        table,
        guesses=(said, *(f"The query for {each.role} was: {each.text}" for each in answered)),
        queries=tuple((each.role.value, each.text) for each in answered),
        filtered_by=frozenset(labels & {*options.keep, *options.skip}),
    )


def _queries(
    client: Client, options: Options, period: dict[str, str], wants_requests: bool
) -> tuple[list[Query], set[str]]:
    """Also returns the labels that the queries filter by, or could."""
    for role, _ in options.queries:
        if role not in list(Role):
            raise QnlogError(f'--query: "{role}" is not a role. {suggest(role, [each.value for each in Role])}')
    if options.queries:
        return [Query.given(*each) for each in options.queries], set()
    names, labels = (_texts(client, path, period) for path in ("label/__name__/values", "labels"))
    if not (queries := usual_queries(names, labels, matchers_of(options.keep, options.skip, labels), wants_requests)):
        raise NoDataError(
            f"{client.url} has none of the usual metrics of CPUs or requests in the period. Check --from and --to, or "
            "name them: --query 'busy_time=my_cpu_seconds_total' --query 'completions=my_jobs_total'."
        )
    return queries, labels


def _texts(client: Client, path: str, period: dict[str, str]) -> set[str]:
    reply = client.get(path, period, "a request for its names")
    _refuse_a_part(client, [str(each) for each in reply.get("warnings") or ()])
    return set(map(str, reply["data"])) if isinstance(reply.get("data"), list) else set()


def _step(client: Client, queries: list[Query], start: int, end: int, window: float | None) -> int:
    """In seconds: long enough for the slowest scrape among the totals, and otherwise no longer than a window."""
    length, scrape = min(_SECONDS_TO_COUNT_SCRAPES, end - start), 0.0
    totals = {each.role: each.metric for each in queries if STEP in each.text}
    for metric in (totals[role] for role in (Role.BUSY_TIME, Role.COMPLETIONS) if role in totals):
        text = f"max by (job) (count_over_time({metric}[{length}s]))"
        counts = _results(client, Query(Role.SERVERS, text, metric), start + length, end, max((end - start) // 24, 1))
        # A job that lived for only a moment shows too few scrapes.
        scrape = max([scrape, *(length / most for each in counts if (most := each.values.max()) > 2 or length > 300)])
    least = max(_SCRAPES_IN_A_STEP * scrape * 0.95, min((end - start) / _MAX_POINTS, window or np.inf))
    least = max(least, 1 if totals or window else min(15, (end - start) / 20), (end - start) / (30 * _MAX_POINTS))
    return next((each for each in _ROUND_STEPS if each >= least), 3600 * ceil(least / 3600))


def _results(client: Client, query: Query, first: int, last: int, step: int) -> Iterator[Result]:
    text = re.sub(r"\$__(?:rate_)?interval", f"{step}s", query.text)
    parameters = {"query": text, "start": str(first), "end": str(last), "step": str(step)}
    results, warnings = results_in(client.get("query_range", parameters, f'"{shorten(text, 120)}"'), client.url)
    _refuse_a_part(client, warnings)
    increase = re.search(r"\bincrease\s*\(.*?\[(\w+)", text)
    seconds = (
        parse_duration(increase[1], f"--query {query.role}") if increase and "/" not in re.sub('".*?"', "", text) else 1
    )
    is_a_rate = increase or re.search(r"\bi?rate\s*\(", text)
    own = {NAME: query.metric, UNIT: RATE if is_a_rate else ""} | ({ROLE: query.role.value} if query.is_given else {})
    for each in results:
        if len(each.times):
            yield Result(each.labels | own, each.times, each.values / seconds)


def _refuse_a_part(client: Client, warnings: list[str]) -> None:
    if warnings:
        raise QnlogError(
            f"{client.url} gave only part of an answer: {shorten(warnings[0], 200)}. Rates from that would be too low, "
            "so run again once it is whole."
        )
