"""The reduced KKT system as one dense system in the stds: for many states, or few rows that matter.

A change e of the stds' duals moves them by H e. With K their Hessian once the mean is eliminated, the system is
H^-1 + K. H may be singular, so with H = U' U it is I + U K U' that is factorised.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels import blocks
from ccgym.solvers.kernels.blocks import ROW_BLOCK, add_row, dot, multiply, new_matrix, padded, put_row
from ccgym.solvers.kernels.compiling import allocating, compact, strided
from ccgym.solvers.kernels.simd import WIDTH, load_whole, plus, store_whole, view, zeros
from ccgym.solvers.stagewise.recursions import respond
from ccgym.solvers.stagewise.working_set import ReducedSystem

# H's diagonal is raised by this part, and by the floor, so that its factor exists. Only the step changes.
RIDGE = 1e-12
FLOOR = 1e-200


class DenseFactors(NamedTuple):
    effects: Array  # per stage, on every cone: of the stage's fresh noise, and then of its w
    mean_effects: Array
    lower: Array  # U'
    system: Array
    whole: Array  # K
    half: Array  # U K
    states: Array  # scratch, for two stages
    path: Array
    vector: Array


@compact
def memory_needed(stages: int, m: int, width: int, cones: int) -> int:
    return (stages * (2 * m + width) + 4 * cones) * cones


@allocating
def new_factors(stages: int, n: int, m: int, side: int, width: int, cones: int) -> DenseFactors:
    """The spread has n states, and the mean's (w, d) has `side` entries."""
    return DenseFactors(
        new_matrix(stages * (m + width), cones),
        new_matrix(stages * m, cones),
        new_matrix(cones, cones),
        new_matrix(padded(cones), cones),
        new_matrix(padded(cones), cones),
        new_matrix(cones, cones),
        new_matrix(2 * n, cones),
        np.zeros((stages, side)),
        np.zeros((1, cones)),
    )


@strided
def _find_effects(step: Array, noise: Array, rows: Array, first: Array, out: Array, states: Array) -> None:
    stages, n, side = step.shape
    m, width, cones = side - n, noise.shape[1], len(rows)
    later, now = states[:n], states[n : 2 * n]
    for k in range(stages - 1, -1, -1):
        at, end = k * (m + width), first[k + 1]
        multiply(noise[k], later[:, end:cones], out[at : at + width, end:cones])
        multiply(step[k, :, :m].T, later[:, end:cones], out[at + width : at + width + m, end:cones])
        multiply(step[k, :, m:].T, later[:, end:cones], now[:, end:cones])
        blocks.transpose(rows[first[k] : end, :m], out[at + width : at + width + m, first[k] : end])
        blocks.transpose(rows[first[k] : end, m:], now[:, first[k] : end])
        later, now = now, later


@strided
def _sensitivity_tile(effects: Array, m: int, width: int, last: int, i: int, j: int, H: Array) -> None:
    """Four rows of H from i, and a vector of columns from j. No stage after `last` affects those rows."""
    later0 = later1 = later2 = later3 = sum0 = sum1 = sum2 = sum3 = zeros()
    for k in range(last, 0, -1):
        at = k * (m + width) + width
        for a in range(at, at + m):
            column = load_whole(effects, a, j)
            later0 = plus(later0, effects[a, i], column)
            later1 = plus(later1, effects[a, i + 1], column)
            later2 = plus(later2, effects[a, i + 2], column)
            later3 = plus(later3, effects[a, i + 3], column)
        noise0 = noise1 = noise2 = noise3 = zeros()
        for a in range(at - m - 2 * width, at - m - width):
            column = load_whole(effects, a, j)
            noise0 = plus(noise0, effects[a, i], column)
            noise1 = plus(noise1, effects[a, i + 1], column)
            noise2 = plus(noise2, effects[a, i + 2], column)
            noise3 = plus(noise3, effects[a, i + 3], column)
        sum0 = plus(sum0, later0, noise0)
        sum1 = plus(sum1, later1, noise1)
        sum2 = plus(sum2, later2, noise2)
        sum3 = plus(sum3, later3, noise3)
    store_whole(H, i, j, sum0)
    store_whole(H, i + 1, j, sum1)
    store_whole(H, i + 2, j, sum2)
    store_whole(H, i + 3, j, sum3)


