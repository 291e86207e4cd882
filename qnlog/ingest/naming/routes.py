"""Routes from raw paths, by what one path shows: no host, no query, and `{id}` for each part that is no word."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import Array
from qnlog.ingest.parse.text_loops import like_paths
from qnlog.ingest.parse.values import as_text, distinct

ID = "{id}"
METHOD = "GET|POST|PUT|PATCH|DELETE|HEAD|OPTIONS"
_HOST = r"[a-z]+://[^/\s?#]*"
REQUEST = rf"^(?:[A-Z]{{3,10}} )?(?:{_HOST}|/)"
# Few enough that what follows a dot in a user's or a host's name is not taken for one.
EXTENSION = (
    r"\.(?:s?html?|php|aspx?|ashx|asmx|svc|jspx?|jsf|do|action|cgi|json|xml|rss|atom|txt|csv|pdf|zip|gz|m?js|css|map"
    r"|png|jpe?g|gif|svg|webp|avif|ico|woff2?|ttf|eot|mp[34]|m3u8|ts|webm|docx?|xlsx?)"
)
# Before the first slash stands the method.
_WORD = r"^[\pL_.$-]*$|^[A-Z]+ $"
# None has more than two digits, which `like_paths` relies on.
VERSION = r"v\d\d?|v\d\.\d|v\d(?:alpha|beta)\d?"
_NUMBERED_WORD = rf"(?i)^(?:{VERSION}|oauth2|saml2|s3|ec2|i18n|l10n|2fa|b2b|k8s|ipv[46]|base64|md5|web3)$"
# Hexadecimal with no digit by chance, or letter cases that change as no words' do.
_TOKEN = r"^[a-f-]{8,}$|^[A-F-]{8,}$|(?:.*[a-z][A-Z][a-z]?[A-Z]){2}|^[[:ascii:]]{49}"
_IN_A_LINE = rf"""(?:\b(?:{METHOD})\b[\s"'|:\]]+|\b(?i:path|ur[il]|route)["']?[=:] ?["']?|\[https?://[^/\s]*)(?P<path>(?:{_HOST})?/[^\s"'\]]*)"""

# Each name at least once, and each row's place among them. A row with no name has "".
Names = tuple[pa.Array, Array]


def routes(paths: pa.Array, methods: pa.Array | None = None) -> Names:
    """A path may come with its method, host and protocol, as in a request line."""
    paths = paths if paths.type == pa.string() else as_text(paths)
    values, rows = like_paths(paths) or distinct(paths)
    if methods is None:
        return as_routes(as_text(values)), rows
    verbs, verb_rows = distinct(methods)
    pairs, rows = np.unique(rows.astype(np.int64) * len(verbs) + verb_rows, return_inverse=True)
    return as_routes(_with_methods(as_text(values).take(pairs // len(verbs)), verbs.take(pairs % len(verbs)))), rows


def _with_methods(paths: pa.Array, methods: pa.Array) -> pa.Array:
    lacks = pc.and_(
        pc.match_substring_regex(methods, "^[A-Za-z]{3,10}$"), pc.match_substring_regex(paths, f"^(?:{_HOST}|/)")
    )
    return pc.if_else(lacks, pc.binary_join_element_wise(pc.utf8_upper(methods), paths, " "), paths)


def routes_in_lines(lines: pa.Array) -> Names:
    """For free text that holds a request."""
    lines = as_text(lines)
    return routes(_found(lines, _IN_A_LINE), _found(lines, rf"\b(?P<method>{METHOD})\b"))


def holds_a_request(lines: pa.Array) -> pa.Array:
    return pc.match_substring_regex(lines, _IN_A_LINE)


def as_routes(requests: pa.Array) -> pa.Array:
    """Anything that is no request gives ""."""
    paths = pc.replace_substring_regex(requests, r"(?s)[?#].*| +[A-Z]+/[\d.]+$|;[^/\s?#]*", "")
    if pc.match_substring(paths, "://").true_count:
        paths = pc.replace_substring_regex(paths, rf"^([A-Z]+ )?{_HOST}/?", r"\1/")
    parts = pc.split_pattern(paths, "/")
    segments = parts.flatten().dictionary_encode()
    masked = pa.ListArray.from_arrays(parts.offsets, _masked(segments.dictionary).take(segments.indices))
    return pc.if_else(pc.match_substring_regex(requests, REQUEST), pc.binary_join(masked, "/"), "")


def _masked(segments: pa.Array) -> pa.Array:
    stems = pc.replace_substring_regex(segments, f"(?i){EXTENSION}$", "")
    is_word = pc.and_not(pc.match_substring_regex(stems, _WORD), pc.match_substring_regex(stems, _TOKEN))
    is_word = pc.or_(is_word, pc.match_substring_regex(segments, _NUMBERED_WORD))
    extensions = pc.utf8_lower(_found(segments, f"(?i)(?P<extension>{EXTENSION})$"))
    return pc.if_else(is_word, segments, pc.binary_join_element_wise(ID, extensions, ""))


def _found(text: pa.Array, pattern: str) -> pa.Array:
    return pc.struct_field(pc.extract_regex(text, pattern), 0).fill_null("")


def labels(column: pa.Array, methods: pa.Array | None = None) -> Names:
    """Names that somebody chose. They stay as they are, but for any path or long number in them."""
    if methods is not None:
        column = _with_methods(as_text(column), as_text(methods))
    values, rows = distinct(column)
    plain = pc.replace_substring_regex(values, r"\?\S*=.*", "")
    plain = pc.replace_substring_regex(plain, r"/\d[^/\s]*", f"/{ID}")
    plain = pc.replace_substring_regex(plain, r"[[:xdigit:]]{8}-[[:xdigit:]-]{27}|[[:alnum:]]*\d{4}[[:alnum:]]*", ID)
    return pc.if_else(pc.match_substring_regex(values, REQUEST), as_routes(values), plain), rows


def without_requests(line: str) -> str:
    """A line to be quoted, with each path that it holds cut to its first word."""
    return re.sub(rf"""(?:(?<=[\s"'=\[])|^)((?:{_HOST})?/[A-Za-z_.-]*+)[^\s"']+""", r"\1…", line)
