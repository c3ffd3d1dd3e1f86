"""All that is random over one horizon, as one white vector z.

z holds the whitened innovations, step by step, and then what no observation reveals.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg

from ccgym.model.linalg import Array, apply
from ccgym.model.noise import Noise
from ccgym.planning.estimation import Estimator, orthonormal_rows


class Uncertainty:
    """The estimate follows x(k+1) = A x(k) + B u(k) + drive[k] z, and the state is it plus error[k] z."""

    largest = np.inf  # that a component which feedback sees can be

    def __init__(self, estimator: Estimator, N: int, t: int, error: Array) -> None:
        self.noise, n = estimator.noise, estimator.system.n
        self._sees_state = estimator.sees_state and not error[:n].any()
        self._steps = [self.noise.step(t + k) for k in range(N)]
        self._updates, errors = [], [error]
        for k in range(N):
            self._updates.append(estimator.advance(t + k, errors[k]))
            errors.append(self._updates[k].error)
        self.whiten = [update.whiten for update in self._updates]
        self.known = np.cumsum([0, *(len(whiten) for whiten in self.whiten)])  # columns that u(k) may use
        self._process_columns = np.concatenate([e.shape[1] + np.arange(self.noise.width) for e in errors[:N]])

        def widened(matrices: list[Array]) -> Array:
            return np.vstack([np.pad(a, ((0, 0), (0, errors[N].shape[1] - a.shape[1]))) for a in matrices])

        self._basis, unseen = widened([u.basis for u in self._updates]), widened([e[:n] for e in errors])
        if unseen.any():
            hidden = unseen - unseen @ self._basis.T @ self._basis
            self._basis = np.vstack([self._basis, orthonormal_rows(hidden, np.linalg.norm(unseen, axis=1))[1]])
        self.size = len(self._basis)
        self.error = (unseen @ self._basis.T).reshape(N + 1, n, self.size)

        self.drive = np.zeros((N, n, self.size))
        self.forecast = np.zeros((N, n, self.noise.memory_size))  # of w less its mean, per unit of memory
        memory, kept = np.zeros((self.noise.memory_size, self.size)), np.ones(self.noise.memory_size)
        for k, (step, update) in enumerate(zip(self._steps, self._updates)):
            now = slice(self.known[k], self.known[k + 1])
            self.drive[k], self.forecast[k] = step.read @ memory, kept * step.read
            memory, kept = step.keep[:, None] * memory, step.keep * kept
            self.drive[k, :, now], memory[:, now] = update.gain[:n], update.gain[n:]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draws of z, one per row, from the scenario's own distribution."""
        sources = np.zeros((count, self._basis.shape[1]))
        gaussian = np.setdiff1d(np.arange(sources.shape[1]), self._process_columns)
        sources[:, self._process_columns] = self.noise.white(rng, (count, len(self.drive))).reshape(count, -1)
        sources[:, gaussian] = rng.standard_normal((count, len(gaussian)))
        return sources @ self._basis.T

    def balanced_sample(self, seed: int, count: int) -> Array:
        """Seeded draws, moved to exactly zero mean and unit covariance where there are enough of them."""
        z = self.sample(np.random.default_rng(seed), count)
        if count < 2 * self.size or not self.size:
            return z
        left, values, right = np.linalg.svd(z - z.mean(axis=0), full_matrices=False)
        return np.sqrt(count) * left @ right if values[-1] > 1e-6 * values[0] else z

    def read(self, k: int, innovations: Array) -> tuple[Array, Array | float]:
        """Step k's part of z for a batch, and the part of each innovation that feedback must not see."""
        return apply(self.whiten[k], innovations), 0.0

    def signal(self) -> tuple[Array, Array]:
        """z and the drive, per unit of the signal that G multiplies."""
        N, n, _ = self.drive.shape
        z = linalg.block_diag(*self.whiten)
        z = np.pad(z, ((0, self.size - len(z)), (0, 0)))
        if not self._sees_state:
            return z, self.drive @ z
        for k in range(1, N):  # an innovation is w less what the earlier ones foretold
            earlier = slice(0, self.known[k])
            z[self.known[k] : self.known[k + 1]] -= self.whiten[k] @ self.drive[k, :, earlier] @ z[earlier]
        return z, np.eye(N * n).reshape(N, n, N * n)


class SaturatedUncertainty(Uncertainty):
    """White noise of which feedback sees each component e only as clip(e, -level, level).

    z holds the clipped components at unit variance, and then the uncorrelated remainders.
    """

    def __init__(self, estimator: Estimator, N: int, t: int, error: Array, level: float) -> None:
        super().__init__(estimator, N, t, error)
        self.level, self._sees_state = level, False
        self.clipped_std, self._seen = _clipped_moments(self.noise, level)
        self.largest = level / self.clipped_std
        self._unseen = np.sqrt(max(1 - self._seen**2, 0.0))
        remainder = np.zeros_like(self.error)
        for k in range(N):
            remainder[k + 1] = estimator.system.A @ remainder[k] + self._unseen * self.drive[k]
        self.error = np.concatenate([self.error, remainder], axis=2)
        self.drive = np.concatenate([self._seen * self.drive, 0 * self.drive], axis=2)
        self.size *= 2

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        white = super().sample(rng, count)
        clipped = np.clip(white, -self.level, self.level) / self.clipped_std
        return np.hstack([clipped, (white - self._seen * clipped) / (self._unseen or 1.0)])

    def read(self, k: int, innovations: Array) -> tuple[Array, Array | float]:
        z = np.clip(super().read(k, innovations)[0], -self.level, self.level) / self.clipped_std
        return z, innovations - apply(self._seen * self.noise.factor, z)

    def signal(self) -> tuple[Array, Array]:
        z, drive = super().signal()
        return z / self.clipped_std, drive / self.clipped_std


def _clipped_moments(noise: Noise, level: float) -> tuple[float, float]:
    """The std of a clipped component, and its correlation with the component."""
    from scipy import integrate, stats

    if noise.dof is not None:
        law = stats.t(noise.dof, scale=np.sqrt(1 - 2 / noise.dof))
    else:
        laws = {"uniform": stats.uniform(-np.sqrt(3), np.sqrt(12)), "laplace": stats.laplace(0, np.sqrt(0.5))}
        law = laws.get(noise.distribution, stats.norm())
    edge = min(level, law.support()[1])

    def moment(power: int, low: float, high: float) -> float:
        """Of one side. The interval is split where the peak ends, which quadrature could otherwise miss."""
        cuts = np.clip([low, 10.0, high], low, high)
        return sum(integrate.quad(lambda e: e**power * law.pdf(e), *ends)[0] for ends in pairwise(cuts))

    inner, tail = 2 * moment(2, 0.0, edge), 2 * moment(1, edge, law.support()[1])
    std = np.sqrt(inner + 2 * edge**2 * law.sf(edge))
    return std, (inner + edge * tail) / std
