"""The paper's stacked program, typed into cvxpy with none of the planner's code.

Tests use it as an independent solver, and benchmarks as the baseline.
"""

import cvxpy as cp
import numpy as np
from scipy import linalg, stats


class PaperProgram:
    """u = G w + d for white noise, one risk over the horizon or for each row, and limits on x(t+1) and u(t)."""

    def __init__(self, scenario):
        A, B, N = scenario.system.A, scenario.system.B, scenario.horizon
        n, m = B.shape
        powers = [np.linalg.matrix_power(A, k) for k in range(N + 1)]
        D = np.block([[powers[t - 1 - i] if i < t else 0 * A for i in range(N)] for t in range(N + 1)])
        root = np.kron(np.eye(N), scenario.noise.factor)
        self.scenario, self.x0, self.d = scenario, cp.Parameter(n), cp.Variable(N * m)
        G = cp.vstack(
            [np.zeros((m, N * n))]
            + [cp.hstack([cp.Variable((m, t * n)), np.zeros((m, (N - t) * n))]) for t in range(1, N)]
        )
        lifted_B = D @ np.kron(np.eye(N), B)
        drifted = D @ np.tile(scenario.system.offset[0], N)
        self.mean = cp.hstack([np.vstack(powers) @ self.x0 + drifted + lifted_B @ self.d, self.d])
        self.spread = cp.vstack([(lifted_B @ G + D) @ root, G @ root])
        weights, vectors = np.linalg.eigh(linalg.block_diag(*scenario.cost.Q, scenario.cost.terminal, *scenario.cost.R))
        half = (vectors[:, weights > 0] * np.sqrt(weights[weights > 0])).T
        self.objective = cp.Minimize(cp.sum_squares(half @ self.mean) + cp.sum_squares(half @ self.spread))

    def separation(self):
        s = self.scenario
        N, n, m = s.horizon, s.system.n, s.system.m
        T = np.zeros((N, len(s.limits), (N + 1) * n + N * m))
        for t in range(N):
            for i, limit in enumerate(s.limits):
                T[t, i, (t + 1) * n : (t + 2) * n] = limit.H[n + m : 2 * n + m]
                T[t, i, (N + 1) * n + t * m :][:m] = limit.H[n : n + m]
        T, y = T.reshape(-1, T.shape[2]), np.tile([limit.bound for limit in s.limits], N)
        factor = stats.norm.isf(s.budgets[0].risk / (len(y) if s.budgets[0].per == "horizon" else 1))
        rows = T @ self.mean - y + factor * cp.norm(T @ self.spread, axis=1)
        self.problem = cp.Problem(self.objective, [rows <= 0])
        return self

    def lmi(self):
        (limit,) = self.scenario.limits
        half = limit.H[:, : self.mean.size] / np.sqrt(limit.bound)
        size, width = len(half), self.spread.shape[1]
        xi = cp.reshape(half @ self.mean, (size, 1), order="C")
        S = np.sqrt(stats.chi2.isf(self.scenario.budgets[0].risk, width)) * half @ self.spread
        price = cp.Variable((1, 1))
        matrix = cp.bmat(
            [
                [1 - price, np.zeros((1, width)), xi.T],
                [np.zeros((width, 1)), price[0, 0] * np.eye(width), S.T],
                [xi, S, np.eye(size)],
            ]
        )
        self.problem = cp.Problem(self.objective, [matrix >> 0])
        return self

    def cost(self, x):
        self.x0.value = x
        return self.problem.solve(solver="CLARABEL", max_threads=1)
