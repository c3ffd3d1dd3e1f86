"""The rows that one round of screening works on, scaled so that the solution is of order one, and an iterate.

Every inequality has a pair of a slack and a dual. Row i's pair is at i. A cone std <= s has two, with the slacks
s - std and s + std, and the duals (pi + xi) / 2 and (pi - xi) / 2: pi is the multiplier of s, and xi that of the std.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.kernels.blocks import put_row
from ccgym.solvers.kernels.compiling import allocating, compact
from ccgym.solvers.kernels.margins import call_margin
from ccgym.solvers.stagewise.preparation import Preparation
from ccgym.solvers.stagewise.recursions import ClosedLoop, StageMatrices


def _record(whole: str, real: str) -> np.dtype:
    return np.dtype([(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()], align=True)


# A field that ends in `_at` is the index of a pair, or -1 if there is none. `soft_at` is the pair of the slack by
# which a soft row may be exceeded. `unit` is the user's units in one of ours, and `share` is the whole budget where the
# row's fraction of it is a variable. The last line of each record belongs to the KKT system.
ROW = _record(
    "source block soft_at share_at budget is_hard margin",
    "sign offset unit fixed_std parameter share penalty tolerance "
    "value by_std by_share curve_std curve_share "
    "hessian share_hessian share_gain residual share_change",
)
# The rows along one direction, which the KKT system sees as one. A budget within a stage is such a block too.
BLOCK = _record(
    "stage first_row end_row cone cone_at budget",
    "hidden_std nominal_std mean std std_dual mean_dual "
    "lower upper pivot cross share_cross by_mean by_std bound_change",
)
# The risk that a group of rows shares. It has a block, or if it spans stages a place in the KKT system's border.
BUDGET = _record("at block border", "inverse_hessian residual")


class RowData(NamedTuple):
    """One problem of the batch, in the user's units."""

    offset: Array
    parameter: Array
    share: Array
    penalty: Array  # per unit of excess; infinite for a hard row
    tolerance: Array
    group: Array
    nominal_std: Array  # per direction
    linear: Array  # (N, m + n): half the cost's linear term; empty where the cost is |v|^2
    margin: int  # the address of a compiled margin, or 0 for parameter times std
    limits: int  # the rows that it is for. The rest stand for charges
    is_fixed: bool  # whether the stds are


class WorkingSet(NamedTuple):
    rows: Array
    blocks: Array  # by stage
    budgets: Array
    mean: StageMatrices  # with a row per block
    spread: StageMatrices  # with a row per cone
    noise: Array
    linear: Array
    first_block: Array  # per stage up to the last that has a row, and one more
    first_cone: Array
    cone_stage: Array
    pairs: int
    borders: int
    scale: float  # the user's v in one of ours
    nominal_cost: float  # of the random part under the LQR
    is_elastic: bool  # whether hard rows may be exceeded at a penalty


class Iterate(NamedTuple):
    """An iterate, or a step from one."""

    whole: Array  # the memory of the other three
    slack: Array
    dual: Array
    path: Array  # of the mean's (v, d)


class ReducedSystem(NamedTuple):
    """The KKT system with the rows eliminated. For changes s of the stds it minimises

        (|w|^2 + |E|^2 + s' hessian s) / 2 + the sum of s_j cross[j] . (w, d) - (right side) . (w, d, s)

    where w is the input of the mean's loop, and E that of the spread's.
    """

    mean: ClosedLoop
    spread: ClosedLoop
    first: Array  # per stage: its first cone
    hessian: Array  # per cone: against the cones of its stage
    cross: Array


@allocating
def new_iterate(p: WorkingSet) -> Iterate:
    stages, side = len(p.first_block) - 1, p.mean.step.shape[2]
    whole = np.zeros(2 * p.pairs + stages * side)
    return Iterate(whole, whole[: p.pairs], whole[p.pairs : 2 * p.pairs], whole[2 * p.pairs :].reshape(stages, side))


@compact
def margin_at(margin: int, std: float, share: float, parameter: float) -> tuple[float, ...]:
    if margin == 0:
        return parameter * std, parameter, 0.0, 0.0, 0.0
    return call_margin(margin, std, share, parameter)


@allocating
def _extent(s: Preparation, group: Array, active: Array) -> tuple[int, Array]:
    """The stages up to the last active row, and per group the one stage of its active rows: -1 if several."""
    stages, only = 0, np.zeros(len(group), np.int64)
    for k in range(len(s.noise)):
        for place in range(s.first_row[s.first[k]], s.first_row[s.first[k + 1]]):
            i = s.order[place]
            if active[i]:
                stages = k + 1
                if group[i] >= 0:
                    only[group[i]] = k + 1 if only[group[i]] in (0, k + 1) else -1
    return len(s.noise) if len(s.mean.root) else stages, only


@compact
def _describe_row(s: Preparation, data: RowData, i: int, scale: float, row: np.record) -> None:
    j = s.direction[i]
    row.unit = s.length[j] * scale
    if row.unit == 0:  # no input moves this row, but it takes a share
        row.unit = abs(data.offset[i]) + data.nominal_std[j] + data.tolerance[i]
    row.source = i
    row.sign = s.sign[i]
    row.margin = data.margin * (i < data.limits)
    row.offset = data.offset[i] / row.unit
    row.fixed_std = data.nominal_std[j]
    row.parameter = data.parameter[i]
    row.share = data.share[i]
    row.penalty = data.penalty[i] * row.unit / (2 * scale**2)
    row.is_hard = data.penalty[i] == np.inf
    row.tolerance = data.tolerance[i] / row.unit / 2
    row.soft_at = row.share_at = row.budget = -1


