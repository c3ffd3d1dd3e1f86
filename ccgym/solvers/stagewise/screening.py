"""Solve with the rows that are broken or near, check all rows, add the broken ones and repeat."""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.forms import FAILED, INFEASIBLE, OPTIMAL, SPARE_SHARE
from ccgym.solvers.kernels.blocks import dot, put_row
from ccgym.solvers.kernels.compiling import allocating, compact, entry
from ccgym.solvers.stagewise.iteration import iterate
from ccgym.solvers.stagewise.newton import new_system
from ccgym.solvers.stagewise.program import Instance, Point, Program, gather, margin_at, new_point
from ccgym.solvers.stagewise.recursions import Spread, mean_cost, new_scratch, propagate, simulate, squared_slope
from ccgym.solvers.stagewise.stages import FLATTEST, Dynamics, Stages

# A row is near if a policy this many times the expected one could break it. A second round costs more than spare rows.
NEAR = 2.0
NEAR_IF_WEIGHTED = 1e3  # there the rows may be all that bounds the cost
WIDENING = 4.0  # per round, so that the rounds are few at any horizon
# Whole steps usually end within ten iterations, but need not end. Only the first attempt takes any.
WHOLE_STEPS = 15
# Per attempt, the price at which hard rows give way. If they do, a plan exists and steps are long again. A row that
# still gives way at 1e12 proves infeasibility: that is FAR, over a violation of 1e-5. The last is for the very edge.
ELASTIC = (np.inf, np.inf, 1e12, 1e16)
FIRST_PRICE = 0.3  # the fewest iterations over many problems
SMALL_COST = 0.01  # the gap is relative to this much at least, where mending the worst row costs about 1


class Answer(NamedTuple):
    path: Array  # (N + 1, m + n): the mean of (v, d)
    gains: Array  # on the program's states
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


@compact
def _measure(s: Stages, data: Instance, out: Answer) -> None:
    """Every row's excess."""
    for k in range(len(s.noise)):
        for j in range(s.first[k], s.first[k + 1]):
            mean = dot(s.mean.rows, j, out.path, k)
            for place in range(s.first_row[j], s.first_row[j + 1]):
                i = s.order[place]
                margin = margin_at(data.margin, out.std[j], out.shares[i], data.parameter[i])[0]
                out.excess[i] = data.offset[i] + s.sign[i] * mean + margin


@compact
def _is_indefinite(dynamics: Dynamics) -> bool:
    return len(dynamics.root) > 0 and np.isnan(dynamics.root[0, 0, 0])


@compact
def _can_join(s: Stages, data: Instance, i: int) -> bool:
    """Whether an input or a share can move the row."""
    return s.length[s.direction[i]] > 0 or data.group[i] >= 0


@allocating
def _adopt(s: Stages, data: Instance, p: Program, x: Point, gain: Array, out: Answer) -> None:
    """Take a point's moves, gains and shares as the answer, and find all the rest of it afresh from those."""
    stages, m = len(s.noise), gain.shape[1]
    for k in range(len(x.path)):
        put_row(out.path, k, p.scale, x.path, k)
    for k in range(len(gain)):
        for i in range(m):
            for a, state in enumerate(s.states):
                out.gains[k, i, state] = gain[k, i, m + a]
    for row in p.rows:
        if row.share_at >= 0:
            out.shares[row.source] = row.share * x.slack[row.share_at]
    simulate(s.mean.step, out.path)
    out.costs[0] = mean_cost(s.mean.root, m, out.path[:stages], data.pull, np.zeros((stages, out.path.shape[1])))
    if len(gain):
        out.costs[1] = _find_stds(s, gain, out.std) - s.base[-1]
    _measure(s, data, out)


@compact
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


@compact
def _room(s: Stages, excess: Array) -> float:
    """The length of the shortest policy that breaks a row. If none can, any length will do."""
    room = np.inf
    for i in range(len(excess)):
        if s.length[s.direction[i]] > 0 and excess[i] < 0:
            room = min(room, -excess[i] / s.length[s.direction[i]])
    return room if room < np.inf else 1.0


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
        if 1e3 * data.tolerance[i] < -excess[i] < FLATTEST * reach * length:  # neither on its bound nor out of reach
            nearest = min(nearest, -excess[i] / length)
            logarithms += np.log(-excess[i] / length)
            count += 1
    typical = min(np.exp(logarithms / count), reach) if count else reach
    return max(violation, typical), max(violation, nearest), np.sqrt(slopes[0] / len(s.noise))


