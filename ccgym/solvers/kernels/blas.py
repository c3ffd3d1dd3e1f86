"""A matrix product for the kernels. `np.dot` would do, but its checks cost a tenth of a small solve."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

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
        rows, inner, columns = (builder.trunc(size, ir.IntType(32)) for size in (rows, inner, columns))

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
