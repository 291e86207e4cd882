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
    """What would save the most time. Nothing, where all jobs go by one name."""
    if len(result.time_spent) < 2 or not (rows := _named_rows(result)):
        return []
    top, jobs = rows[0], result.time_spent["jobs"].sum()
    name = shorten(top["name"], 60)
    if result.time_spent["name"].tolist().count(top["name"]) > 1:
        name += f" at {shorten(top['device'] or '', 24)}"
    part = "" if are_steps(result) else f"{percent(top['jobs'] / jobs)} of the jobs and "
    sentences = [
        f"Speed up {name}: it is {part}{percent(top['share'])} of the time.",
        f"It takes {duration(top['response_time'])} on average, and halving that would save {percent(top['share'] / 2)}"
        " of all the time.",
    ]
    if not top["response_time"] > 0:
        return sentences[:1]
    if rest := [f"{shorten(each['name'], 40)} ({percent(each['share'])})" for each in rows[1:2]]:
        sentences.append(f"Next is {rest[0]}.")
    return sentences


def failing_sentences(result: LogResult) -> list[str]:
    """Points out the names whose jobs all fail, or nearly all."""
    failing = [
        each
        for each in _named_rows(result)
        if each["jobs"] >= _MIN_JOBS_FAILING and (each["failures"] or 0) + each["drops"] >= NEARLY_ALL * each["jobs"]
    ]
    if not failing:
        return []
    failing.sort(key=lambda each: -each["jobs"])
    jobs, failed = (
        sum(each["jobs"] for each in failing),
        sum((each["failures"] or 0) + each["drops"] for each in failing),
    )
    names, verb = listing([each["name"] for each in failing], most=3), "fails" if len(failing) == 1 else "fail"
    return [f"{names} {'always' if failed == jobs else 'nearly always'} {verb}: {failed:,} of {count(jobs, 'time')}."]


def spell_sentences(result: LogResult, most: int = _SPELLS_SHOWN) -> list[str]:
    sentences = [_spell_text(result, each) for each in result.slow_spells[:most]]
    more = len(result.slow_spells) - most
    return sentences + [f"There were {count(more, 'lesser spell')} too."] * (more > 1)


def _spell_text(result: LogResult, spell: SlowSpell) -> str:
    is_median = spell.p50 >= CLEARLY_MORE * spell.usual_p50 > 0
    what, own, usual = ("median", spell.p50, spell.usual_p50) if is_median else ("p95", spell.p95, spell.usual_p95)
    when = span_text(result, spell.start, spell.end)
    text = f"It was slow {when}: the {what} was {duration(own)}, against {duration(usual)} otherwise"
    if spell.load_ratio is None:
        return f"{text}."
    if spell.with_more_load:
        return f"{text}, with {percent(spell.load_ratio - 1)} more load than around it."
    return f"{text}, with no more load than around it."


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
    shows_devices = table["name"].duplicated().any()
    return [
        {
            "name": shorten(
                f"{row['name']} at {row['device']}" if shows_devices and row["device"] else row["name"], longest
            ),
            "share": percent(row["share"]),
            "width": f"{row['share']:.1%}",
            "jobs": whole(row["jobs"]),
            "response_time": duration(row["response_time"]),
            "p95": duration(row["p95"]),
            "failures": UNKNOWN if row["failures"] is None else whole(row["failures"]),
            "drops": whole(row["drops"]),
        }
        for row in table.to_dict("records")
    ]
