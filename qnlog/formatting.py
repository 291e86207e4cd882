"""Numbers, times and names as people read them."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime, timedelta, tzinfo
from numbers import Integral
from os.path import commonprefix

_CONTROL_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_SECONDS_IN = {"days": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
UNKNOWN = "unknown"
_usual_rate: ContextVar[float | None] = ContextVar("usual_rate", default=None)


def known(value: float | None) -> float | None:
    """None in place of NaN."""
    return None if value is None or math.isnan(value) else float(value)


def number(value: float | None) -> str:
    """Three significant digits, without an exponent."""
    if (value := known(value)) is None:
        return UNKNOWN
    if abs(value) >= 100 or value == 0:
        return f"{value:,.0f}"
    decimals = 2 - math.floor(math.log10(abs(value)))
    return f"{value:.{decimals}f}".rstrip("0").rstrip(".")


def whole(value: float) -> str:
    return f"{value:,}" if isinstance(value, Integral) else UNKNOWN


def percent(share: float | None) -> str:
    if (share := known(share)) is None:
        return UNKNOWN
    if 0 < share < 0.0005:
        return "<0.1%"
    return f"{share:.1%}".replace(".0%", "%") if abs(share) < 0.095 else f"{share:,.0%}"


def duration_unit(seconds: float) -> tuple[str, float]:
    """The unit that suits a duration, and the seconds in it."""
    for unit, size in _SECONDS_IN.items():
        # What rounds to 1,000 ms is a second.
        if abs(seconds) >= (2 * size if size > 1 else 0.9995 * size):
            return unit, size
    return ("µs", 1e-6) if seconds else ("s", 1.0)


def duration(seconds: float | None) -> str:
    if (seconds := known(seconds)) is None:
        return UNKNOWN
    unit, size = duration_unit(seconds)
    return f"{number(seconds / size)} {unit}"


@contextmanager
def rates_like(per_second: float | None) -> Iterator[None]:
    """Within it, every rate has the unit that suits this one, so that a report keeps to one."""
    token = _usual_rate.set(known(per_second))
    try:
        yield
    finally:
        _usual_rate.reset(token)


def rate_unit(per_second: float) -> tuple[str, float]:
    """The unit that suits a rate, and the seconds in it."""
    per_second = _usual_rate.get() or per_second
    for unit, size in (("s", 1.0), ("min", 60.0), ("h", 3600.0)):
        if per_second * size >= 0.5 or per_second == 0:
            return unit, size
    return "day", 86400.0


def rate(per_second: float | None, like: float | None = None) -> str:
    """A rate; `like` picks the unit, so that rates shown together compare."""
    if (per_second := known(per_second)) is None:
        return UNKNOWN
    unit, size = rate_unit(like or per_second)
    return f"{number(per_second * size)}/{unit}"


def count(amount: float, noun: str) -> str:
    return f"{amount:,.0f} {noun}{'' if round(amount) == 1 else 's'}"


def listing(names: Sequence[str], most: int = 4, last: str = "and", longest: int = 48) -> str:
    shown = [shorten(name, longest) for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else "".join(shown)


def same_name(name: str) -> str:
    """One spelling for a name, whether its accents were saved joined or apart."""
    return unicodedata.normalize("NFC", name)


def printable(text: str) -> str:
    """Text with control characters spelled out, so that a log cannot drive a terminal."""
    return _CONTROL_CHARACTERS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def shorten(text: str, most: int = 48) -> str:
    """Printable text cut in the middle, since names often differ only at their ends."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most - most // 2 - 1) :]}"


def told_apart(names: Sequence[str], most: int) -> dict[str, str]:
    """Each name shortened. Those that would come out alike are cut around the place where they differ."""
    alike = defaultdict(list)
    for name in names:
        alike[shorten(name, most)].append(name)
    shown = {}
    for short, own in alike.items():
        shared = len(commonprefix(own))  # noqa: RUF071 (these are no paths)
        for name in own:
            first = max(min(shared, len(name) - most + 1), 0)
            part = printable(name[first:])
            shown[name] = short if len(own) == 1 else f"…{part if len(part) < most else part[: most - 2] + '…'}"
    return {name: shown[name] for name in names}


def to_datetime(time: int, zone: tzinfo) -> datetime:
    return (_EPOCH + timedelta(microseconds=time // 1000)).astimezone(zone)


def is_within_a_day(start: datetime, end: datetime) -> bool:
    return start.date() >= (end - timedelta(microseconds=1)).date()


def instant(moment: datetime, period_start: datetime, period_end: datetime, with_seconds: bool = False) -> str:
    """A moment, with as much of the date and the seconds as its period calls for."""
    seconds = (period_end - period_start).total_seconds()
    date = "" if is_within_a_day(period_start, period_end) else f"{moment:%Y-%m-%d} "
    if not date and moment.date() > period_start.date():
        return "24:00"
    if seconds < 60:
        return f"{date}{moment:%H:%M:%S}.{moment.microsecond // 1000:03d}"
    return (
        f"{date}{moment:%H:%M:%S}" if (with_seconds or moment.second) and seconds < 86400 else f"{date}{moment:%H:%M}"
    )
