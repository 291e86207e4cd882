"""Traces, from their spans: a whole request, a visit for each call to a service, and each span's self time."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from qnlog.engine.memory import give_back_freed_memory
from qnlog.engine.rows import (
    DEVICE_TYPE,
    NEVER,
    NONE,
    Array,
    Quantity,
    Rows,
    amounts_of,
    begins_run,
    take,
)
from qnlog.formatting import count, duration, listing, percent, shorten
from qnlog.ingest.log import SYSTEM, BusySource, ReportedBusyTime, Tracing
from qnlog.ingest.naming.routes import labels
from qnlog.ingest.naming.tally import Ending
from qnlog.ingest.parse.timestamps import period_asked_for
from qnlog.ingest.shapes.spans import NO_PARENT, Side, Status
from qnlog.ingest.shapes.tracing.callees import Callees
from qnlog.ingest.shapes.tracing.calls import CallFinder
from qnlog.ingest.shapes.tracing.clocks import SLACK, Clocks
from qnlog.ingest.shapes.tracing.gathering import whole_traces
from qnlog.ingest.shapes.tracing.trees import are_answers, entering, self_time, wrappers_among
from qnlog.ingest.table.log_builder import MAX_DEVICES, LogBuilder, TimeRange
from qnlog.model.calling.trees import NO_CALLER
from qnlog.options import Options

# The network takes less of a healthy caller's time.
_NOTABLE_SHARE_IN_CALLS = 0.25
# A load generator does next to nothing but wait for its calls.
_MAX_SHARE_OF_ITS_OWN = 0.1


@dataclass
class _Totals:
    """`seconds` has, by device: its `self` time; the parts of that `in_calls`, `unaccounted` for by any callee, and
    in calls that sampling left `unseen`; the time that it was `held`, and the part of that in `serving` others.
    """

    seconds: dict[str, Array] = field(default_factory=lambda: defaultdict(lambda: np.zeros(MAX_DEVICES + 100)))
    counts: Counter[str] = field(default_factory=Counter)
    worst_skew: int = 0
    jobs_estimated: float = 0.0
    visits_estimated: float = 0.0

    def add(self, name: str, device: Array, seconds: Array) -> None:
        self.seconds[name] += np.bincount(device, seconds, len(self.seconds[name]))


def join_spans(log: LogBuilder, options: Options) -> float | None:
    """Returns the share of the traces that were kept, if that is not all."""
    if not log.spans.rows:
        return None
    log.device_code(SYSTEM)
    totals, clocks, callees, finder = _Totals(), Clocks(), Callees(options.rename), CallFinder()
    period = period_asked_for(options)
    for spans, parent in whole_traces(log):
        is_answer = are_answers(spans, parent, entering(spans, parent))
        spans, parent = callees.with_stand_ins(log, clocks.corrected(spans, parent, is_answer), parent, is_answer)
        _note_names(log, *_add_traces(log, spans, parent, options.sample_rate, totals, finder), period)
        del spans, parent
    give_back_freed_memory()
    if not (traces := totals.counts["traces"]):
        return None
    share_kept = round(traces / totals.jobs_estimated, 9) if totals.jobs_estimated > traces else None
    if share_kept is None and totals.visits_estimated > totals.counts["visits"]:
        share_kept = round(totals.counts["visits"] / totals.visits_estimated, 9)

    seconds = totals.seconds
    # With every call in the log, an untraced callee is a queue with no starts, like any other.
    for code in set(np.flatnonzero(log.counts.any(axis=1)).tolist()) & (
        finder.shows_waits.keys() - (set() if share_kept else callees.untraced)
    ):
        own = max(1 - seconds["unseen"][code] / seconds["self"][code], 0.0) if seconds["self"][code] else 1.0
        log.report_busy_time(np.array([code]), ReportedBusyTime(BusySource.SELF_TIME, own_share=own))
    only_calls = seconds["self"] - seconds["in_calls"] < _MAX_SHARE_OF_ITS_OWN * seconds["held"]
    log.tracing = Tracing(
        untraced=frozenset(callees.untraced),
        load_generators=frozenset(np.flatnonzero(only_calls & (seconds["serving"] == 0)).tolist()),
        unsteady_clocks=frozenset(finder.unsteady_clocks),
        instance_names=log.server_names,
    )
    _explain(log, totals, clocks, share_kept)
    return share_kept


def _add_traces(
    log: LogBuilder, spans: Rows, parent: Array, sample_rate: float | None, totals: _Totals, finder: CallFinder
) -> tuple[Rows, Array]:
    """Returns the whole requests, and which of them failed."""
    begin, end, device, side = spans["begin"], spans["end"], spans["device"], spans["side"]
    is_first = begins_run(spans["job"])
    firsts, trace = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    has_parent = parent != NO_PARENT
    is_root = ~has_parent & (spans["parent"] == NONE)
    has_root = np.logical_or.reduceat(is_root, firsts)
    rate = np.fmax.reduceat(spans["rate"], firsts) if sample_rate is None else np.full(len(firsts), sample_rate)
    is_stated = (rate > 0) & (rate <= 1)
    weight = 1 / np.where(is_stated, rate, 1)
    # Each service samples at a rate of its own. A span that states none goes with its trace.
    states_own = (spans["rate"] > 0) & (spans["rate"] <= 1) & (sample_rate is None)
    own_weight = np.where(states_own, 1 / np.where(states_own, spans["rate"], 1), weight[trace])

    enters = entering(spans, parent) | (side >= Side.UNTRACED)
    is_answer = are_answers(spans, parent, enters)
    calls, of_call = finder.calls_in(spans, parent, enters, is_answer), trace[enters]
    bounds, is_served = is_root | ~has_root[trace], ~calls["is_unserved"]
    is_client_root = is_root & ((side == Side.CLIENT) | (side == Side.INNER))
    has_failed = np.logical_or.reduceat(is_root & (spans["status"] != Status.OK), firsts)
    is_lost = has_failed & _were_given_up(calls, is_client_root[enters], of_call, len(firsts))
    whole = {
        "arrival": np.minimum.reduceat(np.where(bounds, begin, NEVER), firsts),
        "start": np.full(len(firsts), NONE),
        "end": np.maximum.reduceat(np.where(bounds, end, NONE), firsts),
        "dropped": is_lost,
        "device": np.full(len(firsts), log.codes[SYSTEM], DEVICE_TYPE),
        "job": spans["job"][firsts],
        **{name: np.maximum.reduceat(spans[name], firsts) for name in ("user", "job_class")},
    }
    _add_visits(log, whole, weight)
    _add_amounts(log, Quantity.FAILED, whole, ("end", "end"), weight * (has_failed & ~is_lost))
    visits = take(whole, of_call) | {name: calls[name] for name in ("arrival", "end", "device")}
    visits |= {"start": np.where(calls["shows_wait"] & is_served, calls["begin"], NONE), "dropped": ~is_served}
    _add_visits(log, visits, call_weight := own_weight[enters])
    _add_amounts(log, Quantity.HELD, visits | calls, ("begin", "end"), call_weight * is_served)
    _add_amounts(log, Quantity.RETRIED, visits, ("arrival", "arrival"), call_weight * (calls["attempt"] > 0))
    log.calls.append(
        calls
        | {name: whole[name][of_call] for name in ("job_class", "dropped")}
        | {"weight": call_weight, "is_root": is_root[enters], "trace_begin": whole["arrival"][of_call]}
    )

    children = np.flatnonzero(has_parent & (side != Side.DETACHED) & (side != Side.UNSERVED))
    wrappers, wrapped = wrappers_among(spans, parent)
    owner, since, until = self_time(begin, end, np.append(parent[children], wrappers), np.append(children, wrapped))
    owner, since, until = (each[side[owner] != Side.UNSERVED] for each in (owner, since, until))
    job_class = whole["job_class"][trace[owner]]
    log.add(amounts_of(Quantity.BUSY, device[owner], since, until, own_weight[owner], job_class))

    seconds, callers = (until - since) * own_weight[owner], parent[children]
    is_calling, is_answered = side[owner] == Side.CLIENT, np.isin(owner, parent[is_answer])
    held = (calls["end"] - calls["begin"]) * call_weight
    totals.add("self", device[owner], seconds)
    totals.add("in_calls", device[owner], seconds * is_calling)
    totals.add("unaccounted", device[owner], seconds * (is_calling & ~is_answered))
    totals.add(
        "unseen", device[callers], (end - begin)[children] * (own_weight[children] - own_weight[callers]).clip(0)
    )
    totals.add("held", calls["device"], held)
    totals.add("serving", calls["device"], held * ~is_client_root[enters])
    totals.visits_estimated += call_weight.sum()
    early = np.where(has_parent, begin[parent] - begin, 0)
    totals.worst_skew = max(totals.worst_skew, int(early.max()))
    totals.jobs_estimated += weight.sum()
    totals.counts.update(
        traces=len(firsts),
        visits=int(enters.sum()),
        wrappers=len(wrappers),
        unstated=int((~is_stated).sum()),
        early=int((early > SLACK).sum()),
        orphans=int((~has_parent & ~is_root).sum()),
    )
    return whole, has_failed


def _note_names(log: LogBuilder, whole: Rows, has_failed: Array, period: TimeRange) -> None:
    """A request is called as its root span is."""
    names, rows = labels(pa.array([*log.class_codes, ""]))
    in_period = (whole["end"] >= period[0]) & (whole["end"] < period[1])
    log.names.add((names, rows[whole["job_class"]]), log.devices, whole, has_failed * Ending.FAILED, in_period)


def _were_given_up(calls: Rows, is_client: Array, trace: Array, traces: int) -> Array:
    """Marks the traces whose client had no answer to its last call."""
    rows = np.flatnonzero((calls["caller"] != NO_CALLER) & is_client[calls["caller"]])
    rows = rows[np.lexsort((calls["sent"][rows], trace[rows]))]
    lasts, were = rows[np.roll(begins_run(trace[rows]), -1)], np.zeros(traces, bool)
    were[trace[lasts]] = calls["is_given_up"][lasts]
    return were


def _add_visits(log: LogBuilder, visits: Rows, weight: Array) -> None:
    """The visits count once as themselves, and the rest of their weight as amounts."""
    log.add(visits)
    _add_amounts(log, Quantity.PRESENT, visits, ("arrival", "end"), weight - 1)
    _add_amounts(log, Quantity.ARRIVED, visits, ("arrival", "arrival"), weight - 1)
    _add_amounts(log, Quantity.COMPLETED, visits, ("end", "end"), (weight - 1) * ~visits["dropped"])


def _add_amounts(log: LogBuilder, quantity: Quantity, rows: Rows, times: tuple[str, str], level: Array) -> None:
    log.add(
        take(amounts_of(quantity, rows["device"], rows[times[0]], rows[times[1]], level, rows["job_class"]), level > 0)
    )


def _explain(log: LogBuilder, totals: _Totals, clocks: Clocks, share_kept: float | None) -> None:
    counts, names, guesses, warnings = totals.counts, log.devices, log.account.guesses, log.account.warnings
    assert log.tracing is not None

    def named(codes: frozenset[int] | set[int]) -> str:
        return listing(sorted(shorten(names[code], 32) for code in codes))

    if counts["wrappers"]:
        guesses.append(
            f"{count(counts['wrappers'], 'span')} with no children time the same stretch as a call beside them, and "
            "were taken to be waiting for it."
        )
    if log.tracing.untraced:
        guesses.append(f"These callees are not traced, and were timed by their clients: {named(log.tracing.untraced)}.")
    if log.tracing.load_generators:
        guesses.append(
            f"Only clients' spans come from {named(log.tracing.load_generators)}, which was taken to make the load and "
            "to be no limit on it."
        )
    if clocks.shifted:
        guesses.append(
            f"Clocks were skewed by up to {duration(clocks.worst / 1e9)}. The spans of {named(clocks.shifted)} were "
            "shifted so that they nest in their callers'."
        )
    if share_kept:
        warnings.append(
            f"The traces are a {percent(share_kept)} sample. Counts are as logged; rates, busy times and queue "
            "lengths are scaled up. A sample cannot show peak concurrency, servers, or a small backlog."
        )
    if unstated := counts["unstated"]:
        which = (
            "The traces give" if unstated == counts["traces"] else f"{unstated:,} of {counts['traces']:,} traces give"
        )
        warnings.append(
            f"{which} no sampling rate, and were taken as all there were. If they are a sample, rates are too low: "
            "pass --sample-rate SHARE, or 1 if they are not."
        )
    if counts["early"]:
        warnings.append(
            f"{count(counts['early'], 'span')} began before their parents, by up to "
            f"{duration(totals.worst_skew / 1e9)}: that skew could not be "
            "corrected, so callers' self times may be off by as much."
        )
    if counts["orphans"]:
        warnings.append(
            f"Spans with no parent in the log: {counts['orphans']:,}. Their time may also be in a caller's."
        )
    unaccounted = totals.seconds["unaccounted"]
    shares = unaccounted / np.where(totals.seconds["self"] > 0, totals.seconds["self"], 1)
    callers = [code for code in np.argsort(-unaccounted, kind="stable") if shares[code] > _NOTABLE_SHARE_IN_CALLS]
    if callers:
        where = listing([f"{shorten(names[code], 32)} ({percent(shares[code])})" for code in callers], longest=64)
        warnings.append(
            f"Much of the self time at {where} is spent in outgoing calls whose callee is not named, or whose spans "
            "are missing. Set peer.service on those calls."
        )
