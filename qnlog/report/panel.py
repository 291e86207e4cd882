"""The data of the page's what-if panel. Its script only looks answers up."""

from typing import Any

import numpy as np

from qnlog.forecast.ask.sliders import Slider, work_out_sliders
from qnlog.formatting import duration_unit, known, number, shorten
from qnlog.model import Change
from qnlog.report.table_cells import prediction_cells
from qnlog.results import Result

_SHOWN = ("throughput", "response_time", "p95", "lost", "bottleneck", "beyond")


def panel_data(result: Result) -> dict[str, Any] | None:
    if result.asker is None or result.baseline.method is None or (found := work_out_sliders(result.asker)) is None:
        return None
    rows: list[dict[Any, Any]] = found.answers.to_dict("records")
    means = found.answers["response_time"].dropna()
    unit, seconds = duration_unit(float(means.iloc[0]) if len(means) else 1.0)
    notes: dict[str, int] = {}
    answers = {}
    for position, row in zip(found.positions, rows, strict=True):
        cells, p95 = (
            prediction_cells(row, result.bottleneck.max_throughput),
            (row["response_time_percentiles"] or {}).get("p95"),
        )
        answers[",".join(map(str, position))] = {
            "cells": {name: cells[name] for name in _SHOWN if cells[name]},
            "note": notes.setdefault(cells["note"], len(notes)),
            "mean": _in_unit(row["response_time"], seconds),
            "p95": _in_unit(p95, seconds),
        }
    return {
        "sliders": list(map(_slider_data, found.sliders)),
        "answers": answers,
        "notes": list(notes),
        "unit": unit,
        "target_unit": "d" if unit == "days" else unit,
        "has_tails": any(each["p95"] is not None for each in answers.values()),
    }


def _in_unit(value: float | None, seconds: float) -> float | None:
    return None if (value := known(value)) is None or np.isinf(value) else float(f"{value / seconds:.6g}")


def _slider_data(slider: Slider) -> dict[str, Any]:
    first = slider.stops[0]
    title = f"{first.quantity.capitalize()}{f' at {shorten(first.target, 32)}' if first.target else ''}"
    stops = [{"label": _label(each), "value": each.value, "change": str(each)} for each in slider.stops]
    return {"title": title, "stops": stops, "start": slider.start}


def _label(change: Change) -> str:
    if change.is_relative:
        return f"{change.value:+.0f}" if change.value else "as logged"
    return number(change.value) + "\N{MULTIPLICATION SIGN}" * (change.quantity in ("load", "speed"))
