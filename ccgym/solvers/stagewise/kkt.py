"""The KKT system of a Newton step.

Each direction's own unknowns are eliminated in closed form, which leaves a `ReducedSystem`. A budget within one stage
is eliminated too. The duals of those that span stages border the system.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import (
    add_row,
    add_rows,
    clear_row,
    dot,
    eliminate,
    fill,
    new_matrix,
    padded,
    put_row,
    substitute_back,
    substitute_forward,
)
from ccgym.solvers.kernels.compiling import allocating, compact
from ccgym.solvers.stagewise import across_rows, along_time, effort
from ccgym.solvers.stagewise.recursions import Covariance, new_loop, new_scratch, optimise, respond
from ccgym.solvers.stagewise.working_set import Iterate, ReducedSystem, WorkingSet

# Doubles that the factors may take: 4 GB. A problem that needs more fails, which is kinder than being killed.
MOST_MEMORY = 2**29

_time_along, _time_across = compact(effort.along_time), compact(effort.across_rows)


class KKTSystem(NamedTuple):
    reduced: ReducedSystem
    spread: Covariance
    along: along_time.RiccatiFactors  # one of these two is empty
    across: across_rows.DenseFactors
    weights: Array  # per cone: eta, its weight in the feedback's cost
    hidden_std: Array  # per cone, in the noise's units
    stds: Array  # per cone: the right side, and then the step
    hessian: Array  # per block
    mean_duals: Array
    gradient: Array  # of half the mean's cost, by (v, d)
    descent: Array  # minus that, by (w, d)
    border: Array  # factorised
    border_steps: Array  # what a unit of each bordering dual does
    border_duals: Array
    scratch: Array
    fits: bool


@allocating
def new_system(p: WorkingSet, bias: float) -> KKTSystem:
    """With the method that should be quicker, once the time along the horizon is multiplied by `bias`."""
    stages, cones, (width, n) = len(p.first_cone) - 1, len(p.cone_stage), p.noise.shape[1:]
    movable, side = p.mean.step.shape[1:]
    m, rank, most = side - movable, min(n, stages * width), 0
    for k in range(stages):
        most = max(most, p.first_cone[k + 1] - p.first_cone[k])
    size = 2 * p.pairs + stages * side
    room = MOST_MEMORY - p.borders * (size + p.borders)
    along = cones > 0 and along_time.memory_needed(stages, movable, m, rank) < room
    across = across_rows.memory_needed(stages, m, width, cones) < room
    if along and across:
        along = bias * _time_along(stages, movable, m, rank, cones) < _time_across(stages, n, m, width, cones)
        across = not along
    borders = p.borders * (along or across)
    hidden_std = np.zeros(cones)
    for block in p.blocks:
        if block.cone >= 0:
            hidden_std[block.cone] = block.hidden_std * p.scale
    reduced = ReducedSystem(
        new_loop(stages, movable, m, len(p.blocks), 0),
        new_loop(stages if cones or len(p.spread.root) else 0, n, m, cones, 0),
        p.first_cone,
        np.zeros((cones, most)),
        np.zeros((cones, side)),
    )
    return KKTSystem(
        reduced,
        Covariance(
            np.zeros(stages, np.int64), np.zeros((stages * along, n, n)), np.zeros((cones * along, n)), np.zeros(cones)
        ),
        along_time.new_factors(stages * along, movable * along, m, rank * along, most),
        across_rows.new_factors(stages * (across and cones > 0), n, m, side, width, cones * across),
        np.zeros(cones),
        hidden_std,
        np.zeros(cones),
        np.zeros(len(p.blocks)),
        np.zeros(len(p.blocks)),
        np.zeros((stages, side)),
        np.zeros((stages, side)),
        new_matrix(padded(borders), borders),
        np.zeros((borders, size)),
        np.zeros(padded(borders))[:borders],
        new_scratch(n, m, width, p.first_block),
        along or across,
    )


@compact
def _eliminate_rows(
    p: WorkingSet, x: Iterate, regularisation: float, weights: Array, hessian: Array, c: ReducedSystem
) -> None:
    """Eliminate the rows and each cone's s. No difference of large numbers is taken."""
    for budget in p.budgets:
        budget.inverse_hessian = x.slack[budget.at] / x.dual[budget.at]
    for j, block in enumerate(p.blocks):
        total = centre = scatter = curve = share_cross = by_mean = 0.0
        for i in range(block.first_row, block.end_row):
            row = p.rows[i]
            inverse = x.slack[i] / x.dual[i] + regularisation
            if row.soft_at >= 0:
                inverse += x.slack[row.soft_at] / x.dual[row.soft_at]
            if row.share_at < 0:
                row.hessian = 1 / inverse
            else:
                row.share_hessian = x.dual[i] * row.curve_share + x.dual[row.share_at] / x.slack[row.share_at]
                row.share_gain = -row.by_share / row.share_hessian
                row.hessian = 1 / (inverse - row.share_gain * row.by_share)
                if row.budget == block.budget:
                    p.budgets[row.budget].inverse_hessian += row.hessian * inverse / row.share_hessian
                    share_cross += row.share_gain * row.hessian * row.by_std
                    by_mean += row.share_gain * row.hessian * row.sign
            curve += x.dual[i] * row.curve_std
            if row.sign == 0:  # it bounds the std alone
                curve += row.hessian * row.by_std**2
                continue
            # The weighted mean and scatter of the rows' signed slopes.
            apart, part = row.sign * row.by_std - centre, row.hessian / (total + row.hessian)
            scatter += total * part * apart**2
            centre += part * apart
            total += row.hessian
        hessian[j], block.by_mean = total, by_mean
        if block.cone >= 0:
            at = block.cone_at
            block.lower = 1 / (x.slack[at] / x.dual[at] + regularisation)
            block.upper = 1 / (x.slack[at + 1] / x.dual[at + 1] + regularisation)
            both, of_rows = block.lower + block.upper, scatter + curve + total * centre**2
            block.pivot = inverse = 1 / (both + of_rows)
            block.cross, block.share_cross = total * centre, share_cross
            hessian[j] = total * (both + scatter + curve) * inverse
            clear_row(c.hessian, block.cone)
            own = (4 * block.lower * block.upper + both * of_rows) * inverse - weights[block.cone]
            c.hessian[block.cone, block.cone - c.first[block.stage]] = own
            block.by_mean -= share_cross * block.cross * inverse
            block.by_std = share_cross * (block.lower - block.upper) * inverse
            if block.budget >= 0:
                p.budgets[block.budget].inverse_hessian += share_cross**2 * inverse
    for budget in p.budgets:
        if budget.block >= 0:
            hessian[budget.block] = 1 / budget.inverse_hessian
            clear_row(p.mean.rows, budget.block)
    for j in range(len(p.blocks) if len(p.budgets) else 0):
        block = p.blocks[j]
        if block.budget >= 0:
            add_row(p.mean.rows, p.budgets[block.budget].block, block.by_mean, p.mean.rows, j)


