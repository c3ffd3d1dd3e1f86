"""The standard form, and a point in it.

    minimise    (|v|^2 + |V|^2) / 2 + sum of weight_i relief_i
    subject to  offset_i + sign_i g_j' v + margin(s_j, share_i) <= relief_i    row i, along direction j
                |p_j + V' f_j| <= s_j                                          the cone of direction j
                the shares of a group sum to its budget at most; V is causal

Reliefs and shares are nonnegative, and only some rows have them. Inputs run from last to first. From an aided
base policy the cost is v' H v / 2 + c' v + trace(V' H_V V / 2 + C' V) instead.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blas import product
from ccgym.solvers.kernels.compiling import allocating, call_margin, kernel
from ccgym.solvers.kernels.dense import add, row_dot, row_times, squares

# Columns of the table that `evaluate_rows` fills.
VALUE, BY_STD, BY_SHARE, CURVE_STD, CURVE_SHARE = range(5)


class Cost(NamedTuple):
    """All are empty where the cost is the plain sum of squares."""

    H: Array
    c: Array
    H_V: Array
    C: Array


class Program(NamedTuple):
    """Scaled so that each f_j has length one and the solution is of order one."""

    cost: Cost
    G: Array  # a direction per row; the first len(P) have cones
    F: Array  # of those
    P: Array  # a last column may hold the std that no input can reach
    reach: Array  # per input: how many columns of V it may use
    # The rest is per row.
    direction: Array
    sign: Array
    offset: Array
    unit: Array  # the user's units in one of ours
    fixed_std: Array  # where there is no cone; in the user's units
    parameter: Array
    share: Array  # the share, or where that is a variable, the budget of which it is a fraction
    share_slope: Array  # of a term linear in that fraction, which only a tangent program has
    weight: Array
    tolerance: Array
    # Places among a point's pairs, or -1. Row i's own slack is at i, and the budgets' follow the rows'.
    relief_at: Array
    share_at: Array
    budget_at: Array
    budgets: int
    pairs: int
    margin: int  # the address of a compiled margin, or 0 for parameter times std


class Point(NamedTuple):
    """An iterate, or a step from one."""

    v: Array
    V: Array
    by_v: Array  # the cost's gradient; where the cost is plain, the same arrays as v and V
    by_V: Array
    s: Array  # (s_j, Y_j) is in cone j, with Y = P + F V
    Y: Array
    z: Array  # (z_j, Z_j) is its dual
    Z: Array
    slack: Array  # the nonnegative variables
    price: Array  # and their duals


@allocating
def new_point(program: Program) -> Point:
    inputs, (cones, width) = len(program.reach), program.P.shape
    v, V = np.zeros(inputs), np.zeros((inputs, width))
    is_plain = len(program.cost.c) == 0
    return Point(
        v,
        V,
        v if is_plain else np.zeros(inputs),
        V if is_plain else np.zeros((inputs, width)),
        np.zeros(cones),
        np.zeros((cones, width)),
        np.zeros(cones),
        np.zeros((cones, width)),
        np.zeros(program.pairs),
        np.zeros(program.pairs),
    )


@kernel
def margin_at(margin: int, std: float, share: float, parameter: float) -> tuple[float, ...]:
    if margin == 0:
        return parameter * std, parameter, 0.0, 0.0, 0.0
    return call_margin(margin, std, share, parameter)


@kernel
def evaluate_cost(p: Program, x: Point) -> float:
    """The cost but for relief. Leaves its gradient in x."""
    if len(p.cost.c) == 0:
        return (squares(x.v) + squares(x.V)) / 2
    if x.V.size:
        product(p.cost.H_V, x.V, x.by_V)
        add(x.by_V, 1.0, p.cost.C)
        make_causal(p.reach, x.by_V)
    total = 0.0
    for a in range(len(x.v)):
        x.by_v[a] = row_times(p.cost.H, a, x.v) + p.cost.c[a]
        total += x.v[a] * (x.by_v[a] + p.cost.c[a]) + row_dot(x.V, x.by_V, a) + row_dot(x.V, p.cost.C, a)
    return total / 2


@kernel
def evaluate_rows(p: Program, x: Point, table: Array) -> None:
    """Each row's left-hand side with its first and second derivatives."""
    for i in range(len(p.offset)):
        j, unit = p.direction[i], p.unit[i]
        std = x.s[j] * unit if j < len(x.s) else p.fixed_std[i]
        fraction = x.slack[p.share_at[i]] if p.share_at[i] >= 0 else 1.0
        share = p.share[i] * fraction
        value, by_std, by_share, curve_std, curve_share = margin_at(p.margin, std, share, p.parameter[i])
        table[i, VALUE] = p.offset[i] + p.sign[i] * row_times(p.G, j, x.v) + value / unit
        table[i, VALUE] += p.share_slope[i] * fraction
        table[i, BY_STD] = by_std
        table[i, BY_SHARE] = by_share * p.share[i] / unit + p.share_slope[i]
        table[i, CURVE_STD] = curve_std * unit
        table[i, CURVE_SHARE] = curve_share * p.share[i] ** 2 / unit


@kernel
def intercept(p: Program, x: Point, table: Array, i: int) -> float:
    """Row i's tangent at x, taken where v, its s and its share are zero."""
    j = p.direction[i]
    value = table[i, VALUE] - p.sign[i] * row_times(p.G, j, x.v)
    if p.share_at[i] >= 0:
        value -= table[i, BY_SHARE] * x.slack[p.share_at[i]]
    return value - table[i, BY_STD] * x.s[j] if j < len(x.s) else value


@allocating
def tangent_program(p: Program, x: Point, table: Array) -> Program:
    """Each margin replaced by its tangent at x. That only widens the feasible set."""
    rows = len(p.offset)
    offset, by_std, by_share, no_std = np.zeros(rows), np.zeros(rows), np.zeros(rows), np.zeros(rows)
    for i in range(rows):
        offset[i], by_std[i] = intercept(p, x, table, i), table[i, BY_STD]
        by_share[i] = table[i, BY_SHARE] if p.share_at[i] >= 0 else 0.0
    return Program(
        p.cost, p.G, p.F, p.P, p.reach, p.direction, p.sign, offset, p.unit, no_std, by_std, p.share, by_share,
        p.weight, p.tolerance, p.relief_at, p.share_at, p.budget_at, p.budgets, p.pairs, p.margin - p.margin,
    )  # fmt: skip


@kernel
def excess(p: Program, x: Point, table: Array, i: int) -> float:
    """How far row i is over its bound, after its relief."""
    return table[i, VALUE] - (x.slack[p.relief_at[i]] if p.relief_at[i] >= 0 else 0.0)


@kernel
def make_causal(reach: Array, V: Array) -> None:
    for a in range(len(reach)):
        for k in range(np.uint64(reach[a]), np.uint64(V.shape[1])):
            V[a, k] = 0.0
