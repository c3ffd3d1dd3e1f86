"""Solve with the rows that are broken or near, check all rows, add the broken ones and repeat."""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import dot, multiply, put_row
from ccgym.solvers.kernels.compiling import allocating, compact, entry
from ccgym.solvers.problem import FAILED, INFEASIBLE, LEFT_OUT, OPTIMAL, PROXIMAL, SPARE_SHARE, UNBOUNDED
from ccgym.solvers.stagewise.certificate import FLAT_ROW, path_round_off
from ccgym.solvers.stagewise.iteration import iterate
from ccgym.solvers.stagewise.kkt import new_system
from ccgym.solvers.stagewise.preparation import Coefficients, Preparation, Structure, find_variances, prepare
from ccgym.solvers.stagewise.recursions import close_loop, mean_cost, simulate, squared_slope
from ccgym.solvers.stagewise.working_set import Iterate, RowData, WorkingSet, gather, margin_at, new_iterate

# A row is near if a policy this many times the expected one could break it. A second round costs more than spare rows.
NEAR = 2.0
WIDENING = 4.0  # per round, so that the rounds are few at any horizon
# Whole steps usually end within ten iterations, but need not end. Only the first attempt takes any.
WHOLE_STEPS = 15
# Per attempt, the penalty at which hard rows may be exceeded. If they may, a plan exists and steps are long again.
# A row that is still exceeded at 1e12 proves infeasibility: that is FAR, over a violation of 1e-5. The last is for the
# very edge of feasibility.
ELASTIC = (np.inf, np.inf, 1e12, 1e16)
FIRST_DUAL = 0.3  # the fewest iterations over many problems
SPREAD_REMOVED = 0.8  # a guess at how much of a broken row's std the feedback takes out; it only sets the scale
LEAST_ROOM = 1e3  # tolerances: a row that is nearer than this says nothing of the scale
SMALL_COST = 0.01  # the gap is relative to this much at least, where mending the worst row costs about 1
SMALL_COST_WITH_GRADIENT = 1e-7  # there the nearest row may be a loose bound, and the optimum the nominal path
SMALL_PENALTY = 1e-3  # likewise, of the penalties on a move to that row: a plan may avoid them all, and cost nothing


class Candidate(NamedTuple):
    """One problem's policy so far, in the solver's coordinates."""

    path: Array  # (N + 1, m + n): the mean of (v, d)
    gain: Array  # (N, m, m + n): the random part of v, from that of d in the last n columns
    std: Array
    shares: Array
    excess: Array
    costs: Array  # as in `StagePolicy`


@compact
def _measure(s: Preparation, data: RowData, out: Candidate) -> None:
    """Every row's excess."""
    for k in range(len(s.noise)):
        for j in range(s.first[k], s.first[k + 1]):
            mean = dot(s.mean.rows, j, out.path, k)
            for place in range(s.first_row[j], s.first_row[j + 1]):
                i = s.order[place]
                margin = margin_at(data.margin * (i < data.limits), out.std[j], out.shares[i], data.parameter[i])[0]
                out.excess[i] = data.offset[i] + s.sign[i] * mean + margin


@compact
def _can_join(s: Preparation, data: RowData, i: int) -> bool:
    """Whether an input or a share can move the row."""
    return s.length[s.direction[i]] > 0 or data.group[i] >= 0


@allocating
def _adopt(s: Preparation, data: RowData, p: WorkingSet, x: Iterate, gain: Array, out: Candidate) -> None:
    """Take an iterate's moves, gains and shares as the answer, and find all the rest of it afresh from those."""
    stages, m = len(s.noise), gain.shape[1]
    for k in range(len(x.path)):
        put_row(out.path, k, p.scale, x.path, k)
    for k in range(len(gain)):
        for i in range(m):
            put_row(out.gain[k], i, 1.0, gain[k], i)
    out.costs[2] = 0.0
    for i, row in enumerate(p.rows):
        if row.source < data.limits:
            out.costs[2] += 2 * p.scale**2 * x.dual[i] * data.tolerance[row.source] / row.unit
        if row.share_at >= 0:
            out.shares[row.source] = row.share * x.slack[row.share_at]
    simulate(s.mean.step, out.path)
    out.costs[0] = mean_cost(s.mean.root, m, out.path[:stages], data.linear, np.zeros((stages, out.path.shape[1])))
    if len(gain):
        out.costs[1] = find_variances(s.spread, s.noise, s.first, gain, out.std) - s.nominal_cost
        for j in range(len(out.std)):
            out.std[j] = np.sqrt(out.std[j] + s.hidden_std[j] ** 2)
    _measure(s, data, out)


