"""report.html: one file that needs nothing else."""

import base64
import hashlib
import re

import jinja2
from markupsafe import Markup

from qnlog import formatting
from qnlog.formatting import rates_like
from qnlog.report import answers, evidence_text, sentences, table_cells, time_text
from qnlog.report.balance_map import balance_map
from qnlog.report.charts import (
    Chart,
    behavior_charts,
    capacity_charts,
    chart_style,
    demand_chart,
    measured_curve_charts,
    path_charts,
    plan_charts,
    service_charts,
    time_charts,
    trial_charts,
)
from qnlog.report.panel import panel_data
from qnlog.report.service_map import service_map
from qnlog.results import LogResult, ModelResult, Result
from qnlog.version import __version__

_FILTERS = ("number", "duration", "rate", "count", "whole", "shorten")
_HELPERS = {
    "say": sentences,
    "answers_text": answers,
    "cells": table_cells,
    "trust": evidence_text,
    "time_text": time_text,
    "write_duration": formatting.duration,
}
_MIN_SECTIONS_FOR_CONTENTS = 4


def template(name: str, **context: object) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qnlog.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: formatting.printable(value) if type(value) is str else value,
    )
    environment.filters |= {name: getattr(formatting, name) for name in _FILTERS} | {"unbroken": _unbroken}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.globals |= context
    return environment.get_template(name)


def _unbroken(text: str) -> Markup:
    """A browser would break an option or a date at its hyphens."""
    escaped = str(Markup.escape(formatting.printable(text)))
    return Markup(
        re.sub(r"(?<!\S)--[a-z-]+|\d{4}-\d\d-\d\d", r'<span style="white-space: nowrap">\g<0></span>', escaped)
    )


def render_page(result: Result, **extras: object) -> str:
    """A nightly report adds its `night` and `summary`."""
    script = template("page.js").render()
    with rates_like(result.usual_rate):
        context = {**charts_of(result), **_HELPERS, "result": result, "panel": panel_data(result)}
        page = template("log.html" if isinstance(result, LogResult) else "model.html", **context)
        own = (
            {"balance_map": balance_map(result), "service_map": service_map(result)}
            if isinstance(result, LogResult)
            else {}
        )
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        html = page.render(version=__version__, script=Markup(script), script_hash=f"sha256-{digest}", **own, **extras)
    return _with_contents(html)


def charts_of(result: Result) -> dict[str, list[Chart]]:
    """By their place on the page."""
    with chart_style(), rates_like(result.usual_rate):
        drawers = (measured_curve_charts, time_charts, service_charts)
        own = [chart for draw in drawers for chart in draw(result)] if isinstance(result, LogResult) else []
        return {
            "own_charts": [*own, *filter(None, [demand_chart(result)])],
            "plan_charts": list(plan_charts(result)),
            "behavior_charts": list(behavior_charts(result)) if isinstance(result, LogResult) else [],
            "path_charts": list(path_charts(result)) if isinstance(result, LogResult) else [],
            "trial_charts": list(trial_charts(result)) if isinstance(result, LogResult) else [],
            "modelled_charts": list(capacity_charts(result)),
        }


def render_summary(result: Result) -> str:
    """The three answers and the devices, for a notebook."""
    with rates_like(result.usual_rate):
        if isinstance(result, ModelResult):
            first = sentences.solution_sentences(result)
        else:
            assert isinstance(result, LogResult)
            first = sentences.balance_sentences(result.flow_balance)
        writers = (answers.bottleneck_sentences, answers.remedy_sentences, answers.sizing_sentences)
        return template("notebook.html", result=result, **_HELPERS).render(
            answers=[first, *(write(result) for write in writers)]
        )


def _with_contents(html: str) -> str:
    """Which sections there are is known only once they are rendered. Text from a log cannot form these tags."""
    links = []

    def with_id(found: re.Match[str]) -> str:
        name = found["id"] or found["title"].lower().replace(" ", "-")
        links.append(f'<a href="#{name}">{found["title"]}</a>')
        return f'<section id="{name}">\n  <h2>{found["title"]}</h2>'

    html = re.sub(r'<section(?: id="(?P<id>\w+)")?>\s*<h2>(?P<title>[\w ]+)</h2>', with_id, html)
    contents = f'<nav aria-label="Contents">{" ".join(links)}</nav>' if len(links) >= _MIN_SECTIONS_FOR_CONTENTS else ""
    return html.replace("<nav></nav>", contents)
