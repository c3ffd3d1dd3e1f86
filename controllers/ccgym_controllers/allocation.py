"""Constraint separation with the split of the risk optimised."""

from typing import Any

import numpy as np
from scipy.special import ndtri

import ccgym
from ccgym_controllers.gaussian import CERTAIN_STDS, quantile
from ccgym_controllers.per_row import even_shares, usual_std, whole_risk

SEARCH_ROUNDS = 30  # how long a first feasible plan is looked for
SEARCH_GAIN = 0.99  # that search goes on while each round cuts the relaxed objective below this share
LEAST_STD = 3e-3  # of a row's usual std. A bound that is taken at a smaller one is too steep to solve well
LEAST_FACTOR = 0.1  # likewise
HOPEFUL_ROWS = 5  # the first bound supposes that this many of a group's rows use all of its risk
LEAST_SHARE = 1e-300  # a share of zero would need an infinite factor


def exact_margin(std: float, share: float, weight: float) -> tuple[float, float, float, float, float]:
    """The margin of a row that may break with probability share / weight. Convex where std is fixed."""
    x, slope, curve = quantile(share / weight)
    return x * std, x, slope * std / weight, 0.0, curve * std / weight**2


def bounding_margin(std: float, share: float, ratio: float) -> tuple[float, float, float, float, float]:
    """(ratio x^2 + std^2 / ratio) / 2 is convex, at least x std, and equal to it where std = ratio x."""
    if ratio == 0:  # no noise reaches the row, or none may
        return CERTAIN_STDS * std, CERTAIN_STDS, 0.0, 0.0, 0.0
    x, slope, curve = quantile(min(share, 0.5))
    return (
        (ratio * x**2 + std**2 / ratio) / 2,
        std / ratio,
        ratio * x * slope,
        1 / ratio,
        ratio * (slope**2 + x * curve),
    )


class Allocation(ccgym.ChanceController):
    """Optimise each row's share of the risk together with the policy.

    See docs/methods.md#allocation.
    """

    def __init__(self, scenario: ccgym.Scenario, *, iterations: int = 3, **options: Any) -> None:
        super().__init__(scenario, **options)
        if not isinstance(iterations, int) or iterations < 0:
            raise ccgym.InputError(f"iterations: expected a whole number from 0 but found {iterations!r}")
        self.iterations = iterations

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        shares = problem.per_row(even_shares)
        best = problem.tighten(_factors(shares))
        if all(len(rows) == 1 for rows in problem.groups) or not self.iterations:
            return best
        which = self.improvable(problem, best)
        if len(which) and self.gain is not None:
            _keep_cheaper(best, which, problem[which].smooth(exact_margin, 1.0, shares))
        elif len(which):
            self._improve(problem, best, which)
        return best

    def improvable(self, problem: ccgym.Problem, best: ccgym.Solution) -> np.ndarray:
        """Not where LQG's policy will do, nor where the rows fail even if each is given the whole risk."""
        hope = best.objective != 0
        relieved = best.relief.any(axis=1)
        is_relaxed = relieved.any() and problem.relaxed() is problem  # or else a soft limit was worth its price
        missed = ~best.solved | (is_relaxed & relieved)
        if missed.any():
            lavish = problem[missed].tighten(_factors(problem.per_row(whole_risk)))
            hope[missed] &= lavish.solved & ~(is_relaxed & lavish.relief.any(axis=1))
        return np.flatnonzero(hope)

    def _improve(self, problem: ccgym.Problem, best: ccgym.Solution, which: np.ndarray) -> None:
        # The equal split pins many stds to zero, and each such pin is a local optimum. So the first bound is
        # taken at the policy that would do if only a few rows needed any risk.
        shares = problem.per_row(even_shares)
        floor = LEAST_STD * problem.per_row(usual_std) * ~problem.pinned
        factors = np.tile(_factors(problem.per_row(_hopeful_shares)), (len(which), 1))
        guide = problem[which].tighten(factors)
        if (stuck := ~guide.solved).any():
            guide.update(stuck, problem[which[stuck]].relaxed().tighten(factors[stuck]))
        std, steps, shortfall = guide.std, np.zeros(len(which), dtype=int), np.full(len(which), np.inf)
        for _ in range(SEARCH_ROUNDS + self.iterations):
            ratios = np.maximum(std, floor) * (floor > 0) / np.maximum(factors, LEAST_FACTOR)
            guide = problem[which].smooth(bounding_margin, ratios, shares)
            _keep_cheaper(best, which, guide)
            steps += guide.solved
            going = steps < self.iterations
            if (stuck := ~guide.solved).any():  # move towards feasibility for as long as that gains
                eased = problem[which[stuck]].relaxed().smooth(bounding_margin, ratios[stuck], shares)
                going[stuck] = eased.objective < SEARCH_GAIN * shortfall[stuck]
                shortfall[stuck] = eased.objective
                guide.update(stuck, eased)
            if not going.any():
                return
            which, steps, shortfall = which[going], steps[going], shortfall[going]
            std, factors = guide.std[going], _factors(guide.shares[going])


def _factors(shares: np.ndarray) -> np.ndarray:
    """A share above 0.5 is not convex, so that is the most a row uses."""
    return -ndtri(shares.clip(LEAST_SHARE, 0.5))


def _keep_cheaper(best: ccgym.Solution, which: np.ndarray, trial: ccgym.Solution) -> None:
    best.update(which, trial, trial.objective < best.objective[which])


def _hopeful_shares(rows: ccgym.Rows) -> float:
    return rows.risk / min(len(rows), HOPEFUL_ROWS)
