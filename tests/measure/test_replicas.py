"""The servers behind a proxy as the replicas of one service."""

import pytest
from pytest import approx
from simpy_calls import Service

import qnlog
from qnlog.measure.replicas import ReplicaSet
from qnlog.report.answers import bottleneck_sentences
from tests.support.proxied import haproxy_log, nginx_log, requests
from tests.support.traced import measured


@pytest.mark.parametrize(
    ("calls", "is_uneven"), [((500, 500), False), ((30, 10), False), ((5200, 4800), False), ((600, 400), True)]
)
def test_load_is_uneven_if_notably_so_and_beyond_chance(calls, is_uneven):
    assert ReplicaSet.of("api", ["a", "b"], calls).is_uneven == is_uneven


def test_eight_like_upstreams_are_one_answer_and_keep_their_names(write):
    found = qnlog.analyze(write(nginx_log(requests({"app": Service(None, 0.1, replicas=8)}, 50, 2000)), "access.log"))
    assert found.devices["replicas"].to_dict() == {f"10.0.0.{number}:80": 8 for number in range(1, 9)}
    said = " ".join(bottleneck_sentences(found))
    assert ("Look first at upstream (8 like replicas)" in said, "10.0.0." in said) == (True, False)


def test_upstreams_of_another_port_or_pace_are_another_service(write):
    def log(work, replicas, address):
        return nginx_log(requests({"app": Service(None, work, replicas=replicas)}, 10, 400), address)

    logs = (
        log(0.1, 2, "10.0.0.{}:80".format) + log(0.1, 2, "10.0.1.{}:9000".format) + log(0.9, 1, "10.0.2.{}:80".format)
    )
    assert {each.name: each.devices for each in measured(write(logs, "access.log")).replicas} == {
        "upstream-1": ["10.0.0.0:80", "10.0.0.1:80"],
        "upstream-2": ["10.0.1.0:9000", "10.0.1.1:9000"],
    }


def test_an_upstream_takes_servers_and_changes_as_a_whole(write):
    """Each is M/M/1 with a service time of 0.1 s, so the mean is 0.1 / (1 - 2 / replicas)."""
    log = write(nginx_log(requests({"app": Service(1, 0.1, replicas=4, shape=1)}, 20, 8000)), "access.log")
    found = qnlog.analyze(log, servers={"upstream": 1})
    rows = found.ask("upstream.replicas=-1", "upstream.replicas=5", "upstream.speed=2")
    assert rows["max_throughput"].tolist() == approx([30, 50, 80], rel=0.06)
    assert rows["response_time"].tolist() == approx([0.3, 0.1 / 0.6, 0.05 / 0.75], rel=0.12)
    assert found.replica_sets[0].headroom_with_one_lost == approx(0.5, abs=0.08)
    assert found.bottleneck.near_ties == ()


def test_a_haproxy_backend_loses_a_servers_share_of_its_pool(write):
    served = ((number % 3, *each[1:]) for number, each in enumerate(requests({"app": Service(6, 0.1)}, 42, 3000)))
    log = write(haproxy_log(served), "haproxy.log")
    found = qnlog.analyze(log)
    assert found.devices.loc["app", ["servers", "replicas"]].tolist() == [6, 3]
    assert found.replica_sets[0].max_throughput_with_one_lost == approx(40, rel=0.04)
    (by_server,) = measured(log, map={"device": "server"}).replicas
    assert (by_server.name, by_server.devices) == ("app", ["app/s0", "app/s1", "app/s2"])


def test_a_log_that_names_no_replicas_cannot_lose_one(samples):
    assert "names no replicas" in qnlog.analyze(samples / "three-tier.csv").ask("db.replicas=-1")["note"][0]
