"""A regular expression as steps for a compiled loop, which matches lines of ASCII as RE2 does."""

import importlib
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qnlog.engine.rows import Array

# What a step does: takes a byte from each of `count` sets in turn; takes as many of a set as it can, up to `count`;
# takes as few as it can; tries `then` before `other`; notes its place in the slot `other`; is at the line's beginning;
# is at its end; or has found a match.
FIXED, GREEDY, LAZY, EITHER, NOTE, AT_BEGIN, AT_END, FOUND = range(8)
# In a set of bytes, this stands for the end of the line.
END = 128
_UNLIMITED = 2**31 - 1
_MAX_COPIES = 40
_STEP = np.dtype((np.record, [(name, np.uint32) for name in ("does", "set", "count", "then", "other", "gives_back")]))
# RE2's \s has no vertical tab.
_CLASSES = {"DIGIT": "[0-9]", "SPACE": r"[\t\n\f\r ]", "WORD": "[0-9A-Za-z_]"}


class Steps(NamedTuple):
    """`sets` are rows of flags by byte. `openings` has one for each step: the bytes with which a match can go on."""

    steps: Array
    sets: Array
    openings: Array
    first: int


class _UnsupportedError(Exception):
    pass


@lru_cache(maxsize=64)
def steps_of(pattern: str) -> Steps | None:
    """They search a line, and note the ends of the pattern's groups. None if it uses more than the loop can do."""
    # Python's own parser is not public, so any surprise from it leaves the work to RE2.
    with suppress(_UnsupportedError, re.error, ImportError, AttributeError, TypeError, ValueError):
        if (
            "[[:" not in pattern
            and (parsed := importlib.import_module("re._parser").parse(pattern)).state.flags == re.U
        ):
            return _Writer().finish(parsed)
    return None


class _Writer:
    """It writes from the end of the pattern backwards, so that each step knows the one to go on `then`."""

    def __init__(self) -> None:
        self._steps: list[list[int]] = []
        self._sets: list[Array] = []

    def finish(self, parsed: Any) -> Steps:
        search = self._add(LAZY, self._write(parsed, self._add(FOUND, 0)), [np.arange(END + 1) < END])
        steps, sets = np.array([(*each, 0) for each in self._steps], _STEP), np.array(self._sets)
        openings = _openings_of(steps, sets)
        steps["gives_back"] = (sets[steps["set"]] & openings[steps["then"]]).any(axis=1)
        return Steps(steps, sets, openings, search)

    def _add(self, does: int, then: int, sets: Sequence[Array] = (), count: int = 0, other: int = 0) -> int:
        self._steps.append([does, len(self._sets) if sets else 0, count, then, other])
        self._sets += sets
        return len(self._steps) - 1

    def _write(self, nodes: Any, then: int) -> int:
        fixed: list[Array] = []
        for node in reversed(list(nodes)):
            more, fixed_before = self._split(*node)
            if more and fixed:
                then, fixed = self._add(FIXED, then, fixed, len(fixed)), []
            then, fixed = self._write_one(*more, then) if more else then, fixed_before + fixed
        return self._add(FIXED, then, fixed, len(fixed)) if fixed else then

    def _split(self, kind: Any, value: Any) -> tuple[tuple[str, Any] | None, list[Array]]:
        """What is left of a node, and the single bytes that it begins with."""
        if (single := _set_of([(kind, value)])) is not None:
            return None, [single]
        if kind.name.endswith("_REPEAT") and value[0] <= _MAX_COPIES and (single := _set_of(value[2])) is not None:
            least, most, body = value
            return (kind.name, (0, most - least, body)) if most > least else None, [single] * least
        return (kind.name, value), []

    def _write_one(self, kind: str, value: Any, then: int) -> int:
        if kind == "SUBPATTERN" and value[0] and not any(value[1:3]):
            slot = 2 * (value[0] - 1)
            return self._add(NOTE, self._write(value[3], self._add(NOTE, then, other=slot + 1)), other=slot)
        if kind == "BRANCH":
            *earlier, rest = (self._write(each, then) for each in value[1])
            for branch in reversed(earlier):
                rest = self._add(EITHER, branch, other=rest)
            return rest
        if kind == "AT" and value.name in ("AT_BEGINNING", "AT_END"):
            return self._add(AT_END if value.name == "AT_END" else AT_BEGIN, then)
        if kind in ("MAX_REPEAT", "MIN_REPEAT"):
            return self._write_repeat(*value, kind == "MAX_REPEAT", then)  # type: ignore[call-arg]
        raise _UnsupportedError

    def _write_repeat(self, least: int, most: int, body: Any, is_greedy: bool, then: int) -> int:
        is_unlimited, single = most > _UNLIMITED, _set_of(body)
        if least > _MAX_COPIES or (most > 1 and not body.getwidth()[0]):
            raise _UnsupportedError
        if single is not None and (is_greedy or is_unlimited):
            rest = self._add(GREEDY if is_greedy else LAZY, then, [single], min(most - least, _UNLIMITED))
        elif is_unlimited:
            rest = self._write_loop(body, is_greedy, then)
        elif most <= _MAX_COPIES:
            rest = then
            for _ in range(most - least):
                again = self._write(body, rest)
                rest = self._add(EITHER, again, other=then) if is_greedy else self._add(EITHER, then, other=again)
        else:
            raise _UnsupportedError
        for _ in range(least):
            rest = self._write(body, rest)
        return rest

    def _write_loop(self, body: Any, is_greedy: bool, then: int) -> int:
        loop = self._add(EITHER, then, other=then)
        if is_greedy and (parts := _plain_and_escaped(body)):
            # Quoted text is taken a run at a time, and not a byte at a time.
            run = self._add(GREEDY, loop, [parts[0]], _UNLIMITED)
            self._steps[loop][3] = self._write(parts[1], run)
            return run
        self._steps[loop][3 if is_greedy else 4] = self._write(body, loop)
        return loop


