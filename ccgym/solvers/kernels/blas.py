"""A matrix product for the kernels. `np.dot` would do, but its checks cost a tenth of a small solve."""

import ctypes
import re
from typing import Any

import scipy
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas


def integer_bits(signature: str) -> int:
    """The width of BLAS's integers, from the C signature that SciPy gives dgemm."""
    name = signature.split(",")[2].strip(" *")
    if name in ("int", "long", "long long"):
        return 8 * ctypes.sizeof({"int": ctypes.c_int, "long": ctypes.c_long, "long long": ctypes.c_longlong}[name])
    if width := re.search(r"int(32|64)(_t)?$", name):
        return int(width[1])
    if name.endswith("blas_int"):  # a name that hides the width, which SciPy's build then records
        return 64 if scipy.show_config("dicts")["Build Dependencies"]["blas"].get("cython blas ilp64") else 32
    raise ImportError(f"expected SciPy's dgemm to take integers of a known width but found {signature!r}")


_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
INTEGER = ir.IntType(integer_bits(_name_of(cython_blas.__pyx_capi__["dgemm"]).decode()))

# Found by name when the cached solver is loaded, so no address is ever stored.
binding.add_symbol("ccgym_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


@intrinsic
def product(_: Any, A: Any, B: Any, out: Any) -> Any:
    """out = A B, for nonempty matrices. A and B are contiguous in either order, and `out` by rows."""
    if not (A.layout in "CF" and B.layout in "CF" and out.layout == "C"):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (context.make_array(t)(context, builder, value) for t, value in zip(signature.args, arguments))
        (rows, inner), (_, columns) = (cgutils.unpack_tuple(builder, matrix.shape) for matrix in (a, b))
        rows, inner, columns = (builder.trunc(size, INTEGER) for size in (rows, inner, columns))

        def at(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        # BLAS goes by columns, so it is asked for out' = B' A'.
        flips = [at(ir.IntType(8)(ord("N" if matrix.layout == "C" else "T"))) for matrix in (B, A)]
        b_stride, a_stride = columns if B.layout == "C" else inner, inner if A.layout == "C" else rows
        values = [*flips, at(columns), at(rows), at(inner), at(ir.DoubleType()(1.0)), b.data, at(b_stride)]
        values += [a.data, at(a_stride), at(ir.DoubleType()(0.0)), c.data, at(columns)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "ccgym_dgemm"), values)

    return types.void(A, B, out), generate
