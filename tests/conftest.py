import gc
import json
import textwrap
from functools import partial
from pathlib import Path

import pytest
from click.testing import CliRunner

from qnlog.cli import main
from tests.support.paths import ROOT


def pytest_collection_finish():
    """The collector would otherwise walk all the libraries' objects again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def small_panels(monkeypatch):
    """Most tests that write a page never look at its sliders. Those that do leave this fixture out."""
    monkeypatch.setattr("qnlog.forecast.ask.sliders.REPLAY_BUDGET", 0)
    monkeypatch.setattr("qnlog.forecast.ask.sliders.SOLVER_BUDGET", 40_000)


@pytest.fixture(autouse=True)
def short_replays(monkeypatch, request):
    """Tests of reading and measuring get what-ifs with every report, and need no precision in their percentiles."""
    if request.path.is_relative_to(ROOT / "tests" / "ingest") or request.path.parent.name in ("measure", "checks"):
        monkeypatch.setattr("qnlog.forecast.methods.changed_replay._MAX_REPEATS", 1)
        monkeypatch.setattr("qnlog.forecast.methods.call_runs._MAX_LAPS", 1)


@pytest.fixture
def write():
    def write_file(content, name="log.csv"):
        path = Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else textwrap.dedent(content).lstrip("\n").encode())
        return name

    return write_file


@pytest.fixture
def cli():
    return lambda *words, **keywords: CliRunner().invoke(main, list(map(str, words)), **keywords)


@pytest.fixture
def json_of(cli):
    def run(*words, **keywords):
        result = cli(*words, "--json", **keywords)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


@pytest.fixture
def report(json_of):
    return partial(json_of, "report")


@pytest.fixture
def samples():
    return ROOT / "sample_logs"


@pytest.fixture
def public_logs():
    folder = ROOT.parent / "shared" / "logs" / "public"
    if not folder.is_dir():
        pytest.skip("the public logs are not beside this checkout")
    return folder


@pytest.fixture
def shrink(monkeypatch):
    """Makes a small log take the paths of a large one."""

    def set_sizes(rows):
        monkeypatch.setattr("qnlog.ingest.table.raw_table.ROWS_PER_BATCH", rows)
        monkeypatch.setattr("qnlog.ingest.files.line_marks.BYTES_PER_BLOCK", 40 * rows)
        monkeypatch.setattr("qnlog.engine.ordering.ROWS_PER_CHUNK", rows)
        monkeypatch.setattr("qnlog.engine.cluster.Cluster.task_scale", 1)
        monkeypatch.setattr("qnlog.engine.spool.BYTES_IN_MEMORY", 10 * rows)

    return set_sizes