def _plain_and_escaped(body: Any) -> tuple[Array, Any] | None:
    """The two halves of a choice between a single byte, and something that begins with another."""
    if len(body) != 1 or body[0][0].name != "BRANCH" or len(branches := body[0][1][1]) != 2:
        return None
    plain, escape = _set_of(branches[0]), _set_of(branches[1][:1])
    return None if plain is None or escape is None or (plain & escape).any() else (plain, branches[1])


def _set_of(nodes: Any) -> Array | None:
    """None unless they match a single character."""
    if len(nodes) != 1:
        return None
    (kind, value), codes = nodes[0], np.arange(END + 1)
    match kind.name:
        case "LITERAL":
            found = codes == value
        case "NOT_LITERAL":
            found = codes != value
        case "ANY":
            found = codes != ord("\n")
        case "RANGE":
            found = (codes >= value[0]) & (codes <= value[1])
        case "CATEGORY":
            own = _CLASSES[value.name.rpartition("_")[2]]
            found = np.array([bool(re.match(own, chr(code))) != ("_NOT_" in value.name) for code in codes])
        case "IN":
            is_negated = value[0][0].name == "NEGATE"
            found = np.logical_or.reduce([_set_of([each]) for each in value[is_negated:]]) != is_negated  # type: ignore[arg-type]
        case _:
            return None
    return found & (codes < END)


def _openings_of(steps: Array, sets: Array) -> Array:
    does, openings = steps["does"][:, None], np.zeros((len(steps), END + 1), bool)
    own = np.where(does <= LAZY, sets[steps["set"]], does == FOUND)
    own[:, END] |= steps["does"] == AT_END
    while True:
        onward = openings[steps["then"]] | (openings[steps["other"] * (steps["does"] == EITHER)] & (does == EITHER))
        wider = own | (onward & (does != FIXED) & (does != AT_END))
        if np.array_equal(wider, openings):
            return openings
        openings = wider
