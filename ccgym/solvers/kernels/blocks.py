"""Products and factorisations of blocks of larger matrices, at sizes where calling BLAS costs more than its work.

Rows must be contiguous, except in the left factor of a product. A matrix is padded if the memory of each row goes on
to a multiple of the SIMD width.
"""

from typing import Any

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.compiling import allocating, compact, strided
from ccgym.solvers.kernels.simd import (
    TILE_HEIGHT,
    WIDTH,
    element,
    joined,
    load,
    load_whole,
    multiply_tile,
    plus,
    prefetch,
    store,
    store_whole,
    times,
    total,
    transpose_square,
    zeros,
)

# A sum of squares below this is taken for zero, since its reciprocal could overflow.
UNDERFLOW = 1e-280
# Rows that Cholesky's method finishes together. More would leave less of the work to products.
PANEL = 4
# Rows of a large triangular result that are computed together, so that the other factor stays in the cache.
ROW_BLOCK = 48


@compact
def padded(width: int) -> int:
    """Rounded up to a multiple of the SIMD width."""
    return (width + WIDTH - 1) & -WIDTH


@allocating
def new_memory(size: int) -> Array:
    """Zeros that start on a cache line. A vector that lies across two lines takes twice as long to load."""
    memory = np.zeros(size + 8)
    return memory[-(np.int64(memory.ctypes.data) >> 3) & 7 :]


@allocating
def new_matrix(rows: int, columns: int) -> Array:
    stride = padded(columns) | WIDTH  # an odd number of vectors, so that a column does not fill one set of the cache
    return new_memory(rows * stride)[: rows * stride].reshape(rows, stride)


@strided
def _product(A: Array, B: Array, out: Array, sign: float, keep: bool, upper: bool) -> None:
    """out = sign A B, plus out if `keep`. With `upper`, tiles wholly below the diagonal are skipped."""
    for left in range(0, out.shape[1], 2 * WIDTH):
        top, end = 0, min(len(out), left + 2 * WIDTH) if upper else len(out)
        while top < end:
            height = end - top
            if height > TILE_HEIGHT:
                height = TILE_HEIGHT if height > 2 * TILE_HEIGHT else height >> 1
            multiply_tile(A, B, out, top, height, left, sign, keep)
            top += height


@strided
def multiply(A: Array, B: Array, out: Array) -> None:
    _product(A, B, out, 1.0, False, False)


@strided
def add_product(out: Array, A: Array, B: Array) -> None:
    _product(A, B, out, 1.0, True, False)


@strided
def add_upper(out: Array, sign: float, A: Array, B: Array) -> None:
    """out += sign A B on and above the diagonal. Entries below it may be overwritten."""
    _product(A, B, out, sign, True, True)


