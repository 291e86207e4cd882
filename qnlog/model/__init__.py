"""Queueing networks: the operational laws, bounds, solvers, sizing and replay. It needs no log.

The names in `__all__` are public, and docs/reference/model-library.md describes them. Any one unit of time will do.
"""

from qnlog.model.added_servers import fewest_servers
from qnlog.model.bounds import Bounds, asymptotic_bounds, balanced_job_bounds
from qnlog.model.calling.run import CallReplay, pool_ceilings, replay_calls
from qnlog.model.calling.services import Service
from qnlog.model.calling.trees import Calls
from qnlog.model.changes import Change, apply_changes
from qnlog.model.curve import Curve, mva_curve
from qnlog.model.exceptions import ModelError, UnstableError
from qnlog.model.ladder import Rung, upgrade_ladder
from qnlog.model.laws import (
    demand_law,
    forced_flow_law,
    general_response_time_law,
    interactive_response_time_law,
    littles_law,
    service_demand_law,
    utilization_law,
)
from qnlog.model.network import Cycle, Device, MultiClass, Network
from qnlog.model.queues import QueueSolution, erlang_a, erlang_b, erlang_c, single_queue
from qnlog.model.replaying.patience import draw_patience
from qnlog.model.replaying.pools import Pool
from qnlog.model.replaying.run import Replay, replay
from qnlog.model.replaying.trace import Jobs
from qnlog.model.routing import central_server_routing, closed_visits, open_visits
from qnlog.model.sizing import Speedup, least_speedup, most_arrival_rate, most_users
from qnlog.model.solution import DeviceSolution, Solution
from qnlog.model.solver import solve

__all__ = [
    "Bounds",
    "CallReplay",
    "Calls",
    "Change",
    "Curve",
    "Cycle",
    "Device",
    "DeviceSolution",
    "Jobs",
    "ModelError",
    "MultiClass",
    "Network",
    "Pool",
    "QueueSolution",
    "Replay",
    "Rung",
    "Service",
    "Solution",
    "Speedup",
    "UnstableError",
    "apply_changes",
    "asymptotic_bounds",
    "balanced_job_bounds",
    "central_server_routing",
    "closed_visits",
    "demand_law",
    "draw_patience",
    "erlang_a",
    "erlang_b",
    "erlang_c",
    "fewest_servers",
    "forced_flow_law",
    "general_response_time_law",
    "interactive_response_time_law",
    "least_speedup",
    "littles_law",
    "most_arrival_rate",
    "most_users",
    "mva_curve",
    "open_visits",
    "pool_ceilings",
    "replay",
    "replay_calls",
    "service_demand_law",
    "single_queue",
    "solve",
    "upgrade_ladder",
    "utilization_law",
]
