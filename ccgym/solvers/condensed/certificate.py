"""Bounds on the optimal cost that hold at any iterate. They alone decide that a problem is answered."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.condensed.program import BY_SHARE, BY_STD, Point, Program, intercept, make_causal
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.blas import product
from ccgym.solvers.kernels.compiling import allocating, kernel


@kernel
def objective(p: Program, x: Point) -> float:
    total = (dense.squares(x.v) + dense.squares(x.V)) / 2
    for i in range(len(p.offset)):
        if p.relief_at[i] >= 0:
            total += p.weight[i] * x.slack[p.relief_at[i]]
    return total


@allocating
def separating_plane(p: Program, x: Point, table: Array, hard_only: bool) -> tuple[float, float]:
    """(level, |g|^2), where every (v, V) that keeps the rows has g . (v, V) >= level.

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
            g[a] += price * p.sign[i] * p.F[j, a]
    for b in range(p.budgets):
        level -= x.price[rows + b]
    for j in range(q):
        shrink = min(1.0, cap[j] / (np.sqrt(dense.row_dot(x.Z, x.Z, j)) + 1e-300))
        for k in range(w):
            Z[j, k] = shrink * x.Z[j, k]
        level -= dense.row_dot(Z, p.P, j)
    if q:
        product(p.F[:q].T, Z, G)
        make_causal(p.reach, G)
    return level, dense.squares(g) + dense.squares(G)
