"""Lines inside Docker's json-file, Kubernetes' CRI, journalctl's JSON, syslog or a tool's prefix, taken out again."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from qnlog.formatting import count
from qnlog.ingest.files.encoding import TextFile, copy_of
from qnlog.ingest.formats.containers.json_lines import values_at
from qnlog.ingest.formats.containers.lines import ISO_TIME, read_lines

_CRI = rf"^{ISO_TIME} std(?:out|err) [FP] "
# RFC 5424, and then RFC 3164 as rsyslog and journalctl write it.
_SYSLOG = (
    rf"^(?:<\d+>1 \S+ \S+ \S+ \S+ \S+ (?:-|(?:\[[^\]]*\])+) "
    rf"|(?:<\d+>)?(?:\w{{3}} [ \d]\d \d\d:\d\d:\d\d|{ISO_TIME}) (?:\S+ )?[\w./@-]+(?:\[\d+\])?: )"
)
# What `docker compose logs`, `kubectl logs --prefix` and any such tool's `--timestamps` put before a line.
_SOURCE = rf"^(?:(?:[\w.-]+ +\| |\[pod/\S+\] )(?:{ISO_TIME} )?|{ISO_TIME} )"
# It stands for a record that has no text, so that the record is counted.
_NO_MESSAGE = "(no message)\n"
_LINES_JUDGED = 20

Unwrap = Callable[[pa.Array], pa.Array]


def _from_docker(lines: pa.Array) -> pa.Array:
    """A long line comes in several records, of which only the last has a line end."""
    return pc.list_element(values_at(lines, ["/log"]), 0).cast(pa.string()).fill_null(_NO_MESSAGE)


def _from_journal(lines: pa.Array) -> pa.Array:
    messages = pc.list_element(values_at(lines, ["/MESSAGE"]), 0).cast(pa.string()).fill_null(_NO_MESSAGE)
    return pc.binary_join_element_wise(pc.utf8_rtrim(messages, "\n"), "\n", "")


def _from_cri(lines: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.replace_substring_regex(lines, r"^\S+ \w+ P (.*)\n", r"\1"), _CRI, "")


def _after(prefix: str, lines: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(lines, prefix, "")


def is_cri(head: str) -> bool:
    return bool(re.match(_CRI, head))


def wrapper_of(head: str) -> Unwrap | None:
    lines = head.strip().splitlines()[:_LINES_JUDGED]
    with suppress(ValueError, RecursionError, TypeError):
        keys = set(json.loads(lines[0]))
        if keys >= {"log", "stream", "time"}:
            return _from_docker
        if keys >= {"MESSAGE", "__REALTIME_TIMESTAMP"}:
            return _from_journal
    for prefix in (_CRI, _SYSLOG, _SOURCE):
        if sum(bool(re.match(prefix, line)) for line in lines) > len(lines) / 2:
            return _from_cri if prefix == _CRI else partial(_after, prefix)
    return None


def inner_head(head: str, unwrap: Unwrap) -> str:
    return "".join(unwrap(pa.array(head.splitlines(keepends=True), pa.string())).to_pylist())


def unwrapped(file: TextFile, name: str, unwrap: Unwrap, scratch: Path) -> TextFile:
    without_text = 0
    with scratch.open("wb") as copy:
        for lines, _ in read_lines(file, name):
            inner = unwrap(lines)
            without_text += pc.equal(inner, _NO_MESSAGE).true_count
            copy.write(pc.binary_join(pa.ListArray.from_arrays([0, len(inner)], inner), "")[0].as_buffer())
    note = f"In {name}, {count(without_text, 'record')} had no message, and may have been requests."
    note += " journalctl leaves out long ones unless it is given --all." * (unwrap is _from_journal)
    notes = " ".join(filter(None, [file.note, note if without_text else None]))
    return replace(copy_of(file, scratch, notes or None), has_other_lines=True)
