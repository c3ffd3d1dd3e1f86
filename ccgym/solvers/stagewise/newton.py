"""The Newton system. Each direction's own unknowns are eliminated in closed form, and the rest is a `Coupling`.

A budget within one stage is eliminated too. The prices of those that span stages border the system.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels import dense
from ccgym.solvers.kernels.blocks import add_row, add_rows, clear_row, dot, put_row
from ccgym.solvers.kernels.compiling import allocating, compact
from ccgym.solvers.stagewise import across_rows, along_time, effort
from ccgym.solvers.stagewise.program import Coupling, Point, Program
from ccgym.solvers.stagewise.recursions import Spread, new_loop, new_scratch, optimise, respond

# Doubles that the factors may take: 4 GB. A problem that needs more fails, which is kinder than being killed.
MOST_MEMORY = 2**29

_time_along, _time_across = compact(effort.along_time), compact(effort.across_rows)


class System(NamedTuple):
    coupling: Coupling
    spread: Spread
    along: along_time.Factors  # one of these two is empty
    across: across_rows.Factors
    weights: Array  # per cone: eta, its weight in the feedback's cost
    hidden_std: Array  # per cone, in the noise's units
    stds: Array  # per cone: a push, and then the change
    stiffness: Array  # per spring
    forces: Array
    gradient: Array  # of half the mean's cost, by (v, d)
    downhill: Array  # minus that, by (w, d)
    border: Array  # factorised
    border_steps: Array  # what a unit of each bordering price does
    border_prices: Array
    scratch: Array
    fits: bool


@allocating
def new_system(p: Program, bias: float) -> System:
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
    for spring in p.springs:
        if spring.cone >= 0:
            hidden_std[spring.cone] = spring.hidden_std * p.scale
    coupling = Coupling(
        new_loop(stages, movable, m, len(p.springs)),
        new_loop(stages if cones or len(p.spread.root) else 0, n, m, cones),
        p.first_cone,
        np.zeros((cones, most)),
        np.zeros((cones, side)),
    )
    return System(
        coupling,
        Spread(
            np.zeros(stages, np.int64), np.zeros((stages * along, n, n)), np.zeros((cones * along, n)), np.zeros(cones)
        ),
        along_time.new_factors(stages * along, movable * along, m, rank * along, most),
        across_rows.new_factors(stages * (across and cones > 0), n, m, side, width, cones * across),
        np.zeros(cones),
        hidden_std,
        np.zeros(cones),
        np.zeros(len(p.springs)),
        np.zeros(len(p.springs)),
        np.zeros((stages, side)),
        np.zeros((stages, side)),
        np.zeros((borders, borders)),
        np.zeros((borders, size)),
        np.zeros(borders),
        new_scratch(n, m, width, p.first_spring),
        along or across,
    )


@compact
def _stiffen(p: Program, x: Point, softness: float, weights: Array, stiffness: Array, c: Coupling) -> None:
    """Eliminate the rows and each cone's s. No difference of large numbers is taken."""
    for budget in p.budgets:
        budget.give = x.slack[budget.at] / x.price[budget.at]
    for j, spring in enumerate(p.springs):
        total = centre = scatter = curve = share_lean = by_mean = 0.0
        for i in range(spring.first_row, spring.end_row):
            row = p.rows[i]
            give = x.slack[i] / x.price[i] + softness
            if row.relief_at >= 0:
                give += x.slack[row.relief_at] / x.price[row.relief_at]
            if row.share_at < 0:
                row.stiffness = 1 / give
            else:
                row.share_stiffness = x.price[i] * row.curve_share + x.price[row.share_at] / x.slack[row.share_at]
                row.lever = -row.by_share / row.share_stiffness
                row.stiffness = 1 / (give - row.lever * row.by_share)
                if row.budget == spring.budget:
                    p.budgets[row.budget].give += row.stiffness * give / row.share_stiffness
                    share_lean += row.lever * row.stiffness * row.by_std
                    by_mean += row.lever * row.stiffness * row.sign
            # The weighted mean and scatter of the rows' signed slopes.
            apart, part = row.sign * row.by_std - centre, row.stiffness / (total + row.stiffness)
            scatter += total * part * apart**2
            centre += part * apart
            total += row.stiffness
            curve += x.price[i] * row.curve_std
        stiffness[j], spring.by_mean = total, by_mean
        if spring.cone >= 0:
            at = spring.cone_at
            spring.lower = 1 / (x.slack[at] / x.price[at] + softness)
            spring.upper = 1 / (x.slack[at + 1] / x.price[at + 1] + softness)
            both, of_rows = spring.lower + spring.upper, scatter + curve + total * centre**2
            spring.pivot = inverse = 1 / (both + of_rows)
            spring.lean, spring.share_lean = total * centre, share_lean
            stiffness[j] = total * (both + scatter + curve) * inverse
            clear_row(c.stiffness, spring.cone)
            own = (4 * spring.lower * spring.upper + both * of_rows) * inverse - weights[spring.cone]
            c.stiffness[spring.cone, spring.cone - c.first[spring.stage]] = own
            spring.by_mean -= share_lean * spring.lean * inverse
            spring.by_std = share_lean * (spring.lower - spring.upper) * inverse
            if spring.budget >= 0:
                p.budgets[spring.budget].give += share_lean**2 * inverse
    for budget in p.budgets:
        if budget.spring >= 0:
            stiffness[budget.spring] = 1 / budget.give
            clear_row(p.mean.rows, budget.spring)
    for j in range(len(p.springs) if len(p.budgets) else 0):
        spring = p.springs[j]
        if spring.budget >= 0:
            add_row(p.mean.rows, p.budgets[spring.budget].spring, spring.by_mean, p.mean.rows, j)


