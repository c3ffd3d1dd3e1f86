"""Mehrotra's predictor-corrector iteration."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.forms import FAILED, FAR, GAP, INFEASIBLE, ITERATIONS, OPTIMAL, STALLED_GAP
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.blocks import dot, put_row
from ccgym.solvers.kernels.compiling import allocating, kernel
from ccgym.solvers.stagewise import certificate, newton
from ccgym.solvers.stagewise.newton import System
from ccgym.solvers.stagewise.program import Point, Program, bound_of, evaluate_row, new_point
from ccgym.solvers.stagewise.recursions import mean_cost, optimise, propagate, simulate


@kernel
def _start(p: Program, x: Point, price: float) -> None:
    """The base policy, inside every cone. The constants gave the fewest iterations over many problems."""
    for row in p.rows:
        if row.relief_at >= 0:
            price = max(price, row.weight / 2 if row.is_hard else min(row.weight / 2, p.knobs[3]))
        if row.share_at >= 0:
            x.slack[p.budgets[row.budget].at] += 1.0
    mu = p.knobs[4] * price
    for budget in p.budgets:
        x.slack[budget.at] = 1 / (x.slack[budget.at] + 1)
        x.price[budget.at] = mu / x.slack[budget.at]
    for spring in p.springs:
        bound, cap = np.sqrt(spring.base_std**2 + p.knobs[5]) * p.knobs[6], 0.0
        if spring.cone >= 0:
            x.slack[spring.cone_at] = bound - spring.base_std
            x.slack[spring.cone_at + 1] = bound + spring.base_std
        for i in range(spring.first_row, spring.end_row):
            row = p.rows[i]
            if row.share_at >= 0:
                x.slack[row.share_at] = x.slack[p.budgets[row.budget].at]
                x.price[row.share_at] = mu / x.slack[row.share_at]
            evaluate_row(row, spring, x.slack, p.margin)
            x.slack[i] = max(-row.value, p.knobs[7])
            x.price[i] = min(mu / x.slack[i], row.weight / 2)
            if row.relief_at >= 0:
                x.price[row.relief_at] = row.weight - x.price[i]
                x.slack[row.relief_at] = max(mu / x.price[row.relief_at], row.value)
            cap += x.price[i] * row.by_std
        if spring.cone >= 0:
            weight = max(cap, mu / bound) / bound
            x.price[spring.cone_at] = weight * x.slack[spring.cone_at + 1] / 2
            x.price[spring.cone_at + 1] = weight * x.slack[spring.cone_at] / 2


@kernel
def _find_feedback(p: Program, x: Point, system: System) -> float:
    """The best feedback for the weights pi / s, and the stds that it gives. Returns its cost."""
    loop, spread = system.coupling.spread, system.spread
    if not len(loop.gain):
        return 0.0
    for spring in p.springs:
        if spring.cone >= 0:
            at = spring.cone_at
            system.weights[spring.cone] = (x.price[at] + x.price[at + 1]) / bound_of(spring, x.slack)
    optimise(p.spread, p.first_cone, system.weights, loop, system.scratch)
    cost = propagate(p.spread, p.noise, p.first_cone, loop.gain, spread, system.scratch)
    for spring in p.springs:
        if spring.cone >= 0:
            j, at = spring.cone, spring.cone_at
            spring.std = np.sqrt(spread.variance[j] / p.scale**2 + spring.hidden_std**2)
            system.inverse_std[j] = 1 / (spring.std * p.scale) if spring.std > 0 else 0.0
            if len(spread.response):
                put_row(spread.response[:, : spread.rank[spring.stage]], j, system.inverse_std[j], spread.response, j)
            # Where the true std leaves about as much room as the iterate's, it takes its place. The weight stays.
            bound = bound_of(spring, x.slack)
            if bound - spring.std > p.knobs[8] * x.slack[at]:
                x.slack[at], x.slack[at + 1] = bound - spring.std, bound + spring.std
                x.price[at] = system.weights[j] * x.slack[at + 1] / 2
                x.price[at + 1] = system.weights[j] * x.slack[at] / 2
    return cost / p.scale**2


@kernel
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
            elif at >= 0 and row.by_share < 0:
                more = x.slack[at] * np.expm1((over + x.slack[i]) / (-row.by_share * x.slack[at]))
                if more * x.price[p.budgets[row.budget].at] < 50 * mu and more < 0.02:
                    x.slack[at] += more
                    evaluate_row(row, spring, x.slack, p.margin)


@kernel
def _longest_step(x: Point, step: Point) -> float:
    urgency = 1e-9
    for i in range(len(x.slack)):
        urgency = max(urgency, max(-step.slack[i] / x.slack[i], -step.price[i] / x.price[i]))
    return 1 / urgency


@kernel
def _advance(p: Program, x: Point, system: System, mu: float, least: float, aim: Array, step: Point) -> float:
    """Predict, correct and go. No product of a pair is aimed below `least`. Returns the length gone."""
    dense.fill(aim, 0.0)
    length, curved = 0.0, p.margin != 0
    for final in (False, True):
        if final:
            crossed = 0.0  # each product falls in step with the predictor, but for the product of the steps
            for i in range(p.pairs):
                crossed += step.slack[i] * step.price[i]
            left = min(max(1 - length + length**2 * crossed / (mu * p.pairs), 0.0), 1.0)
            target = max(mu * max(left ** p.knobs[9], p.knobs[10] if curved else p.knobs[11]), least)
            trust = min(1.0, p.knobs[12] * length)
            for i in range(p.pairs):
                aim[i] = target - trust * step.slack[i] * step.price[i]
        newton.solve(p, x, system, aim, step)
        length = min(1.0, (p.knobs[13] if final else 1.0) * _longest_step(x, step))
    for i in range(2 * p.pairs):
        x.whole[i] += length * step.whole[i]
    for k, gain in enumerate(system.coupling.mean.gain):
        for i in range(len(gain)):
            x.path[k, i] += length * dot(gain, i, step.path, k)
    return length


@allocating
def iterate(p: Program, price: float, floor: float) -> tuple[int, int, Point, Array]:
    """The status, the number of iterations, the last point and its gains.

    Prices start near `price`. The gap is relative to the cost's size plus `floor`.
    """
    x, step, system, aim = new_point(p), new_point(p), newton.new_system(p), np.zeros(p.pairs)
    gains, m = system.coupling.spread.gain, system.coupling.mean.gain.shape[1]
    if not system.fits:
        return FAILED, 0, x, gains
    _start(p, x, price)
    gap, mu, count, length, softness = np.inf, 0.0, 0, 1.0, p.knobs[14]
    for count in range(ITERATIONS + 1):
        spread_cost = _find_feedback(p, x, system)
        _evaluate_rows(p, x, mu)
        cost = (mean_cost(p.mean.root, m, x.path, p.pull, system.gradient) + spread_cost - p.base_cost) / 2
        total, dearest, relief = 0.0, 0.0, 0.0
        for i in range(p.pairs):
            total += x.slack[i] * x.price[i]
        for i, row in enumerate(p.rows):
            if row.is_hard:
                dearest = max(dearest, x.price[i])
            else:
                relief += row.weight * x.slack[row.relief_at]
        mu, size, gap, far = total / max(p.pairs, 1), abs(cost + relief) + floor, np.inf, 0.0
        if total < 10 * STALLED_GAP * size:
            relief = certificate.relief_cost(p, x)
            if relief < np.inf:
                saving = certificate.most_saving(p, x, system.weights, system.gradient, step.path)
                gap = (relief + saving) / (abs(cost + relief) + floor)
        if gap == np.inf and dearest > 300:
            far = certificate.distance(p, x, system.weights, spread_cost, step.path)
            if far > FAR:
                return INFEASIBLE, count, x, gains
        if gap <= GAP or count == ITERATIONS or not total < np.inf:
            break
        while softness < 1e-6 and not newton.factorise(p, x, softness / max(mu, 1.0), system, step):
            softness *= 100
        if not softness < 1e-6:
            break
        length = _advance(p, x, system, mu, p.knobs[15] * GAP * size / max(p.pairs, 1), aim, step)
    return (OPTIMAL if gap <= STALLED_GAP else FAILED), count, x, gains
