"""Bounds on the optimal cost that hold at any iterate. They alone decide that a problem is answered.

Each row is replaced by its tangent, which convexity allows, and the rows are summed at their prices. The feedback is
optimal for its weights eta, so it is also optimal for the price eta std on each std. That bounds the stds' part.
"""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.forms import SPARE_SHARE
from ccgym.solvers.kernels.blocks import add_row, put_row
from ccgym.solvers.kernels.compiling import kernel
from ccgym.solvers.stagewise.program import Point, Program, bound_of, left_side
from ccgym.solvers.stagewise.recursions import squared_slope


@kernel
def relief_cost(p: Program, x: Point) -> float:
    """What the soft rows cost at the feedback's true stds. Infinite if a hard row or a budget does not hold."""
    cost = 0.0
    for budget in p.budgets:
        budget.residual = 0.0
    for row in p.rows:
        spring = p.springs[row.spring]
        over = left_side(row, spring, spring.std, x.slack, p.margin)[0]
        if not over <= (row.tolerance if row.is_hard else np.inf):
            return np.inf
        if not row.is_hard:
            cost += row.weight * max(over, 0.0)
        if row.share_at >= 0:
            p.budgets[row.budget].residual += x.slack[row.share_at]
            if p.budgets[row.budget].residual > 1 + SPARE_SHARE:
                return np.inf
    return cost


@kernel
def _sum_rows(p: Program, x: Point, hard_only: bool, gradient: Array) -> float:
    """The priced tangents at this mean and stds of zero. Adds their gradient, and sets each std's price as `cap`.

    Prices are cut down to where the shares drop out of the sum.
    """
    level = 0.0
    for budget in p.budgets:
        level -= x.price[budget.at]
    for j, spring in enumerate(p.springs):
        spring.force = spring.cap = 0.0
        for i in range(spring.first_row, spring.end_row):
            row = p.rows[i]
            price = 0.0 if hard_only and not row.is_hard else min(x.price[i], row.weight)
            value = row.value - row.by_std * bound_of(spring, x.slack)
            if row.share_at >= 0:
                value -= row.by_share * x.slack[row.share_at]
                if row.by_share < 0:
                    price = min(price, x.price[p.budgets[row.budget].at] / -row.by_share)
            level += price * value
            spring.force += price * row.sign
            spring.cap += price * row.by_std
        add_row(gradient, spring.stage, spring.force, p.mean.rows, j)
    return level


@kernel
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
    return (squared_slope(p.mean.step, p.mean.root, scratch) + uncovered**2) / 2 - level


@kernel
def distance(p: Program, x: Point, weights: Array, spread_cost: float, scratch: Array) -> float:
    """No policy that keeps the hard rows is nearer to the base policy than this."""
    for k in range(len(scratch)):
        put_row(scratch, k, 0.0, scratch[:, :0], 0)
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
