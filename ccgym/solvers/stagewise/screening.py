"""Solve with the rows that are broken or near, check all rows, add the broken ones and repeat."""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.forms import FAILED, INFEASIBLE, OPTIMAL, SPARE_SHARE
from ccgym.solvers.kernels.blocks import dot, put_row
from ccgym.solvers.kernels.compiling import allocating, entry, kernel
from ccgym.solvers.stagewise.iteration import iterate
from ccgym.solvers.stagewise.program import Instance, gather, margin_at
from ccgym.solvers.stagewise.recursions import Spread, mean_cost, new_scratch, propagate, simulate, squared_slope
from ccgym.solvers.stagewise.stages import Dynamics, Stages

# A weight's eigenvalues are at least 1e-10, so its unconstrained optimum is at most this much further than it costs.
FLATTEST = 1e5


class Answer(NamedTuple):
    path: Array  # (N + 1, m + n): the mean of (v, d)
    gains: Array
    std: Array
    shares: Array
    excess: Array
    costs: Array  # of the mean and of the random part


@allocating
def _find_stds(s: Stages, gain: Array, std: Array) -> float:
    """Every direction's std under a loop's gains. Returns the cost of the random part."""
    stages, width, n = s.noise.shape
    out = Spread(np.zeros(stages, np.int64), np.zeros((0, n, n)), np.zeros((0, n)), std)
    cost = propagate(s.spread, s.noise, s.first, gain, out, new_scratch(n, gain.shape[1], width, s.first))
    for j in range(len(s.hidden_std)):
        std[j] = np.sqrt(std[j] + s.hidden_std[j] ** 2)
    return cost


@kernel
def _measure(s: Stages, data: Instance, out: Answer) -> None:
    """Every row's excess."""
    for k in range(len(s.noise)):
        for j in range(s.first[k], s.first[k + 1]):
            mean = dot(s.mean.rows, j, out.path, k) if s.length[j] > 0 else 0.0
            for place in range(s.first_row[j], s.first_row[j + 1]):
                i = s.order[place]
                margin = margin_at(data.margin, out.std[j], out.shares[i], data.parameter[i])[0]
                out.excess[i] = data.offset[i] + s.sign[i] * mean + margin


@kernel
def _violation(s: Stages, data: Instance, excess: Array) -> float:
    """About the length of the policy that mends the worst row. If only shares can mend any, that of the noise."""
    worst = noise = 0.0
    for i in range(len(excess)):
        j = s.direction[i]
        if s.length[j] > 0 and data.group[i] >= 0:
            noise = max(noise, data.base_std[j] / s.length[j])
        if s.length[j] > 0 and excess[i] > data.tolerance[i]:
            spread = 0.0 if data.is_fixed else np.sqrt(max(data.base_std[j] ** 2 - s.hidden_std[j] ** 2, 0.0))
            slope = margin_at(data.margin, data.base_std[j], data.share[i], data.parameter[i])[1] if spread else 0.0
            worst = max(worst, (excess[i] / np.sqrt(1 + slope**2) + 0.8 * spread) / s.length[j])
    return worst if worst > 0 else noise


@allocating
def _weighted_sizes(s: Stages, data: Instance, excess: Array, violation: float) -> tuple[float, float, float]:
    """Where the base policy is not the unconstrained optimum: a typical and a least length, and a typical price."""
    slopes = np.zeros(2)
    gradient = np.zeros(data.pull.shape)
    for which in range(2):
        for k in range(len(gradient)):
            put_row(gradient, k, 1.0, data.pull, k)
        slopes[which] = squared_slope(s.mean.step, s.mean.root[: which * len(s.noise)], gradient)
    reach = np.sqrt(slopes[1] + (0.0 if data.is_fixed else s.base[-1]))
    nearest, logarithms, count = reach, 0.0, 0
    for i in range(len(excess)):
        length = s.length[s.direction[i]]
        if 1e3 * data.tolerance[i] < -excess[i] < FLATTEST * reach * length:
            nearest = min(nearest, -excess[i] / length)
            logarithms += np.log(-excess[i] / length)
            count += 1
    typical = min(np.exp(logarithms / count), reach) if count else reach
    return max(violation, typical), max(violation, nearest), np.sqrt(slopes[0] / len(s.noise))


