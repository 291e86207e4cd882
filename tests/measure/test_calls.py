"""What traces show of pools, replicas and calls, against the simulations that made them and trees worked on paper."""

import uuid
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from simpy_calls import EPOCH_NS, Run, Service

from qnlog.checks.flow_balance import check_flow_balance
from qnlog.measure.tables.call_tables import call_table, recovered_waits, slowest_requests
from qnlog.measure.tables.quantities import device_table
from tests.support.traced import NESTED, measured, nested, pools, traces

API = Service(3, 0.2, replicas=2)


def sizes(table, **options):
    return {name: each.service.pools for name, each in pools(table, **options).items() if name != "client"}


def test_a_pools_size_is_its_peak_where_calls_waited_for_it():
    found = pools(nested())
    assert (found["front"].service.pools, found["back"].service.pools) == ((8,), (3,))
    # Half a millisecond between two calls was simulated.
    assert found["back"].service.wrap_up_time == approx(0.0005, abs=0.0002)
    assert found["client"].is_a_delay


def test_a_pool_is_as_full_as_its_workers_are_held_and_demand_stays_self_time():
    table, spans = device_table(measured(nested())), nested()
    seconds = (spans["end"] - spans["start"]).groupby([spans["service"], spans["kind"]]).sum() / 1e9
    period = (spans["end"].max() - spans["start"].min()) / 1e9
    assert table["utilization"]["front"] == approx(seconds["front", "SERVER"] / 8 / period)
    assert table["demand"]["front"] == approx((seconds["front", "SERVER"] - seconds["back", "SERVER"]) / 2000)


@pytest.mark.parametrize("seed", range(4))
def test_a_service_with_no_limit_gets_no_size(seed):
    """The network is slow and uneven, so that every call has a gap."""
    free = {name: replace(each, workers=None) for name, each in NESTED.items()}
    assert sizes(traces(free, [2, 10, 30, 100][seed], 600, seed=seed, transit=0.01)) == {"front": (), "back": ()}


def test_a_quick_single_thread_behind_a_slow_network_is_no_limit():
    """There is nearly always a call on its way, and never two spans open."""
    table = traces({"api": Service(1, 0.002)}, 40)
    late = np.random.default_rng(0).exponential(80e6, len(table)).astype(int) * (table["kind"] == "CLIENT")
    assert sizes(table.assign(start=table["start"] - late)) == {"api": ()}


def test_a_pool_that_was_always_full_shows_its_size_and_its_waits():
    """By Little's law, 30 users of a pool of 3 wait nine times as long as they are served."""
    table = Run({"api": Service(3, 0.1)}, spans=[]).closed(30, 900).table()
    found = measured(table[table["trace_id"] > 100])
    assert found.calls.pool_of("api").service.pools == (3,)
    assert call_table(found.calls)["wait"].item() == approx(0.9, rel=0.1)


