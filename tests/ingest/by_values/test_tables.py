"""Tables whose names are foreign, meaningless or misleading, so that their values must decide."""

import re
import shlex
import tomllib
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import qnlog
from tests.support.assertions import assert_trouble, said
from tests.support.jobs import BEGIN, assert_is_of_the_jobs, jobs, lines

START, END = "{j.start:%Y-%m-%d %H:%M:%S.%f}", "{j.end:%Y-%m-%d %H:%M:%S.%f}"
TABLES = {
    "no meaning": ("a,b,c", f"{{j.number}},{END},{START}"),
    "a title and two rows of names": ("Export,,\n,Values,Values\na,b,c", f"{{j.number}},{END},{START}"),
    "no header": ("", f"{{j.number}},{START},{END}"),
    "another language": ("Nr;Zeitpunkt;Dauer (ms)", f"{{j.number}};{END};{{j.ms}}"),
    "units in the values": ("x,y,z", f"{END},{{j.go}},{{j.number}}"),
    "only the order of the rows": ("x,y", f"{START},{{j.ms}}"),
    "a text called completion": ("timestamp,completion,latency_ms", f"{END},hello there,{{j.ms}}"),
    "a name called an id": ("task_id,start,end", f"task_{{j.status}},{START},{END}"),
    "a plan beside the facts": ("opened,due,resolved_on", f"{START},2027-01-01 00:{{j.start:%M:%S}},{END}"),
    "a time of storing": ("stored,logged,took_ms", f"2026-03-14 11:{{j.end:%M:%S}},{END},{{j.ms}}"),
    "a whole beside its parts": ("at,dns_ms,all_ms,wait_ms", f"{END},1.{{j.number}},{{j.ms}},2.{{j.number}}"),
    "two dates and two clocks": (
        "from day,from clock,to day,to clock",
        "{j.start:%d/%m/%Y},{j.start:%H:%M:%S.%f},{j.end:%d/%m/%Y},{j.end:%H:%M:%S.%f}",
    ),
    "clocks with no date": ("in,out", "{j.start:%H:%M:%S.%f},{j.end:%H:%M:%S.%f}"),
    "microsecond stamps": ("startTime,duration", "{j.start:%s%f},{j.ms}000"),
    "whole numbers beside a status": ("start_time,latency,status", f"{START},{{j.ms}},{{j.status}}"),
    "a message beside a start": ("started_at,message", f"{START},the job was done in {{j.ms}} ms"),
    "a length in a message": ("time,host,message", f"{END},a,the job was done in {{j.ms}} ms"),
}


def table(kind):
    header, row = TABLES[kind]
    return f"{header}\n{lines(row)}".lstrip()


@pytest.mark.parametrize("kind", TABLES)
def test_the_values_choose_the_roles_and_the_unit(write, kind):
    assert_is_of_the_jobs(qnlog.analyze(write(table(kind))))


@pytest.mark.parametrize("kind", ["no meaning", "only the order of the rows", "a length in a message"])
def test_a_guess_is_on_the_first_screen_until_init_pins_it(cli, report, write, kind):
    assert "By the values" in cli("report", write(table(kind))).stdout
    assert cli("init", "log.csv").exit_code == 0
    assert len(tomllib.loads(Path("qnlog.toml").read_text())["map"]) == 2
    pinned = report("--config", "qnlog.toml")
    assert (pinned["input"]["assumed_roles"], pinned["input"]["assumed_units"]) == ([], [])
    assert pinned["system"] == report("log.csv")["system"]


def test_a_night_that_is_read_otherwise_says_so(cli, write):
    write('logs = ["*.csv"]', "qnlog.toml")
    for day, header in ((14, "a,b,c"), (15, "a,b,c"), (16, "a,c,b")):
        rows = lines(TABLES["no meaning"][1]).replace("03-14", f"03-{day}")
        write(f"{header}\n{rows}", f"2026-03-{day}.csv")
        result = cli("nightly", "--date", f"2026-03-{day}")
        assert ("read otherwise than for 2026-03-15" in " ".join(result.output.split())) == (day == 16)


def at(minutes):
    return [None if each is None else BEGIN + timedelta(minutes=each) for each in minutes]