@compact
def _find_cross_terms(p: WorkingSet, c: ReducedSystem) -> None:
    for j, block in enumerate(p.blocks):
        if block.cone < 0:
            continue
        put_row(c.cross, block.cone, block.cross * (block.lower - block.upper) * block.pivot, c.mean.rows, j)
        if block.budget >= 0:
            budget, k = p.budgets[block.budget], block.stage
            add_row(c.cross, block.cone, block.by_std / budget.inverse_hessian, c.mean.rows, budget.block)
            for other in p.blocks[p.first_block[k] : p.first_block[k + 1]]:
                if other.cone >= 0 and other.budget == block.budget:
                    c.hessian[block.cone, other.cone - c.first[k]] += (
                        block.by_std * other.by_std / budget.inverse_hessian
                    )


@compact
def factorise(p: WorkingSet, x: Iterate, regularisation: float, system: KKTSystem, step: Iterate) -> bool:
    """`regularisation` is added to every slack over its dual. That bounds the Hessian, and changes only the step."""
    c, m = system.reduced, system.reduced.mean.gain.shape[1]
    _eliminate_rows(p, x, regularisation, system.weights, system.hessian, c)
    optimise(p.mean, p.mean.step.shape[1], p.first_block, system.hessian, c.mean, system.scratch)
    for k in range(len(x.path)):
        put_row(system.descent, k, -1.0, system.gradient, k)
        for i in range(m):
            system.descent[k, i] = 0.0
        add_rows(system.descent[k], -1.0, system.gradient[k], c.mean.gain[k])
    _find_cross_terms(p, c)
    if len(system.along.start):
        if not along_time.factorise(c, system.spread, system.along):
            return False
    elif len(p.cone_stage) and not across_rows.factorise(c, p.noise, p.cone_stage, system.hidden_std, system.across):
        return False
    for budget in p.budgets:
        if budget.border >= 0:
            fill(system.border_duals, 0.0)
            system.border_duals[budget.border] = 1.0
            _solve_inside_border(p, x, system, x.slack, 0.0, step)
            for i in range(len(step.whole)):
                system.border_steps[budget.border, i] = step.whole[i]
            for b in range(p.borders):
                system.border[budget.border, b] = -system.border_duals[b]
    return eliminate(system.border[: p.borders, : p.borders], p.borders)


