"""The processor's vector registers, for loops too short for LLVM to vectorise well.

A vector holds WIDTH doubles. Nothing here checks a bound, and the last axis of every array that is loaded from or
stored to must be contiguous.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core.cgutils import create_struct_proxy
from numba.extending import intrinsic, models, register_model


def _processor_features() -> str:
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on this platform
        return ""


WIDTH = 8 if "+avx512f" in _processor_features() else 4
# The most rows of a product that are summed at once. Two vectors per row and three operands fit AVX2's 16 registers.
TILE_HEIGHT = 6

DOUBLE, INDEX, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
VECTOR, MASK = ir.VectorType(DOUBLE, WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
ZERO = ir.Constant(VECTOR, None)


class _VectorType(types.Type):
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


vector_type = _VectorType("simd_vector")


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, arguments, **options)


def variable(builder: Any, value: Any) -> Any:
    """A place on the stack that holds `value`. LLVM keeps it in a register if it is made in the entry block."""
    with builder.goto_entry_block():
        place = builder.alloca(value.type)
    builder.store(value, place)
    return place


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = ir.Constant(ir.VectorType(INT32, WIDTH), None)
    return builder.shuffle_vector(builder.insert_element(empty, value, INT32(0)), empty, first)


def _mask_first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", ir.VectorType(INDEX, WIDTH)(list(range(WIDTH))), _broadcast(builder, count))


def _load(builder: Any, address: Any, mask: Any) -> Any:
    address = builder.bitcast(address, VECTOR.as_pointer())
    if mask is None:
        return builder.load(address, align=8)
    return _call(builder, f"llvm.masked.load.v{WIDTH}f64.p0", VECTOR, address, INT32(8), mask, ZERO)


def _store(builder: Any, address: Any, mask: Any, value: Any) -> None:
    address = builder.bitcast(address, VECTOR.as_pointer())
    if mask is None:
        builder.store(value, address, align=8)
    else:
        _call(builder, f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), value, address, INT32(8), mask)


def _pair(builder: Any, first: Any, second: Any) -> Any:
    empty = ir.Constant(ir.ArrayType(INDEX, 2), None)
    return builder.insert_value(builder.insert_value(empty, first, 0), second, 1)


@contextmanager
def _loop(builder: Any, count: Any) -> Iterator[Any]:
    """Repeats the code that is generated inside, for each index below `count`."""
    counter = variable(builder, INDEX(0))
    test = builder.append_basic_block()
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.load(counter)
    with builder.if_then(builder.icmp_signed("<", index, count)):
        yield index
        builder.store(builder.add(index, INDEX(1), flags=["nsw"]), counter)
        builder.branch(test)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", VECTOR, a, b, c)


class _Array:
    """A vector or matrix of doubles, while code is generated."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = create_struct_proxy(kind)(context, builder, value)
        self.builder = builder
        self.data = array.data
        self.shape = [builder.extract_value(array.shape, axis) for axis in range(kind.ndim)]
        self.strides = [builder.extract_value(array.strides, axis) for axis in range(kind.ndim)]

    def at(self, i: Any, j: Any, contiguous: bool = True) -> Any:
        """The address of entry (i, j), or of entry j of a vector."""
        builder = self.builder
        offset = builder.mul(j, INDEX(8) if contiguous else self.strides[-1])
        if len(self.shape) == 2:
            offset = builder.add(offset, builder.mul(i, self.strides[0]))
        address = builder.gep(builder.bitcast(self.data, ir.IntType(8).as_pointer()), [offset])
        return builder.bitcast(address, DOUBLE.as_pointer())


def _accessors(masked: bool) -> tuple[Any, Any]:
    def locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
        array = _Array(context, builder, signature.args[0], arguments[0])
        mask = _mask_first(builder, builder.sub(array.shape[-1], arguments[2])) if masked else None
        return array.at(*arguments[1:3]), mask

    def generate_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, *locate(context, builder, signature, arguments))

    def generate_store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(builder, *locate(context, builder, signature, arguments), arguments[3])

    def load(_: Any, A: Any, i: Any, j: Any) -> Any:
        return vector_type(A, types.int64, types.int64), generate_load

    def store(_: Any, A: Any, i: Any, j: Any, value: Any) -> Any:
        return types.void(A, types.int64, types.int64, vector_type), generate_store

    return intrinsic(load), intrinsic(store)


# A[i, j : j + WIDTH], cut off at the end of the row. An array of one axis ignores i.
load, store = _accessors(masked=True)
# The same without the cut, which is faster, for rows that are padded to a multiple of WIDTH.
load_whole, store_whole = _accessors(masked=False)


@intrinsic
def zeros(_: Any) -> Any:
    return vector_type(), lambda *call: ZERO


@intrinsic
def plus(_: Any, base: Any, multiple: Any, vector: Any) -> Any:
    """base + multiple vector, where the multiple is a number or a vector."""

    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor = arguments[1] if multiple == vector_type else _broadcast(builder, arguments[1])
        return _fused(builder, factor, arguments[2], arguments[0])

    return vector_type(vector_type, vector_type if multiple == vector_type else types.float64, vector_type), generate


@intrinsic
def times(_: Any, multiple: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_broadcast(builder, arguments[0]), arguments[1])

    return vector_type(types.float64, vector_type), generate


