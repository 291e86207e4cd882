"""The tree of a trace's spans: each one's parent, and the time that it has to itself."""

import numpy as np

from qnlog.engine.rows import Array, Rows, begins_run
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
    has_children, has_parent = np.isin(rows, parent), parent != NO_PARENT
    branches = rows[has_children & has_parent]
    branches = branches[np.lexsort((end[branches] - begin[branches], parent[branches]))]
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
    # An empty child at each span's end closes its last interval.
    owner = np.concatenate([parents, np.arange(len(begin))])
    since, until = (np.concatenate([each[children], end]).clip(begin[owner], end[owner]) for each in (begin, end))
    order = np.lexsort((since, owner))
    owner, since, until = owner[order], since[order], until[order]
    # Ranks let one running maximum serve every span, where the times themselves would overflow.
    instants, rank = np.unique(until, return_inverse=True)
    covered_until = instants[np.maximum.accumulate(owner * len(instants) + rank) % len(instants)]
    free_since = np.where(begins_run(owner), begin[owner], np.roll(covered_until, 1))
    is_gap = since > free_since
    return owner[is_gap], free_since[is_gap], since[is_gap]
