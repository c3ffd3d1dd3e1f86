"""Margin conditions on the conic path: the rows that matter, each held by tangents of its margin."""

from functools import partial

import cvxpy as cp
import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.conic.program import ConicProgram, Task, compiled
from ccgym.solvers.conic.symbols import Symbols
from ccgym.solvers.policies import DenseAnswer
from ccgym.solvers.problem import FAILED, OPTIMAL, Conditions, Margins

SLOTS = 24  # tangents kept per row and argument; the oldest gives way
ROUNDS = 80  # of tangents, after which the solve is reported as failed
# Clarabel meets tiny shares only to its absolute tolerance, so this much of a budget is kept to top them up.
RESERVE = 6e-8
UNCHECKED_MISS = 1e-4  # how far a stalled answer may be off where `solve` checks the true rows itself
CLARABEL_MISS = 2e-7  # of a row's std and slack: what is left of an excess when the tangents have converged
PINNED_MISS = 2e-9  # in a row's units: twice Clarabel's tolerance
# A worst excess, in rows' units, that is this small and falls by less than this factor is Clarabel's tolerance.
SMALL_EXCESS, STAGNANT = 1e-6, 0.8
OVERSHOOT = 1.5  # such a row is then moved in by this many times what Clarabel missed it by
STEEPEST_STEP = 30.0  # a tangent's share falls by at most this factor a round, since small shares have steep tangents


class TangentProgram(ConicProgram):
    """mean + max of lines in std + max of lines in share <= 0, for the active rows."""

    def __init__(self, symbols: Symbols, rows: Array, margins: Margins, beside: Conditions | None) -> None:
        self.rows = rows
        self.unit = symbols.slack_unit[rows]
        self.shared = margins.group[rows] >= 0
        conditions = beside.state(symbols) if beside else []
        self.slots = 1 if margins.function is None else SLOTS
        self.slopes = [cp.Parameter((max(len(rows), 1), self.slots)) for _ in range(2)]
        self.levels = [cp.Parameter(slope.shape) for slope in self.slopes]
        if len(rows):
            std, self.share = cp.Variable((len(rows), 1)), cp.Variable((len(rows), 1), nonneg=True)
            room, ones = -symbols.mean(rows)[:, None] / self.unit[:, None], np.ones((1, self.slots))
            conditions.append(symbols.spreads.exact_std(symbols.layout.direction[rows]) / self.unit <= std[:, 0])
            if self.shared.any():
                used = cp.Variable((len(rows), 1))
                room = room - used
                conditions.append(cp.multiply(self.slopes[1], self.share @ ones) + self.levels[1] <= used @ ones)
                member = margins.group[rows] == np.unique(margins.group[rows][self.shared])[:, None]
                conditions += [member @ self.share <= 1 - RESERVE, self.share <= 1]
            conditions.append(cp.multiply(self.slopes[0], std @ ones) + self.levels[0] <= room @ ones)
        if beside is None:
            self.allowed_miss = UNCHECKED_MISS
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

    def drawn(self, margins: Margins, b: int, std: Array, share: Array) -> Array:
        """The active rows' margins as their tangents have them."""
        rows = self.rows
        parts = np.divide(share[rows], margins.budget(b)[rows], out=np.zeros(len(rows)), where=self.shared)
        lines = zip((std[rows] / self.unit, parts), self.slopes, self.levels)
        return self.unit * sum((slope.value * at[:, None] + level.value).max(axis=1) for at, slope, level in lines)


def solve(task: Task, margins: Margins, beside: Conditions | None) -> DenseAnswer:
    horizon, b = task.batch.horizon, task.b
    lifting, layout = horizon.lifting, horizon.layout
    offset, tolerance = margins.offset[b], task.batch.tolerance[b]
    V = np.zeros(lifting.causal.shape) if task.fixed_V is None else task.fixed_V
    std, share = lifting.stds(V)[layout.direction], margins.share[b]
    holds = np.all(offset + margins.evaluate(b, std, share)[0] <= tolerance)
    if holds and beside is None and horizon.nominal_is_optimum:
        return DenseAnswer(OPTIMAL, np.zeros(len(V)), V, np.zeros(layout.entries), share, "unconstrained")

    spare = np.where(margins.group >= 0, RESERVE / 2 * share, share)
    excess = offset + margins.evaluate(b, std, spare)[0]
    numbers = layout.numbers[: layout.count]
    active = np.full(layout.count, not horizon.nominal_is_optimum)  # the rows may be all that bounds such a cost
    points = [(std, share)]
    # A row between equal bounds has no room to be moved in, so it may be missed by what Clarabel does.
    is_pinned = task.batch.time_data.bounds.width == 0
    pinned_miss = PINNED_MISS * horizon.entry_units[: layout.count] * is_pinned
    further, worst = np.zeros(layout.count), np.inf
    for _ in range(ROUNDS):
        # A limit joins at all its steps and on both sides, so that few sets of rows are ever compiled.
        active |= np.isin(layout.direction, layout.direction[np.isin(numbers, numbers[excess > tolerance])])
        rows = np.flatnonzero(active)
        key = (rows.tobytes(), margins.function is None, margins.group.tobytes(), beside and beside.key)
        program = compiled(task, key, partial(TangentProgram, rows=rows, margins=margins, beside=beside))
        program.draw(margins, b, points)
        answer = program.solve(task, offset + further)
        if answer.status != OPTIMAL:
            return answer
        std, share = lifting.stds(answer.V)[layout.direction], spare.copy()
        if program.shared.any():
            share[rows] += program.shared * np.maximum(program.share.value[:, 0], 0) * margins.budget(b)[rows]
        margin = margins.evaluate(b, std, share)[0]
        excess = offset + lifting.row_G @ answer.v + margin
        if task.dropped:
            excess[horizon.uncontrollable_rows] = -np.inf
        slack = answer.slack[: layout.count]
        over = excess - slack - (tolerance + pinned_miss + CLARABEL_MISS * (std + slack))
        if over.max(initial=0.0) <= 0:
            return answer._replace(shares=share)
        before, worst = worst, np.max(over / horizon.entry_units[: layout.count])
        if len(rows) and (margins.function is None or worst > STAGNANT * before):
            undrawn = margin[rows] - program.drawn(margins, b, std, share)  # the next tangent mends this at no cost
            missed = np.maximum(over[rows] - undrawn, 0.0)
            if margins.function is None or worst < SMALL_EXCESS:
                further[rows] += OVERSHOOT * missed
            elif np.any(missed > SMALL_EXCESS * program.unit):
                task = task._replace(is_exacting=True)
        points.append((std, np.maximum(share, points[-1][1] / STEEPEST_STEP)))
    return DenseAnswer(FAILED, reason="Clarabel's answer does not keep the rows to their tolerance")