@intrinsic
def joined(_: Any, count: Any, head: Any, tail: Any) -> Any:
    """The first `count` entries of one vector, and the rest of another."""

    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_mask_first(builder, arguments[0]), *arguments[1:])

    return vector_type(types.int64, vector_type, vector_type), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f64"
        return _call(builder, name, DOUBLE, DOUBLE(-0.0), arguments[0], fastmath=("reassoc",))

    return types.float64(vector_type), generate


@intrinsic
def element(_: Any, vector: Any, j: Any) -> Any:
    return types.float64(vector_type, types.int64), lambda _, builder, __, arguments: builder.extract_element(
        *arguments
    )


@intrinsic
def prefetch(_: Any, A: Any, i: Any, j: Any) -> Any:
    """Start fetching the cache line of A[i, j], which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _Array(context, builder, A, arguments[0]).at(*arguments[1:])
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

    return types.void(A, types.int64, types.int64), generate


@intrinsic
def transpose_square(_: Any, A: Any, i: Any, j: Any, out: Any) -> Any:
    """Write the square of side WIDTH at (i, j) of A, transposed, at (j, i) of `out`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = _Array(context, builder, A, arguments[0]), _Array(context, builder, out, arguments[3])
        i, j = arguments[1:3]
        half = WIDTH // 2
        rows = [_load(builder, source.at(builder.add(i, INDEX(k)), j), None) for k in range(WIDTH)]
        # Interleaving each row of the upper half with one of the lower half, log2(WIDTH) times, transposes the square.
        orders = [[start + k // 2 + k % 2 * WIDTH for k in range(WIDTH)] for start in (0, half)]
        orders = [ir.VectorType(INT32, WIDTH)(order) for order in orders]
        for _ in range(half.bit_length()):
            rows = [builder.shuffle_vector(rows[k], rows[k + half], order) for k in range(half) for order in orders]
        for k, row in enumerate(rows):
            _store(builder, target.at(builder.add(j, INDEX(k)), i), None, row)

    return types.void(A, types.int64, types.int64, out), generate


@intrinsic
def view(_: Any, memory: Any, start: Any, rows: Any, columns: Any, stride: Any) -> Any:
    """A matrix in the memory of a contiguous array, whose rows are `stride` entries apart."""
    kind = types.Array(types.float64, 2, "A")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, rows, columns, stride = arguments[1:]
        matrix = create_struct_proxy(kind)(context, builder)  # all zeros, so it owns no memory
        matrix.data = builder.gep(_Array(context, builder, memory, arguments[0]).data, [start])
        matrix.shape = _pair(builder, rows, columns)
        matrix.strides = _pair(builder, builder.mul(stride, INDEX(8)), INDEX(8))
        matrix.nitems = builder.mul(rows, columns)
        matrix.itemsize = INDEX(8)
        return matrix._getvalue()

    return kind(memory, types.int64, types.int64, types.int64, types.int64), generate


@intrinsic
def multiply_tile(_: Any, A: Any, B: Any, out: Any, top: Any, height: Any, left: Any, sign: Any, keep: Any) -> Any:
    """out = sign A B, plus out if `keep`, in `height` rows from `top` and in 2 WIDTH columns from `left`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (_Array(context, builder, *pair) for pair in zip(signature.args[:3], arguments))
        top, height, left, sign, keep = arguments[3:]
        width = builder.sub(c.shape[1], left)

        def emit(count: int, vectors: int) -> None:
            rows = [builder.add(top, INDEX(i)) for i in range(count)]
            columns = [builder.add(left, INDEX(j * WIDTH)) for j in range(vectors)]
            masks = [None] * (vectors - 1) + [_mask_first(builder, builder.sub(c.shape[1], columns[-1]))]
            sums = [[variable(builder, ZERO) for _ in columns] for _ in rows]
            with _loop(builder, a.shape[1]) as k:
                loaded = [_load(builder, b.at(k, j), mask) for j, mask in zip(columns, masks)]
                for i, row_sums in zip(rows, sums):
                    factor = _broadcast(builder, builder.load(a.at(i, k, contiguous=False)))
                    for vector, place in zip(loaded, row_sums):
                        builder.store(_fused(builder, factor, vector, builder.load(place)), place)
            with builder.if_else(keep) as branches:
                for branch, adding in zip(branches, (True, False)):
                    with branch:
                        for i, row_sums in zip(rows, sums):
                            for j, mask, place in zip(columns, masks, row_sums):
                                old = _load(builder, c.at(i, j), mask) if adding else ZERO
                                new = _fused(builder, _broadcast(builder, sign), builder.load(place), old)
                                _store(builder, c.at(i, j), mask, new)

        # Unrolled code for each height, one or two vectors wide. The case is 2 height, plus 1 for two vectors.
        is_wide = builder.zext(builder.icmp_signed(">", width, INDEX(WIDTH)), INDEX)
        end = builder.append_basic_block()
        cases = builder.switch(builder.add(builder.add(height, height), is_wide), end)
        for case in range(2, 2 * TILE_HEIGHT + 2):
            block = builder.append_basic_block()
            cases.add_case(INDEX(case), block)
            builder.position_at_end(block)
            emit(case // 2, case % 2 + 1)
            builder.branch(end)
        builder.position_at_end(end)

    return types.void(A, B, out, types.int64, types.int64, types.int64, types.float64, types.boolean), generate
