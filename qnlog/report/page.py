"""report.html: one file that needs nothing else."""

import jinja2

from qnlog import __version__, wording
from qnlog.report import advice, cells, sentences, trust
from qnlog.report.balance_map import balance_map
from qnlog.report.charts import behavior_charts, capacity_charts, chart_style, demand_chart, time_charts
from qnlog.results import Analysis, Result

_FILTERS = ("number", "duration", "rate", "count", "whole", "shorten")


def template(name: str, **context: object) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qnlog.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: wording.printable(value) if type(value) is str else value,
    )
    environment.filters |= {name: getattr(wording, name) for name in _FILTERS}
    environment.globals |= context
    return environment.get_template(name)


def render_page(result: Result, **extras: object) -> str:
    """A nightly report adds its `night` and `summary`."""
    with chart_style():
        own_charts = list(time_charts(result)) if isinstance(result, Analysis) else []
        own_charts += filter(None, [demand_chart(result)])
        context = {"own_charts": own_charts, "modelled_charts": list(capacity_charts(result))}
        context["behavior_charts"] = list(behavior_charts(result)) if isinstance(result, Analysis) else []
    helpers = {"say": sentences, "advice": advice, "cells": cells, "trust": trust, "write_duration": wording.duration}
    page = template("log.html" if isinstance(result, Analysis) else "model.html", result=result, **helpers, **context)
    own = {"balance_map": balance_map(result)} if isinstance(result, Analysis) else {}
    return page.render(version=__version__, **own, **extras)
