"""Mehrotra's predictor-corrector iteration."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import add_row, dot, put_row
from ccgym.solvers.kernels.compiling import compact
from ccgym.solvers.problem import FAILED, FAR, GAP, INFEASIBLE, ITERATIONS, OPTIMAL, STALLED_GAP, UNBOUNDED
from ccgym.solvers.stagewise import certificate, kkt
from ccgym.solvers.stagewise.kkt import KKTSystem
from ccgym.solvers.stagewise.recursions import mean_cost, optimise, propagate, simulate
from ccgym.solvers.stagewise.stepping import advance
from ccgym.solvers.stagewise.working_set import Iterate, WorkingSet, bound_of, evaluate_row

# The iteration aims at this part of the gap that it stops at. The room left lets the true stds fit inside the cones.
CLOSEST = 0.2
# This is added to each slack over its dual, or round-off would hide the cost. A failed factorisation raises it,
# but not so far that steps would miss the rows by more than they are wrong.
LEAST_REGULARISATION = 1e-15
MOST_REGULARISATION = 1e-6
# Duals this many times their start suggest that no plan exists. So many short steps at such duals end an attempt.
LARGE_DUAL = 1e3
STALLS = 4


@compact
def _start(p: WorkingSet, x: Iterate, dual: float) -> None:
    """The nominal policy, inside every cone. The constants gave the fewest iterations over many problems."""
    for row in p.rows:
        if row.soft_at >= 0:
            dual = max(dual, row.penalty / 2 if row.is_hard else min(row.penalty / 2, 1e4))
        if row.share_at >= 0:
            x.slack[p.budgets[row.budget].at] += 1.0
    mu = dual / 2
    for budget in p.budgets:
        x.slack[budget.at] = 1 / (x.slack[budget.at] + 1)
        x.dual[budget.at] = mu / x.slack[budget.at]
    for block in p.blocks:
        bound, std_dual = 1.05 * np.sqrt(block.nominal_std**2 + 0.01), 0.0
        if block.cone >= 0:
            x.slack[block.cone_at] = bound - block.nominal_std
            x.slack[block.cone_at + 1] = bound + block.nominal_std
        for i in range(block.first_row, block.end_row):
            row = p.rows[i]
            if row.share_at >= 0:
                x.slack[row.share_at] = x.slack[p.budgets[row.budget].at]
                x.dual[row.share_at] = mu / x.slack[row.share_at]
            evaluate_row(row, block, x.slack)
            x.slack[i] = max(-row.value, 0.5)
            x.dual[i] = min(mu / x.slack[i], row.penalty / 2)
            if row.soft_at >= 0:
                x.dual[row.soft_at] = row.penalty - x.dual[i]
                x.slack[row.soft_at] = max(mu / x.dual[row.soft_at], row.value)
            std_dual += x.dual[i] * row.by_std
        if block.cone >= 0:
            weight = max(std_dual, mu / bound) / bound
            x.dual[block.cone_at] = weight * x.slack[block.cone_at + 1] / 2
            x.dual[block.cone_at + 1] = weight * x.slack[block.cone_at] / 2


@compact
def _find_feedback(p: WorkingSet, x: Iterate, system: KKTSystem) -> float:
    """The best feedback for the weights pi / s, and the stds that it gives. Returns its cost."""
    loop, spread = system.reduced.spread, system.spread
    if not len(loop.gain):
        return 0.0
    for block in p.blocks:
        if block.cone >= 0:
            at = block.cone_at
            system.weights[block.cone] = (x.dual[at] + x.dual[at + 1]) / bound_of(block, x.slack)
    optimise(p.spread, p.mean.step.shape[1], p.first_cone, system.weights, loop, system.scratch)
    cost = propagate(p.spread, p.noise, p.first_cone, loop.gain, spread, system.scratch)
    for block in p.blocks:
        if block.cone >= 0:
            j = block.cone
            block.std = np.sqrt(spread.variance[j] / p.scale**2 + block.hidden_std**2)
            if len(spread.response):
                inverse = 1 / (block.std * p.scale) if block.std > 0 else 0.0
                put_row(spread.response[:, : spread.rank[block.stage]], j, inverse, spread.response, j)
    return cost / p.scale**2


@compact
def _evaluate_rows(p: WorkingSet, x: Iterate, mu: float) -> None:
    """Also takes up what the margins' curvature added to the last step, where that is nearly free.

    A row with room just gets its slack back. A row with a tiny share, whose margin is like a logarithm,
    gets the share that it lacks; the budget, which is linear, pays for it in the next step.
    """
    simulate(p.mean.step, x.path)
    for j, block in enumerate(p.blocks):
        block.mean = dot(p.mean.rows, j, x.path, block.stage)
        for i in range(block.first_row, block.end_row):
            row = p.rows[i]
            evaluate_row(row, block, x.slack)
            if row.margin == 0 or mu == 0:
                continue
            over, at = row.value - (x.slack[row.soft_at] if row.soft_at >= 0 else 0.0), row.share_at
            if -over > 0.2 * x.slack[i]:
                x.slack[i] = -over
            elif at >= 0 and row.by_share < 0 and abs(over + x.slack[i]) > 0.01 * row.tolerance:  # not round-off
                more = x.slack[at] * np.expm1((over + x.slack[i]) / (-row.by_share * x.slack[at]))
                if more * x.dual[p.budgets[row.budget].at] < 50 * mu and more < 0.02:
                    x.slack[at] += more
                    evaluate_row(row, block, x.slack)


@compact
def _totals(p: WorkingSet, x: Iterate) -> tuple[float, float, float]:
    """The sum of slack times dual, the highest dual of a hard row, and the penalty on the soft rows' slacks."""
    total = largest_dual = penalty = 0.0
    for i in range(p.pairs):
        total += x.slack[i] * x.dual[i]
    for i, row in enumerate(p.rows):
        if row.is_hard:
            largest_dual = max(largest_dual, x.dual[i])
        else:
            penalty += row.penalty * x.slack[row.soft_at]
    return total, largest_dual, penalty


