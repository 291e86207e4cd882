"""Loops over single rows, which Numba compiles on their first use.

Numba takes over a second to load, even to read its own cache. So each loop is compiled as a plain C function, and its
machine code is kept. Later runs link that with llvmlite, and never import Numba.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar

from qnlog.compiling import entry_point, machine_code

Loop = TypeVar("Loop", bound=Callable[..., Any])
# Each is called when machine code has to be made, which takes seconds.
before_compiling: list[Callable[[], None]] = []
_DEBUGGING = ("NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK")
_loading = threading.Lock()


def compiled(fills: int) -> Callable[[Loop], Loop]:
    """For a loop that writes to its first `fills` arguments, and returns an integer or nothing.

    Arguments are arrays, numbers, and named tuples of those. The loop cannot allocate or raise, and checks no index.
    """

    def decorate(loop: Loop) -> Any:
        versions: dict[Any, Callable[..., Any]] = {}

        @wraps(loop)
        def call(*given: Any) -> Any:
            arguments = [_contiguous(each, place < fills) for place, each in enumerate(given)]
            types = tuple(map(entry_point.type_of, arguments))
            if types not in versions:
                with _loading:
                    versions[types] = versions.get(types) or _load(loop, types)
            return versions[types](*arguments)

        return call

    return decorate


def inlined(step: Loop) -> Loop:
    """For a function that compiled loops call."""
    entry_point.unregistered_steps.append(step)
    return step


def _contiguous(argument: Any, is_filled: bool) -> Any:
    if isinstance(argument, tuple):
        return type(argument)(*(_contiguous(each, is_filled) for each in argument))
    if not getattr(argument, "ndim", 0):
        return argument
    assert not is_filled or (argument.flags.c_contiguous and argument.flags.writeable)
    return argument if argument.flags.c_contiguous else argument.copy()


def _load(loop: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    if any(os.environ.get(name, "0") != "0" for name in _DEBUGGING):
        return entry_point.through_numba(loop)
    name = f"{loop.__name__}-{machine_code.fingerprint(entry_point.describe(loop, types))}"
    if (code := machine_code.kept(name)) is None:
        for announce in before_compiling:
            announce()
        if (code := machine_code.emit(*entry_point.compile_to_llvm(loop, types))) is None:
            return entry_point.through_numba(loop)
        machine_code.keep(name, code)
    function = ctypes.CFUNCTYPE(ctypes.c_int64, *entry_point.c_types(types))(machine_code.link(code))
    return lambda *arguments: function(*_flattened(arguments))


def _flattened(arguments: tuple[Any, ...]) -> Iterator[Any]:
    for each in arguments:
        if isinstance(each, tuple):
            yield from _flattened(each)
        elif getattr(each, "ndim", 0):
            yield each.ctypes.data
            yield from each.shape
        else:
            yield float(each) if isinstance(each, float) else int(each)
