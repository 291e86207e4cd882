"""Whether a service's own work slows when more calls come, as it does where they share its CPUs or a lock."""

import numpy as np

from qnlog.engine.rows import SECOND, Array
from qnlog.measure.devices.queue_evidence import jobs_show_a_queue
from qnlog.thresholds import ERRORS_OUT, MIN_SAMPLE, NOTABLE_EFFECT


def seconds_of_contention(begin: Array, end: Array, own_work: Array) -> float:
    """Returns the calls' own work beyond that of the third which found fewest others, or 0 if load did not cause it."""
    order = np.argsort(begin, kind="stable")
    begin, own_work = begin[order], own_work[order]
    found_open = np.arange(len(begin)) - np.searchsorted(np.sort(end), begin, "right")
    lonely = own_work[found_open <= np.quantile(found_open, 1 / 3)]
    if len(lonely) < MIN_SAMPLE:
        return 0.0
    excess, chance = own_work.mean() - lonely.mean(), lonely.std() / len(lonely) ** 0.5
    is_clear = excess > max(NOTABLE_EFFECT * own_work.mean(), ERRORS_OUT * chance)
    return float(excess * len(begin)) if is_clear and jobs_show_a_queue(begin * SECOND, own_work * SECOND) else 0.0