@compact
def _couple(p: Program, c: Coupling) -> None:
    for j, spring in enumerate(p.springs):
        if spring.cone < 0:
            continue
        put_row(c.cross, spring.cone, spring.lean * (spring.lower - spring.upper) * spring.pivot, c.mean.rows, j)
        if spring.budget >= 0:
            budget, k = p.budgets[spring.budget], spring.stage
            add_row(c.cross, spring.cone, spring.by_std / budget.give, c.mean.rows, budget.spring)
            for other in p.springs[p.first_spring[k] : p.first_spring[k + 1]]:
                if other.cone >= 0 and other.budget == spring.budget:
                    c.stiffness[spring.cone, other.cone - c.first[k]] += spring.by_std * other.by_std / budget.give


@compact
def factorise(p: Program, x: Point, softness: float, system: System, step: Point) -> bool:
    """`softness` is added to every slack over its price. That bounds the stiffness, and changes only the step."""
    c, m = system.coupling, system.coupling.mean.gain.shape[1]
    _stiffen(p, x, softness, system.weights, system.stiffness, c)
    optimise(p.mean, p.mean.step.shape[1], p.first_spring, system.stiffness, c.mean, system.scratch)
    for k in range(len(x.path)):
        put_row(system.downhill, k, -1.0, system.gradient, k)
        for i in range(m):
            system.downhill[k, i] = 0.0
        add_rows(system.downhill[k], -1.0, system.gradient[k], c.mean.gain[k])
    _couple(p, c)
    if len(system.along.start):
        if not along_time.factorise(c, system.spread, system.along):
            return False
    elif len(p.cone_stage) and not across_rows.factorise(c, p.noise, p.cone_stage, system.hidden_std, system.across):
        return False
    for budget in p.budgets:
        if budget.border >= 0:
            dense.fill(system.border_prices, 0.0)
            system.border_prices[budget.border] = 1.0
            _solve_inside_border(p, x, system, x.slack, 0.0, step)
            for i in range(len(step.whole)):
                system.border_steps[budget.border, i] = step.whole[i]
            for b in range(p.borders):
                system.border[budget.border, b] = -system.border_prices[b]
    return dense.factorise(system.border, 0)


@compact
def _load(p: Program, x: Point, system: System, aim: Array, drive: float, path: Array) -> None:
    """The pushes on the mean's path and on the stds. With a `drive` of 0, only the bordering prices push."""
    forces = system.forces
    for budget in p.budgets:
        budget.residual = drive * (aim[budget.at] / x.price[budget.at] - 1)
    for j, spring in enumerate(p.springs):
        force = on_bound = 0.0
        for i in range(spring.first_row, spring.end_row):
            row = p.rows[i]
            residual = row.value + aim[i] / x.price[i]
            if row.relief_at >= 0:
                residual -= aim[row.relief_at] / x.price[row.relief_at]
            residual *= drive
            if row.share_at >= 0:
                at, budget = row.share_at, p.budgets[row.budget]
                push = drive * (aim[at] / x.slack[at] - x.price[i] * row.by_share - x.price[budget.at])
                if budget.border >= 0:
                    push -= system.border_prices[budget.border]
                row.share_change = push / row.share_stiffness
                residual += row.by_share * row.share_change
                budget.residual += drive * x.slack[at] + row.share_change + row.lever * row.stiffness * residual
            row.residual = residual
            price = drive * x.price[i] + row.stiffness * residual
            force += row.sign * price
            on_bound -= row.by_std * price
        if spring.cone >= 0:
            at = spring.cone_at
            below, above = _cone_residuals(spring, x.slack, x.price, aim, drive)
            below, above = drive * x.price[at] + spring.lower * below, drive * x.price[at + 1] + spring.upper * above
            spring.bound_change = change = (on_bound + below + above) * spring.pivot
            force += spring.lean * change
            settled = drive * system.weights[spring.cone] * spring.std
            system.stds[spring.cone] = settled - below + above + (spring.lower - spring.upper) * change
            if spring.budget >= 0:
                p.budgets[spring.budget].residual += spring.share_lean * change
        forces[j] = force
    for j in range(len(p.springs) if len(p.budgets) else 0):
        spring = p.springs[j]
        if spring.budget >= 0:
            budget = p.budgets[spring.budget]
            forces[j] += spring.by_mean * budget.residual / budget.give
            if spring.cone >= 0:
                system.stds[spring.cone] -= spring.by_std * budget.residual / budget.give
    for k in range(len(path)):
        start, end = p.first_spring[k], p.first_spring[k + 1]
        put_row(path, k, drive, system.downhill, k)
        add_rows(path[k], -1.0, forces[start:end], system.coupling.mean.rows[start:end])


