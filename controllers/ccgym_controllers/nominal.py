"""Certainty-equivalent MPC."""

from typing import Any

import ccgym


class Nominal(ccgym.ChanceController):
    """Keep the constraints on the mean trajectory, as if there were no noise.

    See docs/methods.md#nominal.
    """

    promise = "none"
    assumes_gaussian = False
    handles_ellipsoids = True

    def radius(self, rows: ccgym.Rows) -> float:
        return 0.0

    def constrain(self, rows: ccgym.Rows) -> list[Any]:
        import cvxpy as cp

        conditions = [cp.sum_squares(ellipsoid.center) <= ellipsoid.limit for ellipsoid in rows.ellipsoids]
        return conditions + ([rows.mean <= 0] if len(rows) else [])

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        return problem.on_ball(self.radius, self.constrain)
