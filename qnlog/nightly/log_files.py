"""The log files that may hold a day, found without reading those that cannot."""

import hashlib
import json
import re
import tempfile
from bisect import bisect_left
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

from qnlog.errors import QnlogError
from qnlog.ingest.files.storage import open_bytes, size_and_time
from qnlog.ingest.read.sources import open_tables, unreadable
from qnlog.ingest.read.time_range import time_range
from qnlog.options import Options
from qnlog.version import __version__

CACHE_SCHEMA = 1
_DATE_IN_PATH = re.compile(r"(?<!\d)((?:19|20)\d\d)(?:[-_./]|/month=)?([01]\d)(?:[-_./]|/day=)?([0-3]\d)")
# A name's date may be in another zone, or be the day after what the file holds.
_SLACK = timedelta(days=1)
Range = tuple[int, int]


@dataclass
class Chosen:
    """`ranges` is None for a file that can be read only beside the others."""

    ranges: dict[str, Range | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class LogFiles:
    """Remembers each file's time range by its content, so that rotating it to a new name costs nothing."""

    def __init__(self, files: list[str], options: Options, cache: Path) -> None:
        self._files, self._options, self.are_expected = files, options, bool(files)
        self._dates = {file: found for file in files if (found := _date_in(file))}
        self._siblings: dict[str, list[date]] = defaultdict(list)
        for file, day in sorted(self._dates.items(), key=lambda item: item[1]):
            self._siblings[_pattern_of(file)].append(day)
        how = (options.zone, options.day_first, options.format, options.log_format, options.encoding, options.columns)
        self._reading = hashlib.sha256(
            repr(
                (__version__, *map(str, how), options.keep, options.skip, options.units, options.time_formats)
            ).encode()
        ).hexdigest()
        self._remembered = _load(cache, self._reading)
        self._used: dict[str, Range | None] = {}

    def choose(self, day: date, interval: Range, margin: timedelta) -> Chosen:
        chosen = Chosen()
        for file in self._files:
            if not self._may_hold(file, day - margin - _SLACK, day + margin + 2 * _SLACK):
                continue
            try:
                found = self._range_of(file)
            except FileNotFoundError:
                raise QnlogError(
                    f"{file} was moved while it was being read. Run again once rotation is over."
                ) from None
            except _NeedsOthers:
                if not self._is_far(file, day, interval):
                    chosen.ranges[file] = None
            except QnlogError as error:
                if self._dates.get(file) == day:
                    raise
                if not self._is_far(file, day, interval):
                    chosen.warnings.append(f"A file was left out, and may hold part of this day: {error}")
            else:
                if found and found[0] < interval[1] and found[1] >= interval[0]:
                    chosen.ranges[file] = found
        return chosen

    def cache_text(self) -> str:
        return json.dumps({"schema": CACHE_SCHEMA, "reading": self._reading, "ranges": self._used})

    def _may_hold(self, file: str, first: date, last: date) -> bool:
        """A name's date may mark either end of a file of any length, so only its neighbors' dates bound it."""
        if (own := self._dates.get(file)) is None:
            return True
        dates = self._siblings[_pattern_of(file)]
        before, after = bisect_left(dates, own), bisect_left(dates, own + timedelta(days=1))
        return (before == 0 or dates[before - 1] <= last) and (after == len(dates) or dates[after] >= first)

    def _is_far(self, file: str, day: date, interval: Range) -> bool:
        if file in self._dates:
            return abs(self._dates[file] - day) > 2 * _SLACK
        return size_and_time(file)[1] < interval[0]

    def _range_of(self, file: str) -> Range | None:
        try:
            size, changed = size_and_time(file)
            with open_bytes(file) as opened:
                key = f"{size} {changed} {hashlib.sha256(opened.read(4096)).hexdigest()[:16]}"
        except FileNotFoundError:
            raise
        except OSError as error:
            raise unreadable(file, error) from error
        if key not in self._remembered:
            self._remembered[key] = self._measure(file) if size else None
        self._used[key] = self._remembered[key]
        return self._used[key]

    def _measure(self, file: str) -> Range | None:
        with tempfile.TemporaryDirectory(prefix="qnlog-") as scratch:
            tables, _ = open_tables(file, Path(scratch), self._options, may_be_empty=True)
            try:
                return time_range(tables[0], self._options) if tables else None
            except QnlogError as error:
                raise _NeedsOthers from error


class _NeedsOthers(Exception):
    """The file opens, but may lack a header that another has. If it is really at fault, the analysis will say how."""


def _date_in(file: str) -> date | None:
    for found in reversed(list(_DATE_IN_PATH.finditer(Path(file).as_posix()))):
        with suppress(ValueError):
            return date(*map(int, found.groups()))
    return None


def _pattern_of(file: str) -> str:
    return re.sub(r"\d+|\.(gz|bz2|zst)$", "", file)


def _load(cache: Path, reading: str) -> dict[str, Range | None]:
    """It only saves time, so one that is damaged or out of date is dropped."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        content = json.loads(cache.read_text(encoding="utf-8"))
        if (content["schema"], content["reading"]) == (CACHE_SCHEMA, reading):
            return {key: each and (int(each[0]), int(each[1])) for key, each in content["ranges"].items()}
    return {}
