"""A plugin's margin function, compiled apart from the solver and called by its address."""

import ctypes
import math
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ccgym.solvers.kernels.caching import KERNELS, source_stamp
from ccgym.solvers.kernels.freezing import Snapshot
from ccgym.solvers.kernels.internals import cached_cfunc
from ccgym.solvers.kernels.margin_check import first_difference
from ccgym.solvers.kernels.simd import variable

# No fast math, since reordered sums would not be Python's.
OPTIONS = {"error_model": "numpy"}
SIGNATURE = types.void(types.float64, types.float64, types.float64, types.CPointer(types.float64))
# A margin's file is named by this many hexadecimal digits, so a sweep over a global cannot fill the disk.
FILE_DIGITS = 2


class CompiledMargin(NamedTuple):
    function: Any  # a C function, or None
    refusal: str = ""  # why there is none, as a note for the user


_by_digest: dict[str, tuple[CompiledMargin, list[Any]]] = {}
_latest: dict[CodeType, tuple[FunctionType, Snapshot, CompiledMargin]] = {}


@intrinsic
def call_margin(_: Any, address: Any, std: Any, share: Any, parameter: Any) -> Any:
    """Call a margin by its address, so that one cached solver serves every plugin."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = ir.FunctionType(ir.VoidType(), [double, double, double, double.as_pointer()])
        out = variable(builder, ir.Constant(ir.ArrayType(double, 5), ir.Undefined))
        pointer = builder.inttoptr(arguments[0], function.as_pointer())
        builder.call(pointer, [*arguments[1:], builder.bitcast(out, double.as_pointer())])
        return builder.load(out)

    return types.UniTuple(types.float64, 5)(types.int64, types.float64, types.float64, types.float64), generate


def margin_address(margin: Callable[..., Any] | None) -> int | None:
    """What a solver calls: 0 for margins that are linear, and None where it cannot run compiled."""
    if numba.config.DISABLE_JIT:
        return None
    if margin is None:
        return 0
    function = compile_margin(margin).function
    return None if function is None else function.address


def compile_margin(margin: Callable[..., Any]) -> CompiledMargin:
    """A C function for `margin` and the values that it reads now, if Numba compiles it to what Python computes.

    Where `margin` raises, the C function gives NaN. The solve then fails, and whoever takes over meets the exception.
    """
    if not isinstance(margin, FunctionType):
        return _refused(margin, "it is not a plain function")
    latest = _latest.get(margin.__code__)
    if latest is None or latest[0] is not margin or not latest[1].is_current():
        snapshot = Snapshot(margin)
        if snapshot.digest not in _by_digest:
            # The digest holds the ids of opaque values. Keeping those alive stops Python from reusing an id.
            _by_digest[snapshot.digest] = _compile_and_check(margin, snapshot), snapshot.opaque
        latest = _latest[margin.__code__] = margin, snapshot, _by_digest[snapshot.digest][0]
    return latest[2]


def _compile_and_check(margin: FunctionType, snapshot: Snapshot) -> CompiledMargin:
    try:
        function = _compile(snapshot)
    except Exception:  # Numba's refusals have no common base class, and Python can still run the function
        return _refused(margin, "Numba cannot compile it")

    def compiled(std: float, share: float, parameter: float) -> list[float]:
        out = (ctypes.c_double * 5)()
        function.ctypes(std, share, parameter, out)
        return list(out)

    if difference := first_difference(margin, compiled, snapshot.numbers):
        advice = "Numba's integers overflow, and their negative powers are 0: write 10.0 ** -n for 10 ** -n"
        return _refused(margin, f"{difference}. {advice}")
    return CompiledMargin(function)


def _compile(snapshot: Snapshot) -> Any:
    margin = snapshot.compiled(numba.njit(boundscheck=True, **OPTIONS))

    def write(std: float, share: float, parameter: float, out: Any) -> None:
        try:
            out[0], out[1], out[2], out[3], out[4] = margin(std, share, parameter)
        except Exception:
            for k in range(5):
                out[k] = math.nan

    write.__qualname__ = f"margin_{snapshot.digest[:24]}"
    if snapshot.opaque:
        return numba.cfunc(SIGNATURE, **OPTIONS)(write)
    name = f"margin-{snapshot.digest[:FILE_DIGITS]}"
    return cached_cfunc(write, SIGNATURE, OPTIONS, name, snapshot.digest + source_stamp(KERNELS))


def _refused(margin: Callable[..., Any], reason: str) -> CompiledMargin:
    name = getattr(margin, "__name__", type(margin).__name__)
    return CompiledMargin(None, f"The margin `{name}` goes to Clarabel, which is slower, because {reason}.")
