"""A batch of horizon problems that differ in their start, as a controller plugin sees it."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ccgym.control.prepared import Prepared
from ccgym.control.rows import Constrain, Rows, conditions_of
from ccgym.control.solution import Solution
from ccgym.model.linalg import Array
from ccgym.solvers import routing
from ccgym.solvers.batch import Batch
from ccgym.solvers.problem import Conditions, Margin, Margins

Result = TypeVar("Result")


class Problem:
    """What `ChanceController.solve` is given. Arrays over rows may have a leading axis over the batch.

    Rows are those of the whole horizon, in the order of `Rows.index`.
    """

    def __init__(self, batch: Batch, t: int, seeds: Array, carried: Array, prepared: Prepared) -> None:
        self.batch = batch  # the solvers' record; not public
        self.t = t  # the time of the first step
        self.carried = carried  # what `ChanceController.carry` keeps, one row per problem
        self._seeds = seeds
        self.prepared = prepared  # what the planner keeps; not public

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, which: Array) -> "Problem":
        """The problems that a mask or an index array picks."""
        return Problem(self.batch.part(which), self.t, self._seeds[which], self.carried[which], self.prepared)

    def with_batch(self, batch: Batch) -> "Problem":
        """The same episodes' problems, changed. Not public."""
        return Problem(batch, self.t, self._seeds, self.carried, self.prepared)

    @property
    def groups(self) -> list[Rows]:
        return self.prepared.groups

    @property
    def pinned(self) -> Array:
        """Per row: whether an equal bound on the other side leaves it no room for any spread."""
        return self.batch.time_data.bounds.width == 0

    def per_row(self, function: Callable[[Rows], ArrayLike]) -> Array:
        """One array over all rows from a function of a group. It is remembered, so pass a method, not a lambda."""

        def collect() -> Array:
            values = np.zeros(self.batch.horizon.layout.count)
            for rows in self.groups:
                if len(rows):
                    values[rows.index] = function(rows)
            values.flags.writeable = False
            return values

        return self.prepared.watch.around(function, lambda: self.prepared.row_values.get_or_make(function, collect))

    def sample(self, b: int, count: int) -> Array:
        """Draws of z from the scenario's noise for problem b. They depend on its seed and on t alone."""
        self.batch.require_dense()
        rng = np.random.default_rng([int(self._seeds[b]), self.t])
        return self.batch.horizon.uncertainty.sample(rng, count)

    def relaxed(self) -> "Problem":
        """These problems with a penalty on each row's excess in place of its bound, so that they have a plan."""
        return self if self.batch.is_relaxed else self.with_batch(self.batch.relaxed(~self.batch.soft))

    def with_feedback_of(self, solution: Solution) -> "Problem":
        """These problems with G fixed to the solution's, so that only d is optimised."""
        feedback = solution.policies.feedback.part(np.arange(len(solution.solved)))
        return self.with_batch(self.batch.with_feedback(feedback))

    def unconstrained(self) -> Solution:
        """The cheapest policy, whatever the rows."""
        return Solution(routing.solve_unconstrained(self.batch))

    def tighten(self, factors: ArrayLike, offsets: ArrayLike = 0.0) -> Solution:
        """Keep mean + offset + factor std <= 0 for every row. Ellipsoids are not looked at."""
        factors = np.asarray(factors)
        if not 0 <= factors.min(initial=0.0) <= factors.max(initial=0.0) < np.inf:
            found = next(factor for factor in factors.flat if not 0 <= factor < np.inf)
            raise ValueError(f"a tightening factor must be finite and at least 0 to be convex, but found {found}")
        return Solution(routing.solve_margins(self.batch, self.batch.margins(None, offsets, factors, 0.0)))

    def smooth(
        self,
        margin: Margin,
        parameters: ArrayLike,
        shares: ArrayLike | None = None,
        constrain: Constrain | None = None,
    ) -> Solution:
        """Keep mean + margin(std, share, parameter) <= 0 for every row, and whatever `constrain` adds.

        `margin` is a plain function of three floats that Numba can compile. It returns its value, its
        derivatives by std and by share, and its second derivatives by std and by share. It must be convex,
        rise with std and fall with share; unless the feedback is fixed, it must be the sum of a function of
        each. With `shares`, the shares are optimised too, and each group's keep the sum that they have here.
        """
        margins: Margins = self.batch.margins(margin, 0.0, parameters, 1.0 if shares is None else shares)
        if shares is not None:
            margins = margins._replace(group=self.per_row(_sharing_group).astype(np.int64))
        return Solution(self._under(constrain, partial(routing.solve_margins, self.batch, margins)))

    def convex(self, constrain: Constrain | None) -> Solution:
        """Keep the cvxpy constraints that `constrain` returns for each group. They are compiled once."""
        return Solution(self._under(constrain, partial(routing.solve_convex, self.batch)))

    def on_ball(self, radius: Callable[[Rows], float], constrain: Constrain) -> Solution:
        """Keep each group's rows and ellipsoids for all z within its radius. `constrain` says so in cvxpy."""
        layout = self.batch.horizon.layout
        solution = self.tighten(self.per_row(radius))
        if layout.ellipsoids:
            from ccgym.solvers.ball import keep_ellipsoids

            radii = np.zeros(layout.entries)
            for group, rows in zip(layout.groups, self.groups):
                radii[group.entries] = radius(rows)
            self._under(constrain, partial(keep_ellipsoids, solution.policies, radii))
        return solution

    def _under(self, constrain: Constrain | None, solve: Callable[[Conditions | None], Result]) -> Result:
        return self.prepared.watch.around(constrain, lambda: solve(conditions_of(constrain, self.prepared.risk)))


def _sharing_group(rows: Rows) -> int:
    return int(rows.index[0]) if len(rows) > 1 else -1