def test_three_unnamed_times_are_an_arrival_a_start_and_an_end():
    came = np.arange(0, 300, 10.0)
    log = pd.DataFrame({"p": at(came + 5 + came % 3), "q": at(came), "r": at(came + 2)})
    assert qnlog.analyze(log).devices["wait"].tolist() == [120]
    # Of two times in between, neither is known to be the start.
    found = qnlog.analyze(log.assign(s=at(came + 1)))
    assert (set(found.input.files[0].columns), found.system.response_time) == ({"arrival", "completion"}, 360)


def test_bare_numbers_that_rise_together_are_times():
    came = np.cumsum(np.tile([7.0, 13.0], 50))
    assert qnlog.analyze(pd.DataFrame({"u": came + np.tile([1, 3], 50), "v": came})).system.response_time == 2


def test_one_beginning_gives_a_response_time_with_a_note(report, write):
    found = report(write("start,end\n0,10\n5,35\n"))
    assert (found["system"]["response_time"], found["devices"]["queue"]["wait"]) == (20, None)
    assert "any earlier wait is not logged" in said(found)


@pytest.mark.parametrize("never", ["", "1970-01-01T00:00:00Z", "0001-01-01T00:00:00Z", "0000-00-00 00:00:00"])
def test_a_ticket_that_is_not_closed_is_still_in_the_system(report, write, never):
    opened, closed = at(range(0, 1000, 10)), at(range(5, 1005, 10))
    rows = (
        f"{a:%FT%TZ},{never if n % 10 == 0 else f'{b:%FT%TZ}'}\n"
        for n, (a, b) in enumerate(zip(opened, closed, strict=True))
    )
    found = report(write("created_at,closed_at\n" + "".join(rows)))
    assert (found["devices"]["queue"]["arrivals"], found["system"]["completions"]) == (100, 90)
    assert (found["system"]["response_time"], found["input"]["rows_set_aside"]) == (300, {})
    assert "still open" in said(found)
    assert "missing" not in said(found)


@pytest.mark.parametrize(("name", "served", "not_served"), [("Answered (Y/N)", "Y", "N"), ("abandoned", "0", "1")])
def test_an_unanswered_call_is_a_drop(report, write, name, served, not_served):
    rows = f"0,{served},1,5\n2,{not_served},,\n9,{served},3,5\n"
    queue = report(write(f"arrival,{name},wait,service_time\n{rows}"))["devices"]["queue"]
    assert (queue["completions"], queue["drops"], queue["wait"]) == (2, 1, 2)


def steps_of_cases():
    """Each case is taken in for a minute, waits 3, is checked for 2, waits 4, and is paid in 1 or 3."""
    rows = [
        (f"c{case}", step, f"{step} {case % 2}", 20 * case + begin, 20 * case + end)
        for case in range(40)
        for step, begin, end in (("take", 0, 1), ("check", 4, 6), ("pay", 10, 11 + 2 * (case % 2)))
    ]
    log = pd.DataFrame(rows, columns=["case", "activity", "resource", "start", "end"])
    return log.assign(start=at(log["start"]), end=at(log["end"]))


def as_events(log):
    return log.melt(["case", "activity"], ["start", "end"], "event", "time")


@pytest.mark.parametrize(
    "shape", [lambda log: log, lambda log: log.drop(columns="resource").set_axis(list("klmn"), axis=1), as_events]
)
def test_a_case_waits_between_its_steps(shape):
    found = qnlog.analyze(shape(steps_of_cases()))
    assert (found.system.completions, found.system.response_time) == (40, 12 * 60)
    assert found.devices["wait"].dropna().to_dict() == {"check": 180, "pay": 240}


def test_one_stamp_a_step_gives_a_cases_time():
    found = qnlog.analyze(steps_of_cases()[["end", "case", "activity"]].set_axis(["Wann", "Nummer", "Was"], axis=1))
    assert (found.system.completions, found.system.response_time) == (40, 11 * 60)
    assert found.devices["response_time"].to_dict() == {"take": 0, "check": 300, "pay": 360}


def test_a_step_that_overlaps_another_did_not_wait(report, write):
    found = report(write("case,activity,start,end\n1,a,0,10\n1,b,2,4\n1,c,12,13\n"))
    assert [found["devices"][name]["wait"] for name in "bc"] == [0, 2]


def test_a_size_is_used_if_its_name_hints_at_it_and_else_pointed_out(report, write):
    rows = "".join(f"{10 * n},{10 * n},{10 * n + 5},{2 ** (n % 4)}\n" for n in range(20))
    assert report(write("arrival,start,end,number_of_resources\n" + rows))["devices"]["queue"]["busy_time"] == 375
    assert "--map size=width" in said(report(write("arrival,start,end,width\n" + rows)))


