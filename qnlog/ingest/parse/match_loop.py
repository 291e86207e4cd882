"""Splits lines into a pattern's named groups, many times as fast as RE2, which is left the lines that are in doubt."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.compiling import compiled, inlined
from qnlog.engine.rows import Array
from qnlog.ingest.parse.match_steps import AT_BEGIN, AT_END, EITHER, END, FIXED, GREEDY, LAZY, NOTE, Steps, steps_of
from qnlog.ingest.parse.text_loops import buffers_of
from qnlog.ingest.parse.values import as_numpy

_Index = int | np.int64
_MAX_CHOICES = 256
# Going back can take exponential time, and RE2 never does. So a line is given up after so much work for each byte.
_WORK_A_BYTE = 16


def extract_groups(lines: pa.Array, pattern: str) -> pa.StructArray:
    """As Arrow's `extract_regex`."""
    steps, buffers = steps_of(pattern), buffers_of(lines)
    if steps is None or buffers is None:
        return pc.extract_regex(lines, pattern)
    parsed = re.compile(pattern)
    ends, is_left = np.empty((len(lines), 2 * parsed.groups), np.uint32), np.empty(len(lines), bool)
    _match_lines(ends, is_left, np.empty((_MAX_CHOICES, 3), np.int64), steps, *buffers)
    fields = [_field(ends, 2 * (number - 1), buffers[1]) for number in parsed.groupindex.values()]
    if is_left.any():
        mask = pa.array(is_left)
        others = pc.extract_regex(lines.filter(mask), pattern)
        if others.null_count < len(others):
            fields = [pc.replace_with_mask(own, mask, others.field(at)) for at, own in enumerate(fields)]
        is_left[is_left] = as_numpy(others.is_null())
    return pa.StructArray.from_arrays(fields, list(parsed.groupindex), mask=pa.array(is_left))


def _field(ends: Array, slot: int, text: Array) -> pa.Array:
    offsets = np.zeros(len(ends) + 1, np.uint32)
    np.cumsum(ends[:, slot + 1] - ends[:, slot], out=offsets[1:])
    _copy_field(values := np.empty(offsets[-1], np.uint8), ends, slot, text)
    return pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(values))


@compiled(fills=1)
def _copy_field(values: Array, ends: Array, slot: int, text: Array) -> None:
    filled = np.uint32(0)
    for line in range(len(ends)):
        for place in range(ends[line, slot], ends[line, slot + 1]):
            values[filled] = text[np.uint32(place)]
            filled = np.uint32(filled + 1)


@compiled(fills=3)
def _match_lines(ends: Array, is_left: Array, choices: Array, steps: Steps, offsets: Array, text: Array) -> None:
    for line in range(len(ends)):
        begin, end, bits = np.int64(offsets[line]), np.int64(offsets[line + 1]), np.uint8(0)
        for place in range(begin, end):
            bits |= text[np.uint64(place)]
        for slot in range(ends.shape[1]):
            ends[line, slot] = 0
        is_left[line] = bits >= END or not _match(ends, line, choices, steps, text, begin, end)
        for slot in range(ends.shape[1] if is_left[line] else 0):
            ends[line, slot] = 0


@inlined
def _has(sets: Array, which: _Index, text: Array, place: _Index, end: _Index) -> bool:
    return sets[np.uint64(which), np.uint64(text[np.uint64(place)] if place < end else END)]


@inlined
def _match(ends: Array, line: int, choices: Array, program: Steps, text: Array, begin: _Index, end: _Index) -> bool:
    """`choices` is a stack of ways not yet tried: a step, and the last and first place to try it at.

    With a negative step, it is what a slot held before.
    """
    steps, sets, openings, _ = program
    at = np.int64(program.first)
    place, open_choices, work_left = begin, 0, _WORK_A_BYTE * (end - begin + 1) + len(steps)
    while work_left > 0 and open_choices < len(choices):
        step, goes_on = steps[np.uint64(at)], True
        then, own, before, work_left = np.int64(step.then), np.int64(step.set), place, work_left - 1
        choice, last, first = np.int64(0), place, place + 1
        if step.does == FIXED:
            goes_on = place + step.count <= end
            for byte in range(step.count if goes_on else 0):
                goes_on &= sets[np.uint64(own + byte), text[np.uint64(place + byte)]]
            place += step.count
        elif step.does == NOTE:
            if open_choices:
                choice, last, first = -1 - np.int64(step.other), np.int64(ends[line, step.other]), 0
            ends[line, step.other] = place
        elif step.does == GREEDY:
            limit = min(end, place + step.count)
            while place < limit and sets[np.uint64(own), text[np.uint64(place)]]:
                place += 1
            if step.gives_back:
                choice, last, first = then, place - 1, before
        elif step.does == LAZY:
            while not _has(openings, then, text, place, end) and _has(sets, own, text, place, end):
                place += 1
            if _has(sets, own, text, place, end):
                choice, last, first = at, place + 1, place + 1
        elif step.does == EITHER:
            if not _has(openings, then, text, place, end):
                then = np.int64(step.other)
            elif _has(openings, step.other, text, place, end):
                choice, first = np.int64(step.other), place
        elif step.does in (AT_BEGIN, AT_END):
            goes_on = place == (begin if step.does == AT_BEGIN else end)
        else:
            return True
        if first <= last:
            choices[open_choices, 0], choices[open_choices, 1], choices[open_choices, 2] = choice, last, first
            open_choices += 1
        at, work_left = then, work_left - (place - before)
        while not goes_on:
            if not open_choices:
                return False
            open_choices -= 1
            at, place, first = choices[open_choices, 0], choices[open_choices, 1], choices[open_choices, 2]
            if at < 0:
                ends[line, -1 - at] = place
                continue
            while place >= first and not _has(openings, at, text, place, end):
                place -= 1
            goes_on = place >= first
            if place > first:
                choices[open_choices, 1] = place - 1
                open_choices += 1
    return False