@allocating
def _solve(s: Stages, data: Instance, out: Answer, knobs: Array) -> tuple[int, int]:
    """The status and the number of iterations."""
    rows, (stages, n, side) = len(out.excess), s.mean.step.shape
    m, is_weighted = side - n, len(s.mean.root) > 0 or (len(s.spread.root) > 0 and not data.is_fixed)
    for j in range(len(out.std)):
        out.std[j] = data.base_std[j]
    for i in range(rows):
        out.shares[i] = data.share[i]
    _measure(s, data, out)
    broken = False
    for i in range(rows):
        if np.isnan(out.excess[i]):
            return FAILED, 1
        if out.excess[i] > data.tolerance[i]:
            if s.length[s.direction[i]] > 0 or data.group[i] >= 0:
                broken = True
            elif data.weight[i] == np.inf:
                return INFEASIBLE, 0
    if not broken and not is_weighted:
        return OPTIMAL, 0

    scale = least = _violation(s, data, out.excess)
    price, reach = knobs[2], knobs[16]
    if is_weighted:
        scale, least, slope = _weighted_sizes(s, data, out.excess, scale)
        price, reach = max(price, slope / scale if scale > 0 else 0.0), 1e3
    if scale == 0:
        scale = least = 1.0
    totals, active = np.zeros(rows), np.zeros(rows, np.int64)
    for i in range(rows):
        if data.group[i] >= 0:
            totals[data.group[i]] += (1 - 2 * SPARE_SHARE) * data.share[i]
            out.shares[i] *= SPARE_SHARE
    if data.margin != 0:
        _measure(s, data, out)

    iterations, elastic = 0, np.inf
    for _ in range(rows + 3):
        for i in range(rows):  # a row is near if a policy of size `reach` could break it
            length = s.length[s.direction[i]]
            active[i] |= (length > 0 or data.group[i] >= 0) and not out.excess[i] <= -reach * scale * length
        p = gather(s, data, active, scale, totals, elastic, knobs)
        status, count, x, gain = iterate(p, price, 0.01 * (least / scale) ** 2)
        iterations += max(count, 1)
        if status == FAILED and elastic == np.inf:
            elastic = knobs[18]
            continue
        if status != OPTIMAL:
            return status, iterations
        for k in range(len(x.path)):
            put_row(out.path, k, scale, x.path, k)
        simulate(s.mean.step, out.path)
        for row in p.rows:
            if row.share_at >= 0:
                out.shares[row.source] = row.share * x.slack[row.share_at]
        if len(gain):
            out.costs[1] = _find_stds(s, gain, out.std) - s.base[-1]
        _measure(s, data, out)
        broken = False
        for i in range(rows):
            if np.isnan(out.excess[i]) or (
                active[i] and data.weight[i] == np.inf and out.excess[i] > data.tolerance[i]
            ):
                return FAILED, iterations
            if not active[i] and out.excess[i] > data.tolerance[i]:
                broken |= s.length[s.direction[i]] > 0 or data.group[i] >= 0
        if not broken:
            for k in range(len(gain)):
                for i in range(m):
                    put_row(out.gains[k], i, 1.0, gain[k, :, m:], i)
            out.costs[0] = mean_cost(s.mean.root, m, out.path[:stages], data.pull, np.zeros((stages, side)))
            return OPTIMAL, iterations
        reach *= knobs[17]
    return FAILED, iterations


@entry
def solve_batch(
    mean: tuple,
    spread: tuple,
    shared: tuple,
    margin: int,
    table: Array,
    group: Array,
    tolerance: Array,
    pull: Array,
    fixed_std: Array,
    outcome: Array,
    answers: tuple[Array, Array, Array, Array, Array, Array],
    knobs: Array,
) -> None:
    """Fill in `outcome` (status, iterations) and the fields of `Answer`, all zero so far, for each problem.

    The first three arguments are the fields of `Stages`, since Python passes plain tuples faster than named ones.
    """
    s = Stages(Dynamics(*mean), Dynamics(*spread), *shared)
    path, gains, std, shares, excess, costs = answers
    is_fixed = len(fixed_std) > 0
    if not is_fixed and np.isnan(s.base[-1]):
        s.base[-1] = _find_stds(s, np.zeros((0, gains.shape[2], path.shape[2])), s.base)
    for b in range(len(table)):
        base_std = fixed_std[b] if is_fixed else s.base
        offset, parameter, share, weight = table[b, 0], table[b, 1], table[b, 2], table[b, 3]
        data = Instance(offset, parameter, share, weight, tolerance[b], group, base_std, pull[b], margin, is_fixed)
        out = Answer(path[b], gains[b], std[b], shares[b], excess[b], costs[b])
        outcome[0, b], outcome[1, b] = _solve(s, data, out, knobs)
