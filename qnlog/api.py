"""`qnlog.analyze`."""

import os
from collections.abc import Iterable, Mapping

import pandas as pd
import pyarrow as pa

from qnlog.options import DEFAULT_TOLERANCE, Duration, Instant, make_options
from qnlog.results import Analysis
from qnlog.study import Study

PathLike = str | os.PathLike[str]


def analyze(
    logs: "PathLike | Iterable[PathLike] | pd.DataFrame | pa.Table",
    *,
    window: Duration | None = None,
    start: Instant | None = None,
    end: Instant | None = None,
    tz: str = "UTC",
    day_first: bool | None = None,
    map: Mapping[str, str] | None = None,
    servers: Mapping[str, int] | None = None,
    delay: str | Iterable[str] = (),
    reference: str | None = None,
    users: int | None = None,
    think: Duration | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    what_if: str | Iterable[str] = (),
) -> Analysis:
    """Measures a log, checks flow balance, and finds the bottleneck and what-ifs.

    `logs` is a file, folder or glob, a list of them, a DataFrame or an Arrow table. The keywords are the command
    line's options, with `start` and `end` for `--from` and `--to`. A duration is seconds, a timedelta or text such as
    "5m". Raises `QnlogError` for input that cannot be used.
    """
    keywords = dict(locals())
    return Study(keywords.pop("logs"), make_options(**keywords)).analysis()
