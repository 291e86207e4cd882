"""Each class's time in service at devices that log no starts, where they serve first come, first served."""

import numpy as np

from qnlog.engine.ordering import in_order
from qnlog.engine.rows import NONE, Array, Kind, concatenate, events_at, take
from qnlog.engine.spool import Spool
from qnlog.measure.time.grid import Grid
from qnlog.measure.time.profile import steps
from qnlog.measure.time.tally import Tally
from qnlog.thresholds import MAX_SHARE_OUT_OF_TURN


def service_in_turn(visits: Spool, servers: dict[int, int], classes: int, grid: Grid) -> dict[int, Array]:
    """Seconds by class and slice, for each device of `servers` whose completions fit that order.

    `visits` have `time` of arrival, `stay`, `device` and `job_class`. With m servers, the nth job to arrive starts
    when the (n - m)th completion frees one.
    """
    in_service = np.tile(steps([Kind.START], [Kind.COMPLETION]), (classes, 1))
    tallies = {code: Tally(grid, in_service) for code in servers}
    free = {code: np.full(count, NONE) for code, count in servers.items()}
    seen, out_of_turn = dict.fromkeys(servers, 0), dict.fromkeys(servers, 0)
    for chunk in in_order(visits, "time"):
        for code in servers.keys() & set(np.unique(chunk["device"]).tolist()):
            rows = take(chunk, chunk["device"] == code)
            rows = take(rows, np.lexsort((rows["job_class"], rows["stay"], rows["time"])))
            end = rows["time"] + rows["stay"]
            frees = np.sort(np.concatenate([free[code], end]))
            start, free[code] = np.maximum(rows["time"], frees[: len(end)]), frees[len(end) :]
            seen[code] += len(end)
            out_of_turn[code] += int(((start >= end) & (rows["stay"] > 0)).sum())
            edges = ((np.minimum(start, end), Kind.START), (end, Kind.COMPLETION))
            events = concatenate([events_at(time, kind, rows["job_class"]) for time, kind in edges])
            tallies[code].merge(Tally.of(events, grid, in_service))
    return {code: tallies[code].area() for code in servers if out_of_turn[code] < MAX_SHARE_OUT_OF_TURN * seen[code]}
