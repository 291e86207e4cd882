"""Open queues under a load that rises and falls.

Each step keeps the flow of jobs in balance, and takes a queue to serve as fast as a steady one of the same length
would. That is the steady state where load changes slowly, and a backlog that grows and drains where a peak saturates.
"""

import numpy as np

from qnlog.model.network import Cycle, Device
from qnlog.model.weights import Floats

_UTILIZATIONS = np.concatenate([[1e-9], np.linspace(0.004, 0.8, 200), 1 - np.geomspace(0.198, 1e-9, 600)])


def stretch_over(cycle: Cycle, device: Device, load: float, wait_factor: float) -> float:
    """Residence time over demand, for a device that is asked for `load` seconds of service a second on average."""
    loads = load * np.array(cycle.loads) / np.mean(cycle.loads)
    # The first round only finds the backlog with which the second begins.
    waiting = _jobs_waiting(device, np.full(2 * len(loads), cycle.seconds / len(loads)), np.tile(loads, 2), wait_factor)
    return float(1 + waiting[len(loads) :].mean() / load)


def stretches_by_step(device: Device, seconds: Floats, arrival_rates: Floats) -> Floats:
    """Residence time over demand in each step of a load that changes, for a device that is empty at first."""
    if not (device.capacity and device.demand):
        return np.ones(len(seconds))
    loads = (arrival_rates * device.demand).clip(1e-9)
    return 1 + _jobs_waiting(device, seconds, loads, device.wait_factor) / loads


def _jobs_waiting(device: Device, seconds: Floats, loads: Floats, wait_factor: float) -> Floats:
    assert device.capacity is not None
    served = _UTILIZATIONS * device.capacity
    present = served + wait_factor * (_steady_queue(device, served) - served)
    jobs, waiting = 0.0, np.zeros(len(loads))
    # Time is counted in service times, so that `served` is a rate of completions.
    for at, step in enumerate(seconds / device.service_time):
        supply = jobs + loads[at] * step
        jobs = float(np.interp(supply, present + served * step, present))
        waiting[at] = np.interp(supply, present + served * step, present - served)
    return waiting


def _steady_queue(device: Device, loads: Floats) -> Floats:
    """The mean number present under Poisson arrivals. Beyond the last speed, the chances fall geometrically."""
    speeds = np.array(device.speeds) if device.speeds else np.arange(1.0, (device.servers or 1) + 1)
    jobs, log_speeds = np.arange(len(speeds) + 1), np.concatenate([[0], np.cumsum(np.log(speeds))])
    means = []
    for some in np.array_split(loads, len(speeds) // 1000 + 1):
        logs = np.log(some)[:, None] * jobs - log_speeds
        chances, ratio = np.exp(logs - logs.max(axis=1, keepdims=True)), some / speeds[-1]
        beyond = chances[:, -1] * ratio / (1 - ratio)
        means.append((chances @ jobs + beyond * (jobs[-1] + 1 / (1 - ratio))) / (chances.sum(axis=1) + beyond))
    return np.concatenate(means)
