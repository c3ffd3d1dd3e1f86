"""Mehrotra's predictor-corrector iteration."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.forms import FAILED, FAR, GAP, INFEASIBLE, ITERATIONS, OPTIMAL, STALLED_GAP
from ccgym.solvers.kernels.blocks import dot, put_row
from ccgym.solvers.kernels.compiling import compact
from ccgym.solvers.stagewise import certificate, newton
from ccgym.solvers.stagewise.newton import System
from ccgym.solvers.stagewise.program import Point, Program, bound_of, evaluate_row
from ccgym.solvers.stagewise.recursions import mean_cost, optimise, propagate, simulate
from ccgym.solvers.stagewise.stepping import advance

# The iteration aims at this part of the gap that it stops at. The room left lets the true stds fit inside the cones.
CLOSEST = 0.2
# Stiffness is capped at one over this, beyond which round-off hides the cost. A failed factorisation lowers the cap,
# but not so far that steps would miss the rows by more than they are wrong.
SOFTNESS = 1e-15
SOFTEST = 1e-6
# Prices this many times their start suggest that no plan exists. So many short steps at such prices end an attempt.
DEAR = 1e3
STALLS = 4


@compact
def _start(p: Program, x: Point, price: float) -> None:
    """The base policy, inside every cone. The constants gave the fewest iterations over many problems."""
    for row in p.rows:
        if row.relief_at >= 0:
            price = max(price, row.weight / 2 if row.is_hard else min(row.weight / 2, 1e4))
        if row.share_at >= 0:
            x.slack[p.budgets[row.budget].at] += 1.0
    mu = price / 2
    for budget in p.budgets:
        x.slack[budget.at] = 1 / (x.slack[budget.at] + 1)
        x.price[budget.at] = mu / x.slack[budget.at]
    for spring in p.springs:
        bound, cap = 1.05 * np.sqrt(spring.base_std**2 + 0.01), 0.0
        if spring.cone >= 0:
            x.slack[spring.cone_at] = bound - spring.base_std
            x.slack[spring.cone_at + 1] = bound + spring.base_std
        for i in range(spring.first_row, spring.end_row):
            row = p.rows[i]
            if row.share_at >= 0:
                x.slack[row.share_at] = x.slack[p.budgets[row.budget].at]
                x.price[row.share_at] = mu / x.slack[row.share_at]
            evaluate_row(row, spring, x.slack, p.margin)
            x.slack[i] = max(-row.value, 0.5)
            x.price[i] = min(mu / x.slack[i], row.weight / 2)
            if row.relief_at >= 0:
                x.price[row.relief_at] = row.weight - x.price[i]
                x.slack[row.relief_at] = max(mu / x.price[row.relief_at], row.value)
            cap += x.price[i] * row.by_std
        if spring.cone >= 0:
            weight = max(cap, mu / bound) / bound
            x.price[spring.cone_at] = weight * x.slack[spring.cone_at + 1] / 2
            x.price[spring.cone_at + 1] = weight * x.slack[spring.cone_at] / 2


@compact
def _find_feedback(p: Program, x: Point, system: System) -> float:
    """The best feedback for the weights pi / s, and the stds that it gives. Returns its cost."""
    loop, spread = system.coupling.spread, system.spread
    if not len(loop.gain):
        return 0.0
    for spring in p.springs:
        if spring.cone >= 0:
            at = spring.cone_at
            system.weights[spring.cone] = (x.price[at] + x.price[at + 1]) / bound_of(spring, x.slack)
    optimise(p.spread, p.mean.step.shape[1], p.first_cone, system.weights, loop, system.scratch)
    cost = propagate(p.spread, p.noise, p.first_cone, loop.gain, spread, system.scratch)
    for spring in p.springs:
        if spring.cone >= 0:
            j = spring.cone
            spring.std = np.sqrt(spread.variance[j] / p.scale**2 + spring.hidden_std**2)
            if len(spread.response):
                inverse = 1 / (spring.std * p.scale) if spring.std > 0 else 0.0
                put_row(spread.response[:, : spread.rank[spring.stage]], j, inverse, spread.response, j)
    return cost / p.scale**2


@compact
def _evaluate_rows(p: Program, x: Point, mu: float) -> None:
    """Also takes up what the margins' curvature added to the last step, where that is nearly free.

    A row with room just gets its slack back. A row with a tiny share, whose margin is like a logarithm,
    gets the share that it lacks; the budget, which is linear, pays for it in the next step.
    """
    simulate(p.mean.step, x.path)
    for j, spring in enumerate(p.springs):
        spring.mean = dot(p.mean.rows, j, x.path, spring.stage)
        for i in range(spring.first_row, spring.end_row):
            row = p.rows[i]
            evaluate_row(row, spring, x.slack, p.margin)
            if p.margin == 0 or mu == 0:
                continue
            over, at = row.value - (x.slack[row.relief_at] if row.relief_at >= 0 else 0.0), row.share_at
            if -over > 0.2 * x.slack[i]:
                x.slack[i] = -over
            elif at >= 0 and row.by_share < 0 and abs(over + x.slack[i]) > 0.01 * row.tolerance:  # not round-off
                more = x.slack[at] * np.expm1((over + x.slack[i]) / (-row.by_share * x.slack[at]))
                if more * x.price[p.budgets[row.budget].at] < 50 * mu and more < 0.02:
                    x.slack[at] += more
                    evaluate_row(row, spring, x.slack, p.margin)


@compact
def _totals(p: Program, x: Point) -> tuple[float, float, float]:
    """The sum of slack times price, the highest price of a hard row, and the cost of the soft rows' reliefs."""
    total = dearest = relief = 0.0
    for i in range(p.pairs):
        total += x.slack[i] * x.price[i]
    for i, row in enumerate(p.rows):
        if row.is_hard:
            dearest = max(dearest, x.price[i])
        else:
            relief += row.weight * x.slack[row.relief_at]
    return total, dearest, relief


