"""The processor's vector registers, for loops too short for LLVM to vectorise well.

Nothing here checks a bound, and the last axis of every array that is loaded from or stored to must be contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model
from numba.np.arrayobj import populate_array

LANES = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4
# The most rows of a product that are held in registers: twice this, and three more, fit the 16 of AVX2.
TILE_HEIGHT = 6

DOUBLE, INDEX, SMALL = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
VECTOR, MASK = ir.VectorType(DOUBLE, LANES), ir.VectorType(ir.IntType(1), LANES)
ZERO = ir.Constant(VECTOR, None)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


lanes = _Lanes("lanes")


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **options)


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = ir.Constant(ir.VectorType(SMALL, LANES), None)
    return builder.shuffle_vector(builder.insert_element(empty, value, SMALL(0)), empty, first)


def _first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", ir.VectorType(INDEX, LANES)(list(range(LANES))), _splat(builder, count))


def _load(builder: Any, address: Any, mask: Any) -> Any:
    address = builder.bitcast(address, VECTOR.as_pointer())
    if mask is None:
        return builder.load(address, align=8)
    return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", VECTOR, address, SMALL(8), mask, ZERO)


def _store(builder: Any, address: Any, mask: Any, value: Any) -> None:
    address = builder.bitcast(address, VECTOR.as_pointer())
    if mask is None:
        builder.store(value, address, align=8)
    else:
        _call(builder, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), value, address, SMALL(8), mask)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{LANES}f64", VECTOR, a, b, c)


class _Reader:
    """Addresses in an array."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder = builder
        self.data = array.data
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        self.strides = cgutils.unpack_tuple(builder, array.strides)

    def at(self, i: Any, j: Any, contiguous: bool = True) -> Any:
        """Of entry (i, j), or of entry j of a vector."""
        builder = self.builder
        offset = builder.mul(j, INDEX(8) if contiguous else self.strides[-1])
        if len(self.shape) == 2:
            offset = builder.add(offset, builder.mul(i, self.strides[0]))
        address = builder.gep(builder.bitcast(self.data, ir.IntType(8).as_pointer()), [offset])
        return builder.bitcast(address, DOUBLE.as_pointer())


def _accessors(masked: bool) -> tuple[Any, Any]:
    def locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
        array = _Reader(context, builder, signature.args[0], arguments[0])
        mask = _first(builder, builder.sub(array.shape[-1], arguments[2])) if masked else None
        return array.at(*arguments[1:3]), mask

    def load(_: Any, A: Any, i: Any, j: Any) -> Any:
        return lanes(A, types.int64, types.int64), lambda *call: _load(call[1], *locate(*call))

    def store(_: Any, A: Any, i: Any, j: Any, value: Any) -> Any:
        return types.void(A, types.int64, types.int64, lanes), lambda *call: _store(call[1], *locate(*call), call[3][3])

    return intrinsic(load), intrinsic(store)


# A[i, j : j + LANES], cut off at the end of the row; a vector ignores i. The second pair is for padded rows.
load, store = _accessors(masked=True)
load_whole, store_whole = _accessors(masked=False)


@intrinsic
def zeros(_: Any) -> Any:
    return lanes(), lambda *call: ZERO


@intrinsic
def plus(_: Any, base: Any, multiple: Any, vector: Any) -> Any:
    """base + multiple vector, where the multiple is a number or has one per lane."""

    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor = arguments[1] if multiple == lanes else _splat(builder, arguments[1])
        return _fused(builder, factor, arguments[2], arguments[0])

    return lanes(lanes, lanes if multiple == lanes else types.float64, lanes), generate


@intrinsic
def times(_: Any, multiple: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_splat(builder, arguments[0]), arguments[1])

    return lanes(types.float64, lanes), generate


@intrinsic
def joined(_: Any, count: Any, head: Any, tail: Any) -> Any:
    """The first lanes of one vector, and the rest of another."""

    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(_first(builder, arguments[0]), *arguments[1:])

    return lanes(types.int64, lanes, lanes), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        return _call(builder, name, DOUBLE, DOUBLE(-0.0), arguments[0], fastmath=("reassoc",))

    return types.float64(lanes), generate


