"""The upgrade ladder: the demands say what to relieve next, and the chosen method what that saves."""

import pandas as pd

from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.prediction_row import Prediction, prediction_table
from qnlog.forecast.methods.method import Effort, Method
from qnlog.forecast.scenarios import NO_CHANGE, scenario_of
from qnlog.model import Change
from qnlog.model.ladder import MAX_RUNGS, have_gains_stopped

_COLUMNS = [
    *("change", "throughput", "response_time", "bottleneck", "stable", "method", "users", "utilization"),
    *("max_throughput", "note", "classes"),
]


def ladder_table(asker: Asker | None) -> pd.DataFrame:
    """Returns a row for each rung, with its own step and its gain. It ends at a limit of unknown capacity."""
    rows: list[Prediction] = []
    steps: list[tuple[str, float | None]] = []
    if asker and isinstance(asker.method, Method):
        changes: tuple[Change, ...] | None = ()
        before = asker.predict(NO_CHANGE, Effort.MEANS).response_time
        while len(rows) < MAX_RUNGS and (changes := asker.method.with_next_upgrade(changes or ())):
            rows.append(row := asker.predict(scenario_of(changes), Effort.MEANS))
            steps.append((str(changes[-1]), 1 - row.response_time / before if row.response_time and before else None))
            if row.method is None or have_gains_stopped(len(rows), steps[-1][1]):
                break
            before = row.response_time
    own = pd.DataFrame(steps, columns=["step", "gain"]).astype({"gain": float})
    return pd.concat([own, prediction_table(rows)[_COLUMNS]], axis=1)
