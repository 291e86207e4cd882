"""A name for a loop's machine code, which changes with anything that the code depends on."""

import hashlib
from collections.abc import Callable, Iterator
from enum import EnumMeta
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from qnlog.compiling import machine_code


def fingerprint(loop: Callable[..., Any], types: tuple[Any, ...]) -> str:
    """Of its source and its steps', the constants that they name, the types, the compilers and the processor."""
    parts, steps = [_tools(), repr(types)], [loop]
    for step in steps:
        parts += [_digest_of(step.__code__.co_filename), _spelled(step.__defaults__ or ())]
        for name, value in _named_in(step.__globals__, step.__code__.co_names):
            if not isinstance(value, FunctionType):
                parts.append(f"{step.__qualname__}: {name} = {_spelled(value)}")
            elif value not in steps:
                steps.append(value)
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:24]


def _named_in(space: dict[str, Any], names: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Compiled code lists names and attributes together, so each module is asked for them all."""
    for name in filter(space.__contains__, names):
        if isinstance(value := space[name], ModuleType):
            others = tuple(each for each in names if each != name)
            yield from ((f"{name}.{inner}", each) for inner, each in _named_in(vars(value), others))
        elif not (isinstance(value, FunctionType) and value.__module__.startswith("numpy")):
            yield name, value


def _spelled(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype}{value.shape}:{value.tobytes().hex()}"
    if isinstance(value, tuple):
        return f"{getattr(value, '_fields', '')}({', '.join(map(_spelled, value))})"
    if isinstance(value, EnumMeta):
        return repr(list(value))
    # Any other text may hold an address, which differs from run to run.
    is_plain = isinstance(value, int | float | complex | str | bytes | type | np.dtype | np.ufunc)
    return repr(value if is_plain else type(value))


@cache
def _digest_of(source: str | Path) -> str:
    return hashlib.sha256(Path(source).read_bytes()).hexdigest()


@cache
def _tools() -> str:
    """A folder may be shared by unlike machines, so the processor is part of it."""
    own = [_digest_of(Path(__file__).with_name(name)) for name in ("entry_point.py", "machine_code.py")]
    return repr((own, version("numba"), np.__version__, machine_code.describe_machine()))
