"""What an unattended run must survive, on real processes."""

import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from tests.support.nights import configure, day_of, log_day, report_of, snapshot, visits

resource = pytest.importorskip("resource")

# As in the tests that run in this process.
WITH_PLAIN_PAGES = """
from qnlog.cli import main
from qnlog.report import page

page.charts_of = lambda _: {"own_charts": [], "behavior_charts": [], "trial_charts": [], "modelled_charts": []}
page.panel_data = lambda _: None
"""
# Forks a run for each point at which one is about to change a file, and kills it there.
KILLED_AT_EACH_STEP = f"""
import itertools, os, shutil, signal, sys
import llvmlite.binding, scipy.special
import qnlog.nightly.run
from qnlog.nightly import index
{WITH_PLAIN_PAGES}
index._trends = lambda *_: []
for step in itertools.count():
    shutil.copytree("reports", f"at{{step}}/reports")
    shutil.copytree("logs", f"at{{step}}/logs")
    shutil.copy("qnlog.toml", f"at{{step}}")
    if not (child := os.fork()):
        os.chdir(f"at{{step}}")
        steps = itertools.count()

        def dying(change):
            return lambda *arguments, **keywords: (
                os.kill(os.getpid(), signal.SIGKILL) if next(steps) == step else change(*arguments, **keywords)
            )

        os.fsync, os.rename, os.replace = map(dying, (os.fsync, os.rename, os.replace))
        try:
            main(sys.argv[1:])
        finally:
            os._exit(0)
    if not os.WIFSIGNALED(os.waitpid(child, 0)[1]):
        break
"""


def nightly(day, **keywords):
    command = [sys.executable, "-c", WITH_PLAIN_PAGES + "main()", "nightly", "--date", str(day_of(day)), "--quiet"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **keywords)


def finished(process):
    output = process.communicate(timeout=200)[0]
    return process.returncode, output


@pytest.fixture
def one_night_done(cli):
    configure()
    for number in range(3):
        log_day(number)
    assert cli("nightly", "--date", day_of(0)).exit_code == 0
    return snapshot(f"reports/{day_of(0)}")


def assert_all_is_whole():
    assert all(
        path.read_text().rstrip().endswith("</html>")
        for path in [Path("reports/index.html"), *Path("reports").glob("2*/report.html")]
    )
    for folder in Path("reports").glob("2*"):
        assert json.loads((folder / "report.json").read_text())["day"] == folder.name
        assert (folder / "windows.parquet").read_bytes().endswith(b"PAR1")


@pytest.mark.parametrize("day", [1, 0], ids=["a new day", "a rerun"])
def test_kill_9_at_every_step(one_night_done, cli, monkeypatch, day):
    subprocess.run([sys.executable, "-c", KILLED_AT_EACH_STEP, "nightly", "--date", str(day_of(day))], check=True)
    folders = sorted(Path.cwd().glob("at*"), key=lambda folder: int(folder.name[2:]))
    assert len(folders) > 10
    for step, folder in enumerate(folders):
        monkeypatch.chdir(folder)
        assert_all_is_whole()
        assert day == 0 or snapshot(f"reports/{day_of(0)}") == one_night_done
        if step % 6 == 2:
            assert cli("nightly", "--date", day_of(day)).exit_code == 0
            assert str(day_of(day)) in Path("reports/index.html").read_text()
            assert not list(Path("reports").glob(".qnlog-unfinished*"))


def test_a_full_disk(one_night_done):
    """A limit on the size of files fails a write partway, as a full disk does, and needs no root."""

    def little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    index = Path("reports/index.html").read_bytes()
    status, output = finished(nightly(1, preexec_fn=little_room))
    assert (status, "cannot be written" in output, output.count("\n")) == (2, True, 1)
    assert (snapshot(f"reports/{day_of(0)}"), Path("reports/index.html").read_bytes()) == (one_night_done, index)
    assert sorted(path.name for path in Path("reports").glob("[!.]*")) == [str(day_of(0)), "index.html", "metrics.prom"]
    assert finished(nightly(1)) == (0, "")


def test_runs_at_once_a_rerun_and_files_that_are_not_ours(one_night_done, write):
    logs = snapshot("logs")
    theirs = [
        write("mine", name) for name in (f"reports/{day_of(0)}/notes.txt", "reports/.qnlog-unfinished-x/notes.txt")
    ]
    assert [finished(each) for each in [nightly(day) for day in (1, 2, 0)]] == [(0, "")] * 3
    assert_all_is_whole()
    assert all(f"{day_of(day)}/report.html" in Path("reports/index.html").read_text() for day in range(3))
    assert snapshot(f"reports/{day_of(0)}").items() >= one_night_done.items()
    assert (snapshot("logs"), [Path(name).read_text() for name in theirs]) == (logs, ["mine"] * 2)


def test_a_log_that_is_still_being_written(write):
    configure()
    log = Path(write(visits(day_of(0), 86_400 + 3600).to_csv(index=False), "logs/app.csv"))
    write(b"PAR1 with no footer yet", f"logs/more-{day_of(5)}.parquet")
    more, stop = (
        visits(f"{day_of(1)}T01:00", 20_000, gap=1).to_csv(index=False, header=False).encode(),
        threading.Event(),
    )

    def append():
        with log.open("ab", buffering=0) as file:
            for at in range(0, len(more), 37):
                file.write(more[at : at + 37])
                if stop.wait(0.001):
                    return

    writer = threading.Thread(target=append)
    writer.start()
    try:
        assert finished(nightly(0)) == (0, "")
    finally:
        stop.set()
        writer.join()
    assert (report_of(0)["devices"]["db"]["busy_time"], report_of(0)["system"]["completions"]) == (360 * 60, 360)


def test_a_damaged_day_is_named_and_skipped(one_night_done, write):
    for number, content in enumerate(("{", "[]", '{"schema": 1}', '{"schema": 99}'), -4):
        write(content, f"reports/{day_of(number)}/report.json")
    Path(f"reports/{day_of(-5)}").mkdir()
    status, output = finished(nightly(1))
    assert (status, [str(day_of(number)) in output for number in range(-5, 1)]) == (0, [True] * 5 + [False])
    assert report_of(1)["comparison"]["against"] == [str(day_of(0))]
    assert str(day_of(-4)) in Path("reports/index.html").read_text()
