"""Bounds on the optimal cost that hold at any iterate. They alone decide that a problem is answered.

Each row is replaced by its tangent, which convexity allows, and the rows are summed at their prices. The feedback is
optimal for its weights eta, so it is also optimal for the price eta std on each std. That bounds the stds' part.
"""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.forms import SPARE_SHARE
from ccgym.solvers.kernels.blocks import add_row, clear_row, put_row
from ccgym.solvers.kernels.compiling import compact
from ccgym.solvers.stagewise.program import Point, Program, bound_of, left_side, part_of
from ccgym.solvers.stagewise.recursions import squared_slope
from ccgym.solvers.stagewise.stages import FLATTEST

# Tangents tried per share. Any is valid, and the second is nearly always good.
TANGENTS = 4
# Of the sum that makes a row, relative to its terms. At a soft row's price it could outweigh a tiny cost.
ROUND_OFF = 1e-15


@compact
def relief_cost(p: Program, x: Point) -> float:
    """What the soft rows cost at the feedback's true stds. Infinite if a hard row or a budget does not hold."""
    cost = 0.0
    for budget in p.budgets:
        budget.residual = 0.0
    for row in p.rows:
        spring = p.springs[row.spring]
        over = left_side(row, spring, spring.std, part_of(row, x.slack), p.margin)[0]
        if not over <= (row.tolerance if row.is_hard else np.inf):
            return np.inf
        if not row.is_hard:
            cost += row.weight * max(over - ROUND_OFF * (abs(row.offset) + abs(spring.mean)), 0.0)
        if row.share_at >= 0:
            p.budgets[row.budget].residual += x.slack[row.share_at]
            if p.budgets[row.budget].residual > 1 + SPARE_SHARE:
                return np.inf
    return cost


@compact
def _share_tangent(p: Program, x: Point, row: np.record, price: float) -> tuple[float, float, float]:
    """A row's tangent: its value where the share is zero, and its slopes by std and by share.

    It is taken at a share large enough that, if possible, more is worth no more than the budget's price.
    """
    spring, worth = p.springs[row.spring], x.price[p.budgets[row.budget].at]
    part, value, by_std, by_share = x.slack[row.share_at], row.value, row.by_std, row.by_share
    for attempt in range(1, TANGENTS):
        if not (-price * by_share > worth and part < 1):
            break
        part = min(part * (-price * by_share / worth) ** (1.2 * attempt), 1.0)  # the slope falls about as 1 / share
        value, by_std, by_share, _, _ = left_side(row, spring, bound_of(spring, x.slack), part, p.margin)
    return value - by_share * part, by_std, by_share


@compact
def _sum_rows(p: Program, x: Point, hard_only: bool, gradient: Array) -> float:
    """The priced tangents at this mean, stds of zero and the best shares.

    Adds their gradient, and sets each std's price as `cap`.
    """
    level = 0.0
    for budget in p.budgets:
        budget.residual = 0.0  # the most that all of it is worth to a row
    for j, spring in enumerate(p.springs):
        spring.force = spring.cap = 0.0
        for i in range(spring.first_row, spring.end_row):
            row = p.rows[i]
            price = 0.0 if hard_only and not row.is_hard else min(x.price[i], row.weight)
            value, by_std = row.value, row.by_std
            if row.share_at >= 0:
                value, by_std, by_share = _share_tangent(p, x, row, price)
                p.budgets[row.budget].residual = max(p.budgets[row.budget].residual, -price * by_share)
            level += price * (value - by_std * bound_of(spring, x.slack))
            spring.force += price * row.sign
            spring.cap += price * by_std
        add_row(gradient, spring.stage, spring.force, p.mean.rows, j)
    for budget in p.budgets:
        level -= budget.residual
    return level


@compact
def most_saving(p: Program, x: Point, weights: Array, gradient: Array, scratch: Array) -> float:
    """How far below this policy's half cost, without relief, the optimum can be."""
    for k in range(len(scratch)):
        put_row(scratch, k, 1.0, gradient, k)
    level, uncovered = _sum_rows(p, x, False, scratch), 0.0
    for spring in p.springs:
        if spring.cone >= 0:
            force = weights[spring.cone] * spring.std
            level += min(force, spring.cap) * spring.std + max(spring.cap - force, 0.0) * spring.hidden_std
            uncovered += max(force - spring.cap, 0.0)
    if len(p.spread.root):
        uncovered *= FLATTEST
    return (squared_slope(p.mean.step, p.mean.root, scratch) + uncovered**2) / 2 - level


@compact
def distance(p: Program, x: Point, weights: Array, spread_cost: float, scratch: Array) -> float:
    """No policy that keeps the hard rows is nearer to the base policy than this."""
    for k in range(len(scratch)):
        clear_row(scratch, k)
    level, covered = _sum_rows(p, x, True, scratch), 1.0
    for spring in p.springs:
        level -= spring.force * spring.mean
        if spring.cone >= 0 and weights[spring.cone] * spring.std * covered > spring.cap:
            covered = spring.cap / (weights[spring.cone] * spring.std)
    slope, size = squared_slope(p.mean.step, p.mean.root[:0], scratch), np.sqrt(spread_cost)
    # Forces beyond their prices are either cut off one by one, or all forces are scaled down.
    farthest = 0.0
    for part in (1.0, covered):
        height, uncovered = level + part * size * (size - np.sqrt(p.base_cost)), 0.0
        for spring in p.springs:
            if spring.cone >= 0:
                force = part * weights[spring.cone] * spring.std
                over = max(force - spring.cap, 0.0)
                height += force * spring.std - over * spring.base_std + max(spring.cap - force, 0.0) * spring.hidden_std
                uncovered += over
        if height > 0:
            farthest = max(farthest, height / np.sqrt(slope + (part * size + uncovered) ** 2))
    return farthest
