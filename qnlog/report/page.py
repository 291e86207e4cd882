"""report.html: one file that needs nothing else."""

import jinja2

from qnlog import __version__, wording
from qnlog.report import sentences
from qnlog.report.balance_map import balance_map
from qnlog.report.charts import capacity_charts, chart_style, demand_chart, time_charts
from qnlog.results import Analysis

_FILTERS = ("number", "percent", "duration", "rate", "count", "whole", "shorten", "listing")


def render_page(analysis: Analysis) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qnlog.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: wording.printable(value) if type(value) is str else value,
    )
    environment.filters |= {name: getattr(wording, name) for name in _FILTERS}
    with chart_style():
        measured = [*time_charts(analysis), *filter(None, [demand_chart(analysis)])]
        modelled = list(capacity_charts(analysis))
    return environment.get_template("report.html").render(
        analysis=analysis,
        say=sentences,
        version=__version__,
        measured_charts=measured,
        modelled_charts=modelled,
        balance_map=balance_map(analysis),
    )
