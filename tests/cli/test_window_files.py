"""The table of windows as a file, which is written without pandas and must be what pandas would write."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import qnlog

# One device has no jobs in the second window, and the times need all nine decimals.
LOG = """device,arrival,completion
"db, main",2026-03-29T00:58:00.000000001Z,2026-03-29T00:58:02Z
web,2026-03-29T00:58:01Z,2026-03-29T00:58:04Z
web,2026-03-29T01:00:30Z,2026-03-29T01:00:31.250000Z
"""
MEASURE = """
import sys
from qnlog.cli import main
main(["measure", "log.csv", "--window", "1m", "--out", sys.argv[1]], standalone_mode=False)
sys.exit("pandas" in sys.modules)
"""


@pytest.mark.skipif(pa.__version__.startswith("17."), reason="Arrow 17 looks for pandas again for every array")
@pytest.mark.parametrize("name", ["windows.csv", "windows.parquet"])
def test_measuring_to_a_file_does_not_load_pandas(name, write):
    write(LOG.encode(), "log.csv")
    subprocess.run([sys.executable, "-c", MEASURE, name], check=True)
    assert len(pd.read_csv(name) if name.endswith("csv") else pd.read_parquet(name)) == 6


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin"])
def test_the_files_hold_the_table_of_the_analysis(zone, write, cli):
    windows = qnlog.analyze(log := write(LOG.encode(), "log.csv"), window="1m", tz=zone).windows
    for name in ("windows.csv", "windows.parquet"):
        cli("measure", log, "--window", "1m", "--tz", zone, "--out", name)
    # Older releases of Arrow and pandas take a zone from different libraries.
    stored = pd.read_parquet("windows.parquet")
    assert stored.dtypes.astype(str).equals(windows.dtypes.astype(str))
    pd.testing.assert_frame_equal(stored.astype(windows.dtypes), windows)
    times = {column: windows[column].map(pd.Timestamp.isoformat) for column in ("window_start", "window_end")}
    assert Path("windows.csv").read_text() == windows.assign(**times).to_csv(index=False, lineterminator="\n")
