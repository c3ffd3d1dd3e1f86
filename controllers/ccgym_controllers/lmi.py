"""The S-procedure: every constraint held on a ball of noise."""

from typing import Any

import numpy as np
from scipy.special import chdtri

import ccgym


class LMI(ccgym.ChanceController):
    """Keep rows and ellipsoids for all noise in the ball that has probability 1 - risk.

    See docs/methods.md#lmi.
    """

    handles_ellipsoids = True

    def radius(self, rows: ccgym.Rows) -> float:
        return np.sqrt(chdtri(rows.noise_dimension, rows.risk)) if rows.noise_dimension else 0.0

    def constrain(self, rows: ccgym.Rows) -> list[Any]:
        import cvxpy as cp

        radius, width = self.radius(rows), rows.noise_dimension
        conditions = [rows.mean + radius * rows.std <= 0] if len(rows) else []
        for ellipsoid in rows.ellipsoids:
            if not width:
                conditions.append(cp.sum_squares(ellipsoid.center) <= ellipsoid.limit)
                continue
            xi, S, multiplier = ellipsoid.center[:, None], radius * ellipsoid.spread, cp.Variable()
            matrix = [
                [(ellipsoid.limit - multiplier) * np.ones((1, 1)), np.zeros((1, width)), xi.T],
                [np.zeros((width, 1)), multiplier * np.eye(width), S.T],
                [xi, S, np.eye(xi.size)],
            ]
            conditions.append(cp.bmat(matrix) >> 0)
        return conditions

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        return problem.on_ball(self.radius, self.constrain)