@compact
def fill(vector: Array, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@strided
def add_rows(out: Array, sign: float, x: Array, A: Array) -> None:
    """out += sign x A."""
    for j in range(0, len(out), WIDTH):
        combined = zeros()
        for i in range(len(A)):
            combined = plus(combined, x[i], load(A, i, j))
        store(out, 0, j, plus(load(out, 0, j), sign, combined))


@strided
def dot(A: Array, i: int, B: Array, k: int) -> float:
    """Row i of A times row k of B."""
    products = zeros()
    for j in range(0, A.shape[1], WIDTH):
        products = plus(products, load(A, i, j), load(B, k, j))
    return total(products)


@strided
def put_row(out: Array, i: int, multiple: float, A: Array, k: int) -> None:
    """out[i] = multiple A[k], and zeros where A is narrower."""
    for j in range(0, out.shape[1], WIDTH):
        store(out, i, j, times(multiple, load(A, k, j)))


@strided
def clear_row(out: Array, i: int) -> None:
    for j in range(0, out.shape[1], WIDTH):
        store(out, i, j, zeros())


@strided
def fetch(A: Array, top: int, end: int) -> None:
    """Prefetch rows, which need not exist. The processor does so by itself only in a pass forward through memory."""
    for j in range(0, (end - top) * A.strides[0] >> 3, 8):
        prefetch(A, top, j)


@strided
def add_row(out: Array, i: int, multiple: float, A: Array, k: int) -> None:
    """out[i] += multiple A[k]."""
    for j in range(0, out.shape[1], WIDTH):
        store(out, i, j, plus(load(out, i, j), multiple, load(A, k, j)))


@strided
def transpose(A: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = A[j, i]


@strided
def transpose_padded(A: Array, out: Array) -> None:
    """A faster `transpose`, for matrices that are padded in both directions."""
    for i in range(0, A.shape[0], WIDTH):
        for j in range(0, A.shape[1], WIDTH):
            transpose_square(A, i, j, out)


@strided
def mirror(A: Array, out: Array) -> None:
    """The symmetric matrix with A's upper triangle. Both are padded in both directions."""
    for top in range(0, len(A), WIDTH):
        for left in range(top, len(A), WIDTH):
            transpose_square(A, top, left, out)
        for i in range(top, min(top + WIDTH, len(A))):
            store_whole(out, i, top, joined(i - top, load_whole(out, i, top), load_whole(A, i, top)))
            for left in range(top + WIDTH, len(A), WIDTH):
                store_whole(out, i, left, load_whole(A, i, left))


@strided
def _combine(A: Array, top: int, j: int, left: int) -> Any:
    """A[top:, j] times A[top:, left : left + WIDTH]. Even and odd rows are summed apart, to overlap their latency."""
    even = odd = zeros()
    for i in range(top + 1, len(A), 2):
        even = plus(even, A[i - 1, j], load_whole(A, i - 1, left))
        odd = plus(odd, A[i, j], load_whole(A, i, left))
    if (len(A) - top) & 1:
        even = plus(even, A[len(A) - 1, j], load_whole(A, len(A) - 1, left))
    return plus(even, 1.0, odd)


@strided
def triangularise(A: Array, columns: int, negligible: float) -> int:
    """Householder QR of a padded A, in place, until its first columns are in echelon form. Returns their rank.

    A column is dependent if its squared distance from the span of the earlier ones is a `negligible` part of its
    squared norm.
    """
    rank = 0
    for j in range(columns):
        own = j & -WIDTH
        own_sum = _combine(A, rank, j, own)
        square, explained = element(own_sum, j - own), 0.0
        for i in range(rank if negligible > 0 else 0):
            explained += A[i, j] ** 2
        if square <= negligible * explained + UNDERFLOW:
            for i in range(rank, len(A)):
                A[i, j] = 0.0
            continue
        pivot = -np.copysign(np.sqrt(square), A[rank, j])
        inverse, factor = 1 / pivot, 1 / (pivot * A[rank, j] - square)
        for left in range(padded(A.shape[1]) - WIDTH, own - 1, -WIDTH):  # column j is read, so it goes last
            combined = own_sum if left == own else _combine(A, rank, j, left)
            change = times(factor, plus(combined, -pivot, load_whole(A, rank, left)))
            store_whole(A, rank, left, times(inverse, combined))
            for i in range(rank + 1, len(A)):
                store_whole(A, i, left, joined(j + 1 - left, zeros(), plus(load_whole(A, i, left), A[i, j], change)))
        rank += 1
    return rank


@strided
def eliminate(A: Array, count: int) -> bool:
    """Cholesky's method on the first rows of a padded symmetric A, of which only the upper triangle counts.

    Those rows become the upper factor's, with reciprocals on the diagonal, and the rest becomes the Schur
    complement. False if a pivot is not positive.
    """
    for top in range(0, count, PANEL):
        end, left = min(top + PANEL, count), top & -WIDTH
        block_top = top - top % ROW_BLOCK
        # A row block is updated once by all rows above it. Each later panel then needs only the block's own rows.
        if top:
            first, last = (0, min(top + ROW_BLOCK, count)) if top == block_top else (block_top, end)
            _product(A[first:top, top:last].T, A[first:top, left:], A[top:last, left:], -1.0, True, False)
        for j in range(top, end):
            if not A[j, j] > 0:
                return False
            inverse = 1 / np.sqrt(A[j, j])
            for k in range(left, A.shape[1], WIDTH):
                store_whole(A, j, k, times(inverse, load_whole(A, j, k)))
            for i in range(j + 1, end):
                multiple = -A[j, i]
                for k in range(left, A.shape[1], WIDTH):
                    store_whole(A, i, k, plus(load_whole(A, i, k), multiple, load_whole(A, j, k)))
            A[j, j] = inverse
    add_upper(A[count:, count:], -1.0, A[:count, count:].T, A[:count, count:])
    return True


@strided
def substitute_forward(U: Array, b: Array, ahead: int) -> None:
    """Forward substitution on b, where U is the rows that `eliminate` factorised.

    Meanwhile the matrix that lies `ahead` rows further in memory is prefetched.
    """
    for top in range(0, len(U), WIDTH):
        end = min(top + WIDTH, len(U))
        block = load(b, 0, top)
        for i in range(top, end):
            for j in range(top, U.shape[1] if ahead else 0, 8):
                prefetch(U, i + ahead, j)
            b[i] = value = element(block, i - top) * U[i, i]
            block = plus(block, -value, load_whole(U, i, top))  # overwrites only entries already in b
        add_rows(b[end:], -1.0, b[top:end], U[top:end, end:])


@strided
def _four_rows_back(U: Array, b: Array, top: int) -> None:
    """Back substitution for four rows from `top`. They share the loads of b, and their sums overlap in time."""
    i, j, k, last = np.uint64(top), np.uint64(top + 1), np.uint64(top + 2), np.uint64(top + 3)
    sum0 = sum1 = sum2 = sum3 = zeros()
    for left in range(top + 4, U.shape[1], WIDTH):
        known = load(b, 0, left)
        sum0 = plus(sum0, load(U, top, left), known)
        sum1 = plus(sum1, load(U, top + 1, left), known)
        sum2 = plus(sum2, load(U, top + 2, left), known)
        sum3 = plus(sum3, load(U, top + 3, left), known)
    b[last] = (b[last] - total(sum3)) * U[last, last]
    b[k] = (b[k] - total(sum2) - U[k, last] * b[last]) * U[k, k]
    b[j] = (b[j] - total(sum1) - U[j, last] * b[last] - U[j, k] * b[k]) * U[j, j]
    b[i] = (b[i] - total(sum0) - U[i, last] * b[last] - U[i, k] * b[k] - U[i, j] * b[j]) * U[i, i]


@strided
def substitute_back(U: Array, b: Array, ahead: int) -> None:
    """Back substitution for the eliminated unknowns, once b holds the others. U and `ahead` are as above."""
    for top in range(padded(len(U)) - WIDTH, -1, -WIDTH):
        end = min(top + WIDTH, len(U))
        for i in range(top, end):
            for j in range(top, U.shape[1] if ahead else 0, 8):
                prefetch(U, i + ahead, j)
        while end - top >= 4:
            end -= 4
            _four_rows_back(U, b, end)
        for i in range(end - 1, top - 1, -1):
            b[i] = (b[i] - dot(U[:, i + 1 :], i, b[i + 1 :], 0)) * U[i, i]
