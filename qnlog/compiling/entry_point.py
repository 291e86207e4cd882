"""The C function around a loop.

It takes each array as an address and a shape, and puts the arguments together again.
"""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from itertools import count
from types import FunctionType
from typing import Any, NamedTuple

steps: list[Callable[..., Any]] = []
# With no reference counts and no exceptions, and all in one function, the code calls nothing of Numba's.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "forceinline": True}


class ArrayOf(NamedTuple):
    dtype: Any
    dimensions: int


class TupleOf(NamedTuple):
    kind: Any
    fields: tuple[Any, ...]

    def __repr__(self) -> str:
        return repr(list(zip(self.kind._fields, self.fields, strict=True)))


def type_of(argument: Any) -> ArrayOf | TupleOf | type:
    if isinstance(argument, tuple):
        return TupleOf(type(argument), tuple(map(type_of, argument)))
    if getattr(argument, "ndim", 0):
        return ArrayOf(argument.dtype, argument.ndim)
    return float if isinstance(argument, float) else int


def c_types(types: tuple[Any, ...]) -> Iterator[Any]:
    for each in types:
        if isinstance(each, TupleOf):
            yield from c_types(each.fields)
        elif isinstance(each, ArrayOf):
            yield from (ctypes.c_void_p, *[ctypes.c_int64] * each.dimensions)
        else:
            yield ctypes.c_double if each is float else ctypes.c_int64


def compile_to_llvm(loop: Callable[..., Any], types: tuple[Any, ...]) -> tuple[str, str]:
    """LLVM's text for the function, and its name there."""
    import numba

    names: dict[str, Any] = {"__name__": __name__}
    places = count()

    def named(value: Any) -> str:
        names[name := f"given{len(names)}"] = value
        return name

    def put_together(each: Any) -> str:
        if isinstance(each, TupleOf):
            return f"{named(each.kind)}({', '.join(map(put_together, each.fields))})"
        first = f"word{next(places)}"
        if not isinstance(each, ArrayOf):
            return first
        shape = "".join(f"word{next(places)}, " for _ in range(each.dimensions))
        return f"{named(_array_at(each))}({first}, ({shape}))"

    call = f"{named(_jitted(loop, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS))}"
    call += f"({', '.join(map(put_together, types))})"
    body = f"{call}; return 0" if loop.__annotations__["return"] is None else f"return {call}"
    exec(f"def {loop.__name__}({', '.join(f'word{place}' for place in range(next(places)))}): {body}", names)
    in_numba = {ctypes.c_void_p: numba.types.voidptr, ctypes.c_int64: numba.int64, ctypes.c_double: numba.float64}
    signature = numba.int64(*(in_numba[each] for each in c_types(types)))
    function = numba.cfunc(signature, **_OPTIONS)(names[loop.__name__])
    return function.inspect_llvm(), function.native_name


@cache
def _array_at(kind: ArrayOf) -> Any:
    """As Numba's `carray`, which would bring its reference counts along."""
    import numba

    array_type = numba.types.Array(numba.from_dtype(kind.dtype), kind.dimensions, "C")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        shape = [builder.extract_value(arguments[1], axis) for axis in range(kind.dimensions)]
        strides = [context.get_constant(numba.intp, kind.dtype.itemsize)]
        for length in reversed(shape[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(array_type)(context, builder)
        data = builder.bitcast(arguments[0], array.data.type)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
        return array._getvalue()

    return numba.extending.intrinsic(lambda _, address, shape: (array_type(address, shape), generate))


def through_numba(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled afresh in each process, with Numba's own checks and switches, and only its documented options."""
    return _jitted(loop, nogil=True, error_model="numpy")


@cache
def _jitted(function: Any, **options: Any) -> Any:
    """A copy for Numba, which calls such copies of its steps. The steps themselves stay plain Python."""
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    own = {name: _jitted(each, **options) for name, each in named.items() if any(each is step for step in steps)}
    copy = FunctionType(function.__code__, function.__globals__ | own, argdefs=function.__defaults__)
    return import_module("numba").njit(**options)(copy)
