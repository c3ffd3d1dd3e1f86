"""The Newton system. V is eliminated through one Cholesky factor, and the rows one by one.

What is left has these unknowns, in this order: a force per cone, the step of each budget's price, the
step of each cone's s, and the step of v.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.condensed.cones import Scaling
from ccgym.solvers.condensed.program import (
    BY_SHARE,
    BY_STD,
    CURVE_SHARE,
    CURVE_STD,
    Point,
    Program,
    excess,
    make_causal,
)
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.blas import product
from ccgym.solvers.kernels.compiling import allocating, kernel


class System(NamedTuple):
    reduced: Array  # factorised
    unknowns: Array
    C_inverse: Array  # C C' = I + sum of c_j f_j f_j'
    FC: Array  # F C'^-1, for the cones
    CV: Array  # C^-1 V, which the predictor leaves for the corrector
    stiffness: Array  # per row: the rise of its price per unit of excess
    share_stiffness: Array
    pull: Array  # per direction: its rows' stiffness times g
    # Scratch, named by shape: d inputs, q cones, w columns of V, r rows.
    dd: Array
    dq: Array
    wq: Array
    qq: Array
    qq2: Array
    dw: Array
    dw2: Array
    qw: Array
    r: Array
    r2: Array


@allocating
def new_system(p: Program) -> System:
    d, (q, w), r = len(p.reach), p.P.shape, len(p.offset)
    size = 2 * q + p.budgets + d
    return System(
        np.zeros((size, size)),
        np.zeros(size),
        np.zeros((d, d)),
        np.zeros((q, d)),
        np.zeros((d, w)),
        np.zeros(r),
        np.zeros(r),
        np.zeros(p.G.shape),
        np.zeros((d, d)),
        np.zeros((d, q)),
        np.zeros((w, q)),
        np.zeros((q, q)),
        np.zeros((q, q)),
        np.zeros((d, w)),
        np.zeros((d, w)),
        np.zeros((q, w)),
        np.zeros(r),
        np.zeros(r),
    )


@kernel
def _add_curvature(H: Array, out: Array) -> None:
    if len(H):
        dense.add(out, 1.0, H)
    else:
        for a in range(len(out)):
            out[a, a] += 1.0


@kernel
def _eliminate_V(p: Program, scaling: Scaling, n: System) -> bool:
    """Factorise V's block, and write how the cones' forces act on each other through it."""
    d, (q, w) = len(p.reach), p.P.shape
    F = p.F
    for j in range(q):
        for a in range(d):
            n.FC[j, a] = scaling.c[j] * F[j, a]
    product(F.T, n.FC, n.dd)
    _add_curvature(p.cost.H_V, n.dd)
    if not dense.factorise(n.dd, 0):
        return False
    dense.invert_root(n.dd, n.C_inverse)
    product(F, n.C_inverse.T, n.FC)
    for j in range(q):
        for a in range(d):
            n.dq[a, j] = n.FC[j, a]
        for k in range(w):
            n.wq[k, j] = scaling.W[j, k]
        n.reduced[j, j] = -0.5 / scaling.c[j]
    for a in range(1, d + 1):  # columns `first` to `end` are those that exactly the leading a inputs see
        first, end = p.reach[a] if a < d else 0, p.reach[a - 1]
        if first < end:
            product(n.dq[:a].T, n.dq[:a], n.qq)
            product(n.wq[first:end].T, n.wq[first:end], n.qq2)
            for j in range(q):
                for k in range(q):
                    n.reduced[j, k] -= n.qq[j, k] * n.qq2[j, k]
    return True


@kernel
def factorise(p: Program, x: Point, table: Array, scaling: Scaling, n: System) -> bool:
    d, q, rows, A = len(p.reach), len(p.P), len(p.offset), n.reduced
    s_at, v_at = q + p.budgets, 2 * q + p.budgets
    dense.fill(A, 0.0)
    if q and not _eliminate_V(p, scaling, n):
        return False
    for j in range(q):
        A[j, s_at + j] = scaling.w[j]
        A[s_at + j, s_at + j] = -scaling.c[j]
    for g in range(p.budgets):
        A[q + g, q + g] = -x.slack[rows + g] / x.price[rows + g]
    pull = n.pull
    dense.fill(pull, 0.0)
    for i in range(rows):
        j, slope, at = p.direction[i], table[i, BY_STD], p.share_at[i]
        give = x.slack[i] / x.price[i]
        if p.relief_at[i] >= 0:
            give += x.slack[p.relief_at[i]] / x.price[p.relief_at[i]]
        stiffness = 1 / give
        if at >= 0:
            n.share_stiffness[i] = x.price[i] * table[i, CURVE_SHARE] + x.price[at] / x.slack[at]
            stiffness = 1 / (give + table[i, BY_SHARE] ** 2 / n.share_stiffness[i])
            g, coupling = q + p.budget_at[i] - rows, -stiffness * table[i, BY_SHARE] / n.share_stiffness[i]
            A[g, g] -= stiffness * give / n.share_stiffness[i]
            for a in range(d):
                A[g, v_at + a] += coupling * p.sign[i] * p.G[j, a]
            if j < q:
                A[g, s_at + j] += coupling * slope
        n.stiffness[i] = stiffness
        for a in range(d):
            pull[j, a] += stiffness * p.sign[i] ** 2 * p.G[j, a]  # a line on the std alone has the sign 0
        if j < q:
            A[s_at + j, s_at + j] += stiffness * slope**2 + x.price[i] * table[i, CURVE_STD]
            for a in range(d):
                A[s_at + j, v_at + a] += stiffness * slope * p.sign[i] * p.G[j, a]
    if len(pull):
        product(p.G.T, pull, n.dd)
    else:
        dense.fill(n.dd, 0.0)
    _add_curvature(p.cost.H, n.dd)
    for a in range(d):
        for b in range(d):
            A[v_at + a, v_at + b] = n.dd[a, b]
    return dense.factorise(A, s_at)


@kernel
def _load_rows(p: Program, x: Point, table: Array, n: System, aim: Array) -> None:
    """Add the rows' part of the right-hand side. Leaves each row's residuals in n.r and n.r2."""
    q, rows, b = len(p.P), len(p.offset), n.unknowns
    s_at, v_at = q + p.budgets, 2 * q + p.budgets
    for g in range(p.budgets):
        b[q + g] = 1 - aim[rows + g] / x.price[rows + g]
    for i in range(rows):
        j, at, relief = p.direction[i], p.share_at[i], p.relief_at[i]
        residual = excess(p, x, table, i) + aim[i] / x.price[i]
        if relief >= 0:
            residual -= aim[relief] / x.price[relief] - x.slack[relief]
        if at >= 0:
            push = aim[at] / x.slack[at] - x.price[i] * table[i, BY_SHARE] - x.price[p.budget_at[i]]
            n.r2[i] = push / n.share_stiffness[i]
            residual += table[i, BY_SHARE] * n.r2[i]
            moved = n.stiffness[i] * residual * table[i, BY_SHARE] / n.share_stiffness[i]
            b[q + p.budget_at[i] - rows] += moved - n.r2[i] - x.slack[at]
        n.r[i] = residual
        price = x.price[i] + n.stiffness[i] * residual
        for a in range(len(x.v)):
            b[v_at + a] -= price * p.sign[i] * p.G[j, a]
        if j < q:
            b[s_at + j] -= price * table[i, BY_STD]


@kernel
def _recover_rows(p: Program, x: Point, table: Array, n: System, aim: Array, step: Point) -> None:
    q, rows = len(p.P), len(p.offset)
    for g in range(p.budgets):
        step.price[rows + g], step.slack[rows + g] = n.unknowns[q + g], 1 - x.slack[rows + g]
    for i in range(rows):
        j, at, relief = p.direction[i], p.share_at[i], p.relief_at[i]
        rise = n.r[i] + p.sign[i] * dense.row_times(p.G, j, step.v)
        if j < q:
            rise += table[i, BY_STD] * step.s[j]
        if at >= 0:
            rise -= table[i, BY_SHARE] * step.price[p.budget_at[i]] / n.share_stiffness[i]
        price = step.price[i] = n.stiffness[i] * rise
        step.slack[i] = (aim[i] - x.slack[i] * price) / x.price[i] - x.slack[i]
        if relief >= 0:
            step.price[relief] = -price
            step.slack[relief] = (aim[relief] + x.slack[relief] * price) / x.price[relief] - x.slack[relief]
        if at >= 0:
            pushed = table[i, BY_SHARE] * price + step.price[p.budget_at[i]]
            step.slack[at] = n.r2[i] - pushed / n.share_stiffness[i]
            step.price[at] = (aim[at] - x.price[at] * step.slack[at]) / x.slack[at] - x.price[at]
            step.slack[p.budget_at[i]] -= x.slack[at] + step.slack[at]


@kernel
def solve(
    p: Program, x: Point, table: Array, scaling: Scaling, n: System, aim: Array, step: Point, final: bool
) -> None:
    """The step towards slack times price = `aim`, and towards the cones' duals that (step.z, step.Z) hold.

    The predictor aims at zero and needs no step of V; the corrector is `final`.
    """
    d, (q, w), b, T = len(p.reach), p.P.shape, n.unknowns, n.dw
    s_at, v_at = q + p.budgets, 2 * q + p.budgets
    if q:
        if final:
            product(n.FC.T, step.Z, T)
        else:
            dense.fill(T, 0.0)
            product(n.C_inverse, x.by_V, n.CV)
        dense.add(T, -1.0, n.CV)
        make_causal(p.reach, T)
        product(n.FC, T, n.qw)
    for j in range(q):
        b[j], b[s_at + j] = -dense.row_dot(scaling.W, n.qw, j), step.z[j]
    for a in range(d):
        b[v_at + a] = -x.by_v[a]
    _load_rows(p, x, table, n, aim)
    dense.solve(n.reduced, b)
    for a in range(d):
        step.v[a] = b[v_at + a]
    if q:
        for j in range(q):
            force = b[j]
            for k in range(w):
                n.qw[j, k] = force * scaling.W[j, k]
        product(n.FC.T, n.qw, n.dw2)
        dense.add(T, -1.0, n.dw2)
        make_causal(p.reach, T)
        if final:
            product(n.C_inverse.T, T, step.V)
            product(p.F, step.V, step.Y)
        else:
            product(n.FC, T, step.Y)
    for j in range(q):
        c, step.s[j] = scaling.c[j], b[s_at + j]
        step.z[j] += c * step.s[j] - scaling.w[j] * b[j] - x.z[j]
        for k in range(w):
            step.Z[j, k] -= x.Z[j, k] + n.qw[j, k] + c * step.Y[j, k]
    _recover_rows(p, x, table, n, aim, step)
