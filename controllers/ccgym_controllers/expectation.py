"""Constraints on expected values."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import ccgym


class Expectation(ccgym.ChanceController):
    """Keep the expected value of each row's or ellipsoid's left side less its bound at most `beta`.

    See docs/methods.md#expectation.
    """

    promise = "mean"
    assumes_gaussian = False
    handles_ellipsoids = True

    def __init__(self, scenario: ccgym.Scenario, *, beta: ArrayLike = 0.0, **options: Any) -> None:
        super().__init__(scenario, **options)
        self.beta = beta
        if not all(np.isfinite(rows.option("beta", beta)).all() for rows in self.groups):
            raise ccgym.InputError(f"beta: expected finite numbers but found {beta!r:.80}")

    def constrain(self, rows: ccgym.Rows) -> list[Any]:
        import cvxpy as cp

        betas = rows.option("beta", self.beta)
        conditions = [rows.mean <= betas[: len(rows)]] if len(rows) else []
        for ellipsoid, beta in zip(rows.ellipsoids, betas[len(rows) :]):
            spread = cp.sum_squares(ellipsoid.spread) if rows.noise_dimension else 0.0
            conditions.append(cp.sum_squares(ellipsoid.center) + spread <= ellipsoid.limit + beta / ellipsoid.bound)
        return conditions

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        if any(rows.count > len(rows) for rows in problem.groups):
            return problem.convex(self.constrain)
        return problem.tighten(0.0, -problem.per_row(self._row_betas))

    def _row_betas(self, rows: ccgym.Rows) -> np.ndarray:
        return rows.option("beta", self.beta)