@compact
def _violation(s: Preparation, data: RowData, excess: Array) -> float:
    """About the length of the policy that mends the worst row. If only shares can mend any, that of the noise."""
    worst = noise = 0.0
    for i in range(len(excess)):
        j = s.direction[i]
        if s.length[j] > 0 and data.group[i] >= 0:
            noise = max(noise, data.nominal_std[j] / s.length[j])
        if s.length[j] > 0 and excess[i] > data.tolerance[i]:
            spread = 0.0 if data.is_fixed else np.sqrt(max(data.nominal_std[j] ** 2 - s.hidden_std[j] ** 2, 0.0))
            margin = data.margin * (i < data.limits)
            slope = margin_at(margin, data.nominal_std[j], data.share[i], data.parameter[i])[1] if spread else 0.0
            worst = max(worst, (excess[i] / np.sqrt(1 + slope**2) + SPREAD_REMOVED * spread) / s.length[j])
    return worst if worst > 0 else noise


@compact
def _room(s: Preparation, excess: Array) -> float:
    """The length of the shortest policy that breaks a row. If none can, any length will do."""
    room = np.inf
    for i in range(len(excess)):
        if s.length[s.direction[i]] > 0 and excess[i] < 0:
            room = min(room, -excess[i] / s.length[s.direction[i]])
    return room if room < np.inf else 1.0


@allocating
def _sizes_with_gradient(
    s: Preparation, data: RowData, excess: Array, violation: float, ordinary_cost: float
) -> tuple[float, float, float]:
    """Where the nominal policy is not the unconstrained optimum: a typical and a least length, and a typical dual."""
    slopes = np.zeros(2)
    gradient = np.zeros(data.linear.shape)
    for which in range(2):
        for k in range(len(gradient)):
            put_row(gradient, k, 1.0, data.linear, k)
        slopes[which] = squared_slope(s.mean.step, s.mean.root[: which * len(s.noise)], gradient)
    radius = np.sqrt(slopes[1] + ordinary_cost + (0.0 if data.is_fixed else s.nominal_cost))
    nearest, logarithms, count = radius, 0.0, 0
    for i in range(len(excess)):
        length = s.length[s.direction[i]]
        if LEAST_ROOM * data.tolerance[i] < -excess[i] < radius * length / np.sqrt(PROXIMAL):  # not on or far from it
            nearest = min(nearest, -excess[i] / length)
            logarithms += np.log(-excess[i] / length)
            count += 1
    typical = min(np.exp(logarithms / count), radius) if count else radius
    return max(violation, typical), max(violation, nearest), np.sqrt(slopes[0] / len(s.noise))


@compact
def _add_blocking_rows(s: Preparation, data: RowData, ray: Array, active: Array) -> float:
    """Add the further rows that rise along a ray of the working set. Returns how far off the nearest is."""
    nearest = np.inf
    for k in range(len(ray)):
        for place in range(s.first_row[s.first[k]], s.first_row[s.first[k + 1]]):
            i = s.order[place]
            j = s.direction[i]
            rises = s.sign[i] * dot(s.mean.rows, j, ray, k) > FLAT_ROW * s.length[j] > 0
            if rises and not active[i] and data.offset[i] > LEFT_OUT / 2:
                active[i], nearest = 1, min(nearest, -data.offset[i] / s.length[j])
    return nearest


