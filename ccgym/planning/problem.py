"""A batch of horizon problems that differ in their start, and the ways to solve it."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccgym.model.linalg import Array, apply
from ccgym.planning.horizon import Horizon
from ccgym.planning.rows import Rows
from ccgym.planning.solution import Answer, Solution
from ccgym.solvers.forms import FAILED, INFEASIBLE, OPTIMAL, Margin, Margins

RELIEF_PRICE = 1e4  # how much more the rows count than the cost in a relaxed problem
INPUT_PRICE = 1e2  # and how much more again an input row counts


class Problem:
    """What `ChanceController.solve` is given. Arrays over rows may have a leading axis over the batch.

    Rows are those of the whole horizon, in the order of `Rows.index`.
    """

    def __init__(
        self,
        horizon: Horizon,
        t: int,
        paths: Array,
        seeds: Array,
        carried: Array,
        conic_only: bool,
        solves: Counter[str],
    ) -> None:
        self.t = t  # the time of the first step
        self.carried = carried  # what `ChanceController.carry` keeps, one row per problem
        self._horizon, self._paths, self._seeds, self._solves = horizon, paths, seeds, solves
        self._conic_only = conic_only or horizon.scenario.cost.function is not None
        self._offsets, self._tolerance, self._lost = horizon.geometry.offsets(paths)
        self._soft, self._is_relaxed, self._fixed = np.zeros(len(horizon.layout.labels), dtype=bool), False, False
        self._weights = self._feedback = np.zeros((len(paths), 0))

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, which: Array) -> "Problem":
        """The problems that a mask or an index array picks."""
        part = copy.copy(self)
        for name in ("carried", "_paths", "_seeds", "_lost", "_offsets", "_tolerance", "_weights", "_feedback"):
            setattr(part, name, getattr(self, name)[which])
        return part

    @property
    def groups(self) -> list[Rows]:
        return self._horizon.groups

    def per_row(self, function: Callable[[Rows], ArrayLike]) -> Array:
        """One array over all rows from a function of a group. It is remembered, so pass a method, not a lambda."""

        def collect() -> Array:
            values = np.zeros(self._horizon.layout.count)
            for rows in self.groups:
                if len(rows):
                    values[rows.index] = function(rows)
            values.flags.writeable = False
            return values

        return self._horizon.tables.get_or_make(function, collect)

    def sample(self, b: int, count: int) -> Array:
        """Draws of z from the scenario's noise for problem b. They depend on its seed and on t alone."""
        return self._horizon.uncertainty.sample(np.random.default_rng([int(self._seeds[b]), self.t]), count)

    def relaxed(self) -> "Problem":
        """These problems with a price on each row's excess in place of its bound, so that they have a plan."""
        return self if self._is_relaxed else self._with_soft(~self._soft)

    def with_feedback_of(self, solution: Solution) -> "Problem":
        """These problems with G fixed to the solution's, so that only d is optimised."""
        fixed = copy.copy(self)
        fixed._fixed, fixed._feedback = True, solution._V.copy()
        return fixed

    def unconstrained(self) -> Solution:
        """The cheapest policy, whatever the rows."""
        if self._horizon.scenario.cost.function is not None:
            return self.convex(None)
        self._solves["unconstrained"] += len(self)
        solution = self._blank()
        solution._status[np.isfinite(self._paths).all(axis=1)] = OPTIMAL
        return solution

    def tighten(self, factors: ArrayLike, offsets: ArrayLike = 0.0) -> Solution:
        """Keep mean + offset + factor std <= 0 for every row. Ellipsoids are not looked at."""
        factors = np.asarray(factors)
        if not 0 <= factors.min(initial=0.0) <= factors.max(initial=0.0) < np.inf:
            found = next(factor for factor in factors.flat if not 0 <= factor < np.inf)
            raise ValueError(f"a tightening factor must be finite and at least 0 to be convex, but found {found}")
        return self._solve_margins(self._margins(None, offsets, factors, 0.0, None), None)

    def smooth(
        self,
        margin: Margin,
        parameters: ArrayLike,
        shares: ArrayLike | None = None,
        constrain: Callable[[Rows], list[Any]] | None = None,
    ) -> Solution:
        """Keep mean + margin(std, share, parameter) <= 0 for every row, and whatever `constrain` adds.

        `margin` is a plain function of three floats that Numba can compile. It returns its value, its
        derivatives by std and by share, and its second derivatives by std and by share. It must be convex,
        rise with std and fall with share; unless the feedback is fixed, it must be the sum of a function of
        each. With `shares`, the shares are optimised too, and each group's keep the sum that they have here.
        """
        group = None if shares is None else self.per_row(_sharing_group).astype(np.int64)
        return self._solve_margins(
            self._margins(margin, 0.0, parameters, 1.0 if shares is None else shares, group), constrain
        )

    def convex(self, constrain: Callable[[Rows], list[Any]] | None) -> Solution:
        """Keep the cvxpy constraints that `constrain` returns for each group. They are compiled once."""
        from ccgym.planning import conic

        solution = self._blank()
        self._by_clarabel(solution, range(len(self)), lambda problem, b: conic.solve(problem, b, constrain))
        return solution

    def on_ball(self, radius: Callable[[Rows], float], constrain: Callable[[Rows], list[Any]]) -> Solution:
        """Keep each group's rows and ellipsoids for all z within its radius. `constrain` says so in cvxpy."""
        from ccgym.planning import ball

        return ball.solve(self, radius, constrain)

    def _margins(
        self, margin: Margin | None, offsets: ArrayLike, parameters: ArrayLike, shares: ArrayLike, group: Array | None
    ) -> Margins:
        count = self._horizon.layout.count
        table = np.empty((len(self), 4, count))
        table[:, 0], table[:, 1], table[:, 2] = self._offsets + offsets, parameters, shares
        table[:, 3] = self._weights[:, :count] if self._is_relaxed else np.inf
        return Margins(margin, table, np.full(count, -1, dtype=np.int64) if group is None else group)

    def _solve_margins(self, margins: Margins, constrain: Callable[[Rows], list[Any]] | None) -> Solution:
        if self._lost.any():
            solution, kept = self._blank(), ~self._lost
            if kept.any():
                solution.update(kept, self[kept]._solve_margins(margins._replace(table=margins.table[kept]), constrain))
            return solution
        fast = None
        if constrain is None and not self._conic_only:
            from ccgym.planning import batch

            fast = batch.solve(self, margins)
        solution = self._blank() if fast is None else fast
        if len(left := (solution._status == FAILED).nonzero()[0]):
            from ccgym.planning import tangents

            if constrain is None and not self._conic_only:
                self._solves["handed_over"] += len(left)

            def solve(problem: Problem, b: int) -> Answer:
                return tangents.solve(problem, b, margins, constrain)

            self._by_clarabel(solution, left, solve)
        return solution

    def _by_clarabel(
        self, solution: Solution, which: Sequence[int] | Array, solve: Callable[["Problem", int], Answer]
    ) -> None:
        for b in which:
            if self._lost[b]:
                continue
            answer = solve(self, b)
            if answer.status == FAILED and not self._is_relaxed and len(self._soft):
                # Near the edge Clarabel stalls instead of saying infeasible. The relaxed problem has an inside.
                relaxed, units = self.relaxed(), self._horizon.entry_units
                relaxed._weights[:] = 1e8 * self._horizon.policy_size**2 / units
                eased = solve(relaxed, b)
                if eased.status == OPTIMAL and np.any(eased.relief > 1e-6 * units):
                    answer = Answer(INFEASIBLE)
            self._solves[answer.solver] += 1
            solution._set(b, answer)

    def _without_back_off(self) -> "Problem":
        """The rows moved just outside their bounds, for problems that are feasible but have no inside."""
        edge, layout = copy.copy(self), self._horizon.layout
        edge._offsets = apply(layout.T, self._paths) - layout.b - self._tolerance / 4
        return edge

    def _with_soft(self, soft: Array) -> "Problem":
        """Price the excess of these entries, each in units of its scale, well above the cost."""
        horizon, relaxed = self._horizon, copy.copy(self)
        g, scale = horizon.geometry, horizon.geometry.relief_scale
        moved = g.effect > 0
        needed = (self._offsets + 3 * g.row_std)[:, moved] / g.effect[moved]
        size = needed.max(axis=1, initial=horizon.policy_size)  # of v and V
        effects = (horizon.effects / scale)[soft & (horizon.effects > 0)]
        price = RELIEF_PRICE * size / (np.median(effects) if len(effects) else 1.0)
        weights = price[:, None] * np.where(horizon.layout.on_input, INPUT_PRICE, 1.0) / scale
        relaxed._soft, relaxed._is_relaxed, relaxed._weights = soft, True, np.where(soft, weights, np.inf)
        return relaxed

    def _lqg_answer(self, b: int) -> Answer:
        blank = self[np.array([b])]._blank()
        return Answer(OPTIMAL, blank._v[0], blank._V[0], blank.relief[0], solver="unconstrained")

    def _blank(self) -> Solution:
        """LQG's policy for every problem, not yet marked as solved."""
        g, layout, count = self._horizon.geometry, self._horizon.layout, len(self)
        V = self._feedback.copy() if self._fixed else np.zeros((count, len(g.reach), g.width))
        relief, shares = np.zeros((count, len(layout.labels))), np.zeros((count, layout.count))
        return Solution(self, np.full(count, FAILED), np.zeros((count, len(g.reach))), V, relief, shares)


def _sharing_group(rows: Rows) -> int:
    return int(rows.index[0]) if len(rows) > 1 else -1
