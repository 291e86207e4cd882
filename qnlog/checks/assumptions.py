"""The six assumptions under which a network of queues can be solved one device at a time."""

from dataclasses import replace

from qnlog.checks.arrivals import check_arrivals
from qnlog.checks.evidence import Assumption, Evidence
from qnlog.checks.flow_balance import FlowBalance
from qnlog.checks.one_step import check_one_step
from qnlog.checks.routing import check_routing
from qnlog.checks.service import check_device_homogeneity, check_service_times

TITLES = {
    "flow_balance": "flow balance",
    "one_step": "one-step behavior",
    "routing_homogeneity": "routing homogeneity",
    "device_homogeneity": "device homogeneity",
    "homogeneous_arrivals": "homogeneous arrivals",
    "service_time_homogeneity": "service time homogeneity",
}
_BALANCE_EFFECTS = {
    "held": "Throughput can stand for the arrival rate, as the laws and the model need.",
    "violated": "Averages over the period mix in unbalanced stretches; the model leaves those out where it can.",
    "inconclusive": "The model assumes that arrivals equalled completions, which this log cannot confirm.",
}


def check_assumptions(evidence: Evidence, balance: FlowBalance, is_closed: bool) -> dict[str, Assumption]:
    devices = tuple(dict.fromkeys(finding.device for finding in balance.findings))
    why = balance.findings[0].detail if balance.findings else balance.summary
    found = {
        "flow_balance": Assumption(balance.status, devices, _BALANCE_EFFECTS[balance.status], why),
        "one_step": check_one_step(evidence),
        "routing_homogeneity": check_routing(evidence),
        "device_homogeneity": check_device_homogeneity(evidence),
        "homogeneous_arrivals": check_arrivals(evidence, is_closed),
        "service_time_homogeneity": check_service_times(evidence),
    }
    if evidence.measurement.sample_rate:
        for key in ("one_step", "routing_homogeneity", "homogeneous_arrivals"):
            if found[key].status == "held" and len(evidence.measurement.devices) > 1:
                why = "A sample of the jobs thins out batches, bursts and queues."
                found[key] = replace(found[key], status="inconclusive", evidence=why, effect=_ON_A_SAMPLE)
    return found


_ON_A_SAMPLE = "The model assumes it, which this sample cannot confirm."
