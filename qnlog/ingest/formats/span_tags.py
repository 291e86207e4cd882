"""The tags of spans, and the instance, callee, status and sampling rate that they give."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qnlog.engine.rows import Array
from qnlog.ingest.formats.containers.json_columns import (
    as_strings,
    first_by,
    items_in,
    joined,
    member,
    only_where,
    unless_blank,
    unless_empty,
)
from qnlog.ingest.parse.values import as_numpy
from qnlog.ingest.shapes.spans import PEER_KEYS

# A pod is one replica, though each process in it may have an id of its own.
_INSTANCE_KEYS = ("k8s.pod.name", "k8s.pod.uid", "service.instance.id", "container.id", "host.name", "hostname", "ip")
_PORT_KEYS = ("server.port", "net.peer.port", "network.peer.port", "peer.port")
# It leaves out a URL's credentials, path and query.
_HOST = r"^(?:\w+://)?(?:[^/]*@)?(?P<host>\[[\w:]+\]|[^/?#:@]+)(?::(?P<port>\d+))?(?:[/?#]|$)"
_BARE_ADDRESS = r"^(?:[\d.]+|\[.*|localhost)$"
_DEADLINE_EXCEEDED = "4"
_SAMPLING = r"(?:^|,)\s*ot=(?:[^,]*;)?(?P<rule>th:[0-9a-f]{1,14}|p:\d\d?)\b"
_THRESHOLD_DIGITS = 14


@dataclass(frozen=True)
class TagSets:
    """Sets of tags, which spans may share. Each tag has a key, a value as JSON, and the number of its set."""

    keys: pa.Array
    values: pa.Array
    owners: Array
    count: int

    @classmethod
    def listed_in(cls, lists: pa.Array) -> Self:
        """From lists of objects that have a `key` and a `value`."""
        tags, owners = items_in(lists)
        return cls(member(tags, "key"), member(tags, "value"), owners, len(lists))

    @cached_property
    def known_keys(self) -> set[str]:
        return set(self.keys.unique().to_pylist())

    def value_of(self, key: str) -> pa.Array:
        """Returns it for each set, or null. Of two tags with one key, the later stands."""
        last_first = np.flatnonzero(as_numpy(pc.equal(self.keys, key).fill_null(False)))[::-1]
        return self.values.take(last_first).fill_null("null").take(first_by(self.owners[last_first], self.count))


@dataclass(frozen=True)
class Tags:
    """Each layer has some sets, and the number of each span's among them. A later layer goes before an earlier."""

    layers: tuple[tuple[TagSets, Array], ...]

    @classmethod
    def of(cls, sets: TagSets, numbers: Array) -> Self:
        return cls(((sets, numbers),))

    def __or__(self, later: "Tags") -> "Tags":
        return Tags(self.layers + later.layers)

    def take(self, rows: Array) -> "Tags":
        return Tags(tuple((sets, numbers[rows]) for sets, numbers in self.layers))

    def json(self, key: str) -> pa.Array:
        found = [sets.value_of(key).take(numbers) for sets, numbers in self.layers if key in sets.known_keys]
        return pc.coalesce(*reversed(found)) if found else self._nothing

    def text(self, key: str) -> pa.Array:
        return as_strings(self.json(key))

    def first(self, *keys: str) -> pa.Array:
        """Returns as text the first of those tags that is not empty."""
        known = [key for key in keys if any(key in sets.known_keys for sets, _ in self.layers)]
        return as_strings(pc.coalesce(*(unless_empty(self.json(key)) for key in known))) if known else self._nothing

    @cached_property
    def _nothing(self) -> pa.Array:
        return pa.nulls(len(self.layers[0][1]), pa.string())


def is_one_of(texts: pa.Array, *words: str) -> pa.Array:
    return pc.is_in(texts, pa.array(words, pa.string()))


def instances_in(tags: Tags) -> pa.Array:
    return tags.first(*_INSTANCE_KEYS)


def peers_in(tags: Tags, is_client: pa.Array) -> pa.Array:
    """Names each client span's callee. A bare address keeps its port, since one host may have several services."""
    name = only_where(is_client, tags.first(*PEER_KEYS))
    found = pc.extract_regex(pc.coalesce(name, only_where(is_client, tags.first("url.full", "http.url"))), _HOST)
    name = pc.coalesce(pc.struct_field(found, "host"), name)
    port = pc.coalesce(unless_blank(pc.struct_field(found, "port")), tags.first(*_PORT_KEYS))
    return pc.coalesce(only_where(pc.match_substring_regex(name, _BARE_ADDRESS), joined(name, ":", port)), name)


def statuses_in(tags: Tags, is_error: pa.Array, *messages: pa.Array) -> pa.Array:
    """Says which spans failed, and what each gave as the cause, in which a timeout shows."""
    is_late = is_one_of(tags.text("rpc.grpc.status_code"), _DEADLINE_EXCEEDED)
    causes = [tags.first("error.type"), tags.first("otel.status_description"), *map(unless_blank, messages)]
    causes.append(only_where(is_late, "deadline"))
    # A reply that says "Gateway Timeout" is a reply all the same.
    is_reply = tags.first("http.response.status_code", "http.status_code").is_valid()
    described = pc.binary_join_element_wise("error", *causes, " ", null_handling="skip")
    return only_where(is_error, pc.if_else(is_reply, "error", described))


def sample_rates_in(trace_states: pa.Array) -> pa.Array:
    rules = pc.struct_field(pc.extract_regex(trace_states, _SAMPLING), "rule").dictionary_encode()
    return pa.array(map(_share_kept, rules.dictionary.to_pylist()), pa.string()).take(rules.indices)


def _share_kept(rule: str) -> str | None:
    """`th:c` rejects the lowest 0xc000... of 56 bits, and so keeps a quarter. The older `p:2` keeps 2 ** -2."""
    kind, _, digits = rule.partition(":")
    if kind == "p":
        return str(2.0 ** -int(digits)) if int(digits) < 63 else None
    return str(1 - int(digits.ljust(_THRESHOLD_DIGITS, "0"), 16) / 16**_THRESHOLD_DIGITS)
