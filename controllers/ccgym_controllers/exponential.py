"""The exponential (Chernoff) bound."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import ccgym
from ccgym_controllers.gaussian import CERTAIN_STDS
from ccgym_controllers.per_row import even_shares, usual_std, whole_risk

HARD = 1e-3  # of a row's usual std: a pilot plan that leaves it less has saturated it
LEAST_STD = 0.03  # likewise: the t for a smaller std is so large that it solves badly


def margin(std: float, share: float, t: float) -> tuple[float, float, float, float, float]:
    """exp(t mean + t^2 std^2 / 2) <= share, solved for the mean."""
    if t == math.inf:  # a hard row: at its best t, its term is below exp(-40) and needs no share
        return CERTAIN_STDS * std, CERTAIN_STDS, 0.0, 0.0, 0.0
    return t * std**2 / 2 - math.log(share) / t, t * std, -1 / (t * share), t, 1 / (t * share**2)


class Exponential(ccgym.ChanceController):
    """Keep the sum over a group's rows of E exp(t row) within the risk.

    See docs/methods.md#exponential.
    """

    def __init__(self, scenario: ccgym.Scenario, *, t: ArrayLike | None = None, **options: Any) -> None:
        super().__init__(scenario, **options)
        self.t = t
        for rows in self.groups if t is not None else ():
            if not np.all((self._given(rows) > 0) & np.isfinite(self._given(rows))):
                raise ccgym.InputError(f"t: expected finite numbers above 0 but found {t!r:.80}")

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        shares = problem.per_row(even_shares)
        if self.t is not None:
            return problem.smooth(margin, problem.per_row(self._given), shares)
        factors, usual = np.sqrt(-2 * np.log(shares)), problem.per_row(usual_std)
        pilot = problem.tighten(factors)
        for part in (0.5, 1.0):  # towards the whole risk for each row; if that fails, so does every t
            if (stuck := ~pilot.solved).any():
                larger = shares ** (1 - part) * problem.per_row(whole_risk) ** part
                pilot.update(stuck, problem[stuck].tighten(np.sqrt(-2 * np.log(larger))))
        if (found := pilot.solved).any():
            std = pilot.std[found]
            hard = (usual == 0) | (std < HARD * usual)
            t = np.where(hard, np.inf, factors / np.maximum(std, LEAST_STD * usual + hard))
            pilot.update(found, problem[found].smooth(margin, t, shares))
        return pilot

    def _given(self, rows: ccgym.Rows) -> np.ndarray:
        return rows.option("t", self.t)
