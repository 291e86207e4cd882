"""nginx's `log_format`: as a pattern, and guessed from lines that add fields to the combined format."""

import re
from collections import Counter

from qnlog.errors import QnlogError
from qnlog.ingest.table.filters import literal

COMBINED = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'

_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_SECONDS = r"\d+\.\d{3}"


def _list_of(item: str) -> str:
    """Commas part the servers tried, and colons the groups after an internal redirect."""
    return rf"(?:{item})(?:(?:, | : )(?:{item}))*"


_PATTERNS = {
    "time_local": r"\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [+-]\d{4}",
    "time_iso8601": r"\d{4}-\d\d-\d\dT[\d:]+[+-]\d\d:\d\d",
    "msec": _SECONDS,
    "request_time": _SECONDS,
    "status": r"\d{3}",
    "body_bytes_sent": r"\d+|-",
    "remote_addr": r"\S+",
}
_KEY = r'[a-z_]+=|[a-z_]+:(?=["\d-])'
_TOKEN = re.compile(rf'({_KEY})?(?:"((?:[^"\\]|\\.)*)"|\[([^\]]*)\](?!:)|(' + _list_of(r"[^\s,]+") + "))")
_KEYS = {
    "request_time": "rt request_time reqtime requesttime",
    "upstream_response_time": "urt upstream_response_time upstream_time apptime ut",
    "upstream_addr": "ua upstream_addr upstream uaddr",
    "upstream_connect_time": "uct upstream_connect_time",
    "upstream_header_time": "uht upstream_header_time",
    "upstream_status": "us upstream_status",
    "msec": "msec",
}
_VARIABLE_OF_KEY = {key: variable for variable, keys in _KEYS.items() for key in keys.split()}
ADDRESS = r"[\d.]+:\d+|\[[\da-f:.]+\]:\d+|unix:\S+"
_LINES_JUDGED = 1000


def clean_log_format(text: str) -> str:
    """The string itself, from it or from the whole directive as nginx.conf has it."""
    text = text.strip()
    if directive := re.fullmatch(r"(?s)(?:log_format\s+\S+\s+(?:escape=\w+\s+)?(['\"].*?)|('.*'))\s*;?", text):
        parts = re.findall(r"""(?s)'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""", directive[1] or directive[2])
        text = "".join(single + double for single, double in parts)
    text = re.sub(r"""\\([t"'\\])""", lambda escape: "\t" if escape[1] == "t" else escape[1], text)
    if not _VARIABLE.search(text):
        raise QnlogError(f'--log-format "{text}" has no variable. Put it in single quotes, so that the shell keeps $.')
    return text


def pattern_of(log_format: str, is_whole: bool = True) -> str:
    """Anything may come before it, such as a syslog prefix."""
    parts = _VARIABLE.split(clean_log_format(log_format))
    pattern, seen = literal(parts[0]), set()
    for braced, bare, after in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        name = braced or bare
        pattern += f"(?{':' if name in seen else f'P<{name}>'}{_pattern_for(name, after[:1])}){literal(after)}"
        seen.add(name)
    return rf"(?:^|\s){pattern}" + (r"\s*$" if is_whole else "")


def _pattern_for(name: str, next_character: str) -> str:
    if name in _PATTERNS:
        return _PATTERNS[name]
    if next_character == '"':
        return r'(?:[^"\\]|\\.)*'
    if name.startswith("upstream_") and not name.startswith(("upstream_http_", "upstream_cookie_")):
        return _list_of(rf"{_SECONDS}|-|" if name.endswith("_time") else r"[^\s,]*")
    return ".*?"


# A form on under one such part of the lines is a stray.
_RARE_PARTS = 10


def guess_log_format(head: str, name: str) -> str:
    prefix = re.compile(pattern_of(COMBINED, is_whole=False))
    found = filter(None, map(prefix.search, head.splitlines()[:_LINES_JUDGED]))
    tails = [list(_TOKEN.finditer(each.string, each.end())) for each in found]
    if not tails:
        raise QnlogError(f"{name} line 1 does not begin like nginx's combined format. Pass --log-format '$...'.")
    # The longest form, as a log to which $request_time was added begins without it.
    widths = Counter(map(len, tails))
    width = max(
        width for width, lines in widths.items() if lines >= min(len(tails) / _RARE_PARTS, max(widths.values()))
    )
    forms = [[(token[1], token.lastindex) for token in tail] for tail in tails]
    usual = Counter(tuple(form) for form in forms if len(form) == width).most_common(1)[0][0]
    columns = list(zip(*(tail for tail, form in zip(tails, forms, strict=True) if tuple(form) == usual), strict=True))
    values = [[token[token.lastindex or 0] for token in column] for column in columns]
    names = [_variable_for(column[0][1], each) for column, each in zip(columns, values, strict=True)]

    unnamed = [index for index, each in enumerate(names) if each == "time"]
    unnamed.sort(key=lambda index: -sum(map(float, re.findall(_SECONDS, " ".join(values[index])))))
    if "request_time" not in names:
        whole = next((at for at in unnamed if _fit(_SECONDS, values[at])), None)
        if whole is None and values and _fit(r"\d+", values[-1]):
            between = ['"%{Referer}i"', '"%{User-Agent}i"', *["%{other}i"] * len(values)][: len(values) - 1]
            own = " ".join(['%h %l %u %t "%r" %>s %b', *between, "%D"])
            raise QnlogError(
                f"{name} line 1 ends in a whole number, whose unit cannot be told. If it is Apache's %D, in "
                f"microseconds, pass --log-format '{own}'. For milliseconds, end that in %{{ms}}T instead."
            )
        if whole is None:
            raise QnlogError(
                f"{name} line 1 has no $request_time that can be told, and without it nginx logs no durations. "
                "Add $request_time to the log_format, or pass --log-format '$...' if it is there."
            )
        names[whole] = "request_time"
        unnamed.remove(whole)
    if unnamed and "upstream_response_time" not in names:
        names[unnamed[0]] = "upstream_response_time"

    log_format, reached = COMBINED, prefix.search(columns[0][0].string).end()  # type: ignore[union-attr]
    for index, ((token, *_), variable) in enumerate(zip(columns, names, strict=True)):
        agent = ("http_referer", "http_user_agent")[index] if index < 2 and token[2] is not None else None
        variable = variable if variable not in (None, "time") else agent or f"field{index + 1}"
        begin, end = token.span(token.lastindex or 0)
        log_format += f"{token.string[reached:begin]}${variable}"
        reached = end
    return log_format + token.string[reached:].rstrip()


# A field keeps its form on all lines but a few broken ones.
_SHARE_FITTING = 0.98


def _fit(pattern: str, values: list[str]) -> bool:
    return sum(map(bool, map(re.compile(pattern).fullmatch, values))) > _SHARE_FITTING * len(values)


def _variable_for(key: str | None, values: list[str]) -> str | None:
    """`time` for seconds that could be any of the timers."""
    if key and (variable := _VARIABLE_OF_KEY.get(key[:-1].lower())):
        is_agent = variable == "upstream_addr" and not any(re.match(rf"{ADDRESS}|-?$", value) for value in values)
        return None if is_agent else variable
    filled = [value for value in values if value not in ("", "-")]
    if _fit(r"\d{10}\.\d{3}", filled):
        return "msec"
    if _fit(_list_of(rf"{_SECONDS}|-"), filled):
        return "time"
    return "upstream_addr" if sum(bool(re.match(ADDRESS, value)) for value in filled) > len(filled) / 2 else None