@compact
def _find_sensitivity(effects: Array, m: int, width: int, stage: Array, H: Array) -> None:
    """H is the sum over the stages of (its noise's Gram matrix) times (that of all later inputs), entry by entry."""
    cones = len(stage)
    for top in range(0, cones, ROW_BLOCK):
        for j in range(top, cones, WIDTH):
            for i in range(top, min(min(top + ROW_BLOCK, j + WIDTH), cones), 4):
                _sensitivity_tile(effects, m, width, stage[min(i + 3, cones - 1)], i, j, H)


@compact
def factorise(c: ReducedSystem, noise: Array, stage: Array, hidden_std: Array, f: DenseFactors) -> bool:
    m, width, cones = c.mean.gain.shape[1], noise.shape[1], len(stage)
    matrix = view(f.system, 0, cones, cones, f.system.shape[1])
    _find_effects(c.spread.step, noise, c.spread.rows, c.first, f.effects, f.states)
    _find_sensitivity(f.effects, m, width, stage, f.system)
    for i in range(cones):
        matrix[i, i] = (1 + RIDGE) * matrix[i, i] + FLOOR
    if not blocks.eliminate(matrix, cones):
        return False
    # The stds are taken from the same effects as H. Where one is all round-off, another's would not match it.
    variance = f.vector[0]
    for i in range(cones):
        variance[i] = hidden_std[i] ** 2
    for k in range(len(c.first) - 1):
        for a in range(k * (m + width), k * (m + width) + width):
            for i in range(np.uint64(c.first[k + 1]), np.uint64(cones)):
                variance[i] += f.effects[a, i] ** 2
    for i in range(cones):
        inverse = 1 / np.sqrt(variance[i] + FLOOR / RIDGE**2)
        for j in range(i):
            f.lower[i, j] = matrix[j, i] * inverse
        f.lower[i, i] = inverse / matrix[i, i]

    _find_effects(c.mean.step, noise[:, :0], c.cross, c.first, f.mean_effects, f.states)
    for i in range(cones):
        put_row(matrix[:, c.first[stage[i]] :], i, 1.0, c.hessian, i)
    for top in range(0, cones, ROW_BLOCK):
        end = min(top + ROW_BLOCK, cones)
        reached = f.mean_effects[: m * (stage[end - 1] + 1)]
        blocks.add_upper(matrix[top:end, top:], -1.0, reached[:, top:end].T, reached[:, top:])
    whole = view(f.whole, 0, cones, cones, f.whole.shape[1])
    blocks.mirror(matrix, whole)

    for top in range(0, cones, ROW_BLOCK):
        end = min(top + ROW_BLOCK, cones)
        multiply(f.lower[top:, top:end].T, whole[top:, top:], f.half[top:end, top:cones])
    for left in range(0, cones, 2 * WIDTH):
        end = min(left + 2 * WIDTH, cones)
        multiply(f.half[:end, left:cones], f.lower[left:, left:], matrix[:end, left:end])
    for i in range(cones):
        matrix[i, i] += 1.0
    return blocks.eliminate(matrix, cones)


@compact
def solve(c: ReducedSystem, stage: Array, f: DenseFactors, path: Array, stds: Array) -> None:
    """Overwrite the right sides of the mean's path and of the stds with their steps."""
    cones = len(stage)
    for k in range(len(path)):
        put_row(f.path, k, 1.0, path, k)
    respond(c.mean, f.path)
    for j in range(cones):
        f.vector[0, j] = 0.0
        add_row(f.vector[:, : j + 1], 0, stds[j] - dot(c.cross, j, f.path, stage[j]), f.lower, j)
    blocks.substitute_forward(f.system[:cones, :cones], f.vector[0], 0)
    blocks.substitute_back(f.system[:cones, :cones], f.vector[0], 0)
    for j in range(cones):
        stds[j] = dot(f.vector[:, : j + 1], 0, f.lower, j)
        add_row(path, stage[j], -stds[j], c.cross, j)
    respond(c.mean, path)
