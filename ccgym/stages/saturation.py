"""Noise that feedback sees only after clipping."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from ccgym.errors import Unsupported
from ccgym.model.linalg import Array, apply, psd_factor
from ccgym.model.noise import Noise
from ccgym.stages.estimation import Estimator
from ccgym.stages.form import Dimensions
from ccgym.stages.uncertainty import Uncertainty, Unrolled

PEAK_ENDS = 10.0  # in stds. Integrals are split here, or quadrature over a long tail could miss the peak


class SaturatedUncertainty(Uncertainty):
    """White noise of which feedback sees each component e only as clip(e, -level, level).

    z holds the clipped components at unit variance, and then the uncorrelated remainders, which run through the
    plant in open loop as an estimation error does.
    """

    def __init__(self, estimator: Estimator, dims: Dimensions, t: int, error: Array, level: float) -> None:
        super().__init__(estimator, dims, t, error)
        if not error.any() and any(np.count_nonzero(u.basis) > len(u.basis) for u in self.updates):
            raise Unsupported("it clips each component of the noise, and the state does not tell them apart")
        self._level = level
        self.sees_state = self.is_gaussian = False
        self.signal_std, self._seen = _clipped_moments(estimator.noise, level)
        self._unseen = np.sqrt(max(1 - self._seen**2, 0.0))
        self.largest = level / self.signal_std
        self.drive *= self._seen
        self._plant = [estimator.transition(t + k)[0][: dims.n, : dims.n] for k in range(dims.N)]
        remainder = np.zeros((dims.n, 0))
        for k, (A, update) in enumerate(zip(self._plant, self.updates)):
            self.surprises[k] = np.hstack([A @ remainder, self.surprises[k]])
            remainder = np.hstack([A @ remainder, self._unseen * update.gain[: dims.n]])
            remainder = psd_factor(remainder @ remainder.T)
            self.errors[k + 1] = np.hstack([remainder, self.errors[k + 1]])

    @cached_property
    def dimension(self) -> int:
        return 2 * (self.size // 2 if self.errors[0].any() else int(self.known[-1]))

    @cached_property
    def unrolled(self) -> Unrolled:
        basis, error = super().unrolled
        remainder = np.zeros_like(error)
        for k, (A, update) in enumerate(zip(self._plant, self.updates)):
            remainder[k + 1] = A @ remainder[k]
            remainder[k + 1, :, self.known[k] : self.known[k + 1]] = self._unseen * update.gain[: self.dims.n]
        return Unrolled(basis, np.concatenate([error, remainder], axis=2))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        white = super().sample(rng, count)
        clipped = self._clipped(white)
        return np.hstack([clipped, (white - self._seen * clipped) / (self._unseen or 1.0)])

    def read(self, k: int, innovations: Array) -> tuple[Array, Array | float]:
        z = self._clipped(super().read(k, innovations)[0])
        return z, innovations - apply(self.correction[k, : self.dims.n, : z.shape[1]], z)

    def _clipped(self, white: Array) -> Array:
        return np.clip(white, -self._level, self._level) / self.signal_std


def _clipped_moments(noise: Noise, level: float) -> tuple[float, float]:
    """The std of a clipped component, and its correlation with the component."""
    from scipy import integrate, stats

    if noise.dof is not None:
        law = stats.t(noise.dof, scale=np.sqrt(1 - 2 / noise.dof))
    else:
        laws = {"uniform": stats.uniform(-np.sqrt(3), np.sqrt(12)), "laplace": stats.laplace(0, np.sqrt(0.5))}
        law = laws.get(noise.distribution, stats.norm())
    edge = min(level, law.support()[1])

    def one_sided_moment(power: int, low: float, high: float) -> float:
        cuts = np.clip([low, PEAK_ENDS, high], low, high)
        return sum(integrate.quad(lambda e: e**power * law.pdf(e), *ends)[0] for ends in pairwise(cuts))

    inner = 2 * one_sided_moment(2, 0.0, edge)
    tail = 2 * one_sided_moment(1, edge, law.support()[1])
    std = np.sqrt(inner + 2 * edge**2 * law.sf(edge))
    return std, (inner + edge * tail) / std
