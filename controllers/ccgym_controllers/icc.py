"""Integrated chance constraints."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

import ccgym
from ccgym_controllers.gaussian import LEAST_TAIL, density, expected_excess, tail
from ccgym_controllers.per_row import usual_std

LAST_STEP = 1e-5  # of Halley's method, in stds: the next would be round-off


def margin(std: float, share: float, beta: float) -> tuple[float, float, float, float, float]:
    """std g(mean / std) <= beta, solved for the mean: mean + x std <= 0, where E max(Z - x, 0) = beta / std."""
    if beta == 0 or beta > 8 * std:  # the row is as good as certain
        return -beta, 0.0, 0.0, 0.0, 0.0
    target = max(beta / std, LEAST_TAIL)
    x = math.sqrt(-2 * math.log(target / density(0.0))) if target < density(0.0) else density(0.0) - target
    for _ in range(50):  # Halley's method on the excess's logarithm, which is nearly a parabola
        height, beyond = density(x), tail(x)
        excess, slope = height - x * beyond, height / beyond
        newton = math.log(excess / target) * excess / beyond
        step = newton / (1 - newton * (slope - beyond / excess) / 2)
        slope += step * slope * (slope - x)  # as it is after the step
        x += step
        if abs(step) < LAST_STEP:
            break
    return x * std, slope, 0.0, slope * (slope - x) ** 2 / std, 0.0


class ICC(ccgym.ChanceController):
    """Bound each row's expected excess over its bound, E max(row, 0), by `beta`.

    See docs/methods.md#icc.
    """

    promise = "excess"
    handles_ellipsoids = True

    def __init__(
        self,
        scenario: ccgym.Scenario,
        *,
        beta: ArrayLike | None = None,
        penalty: Callable[[Any], Any] | None = None,
        samples: int = 200,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(scenario, **options)
        self.beta, self.penalty, self.samples, self.seed = beta, penalty, samples, seed
        if not (isinstance(samples, int) and isinstance(seed, int) and 0 < samples <= 10**5 and seed >= 0):
            raise ccgym.InputError(f"expected 1 to 100,000 samples and a seed from 0 but found {samples!r}, {seed!r}")
        if penalty is not None and not (callable(penalty) and beta is not None):
            raise ccgym.InputError("penalty: expected a function of a cvxpy vector, and a beta in its units")
        for rows in self.groups if beta is not None else ():
            given = rows.option("beta", beta)
            allowed = (given > 0) | ((given == 0) & np.pad(~rows.noisy, (0, rows.count - len(rows))))
            if not np.all(np.isfinite(given) & (allowed | (penalty is not None))):
                raise ccgym.InputError(f"beta: expected finite numbers above 0 but found {beta!r:.80}")

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        groups = problem.groups  # not the first plan's: a scheduled bound may be infinite there
        if self.penalty is not None or not any(len(rows) for rows in groups):
            return problem.convex(self.constrain) if groups else problem.unconstrained()
        sampled = self.constrain if any(rows.count > len(rows) for rows in groups) else None
        return problem.smooth(margin, problem.per_row(self._row_betas), constrain=sampled)

    def constrain(self, rows: ccgym.Rows) -> list[Any]:
        """The conditions that have no closed form."""
        import cvxpy as cp

        z, penalty, conditions = rows.sample(self.samples, self.seed), self.penalty, []
        betas = None if self.beta is None else rows.option("beta", self.beta)
        if penalty is not None and betas is not None:
            conditions += [
                cp.mean(penalty(rows.mean[i : i + 1] + (z @ rows.noise[i] if z.size else 0))) <= betas[i]
                for i in range(len(rows))
            ]
        for k, ellipsoid in enumerate(rows.ellipsoids, len(rows)):
            points = ellipsoid.center[None]
            if rows.noise_dimension:
                points = np.ones((len(z), 1)) @ points + z @ ellipsoid.spread.T
            eta = cp.square(cp.norm(points, axis=1)) - ellipsoid.limit
            if penalty is not None and betas is not None:
                conditions.append(cp.mean(penalty(ellipsoid.bound * eta)) <= betas[k])
            elif betas is not None:
                conditions.append(cp.mean(cp.pos(eta)) <= betas[k] / ellipsoid.bound)
            else:  # on the surface, the square's std is twice the std along the widest axis at most
                std = 2 * np.linalg.norm(ellipsoid.lqg_spread, 2) if ellipsoid.lqg_spread.any() else 0.0
                conditions.append(cp.mean(cp.pos(eta)) <= std * _excess_per_std(rows))
        return conditions

    def _row_betas(self, rows: ccgym.Rows) -> np.ndarray:
        if self.beta is not None:
            return rows.option("beta", self.beta)[: len(rows)]
        return usual_std(rows) * _excess_per_std(rows)


def _excess_per_std(rows: ccgym.Rows) -> float:
    return expected_excess(-ndtri(rows.risk / rows.count))
