"""How the kernels are compiled, and how they call a plugin's margin function."""

import math
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from ccgym.solvers.kernels.caching import KERNELS, DiskCache, source_stamp
from ccgym.solvers.kernels.freezing import Snapshot
from ccgym.solvers.kernels.linking import InnerCompiler, OuterCompiler, RolledCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: the checks rely on them.
OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **OPTIONS}
# A margin's file is named by this many hexadecimal digits, so a sweep over a global cannot fill the disk.
MARGIN_DIGITS = 2

_margins: dict[str, tuple[Any, list[Any]]] = {}  # by digest
_latest: dict[CodeType, tuple[FunctionType, Snapshot, Any]] = {}


def kernel(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that makes no arrays.

    Without Numba's runtime it does no reference counting, which otherwise costs as much as the arithmetic.
    """
    return numba.njit(_nrt=False, pipeline_class=InnerCompiler, **INNER)(function)


def compact(function: Function) -> Function:
    """A kernel whose loops stay as written. Short loops run faster so, and all compile faster."""
    return numba.njit(_nrt=False, pipeline_class=RolledCompiler, **INNER)(function)


def strided(function: Function) -> Function:
    """A compact kernel that is compiled once, for arrays of any layout and numbers of any value."""
    compiled = compact(function)
    if not numba.config.DISABLE_JIT:
        specialise = compiled.get_call_template  # type: ignore[attr-defined]

        def generalise(arguments: Any, keywords: Any) -> Any:
            loose = [a.copy(layout="A") if isinstance(a, types.Array) else types.unliteral(a) for a in arguments]
            return specialise(tuple(loose), keywords)

        compiled.get_call_template = generalise  # type: ignore[attr-defined]
    return compiled


def allocating(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that makes arrays."""
    return numba.njit(_nrt=True, pipeline_class=RolledCompiler, **INNER)(function)


def entry(function: Function) -> Function:
    """Compile a function that Python calls, with all that it calls, and keep the result on disk."""
    compiled = numba.njit(no_cfunc_wrapper=True, pipeline_class=OuterCompiler, **OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        folder = Path(function.__code__.co_filename).parent
        notice = f"ccgym: compiling the {folder.name} solver, which takes up to half a minute."
        compiled._cache = DiskCache(function, function.__name__, source_stamp(folder), notice)
    return compiled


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


def margin_address(margin: Callable[..., Any] | None) -> int | None:
    """What a solver calls: 0 for margins that are linear, and None where it cannot run compiled."""
    if numba.config.DISABLE_JIT:
        return None
    if margin is None:
        return 0
    compiled = compile_margin(margin)
    return None if compiled is None else compiled.address


def compile_margin(margin: Callable[..., Any]) -> Any:
    """A C function for `margin` and the values that it reads now, or None if Numba cannot compile it.

    Where `margin` raises, the C function gives NaN. The solve then fails, and whoever takes over meets the exception.
    """
    if not isinstance(margin, FunctionType):
        return None
    latest = _latest.get(margin.__code__)
    if latest is None or latest[0] is not margin or not latest[1].is_current():
        snapshot = Snapshot(margin)
        if snapshot.digest not in _margins:
            _margins[snapshot.digest] = _compile(snapshot), snapshot.opaque  # kept, so that no id is used again
        latest = _latest[margin.__code__] = margin, snapshot, _margins[snapshot.digest][0]
    return latest[2]


def _compile(snapshot: Snapshot) -> Any:
    inner = numba.njit(_nrt=True, boundscheck=True, **INNER)
    margin = snapshot.compiled(inner)

    def write(std: float, share: float, parameter: float, out: Any) -> None:
        try:
            out[0], out[1], out[2], out[3], out[4] = margin(std, share, parameter)
        except Exception:
            for k in range(5):
                out[k] = math.nan

    write.__qualname__ = f"margin_{snapshot.digest[:24]}"
    signature = (types.float64, types.float64, types.float64, types.CPointer(types.float64)), types.void
    compiled: Any = CFunc(write, signature, {}, OPTIONS)
    if not snapshot.opaque:
        name = f"margin-{snapshot.digest[:MARGIN_DIGITS]}"
        compiled._cache = DiskCache(write, name, snapshot.digest + source_stamp(KERNELS))
    try:
        compiled.compile()
    except Exception:  # Numba's refusals have no common base class, and Python can still run the function
        return None
    return compiled
