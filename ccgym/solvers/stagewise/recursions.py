"""The recursions along the horizon: Riccati's backward, and the mean's and the covariance's forward."""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import (
    add_row,
    add_rows,
    clear_row,
    dot,
    fetch,
    multiply,
    new_memory,
    padded,
    put_row,
    transpose,
    triangularise,
)
from ccgym.solvers.kernels.compiling import allocating, compact, strided
from ccgym.solvers.kernels.simd import view
from ccgym.solvers.problem import PROXIMAL

# A state whose own variance is this part of its whole is round-off away from a combination of the others.
DEPENDENT = 1e-30


class StageMatrices(NamedTuple):
    """With y = (v, d), the input and the state: d(k+1) = step[k] y, at the cost |root[k] y|^2."""

    step: Array  # (N, n, m + n)
    root: Array  # (N, terms, m + n). Empty for the cost |v|^2
    rows: Array  # (directions, m + n)


class ClosedLoop(NamedTuple):
    """An LQR's closed loop. Its input w is scaled so that the cost above the LQR's is |w|^2."""

    gain: Array  # (stages, m, m + n): v from (w, d)
    step: Array  # (stages, n, m + n): the next d from (w, d)
    rows: Array  # on (w, d)
    factor: Array  # (stages, m, m + n): w from (v, d), upper triangular. Empty if it is not wanted


class Covariance(NamedTuple):
    """The random part of d(k) is L(k) z(k), where z(k) is white and has rank[k] entries."""

    rank: Array
    correlation: Array  # (stages, n, n): the correlation of z(k + 1) with z(k). Empty if it is not wanted
    response: Array  # (rows, n): of each row to its stage's z. Likewise
    variance: Array  # per row


@allocating
def new_loop(stages: int, n: int, m: int, rows: int, factors: int) -> ClosedLoop:
    side = m + n
    return ClosedLoop(
        np.zeros((stages, m, side)), np.zeros((stages, n, side)), np.zeros((rows, side)), np.zeros((factors, m, side))
    )


@allocating
def new_scratch(n: int, m: int, width: int, first: Array) -> Array:
    """Room for any recursion here."""
    most = 0
    for k in range(len(first) - 1):
        most = max(most, first[k + 1] - first[k])
    return new_memory((3 * (n + m) + width + most) * padded(2 * n + m))


@strided
def close_loop(rows: Array, gain: Array, out: Array) -> None:
    """Rows on (v, d) as rows on (w, d)."""
    m = len(gain)
    multiply(rows[:, :m], gain, out)
    raw, closed = rows[:, m:], out[:, m:]
    for i in range(len(rows)):
        add_row(closed, i, 1.0, raw, i)


@compact
def optimise(
    dynamics: StageMatrices, movable: int, first: Array, weights: Array, loop: ClosedLoop, scratch: Array
) -> None:
    """Riccati's recursion with weights[j] (row j)^2 added to the cost.

    It works on square roots, since the weights of binding rows grow until they would drown the cost itself.
    The part of the cost that reads none of the first `movable` states changes no gain, and is dropped.
    """
    stages, m, side = loop.gain.shape
    n, stride, rank = side - m, padded(side), 0
    terms = dynamics.root.shape[1] if len(dynamics.root) else m
    to_go = view(scratch, 0, n, n, stride)
    for k in range(stages - 1, -1, -1):
        start, count = first[k], first[k + 1] - first[k]
        before = max(k - 1, 0)
        fetch(dynamics.step[before], 0, n)
        fetch(dynamics.rows, first[before], start)
        fetch(loop.step[before], 0, n)
        fetch(loop.gain[before], 0, m)
        fetch(loop.rows, first[before], start)
        stack = view(scratch, n * stride, count + rank + terms, side, stride)
        for j in range(count):
            put_row(stack, j, np.sqrt(weights[start + j]), dynamics.rows, start + j)
        multiply(to_go[:rank], dynamics.step[k], stack[count : count + rank])
        for i in range(terms):
            if len(dynamics.root):
                put_row(stack, count + rank + i, 1.0, dynamics.root[k], i)
            else:
                clear_row(stack, count + rank + i)
                stack[count + rank + i, i] = 1.0
        rank = max(triangularise(stack, m + movable, 0.0) - m, 0)
        rest = stack[m:, m:]
        for i in range(rank):
            put_row(to_go, i, 1.0, rest, i)
        for i in range(m if len(loop.factor) else 0):
            put_row(loop.factor[k], i, 1.0, stack, i)

        gain = loop.gain[k]
        for i in range(m - 1, -1, -1):
            inverse = 1 / stack[i, i]
            put_row(gain, i, -inverse, stack, i)
            for j in range(m):
                gain[i, j] = inverse if i == j else 0.0
            add_rows(gain[i], -inverse, stack[i, i + 1 : m], gain[i + 1 :])
        close_loop(dynamics.step[k], gain, loop.step[k])
        close_loop(dynamics.rows[start : start + count], gain, loop.rows[start : start + count])