@pytest.mark.parametrize(
    ("change", "options", "why"),
    [
        (lambda t: t[t["trace_id"] % 2 == 0], {}, "as in a sample"),
        (lambda t: t[t["trace_id"] % 10 == 0], {"sample_rate": 0.1}, "are a sample"),
        (lambda t: t[t["kind"] == "SERVER"].assign(parent_span_id=None), {}, "no client's span"),
        (lambda t: t.assign(start=t["start"] // 10**9 * 10**9, end=t["end"] // 10**9 * 10**9), {}, "too coarse"),
    ],
    ids=["unstated sample", "sample", "no clients", "whole seconds"],
)
def test_no_size_is_invented(change, options, why):
    graph = measured(change(traces({"api": Service(6, 0.25)}, 19, 2000)), **options).calls
    assert graph.pool_of("api").service.pools == ()
    assert why in graph.why_no_size(graph.pool_of("api"))


def test_skew_between_hosts_is_corrected():
    run = Run(NESTED | {"back": replace(API, work=0.2)}, spans=[]).open(19, 1000)
    true, skewed = (measured(run.table(each)) for each in ({}, {"front-0": 0.02, "back-0": -0.015, "back-1": 3.0}))
    assert [each.service.pools for each in skewed.calls.pools] == [(3, 3), (), (8,)]
    assert call_table(skewed.calls)["wait"].tolist() == approx(call_table(true.calls)["wait"].tolist(), abs=0.0005)
    assert skewed.grid.period_seconds == approx(true.grid.period_seconds)


def test_a_clock_that_drifts_hides_the_waiting_and_the_size():
    table = nested().copy()
    drift = ((table["start"] - EPOCH_NS) // 1000 - 50_000_000) * (table["service"] == "back")
    graph = measured(table.assign(start=table["start"] + drift, end=table["end"] + drift)).calls
    back = graph.pool_of("back")
    assert (back.service.pools, back.shows_waits) == ((), False)
    assert "skew" in graph.why_no_size(back)


@pytest.mark.parametrize(
    ("settings", "servers", "balancing", "is_uneven"),
    [
        ({}, (3, 3), "random", False),
        ({"balancing": "in_turn"}, (3, 3), "in_turn", False),
        ({"weights": (3, 2)}, (3, 3), "as_given", True),
    ],
)
def test_replicas_each_have_a_pool(settings, servers, balancing, is_uneven):
    api = pools(traces({"api": replace(API, **settings)}, 19))["api"]
    assert (api.service.pools, api.service.balancing) == (servers, balancing)
    assert (api.replicas.count, api.replicas.is_uneven) == (2, is_uneven)


def test_the_least_busy_replica_is_seen_to_be_chosen():
    api = pools(traces({"api": replace(API, balancing="least_busy")}, 23))["api"]
    assert (api.service.pools, api.service.balancing) in [((3, 3), "least_busy"), ((6,), "random")]


def by_worker(table):
    """Gives each worker an id of its own, as the SDK does in a server that forks."""
    table, free_at = table.sort_values("start").copy(), {}
    for row in table[table["kind"] == "SERVER"].itertuples():
        own = free_at.setdefault(row.instance, [0, 0, 0])
        worker = own.index(min(own))
        own[worker] = row.end
        table.loc[row.Index, "instance"] = str(uuid.uuid5(uuid.NAMESPACE_OID, f"{row.instance}/{worker}"))
    return table


@pytest.mark.parametrize(("replicas", "rate"), [(1, 10), (2, 20)])
def test_processes_that_share_a_queue_are_one_replica(replicas, rate):
    api = pools(by_worker(traces({"api": replace(API, replicas=replicas)}, rate)))["api"]
    assert (api.replicas.count, api.service.pools) == (replicas, (3,) * replicas)


def test_a_restarted_instance_is_the_same_replica_and_one_added_later_hides_the_size():
    table = traces({"api": API}, 19)
    is_late = (table["trace_id"] > 600) & (table["instance"] == "api-1")
    restarted = pools(table.assign(instance=table["instance"].mask(is_late, "api-2")))["api"]
    assert (restarted.replicas.count, restarted.service.pools) == (2, (3, 3))
    added = pools(table[~table["trace_id"].isin(table["trace_id"][is_late])])["api"]
    assert (added.service.pools, added.doubt) == ((), "instances came and went")


@pytest.mark.parametrize(("given", "servers"), [(6, (3, 3)), (3, (3, 3)), (9, (5, 4))])
def test_servers_are_the_whole_services_unless_the_spans_rule_that_out(given, servers):
    assert sizes(traces({"api": API}, 19, 400), servers={"api": given}) == {"api": servers}


def test_an_asynchronous_service_holds_no_worker_during_its_calls():
    table = traces({"front": Service(1, 0.01, ({"back": 1},), is_async=True), "back": Service(None, 0.3)}, 20)
    assert sizes(table)["front"] == ()
    given = measured(table, servers={"front": 1})
    assert given.calls.pool_of("front").service.is_async
    assert device_table(given)["utilization"]["front"] == approx(20 * 0.01, rel=0.15)


def test_an_untraced_callee_is_a_pool_whose_waits_follow_from_the_order():
    """M/M/4 at 70% waits 0.357 service times (Erlang's C is 0.429)."""
    services = {"app": Service(None, 0.02, ({"db": 1},)), "db": Service(4, 0.14, shape=1, is_traced=False)}
    found = measured(traces(services, 20, 4000))
    assert found.calls.pool_of("db").service.pools == (4,)
    assert device_table(found)["demand"].to_dict() == approx({"app": 0.02, "db": 0.14, "client": 0.001}, abs=0.005)
    assert recovered_waits(found.calls) == approx({"db": 0.357 * 0.14}, rel=0.3)


def test_a_storm_is_named_and_its_lost_requests_are_drops():
    run = Run({"api": Service(3, 0.1)}, spans=[], timeout=1, tries=3).open(33, 1500)
    found, answered = measured(run.table()), sum(each[2] for each in run.done)
    assert (found.system.done.sum(), found.whole_requests.drops.sum()) == (answered, 1500 - answered)
    assert found.retried.sum() == sum(each[5] == "CLIENT" for each in run.spans) - 1500
    assert "retry storm" in check_flow_balance(found, 0.05, False)[0].summary


def test_a_few_retries_are_no_storm():
    run = Run({"api": Service(None, 0.1)}, spans=[], timeout=0.3, tries=3).open(10, 600)
    found = measured(run.table())
    assert found.retried.sum() > 0
    assert check_flow_balance(found, 0.05, False)[0].status == "held"


def on_paper(tree, count=40):
    rows = [
        (trace, span, parent, service, kind, *(EPOCH_NS + (1000 * trace + each) * 10**6 for each in times))
        for trace in range(1, count + 1)
        for span, parent, service, kind, *times in tree
    ]
    return pd.DataFrame(rows, columns=["trace_id", "span_id", "parent_span_id", "service", "kind", "start", "end"])


def test_the_critical_path_follows_the_last_reply():
    """web works 10, calls a and b at once, works 5, calls c, and works 10. Each way takes 1."""
    tree = [("r", None, "web", "server", 0, 100)]
    for name, sent, answered in (("a", 10, 30), ("b", 10, 60), ("c", 65, 90)):
        tree += [(name, "r", "web", "client", sent, answered), (name * 2, name, name, "server", sent + 1, answered - 1)]
    graph = measured(on_paper(tree)).calls
    path = {each.device: (each.work, each.wait, each.transit) for each in slowest_requests(graph).critical_path}
    assert list(path) == ["b", "web", "c"]
    assert np.array(list(path.values())) == approx(np.array([[48, 0, 2], [25, 0, 0], [23, 0, 2]]) / 1000)
    assert call_table(graph).set_index("callee")["parallel"].to_dict() == {"a": True, "b": True, "c": False}


def test_spans_whose_parents_go_round_or_are_missing_do_no_harm():
    tree = [("r", None, "web", "server", 0, 100), ("o", "lost", "mail", "server", 10, 20)]
    tree += [("x", "y", "a", "server", 30, 40), ("y", "x", "b", "server", 30, 40)]
    graph = measured(on_paper(tree)).calls
    assert (len(graph.roots["job"]), call_table(graph).empty) == (40, True)
    assert [each.device for each in slowest_requests(graph).critical_path] == ["web"]


def test_a_long_log_is_sampled_in_runs_and_read_in_chunks(monkeypatch, shrink):
    monkeypatch.setattr("qnlog.measure.calls.sample.MAX_CALLS", 5000)
    shrink(2000)
    graph = measured(nested()).calls
    assert 4500 < len(graph.calls["job"]) < 5500
    assert graph.pool_of("back").service.pools == (3,)