@allocating
def gather(s: Preparation, data: RowData, active: Array, scale: float, totals: Array, elastic: float) -> WorkingSet:
    """Of the active rows. With a finite `elastic`, hard rows are soft too, at that times the largest penalty."""
    stages, only = _extent(s, data.group, active)
    count = grouped = 0
    for i in range(len(active)):
        count += active[i]
        grouped += active[i] and data.group[i] >= 0
    most = min(count, len(s.length)) + 2 * grouped
    rows, blocks, budgets = np.zeros(count, ROW), np.zeros(most, BLOCK), np.zeros(grouped, BUDGET)
    mean_rows, cone_rows = np.zeros((most, s.mean.rows.shape[1])), np.zeros((most, s.spread.rows.shape[1]))
    first_block, first_cone = np.zeros(stages + 1, np.int64), np.zeros(stages + 1, np.int64)
    cone_stage, budget_of = np.zeros(count, np.int64), np.zeros(len(active), np.int64)  # the second counts from 1
    pairs, largest_penalty = count, 1.0
    row_count = block_count = cones = budget_count = borders = 0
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
                    largest_penalty = max(largest_penalty, row.penalty)
                if group >= 0:
                    if not budget_of[group]:
                        budgets[budget_count].at = pairs
                        budgets[budget_count].block = -1
                        budgets[budget_count].border = borders if only[group] < 0 else -1
                        borders += only[group] < 0
                        budget_count += 1
                        budget_of[group] = budget_count
                        pairs += 1
                    row.budget, row.share, row.share_at = budget_of[group] - 1, totals[group], pairs
                    local = row.budget if only[group] > 0 else -1
                    pairs += 1
                # A block is coupled to one budget of its stage at most, so a direction with two is taken twice.
                if not is_open or (local >= 0 and blocks[block_count - 1].budget not in (-1, local)):
                    block = blocks[block_count]
                    block.stage, block.first_row = k, row_count
                    block.cone = block.budget = -1
                    block.hidden_std = s.hidden_std[j] * shrink / scale
                    block.nominal_std = data.nominal_std[j] * shrink / scale
                    put_row(mean_rows, block_count, shrink, s.mean.rows, j)
                    block_count += 1
                    is_open = True
                block = blocks[block_count - 1]
                block.budget = max(block.budget, local)
                is_steered = shrink > 0 and k >= s.noise_free_stages and not data.is_fixed
                if block.cone < 0 and is_steered and (row.margin != 0 or row.parameter > 0):
                    block.cone, block.cone_at = cones, pairs
                    put_row(cone_rows, cones, shrink, s.spread.rows, j)
                    cone_stage[cones] = k
                    cones += 1
                    pairs += 2
                row.block = block_count - 1
                row_count += 1
                block.end_row = row_count
        for b in range(first_budget, budget_count):
            if budgets[b].border < 0:
                budgets[b].block = block_count
                blocks[block_count].stage = k
                blocks[block_count].cone = blocks[block_count].budget = -1
                block_count += 1
        first_block[k + 1], first_cone[k + 1] = block_count, cones
    for row in rows:
        if row.is_hard:
            row.penalty = elastic * largest_penalty
        if row.penalty < np.inf:
            row.soft_at = pairs
            pairs += 1
    linear = np.zeros(data.linear.shape)
    for k in range(len(linear)):
        put_row(linear, k, 1 / scale, data.linear, k)
    return WorkingSet(
        rows,
        blocks[:block_count],
        budgets[:budget_count],
        StageMatrices(s.mean.step, s.mean.root, mean_rows[:block_count]),
        StageMatrices(s.spread.step, s.spread.root[: 0 if data.is_fixed else stages], cone_rows[:cones]),
        s.noise,
        linear,
        first_block,
        first_cone,
        cone_stage[:cones],
        pairs,
        borders,
        scale,
        0.0 if data.is_fixed else s.nominal_cost / scale**2,
        elastic < np.inf,
    )


@compact
def bound_of(block: np.record, slack: Array) -> float:
    """The s of a block's cone, or 0 if it has none."""
    return (slack[block.cone_at] + slack[block.cone_at + 1]) / 2 if block.cone >= 0 else 0.0


@compact
def part_of(row: np.record, slack: Array) -> float:
    """The part of `row.share` that the row has."""
    return slack[row.share_at] if row.share_at >= 0 else 1.0


@compact
def left_side(row: np.record, block: np.record, std: float, part: float) -> tuple[float, ...]:
    """A row's left side if its cone has this std, and its first and second derivatives by that and by the part."""
    std = std * row.unit if block.cone >= 0 else row.fixed_std
    value, by_std, by_share, curve_std, curve_share = margin_at(row.margin, std, row.share * part, row.parameter)
    shrink = 1 / row.unit
    value = row.offset + row.sign * block.mean + value * shrink
    return value, by_std, by_share * row.share * shrink, curve_std * row.unit, curve_share * row.share**2 * shrink


@compact
def evaluate_row(row: np.record, block: np.record, slack: Array) -> None:
    row.value, row.by_std, row.by_share, row.curve_std, row.curve_share = left_side(
        row, block, bound_of(block, slack), part_of(row, slack)
    )
