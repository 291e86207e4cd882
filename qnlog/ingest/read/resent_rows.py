"""Rows that one file holds twice, as a log shipper writes them when it sends a batch again."""

import numpy as np

from qnlog.engine.rows import NONE, SECOND, Array, begins_run, mixed
from qnlog.formatting import percent
from qnlog.ingest.log import Log
from qnlog.ingest.table.cells import LINE_IDS

# A batch is sent again soon after the first time, and a few of the log's own batches are enough to show a habit.
_BATCHES_JUDGED = 4
_MIN_ROWS, _MIN_SHARE = 5, 0.005
# Without ids, chance makes rows alike no more often than it has them merely end together, or be alike a tick apart.
_TIMES_CHANCE = 5


def resent_rows(log: Log) -> list[str]:
    """A warning. They are left in, as jobs may really be alike."""
    repeats = rows_judged = 0
    for spool, times in ((log.visits, ("end", "arrival", "start")), (log.events, ("time", "kind"))):
        for batch in spool.stored[:: len(spool.stored) // _BATCHES_JUDGED + 1]:
            rows = batch.read()
            has_id = (rows["job"] != NONE) & (rows["job"] < LINE_IDS)
            # Within one second, a server may well answer the same request alike.
            is_coarse = any(not (rows[name] % SECOND).any() for name in ("end", "arrival") if name in rows)
            if (spool is log.events or is_coarse) and not has_id.all():
                continue
            others = [rows["device"], rows["user"], rows["job_class"], rows["job"] * has_id]
            hashes = mixed(*(rows[name] for name in times), *others)
            alike = _repeats(hashes)
            if alike and not has_id.all():
                together = _repeats(mixed(rows[times[0]], rows["device"])) - alike
                later = (np.where(rows[name] == NONE, NONE, rows[name] + log.clock.tick) for name in times)
                a_tick_apart = np.isin(mixed(*later, *others), hashes).sum()
                alike *= bool(alike > _TIMES_CHANCE * max(together, a_tick_apart))
            repeats += alike
            rows_judged += batch.size
    if repeats < max(_MIN_ROWS, _MIN_SHARE * rows_judged):
        return []
    return [
        f"About {percent(repeats / rows_judged)} of the rows repeat another exactly, as when a log shipper resends "
        "them. They were counted, so rates may be too high: remove them first, as with sort -u."
    ]


def _repeats(hashes: Array) -> int:
    return int((~begins_run(np.sort(hashes))).sum())
