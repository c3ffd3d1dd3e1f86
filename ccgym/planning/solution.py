"""The policies that answer a batch of problems."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccgym.model.cost import trace_function
from ccgym.model.linalg import Array, apply
from ccgym.solvers.forms import OPTIMAL

if TYPE_CHECKING:
    from ccgym.planning.problem import Problem

NOTHING = np.zeros(0)


class Answer(NamedTuple):
    """What a solver says of one problem."""

    status: int
    v: Array = NOTHING
    V: Array = NOTHING
    relief: Array = NOTHING
    shares: Array = NOTHING
    solver: str = "clarabel"
    reason: str = ""


class Solution:
    """One policy per problem of a batch. Where `solved` is False, the other entries mean nothing."""

    def __init__(self, problem: "Problem", status: Array, v: Array, V: Array, relief: Array, shares: Array) -> None:
        self._problem, self._status, self._v, self._V = problem, status, v, V
        self._reasons: dict[int, str] = {}
        self.relief = relief  # how far a relaxed problem gave up each row, and then each ellipsoid
        self.shares = shares  # each row's share of the risk, after `Problem.smooth`

    def __getitem__(self, which: Array) -> "Solution":
        """The solution of `problem[which]`."""
        parts = (self._status, self._v, self._V, self.relief, self.shares)
        return Solution(self._problem[which], *(part[which] for part in parts))

    @property
    def solved(self) -> Array:
        return self._status == OPTIMAL

    @property
    def objective(self) -> Array:
        """What was minimised, up to a constant: for comparing solutions. Infinite where not solved."""
        problem = self._problem
        if problem._horizon.scenario.cost.function is None:
            total = np.sum(self._v**2, axis=1) + np.sum(np.sum(self._V**2, axis=2), axis=1)
        else:
            count = problem._horizon.scenario.cost.samples
            total = np.array([self._cost(b, 0, count) if ok else 0.0 for b, ok in enumerate(self.solved)])
        if problem._is_relaxed:
            total += np.sum(np.where(problem._soft, problem._weights, 0.0) * self.relief, axis=1)
        return np.where(self.solved, total, np.inf)

    @property
    def mean(self) -> Array:
        """(problems, rows), in the user's units; at most zero inside the bound."""
        layout = self._problem._horizon.layout
        return apply(layout.T, self._paths()) - layout.b

    @property
    def std(self) -> Array:
        horizon = self._problem._horizon
        return horizon.geometry.stds(self._V)[:, horizon.layout.direction]

    def noise(self, b: int) -> Array:
        """(rows, noise dimension): the rows of problem b are mean[b] + noise(b) z."""
        g, layout = self._problem._horizon.geometry, self._problem._horizon.layout
        P = g.P.copy()
        P[:, : g.width] += g.F @ self._V[b]
        return layout.sign[:, None] * P[layout.direction]

    def update(self, which: Array, other: "Solution", where: Array | None = None) -> None:
        """Take over the solution of `problem[which]`: all of it, or where the mask `where` says."""
        source = np.arange(len(other._status)) if where is None else np.flatnonzero(where)
        target = np.arange(len(self._status))[which][source]
        for name in ("_status", "_v", "_V", "relief", "shares"):
            getattr(self, name)[target] = getattr(other, name)[source]
        self._reasons.update(
            {b: other._reasons[k] for b, k in zip(target.tolist(), source.tolist()) if k in other._reasons}
        )

    def _set(self, b: int, answer: Answer) -> None:
        self._status[b], self._reasons[b] = answer.status, answer.reason
        if answer.status == OPTIMAL:
            self._v[b], self._V[b], self.relief[b] = answer.v, answer.V, answer.relief
            if len(answer.shares):
                self.shares[b] = answer.shares

    def _paths(self) -> Array:
        return self._problem._paths + apply(self._problem._horizon.to_path, self._v)

    def _spread(self, b: int) -> Array:
        horizon = self._problem._horizon
        spread = horizon.spread.copy()
        spread[:, : horizon.geometry.width] += horizon.to_path @ self._V[b]
        return spread

    def _cost(self, b: int, seed: int, samples: int) -> float:
        """The expected cost, from the window vector itself. A function cost is averaged over samples."""
        horizon, path, spread = self._problem._horizon, self._paths()[b], self._spread(b)
        error, M = path - horizon.reference(self._problem.t), horizon.lifting.cost_matrix
        total, scenario, layout = (error @ M @ error + np.sum(spread * (M @ spread)), horizon.scenario, horizon.layout)
        if scenario.cost.function is not None:
            x, u, expression = trace_function(scenario.cost.function, scenario.horizon, *scenario.system.B.shape)
            for window in path + horizon.uncertainty.balanced_sample(seed, samples) @ spread.T:
                x.value, u.value = (window[layout.states].reshape(x.shape), window[layout.inputs].reshape(u.shape))
                total += expression.value / samples
        return float(total)
