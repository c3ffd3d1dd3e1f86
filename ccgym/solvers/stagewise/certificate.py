"""Certificates of optimality, infeasibility and unboundedness. They hold at any iterate, and alone decide a status.

Each row is replaced by its tangent, which convexity allows, and the rows are summed with their duals. The feedback is
optimal for its weights eta, so it is also optimal for the dual eta std on each std. That bounds the stds' part.
"""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import add_row, clear_row, dot, put_row
from ccgym.solvers.kernels.compiling import compact
from ccgym.solvers.problem import PROXIMAL, SPARE_SHARE
from ccgym.solvers.stagewise.recursions import mean_cost, simulate, squared_slope
from ccgym.solvers.stagewise.working_set import Iterate, WorkingSet, bound_of, left_side, part_of

# Tangents tried per share. Any is valid, and the second is nearly always good.
TANGENTS = 4
# Of the sum that makes a row, relative to its terms. At a soft row's penalty it could outweigh a tiny cost.
ROUND_OFF = 1e-15
# Per unit of length along a ray: the rise of a row, and the curvature of the cost, that are taken for zero.
FLAT_ROW, FLAT_COST = 1e-11, 1e-6 * PROXIMAL
LEAST_DESCENT = 1e-9  # of the linear term's norm: a cost that falls more slowly along a ray is level but for round-off


@compact
def path_round_off(p: WorkingSet, x: Iterate) -> float:
    """What it adds to a row. It counts where prices take some variables very much further than others."""
    inputs, square = x.path[:, : x.path.shape[1] - p.mean.step.shape[1]], 0.0
    for k in range(len(p.linear)):
        square += dot(inputs, k, inputs, k)
    return ROUND_OFF * np.sqrt(square)


@compact
def penalty_cost(p: WorkingSet, x: Iterate) -> float:
    """What the soft rows cost at the feedback's true stds. Infinite if a hard row or a budget does not hold."""
    cost, round_off = 0.0, path_round_off(p, x)
    for budget in p.budgets:
        budget.residual = 0.0
    for row in p.rows:
        block = p.blocks[row.block]
        over = left_side(row, block, block.std, part_of(row, x.slack))[0]
        if not over <= (row.tolerance + round_off if row.is_hard else np.inf):
            return np.inf
        if not row.is_hard:
            cost += row.penalty * max(over - ROUND_OFF * (abs(row.offset) + abs(block.mean)), 0.0)
        if row.share_at >= 0:
            p.budgets[row.budget].residual += x.slack[row.share_at]
            if p.budgets[row.budget].residual > 1 + SPARE_SHARE:
                return np.inf
    return cost


@compact
def _share_tangent(p: WorkingSet, x: Iterate, row: np.record, dual: float) -> tuple[float, float, float]:
    """A row's tangent: its value where the share is zero, and its slopes by std and by share.

    It is taken at a share large enough that, if possible, more is worth no more than the budget's dual.
    """
    block, worth = p.blocks[row.block], x.dual[p.budgets[row.budget].at]
    part, value, by_std, by_share = x.slack[row.share_at], row.value, row.by_std, row.by_share
    for attempt in range(1, TANGENTS):
        if not (-dual * by_share > worth and part < 1):
            break
        part = min(part * (-dual * by_share / worth) ** (1.2 * attempt), 1.0)  # the slope falls about as 1 / share
        value, by_std, by_share, _, _ = left_side(row, block, bound_of(block, x.slack), part)
    return value - by_share * part, by_std, by_share


@compact
def _sum_rows(p: WorkingSet, x: Iterate, hard_only: bool, gradient: Array) -> float:
    """The duals times the tangents, summed, at this mean, stds of zero and the best shares.

    Adds their gradient, and sets each std's dual as `std_dual`.
    """
    level = 0.0
    for budget in p.budgets:
        budget.residual = 0.0  # the most that all of it is worth to a row
    for j, block in enumerate(p.blocks):
        block.mean_dual = block.std_dual = 0.0
        for i in range(block.first_row, block.end_row):
            row = p.rows[i]
            dual = 0.0 if hard_only and not row.is_hard else min(x.dual[i], row.penalty)
            value, by_std = row.value, row.by_std
            if row.share_at >= 0:
                value, by_std, by_share = _share_tangent(p, x, row, dual)
                p.budgets[row.budget].residual = max(p.budgets[row.budget].residual, -dual * by_share)
            level += dual * (value - by_std * bound_of(block, x.slack))
            block.mean_dual += dual * row.sign
            block.std_dual += dual * by_std
        add_row(gradient, block.stage, block.mean_dual, p.mean.rows, j)
    for budget in p.budgets:
        level -= budget.residual
    return level


