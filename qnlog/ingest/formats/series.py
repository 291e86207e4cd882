"""Two columns, a time and a value, in a file named for what the value is, as LibReDE has them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import PurePath

from qnlog.ingest.cells import Cells
from qnlog.ingest.layout import Layout
from qnlog.ingest.log import SYSTEM
from qnlog.ingest.shapes import samples
from qnlog.ingest.shapes.visits import requests
from qnlog.ingest.table import Table
from qnlog.stream.rows import Rows, take

_FILE_NAME = re.compile(r"(?i)(.+?)[_ -](response[_ -]?time|utili[sz]ation)\..*")


def recognized(table: Table) -> Table | None:
    named = _FILE_NAME.fullmatch(PurePath(table.name).name)
    if table.has_header or len(table.column_names) != 2 or not named:
        return None
    value, owner = ("utilization", "device") if named[2].lower().startswith("u") else ("response_time", "class")
    guess = "Files of two columns with no header were read by their names: a device's utilization, or a class's times."
    return replace(table.with_names(["timestamp", value], guess).with_partitions({owner: named[1]}), format="series")


def lay_out(table: Table, given: Mapping[str, str]) -> Layout:
    if "utilization" in table.column_names:
        return samples.lay_out(table, {})
    role = "arrival" if "arrival" in given else "completion"
    guesses = [] if role in given else ["A response's stamp was taken as its end; --map arrival=1 takes its start."]
    return Layout("visit", {role: "timestamp", "duration": "response_time", "class": "class"}, _decode, guesses, SYSTEM)


def _decode(cells: Cells) -> Iterator[Rows]:
    visits = requests(cells) | cells.identities(is_a_job=True)
    yield take(visits, cells.account(visits))
