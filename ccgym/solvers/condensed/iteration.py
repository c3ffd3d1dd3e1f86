"""Mehrotra's predictor-corrector iteration."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.condensed import cones, newton
from ccgym.solvers.condensed.certificate import objective, separating_plane
from ccgym.solvers.condensed.program import (
    BY_SHARE,
    BY_STD,
    VALUE,
    Point,
    Program,
    evaluate_rows,
    excess,
    new_point,
    tangent_program,
)
from ccgym.solvers.forms import FAILED, FAR, GAP, INFEASIBLE, ITERATIONS, OPTIMAL, SPARE_SHARE, STALLED_GAP
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.compiling import allocating, kernel

UNDECIDED = FAILED + 1

# The start, and the rules for a step, gave the fewest iterations over the agreement benchmark's problems.
START_PRICE = 0.3
MOST_START_PRICE = 1e4  # where rows have a price of relief, the start follows that up to here
START_VARIANCE = 0.06  # added to each cone's, to start inside it
START_SLACK = 0.5
CENTRING_POWER = 2.2  # of the share of the gap that the predictor leaves
LEAST_CURVED_CENTRING = 1e-3
TRUSTED_LENGTH = 0.2  # a shorter predictor on curved rows is corrected for only in proportion
TO_THE_BOUNDARY = 0.99
ROOM = 0.2  # of its slack: a row with more room than this just gets its slack back
CHEAP_SHARE = 50.0  # times mu: what a top-up of a share may cost
MOST_TOP_UP = 0.02  # of a budget
SUSPICIOUS_PRICE = 300.0  # a hard row this dear suggests that there is no plan, so the certificate is worth computing
SUSPICION_GROWTH = 30.0  # each failed proof raises that limit, so that proofs are tried only a few times
SUSPICIOUS_DISTANCE = 3.0  # the separating plane is this many times as far as the iterate
LEAST_COST = 0.01  # the gap is relative to the cost plus this, in units in which the solution is of order one


@kernel
def _start(p: Program, x: Point, table: Array) -> None:
    """LQG's policy, inside every cone. The constants gave the fewest iterations over many problems."""
    rows, price = len(p.offset), START_PRICE
    dense.add(x.Y, 1.0, p.P)
    for j in range(len(x.s)):
        x.s[j] = np.sqrt(dense.row_dot(x.Y, x.Y, j) + START_VARIANCE)
    for i in range(rows):
        if p.relief_at[i] >= 0:
            price = max(price, min(p.weight[i] / 2, MOST_START_PRICE))
        if p.share_at[i] >= 0:
            x.slack[p.budget_at[i]] += 1.0
    for b in range(rows, rows + p.budgets):
        x.slack[b] = 1 / (x.slack[b] + 1)
    for i in range(rows):
        if p.share_at[i] >= 0:
            x.slack[p.share_at[i]] = x.slack[p.budget_at[i]]
    evaluate_rows(p, x, table)
    mu = START_SLACK * price
    for i in range(rows):
        j, relief = p.direction[i], p.relief_at[i]
        x.slack[i] = max(-table[i, VALUE], START_SLACK)
        x.price[i] = min(mu / x.slack[i], p.weight[i] / 2)
        if relief >= 0:
            x.price[relief] = p.weight[i] - x.price[i]
            x.slack[relief] = max(mu / x.price[relief], table[i, VALUE])
        if p.share_at[i] >= 0:
            x.price[p.share_at[i]] = mu / x.slack[p.share_at[i]]
        if j < len(x.s):
            x.z[j] += x.price[i] * table[i, BY_STD]
    for j in range(len(x.s)):
        x.z[j] = max(x.z[j], mu / x.s[j])
    for b in range(rows, rows + p.budgets):
        x.price[b] = mu / x.slack[b]


@kernel
def _find_step(
    p: Program,
    x: Point,
    table: Array,
    scaling: cones.Scaling,
    system: newton.System,
    mu: float,
    aim: Array,
    scratch: Array,
    step: Point,
) -> float:
    """Predict, then correct. Returns the length to go."""
    dense.fill(aim, 0.0)
    dense.fill(step.z, 0.0)
    dense.fill(step.Z, 0.0)
    length, curved = 0.0, p.margin != 0
    for final in (False, True):
        if final:
            crossed = 0.0  # each product falls in step with the predictor, but for the product of the steps
            for j in range(len(x.s)):
                crossed += step.s[j] * step.z[j] + dense.row_dot(step.Y, step.Z, j)
            for i in range(p.pairs):
                crossed += step.slack[i] * step.price[i]
            left = min(max(1 - length + length**2 * crossed / (mu * (p.pairs + len(x.s))), 0.0), 1.0)
            # On curved rows the predictor is only a guess, so less is asked of it.
            target = mu * max(left**CENTRING_POWER, LEAST_CURVED_CENTRING if curved else 0.0)
            trust = min(1.0, length / TRUSTED_LENGTH) if curved else 1.0
            cones.correct(x, step, scaling, target, scratch)
            for i in range(p.pairs):
                aim[i] = target - trust * step.slack[i] * step.price[i]
        newton.solve(p, x, table, scaling, system, aim, step, final)
        length = min(1.0, (TO_THE_BOUNDARY if final else 1.0) * cones.longest_step(x, step, scaling))
    return length