@compact
def _right_side(
    p: WorkingSet, x: Iterate, system: KKTSystem, targets: Array, residual_factor: float, path: Array
) -> None:
    """For the mean's path and for the stds. A `residual_factor` of 0 leaves only the bordering duals' terms."""
    mean_duals = system.mean_duals
    for budget in p.budgets:
        budget.residual = residual_factor * (targets[budget.at] / x.dual[budget.at] - 1)
    for j, block in enumerate(p.blocks):
        mean_dual = on_bound = 0.0
        for i in range(block.first_row, block.end_row):
            row = p.rows[i]
            residual = row.value + targets[i] / x.dual[i]
            if row.soft_at >= 0:
                residual -= targets[row.soft_at] / x.dual[row.soft_at]
            residual *= residual_factor
            if row.share_at >= 0:
                at, budget = row.share_at, p.budgets[row.budget]
                right_side = residual_factor * (
                    targets[at] / x.slack[at] - x.dual[i] * row.by_share - x.dual[budget.at]
                )
                if budget.border >= 0:
                    right_side -= system.border_duals[budget.border]
                row.share_change = right_side / row.share_hessian
                residual += row.by_share * row.share_change
                budget.residual += (
                    residual_factor * x.slack[at] + row.share_change + row.share_gain * row.hessian * residual
                )
            row.residual = residual
            dual = residual_factor * x.dual[i] + row.hessian * residual
            mean_dual += row.sign * dual
            on_bound -= row.by_std * dual
        if block.cone >= 0:
            at = block.cone_at
            below, above = _cone_residuals(block, x.slack, x.dual, targets, residual_factor)
            below, above = (
                residual_factor * x.dual[at] + block.lower * below,
                residual_factor * x.dual[at + 1] + block.upper * above,
            )
            block.bound_change = change = (on_bound + below + above) * block.pivot
            mean_dual += block.cross * change
            settled = residual_factor * system.weights[block.cone] * block.std
            system.stds[block.cone] = settled - below + above + (block.lower - block.upper) * change
            if block.budget >= 0:
                p.budgets[block.budget].residual += block.share_cross * change
        mean_duals[j] = mean_dual
    for j in range(len(p.blocks) if len(p.budgets) else 0):
        block = p.blocks[j]
        if block.budget >= 0:
            budget = p.budgets[block.budget]
            mean_duals[j] += block.by_mean * budget.residual / budget.inverse_hessian
            if block.cone >= 0:
                system.stds[block.cone] -= block.by_std * budget.residual / budget.inverse_hessian
    for k in range(len(path)):
        start, end = p.first_block[k], p.first_block[k + 1]
        put_row(path, k, residual_factor, system.descent, k)
        add_rows(path[k], -1.0, mean_duals[start:end], system.reduced.mean.rows[start:end])


@compact
def _cone_residuals(
    block: np.record, slack: Array, dual: Array, targets: Array, residual_factor: float
) -> tuple[float, float]:
    """How far the cone's two slacks are below their targets, once its std is the feedback's true one."""
    at = block.cone_at
    lag = block.std - (slack[at + 1] - slack[at]) / 2
    below = targets[at] / dual[at] - slack[at] + lag
    above = targets[at + 1] / dual[at + 1] - slack[at + 1] - lag
    return residual_factor * below, residual_factor * above


