"""The reduced KKT system by one Riccati recursion, in time linear in the horizon.

The mean changes by (w, d), and the root of the covariance by (E, X), a matrix with a column per entry of z. A stage's
unknowns are in the order w, E, X, d: inputs first, and the matrix in one piece. Only the states that
an input can move have a row in X, and n counts those.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels import blocks
from ccgym.solvers.kernels.blocks import (
    add_product,
    add_rows,
    clear_row,
    dot,
    fetch,
    multiply,
    padded,
    put_row,
    transpose,
)
from ccgym.solvers.kernels.compiling import allocating, compact, strided
from ccgym.solvers.kernels.simd import WIDTH, view
from ccgym.solvers.stagewise.recursions import Covariance
from ccgym.solvers.stagewise.working_set import ReducedSystem


class RiccatiFactors(NamedTuple):
    memory: Array  # each stage's eliminated rows, from the last stage to the first
    start: Array  # per stage: where in it
    unknowns: Array  # per stage
    scratch: Array  # four matrices


@compact
def memory_needed(stages: int, n: int, m: int, rank: int) -> int:
    return ((stages * m + n) * (rank + 1) + WIDTH) * padded((n + m) * (rank + 1))


@allocating
def new_factors(stages: int, n: int, m: int, rank: int, most: int) -> RiccatiFactors:
    """For at most this rank of the covariance, and `most` cones in a stage."""
    side = padded((n + m) * (rank + 1))
    return RiccatiFactors(
        blocks.new_memory(memory_needed(stages, n, m, rank)),
        np.zeros(stages, np.int64),
        np.zeros((stages, side)),
        blocks.new_memory(4 * side * max(side, most)),
    )


@compact
def _fetch_stage(c: ReducedSystem, spread: Covariance, k: int) -> None:
    fetch(c.mean.step[k], 0, c.mean.step.shape[1])
    fetch(c.spread.step[k], 0, c.mean.step.shape[1])
    fetch(spread.correlation[k], 0, spread.correlation.shape[1])
    fetch(c.spread.rows, c.first[k], c.first[k + 1])
    fetch(spread.response, c.first[k], c.first[k + 1])


@strided
def _pull_back(mean: Array, spread: Array, correlation: Array, later: Array, out: Array, scratch: Array) -> None:
    """out = F' later, where F gives the next (X, d) from this stage's unknowns. `out` is padded, without gaps.

    The next X is spread (E, X) correlation', so its part of F is applied one factor at a time.
    """
    n, side = mean.shape
    m, (next_rank, rank) = side - n, correlation.shape
    width, stride = out.shape[1], padded(out.shape[1])
    for a in range(n):
        turned = view(scratch, a * rank * stride, rank, width, stride)
        multiply(correlation.T, later[a * next_rank : (a + 1) * next_rank], turned)
    long = rank * stride
    multiply(spread.T, view(scratch, 0, n, long, long), view(out, m * stride, side, long, long))
    multiply(mean[:, :m].T, later[n * next_rank :], out[:m])
    multiply(mean[:, m:].T, later[n * next_rank :], out[m + side * rank :])


@compact
def _add_cones(c: ReducedSystem, response: Array, k: int, rank: int, whole: Array, scratch: Array) -> None:
    start, count = c.first[k], c.first[k + 1] - c.first[k]
    m, side = c.mean.gain.shape[1:]
    size, stride = side * rank, padded(len(whole))
    stds = view(scratch, 0, count, size, stride)  # how each std changes with (E, X)
    std_duals = view(scratch, count * stride, count, len(whole) - m, stride)  # and its dual, with (E, X, d)
    for j in range(count):
        outer = view(scratch, j * stride, side, rank, rank)
        for a in range(side):
            put_row(outer, a, c.spread.rows[start + j, a], response, start + j)
        put_row(std_duals[:, size:], j, 1.0, c.cross[:, m:], start + j)
    multiply(c.hessian[start : start + count, :count], stds, std_duals[:, :size])
    blocks.add_upper(whole[m : m + size, m:], 1.0, stds.T, std_duals)
    add_product(whole[:m, m : m + size], c.cross[start : start + count, :m].T, stds)


@compact
def factorise(c: ReducedSystem, spread: Covariance, f: RiccatiFactors) -> bool:
    stages, m, side = c.mean.gain.shape
    n, quarter = side - m, len(f.scratch) // 32 * 8
    at, next_rank = 0, 0
    to_go = view(f.scratch, 3 * quarter, n, n, padded(n))
    for i in range(n):
        clear_row(to_go, i)
    for k in range(stages - 1, -1, -1):
        rank = spread.rank[k]
        size, inputs, states = side * (rank + 1), m * (rank + 1), len(to_go)
        stride, correlation = padded(size), spread.correlation[k, :next_rank, :rank]
        half = view(f.scratch, quarter, size, states, padded(states))
        flipped = view(f.scratch, 2 * quarter, states, size, stride)
        whole = view(f.memory, at, size, size, stride)
        before = max(k - 1, 0)
        _fetch_stage(c, spread, before)
        fetch(c.cross, c.first[before], c.first[k])
        fetch(c.hessian, c.first[before], c.first[k])
        fetch(whole, size, size + inputs // 2)
        _pull_back(c.mean.step[k], c.spread.step[k, :n, :side], correlation, to_go, half, f.scratch)
        blocks.transpose_padded(half, flipped)
        _pull_back(c.mean.step[k], c.spread.step[k, :n, :side], correlation, flipped, whole, f.scratch)
        fetch(whole, size + inputs // 2, size + inputs)
        _add_cones(c, spread.response, k, rank, whole, f.scratch)
        for i in range(inputs):
            whole[i, i] += 1.0
        if not blocks.eliminate(whole, inputs):
            return False
        to_go = view(f.scratch, 3 * quarter, size - inputs, size - inputs, padded(size - inputs))
        blocks.mirror(whole[inputs:, inputs:], to_go)
        f.start[k] = at
        at += inputs * stride
        next_rank = rank
    return True


@compact
def solve(c: ReducedSystem, spread: Covariance, f: RiccatiFactors, path: Array, stds: Array) -> None:
    """Overwrite the right sides of the mean's path and of the stds with their steps."""
    stages, m, side = c.mean.gain.shape
    n, width = side - m, f.unknowns.shape[1]
    for k in range(stages - 1, -1, -1):
        rank, start, count = spread.rank[k], c.first[k], c.first[k + 1] - c.first[k]
        size, unknowns = side * (rank + 1), f.unknowns[k]
        matrix, small = view(unknowns, m, side, rank, rank), view(f.scratch, 0, max(n, count), rank, rank)
        _fetch_stage(c, spread, max(k - 1, 0))
        fetch(f.unknowns, k - 1, k)
        fetch(path, k - 2, k - 1)
        for j in range(count):
            put_row(small, j, stds[start + j], spread.response, start + j)
        multiply(c.spread.rows[start : start + count, :side].T, small, matrix)
        if k + 1 < stages:
            next_rank = spread.rank[k + 1]
            later = view(unknowns, width + m * (next_rank + 1), n, next_rank, next_rank)
            multiply(later, spread.correlation[k], small[:n])
            add_product(matrix, c.spread.step[k, :n, :side].T, small)
            add_rows(path[k], 1.0, f.unknowns[k + 1, m + side * next_rank :], c.mean.step[k])
        for a in range(side):
            unknowns[a if a < m else a + side * rank] = path[k, a]
        blocks.substitute_forward(
            view(f.memory, f.start[k], m * (rank + 1), size, padded(size)), unknowns[:size], m * (rank + 1)
        )

    for a in range(n):
        f.unknowns[0, m + a] = 0.0
    for k in range(stages):
        rank, start, count = spread.rank[k], c.first[k], c.first[k + 1] - c.first[k]
        size, unknowns = side * (rank + 1), f.unknowns[k]
        _fetch_stage(c, spread, min(k + 1, stages - 1))
        fetch(f.unknowns, k + 2, k + 3)
        blocks.substitute_back(
            view(f.memory, f.start[k], m * (rank + 1), size, padded(size)), unknowns[:size], -m * (rank + 1)
        )
        for a in range(side):
            path[k, a] = unknowns[a if a < m else a + side * rank]
        matrix, small = view(unknowns, m, side, rank, rank), view(f.scratch, 0, max(n, count), rank, rank)
        multiply(c.spread.rows[start : start + count, :side], matrix, small[:count])
        for j in range(count):
            stds[start + j] = dot(small, j, spread.response, start + j)
        if k + 1 < stages:
            next_rank = spread.rank[k + 1]
            correlation = view(f.scratch, max(n, count) * rank, rank, next_rank, next_rank)
            transpose(spread.correlation[k], correlation)
            multiply(c.spread.step[k, :n, :side], matrix, small[:n])
            multiply(small[:n], correlation, view(unknowns, width + m * (next_rank + 1), n, next_rank, next_rank))
            for a in range(n):
                f.unknowns[k + 1, m + side * next_rank + a] = dot(c.mean.step[k], a, path, k)
