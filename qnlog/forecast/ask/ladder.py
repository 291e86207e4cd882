"""The upgrade ladder: the demands say what to relieve next, and the chosen method what that saves."""

import pandas as pd

from qnlog.forecast.ask.asker import Asker
from qnlog.forecast.ask.prediction_row import Prediction, prediction_table
from qnlog.forecast.methods.method import Effort, Method
from qnlog.forecast.scenarios import NO_CHANGE, scenario_of
from qnlog.model import Change
from qnlog.model.ladder import MAX_RUNGS, have_gains_stopped, with_next_upgrade
from qnlog.model.solver import as_one_class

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
        before, network = asker.predict(NO_CHANGE, Effort.MEANS).response_time, asker.network
        while len(rows) < MAX_RUNGS and (changes := with_next_upgrade(network, changes or ())):
            rows.append(row := asker.predict(scenario := scenario_of(changes), Effort.MEANS))
            steps.append((str(changes[-1]), 1 - row.response_time / before if row.response_time and before else None))
            if row.method is None or have_gains_stopped(len(rows), steps[-1][1]):
                break
            before, network = row.response_time, as_one_class(asker.method.fitted.changed(scenario))
    own = pd.DataFrame(steps, columns=["step", "gain"]).astype({"gain": float})
    return pd.concat([own, prediction_table(rows)[_COLUMNS]], axis=1)