@kernel
def _advance(x: Point, step: Point, length: float) -> None:
    dense.add(x.v, length, step.v)
    dense.add(x.V, length, step.V)
    dense.add(x.s, length, step.s)
    dense.add(x.Y, length, step.Y)
    dense.add(x.z, length, step.z)
    dense.add(x.Z, length, step.Z)
    dense.add(x.slack, length, step.slack)
    dense.add(x.price, length, step.price)


@kernel
def _straighten(p: Program, x: Point, table: Array, mu: float) -> None:
    """Take up what the margins' curvature added to the last step, where that is nearly free.

    A row with room just gets its slack back. A row with a tiny share, whose margin is like a logarithm,
    gets the share that it lacks; the budget, which is linear, pays for it in the next step.
    """
    changed = False
    for i in range(len(p.offset)):
        over, at = excess(p, x, table, i), p.share_at[i]
        if -over > ROOM * x.slack[i]:
            x.slack[i] = -over
        elif at >= 0 and table[i, BY_SHARE] < 0:
            share = x.slack[at] * np.exp((over + x.slack[i]) / (-table[i, BY_SHARE] * x.slack[at]))
            top_up = share - x.slack[at]
            if top_up * x.price[p.budget_at[i]] < CHEAP_SHARE * mu and top_up < MOST_TOP_UP:
                x.slack[at], changed = share, True
    if changed:
        evaluate_rows(p, x, table)


@kernel
def _is_inside(p: Program, x: Point, table: Array, spent: Array) -> bool:
    dense.fill(spent, 0.0)
    for i in range(len(p.offset)):
        if not excess(p, x, table, i) <= p.tolerance[i]:
            return False
        if p.share_at[i] >= 0:
            spent[p.budget_at[i]] += x.slack[p.share_at[i]]
            if spent[p.budget_at[i]] > 1 + SPARE_SHARE:
                return False
    return True


@allocating
def _run(p: Program, x: Point, table: Array, price_limit: float) -> tuple[int, int]:
    """Iterate from x. Returns the status and the count; UNDECIDED once a broken row costs over the limit."""
    step, system, scaling = new_point(p), newton.new_system(p), cones.new_scaling(len(x.s), p.P.shape[1])
    aim, scratch = np.zeros(p.pairs), np.zeros(p.P.shape[1])
    gap, count, mu = np.inf, 0, 0.0
    for count in range(ITERATIONS + 1):
        evaluate_rows(p, x, table)
        if p.margin != 0 and count:
            _straighten(p, x, table, mu)
        total, dearest = cones.rescale(x, scaling), 0.0
        for i in range(p.pairs):
            total += x.slack[i] * x.price[i]
            if i < len(p.offset) and p.relief_at[i] < 0:
                dearest = max(dearest, x.price[i])

        cost = objective(p, x)
        size = abs(cost) + LEAST_COST
        inside = _is_inside(p, x, table, aim)
        may_be_over = not total > 10 * STALLED_GAP * size if inside else dearest > SUSPICIOUS_PRICE
        gap = np.inf
        if may_be_over:
            level, slope, least = separating_plane(p, x, table, not inside)
            if inside:
                gap = (cost - least) / size
            elif level > FAR * np.sqrt(slope):
                return INFEASIBLE, count
            elif dearest > price_limit and level > SUSPICIOUS_DISTANCE * np.sqrt(2 * size * slope):
                return UNDECIDED, count
        if gap <= GAP or count == ITERATIONS or not total > 0:
            break
        if not newton.factorise(p, x, table, scaling, system):
            break

        mu = total / (p.pairs + len(x.s))
        _advance(x, step, _find_step(p, x, table, scaling, system, mu, aim, scratch, step))
    return (OPTIMAL if gap <= STALLED_GAP else FAILED), count


@allocating
def iterate(p: Program) -> tuple[int, Point, int]:
    """The status, the last point and the number of iterations.

    Curved rows stall the iteration on an infeasible problem, so there the proof is sought in their tangents.
    """
    x, table, tangent_table = new_point(p), np.zeros((len(p.offset), 5)), np.zeros((len(p.offset), 5))
    _start(p, x, table)
    status, count, price_limit = UNDECIDED, 0, SUSPICIOUS_PRICE if p.margin != 0 else np.inf
    while status == UNDECIDED:
        status, more = _run(p, x, table, price_limit)
        count, price_limit = count + more, SUSPICION_GROWTH * price_limit
        if p.margin != 0 and status >= FAILED:
            tangents, y = tangent_program(p, x, table), new_point(p)
            _start(tangents, y, tangent_table)
            proof, more = _run(tangents, y, tangent_table, np.inf)
            status, count = INFEASIBLE if proof == INFEASIBLE else status, count + more
    return status, x, count
