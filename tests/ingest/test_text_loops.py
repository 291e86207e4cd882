"""The compiled ways through text, each held to the slower and more general way that it stands in for."""

import random
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from qnlog.ingest.formats.nginx_format import COMBINED, pattern_of
from qnlog.ingest.parse.match_loop import extract_groups
from qnlog.ingest.parse.match_steps import steps_of
from qnlog.ingest.parse.text_loops import plain_decimals
from qnlog.ingest.parse.values import split_numbers

SINGLES = ["a", "b", " ", '"', ".", r"\d", r"\S", r"\s", r"\w", "[ab]", '[^" ]', r"\\"]
REPEATS = ["", "", "", "*", "+", "?", "*?", "+?", "??", "{2}", "{1,3}", "{0,2}?", "{2,}"]


def random_pattern(dice, names, depth=2):
    parts = []
    for _ in range(dice.randint(1, 3)):
        kind, part = dice.random() if depth else 1, dice.choice(SINGLES)
        if kind < 0.25:
            part = f"(?P<g{next(names)}>{random_pattern(dice, names, depth - 1)})"
        elif kind < 0.5:
            part = f"(?:{random_pattern(dice, names, depth - 1)}|{random_pattern(dice, names, depth - 1)})"
        parts.append(part + dice.choice(REPEATS))
    return "".join(parts)


def test_random_patterns_split_random_lines_as_re2_does():
    dice, compiled, matched = random.Random(0), 0, 0
    lines = ["".join(dice.choices('aab 1"\\\v\té', k=dice.randint(0, 9))) + dice.choice(["\n", ""]) for _ in range(300)]
    for _ in range(400):
        inner = random_pattern(dice, iter(range(999)))
        pattern = dice.choice(["", "^", r"(?:^|\s)"]) + f"(?P<all>{inner})" + dice.choice(["", "$", r"\s*$"])
        expected = pc.extract_regex(pa.array(lines), pattern)
        assert extract_groups(pa.array(lines), pattern).to_pylist() == expected.to_pylist(), pattern
        compiled, matched = compiled + (steps_of(pattern) is not None), matched + (expected.null_count < len(lines))
    assert min(compiled, matched) > 200


def test_a_servers_line_needs_no_help_from_re2(monkeypatch):
    line = (
        r'Mar  4 web nginx: 10.0.0.7 - a b [04/Mar/2026:12:00:00 +0000] "GET /\"x\" HTTP/1.1" 200 - 0.010, -' + "\r\n"
    )
    monkeypatch.delattr(pc, "extract_regex")
    assert extract_groups(pa.array([line]), pattern_of(f"{COMBINED} $upstream_response_time")).to_pylist() == [
        {
            "remote_addr": "10.0.0.7",
            "remote_user": "a b",
            "time_local": "04/Mar/2026:12:00:00 +0000",
            "request": r"GET /\"x\" HTTP/1.1",
            "status": "200",
            "body_bytes_sent": "-",
            "upstream_response_time": "0.010, -",
        }
    ]


@pytest.mark.parametrize("pattern", [r"(?P<x>(?:a|aa)+)b$", r"(?i)(?P<x>A+)", r"(?P<x>\pL+)", r"\b(?P<x>[[:alpha:]]+)"])
def test_what_the_loop_cannot_do_or_would_take_too_long_is_left_to_re2(pattern):
    lines = pa.array(["a" * 90 + "c " + "a" * 900 + "b", "a" * 900, ""])
    assert extract_groups(lines, pattern).to_pylist() == pc.extract_regex(lines, pattern).to_pylist()


def test_plain_decimals_keep_every_digit():
    texts = ["1772409600.123456789", "1772409600123456789", "007.50", "12.", "8999999999999999999"]
    whole, fraction = split_numbers(pa.array(texts))
    assert whole.tolist() == [int(Decimal(each)) for each in texts]
    assert fraction.tolist() == [float(Decimal(each) % 1) for each in texts]


@pytest.mark.parametrize("text", ["", ".5", "-1", "1e3", "1.2.3", "1,5", " 1", "9" * 19, "0." + "1" * 19])
def test_any_other_number_is_not_plain(text):
    assert plain_decimals(pa.array(["1", text])) is None
