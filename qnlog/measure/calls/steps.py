"""The steps of each visit: which replies its calls waited for, its own work between them, and the critical path."""

import numpy as np

from qnlog.engine.rows import Array, Rows, begins_run, size
from qnlog.model.calling.trees import NO_CALLER

_NO_CALL = -1


def steps_of(calls: Rows) -> Rows:
    """Returns, by call, the `after`, `delay`, `transit`, `reply_transit` and `work` that `model.Calls` takes.

    `follows` is the row of the sibling whose reply came last before it was sent, and `last_reply` that of its own call
    which was answered last. A caller's calls are in the order in which they were sent.
    """
    caller, sent, begin, end = (calls[name] for name in ("caller", "sent", "begin", "end"))
    made = np.flatnonzero(caller != NO_CALLER)
    awaited = made[~calls["is_detached"][made]]
    answered = np.maximum(calls["answered"], sent)
    # Sendings and replies in one order. At one instant, an earlier call's reply comes before a later call is sent.
    rows, is_reply = np.concatenate([made, awaited]), np.repeat([False, True], [len(made), len(awaited)])
    order = np.lexsort((is_reply, rows, np.concatenate([sent[made], answered[awaited]]), caller[rows]))
    rows, is_reply, places = rows[order], is_reply[order], np.arange(len(order))
    first = np.maximum.accumulate(places * begins_run(caller[rows]))
    replies = np.cumsum(is_reply) - (np.cumsum(is_reply) - is_reply)[first]
    latest = np.where(replies > 0, rows[np.maximum.accumulate(places * is_reply)], _NO_CALL)

    after, (follows, last_reply) = np.zeros(size(calls), np.intp), np.full((2, size(calls)), _NO_CALL)
    after[rows[~is_reply]], follows[rows[~is_reply]] = replies[~is_reply], latest[~is_reply]
    is_last = np.roll(begins_run(caller[rows]), -1)
    last_reply[caller[rows[is_last]]] = latest[is_last]
    ready = np.where(follows == _NO_CALL, begin[caller], answered[follows])
    on_the_way = (answered - sent - (end - calls["arrival"])).clip(0)
    reply_transit = (answered - end).clip(0, on_the_way)
    return {
        "after": after,
        "follows": follows,
        "last_reply": last_reply,
        "delay": (sent - ready).clip(0) * (caller != NO_CALLER),
        "transit": np.where(calls["is_given_up"], (calls["arrival"] - sent).clip(0), on_the_way - reply_transit),
        "reply_transit": reply_transit,
        "work": (end - np.where(last_reply == _NO_CALL, begin, answered[last_reply])).clip(0),
    }


def critical_path(calls: Rows, steps: Rows) -> Rows:
    """Returns the seconds of `work`, `wait` and `transit` that each call adds to its request's response time.

    All the time of a call that was given up is waiting.
    """
    is_critical, found = np.zeros(size(calls), bool), np.flatnonzero(calls["caller"] == NO_CALLER)
    while len(found):
        is_critical[found] = True
        found = np.concatenate([steps["follows"][found], steps["last_reply"][found[~calls["is_given_up"][found]]]])
        found = found[found != _NO_CALL]
    is_answered, is_made = is_critical & ~calls["is_given_up"], is_critical & (calls["caller"] != NO_CALLER)
    wait = np.where(is_answered, calls["begin"] - calls["arrival"], calls["answered"] - calls["sent"])
    return {
        "work": steps["work"] * is_answered
        + np.bincount(calls["caller"][is_made], steps["delay"][is_made], size(calls)),
        "wait": wait * is_critical,
        "transit": (steps["transit"] + steps["reply_transit"]) * is_answered,
    }


def run_in_parallel(calls: Rows) -> Array:
    """Marks the calls that were under way at the same time as another of their caller's."""
    rows = np.flatnonzero((calls["caller"] != NO_CALLER) & ~calls["is_detached"])
    times = np.concatenate([calls["answered"][rows], calls["sent"][rows]])
    order = np.lexsort((times, np.tile(calls["caller"][rows], 2)))
    under_way, place = np.cumsum(np.repeat([-1, 1], len(rows))[order]), np.argsort(order)
    at_reply, at_sending = place[: len(rows)], place[len(rows) :]
    overlaps = np.zeros(size(calls), bool)
    overlaps[rows] = (under_way[at_sending] > 1) | (at_reply > at_sending + 1)
    return overlaps
