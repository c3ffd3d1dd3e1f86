"""Bounds on the optimal cost that hold at any iterate. They alone decide that a problem is answered."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.condensed.program import BY_SHARE, BY_STD, Point, Program, evaluate_cost, intercept, make_causal
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.blas import product
from ccgym.solvers.kernels.compiling import allocating, kernel

_TINY = 1e-300  # keeps a length of zero from being divided by


@kernel
def objective(p: Program, x: Point) -> float:
    total = evaluate_cost(p, x)
    for i in range(len(p.offset)):
        if p.relief_at[i] >= 0:
            total += p.weight[i] * x.slack[p.relief_at[i]]
    return total


@allocating
def separating_plane(p: Program, x: Point, table: Array, hard_only: bool) -> tuple[float, float, float]:
    """(level, |g|^2, a lower bound on the cost), where every (v, V) that keeps the rows has g . (v, V) >= level.

    Each row is replaced by its tangent, which convexity allows, and the rows are summed at their prices.
    Prices are cut down to where the stds and the shares drop out of the sum. So the cost is at least
    level - |g|^2 / 2, and no plan lies within level / |g| of the origin.
    """
    (q, w), rows = p.P.shape, len(p.offset)
    g, cap, Z, G = np.zeros(len(x.v)), np.zeros(q), np.zeros((q, w)), np.zeros(x.V.shape)
    level = 0.0
    for i in range(rows):
        j, at = p.direction[i], p.share_at[i]
        price = 0.0 if hard_only and p.relief_at[i] >= 0 else min(x.price[i], p.weight[i])
        if at >= 0 and table[i, BY_SHARE] < 0:
            price = min(price, x.price[p.budget_at[i]] / -table[i, BY_SHARE])
        if j < q:
            cap[j] += price * table[i, BY_STD]
        level += price * intercept(p, x, table, i)
        for a in range(len(g)):
            g[a] += price * p.sign[i] * p.G[j, a]
    for b in range(p.budgets):
        level -= x.price[rows + b]
    for j in range(q):
        shrink = min(1.0, cap[j] / (np.sqrt(dense.row_dot(x.Z, x.Z, j)) + _TINY))
        for k in range(w):
            Z[j, k] = shrink * x.Z[j, k]
        level -= dense.row_dot(Z, p.P, j)
    if q:
        product(p.F.T, Z, G)
        make_causal(p.reach, G)
    slope = dense.squares(g) + dense.squares(G)
    if len(p.cost.c) == 0:
        return level, slope, level - slope / 2
    return level, slope, level + _least_lagrangian(p, x, g, G)


@kernel
def _least_lagrangian(p: Program, x: Point, g: Array, G: Array) -> float:
    """A cost that is nearly flat has no useful least value, so this is the least within 1 + |x| of x."""
    value = evaluate_cost(p, x)
    for a in range(len(g)):
        value += g[a] * x.v[a] - dense.row_dot(G, x.V, a)
    dense.add(g, 1.0, x.by_v)
    dense.add(G, -1.0, x.by_V)
    radius = 1 + np.sqrt(dense.squares(x.v) + dense.squares(x.V))
    return value - radius * np.sqrt(dense.squares(g) + dense.squares(G))