@compact
def _cone_residuals(spring: np.record, slack: Array, price: Array, aim: Array, drive: float) -> tuple[float, float]:
    """How far the cone's two slacks are below their aims, once its std is the feedback's true one."""
    at = spring.cone_at
    lag = spring.std - (slack[at + 1] - slack[at]) / 2
    below = aim[at] / price[at] - slack[at] + lag
    above = aim[at + 1] / price[at + 1] - slack[at + 1] - lag
    return drive * below, drive * above


@compact
def _set_price(x: Point, aim: Array, drive: float, step: Point, i: int, change: float) -> None:
    step.price[i] = change
    step.slack[i] = (drive * aim[i] - x.slack[i] * change) / x.price[i] - drive * x.slack[i]


@compact
def _recover(p: Program, x: Point, system: System, aim: Array, drive: float, step: Point) -> None:
    """The pairs' steps. Leaves in `border_prices` by how much each bordering budget would be overspent."""
    rows = system.coupling.mean.rows
    for j in range(len(p.springs) if len(p.budgets) else 0):
        spring = p.springs[j]
        if spring.budget >= 0:
            p.budgets[spring.budget].residual += spring.by_mean * dot(rows, j, step.path, spring.stage)
            if spring.cone >= 0:
                p.budgets[spring.budget].residual += spring.by_std * system.stds[spring.cone]
    for budget in p.budgets:
        change = budget.residual / budget.give if budget.border < 0 else system.border_prices[budget.border]
        _set_price(x, aim, drive, step, budget.at, change)
        if budget.border >= 0:
            system.border_prices[budget.border] = drive * (x.slack[budget.at] - 1) + step.slack[budget.at]
    for j, spring in enumerate(p.springs):
        mean = dot(rows, j, step.path, spring.stage)
        local = step.price[p.budgets[spring.budget].at] if spring.budget >= 0 else 0.0
        bound = 0.0
        if spring.cone >= 0:
            std = system.stds[spring.cone]
            pushed = (spring.lower - spring.upper) * std - spring.lean * mean - spring.share_lean * local
            bound = spring.bound_change + pushed * spring.pivot
            below, above = _cone_residuals(spring, x.slack, x.price, aim, drive)
            _set_price(x, aim, drive, step, spring.cone_at, spring.lower * (below - bound + std))
            _set_price(x, aim, drive, step, spring.cone_at + 1, spring.upper * (above - bound - std))
        for i in range(spring.first_row, spring.end_row):
            row = p.rows[i]
            rise = local if row.budget == spring.budget else 0.0
            price = row.stiffness * (row.residual + row.sign * mean + row.by_std * bound + row.lever * rise)
            _set_price(x, aim, drive, step, i, price)
            if row.relief_at >= 0:
                _set_price(x, aim, drive, step, row.relief_at, -price)
            if row.share_at >= 0:
                at, border = row.share_at, p.budgets[row.budget].border
                step.slack[at] = row.share_change + row.lever * price - rise / row.share_stiffness
                step.price[at] = (drive * aim[at] - x.price[at] * step.slack[at]) / x.slack[at] - drive * x.price[at]
                if border >= 0:
                    system.border_prices[border] += drive * x.slack[at] + step.slack[at]


@compact
def _solve_inside_border(p: Program, x: Point, system: System, aim: Array, drive: float, step: Point) -> None:
    _load(p, x, system, aim, drive, step.path)
    if len(system.along.start):
        along_time.solve(system.coupling, system.spread, system.along, step.path, system.stds)
    elif len(p.cone_stage):
        across_rows.solve(system.coupling, p.cone_stage, system.across, step.path, system.stds)
    else:
        respond(system.coupling.mean, step.path)
    _recover(p, x, system, aim, drive, step)


@compact
def solve(p: Program, x: Point, system: System, aim: Array, step: Point) -> None:
    """The step towards slack times price = `aim`. Its path is of (w, d)."""
    dense.fill(system.border_prices, 0.0)
    _solve_inside_border(p, x, system, aim, 1.0, step)
    if p.borders:
        dense.solve(system.border, system.border_prices)
        add_rows(step.whole, 1.0, system.border_prices, system.border_steps)