@compact
def duality_gap(p: WorkingSet, x: Iterate, weights: Array, gradient: Array, scratch: Array) -> float:
    """How far below this policy's half cost, without penalty, the optimum can be."""
    for k in range(len(scratch)):
        put_row(scratch, k, 1.0, gradient, k)
    level, uncovered = _sum_rows(p, x, False, scratch), 0.0
    for block in p.blocks:
        if block.cone >= 0:
            multiplier = weights[block.cone] * block.std
            level += (
                min(multiplier, block.std_dual) * block.std + max(block.std_dual - multiplier, 0.0) * block.hidden_std
            )
            uncovered += max(multiplier - block.std_dual, 0.0)
    if len(p.spread.root):
        uncovered /= np.sqrt(PROXIMAL)
    return (squared_slope(p.mean.step, p.mean.root, scratch) + uncovered**2) / 2 - level


@compact
def distance(p: WorkingSet, x: Iterate, weights: Array, spread_cost: float, scratch: Array) -> float:
    """No policy that keeps the hard rows is nearer to the nominal policy than this.

    The hard rows summed with their duals say that every such policy has normal . (v, V) >= height, so its distance is
    at least height / |normal|. The feedback is optimal for the multipliers eta std, which bounds V's part of that sum.
    `covered` is the largest fraction of all those multipliers that stays within the rows' duals.
    """
    for k in range(len(scratch)):
        clear_row(scratch, k)
    level, covered = _sum_rows(p, x, True, scratch), 1.0
    for block in p.blocks:
        level -= block.mean_dual * block.mean
        if block.cone >= 0 and weights[block.cone] * block.std * covered > block.std_dual:
            covered = block.std_dual / (weights[block.cone] * block.std)
    slope, size = squared_slope(p.mean.step, p.mean.root[:0], scratch), np.sqrt(spread_cost)
    # A feedback's multipliers beyond the rows' duals are either cut off one by one, or all are scaled down.
    farthest = 0.0
    for part in (1.0, covered):
        height, uncovered = level + part * size * (size - np.sqrt(p.nominal_cost)), 0.0
        for block in p.blocks:
            if block.cone >= 0:
                multiplier = part * weights[block.cone] * block.std
                over = max(multiplier - block.std_dual, 0.0)
                height += (
                    multiplier * block.std
                    - over * block.nominal_std
                    + max(block.std_dual - multiplier, 0.0) * block.hidden_std
                )
                uncovered += over
        if height > 0:
            farthest = max(farthest, height / np.sqrt(slope + (part * size + uncovered) ** 2))
    return farthest


@compact
def is_ray(p: WorkingSet, step: Array, scratch: Array) -> bool:
    """Whether the cost falls without end along this step of the mean. If so, the step is left with length 1."""
    simulate(p.mean.step, step)
    m = step.shape[1] - p.mean.step.shape[1]
    square = linear_square = descent = 0.0
    for k in range(len(step)):
        square += dot(step[:, :m], k, step, k)
        linear_square += dot(p.linear[:, :m], k, p.linear, k)
        descent -= dot(p.linear, k, step, k)
    length, curvature = np.sqrt(square), mean_cost(p.mean.root, m, step, p.linear[:0], scratch)
    for row in p.rows:
        rise = row.sign * dot(p.mean.rows, row.block, step, p.blocks[row.block].stage)
        if rise > FLAT_ROW * length:
            descent -= np.inf if row.is_hard else row.penalty * rise
    if not (descent > LEAST_DESCENT * np.sqrt(linear_square) * length and curvature <= FLAT_COST * square):
        return False
    for k in range(len(step)):
        put_row(step, k, 1 / length, step, k)
    return True
