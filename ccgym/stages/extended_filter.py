"""The extended Kalman filter: that of estimation.py, with matrices that differ for each episode at each step."""

from typing import NamedTuple

import numpy as np

from ccgym.cache import Cache
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.model.schedules.timetable import Timetable
from ccgym.stages.estimation import LEAST_SINGULAR_VALUE, Estimator, Missing, Update
from ccgym.stages.linearisation import Linearisation, Lineariser


class Updates(NamedTuple):
    """What one observation tells, for a batch. With z white, the innovation is root z, and the correction gain z."""

    root: Array
    gain: Array
    error: Array  # square


def observed(estimator: Estimator, priors: Array, C: Array, missing: Array | bool = False) -> Updates:
    """By one QR factorisation. `C` reads x and the memory, and `missing` marks the readings that did not come."""
    episodes, size, width = priors.shape
    count, sensor = C.shape[-2], estimator.sensor
    came = ~np.broadcast_to(missing, (episodes, count))
    joint = np.zeros((episodes, count + size, count + max(width + sensor.shape[1], size)))
    joint[:, :count, count : count + width] = C @ priors
    joint[:, :count, count + width : count + width + sensor.shape[1]] = sensor
    joint[:, :count] *= came[..., None]
    joint[:, count:, count : count + width] = priors
    # Each reading gets a trace of noise of its own, so that one which tells nothing new has no gain.
    spread = apply(np.abs(C), np.linalg.norm(priors, axis=2)) + np.linalg.norm(sensor, axis=1)
    joint[:, np.arange(count), np.arange(count)] = nonzero(LEAST_SINGULAR_VALUE * spread)
    triangle = np.swapaxes(np.linalg.qr(np.nan_to_num(joint).mT, mode="r"), 1, 2)
    error = triangle[:, count:, count:].copy()
    if estimator.sees_state:
        error[:, :count][came] = 0.0
    return Updates(triangle[:, :count, :count], triangle[:, count:, :count], error)


def predicted_errors(dynamics: Array, noise: Array, errors: Array) -> Array:
    size = errors.shape[-2]
    return np.concatenate([dynamics[..., :size, :size] @ errors, noise], axis=-1)


def sensor_matrices(estimator: Estimator, outputs: Array) -> Array:
    """For each episode and stage of these `outputs`, how the sensor reads x and the memory."""
    size = estimator.n + estimator.noise.memory_size
    if estimator.reads_outputs:
        return outputs[..., :size]
    C = np.pad(estimator.C, ((0, 0), (0, size - estimator.n)))
    return np.broadcast_to(C, (*outputs.shape[:2], *C.shape))


def ahead(estimator: Estimator, linearisation: Linearisation, errors: Array) -> tuple[Array, Array, Array]:
    """By episode and stage: the error of x, that of the next x about its prediction, and the estimate's noise."""
    dynamics, noise, n = linearisation.dynamics, linearisation.noise, estimator.n
    if not (estimator.is_needed or errors.any()):
        return noise[..., :0], noise, noise
    C, found = sensor_matrices(estimator, linearisation.outputs), []
    for k in range(noise.shape[1]):
        priors = predicted_errors(dynamics[:, k], noise[:, k], errors)
        updates = observed(estimator, priors, C[:, k + 1])
        found.append((errors[:, :n], priors[:, :n], updates.gain))
        errors = updates.error
    before, surprises, gains = (np.stack(part, axis=1) for part in zip(*found))
    return before, surprises, gains


def corrected(
    estimator: Estimator, lineariser: Lineariser, timetable: Timetable, t: int, y: Array, priors: Array, seen: Array
) -> tuple[Array, Array, Array]:
    """For predictions y of time t, and what was then seen: the estimates' moves, their errors and the innovations."""
    outputs, offsets = lineariser.outputs(timetable, t, y[:, None])
    C = sensor_matrices(estimator, outputs)[:, 0]
    expected = apply(C, y[:, : C.shape[-1]]) + estimator.offset
    if estimator.reads_outputs:
        assert estimator.scenario.outputs is not None
        expected = apply(outputs[:, 0], y) + offsets[:, 0] + (estimator.offset - estimator.scenario.outputs.offset)
    innovations = np.where(np.isnan(seen), 0.0, seen - expected)
    updates = observed(estimator, priors, C, np.isnan(seen))
    white = np.zeros_like(innovations)
    for k in range(white.shape[1]):  # forward substitution, which a lost episode cannot make raise
        white[:, k] = (innovations[:, k] - np.sum(updates.root[:, k] * white, axis=1)) / updates.root[:, k, k]
    return apply(updates.gain, white), updates.error, innovations


class LinearisedEstimator(Estimator):
    """For one plan of one episode, made at time `start`, with all that the dense matrices need."""

    def __init__(self, estimator: Estimator, linearisation: Linearisation, start: int) -> None:
        vars(self).update(vars(estimator), _updates=Cache(1))
        self._linearisation, self._start = linearisation, start
        self._sensors = sensor_matrices(estimator, linearisation.outputs)[0]

    def seeing_state(self) -> Estimator:
        return LinearisedEstimator(super().seeing_state(), self._linearisation, self._start)

    def phase(self, t: int) -> tuple[int, int]:
        return t, t

    def transition(self, t: int) -> tuple[Array, Array]:
        noise = self._linearisation.noise[0, t - self._start]
        return self._linearisation.dynamics[0, t - self._start, : len(noise), : len(noise)], noise

    def advance(self, t: int, error: Array, missing: Missing = ()) -> Update:
        self.C = self._sensors[t - self._start + 1]
        return super().advance(t, error, missing)