@compact
def iterate(
    p: WorkingSet,
    x: Iterate,
    system: KKTSystem,
    targets: Array,
    step: Iterate,
    dual: float,
    floor: float,
    whole_steps: int,
) -> tuple[int, int]:
    """Take x from zero to the optimum. Returns the status and the number of iterations.

    Where the cost is unbounded, x.path is left as the ray.
    Duals start near `dual`. The gap is relative to the cost's size plus `floor`.
    After `whole_steps` iterations the steps are cut short.
    """
    _start(p, x, dual)
    m, pairs = system.reduced.mean.gain.shape[1], max(p.pairs, 1)
    gap, mu, regularisation = np.inf, 0.0, LEAST_REGULARISATION
    count = stalls = 0
    for count in range(ITERATIONS + 1):
        spread_cost = _find_feedback(p, x, system)
        _evaluate_rows(p, x, mu)
        cost = (mean_cost(p.mean.root, m, x.path, p.linear, system.gradient) + spread_cost - p.nominal_cost) / 2
        total, largest_dual, penalty = _totals(p, x)
        mu, size, gap = total / pairs, abs(cost + penalty) + floor, np.inf
        if total < 10 * STALLED_GAP * size:
            penalty = certificate.penalty_cost(p, x)
            if penalty < np.inf:
                saving = certificate.duality_gap(p, x, system.weights, system.gradient, step.path)
                gap = (penalty + saving) / (abs(cost + penalty) + floor)
        has_large_dual = largest_dual > LARGE_DUAL * dual
        if (
            gap == np.inf
            and has_large_dual
            and certificate.distance(p, x, system.weights, spread_cost, step.path) > FAR
        ):
            return INFEASIBLE, count
        if gap <= GAP or count == ITERATIONS or stalls == STALLS or not total < np.inf:
            break
        while regularisation < MOST_REGULARISATION and not kkt.factorise(
            p, x, regularisation / max(mu, 1.0), system, step
        ):
            regularisation *= 100
        if not regularisation < MOST_REGULARISATION:
            break
        least = min(CLOSEST * GAP * size / pairs, mu if len(p.linear) else np.inf)  # along a ray, `size` has no end
        length = advance(p, x, system, mu, least, count < whole_steps, targets, step)
        for k in range(len(x.path)):
            add_row(x.path, k, length, step.path, k)
        if len(p.linear) and certificate.is_ray(p, step.path, system.gradient):
            for k in range(len(x.path)):
                put_row(x.path, k, 1.0, step.path, k)
            return UNBOUNDED, count
        stalls = stalls + 1 if length < 0.1 and has_large_dual and not p.is_elastic else 0
    return (OPTIMAL if gap <= STALLED_GAP else FAILED), count
