"""The skew between hosts' clocks, from how their spans nest.

A call cannot begin before it was sent, nor end after its reply came. Where most calls between two hosts seem to, the
clocks differ by about what centres the server's span in the client's.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qnlog.engine.rows import Array, Rows, mixed, quantile_by, take
from qnlog.ingest.shapes.spans import NO_PARENT, Side, Status
from qnlog.thresholds import MIN_SAMPLE

# Tracers read their clocks a moment before or after the event.
SLACK = 200_000
# Waiting lengthens the way there, so it is judged by its shortest few.
_SHORTEST = 0.05
# One or two that end late may have been left by their clients.
_MIN_ANSWERS = 3
# It leaves the clocks that nothing ties to the others as they are.
_DAMPING = 1e-4


class _Link(NamedTuple):
    """`ahead` is how far the callee's clock leads its caller's, in nanoseconds."""

    caller: int
    callee: int
    ahead: float
    calls: int


@dataclass
class Clocks:
    """What the traces so far have shown. `worst` is the largest shift made, and `shifted` has the devices' codes."""

    worst: int = 0
    shifted: set[int] = field(default_factory=set)
    _links: dict[tuple[int, int], _Link] = field(default_factory=dict)
    _reference: int | None = None

    def corrected(self, spans: Rows, parent: Array, is_answer: Array) -> Rows:
        """Returns the spans by the clock of the host that began the most traces."""
        host = mixed(spans["device"], spans["instance"])
        if self._reference is None and (parent == NO_PARENT).any():
            hosts, roots = np.unique(host[parent == NO_PARENT], return_counts=True)
            self._reference = int(hosts[roots.argmax()])
        self._learn(spans | {"host": host}, parent, is_answer)
        links = list(self._links.values())
        if not any(each.ahead for each in links):
            return spans
        hosts, offsets = _offsets(links, self._reference or 0)
        place = np.searchsorted(hosts, host).clip(max=len(hosts) - 1)
        shift = np.where(hosts[place] == host, offsets[place], 0)
        self.worst = max(self.worst, int(np.abs(shift).max()))
        self.shifted.update(np.unique(spans["device"][np.abs(shift) > SLACK]).tolist())
        return spans | {"begin": spans["begin"] - shift, "end": spans["end"] - shift}

    def _learn(self, spans: Rows, parent: Array, is_answer: Array) -> None:
        host, is_awaited = spans["host"], (spans["side"] != Side.DETACHED) & (spans["status"][parent] == Status.OK)
        rows = np.flatnonzero((parent != NO_PARENT) & (host != host[parent]) & is_awaited)
        times = {name: spans[name] for name in ("host", "begin", "end")}
        inner, outer = take(times, rows), take(times, parent[rows])
        _, firsts, link, calls = np.unique(
            mixed(outer["host"], inner["host"]), return_index=True, return_inverse=True, return_counts=True
        )
        there = quantile_by(link, inner["begin"] - outer["begin"], _SHORTEST)
        back = quantile_by(link, outer["end"] - inner["end"], 0.5)
        # With no client's span, the caller's own work lies on both sides, so only the least shift is known.
        are_answers = np.bincount(link, is_answer[rows], len(calls)) > calls / 2
        ahead = np.where(are_answers, (there - back) / 2, there.clip(max=0))
        # A span that is longer than its parent fits in it on no clock.
        is_skewed = (np.where(are_answers, np.minimum(there, back), there) < -SLACK) & (there + back >= -SLACK)
        columns = outer["host"][firsts], inner["host"][firsts], ahead * is_skewed, calls
        is_shown = calls >= np.where(are_answers, np.where(there < -SLACK, 1, _MIN_ANSWERS), MIN_SAMPLE)
        for found in map(_Link._make, zip(*(each[is_shown].tolist() for each in columns), strict=True)):
            before = self._links.get((found.caller, found.callee))
            self._links[found.caller, found.callee] = found if before is None or found.calls > before.calls else before


def _offsets(links: list[_Link], reference: int) -> tuple[Array, Array]:
    """Returns the hosts in order, and the offsets that agree best with the links, by least squares."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.linalg import lsqr

    caller, callee, ahead, calls = map(np.array, zip(*links, strict=True))
    hosts, places = np.unique(np.concatenate([caller, callee]), return_inverse=True)
    weight, rows = np.sqrt(calls), np.tile(np.arange(len(links)), 2)
    differences = csr_matrix((np.concatenate([-weight, weight]), (rows, places)), (len(links), len(hosts)))
    free = hosts != reference
    offsets = np.zeros(len(hosts), np.int64)
    offsets[free] = lsqr(differences[:, free], ahead * weight, damp=_DAMPING, atol=1e-12, btol=1e-12)[0].round()
    return hosts, offsets
