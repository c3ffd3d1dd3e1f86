"""The exact joint chance constraint, for a fixed feedback."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

import ccgym
from ccgym_controllers.allocation import Allocation, exact_margin
from ccgym_controllers.per_row import even_shares, usual_std

ROUNDS = 12  # each costs an estimate and a solve, and the weights are damped to settle well before
STILL = 1e-6  # of a row's usual std: less is a solver's zero
NEGLIGIBLE = 1e-5  # of the risk: what the rows that are left out of the estimate may use between them
LEAST_WEIGHT = 0.02  # a row that nearly always breaks along with others must still cost something
LEAST_BUDGET = 0.1  # of the risk, so that a poor first estimate leaves a problem to solve
SMALL_GAIN = 0.01  # of the cost above LQG's, below which another round is not worth its time
TIE = 1e-9  # in stds: rows this near each other's bounds are copies
CLOSE = 0.004  # the search ends within this fraction below the risk
EDGE = 1e-12  # a point on the edge of the unit cube would be an infinite normal one


class Joint(Allocation):
    """Keep the probability that any row of a group breaks at its risk, without Boole's inequality.

    See docs/methods.md#joint.
    """

    def __init__(self, scenario: ccgym.Scenario, *, samples: int = 1024, seed: int = 0, **options: Any) -> None:
        super().__init__(scenario, **options)
        if samples not in [2**k for k in range(4, 17)] or not isinstance(seed, int) or seed < 0:
            raise ccgym.InputError(
                f"expected a power of 2 from 16 to 65536 samples and a seed from 0 but found {samples!r}, {seed!r}"
            )
        self.samples, self.seed = int(samples), seed

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        best = super().solve(problem)
        if all(len(rows) == 1 for rows in problem.groups):
            return best
        for b in self.improvable(problem, best):
            self._refine(problem[np.array([b])], best, b)
        return best

    def _refine(self, problem: ccgym.Problem, best: ccgym.Solution, b: int) -> None:
        guide = best[np.array([b])] if best.solved[b] else super().solve(problem.relaxed())
        if not guide.solved[0]:
            return
        problem, noise, std = problem.with_feedback_of(guide), guide.noise(0), guide.std[0]
        random = std > STILL * problem.per_row(usual_std)
        weights, shares, cheapest = np.ones(len(std)), problem.per_row(even_shares).copy(), best.objective[b]
        is_plan = False
        for turn in range(ROUNDS):
            levels, used = (guide.relief[0] - guide.mean[0]) / np.where(random, std, 1.0), []
            for rows in problem.groups:
                i = rows.index[random[rows.index] & (ndtr(-levels[rows.index]) > NEGLIGIBLE * rows.risk / len(rows))]
                union, alone = self._estimate(noise[i] / std[i, None], levels[i])
                union += NEGLIGIBLE * rows.risk  # for the rows left out
                damping = max(turn - 1, 1)
                weights[i] += (np.maximum(alone, LEAST_WEIGHT) - weights[i]) / damping
                budget = rows.risk * (1 - CLOSE / 2) - union + weights[i] @ ndtr(-levels[i])
                shares[rows.index] = max(budget, LEAST_BUDGET * rows.risk) / len(rows)
                used.append(union / rows.risk)
            if is_plan and max(used) <= 1:
                gain, cheapest = cheapest - guide.objective[0], min(cheapest, guide.objective[0])
                best.update(np.array([b]), guide, np.array([gain > 0]))
                if cheapest == 0 or (max(used) > 1 - CLOSE and gain < SMALL_GAIN * abs(cheapest)):
                    return
            guide = problem.smooth(exact_margin, weights, shares)
            if not (is_plan := guide.solved[0]):
                guide = problem.relaxed().smooth(exact_margin, weights, shares)
                if not guide.solved[0]:
                    return

    def _estimate(self, directions: np.ndarray, levels: np.ndarray) -> tuple[float, np.ndarray]:
        """P(any direction . z > its level), and for each row P(no other breaks | it is on its bound).

        The union is the sum over rows of P(row breaks) E[1 / number broken | it breaks]. That keeps its
        relative error small however rare a violation is.
        """
        if len(levels) < 2:
            return float(np.sum(ndtr(-levels))), np.ones(len(levels))
        correlation, tails = directions @ directions.T, ndtr(-levels)
        values, vectors = np.linalg.eigh(correlation)
        uniform, normal = _points(len(levels), self.samples, self.seed)
        draws = (vectors * np.sqrt(values.clip(0))) @ vectors.T @ normal
        union, alone = 0.0, np.zeros(len(levels))
        for i in range(len(levels)):
            on_bound = draws + np.outer(correlation[i], levels[i] - draws[i]) - levels[:, None]
            beyond = on_bound + np.outer(correlation[i], -ndtri(uniform * tails[i]) - levels[i])
            union += tails[i] * np.mean(1 / np.maximum(np.sum(beyond > -TIE, axis=0), 1))
            ties = np.sum(np.abs(on_bound) <= TIE, axis=0)  # the row itself, and any copy of it
            alone[i] = np.mean(np.all(on_bound <= TIE, axis=0) / np.maximum(ties, 1))
        return union, alone


@cache
def _points(dimension: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.stats import qmc

    points = qmc.Sobol(dimension + 1, rng=seed).random(count).T.clip(EDGE, 1 - EDGE)
    return points[0], ndtri(points[1:])
