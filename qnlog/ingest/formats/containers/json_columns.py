"""Columns of nested JSON, which DuckDB decodes into Arrow's lists and structs.

A shape says what to decode: a dict for an object, a list of one shape for a list, or one of the words below.
"""

import json
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import Array
from qnlog.formatting import shorten
from qnlog.ingest.parse.values import as_numpy

Shape = str | list[Any] | dict[str, Any]
# Any value as text; any value as the JSON that it is; and all the members of an object, each as JSON.
TEXT, JSON, MEMBERS = "VARCHAR", "JSON", "MAP(VARCHAR, JSON)"
NO_TEXT = pa.scalar(None, pa.string())
# DuckDB holds the parsed trees of all the values in a chunk, which take many times their text.
_BYTES_PARSED_AT_ONCE = 2**20
_EMPTY_VALUES = pa.array(["null", "false", "0", "0.0", '""', "[]", "{}"])


class NotJsonError(Exception):
    """Some value cannot be parsed."""


class WrongShapeError(Exception):
    """Something else stands where a list or an object should."""


def decoded(values: pa.Array, shape: Shape) -> pa.Array:
    """Decodes each value. What it lacks is null, and so is an empty value in place of a list or an object."""
    found = _transformed(values, shape)
    is_doubtful = pa.array(_holds_a_void(found) & as_numpy(values.is_valid()))
    _check(doubtful := values.filter(is_doubtful), shape)
    if shape == MEMBERS and len(doubtful):
        # DuckDB may give up on an object that has a key twice.
        rewritten = pa.array(json.dumps(json.loads(each)) for each in doubtful.to_pylist())
        return _transformed(pc.replace_with_mask(values, is_doubtful, rewritten), shape)
    return found


def decoded_once(values: pa.Array, shape: Shape) -> tuple[pa.Array, Array]:
    """Decodes each distinct value. Also returns each row's place among them."""
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    return decoded(unless_empty(encoded.dictionary), shape), as_numpy(encoded.indices)


def are_json(values: pa.Array) -> Array:
    return as_numpy(_selected("json_valid(value)", values))


def objects_in(documents: pa.Array) -> pa.Array:
    """Returns the documents, with each list among them replaced by its items, however deep those lie."""
    while (is_object := pc.match_substring_regex(documents, r"^\s*\{")).false_count:
        is_list = pc.match_substring_regex(documents, r"^\s*\[")
        _refuse(documents.filter(pc.invert(pc.or_(is_object, is_list))), "an object")
        lists = pc.if_else(is_list, documents, joined("[", documents, "]"))
        documents = _transformed(lists, [JSON]).flatten().fill_null("null")
    return documents


def items_in(*alternatives: pa.Array) -> tuple[pa.Array, Array]:
    """Returns the items of each row's first list that has any, and the row that each item is from."""
    lengths = np.array([_lengths(lists) for lists in alternatives])
    chosen = (lengths > 0).argmax(axis=0)
    if len(used := np.flatnonzero(lengths.any(axis=1))) > 1:
        lists = pa.concat_arrays(alternatives).take(chosen * len(chosen) + np.arange(len(chosen)))
    else:
        lists = alternatives[used.max(initial=0)]
    return _flattened(lists), np.repeat(np.arange(len(lists)), _lengths(lists))


def member(objects: pa.Array, *path: str) -> pa.Array:
    return pc.struct_field(objects, list(path))


def first_by(owners: Array, rows: int) -> pa.Array:
    """Returns for each of so many rows the place of its first item, or null."""
    places = np.full(rows, len(owners))
    np.minimum.at(places, owners, np.arange(len(owners)))
    return pa.array(places, mask=places == len(owners))


def unless_empty(values: pa.Array) -> pa.Array:
    """Returns JSON values, with null for those that are false, zero or empty."""
    return pc.if_else(pc.is_in(values, _EMPTY_VALUES), NO_TEXT, values)


def unless_blank(texts: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(texts, ""), NO_TEXT, texts)


def only_where(is_kept: pa.Array, texts: pa.Array | str) -> pa.Array:
    return pc.if_else(is_kept, texts, NO_TEXT)


def joined(*texts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*texts, "")


