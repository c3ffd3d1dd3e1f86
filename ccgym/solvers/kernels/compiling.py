"""How the kernels are compiled, and how they call a plugin's margin function."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: the checks rely on them.
OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that makes no arrays.

    Without Numba's runtime it does no reference counting, which otherwise costs as much as the arithmetic.
    """
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **OPTIONS)(function)


def allocating(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that makes arrays."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=True, **OPTIONS)(function)


def entry(function: Function) -> Function:
    """Compile a function that Python calls, with all that it calls, and keep the result on disk."""
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # no folder to write to
        return numba.njit(**OPTIONS)(function)


@intrinsic
def call_margin(_: Any, address: Any, std: Any, share: Any, parameter: Any) -> Any:
    """Call a margin by its address, so that one cached solver serves every plugin."""
    result = types.UniTuple(types.float64, 5)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [ir.DoubleType()] * 3 + [ir.DoubleType().as_pointer()])
        out = cgutils.alloca_once(builder, context.get_value_type(result))
        pointer = builder.inttoptr(arguments[0], function.as_pointer())
        builder.call(pointer, [*arguments[1:], builder.bitcast(out, function.args[3])])
        return builder.load(out)

    return result(types.int64, types.float64, types.float64, types.float64), generate


def _with_helpers(function: Any) -> Any:
    """Compile a plain function along with the plain functions that it calls."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(names.get(name), FunctionType) and names[name] is not function:
            names[name] = _with_helpers(names[name])
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    return allocating(copy)


@cache
def compile_margin(margin: Callable[..., Any]) -> Any:
    """A C function for `margin`, or None if Numba cannot compile it."""
    if not isinstance(margin, FunctionType):
        return None
    compiled = _with_helpers(margin)

    def write(std: float, share: float, parameter: float, out: Any) -> None:
        out[0], out[1], out[2], out[3], out[4] = compiled(std, share, parameter)

    try:
        return numba.cfunc("void(float64, float64, float64, CPointer(float64))", **OPTIONS)(write)
    except numba.core.errors.NumbaError:
        return None