@compact
def simulate(step: Array, path: Array) -> None:
    """Fill in the states of a path of (input, state), from zero."""
    n = step.shape[1]
    m = path.shape[1] - n
    for i in range(n):
        path[0, m + i] = 0.0
    for k in range(len(path) - 1):
        matrix = step[k]
        for i in range(n):
            path[k + 1, m + i] = dot(matrix, i, path, k)


@compact
def respond(loop: ClosedLoop, path: Array) -> None:
    """Overwrite a right side b, on (w, d), with the path that minimises |w|^2 / 2 - b . path."""
    m = loop.gain.shape[1]
    for k in range(len(path) - 2, -1, -1):
        add_rows(path[k], 1.0, path[k + 1, m:], loop.step[k])
    simulate(loop.step, path)


@compact
def squared_slope(step: Array, root: Array, gradient: Array) -> float:
    """g' M^-1 g, where g is by the inputs alone and v' M v is the cost. Overwrites the gradient by (v, d)."""
    m, square = gradient.shape[1] - step.shape[1], 0.0
    for k in range(len(gradient) - 1, -1, -1):
        if k + 1 < len(gradient):
            add_rows(gradient[k], 1.0, gradient[k + 1, m:], step[k])
        for i in range(m):
            slope = gradient[k, i]
            if len(root):
                slope /= root[k, i, i]
                add_row(gradient, k, -slope, root[k], i)
            square += slope**2
    return square


@compact
def mean_cost(root: Array, m: int, path: Array, linear: Array, gradient: Array) -> float:
    """The cost of a path, without the proximal term that `root` holds, and half its gradient."""
    cost = 0.0
    for k in range(len(path)):
        if len(root):
            clear_row(gradient, k)
            if len(linear):
                put_row(gradient, k, 1.0, linear, k)
                cost += 2 * dot(linear, k, path, k)
            for i in range(m):
                value = dot(root[k], i, path, k)
                add_row(gradient, k, value, root[k], i)
                gradient[k, i] -= PROXIMAL * path[k, i]
                cost += value**2 - PROXIMAL * path[k, i] ** 2
        else:
            put_row(gradient, k, 1.0, path[:, :m], k)
            cost += dot(gradient, k, gradient, k)
    return cost


@compact
def propagate(
    dynamics: StageMatrices, noise: Array, first: Array, gain: Array, out: Covariance, scratch: Array
) -> float:
    """Carry a root of the covariance forward, under a loop's gains as far as they go. Returns the expected cost."""
    n, width = noise.shape[2], noise.shape[1]
    m, stride = dynamics.step.shape[2] - n, padded(2 * n)
    rank, cost = 0, 0.0
    for k in range(len(first) - 1):
        out.rank[k] = rank
        start, count = first[k], first[k + 1] - first[k]
        root = view(scratch, 0, m + n, rank, stride)  # of (v, d)
        image = view(scratch, (m + n) * stride, max(n, m, count), rank, stride)
        multiply(gain[k, :, m:] if k < len(gain) else root[:m, :0], root[m:], root[:m])
        costly = root
        if len(dynamics.root):
            multiply(dynamics.root[k], root, image[:m])
            costly = image
        for i in range(m):
            cost += dot(costly, i, costly, i)
        rows = out.response[start : start + count, :rank] if len(out.response) else image[:count]
        multiply(dynamics.rows[start : start + count], root, rows)
        for j in range(count):
            out.variance[start + j] = dot(rows, j, rows, j)

        # The next root is from a QR factorisation of [carried, fresh]'. An identity beside it gives the correlation.
        multiply(dynamics.step[k], root, image[:n])
        tracked = rank if len(out.correlation) else 0
        stack = view(scratch, (m + 2 * n) * stride, rank + width, n + tracked, stride)
        for i in range(rank):
            clear_row(stack, i)
            if tracked:
                stack[i, n + i] = 1.0
        for i in range(width):
            put_row(stack, rank + i, 1.0, noise[k], i)
        transpose(image, stack[:rank, :n])
        rank = triangularise(stack, n, DEPENDENT)
        transpose(stack, view(scratch, m * stride, n, rank, stride))
        for i in range(rank if tracked else 0):
            put_row(out.correlation[k], i, 1.0, stack[:, n:], i)
    return cost
