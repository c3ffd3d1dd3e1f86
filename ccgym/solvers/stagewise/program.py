"""The rows that one round of screening works on, scaled so that the solution is of order one, and a point for them.

Every inequality is a pair of a slack and a price. Row i's pair is at i. A cone std <= s has two, with the slacks
s - std and s + std, and the prices (pi + xi) / 2 and (pi - xi) / 2: pi is the price of s, and xi the force on the std.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import put_row
from ccgym.solvers.kernels.compiling import allocating, call_margin, compact
from ccgym.solvers.stagewise.recursions import Loop
from ccgym.solvers.stagewise.stages import Dynamics, Stages


def _record(whole: str, real: str) -> np.dtype:
    return np.dtype([(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()], align=True)


# A place that does not exist is -1. `unit` is the user's units in one of ours, and `share` is the whole budget where
# the row's fraction of it is a variable. The last line of each record belongs to the Newton system.
ROW = _record(
    "source spring relief_at share_at budget is_hard",
    "sign offset unit fixed_std parameter share weight tolerance "
    "value by_std by_share curve_std curve_share "
    "stiffness share_stiffness lever residual share_change",
)
# What resists a change of one combination of a stage's means: a direction's rows, or a budget within the stage.
SPRING = _record(
    "stage first_row end_row cone cone_at budget",
    "hidden_std base_std mean std cap force lower upper pivot lean share_lean by_mean by_std bound_change",
)
BUDGET = _record("at spring border", "give residual")  # it has a spring, or a place in the Newton system's border


class Instance(NamedTuple):
    """One problem of the batch, in the user's units."""

    offset: Array
    parameter: Array
    share: Array
    weight: Array  # the price of relief; infinite for a hard row
    tolerance: Array
    group: Array
    base_std: Array  # per direction
    pull: Array  # (N, m + n), or empty
    margin: int  # the address of a compiled margin, or 0 for parameter times std
    is_fixed: bool  # whether the stds are


class Program(NamedTuple):
    rows: Array
    springs: Array  # by stage
    budgets: Array
    mean: Dynamics  # with a row per spring
    spread: Dynamics  # with a row per cone
    noise: Array
    pull: Array
    first_spring: Array  # per stage up to the last that has a row, and one more
    first_cone: Array
    cone_stage: Array
    pairs: int
    borders: int
    margin: int
    scale: float  # the user's v in one of ours
    base_cost: float  # of the base policy's random part
    is_elastic: bool  # whether hard rows give way at a price


class Point(NamedTuple):
    """An iterate, or a step from one."""

    whole: Array  # the memory of the other three
    slack: Array
    price: Array
    path: Array  # of the mean's (v, d)


class Coupling(NamedTuple):
    """The Newton system with the rows eliminated. For changes s of the stds it minimises

        (|w|^2 + |E|^2 + s' stiffness s) / 2 + the sum of s_j cross[j] . (w, d) - pushes . (w, d, s)

    where w is the input of the mean's loop, and E that of the spread's.
    """

    mean: Loop
    spread: Loop
    first: Array  # per stage: its first cone
    stiffness: Array  # per cone: against the cones of its stage
    cross: Array


@allocating
def new_point(p: Program) -> Point:
    stages, side = len(p.first_spring) - 1, p.mean.step.shape[2]
    whole = np.zeros(2 * p.pairs + stages * side)
    return Point(whole, whole[: p.pairs], whole[p.pairs : 2 * p.pairs], whole[2 * p.pairs :].reshape(stages, side))


@compact
def margin_at(margin: int, std: float, share: float, parameter: float) -> tuple[float, ...]:
    if margin == 0:
        return parameter * std, parameter, 0.0, 0.0, 0.0
    return call_margin(margin, std, share, parameter)


@allocating
def _spans(s: Stages, group: Array, active: Array) -> tuple[int, Array]:
    """The stages up to the last active row, and per group the one stage of its active rows: -1 if several."""
    stages, only = 0, np.zeros(len(group), np.int64)
    for k in range(len(s.noise)):
        for place in range(s.first_row[s.first[k]], s.first_row[s.first[k + 1]]):
            i = s.order[place]
            if active[i]:
                stages = k + 1
                if group[i] >= 0:
                    only[group[i]] = k + 1 if only[group[i]] in (0, k + 1) else -1
    return len(s.noise) if len(s.mean.root) or len(s.spread.root) else stages, only


@compact
def _describe_row(s: Stages, data: Instance, i: int, scale: float, row: np.record) -> None:
    j = s.direction[i]
    row.unit = s.length[j] * scale
    if row.unit == 0:  # no input moves this row, but it takes a share
        row.unit = abs(data.offset[i]) + data.base_std[j] + data.tolerance[i]
    row.source = i
    row.sign = s.sign[i]
    row.offset = data.offset[i] / row.unit
    row.fixed_std = data.base_std[j]
    row.parameter = data.parameter[i]
    row.share = data.share[i]
    row.weight = data.weight[i] * row.unit / (2 * scale**2)
    row.is_hard = data.weight[i] == np.inf
    row.tolerance = data.tolerance[i] / row.unit / 2
    row.relief_at = row.share_at = row.budget = -1


