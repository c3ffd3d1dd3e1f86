"""Solve with the rows that are broken or near, check all rows, add the broken ones and repeat."""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.condensed.iteration import iterate
from ccgym.solvers.condensed.program import Point, Program, margin_at
from ccgym.solvers.forms import FAILED, INFEASIBLE, OPTIMAL, SPARE_SHARE
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.blas import product
from ccgym.solvers.kernels.compiling import allocating, entry, kernel


class Shape(NamedTuple):
    """What a batch of problems has in common, in the user's units. Inputs run from last to first."""

    F: Array
    P: Array
    reach: Array
    length: Array  # of each f
    steerable: Array  # per direction: whether V moves its std
    direction: Array  # per row
    sign: Array
    group: Array  # per row: the budget that its share comes from, or -1 if its share is fixed
    margin: int


class Instance(NamedTuple):
    """One problem of the batch."""

    offset: Array
    parameter: Array
    share: Array
    weight: Array  # the price of relief; infinite for a hard row
    tolerance: Array
    hidden_std: Array  # per direction


@allocating
def _gather(shape: Shape, data: Instance, active: Array, scale: float, budgets: Array) -> Program:
    """The standard form of the active rows."""
    place, group_place = np.zeros(len(shape.F), np.int64), np.zeros(len(budgets), np.int64)  # counted from 1
    rows, cones, groups, hidden = 0, 0, 0, False
    for i in range(len(active)):
        j, g = shape.direction[i], shape.group[i]
        rows += active[i]
        if active[i] and not place[j] and shape.steerable[j] and (shape.margin != 0 or data.parameter[i] > 0):
            place[j] = cones = cones + 1
            hidden |= data.hidden_std[j] > 0
        if active[i] and g >= 0 and not group_place[g]:
            group_place[g] = groups = groups + 1
    directions = cones
    for i in range(len(active)):
        if active[i] and not place[shape.direction[i]]:
            place[shape.direction[i]] = directions = directions + 1

    F, P = np.zeros((directions, shape.F.shape[1])), np.zeros((cones, shape.P.shape[1] + hidden))
    for j in range(len(place)):
        at, shrink = place[j] - 1, 1 / shape.length[j] if shape.length[j] > 0 else 0.0
        if at >= 0:
            for a in range(F.shape[1]):
                F[at, a] = shrink * shape.F[j, a]
        if 0 <= at < cones:
            for k in range(shape.P.shape[1]):
                P[at, k] = shrink / scale * shape.P[j, k]
            if hidden:
                P[at, -1] = shrink / scale * data.hidden_std[j]

    real, whole = np.zeros((9, rows)), np.zeros((4, rows), np.int64)
    k, pairs = 0, rows + groups
    for i in range(len(active)):
        if active[i]:
            j, g = shape.direction[i], shape.group[i]
            unit = shape.length[j] * scale
            if unit == 0:  # no input moves this row, but it takes a share
                unit = abs(data.offset[i]) + data.hidden_std[j] + data.tolerance[i]
            real[0, k], real[1, k], real[2, k] = shape.sign[i], data.offset[i] / unit, unit
            real[3, k], real[4, k] = data.hidden_std[j], data.parameter[i]
            real[5, k] = budgets[g] if g >= 0 else data.share[i]
            real[6, k], real[7, k] = data.weight[i] * unit / (2 * scale**2), data.tolerance[i] / unit / 2
            whole[0, k], whole[1, k], whole[2, k], whole[3, k] = place[j] - 1, -1, -1, -1
            if data.weight[i] < np.inf:
                whole[1, k], pairs = pairs, pairs + 1
            if g >= 0:
                whole[2, k], whole[3, k], pairs = pairs, rows + group_place[g] - 1, pairs + 1
            k += 1
    return Program(
        F, P, shape.reach, whole[0], real[0], real[1], real[2], real[3], real[4], real[5], real[8], real[6],
        real[7], whole[1], whole[2], whole[3], groups, pairs, shape.margin,
    )  # fmt: skip


@allocating
def _measure(shape: Shape, data: Instance, v: Array, Y: Array, shares: Array, excess: Array) -> None:
    """Every row's excess, where Y = P + F V."""
    mean, std = np.zeros(len(Y)), np.zeros(len(Y))
    for j in range(len(Y)):
        mean[j] = dense.row_times(shape.F, j, v)
        std[j] = np.sqrt(dense.row_dot(Y, Y, j) + data.hidden_std[j] ** 2)
    for i in range(len(excess)):
        j = shape.direction[i]
        margin = margin_at(shape.margin, std[j], shares[i], data.parameter[i])[0]
        excess[i] = data.offset[i] + shape.sign[i] * mean[j] + margin


