"""Loops over single rows, which Numba compiles on their first use.

Loading Numba and its own cache would add about 0.6 s to a run. So each loop is compiled as a plain C function, and its
machine code is kept. Later runs link that with llvmlite, and never import Numba. Where that fails, Numba takes over.
"""

import ctypes
import logging
import os
import threading
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar

from qnlog.compiling import entry_point, keeping, machine_code

Loop = TypeVar("Loop", bound=Callable[..., Any])
# Each is called when machine code has to be made, which takes seconds.
before_compiling: list[Callable[[], None]] = []
_DEBUGGING = ("NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK")
_loading = threading.Lock()
_said: set[str] = set()


class MachineCodeRefusedError(RuntimeError):
    """The system lets this process run no code that it made itself."""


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
    entry_point.steps.append(step)
    return step


def _contiguous(argument: Any, is_filled: bool) -> Any:
    if isinstance(argument, tuple):
        return type(argument)(*(_contiguous(each, is_filled) for each in argument))
    if not getattr(argument, "ndim", 0):
        return argument
    assert not is_filled or (argument.flags.c_contiguous and argument.flags.writeable)
    return argument if argument.flags.c_contiguous else argument.copy()


def _load(loop: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    if not machine_code.may_be_run():
        raise MachineCodeRefusedError(
            "this process may not run memory that it has written, and qnlog compiles its inner loops as it runs. "
            "Under systemd, set MemoryDenyWriteExecute=no in its unit; under SELinux, allow it execmem."
        )
    if any(os.environ.get(name, "0") != "0" for name in _DEBUGGING):
        return entry_point.through_numba(loop)
    try:
        return _linked(loop, types)
    except Exception as error:
        # It leans on the insides of Numba and llvmlite, which any release may change.
        _say_once(
            "Warning: qnlog could not make its own machine code (%s), so Numba compiles the inner loops in every run. "
            "That is slower, and gives the same results. A newer qnlog or an older Numba may mend it.",
            f"{type(error).__name__}: {str(error).strip()}".splitlines()[0],
        )
        return entry_point.through_numba(loop)


def _say_once(warning: str, detail: str) -> None:
    if warning not in _said:
        _said.add(warning)
        logging.getLogger(__name__).warning(warning, detail)


def _linked(loop: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    from qnlog.compiling.fingerprint import fingerprint

    if (code := keeping.kept(name := f"{loop.__name__}-{fingerprint(loop, types)}")) is None:
        for announce in before_compiling:
            announce()
        if not keeping.keep(name, code := machine_code.emit(*entry_point.compile_to_llvm(loop, types))):
            _say_once(
                "Warning: qnlog cannot keep its compiled loops in %s, so every run compiles them again. "
                "Set NUMBA_CACHE_DIR to a folder that this user can write to, and no other.",
                " or ".join(map(str, keeping.folders())),
            )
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
