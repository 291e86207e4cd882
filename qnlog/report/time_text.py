"""Where the time goes and when it went slowly, in plain sentences that the terminal and the page share."""

from datetime import datetime
from typing import Any

from qnlog.formatting import UNKNOWN, count, duration, instant, listing, percent, rate, shorten, whole
from qnlog.ingest.naming.tally import NOT_FOUND, OTHERS, UNNAMED
from qnlog.measure.tables.slow_spells import SlowSpell
from qnlog.results import LogResult
from qnlog.thresholds import CLEARLY_MORE, NEARLY_ALL

# Fewer jobs may all fail by chance.
_MIN_JOBS_FAILING = 5
_SPELLS_SHOWN = 3
# Below this share, a count says more.
_FEW = 0.001
# With this share of the requests, a missing path is a broken link or client, and no stray probe.
_MANY = 0.02


def span_text(result: LogResult, start: datetime, end: datetime) -> str:
    period = result.period
    first, last = (instant(each, period.start, period.end) for each in (start, end))
    day = f"{start:%Y-%m-%d} "
    return (
        f"at {first}"
        if first == last
        else f"from {first} to {last.removeprefix(day) if first.startswith(day) else last}"
    )


def _named_rows(result: LogResult) -> list[dict[Any, Any]]:
    return [each for each in result.time_spent.to_dict("records") if each["name"] not in (OTHERS, UNNAMED, NOT_FOUND)]


def are_steps(result: LogResult) -> bool:
    return bool((result.time_spent["name"] == result.time_spent["device"]).all())


def saving_sentences(result: LogResult) -> list[str]:
    """What would save the most time. A path that is not found is nothing to speed up, and nor is a lone device."""
    rows = [each for each in _named_rows(result) if each["not_found"] < NEARLY_ALL * each["jobs"]]
    if not rows or (len(result.time_spent) == 1 and are_steps(result)):
        return []
    top, jobs = rows[0], result.time_spent["jobs"].sum()
    name = shorten(_name_of(top, result), 90)
    if len(result.time_spent) == 1:
        return [f"Speed up {name}: it is all of the time, at {duration(top['response_time'])} on average."]
    some = percent(top["jobs"] / jobs) if top["jobs"] >= _FEW * jobs else whole(top["jobs"])
    part = "" if are_steps(result) else f"{some} of the jobs and "
    saving = f"It takes {duration(top['response_time'])} on average; halving that saves {percent(top['share'] / 2)}."
    return [
        f"Speed up {name}: it is {part}{percent(top['share'])} of the time.",
        *[saving] * (top["response_time"] > 0),
        *(f"Next is {shorten(_name_of(each, result), 60)} ({percent(each['share'])})." for each in rows[1:2]),
    ]


def _name_of(row: dict[Any, Any], result: LogResult) -> str:
    is_shared = (result.time_spent["name"] == row["name"]).sum() > 1
    return f"{row['name']} at {row['device']}" if is_shared and row["device"] else row["name"]


def failing_sentences(result: LogResult) -> list[str]:
    """Points out the names whose jobs all fail, or nearly all, and the paths that are never found."""
    rows = sorted(_named_rows(result), key=lambda each: -each["jobs"])
    failing = [(each, (each["failures"] or 0) + each["drops"]) for each in rows]
    missing = [(each, each["not_found"]) for each in rows if each["jobs"] >= _MANY * result.time_spent["jobs"].sum()]
    return [*_always(failing, "fails", "fail"), *_always(missing, "gets a 404", "get a 404")]


def _always(counts: list[tuple[dict[Any, Any], int]], one: str, several: str) -> list[str]:
    counts = [(row, bad) for row, bad in counts if bad >= max(_MIN_JOBS_FAILING, NEARLY_ALL * row["jobs"])]
    if not counts:
        return []
    jobs, bad = sum(row["jobs"] for row, _ in counts), sum(each for _, each in counts)
    names, verb = listing([row["name"] for row, _ in counts], most=3), one if len(counts) == 1 else several
    return [f"{names} {'always' if bad == jobs else 'nearly always'} {verb}: {bad:,} of {count(jobs, 'time')}."]


def spell_sentences(result: LogResult, most: int = _SPELLS_SHOWN) -> list[str]:
    sentences = [_spell_text(result, each) for each in result.slow_spells[:most]]
    more = len(result.slow_spells) - most
    return sentences + [f"There were {count(more, 'lesser spell')} too."] * (more > 1)


def _spell_text(result: LogResult, spell: SlowSpell) -> str:
    is_median = spell.p50 >= CLEARLY_MORE * spell.usual_p50 > 0
    is_median &= 2 * spell.p50 * spell.usual_p95 >= spell.p95 * spell.usual_p50
    what, own, usual = ("median", spell.p50, spell.usual_p50) if is_median else ("p95", spell.p95, spell.usual_p95)
    when = span_text(result, spell.start, spell.end)
    text = f"It was slow {when}: the {what} was {duration(own)}, against {duration(usual)} otherwise"
    if spell.load_ratio is None:
        return f"{text}."
    if spell.with_more_load:
        return f"{text}, with {percent(spell.load_ratio - 1)} more load than around it."
    return f"{text}, though no more jobs came than around it."


def burst_sentences(result: LogResult) -> list[str]:
    if (bursts := result.bursts) is None:
        return []
    largest = bursts.largest
    seconds = (largest.end - largest.start).total_seconds()
    pace = f", and jobs came at {rate(bursts.arrival_rate)} in the rest" if bursts.arrival_rate else ""
    idle = "over 99%" if bursts.idle_share > 0.99 else percent(bursts.idle_share)
    return [
        f"It was idle for {idle} of the time{pace}.",
        f"The largest burst brought {count(largest.jobs, 'job')} in {duration(seconds)}, "
        f"{span_text(result, largest.start, largest.start)}.",
    ]


def time_spent_cells(result: LogResult, longest: int = 160) -> list[dict[str, str]]:
    """No rows, where all jobs go by the name of their one device."""
    table = result.time_spent
    if len(table) == 1 and are_steps(result):
        return []
    return [
        {
            "name": shorten(_name_of(row, result), longest),
            "share": percent(row["share"]),
            "width": f"{row['share']:.1%}",
            "jobs": whole(row["jobs"]),
            "response_time": duration(row["response_time"]),
            "p95": duration(row["p95"]),
            "failures": UNKNOWN if row["failures"] is None else whole(row["failures"]),
            "drops": whole(row["drops"]),
            "not_found": whole(row["not_found"]),
        }
        for row in table.to_dict("records")
    ]