@kernel
def _scatter(p: Program, x: Point, active: Array, scale: float, v: Array, V: Array, shares: Array) -> None:
    for a in range(len(v)):
        v[a] = scale * x.v[a]
        for column in range(V.shape[1]):
            V[a, column] = scale * x.V[a, column]
    k = 0
    for i in range(len(active)):
        if active[i]:
            if p.share_at[k] >= 0:
                shares[i] = p.share[k] * x.slack[p.share_at[k]]
            k += 1


@allocating
def _solve(shape: Shape, data: Instance, v: Array, V: Array, shares: Array, excess: Array) -> tuple[int, int]:
    """The status and the number of iterations."""
    rows = len(excess)
    _measure(shape, data, v, shape.P, data.share, excess)
    active, movable = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
    budgets, scale, broken = np.zeros(rows), 0.0, False
    for i in range(rows):
        j, shares[i] = shape.direction[i], data.share[i]
        movable[i] = shape.length[j] > 0 or shape.group[i] >= 0
        if shape.group[i] >= 0:
            budgets[shape.group[i]] += (1 - 2 * SPARE_SHARE) * data.share[i]
        if not excess[i] <= data.tolerance[i]:
            if not movable[i] and data.weight[i] == np.inf:
                return INFEASIBLE, 0
            broken |= movable[i] > 0
            if shape.length[j] > 0:
                spread = np.sqrt(dense.row_dot(shape.P, shape.P, j))
                slope = margin_at(shape.margin, np.hypot(spread, data.hidden_std[j]), shares[i], data.parameter[i])[1]
                distance = excess[i] / np.hypot(1.0, slope * shape.steerable[j])
                scale = max(scale, (distance + 0.8 * spread) / shape.length[j])
    if not broken:
        return OPTIMAL, 0
    for i in range(rows):
        j = shape.direction[i]
        if shape.group[i] >= 0:
            shares[i] *= SPARE_SHARE
            if scale == 0 and shape.length[j] > 0:
                scale = (np.sqrt(dense.row_dot(shape.P, shape.P, j)) + data.hidden_std[j]) / shape.length[j]
    if scale == 0:
        scale = 1.0
    if shape.margin != 0:
        _measure(shape, data, v, shape.P, shares, excess)

    iterations, retries, Y = 0, 2, np.zeros(shape.P.shape)
    for _ in range(rows + retries):  # a row is near if a policy of size `scale` could reach it
        for i in range(rows):
            active[i] |= movable[i] and not excess[i] <= -scale * shape.length[shape.direction[i]]
        program = _gather(shape, data, active, scale, budgets)
        status, x, count = iterate(program)
        iterations += max(count, 1)
        if status == FAILED and retries:  # another scale is another start, and often gets past a stall
            scale, retries = scale / 5, retries - 1
            continue
        if status != OPTIMAL:
            return status, iterations
        _scatter(program, x, active, scale, v, V, shares)
        if V.size:
            product(shape.F, V, Y)
        dense.add(Y, 1.0, shape.P)
        _measure(shape, data, v, Y, shares, excess)
        broken = False
        for i in range(rows):
            if movable[i] and not excess[i] <= data.tolerance[i]:
                if active[i] and data.weight[i] == np.inf:
                    return FAILED, iterations
                broken |= not active[i]
        if not broken:
            return OPTIMAL, iterations
    return FAILED, iterations


@entry
def solve_batch(
    F: Array,
    P: Array,
    reach: Array,
    length: Array,
    steerable: Array,
    direction: Array,
    sign: Array,
    group: Array,
    margin: int,
    per_row: Array,
    tolerance: Array,
    hidden_std: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """(status, iterations), v, V, shares and excess for each problem. Arguments follow Shape and Instance."""
    shape = Shape(F, P, reach, length, steerable, direction, sign, group, margin)
    count, rows = len(per_row), len(sign)
    outcome, shares, excess = np.zeros((2, count), np.int64), np.zeros((count, rows)), np.zeros((count, rows))
    v, V = np.zeros((count, len(reach))), np.zeros((count, len(reach), P.shape[1]))
    for b in range(count):
        data = Instance(
            per_row[b, 0], per_row[b, 1], per_row[b, 2], per_row[b, 3], tolerance[b], hidden_std[b % len(hidden_std)]
        )
        outcome[0, b], outcome[1, b] = _solve(shape, data, v[b], V[b], shares[b], excess[b])
    return outcome, v, V, shares, excess
