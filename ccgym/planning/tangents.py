"""Margin conditions on the conic path: the rows that matter, each held by tangents of its margin."""

from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

from ccgym.model.linalg import Array
from ccgym.planning import conic
from ccgym.planning.solution import Answer
from ccgym.planning.symbols import Symbols
from ccgym.solvers.forms import FAILED, OPTIMAL, Margins

if TYPE_CHECKING:
    from ccgym.planning.problem import Problem

SLOTS = 24  # tangents kept per row and argument; the oldest gives way
ROUNDS = 80
# Clarabel meets tiny shares only to its absolute tolerance, so this much of a budget is kept to top them up.
RESERVE = 6e-8


class TangentProgram(conic.Program):
    """mean + max of lines in std + max of lines in share <= 0, for the active rows."""

    def __init__(self, symbols: Symbols, rows: Array, margins: Margins, constrain: conic.Constrain | None) -> None:
        self.rows, self.unit = rows, symbols.relief_unit[rows]
        conditions, self.shared = conic.conditions_of(constrain, symbols), margins.group[rows] >= 0
        self.slots = 1 if margins.function is None else SLOTS
        self.slopes = [cp.Parameter((max(len(rows), 1), self.slots)) for _ in range(2)]
        self.levels = [cp.Parameter(slope.shape) for slope in self.slopes]
        if len(rows):
            std, self.share = cp.Variable((len(rows), 1)), cp.Variable((len(rows), 1), nonneg=True)
            room, ones = -symbols.mean(rows)[:, None] / self.unit[:, None], np.ones((1, self.slots))
            conditions.append(symbols.std(rows) / self.unit <= std[:, 0])
            if self.shared.any():
                used = cp.Variable((len(rows), 1))
                room = room - used
                conditions.append(cp.multiply(self.slopes[1], self.share @ ones) + self.levels[1] <= used @ ones)
                member = margins.group[rows] == np.unique(margins.group[rows][self.shared])[:, None]
                conditions += [member @ self.share <= 1 - RESERVE, self.share <= 1]
            conditions.append(cp.multiply(self.slopes[0], std @ ones) + self.levels[0] <= room @ ones)
        if constrain is None:
            self.allowed_miss = 1e-4  # `solve` checks the true rows itself
        super().__init__(symbols, conditions)

    def draw(self, margins: Margins, b: int, points: list[tuple[Array, Array]]) -> None:
        """Set the tangents at these (std, share) of all rows. A margin is a sum of a function of each."""
        rows, unit, budget = self.rows, self.unit, margins.budget(b)[self.rows]
        if not len(rows):
            return
        base_std, base_share = points[0]
        base, lines = margins.evaluate(b, base_std, base_share, rows)[0], []
        for std, share in points[-self.slots :]:
            value, by_std, _ = margins.evaluate(b, std, base_share, rows)
            line = [by_std, (value - by_std * std[rows]) / unit, 0 * unit, 0 * unit]
            if self.shared.any():
                value, _, by_share = margins.evaluate(b, base_std, share, rows)
                by_share = by_share * self.shared
                line[2:] = by_share * budget / unit, (value - base - by_share * share[rows]) / unit
            lines.append(line)
        table = np.array(lines)[np.arange(self.slots) % len(lines)].transpose(1, 2, 0)
        self.slopes[0].value, self.levels[0].value, self.slopes[1].value, self.levels[1].value = table


def solve(problem: "Problem", b: int, margins: Margins, constrain: conic.Constrain | None) -> Answer:
    horizon, offset, tolerance = problem._horizon, margins.offset[b], problem._tolerance[b]
    g, layout, shared = horizon.geometry, horizon.layout, margins.group >= 0
    numbers, answer = layout.numbers[: layout.count], problem._lqg_answer(b)
    std, share = g.stds(answer.V)[layout.direction], margins.share[b]
    excess = offset + margins.evaluate(b, std, share)[0]
    sampled_cost = horizon.scenario.cost.function is not None
    if np.all(excess <= tolerance) and constrain is None and not sampled_cost:
        return answer._replace(shares=share)

    spare = np.where(shared, RESERVE / 2 * share, share)
    excess = offset + margins.evaluate(b, std, spare)[0]
    active, points = np.full(layout.count, sampled_cost), [(std, share)]  # that cost may be unbounded otherwise
    further, worst = np.zeros(layout.count), np.inf
    for _ in range(ROUNDS):
        # A limit joins at all its steps and on both sides, so that few sets of rows are ever compiled.
        active |= np.isin(layout.direction, layout.direction[np.isin(numbers, numbers[excess > tolerance])])
        rows = np.flatnonzero(active)
        key = (rows.tobytes(), margins.function is None, margins.group.tobytes(), constrain)
        program = conic.compiled(problem, key, lambda s, rows=rows: TangentProgram(s, rows, margins, constrain))  # type: ignore[misc]
        program.draw(margins, b, points)
        answer = program.solve(problem, b, offset + further)
        if answer.status != OPTIMAL:
            return answer
        std, share = g.stds(answer.V)[layout.direction], spare.copy()
        if program.shared.any():
            share[rows] += program.shared * np.maximum(program.share.value[:, 0], 0) * margins.budget(b)[rows]
        excess = offset + g.row_F @ answer.v + margins.evaluate(b, std, share)[0]
        relief = answer.relief[: layout.count]
        over = excess - relief - (tolerance + 2e-7 * (std + relief))
        if over.max(initial=0.0) <= 0:
            return answer._replace(shares=share)
        before, worst = worst, np.max(over / horizon.entry_units[: layout.count])
        if margins.function is None or 0.8 * before < worst < 1e-6:  # what is left is Clarabel's tolerance
            further += np.where(active & (over > 0), 1.5 * over, 0.0)
        points.append((std, np.maximum(share, points[-1][1] / 30)))  # steep tangents are neared step by step
    return Answer(FAILED, reason="Clarabel's answer does not keep the rows to their tolerance")