@compact
def _set_dual(x: Iterate, targets: Array, residual_factor: float, step: Iterate, i: int, change: float) -> None:
    step.dual[i] = change
    step.slack[i] = (residual_factor * targets[i] - x.slack[i] * change) / x.dual[i] - residual_factor * x.slack[i]


@compact
def _recover(
    p: WorkingSet, x: Iterate, system: KKTSystem, targets: Array, residual_factor: float, step: Iterate
) -> None:
    """The pairs' steps. Leaves in `border_duals` by how much each bordering budget would be overspent."""
    rows = system.reduced.mean.rows
    for j in range(len(p.blocks) if len(p.budgets) else 0):
        block = p.blocks[j]
        if block.budget >= 0:
            p.budgets[block.budget].residual += block.by_mean * dot(rows, j, step.path, block.stage)
            if block.cone >= 0:
                p.budgets[block.budget].residual += block.by_std * system.stds[block.cone]
    for budget in p.budgets:
        change = budget.residual / budget.inverse_hessian if budget.border < 0 else system.border_duals[budget.border]
        _set_dual(x, targets, residual_factor, step, budget.at, change)
        if budget.border >= 0:
            system.border_duals[budget.border] = residual_factor * (x.slack[budget.at] - 1) + step.slack[budget.at]
    for j, block in enumerate(p.blocks):
        mean = dot(rows, j, step.path, block.stage)
        local = step.dual[p.budgets[block.budget].at] if block.budget >= 0 else 0.0
        bound = 0.0
        if block.cone >= 0:
            std = system.stds[block.cone]
            coupled = (block.lower - block.upper) * std - block.cross * mean - block.share_cross * local
            bound = block.bound_change + coupled * block.pivot
            below, above = _cone_residuals(block, x.slack, x.dual, targets, residual_factor)
            _set_dual(x, targets, residual_factor, step, block.cone_at, block.lower * (below - bound + std))
            _set_dual(x, targets, residual_factor, step, block.cone_at + 1, block.upper * (above - bound - std))
        for i in range(block.first_row, block.end_row):
            row = p.rows[i]
            rise = local if row.budget == block.budget else 0.0
            dual = row.hessian * (row.residual + row.sign * mean + row.by_std * bound + row.share_gain * rise)
            _set_dual(x, targets, residual_factor, step, i, dual)
            if row.soft_at >= 0:
                _set_dual(x, targets, residual_factor, step, row.soft_at, -dual)
            if row.share_at >= 0:
                at, border = row.share_at, p.budgets[row.budget].border
                step.slack[at] = row.share_change + row.share_gain * dual - rise / row.share_hessian
                step.dual[at] = (residual_factor * targets[at] - x.dual[at] * step.slack[at]) / x.slack[
                    at
                ] - residual_factor * x.dual[at]
                if border >= 0:
                    system.border_duals[border] += residual_factor * x.slack[at] + step.slack[at]


@compact
def _solve_inside_border(
    p: WorkingSet, x: Iterate, system: KKTSystem, targets: Array, residual_factor: float, step: Iterate
) -> None:
    _right_side(p, x, system, targets, residual_factor, step.path)
    if len(system.along.start):
        along_time.solve(system.reduced, system.spread, system.along, step.path, system.stds)
    elif len(p.cone_stage):
        across_rows.solve(system.reduced, p.cone_stage, system.across, step.path, system.stds)
    else:
        respond(system.reduced.mean, step.path)
    _recover(p, x, system, targets, residual_factor, step)


@compact
def solve(p: WorkingSet, x: Iterate, system: KKTSystem, targets: Array, step: Iterate) -> None:
    """The step towards slack times dual = `targets`. Its path is of (w, d)."""
    fill(system.border_duals, 0.0)
    _solve_inside_border(p, x, system, targets, 1.0, step)
    if p.borders:
        substitute_forward(system.border[: p.borders, : p.borders], system.border_duals, 0)
        substitute_back(system.border[: p.borders, : p.borders], system.border_duals, 0)
        add_rows(step.whole, 1.0, system.border_duals, system.border_steps)
