"""All that is random over one horizon, stage by stage, and on request as one white vector z.

z holds the whitened innovations, step by step, and then what no observation reveals.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.stages.estimation import Estimator, orthonormal_rows
from ccgym.stages.form import Dimensions

# Draws whose least singular value is below this share of the largest span too little to be given a unit covariance.
BALANCEABLE = 1e-6


class Unrolled(NamedTuple):
    """The uncertainty in terms of z, which takes memory that grows as N^2."""

    basis: Array  # z in terms of all sources: the first error's columns, then each step's process and sensor noise
    error: Array  # (horizon + 1, n, length of z): x less its estimate


class Uncertainty:
    """Step k adds drive[k] z(k) to s. The state is its estimate plus errors[k] times other white noise."""

    largest = np.inf  # that a component which feedback sees can be
    signal_std = 1.0  # of a component as G sees it, over that of the noise

    def __init__(self, estimator: Estimator, dims: Dimensions, t: int, error: Array) -> None:
        self.dims = dims
        self._estimator = estimator
        self._t = t
        self._first_error = error
        self.updates = estimator.ahead(t, error, dims.horizon)
        self.errors = [factor[: dims.n] for factor in (error, *(update.error for update in self.updates))]
        # x(k+1) about its prediction. The leading columns are those of errors[k].
        self.surprises = [update.prior[: dims.n] for update in self.updates]
        self.sees_state = estimator.sees_state and not self.errors[0].any()
        self.is_gaussian = estimator.noise.distribution == "gaussian"
        widths = [len(update.whiten) for update in self.updates]
        self.known = np.cumsum([0, *widths])  # how many components of z the input u(k) may use
        self.drive = np.zeros((dims.N, dims.states, max(widths)))
        for drive, update in zip(self.drive, self.updates):
            drive[: len(update.gain), : len(update.whiten)] = update.gain
        # What each step's z adds to the estimates of x and the memory. It is `drive`, but under dead time.
        self.correction = self.drive[: dims.horizon, : len(error)]

    @cached_property
    def dimension(self) -> int:
        """The length of z: by the chain rule, what a filter that saw both x and the sensor would learn."""
        if self.sees_state:
            return int(self.known[-1])
        exact = self._estimator.seeing_state()
        first = exact.observe(self._first_error)
        updates = [first, *exact.ahead(self._t, first.error, self.dims.horizon)]
        return sum(len(update.whiten) for update in updates) + self.dims.horizon * self._estimator.sensor.shape[1]

    @cached_property
    def unrolled(self) -> Unrolled:
        n, first = self.dims.n, self._first_error.shape[1]
        fresh = self._estimator.noise.width + self._estimator.sensor.shape[1]
        total = first + self.dims.horizon * fresh
        columns = np.eye(first, total)
        bases, errors = [], [self._first_error[:n] @ columns]
        for k, update in enumerate(self.updates):
            sources = np.vstack([columns, np.eye(fresh, total, first + k * fresh)])
            bases.append(update.basis @ sources)
            columns = update.kept @ sources
            errors.append(update.error[:n] @ columns)
        basis, unseen = np.vstack(bases), np.vstack(errors)
        if unseen.any():
            hidden = unseen - unseen @ basis.T @ basis
            basis = np.vstack([basis, orthonormal_rows(hidden, np.linalg.norm(unseen, axis=1))[1]])
        return Unrolled(basis, (unseen @ basis.T).reshape(self.dims.horizon + 1, n, len(basis)))

    @property
    def size(self) -> int:
        """The length of z, from the unrolled form."""
        return self.unrolled.error.shape[2]

    def unrolled_drive(self, k: int) -> Array:
        """drive[k] in terms of z."""
        start, stop = self.known[k : k + 2]
        drive = np.zeros((self.dims.states, self.size))
        drive[:, start:stop] = self.drive[k, :, : stop - start]
        return drive

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draws of z, one per row, from the scenario's own distribution."""
        N, noise, basis = self.dims.horizon, self._estimator.noise, self.unrolled.basis
        of_steps = np.arange(self._first_error.shape[1], basis.shape[1]).reshape(N, -1)
        is_process = np.zeros(basis.shape[1], dtype=bool)
        is_process[of_steps[:, : noise.width]] = True
        sources = np.zeros((count, len(is_process)))
        sources[:, is_process] = noise.white(rng, (count, N)).reshape(count, -1)
        sources[:, ~is_process] = rng.standard_normal((count, np.count_nonzero(~is_process)))
        return sources @ basis.T

    def balanced_sample(self, seed: int, count: int) -> Array:
        """Seeded draws, moved to exactly zero mean and unit covariance where there are enough of them."""
        z = self.sample(np.random.default_rng(seed), count)
        if count < 2 * self.size or not self.size:
            return z
        left, values, right = np.linalg.svd(z - z.mean(axis=0), full_matrices=False)
        return np.sqrt(count) * left @ right if values[-1] > BALANCEABLE * values[0] else z

    def read(self, k: int, innovations: Array) -> tuple[Array, Array | float]:
        """Step k's part of z for a batch, and the part of each state's change that feedback must not see."""
        return apply(self.updates[k].whiten, innovations), 0.0