@allocating
def _solve(
    s: Preparation, data: RowData, out: Candidate, ordinary_cost: float, near: float, bias: float
) -> tuple[int, int]:
    """The status and the number of iterations."""
    rows = len(out.excess)
    has_gradient = len(data.linear) > 0
    for j in range(len(out.std)):
        out.std[j] = data.nominal_std[j]
    for i in range(rows):
        out.shares[i] = data.share[i]
    _measure(s, data, out)
    broken = False
    for i in range(rows):
        if np.isnan(out.excess[i] + s.length[s.direction[i]]):
            return FAILED, 1
        if out.excess[i] > data.tolerance[i]:
            if _can_join(s, data, i):
                broken = True
            elif data.penalty[i] == np.inf:
                return INFEASIBLE, 0
    if not broken and not has_gradient:
        return OPTIMAL, 0

    scale = least = _violation(s, data, out.excess)
    slope, radius, small_cost = 0.0, NEAR, SMALL_COST
    if has_gradient:
        scale, least, slope = _sizes_with_gradient(s, data, out.excess, scale, ordinary_cost)
        radius, small_cost = near, SMALL_COST_WITH_GRADIENT
    if not slope < np.inf:
        return FAILED, 1
    if scale == 0:
        if not broken:  # nothing draws the policy away from the nominal one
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
    for _ in range(rows + len(ELASTIC)):
        for i in range(rows):
            active[i] |= _can_join(s, data, i) and not out.excess[i] <= -radius * scale * s.length[s.direction[i]]
        p = gather(s, data, active, scale, totals, ELASTIC[attempt])
        x, system = new_iterate(p), new_system(p, bias)
        if not system.fits:
            break
        whole_steps = WHOLE_STEPS if attempt == 0 else 0
        floor = (small_cost * least + SMALL_PENALTY * np.sqrt(ordinary_cost)) * least / scale**2
        dual = max(FIRST_DUAL, slope / scale)
        status, count = iterate(p, x, system, np.zeros(p.pairs), new_iterate(p), dual, floor, whole_steps)
        iterations += max(count, 1)
        if status == FAILED and attempt + 1 < len(ELASTIC):
            attempt += 1
            continue
        if status == UNBOUNDED:
            distance = _add_blocking_rows(s, data, x.path, active)
            if distance < np.inf:
                scale = max(scale, distance)
                continue
        if status != OPTIMAL:
            return status, iterations
        _adopt(s, data, p, x, system.reduced.spread.gain, out)
        broken, round_off = False, 2 * scale * path_round_off(p, x)
        for i in range(rows):
            tolerance = data.tolerance[i] + round_off * s.length[s.direction[i]]
            if _can_join(s, data, i) and not active[i]:
                broken |= not out.excess[i] <= tolerance
            elif not out.excess[i] <= (tolerance if data.penalty[i] == np.inf else np.inf):
                return FAILED, iterations
        if not broken:
            return OPTIMAL, iterations
        radius *= WIDENING
    return FAILED, iterations


@allocating
def _to_user(s: Preparation, found: Candidate, path: Array, gains: Array) -> None:
    """The path and the gains, in the problem's own variables."""
    N, m, side = found.gain.shape
    n, on_y = side - m, np.zeros((m, side))
    for k in range(N):
        for i in range(n + m):
            path[k, i] = dot(s.mean_to_user[k], i, found.path, k)
    for a in range(found.path.shape[1] - m):
        path[N, s.states[a]] = found.path[N, m + a]
    for k in range(len(gains)):
        close_loop(s.spread_to_user[k, n:], found.gain[k], on_y)
        for i in range(m):
            for a in range(n):
                gains[k, i, s.states[a]] = on_y[i, m + a]


@entry
def solve_batch(
    coefficients: tuple,
    structure: tuple,
    gradient: Array,
    fixed_std: Array,
    margin: int,
    limits: int,
    table: Array,
    group: Array,
    policy: tuple,
    ordinary_cost: float,
    near: float,
    bias: float,
) -> None:
    """Fill in a `StagePolicy` of zeros. Records come as plain tuples, which Python passes faster than named ones."""
    dynamics, noise, cost_root, scaling, rows, hidden_std = coefficients
    status, iterations, path, gains, std, shares, excess, costs = policy
    N, n, width = dynamics.shape[1:]
    distinct = max(len(dynamics), len(noise), len(cost_root), len(scaling), len(rows), len(hidden_std))
    for first in range(distinct):
        given = Coefficients(
            dynamics[first % len(dynamics)],
            noise[first % len(noise)],
            cost_root[first % len(cost_root)],
            scaling[first % len(scaling)],
            rows[first % len(rows)],
            hidden_std[first % len(hidden_std)],
        )
        s = prepare(given, Structure(*structure))
        side = s.mean.step.shape[2]
        for b in range(first, len(table), distinct):  # all problems, if they share their matrices
            linear = np.zeros((N if len(gradient) else 0, side))
            for k in range(len(linear)):
                multiply(gradient[b % len(gradient), k : k + 1], s.mean_to_user[k], linear[k : k + 1])
            is_fixed = len(fixed_std) > 0
            nominal_std = fixed_std[b % len(fixed_std)] if is_fixed else s.nominal_std
            offset, parameter, share, penalty, tolerance = (
                table[b, 0],
                table[b, 1],
                table[b, 2],
                table[b, 3],
                table[b, 4],
            )
            data = RowData(
                offset, parameter, share, penalty, tolerance, group, nominal_std, linear, margin, limits, is_fixed
            )
            own_path, gain = np.zeros((N + 1, side)), np.zeros((N, width - n, width))
            found = Candidate(own_path, gain, std[b], shares[b], excess[b], costs[b])
            status[b], iterations[b] = _solve(s, data, found, ordinary_cost, near, bias)
            _to_user(s, found, path[b], gains[b])
