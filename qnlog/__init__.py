"""Operational analysis of logs: flow balance, the bottleneck and what-ifs.

The names in `__all__` are the public API, with those of `qnlog.model`. Other submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qnlog.errors import QnlogError

if TYPE_CHECKING:
    from qnlog.api import analyze, solve
    from qnlog.results import Analysis, Solved

__version__ = "0.1.0"
__all__ = ["Analysis", "QnlogError", "Solved", "analyze", "solve"]

# Imported on first use, so that `qnlog --help` does not wait for pandas.
_MODULE_OF = {"analyze": "qnlog.api", "solve": "qnlog.api", "Analysis": "qnlog.results", "Solved": "qnlog.results"}


def __getattr__(name: str) -> Any:
    if name == "model":
        return import_module("qnlog.model")
    if name in _MODULE_OF:
        return getattr(import_module(_MODULE_OF[name]), name)
    raise AttributeError(f"module 'qnlog' has no attribute {name!r}")
