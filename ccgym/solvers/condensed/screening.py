"""Solve with the rows that are broken or near, check all rows, add the broken ones and repeat."""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.condensed.iteration import iterate
from ccgym.solvers.condensed.program import Cost, Point, Program, margin_at
from ccgym.solvers.forms import FAILED, INFEASIBLE, OPTIMAL, SPARE_SHARE
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.blas import product
from ccgym.solvers.kernels.compiling import allocating, entry, kernel

SPREAD_IN_SCALE = 0.8  # how much of a broken row's steerable spread the feedback is expected to remove
RETRIES = 2  # another scale is another start, and often gets past a stall
RESCALE = 5.0
# From an aided base the rows bound the cost, so all are solved for but those beyond this many times the scale.
AIDED_REACH = 1e6


class Shape(NamedTuple):
    """What a batch of problems has in common, in the user's units. Inputs run from last to first."""

    H: Array  # this and the next two are empty where the cost is plain
    H_V: Array
    C: Array
    G: Array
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
    c: Array


class Found(NamedTuple):
    """Its answer."""

    v: Array
    V: Array
    std: Array  # per direction
    shares: Array
    excess: Array
    costs: Array  # of v, and of V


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

    inputs, width = shape.F.shape[1], shape.P.shape[1] + hidden
    G, F, P = np.zeros((directions, inputs)), np.zeros((cones, inputs)), np.zeros((cones, width))
    for j in range(len(place)):
        at, shrink = place[j] - 1, 1 / shape.length[j] if shape.length[j] > 0 else 0.0
        if at >= 0:
            for a in range(inputs):
                G[at, a] = shrink * shape.G[j, a]
        if 0 <= at < cones:
            for a in range(inputs):
                F[at, a] = shrink * shape.F[j, a]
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
    c, C = np.zeros(len(data.c)), np.zeros((len(data.c), width))
    for a in range(len(c)):
        c[a] = data.c[a] / scale
        for column in range(shape.C.shape[1]):
            C[a, column] = shape.C[a, column] / scale
    return Program(
        Cost(shape.H, c, shape.H_V, C), G, F, P, shape.reach, whole[0], real[0], real[1], real[2], real[3], real[4],
        real[5], real[8], real[6], real[7], whole[1], whole[2], whole[3], groups, pairs, shape.margin,
    )  # fmt: skip


@allocating
def _measure(shape: Shape, data: Instance, Y: Array, found: Found) -> None:
    """Every direction's std and every row's excess, where Y = P + F V."""
    mean = np.zeros(len(Y))
    for j in range(len(Y)):
        mean[j] = dense.row_times(shape.G, j, found.v)
        found.std[j] = np.sqrt(dense.row_dot(Y, Y, j) + data.hidden_std[j] ** 2)
    for i in range(len(found.excess)):
        j = shape.direction[i]
        margin = margin_at(shape.margin, found.std[j], found.shares[i], data.parameter[i])[0]
        found.excess[i] = data.offset[i] + shape.sign[i] * mean[j] + margin


@kernel
def _scatter(p: Program, x: Point, active: Array, scale: float, found: Found) -> None:
    dense.fill(found.costs, 0.0)
    for a in range(len(x.v)):
        found.v[a] = scale * x.v[a]
        for column in range(found.V.shape[1]):
            found.V[a, column] = scale * x.V[a, column]
        found.costs[0] += scale**2 * x.v[a] * x.by_v[a]
        found.costs[1] += scale**2 * dense.row_dot(x.V, x.by_V, a)
    for a in range(len(p.cost.c)):
        found.costs[0] += scale**2 * x.v[a] * p.cost.c[a]
        found.costs[1] += scale**2 * dense.row_dot(x.V, p.cost.C, a)
    k = 0
    for i in range(len(active)):
        if active[i]:
            if p.share_at[k] >= 0:
                found.shares[i] = p.share[k] * x.slack[p.share_at[k]]
            k += 1


@kernel
def _distance(shape: Shape, data: Instance, found: Found, i: int) -> float:
    """About how large a policy it takes to mend row i."""
    j = shape.direction[i]
    slope = margin_at(shape.margin, found.std[j], found.shares[i], data.parameter[i])[1]
    distance = found.excess[i] / np.hypot(1.0, slope * shape.steerable[j])
    return (distance + SPREAD_IN_SCALE * np.sqrt(dense.row_dot(shape.P, shape.P, j))) / shape.length[j]


@allocating
def _solve(shape: Shape, data: Instance, found: Found) -> tuple[int, int]:
    """The status and the number of iterations."""
    shares, excess, rows = found.shares, found.excess, len(found.excess)
    dense.add(shares, 1.0, data.share)
    _measure(shape, data, shape.P, found)
    active, movable = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
    budgets, scale = np.zeros(rows), 0.0
    for a in range(len(data.c)):
        scale = max(scale, np.sqrt(data.c[a] ** 2 + dense.row_dot(shape.C, shape.C, a)))
    improvable = scale > 0
    for i in range(rows):
        j = shape.direction[i]
        movable[i] = shape.length[j] > 0 or shape.group[i] >= 0
        if shape.group[i] >= 0:
            budgets[shape.group[i]] += (1 - 2 * SPARE_SHARE) * data.share[i]
        if np.isnan(excess[i]):  # the margin raised
            return FAILED, 0
        if not excess[i] <= data.tolerance[i]:
            if not movable[i] and data.weight[i] == np.inf:
                return INFEASIBLE, 0
            improvable |= movable[i] > 0
            if shape.length[j] > 0:
                scale = max(scale, _distance(shape, data, found, i))
    if not improvable:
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
        _measure(shape, data, shape.P, found)

    iterations, retries = 0, RETRIES
    Y = np.zeros(shape.P.shape)
    for _ in range(rows + RETRIES + 1):
        near = scale * (AIDED_REACH if len(data.c) else 1.0)  # a row is near if a policy of this size could reach it
        for i in range(rows):
            active[i] |= movable[i] and not excess[i] <= -near * shape.length[shape.direction[i]]
        program = _gather(shape, data, active, scale, budgets)
        status, x, count = iterate(program)
        iterations += max(count, 1)
        if status == FAILED and retries:
            scale /= RESCALE
            retries -= 1
            continue
        if status != OPTIMAL:
            return status, iterations
        _scatter(program, x, active, scale, found)
        if found.V.size and len(Y):
            product(shape.F, found.V, Y)
        dense.add(Y, 1.0, shape.P)
        _measure(shape, data, Y, found)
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
    H: Array,
    H_V: Array,
    C: Array,
    G: Array,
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
    c: Array,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """(status, iterations), then each field of Found, for each problem. Arguments follow Shape and Instance."""
    shape = Shape(H, H_V, C, G, F, P, reach, length, steerable, direction, sign, group, margin)
    count, inputs = len(per_row), len(reach)
    outcome = np.zeros((2, count), np.int64)
    v, V = np.zeros((count, inputs)), np.zeros((count, inputs, P.shape[1]))
    std, costs = np.zeros((count, len(F))), np.zeros((count, 2))
    shares, excess = np.zeros((count, len(sign))), np.zeros((count, len(sign)))
    for b in range(count):
        hidden = hidden_std[b % len(hidden_std)]
        data = Instance(per_row[b, 0], per_row[b, 1], per_row[b, 2], per_row[b, 3], tolerance[b], hidden, c[b])
        found = Found(v[b], V[b], std[b], shares[b], excess[b], costs[b])
        outcome[0, b], outcome[1, b] = _solve(shape, data, found)
    return outcome, v, V, std, shares, excess, costs
