"""What-ifs that are asked after the report is made, without the log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from qnlog.engine.beside import side_by_side
from qnlog.forecast.fit.fitted_model import FittedModel
from qnlog.forecast.predict.from_model import Forecast, prediction_table
from qnlog.forecast.predict.prediction_row import Effort
from qnlog.forecast.predict.predictions import predict
from qnlog.forecast.predict.scenarios import Scenario


@dataclass(frozen=True)
class Asker:
    """`check` holds a forecast against the log, and `unchecked` is the report's own before that."""

    fitted: FittedModel
    unchecked: Forecast
    check: Callable[[Forecast], Forecast] | None = None

    def answer(self, scenarios: Sequence[Scenario], efforts: Sequence[Effort]) -> pd.DataFrame:
        table = prediction_table(side_by_side(partial(predict, self.fitted), scenarios, efforts))
        return self.check(replace(self.unchecked, what_if=table, sizing=())).what_if if self.check else table
