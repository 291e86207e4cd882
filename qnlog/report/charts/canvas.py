"""The look that all charts share, and their way into the page."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from qnlog.formatting import number
from qnlog.results import Period

# Okabe and Ito's colors, which stay apart for color-blind readers.
BLUE = "#0072b2"
COLORS = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
RED, GREY, INK, SHADE = "#c0392b", "#7a828c", "#1c2430", "#f6d5d1"
PALE, AMBER = "#c9d6e3", "#fbe9c0"
# Narrow enough that the labels can still be read when a phone scales the chart down.
_WIDTH_INCHES = 4.6
_INCHES_FOR_TITLE_AND_LEGEND = 0.7
# For ticks that are years, months, days, hours, minutes and seconds apart; then for the first of each larger unit.
_TICKS = ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%H:%M:%S.%f"]
_FIRST_TICKS = ["%Y", "%Y", "%b %d", "%b %d", "%H:%M", "%H:%M:%S.%f"]
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "qnlog",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e9ed",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}


@dataclass(frozen=True)
class Key:
    """A legend entry. The page sets legends as text, so that long names wrap. `mark` is a class in report.css."""

    label: str
    color: str
    mark: str = "line"


@dataclass(frozen=True)
class Steps:
    """The values of a chart over time, as text. `edges` are on its x axis, and `times` name the steps between them."""

    edges: Sequence[float]
    times: list[str]
    lines: list[tuple[str, list[str]]]


@dataclass(frozen=True)
class Chart:
    """`readout` has the steps for the page's script, with their edges as shares of the image's width.

    The page leaves out a chart that `is_empty_of_news`, such as one bar alone.
    """

    title: str
    source: str
    keys: Sequence[Key]
    caption: str
    axes: Axes
    readout: dict[str, object] | None = None
    is_empty_of_news: bool = False

    def standing_alone(self) -> Figure:
        """With the title and the legend that the page sets as text."""
        styles: dict[str, dict[str, Any]] = {
            "dashed": {"linestyle": "--"},
            "dotted": {"linestyle": ":"},
            "block": {"linewidth": 8},
            "dot": {"linestyle": "", "marker": "o"},
        }
        handles, figure = (
            [Line2D([], [], color=key.color, **styles.get(key.mark, {})) for key in self.keys],
            self.axes.figure,
        )
        assert isinstance(figure, Figure)
        with chart_style():
            self.axes.set_title(self.title)
            if handles:
                figure.legend(
                    handles, [key.label for key in self.keys], loc="outside lower center", ncols=3, frameon=False
                )
        figure.set_figheight(figure.get_figheight() + _INCHES_FOR_TITLE_AND_LEGEND)
        return figure


@contextmanager
def chart_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "AutoDateLocator was unable")
        yield


def new_axes(x_label: str = "", y_label: str = "", height: float = 2.7) -> Axes:
    axes = Figure((_WIDTH_INCHES, height), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(round(value, 12))))
    return axes


def label_time(axes: Axes, period: Period, first_day: float, last_day: float) -> None:
    zone = period.start.tzinfo
    locator = AutoDateLocator(zone, minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone, _TICKS, None, _FIRST_TICKS, show_offset=False))
    # Under a millisecond, floating-point days have too few digits left to span an axis.
    axes.set(xlim=(first_day, max(last_day, first_day + 1e-3 / 86400)), ylim=(0, None))
    axes.set_xlabel(f"Time ({period.zone})")


def of_how_many(shown: Sized, devices: Sized, which: str) -> str:
    return f"The {len(shown)} {which} of {len(devices):,} devices." if len(shown) < len(devices) else ""


def finish(axes: Axes, title: str, keys: Sequence[Key], caption: str = "", steps: Steps | None = None) -> Chart:
    """As an image, an SVG can run no script and its ids cannot clash with another's."""
    svg = io.BytesIO()
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    readout = None
    if steps:
        box = axes.get_position()
        readout = vars(steps) | {"edges": np.interp(steps.edges, axes.get_xlim(), (box.x0, box.x1)).round(4).tolist()}
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Chart(title, source, keys, caption, axes, readout)
