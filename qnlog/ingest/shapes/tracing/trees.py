"""The tree of a trace's spans: each one's parent, and the time that it has to itself."""

import numpy as np

from qnlog.compiling import compiled
from qnlog.engine.rows import Array, Rows, begins_run, order_by
from qnlog.ingest.shapes.spans import NO_PARENT, Side, rows_of_parents

# Siblings that merely run in parallel seldom share so much of their time.
_MIN_SHARE_WRAPPED = 0.75


def parents_of(spans: Rows) -> Array:
    """Each span's parent's row. Zipkin gives both sides of a call one id: the server's is then under the client's."""
    parents = rows_of_parents(spans)
    clients = np.flatnonzero(~begins_run(spans["job"], spans["span"]))
    parents[clients - 1] = clients
    return parents


def entering(spans: Rows, parent: Array) -> Array:
    """Marks the spans with which a visit to a service begins."""
    device, side = spans["device"], spans["side"]
    enters = (parent == NO_PARENT) | (device != device[parent])
    return enters | ((side == Side.SERVER) & (side[parent] == Side.CLIENT) & ~enters[parent])


def are_answers(spans: Rows, parent: Array, enters: Array) -> Array:
    """Marks the visits whose parent is the client's span of the same call.

    Where no kinds are logged, that is a span within its service that has this one child.
    """
    side, has_parent = spans["side"], parent != NO_PARENT
    visits, children = (np.bincount(parent[each], minlength=len(parent)) for each in (has_parent & enters, has_parent))
    is_client = (side == Side.CLIENT) | ((side == Side.UNSTATED) & ~enters & (children == 1))
    return enters & has_parent & (side != Side.DETACHED) & (is_client & (visits == 1))[parent]


def wrappers_among(spans: Rows, parent: Array) -> tuple[Array, Array]:
    """Childless spans that time the same interval as a sibling with children, and that sibling.

    Reactive frameworks log a handler beside the call that it waits for, not above it.
    """
    begin, end, rows = spans["begin"], spans["end"], np.arange(len(parent))
    has_parent = parent != NO_PARENT
    has_children = np.bincount(parent[has_parent], minlength=len(parent)) > 0
    branches = rows[has_children & has_parent]
    branches = branches[order_by(parent[branches], end[branches] - begin[branches])]
    last_of_each = branches[np.roll(begins_run(parent[branches]), -1)]
    longest = np.full(len(parent), NO_PARENT)
    longest[parent[last_of_each]] = last_of_each
    sibling = longest[parent]
    together = np.minimum(end, end[sibling]) - np.maximum(begin, begin[sibling])
    is_inner = has_parent & ~has_children & (spans["side"] <= Side.INNER) & (spans["device"] == spans["device"][parent])
    wraps = is_inner & (sibling != NO_PARENT) & (spans["device"] == spans["device"][sibling])
    wraps &= together > _MIN_SHARE_WRAPPED * np.maximum(end - begin, end[sibling] - begin[sibling])
    return rows[wraps], sibling[wraps]


def self_time(begin: Array, end: Array, parents: Array, children: Array) -> tuple[Array, Array, Array]:
    """The intervals of each span that none of its children covers: the span's row, and from when until when."""
    since, until = (each[children].clip(begin[parents], end[parents]) for each in (begin, end))
    order = order_by(parents, since)
    gaps = np.empty((3, len(begin) + len(children)), np.int64)
    count = _find_gaps(gaps, begin, end, parents[order], since[order], until[order])
    return gaps[0, :count], gaps[1, :count], gaps[2, :count]


@compiled(fills=1)
def _find_gaps(gaps: Array, begin: Array, end: Array, parents: Array, since: Array, until: Array) -> int:
    """The children are in order of their parents, and then of time."""
    count = child = 0
    for row in range(len(begin)):
        free_since, has_more = begin[row], True
        while has_more:
            has_more = child < len(parents) and parents[child] == row
            free_until = since[child] if has_more else end[row]
            if free_until > free_since:
                gaps[0, count], gaps[1, count], gaps[2, count] = row, free_since, free_until
                count += 1
            if has_more:
                free_since = max(free_since, until[child])
                child += 1
    return count
