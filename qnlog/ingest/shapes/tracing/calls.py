"""The calls that spans show: one for each visit to a service, with its caller, its waiting and its outcome."""

from dataclasses import dataclass, field

import numpy as np

from qnlog.engine.rows import Array, Rows, begins_run, mixed, quantile_by, size, take
from qnlog.ingest.shapes.spans import NO_PARENT, Side, Status
from qnlog.ingest.shapes.tracing.clocks import SLACK
from qnlog.model.calling.trees import NO_CALLER, topmost

# A call whose way there and back took no more than so many times the shortest, or the usual way back, met no queue.
_TIMES_SHORTEST, _TIMES_WAY_BACK = 3, 4
# The shortest way may itself hold waiting, if it is over this long and over this share of a visit.
_LONG_WAY, _SHARE_OF_A_VISIT = 5_000_000, 0.25
# Where more of a service's calls begin before they were sent, its clock was not put right.
_MAX_SHARE_EARLY = 0.1


@dataclass
class CallFinder:
    """`shows_waits` is settled by the first traces that reach a device. `unsteady_clocks` are some where it is not."""

    shows_waits: dict[int, bool] = field(default_factory=dict)
    unsteady_clocks: set[int] = field(default_factory=set)

    def calls_in(self, spans: Rows, parent: Array, enters: Array, is_answer: Array) -> Rows:
        """Returns a row for each span that `enters`, as `Log.calls` describes them."""
        rows, visit_of = np.flatnonzero(enters), topmost(np.where(enters, NO_CALLER, parent))
        of_either_side = {name: spans[name] for name in ("begin", "end", "status", "operation")}
        own = take(of_either_side | {name: spans[name] for name in ("job", "device", "instance", "side")}, rows)
        above, has_client = take(of_either_side, parent[rows]), is_answer[rows]
        has_caller = (parent[rows] != NO_PARENT) & enters[visit_of[parent[rows]]]
        caller = np.where(has_caller, (np.cumsum(enters) - 1)[visit_of[parent[rows]]], NO_CALLER)
        begin, end, side = own["begin"], own["end"], own["side"]
        is_consumer = has_caller & (side == Side.DETACHED)
        sent = np.select([has_client, is_consumer], [above["begin"], np.minimum(above["end"], begin)], begin)
        answered = np.where(has_client, above["end"], end)
        status = np.maximum(own["status"], above["status"] * has_client)
        is_unserved = side == Side.UNSERVED
        has_left = (above["status"] == Status.TIMEOUT) | ((above["status"] == Status.ERROR) & (end > answered + SLACK))
        calls = {
            **{name: own[name] for name in ("job", "device", "instance", "begin", "end")},
            "caller": caller,
            "operation": np.where(has_client, above["operation"], own["operation"]),
            "sent": sent,
            "answered": answered,
            "is_unserved": is_unserved,
            "is_given_up": has_client & (has_left | is_unserved),
            "has_failed": status != Status.OK,
            # One that mostly outlasts its caller was not waited for.
            "is_detached": is_consumer | (has_caller & (answered - end[caller] > (answered - sent) / 2 + SLACK)),
        }
        is_timed = has_client & (side < Side.UNTRACED)
        shows_waits = self._find_shown_waits(calls, is_timed | is_consumer)
        transit = np.where(is_timed, _usual_transit(calls, is_timed & ~calls["is_given_up"]), 0)
        arrival = np.where(shows_waits, np.minimum(sent + transit, begin), begin)
        return calls | {"arrival": arrival, "shows_wait": shows_waits, "attempt": _tries_so_far(calls)}

    def _find_shown_waits(self, calls: Rows, has_sender: Array) -> Array:
        device, is_served = calls["device"], ~calls["is_unserved"]
        is_early = has_sender & (calls["begin"] < calls["sent"] - SLACK)
        served, with_sender, early = (np.bincount(device, each) for each in (is_served, has_sender, is_early))
        for code in set(np.flatnonzero(served).tolist()) - self.shows_waits.keys():
            if early[code] > _MAX_SHARE_EARLY * with_sender[code]:
                self.unsteady_clocks.add(code)
            self.shows_waits[code] = bool(with_sender[code] > served[code] / 2) and code not in self.unsteady_clocks
        return np.isin(device, [code for code, shows in self.shows_waits.items() if shows])


def _usual_transit(calls: Rows, is_answered: Array) -> Array:
    """Returns for each call the median gap of those between the same two services that met no queue."""
    edges, edge = np.unique(mixed(calls["device"][calls["caller"]], calls["device"]), return_inverse=True)
    own = take({name: calls[name] for name in ("sent", "begin", "end", "answered")}, is_answered)
    edge_of_own = edge[is_answered]
    there, back = own["begin"] - own["sent"], (own["answered"] - own["end"]).clip(0)

    def by_edge(values: Array, share: float, among: Array | slice = slice(None)) -> Array:
        return quantile_by(edge_of_own[among], values[among], share, len(edges))

    longest = np.maximum(_SHARE_OF_A_VISIT * by_edge(own["end"] - own["begin"], 0.5), _LONG_WAY)
    shortest, usual_back = np.minimum(by_edge((there + back).clip(0), 0), longest), by_edge(back, 0.5)
    met_no_queue = there + back <= np.maximum(_TIMES_SHORTEST * shortest, _TIMES_WAY_BACK * usual_back)[edge_of_own]
    transit = by_edge(there, 0.5, met_no_queue)
    return np.nan_to_num(np.where(np.isnan(transit), usual_back, transit)).clip(0).astype(np.int64)[edge]


def _tries_so_far(calls: Rows) -> Array:
    """Counts the tries before each call. A retry repeats, after it has failed, the same caller's last such call."""
    if not calls["has_failed"].any():
        return np.zeros(size(calls), np.int16)
    order = np.lexsort((calls["sent"], calls["operation"], calls["device"], calls["caller"]))
    own = take(calls, order)
    is_retry = ~begins_run(own["caller"], own["device"], own["operation"]) & (own["caller"] != NO_CALLER)
    is_retry &= np.roll(own["has_failed"], 1) & (own["sent"] >= np.roll(own["answered"], 1) - SLACK)
    places, tries = np.arange(len(order)), np.empty(len(order), np.int16)
    tries[order] = (places - np.maximum.accumulate(places * ~is_retry)).clip(max=np.iinfo(np.int16).max)
    return tries