@intrinsic
def lane(_: Any, vector: Any, j: Any) -> Any:
    return types.float64(lanes, types.int64), lambda _, builder, __, arguments: builder.extract_element(*arguments)


@intrinsic
def prefetch(_: Any, A: Any, i: Any, j: Any) -> Any:
    """Start fetching the cache line of A[i, j], which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _Reader(context, builder, A, arguments[0]).at(*arguments[1:])
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, SMALL(0), SMALL(2), SMALL(1))

    return types.void(A, types.int64, types.int64), generate


@intrinsic
def flip(_: Any, A: Any, i: Any, j: Any, out: Any) -> Any:
    """Write the square of side LANES at (i, j) of A, transposed, at (j, i) of `out`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = _Reader(context, builder, A, arguments[0]), _Reader(context, builder, out, arguments[3])
        i, j = arguments[1:3]
        half = LANES // 2
        rows = [_load(builder, source.at(builder.add(i, INDEX(k)), j), None) for k in range(LANES)]
        riffles = [[start + k // 2 + k % 2 * LANES for k in range(LANES)] for start in (0, half)]
        riffles = [ir.VectorType(SMALL, LANES)(riffle) for riffle in riffles]
        for _ in range(half.bit_length()):
            rows = [builder.shuffle_vector(rows[k], rows[k + half], riffle) for k in range(half) for riffle in riffles]
        for k, row in enumerate(rows):
            _store(builder, target.at(builder.add(j, INDEX(k)), i), None, row)

    return types.void(A, types.int64, types.int64, out), generate


@intrinsic
def view(_: Any, memory: Any, start: Any, rows: Any, columns: Any, stride: Any) -> Any:
    """A matrix in the memory of a contiguous array, whose rows are `stride` entries apart."""
    kind = types.Array(types.float64, 2, "A")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.gep(context.make_array(memory)(context, builder, arguments[0]).data, [arguments[1]])
        strides = [builder.mul(arguments[4], INDEX(8)), INDEX(8)]
        matrix = context.make_array(kind)(context, builder)
        populate_array(matrix, data=data, shape=arguments[2:4], strides=strides, itemsize=INDEX(8), meminfo=None)
        return matrix._getvalue()

    return kind(memory, types.int64, types.int64, types.int64, types.int64), generate


@intrinsic
def tile(_: Any, A: Any, B: Any, out: Any, top: Any, height: Any, left: Any, sign: Any, keep: Any) -> Any:
    """out = sign A B, plus out if `keep`, in `height` rows from `top` and in 2 LANES columns from `left`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = (_Reader(context, builder, *pair) for pair in zip(signature.args[:3], arguments))
        top, height, left, sign, keep = arguments[3:]
        width = builder.sub(c.shape[1], left)

        def emit(count: int, vectors: int) -> None:
            rows = [builder.add(top, INDEX(i)) for i in range(count)]
            columns = [builder.add(left, INDEX(j * LANES)) for j in range(vectors)]
            masks = [None] * (vectors - 1) + [_first(builder, builder.sub(c.shape[1], columns[-1]))]
            sums = [[cgutils.alloca_once_value(builder, ZERO) for _ in columns] for _ in rows]
            with cgutils.for_range(builder, a.shape[1]) as loop:
                loaded = [_load(builder, b.at(loop.index, j), mask) for j, mask in zip(columns, masks)]
                for i, row_sums in zip(rows, sums):
                    factor = _splat(builder, builder.load(a.at(i, loop.index, contiguous=False)))
                    for vector, place in zip(loaded, row_sums):
                        builder.store(_fused(builder, factor, vector, builder.load(place)), place)
            with builder.if_else(keep) as branches:
                for branch, adding in zip(branches, (True, False)):
                    with branch:
                        for i, row_sums in zip(rows, sums):
                            for j, mask, place in zip(columns, masks, row_sums):
                                old = _load(builder, c.at(i, j), mask) if adding else ZERO
                                new = _fused(builder, _splat(builder, sign), builder.load(place), old)
                                _store(builder, c.at(i, j), mask, new)

        is_wide = builder.zext(builder.icmp_signed(">", width, INDEX(LANES)), INDEX)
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