@allocating
def _solve(s: Stages, data: Instance, out: Answer, bias: float) -> tuple[int, int]:
    """The status and the number of iterations."""
    rows = len(out.excess)
    is_weighted = len(s.mean.root) > 0 or (len(s.spread.root) > 0 and not data.is_fixed)
    for j in range(len(out.std)):
        out.std[j] = data.base_std[j]
    for i in range(rows):
        out.shares[i] = data.share[i]
    _measure(s, data, out)
    if _is_indefinite(s.mean) or (_is_indefinite(s.spread) and not data.is_fixed):
        return FAILED, 1
    broken = False
    for i in range(rows):
        if np.isnan(out.excess[i]):
            return FAILED, 1
        if out.excess[i] > data.tolerance[i]:
            if _can_join(s, data, i):
                broken = True
            elif data.weight[i] == np.inf:
                return INFEASIBLE, 0
    if not broken and not is_weighted:
        return OPTIMAL, 0

    scale = least = _violation(s, data, out.excess)
    price, reach = FIRST_PRICE, NEAR
    if is_weighted:
        scale, least, slope = _weighted_sizes(s, data, out.excess, scale)
        price, reach = max(price, slope / scale if scale > 0 else 0.0), NEAR_IF_WEIGHTED
    if scale == 0:
        if not broken:  # nothing pulls the policy away from the base
            return OPTIMAL, 0
        scale = least = _room(s, out.excess)
    totals, active = np.zeros(rows), np.zeros(rows, np.int64)
    for i in range(rows):
        if data.group[i] >= 0:
            totals[data.group[i]] += (1 - 2 * SPARE_SHARE) * data.share[i]
            out.shares[i] *= SPARE_SHARE
    if data.margin != 0:
        _measure(s, data, out)

    iterations, attempt = 0, 0
    floor = SMALL_COST * (least / scale) ** 2
    for _ in range(rows + len(ELASTIC)):
        for i in range(rows):
            active[i] |= _can_join(s, data, i) and not out.excess[i] <= -reach * scale * s.length[s.direction[i]]
        p = gather(s, data, active, scale, totals, ELASTIC[attempt])
        x, system = new_point(p), new_system(p, bias)
        if not system.fits:
            break
        whole_steps = WHOLE_STEPS if attempt == 0 else 0
        status, count = iterate(p, x, system, np.zeros(p.pairs), new_point(p), price, floor, whole_steps)
        iterations += max(count, 1)
        if status == FAILED and attempt + 1 < len(ELASTIC):
            attempt += 1
            continue
        if status != OPTIMAL:
            return status, iterations
        _adopt(s, data, p, x, system.coupling.spread.gain, out)
        broken = False
        for i in range(rows):
            if _can_join(s, data, i) and not active[i]:
                broken |= not out.excess[i] <= data.tolerance[i]
            elif not out.excess[i] <= (data.tolerance[i] if data.weight[i] == np.inf else np.inf):
                return FAILED, iterations
        if not broken:
            return OPTIMAL, iterations
        reach *= WIDENING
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
    bias: float,
) -> None:
    """Fill in `outcome` (status, iterations) and the fields of `Answer`, all zero so far, for each problem.

    The first three arguments are the fields of `Stages`, since Python passes plain tuples faster than named ones.
    """
    s = Stages(Dynamics(*mean), Dynamics(*spread), *shared)
    path, gains, std, shares, excess, costs = answers
    is_fixed = len(fixed_std) > 0
    if not is_fixed and np.isnan(s.base[-1]):
        s.base[-1] = _find_stds(s, np.zeros((0, gains.shape[2], s.spread.step.shape[2])), s.base)
    for b in range(len(table)):
        base_std = fixed_std[b] if is_fixed else s.base
        offset, parameter, share, weight = table[b, 0], table[b, 1], table[b, 2], table[b, 3]
        data = Instance(offset, parameter, share, weight, tolerance[b], group, base_std, pull[b], margin, is_fixed)
        out = Answer(path[b], gains[b], std[b], shares[b], excess[b], costs[b])
        outcome[0, b], outcome[1, b] = _solve(s, data, out, bias)
