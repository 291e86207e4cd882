"""The callees of the client spans that have no server's span: services that are not traced, and calls never served."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from qnlog.engine.rows import DEVICE_TYPE, NO_CLASS, NO_DEVICE, NONE, Array, Rows, concatenate, mixed, take
from qnlog.ingest.log import SYSTEM
from qnlog.ingest.shapes.spans import NO_PARENT, Side, Status
from qnlog.ingest.table.filters import renamed
from qnlog.ingest.table.log_builder import LogBuilder

OTHER_CALLEES = "(other callees)"
# A crawler, or a sender of webhooks, calls no end of hosts.
_MAX_UNTRACED = 50


@dataclass
class Callees:
    """What the traces so far have shown of where calls go. `untraced` has the codes of the devices that this made."""

    rename: Mapping[str, str]
    untraced: set[int] = field(default_factory=set)
    _by_address: dict[int, int] = field(default_factory=dict)

    def with_stand_ins(self, log: LogBuilder, spans: Rows, parent: Array, is_answer: Array) -> tuple[Rows, Array]:
        """Adds a span at the callee, as long as the client's, for each call that has none. Also returns the parents.

        A call to a traced service gets one only if it failed. Otherwise its span was lost, or passed over by sampling.
        """
        device = spans["device"]
        address = np.where(spans["peer"] == NONE, mixed(device, spans["operation"]), spans["peer"])
        answered, firsts = np.unique(address[parent[is_answer]], return_index=True)
        self._by_address = (
            dict(zip(answered.tolist(), device[is_answer][firsts].tolist(), strict=True)) | self._by_address
        )

        has_children = np.bincount(parent[parent != NO_PARENT], minlength=len(parent)) > 0
        rows = np.flatnonzero((spans["side"] == Side.CLIENT) & ~has_children)
        addresses, place, calls = np.unique(address[rows], return_inverse=True, return_counts=True)
        for each in addresses[np.argsort(-calls, kind="stable")].tolist():
            if each not in self._by_address and each in log.server_names:
                self._by_address[each] = self._device_named(log, log.server_names[each])
        callee = np.array([self._by_address.get(each, NO_DEVICE) for each in addresses.tolist()], DEVICE_TYPE)[place]
        is_untraced = np.isin(callee, list(self.untraced))
        is_wanted = is_untraced | ((callee != NO_DEVICE) & (spans["status"][rows] != Status.OK))
        rows, callee, is_untraced = (each[is_wanted] for each in (rows, callee, is_untraced))
        if not len(rows):
            return spans, parent
        stand_ins = take(spans, rows) | {
            "device": callee,
            "side": np.where(is_untraced, Side.UNTRACED, Side.UNSERVED).astype(np.int8),
            "instance": np.full(len(rows), NONE),
            "parent": spans["span"][rows],
            "job_class": np.full(len(rows), NO_CLASS, np.int16),
        }
        order = np.argsort(np.append(np.arange(len(parent)), rows), kind="stable")
        parent, moved_to = np.append(parent, rows)[order], np.argsort(order)
        return take(concatenate([spans, stand_ins]), order), np.where(parent == NO_PARENT, NO_PARENT, moved_to[parent])

    def _device_named(self, log: LogBuilder, peer: str) -> int:
        """A cluster's address for a service begins with its name, as in `orders.shop.svc`."""
        name = renamed([peer], self.rename)[0]
        known = {each.casefold(): code for each, code in log.codes.items() if each != SYSTEM}
        is_in_cluster = name.endswith((".svc", ".local", ".internal"))
        for each in (name, name.partition(".")[0] if is_in_cluster else name):
            if each.casefold() in known:
                return known[each.casefold()]
        is_too_many = len(self.untraced) >= _MAX_UNTRACED or name.lower() == SYSTEM
        self.untraced.add(code := log.device_code(OTHER_CALLEES if is_too_many else name))
        return code