@allocating
def gather(s: Stages, data: Instance, active: Array, scale: float, totals: Array, elastic: float) -> Program:
    """The program of the active rows. With a finite `elastic`, hard rows give way at that times the dearest price."""
    stages, only = _spans(s, data.group, active)
    count = grouped = 0
    for i in range(len(active)):
        count += active[i]
        grouped += active[i] and data.group[i] >= 0
    most = min(count, len(s.length)) + 2 * grouped
    rows, springs, budgets = np.zeros(count, ROW), np.zeros(most, SPRING), np.zeros(grouped, BUDGET)
    mean_rows, cone_rows = np.zeros((most, s.mean.rows.shape[1])), np.zeros((most, s.spread.rows.shape[1]))
    first_spring, first_cone = np.zeros(stages + 1, np.int64), np.zeros(stages + 1, np.int64)
    cone_stage, budget_of = np.zeros(count, np.int64), np.zeros(len(active), np.int64)  # the second counts from 1
    pairs, dearest = count, 1.0
    row_count = spring_count = cones = budget_count = borders = 0
    for k in range(stages):
        first_budget = budget_count
        for j in range(s.first[k], s.first[k + 1]):
            is_open, shrink = False, 1 / s.length[j] if s.length[j] > 0 else 0.0
            for place in range(s.first_row[j], s.first_row[j + 1]):
                i = s.order[place]
                if not active[i]:
                    continue
                row, group, local = rows[row_count], data.group[i], -1
                _describe_row(s, data, i, scale, row)
                if not row.is_hard:
                    dearest = max(dearest, row.weight)
                if group >= 0:
                    if not budget_of[group]:
                        budgets[budget_count].at = pairs
                        budgets[budget_count].spring = -1
                        budgets[budget_count].border = borders if only[group] < 0 else -1
                        borders += only[group] < 0
                        budget_count += 1
                        budget_of[group] = budget_count
                        pairs += 1
                    row.budget, row.share, row.share_at = budget_of[group] - 1, totals[group], pairs
                    local = row.budget if only[group] > 0 else -1
                    pairs += 1
                # A spring leans on one budget of its stage at most, so a direction with two is taken twice.
                if not is_open or (local >= 0 and springs[spring_count - 1].budget not in (-1, local)):
                    spring = springs[spring_count]
                    spring.stage, spring.first_row = k, row_count
                    spring.cone = spring.budget = -1
                    spring.hidden_std = s.hidden_std[j] * shrink / scale
                    spring.base_std = data.base_std[j] * shrink / scale
                    put_row(mean_rows, spring_count, shrink, s.mean.rows, j)
                    spring_count += 1
                    is_open = True
                spring = springs[spring_count - 1]
                spring.budget = max(spring.budget, local)
                is_steered = shrink > 0 and k >= s.quiet and not data.is_fixed
                if spring.cone < 0 and is_steered and (data.margin != 0 or row.parameter > 0):
                    spring.cone, spring.cone_at = cones, pairs
                    put_row(cone_rows, cones, shrink, s.spread.rows, j)
                    cone_stage[cones] = k
                    cones += 1
                    pairs += 2
                row.spring = spring_count - 1
                row_count += 1
                spring.end_row = row_count
        for b in range(first_budget, budget_count):
            if budgets[b].border < 0:
                budgets[b].spring = spring_count
                springs[spring_count].stage = k
                springs[spring_count].cone = springs[spring_count].budget = -1
                spring_count += 1
        first_spring[k + 1], first_cone[k + 1] = spring_count, cones
    for row in rows:
        if row.is_hard:
            row.weight = elastic * dearest
        if row.weight < np.inf:
            row.relief_at = pairs
            pairs += 1
    pull = np.zeros(data.pull.shape)
    for k in range(len(pull)):
        put_row(pull, k, 1 / scale, data.pull, k)
    return Program(
        rows,
        springs[:spring_count],
        budgets[:budget_count],
        Dynamics(s.mean.step, s.mean.root, mean_rows[:spring_count]),
        Dynamics(s.spread.step, s.spread.root[: 0 if data.is_fixed else stages], cone_rows[:cones]),
        s.noise,
        pull,
        first_spring,
        first_cone,
        cone_stage[:cones],
        pairs,
        borders,
        data.margin,
        scale,
        0.0 if data.is_fixed else s.base[-1] / scale**2,
        elastic < np.inf,
    )


@compact
def bound_of(spring: np.record, slack: Array) -> float:
    """The s of a spring's cone, or 0 if it has none."""
    return (slack[spring.cone_at] + slack[spring.cone_at + 1]) / 2 if spring.cone >= 0 else 0.0


@compact
def part_of(row: np.record, slack: Array) -> float:
    """The part of `row.share` that the row has."""
    return slack[row.share_at] if row.share_at >= 0 else 1.0


@compact
def left_side(row: np.record, spring: np.record, std: float, part: float, margin: int) -> tuple[float, ...]:
    """A row's left side if its cone has this std, and its first and second derivatives by that and by the part."""
    std = std * row.unit if spring.cone >= 0 else row.fixed_std
    value, by_std, by_share, curve_std, curve_share = margin_at(margin, std, row.share * part, row.parameter)
    shrink = 1 / row.unit
    value = row.offset + row.sign * spring.mean + value * shrink
    return value, by_std, by_share * row.share * shrink, curve_std * row.unit, curve_share * row.share**2 * shrink


@compact
def evaluate_row(row: np.record, spring: np.record, slack: Array, margin: int) -> None:
    row.value, row.by_std, row.by_share, row.curve_std, row.curve_share = left_side(
        row, spring, bound_of(spring, slack), part_of(row, slack), margin
    )
