"""The policies that answer a batch of problems, as a controller plugin sees them."""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.policies import Policies


class Solution:
    """One policy per problem of a batch. Where `solved` is False, the other entries mean nothing."""

    def __init__(self, policies: Policies) -> None:
        self.policies = policies  # the solvers' record; not public
        self.relief = policies.slack  # how far each row, and then each ellipsoid, is exceeded at its penalty
        self.shares = policies.shares  # each row's share of the risk, after `Problem.smooth`

    def __getitem__(self, which: Array) -> "Solution":
        """The solution of `problem[which]`."""
        return Solution(self.policies.part(which))

    @property
    def solved(self) -> Array:
        return self.policies.solved

    @property
    def objective(self) -> Array:
        """What was minimised, up to a constant: for comparing solutions. Infinite where not solved."""
        policies, batch = self.policies, self.policies.batch
        stages, solved = batch.horizon.stages, self.solved
        if stages.function is None:
            total = policies.mean_cost + policies.feedback.cost
        else:
            total = np.zeros(len(solved))
            for b in np.flatnonzero(solved).tolist():
                total[b] = policies.expected_cost(b, 0, stages.samples)
        if batch.has_penalties:
            total += np.sum(np.where(batch.soft, batch.penalties, 0.0) * self.relief, axis=1)
        return np.where(solved, total, np.inf)

    @property
    def mean(self) -> Array:
        """(problems, rows), in the user's units; at most zero inside the bound."""
        return self.policies.row_means()

    @property
    def std(self) -> Array:
        return self.policies.feedback.std[:, self.policies.batch.horizon.layout.direction]

    def noise(self, b: int) -> Array:
        """(rows, noise dimension): the rows of problem b are mean[b] + noise(b) z."""
        self.policies.batch.require_dense()
        horizon = self.policies.batch.horizon
        lifting, layout = horizon.lifting, horizon.layout
        P = lifting.P.copy()
        P[:, : lifting.width] += lifting.F @ self.policies.dense_feedback(b)
        return layout.sign[:, None] * P[layout.direction]

    def update(self, which: Array, other: "Solution", where: Array | None = None) -> None:
        """Take over the solution of `problem[which]`: all of it, or where the mask `where` says."""
        self.policies.update(which, other.policies, where)