def test_a_later_end_and_an_outcome_are_pointed_out():
    came = np.arange(0, 300, 10.0)
    log = pd.DataFrame(
        {"created": at(came), "done": at(came + 2), "shipped": at(came + 5), "why": ["ok", "cancelled"] * 15}
    )
    warnings = " ".join(qnlog.analyze(log).warnings)
    assert "--map completion=shipped" in warnings
    assert "--map outcome=why" in warnings


def test_one_time_in_two_zones_is_no_job(cli, write):
    rows = "".join(f"{job.start.timestamp():.1f},{job.start + timedelta(hours=1):%F %T}\n" for job in jobs())
    assert_trouble(cli("report", write("a,b\n" + rows)), "no column is known to give a second time")


def test_rows_with_ids_of_their_own_are_jobs_at_whichever_device():
    came = np.arange(0, 300, 10.0)
    log = pd.DataFrame(
        {"incident_id": range(30), "service": ["a", "b", "b"] * 10, "created": at(came), "closed": at(came + 2)}
    )
    found = qnlog.analyze(log).system
    assert (found.completions, found.response_time) == (30, 120)


def test_no_device_is_guessed_beside_columns_that_were_given_by_position(report, write):
    log = write(lines(f"{START},{END},host{{j.status}}"))
    assert list(report(log)["devices"]) == ["host200", "host500"]
    assert list(report(log, "--map", "arrival=1", "--map", "completion=2")["devices"]) == ["queue"]


def test_rows_that_are_not_timed_are_pointed_out(report, write):
    rows = "".join(f"{job.iso},{job.path[:4]},{job.ms * (job.path == '/')}\n" for job in jobs())
    assert "--keep kind=" in said(report(write("time,kind,latency_ms\n" + rows)))


def test_days_of_one_month_settle_which_comes_first(report, write):
    rows = "".join(f"{day}/9/2026 10:00:00,5\n" for day in (1, 2, 3))
    assert report(write("arrival,duration_s\n" + rows))["period"]["start"] == "2026-09-01T10:00:00+00:00"


def test_days_are_counted_where_a_clock_goes_back(report, write):
    found = report(write("arrival,completion\n09:00,09:10\n23:55,00:05\n09:00,09:10\n"))
    assert (found["system"]["response_time"], found["period"]["seconds"]) == (600, 86400 + 600)


def test_shuffled_clocks_with_no_date_are_refused(cli, write):
    rows = "".join(f"{minute // 60:02}{minute % 60:02},5\n" for minute in np.random.default_rng(0).permutation(1440))
    assert_trouble(cli("report", write("arrival,duration_min\n" + rows)), "no date")


def test_dates_of_fourteen_digits_are_no_epoch(report, write):
    found = report(write("arrival,completion\n20260314095950,20260314100010\n"))
    assert (found["system"]["response_time"], found["period"]["start"]) == (20, "2026-03-14T09:59:50+00:00")


def test_means_for_each_minute_are_no_jobs(cli, json_of, write):
    rows = "".join(f"{each:%FT%TZ},{n % 7},{n % 5}\n" for n, each in enumerate(at(range(60))))
    log = write("time,latency_ms,rps\n" + rows)
    assert json_of("inspect", log)["input"]["files"][0]["shape"] == "sample"
    assert_trouble(cli("report", log, "--format", "csv"), "fixed step")


def test_a_refusal_gives_whole_commands_that_work(cli, report, write):
    refused = cli(
        "report", write("x,my y\n" + "".join(f"{job.iso},{job.s}\n" for job in jobs()), "a b.csv"), "--tz", "+01:00"
    )
    assert_trouble(refused, '"x" is a time', '"my y" is how long', "400 ms")
    (command,) = re.findall(r"qnlog report (.*)", refused.stderr)
    found = report(*shlex.split(command))
    assert (found["system"]["response_time"], found["period"]["zone"]) == (approx(0.4), "UTC+01:00")


def test_a_refusal_says_when_nothing_worked(cli, write):
    refused = cli("report", write("time,name\n" + "".join(f"{job.iso},n{job.number}\n" for job in jobs())))
    assert_trouble(refused, "No option that qnlog tried")
    assert "qnlog report" not in refused.stderr
