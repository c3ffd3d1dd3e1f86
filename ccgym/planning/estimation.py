"""The Kalman filter on the state and the noise's memory, in square-root form.

An `error` is a factor of the covariance of (state, memory) about their estimates. A controller that
sees the state is the case C = I with no sensor noise.
"""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, apply, left_inverse, nonzero, psd_factor
from ccgym.model.scenario import Scenario


class Update(NamedTuple):
    """What one observation tells: z = whiten (innovation) is white, and the estimate moves by gain z."""

    whiten: Array
    gain: Array
    basis: Array  # z in terms of the columns of the error before
    error: Array  # after, on the same columns


def orthonormal_rows(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """(whiten, basis) with basis = whiten matrix orthonormal, leaving out what is round-off against `sizes`."""
    left, values, right = np.linalg.svd(matrix / nonzero(sizes)[:, None], full_matrices=False)
    kept = values > 1e-7
    return (left[:, kept] / values[kept]).T / nonzero(sizes), right[kept]


class Estimator:
    """The filter's gains and errors, which depend on time but not on what is observed."""

    def __init__(self, scenario: Scenario, exact: bool = False) -> None:
        """With `exact`, the state is seen whatever the scenario's sensor."""
        self.system, self.noise, sensor = scenario.system, scenario.noise, None if exact else scenario.measurement
        n, memory = self.system.n, self.noise.memory_size
        self.sees_state = sensor is None
        self.C: Array = np.eye(n) if sensor is None else sensor.C
        self.sensor: Array = np.zeros((n, 0)) if sensor is None else sensor.factor
        spread = np.zeros((n, 0)) if sensor is None else psd_factor(scenario.x0_covariance)
        self._updates = [self._compressed(self._observe(np.pad(spread, ((0, memory), (0, 0)))))]
        self._steady = False

    def update_at(self, t: int) -> Update:
        """The update that the observation at time t brings to a filter that has run since time 0."""
        while len(self._updates) <= t and not self._steady:
            last, now = self._updates[-1], len(self._updates) - 1
            update = self._compressed(self.advance(now, last.error))
            if self.noise.phase(now) == self.noise.phase(now + 1):
                before, after = last.error @ last.error.T, update.error @ update.error.T
                size = np.sqrt(np.diag(after))
                self._steady = bool(np.all(np.abs(after - before) <= 1e-13 * np.outer(size, size)))
            self._updates.append(update)
        return self._updates[min(t, len(self._updates) - 1)]

    def advance(self, t: int, error: Array) -> Update:
        """From t to t + 1. The error gains columns for the step's process noise, then its sensor noise."""
        prior = self._predict(t, error)
        if not self.sees_state or error.any():
            return self._observe(prior)
        live = np.flatnonzero(prior[: self.system.n].any(axis=0))  # z is the process noise itself
        basis = np.zeros((len(live), prior.shape[1]))
        basis[np.arange(len(live)), live] = 1.0
        return Update(left_inverse(prior[: self.system.n, live]), prior[:, live], basis, np.zeros_like(prior))

    def recall(self, t: int, past_noise: Array) -> tuple[Array, Array]:
        """The memory's estimate and the error at time t, given the last disturbances up to w(t-1)."""
        n, memory = self.system.n, np.zeros(self.noise.memory_size)
        error = np.zeros((n + len(memory), 0))
        for time in range(t if len(memory) else 0):
            if time < t - len(past_noise):
                error = self._predict(time, error)
                error[:n] = 0.0
            else:
                step, update = self.noise.step(time), self.advance(time, error)
                z = apply(update.whiten, past_noise[time - t] - self.noise.mean - step.read @ memory)
                memory, error = step.keep * memory + update.gain[n:] @ z, update.error
            error = psd_factor(error @ error.T)
        return memory, error

    def _predict(self, t: int, error: Array) -> Array:
        step, n = self.noise.step(t), self.system.n
        state = self.system.A @ error[:n] + step.read @ error[n:]
        return np.block([[state, step.direct], [step.keep[:, None] * error[n:], step.write]])

    def _observe(self, prior: Array) -> Update:
        state, sizes = prior[: self.system.n], np.linalg.norm(prior, axis=1)
        seen = np.abs(self.C) @ sizes[: self.system.n] + np.linalg.norm(self.sensor, axis=1)
        whiten, basis = orthonormal_rows(np.hstack([self.C @ state, self.sensor]), seen)
        prior = np.pad(prior, ((0, 0), (0, self.sensor.shape[1])))
        gain = prior @ basis.T
        error = prior - gain @ basis
        error[np.linalg.norm(error, axis=1) <= 1e-10 * sizes] = 0.0
        return Update(whiten, gain, basis, error)

    @staticmethod
    def _compressed(update: Update) -> Update:
        return update._replace(error=psd_factor(update.error @ update.error.T))