def as_strings(values: pa.Array) -> pa.Array:
    """Returns JSON values as text, the way Python prints them."""
    encoded = pc.dictionary_encode(values)
    is_plain = pc.match_substring_regex(own := encoded.dictionary, r'^("[^\\]*"|-?\d+)$')
    others = [json.loads(each) for each in own.filter(pc.invert(is_plain)).to_pylist()]
    printed = pa.array([None if each is None else str(each) for each in others], pa.string())
    return pc.replace_with_mask(pc.ascii_trim(own, '"'), pc.invert(is_plain), printed).take(encoded.indices)


@cache
def _database() -> Any:
    """With no threads of its own, it runs each query in the thread that asks."""
    import duckdb

    return duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})


def _selected(expression: str, values: pa.Array) -> pa.Array:
    import duckdb

    piece = np.cumsum(as_numpy(pc.binary_length(values).fill_null(0))) // _BYTES_PARSED_AT_ONCE
    bounds = [0, *np.flatnonzero(np.diff(piece)) + 1, len(values)]
    pieces = pa.table({"value": pa.chunked_array(values[first:end] for first, end in pairwise(bounds))})
    with _database().cursor() as connection:
        try:
            selected = connection.from_arrow(pieces).project(expression).to_arrow_table()
        except duckdb.InvalidInputException as error:
            raise NotJsonError(str(error)) from error
    return column.chunk(0) if (column := selected.column(0)).num_chunks == 1 else column.combine_chunks()


def _transformed(values: pa.Array, shape: Shape) -> pa.Array:
    if values.null_count == len(values):
        return pa.nulls(len(values), _type_of(shape))
    return _selected(f"from_json(value, '{json.dumps(shape)}')", values)


def _type_of(shape: Shape) -> pa.DataType:
    if isinstance(shape, str):
        return pa.map_(pa.string(), pa.string()) if shape == MEMBERS else pa.string()
    if isinstance(shape, list):
        return pa.list_(_type_of(shape[0]))
    return pa.struct({key: _type_of(inner) for key, inner in shape.items()})


def _as_lists(lists: pa.Array) -> pa.Array:
    """Few of Arrow's functions take maps."""
    if not pa.types.is_map(lists.type):
        return lists
    return lists.cast(pa.list_(pa.struct([lists.type.key_field, lists.type.item_field])))


def _flattened(lists: pa.Array) -> pa.Array:
    return _as_lists(lists).flatten()


def _lengths(lists: pa.Array) -> Array:
    return as_numpy(pc.list_value_length(_as_lists(lists)).fill_null(0))


def _holds_a_void(found: pa.Array) -> Array:
    """Marks the rows with a part in which nothing was found. DuckDB leaves such a part for any of the wrong shape."""
    is_void = ~as_numpy(found.is_valid())
    if pa.types.is_list(found.type):
        items, owners = items_in(found)
        is_void[owners[_holds_a_void(items)]] = True
    elif pa.types.is_struct(found.type):
        members = found.flatten()
        telling = [each for each in members if pa.types.is_nested(each.type)] or members
        are_there = np.array([as_numpy(each.is_valid()) for each in telling])
        are_void = np.array([_holds_a_void(each) for each in telling])
        is_void |= ~are_there.any(axis=0) | (are_there & are_void).any(axis=0)
    return is_void


def _check(values: pa.Array, shape: Shape) -> None:
    """Decodes one level at a time, which is slow, and refuses the first value of the wrong shape."""
    if not len(values) or shape in (TEXT, JSON):
        return
    opening, expected = (r"^\s*\[", "a list") if isinstance(shape, list) else (r"^\s*\{", "an object")
    _refuse(values.filter(pc.invert(pc.match_substring_regex(values, opening))), expected)
    if isinstance(shape, list):
        _check(_transformed(values, [JSON]).flatten().fill_null("null"), shape[0])
    elif isinstance(shape, dict) and (nested := [key for key, inner in shape.items() if inner not in (TEXT, JSON)]):
        members = _transformed(values, dict.fromkeys(nested, JSON))
        for key in nested:
            _check(unless_empty(member(members, key)).drop_null(), shape[key])


def _refuse(values: pa.Array, expected: str) -> None:
    if len(values):
        value = values[0].as_py().strip()
        found = {'"': "text", "{": "an object", "[": "a list"}.get(value[0]) or shorten(value, 24)
        raise WrongShapeError(f"{found} stands where {expected} should")