@compact
def iterate(
    p: Program, x: Point, system: System, aim: Array, step: Point, price: float, floor: float, whole_steps: int
) -> tuple[int, int]:
    """Take x from zero to the optimum. Returns the status and the number of iterations.

    Prices start near `price`. The gap is relative to the cost's size plus `floor`.
    After `whole_steps` iterations the steps are cut short.
    """
    _start(p, x, price)
    m, pairs = system.coupling.mean.gain.shape[1], max(p.pairs, 1)
    gap, mu, softness = np.inf, 0.0, SOFTNESS
    count = stalls = 0
    for count in range(ITERATIONS + 1):
        spread_cost = _find_feedback(p, x, system)
        _evaluate_rows(p, x, mu)
        cost = (mean_cost(p.mean.root, m, x.path, p.pull, system.gradient) + spread_cost - p.base_cost) / 2
        total, dearest, relief = _totals(p, x)
        mu, size, gap = total / pairs, abs(cost + relief) + floor, np.inf
        if total < 10 * STALLED_GAP * size:
            relief = certificate.relief_cost(p, x)
            if relief < np.inf:
                saving = certificate.most_saving(p, x, system.weights, system.gradient, step.path)
                gap = (relief + saving) / (abs(cost + relief) + floor)
        is_dear = dearest > DEAR * price
        if gap == np.inf and is_dear and certificate.distance(p, x, system.weights, spread_cost, step.path) > FAR:
            return INFEASIBLE, count
        if gap <= GAP or count == ITERATIONS or stalls == STALLS or not total < np.inf:
            break
        while softness < SOFTEST and not newton.factorise(p, x, softness / max(mu, 1.0), system, step):
            softness *= 100
        if not softness < SOFTEST:
            break
        length = advance(p, x, system, mu, CLOSEST * GAP * size / pairs, count < whole_steps, aim, step)
        stalls = stalls + 1 if length < 0.1 and is_dear and not p.is_elastic else 0
    return (OPTIMAL if gap <= STALLED_GAP else FAILED), count
