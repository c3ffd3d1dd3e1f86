"""The Kalman filter on the state and the noise's memory, in square-root form.

An `error` is a factor of the covariance of (state, memory) about their estimates. A controller that sees the
state is the case C = I with no sensor noise. An unmeasured load is part of the noise's memory.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ccgym.cache import Cache
from ccgym.model.linalg import Array, apply, left_inverse, nonzero, psd_factor
from ccgym.model.scenario import Scenario

# Of a row's size. A factor's singular values carry the root of the round-off in the covariance that it came from.
LEAST_SINGULAR_VALUE = 1e-7
# Of the spread before an observation. What is left of it below this is the round-off of a state that was seen.
SEEN_EXACTLY = 1e-10
# A relative change of the covariance over a step that is round-off: the filter has then settled.
SETTLED = 1e-13
_KEPT_BITS = 46  # of 53, which is finer than that
# Each chunk of episodes passes the same times again, so this many steps of a filter that has not settled are kept.
KEPT_UPDATES = 400


Missing = tuple[int, ...]  # the sensors that gave no reading


class Update(NamedTuple):
    """What one observation tells: z = whiten (innovation) is white, and the estimate moves by gain z.

    The step's sources are white: the columns of the error before, its process noise, then its sensor noise.
    """

    whiten: Array
    gain: Array
    basis: Array  # z in terms of the sources
    prior: Array  # (state, memory) about their prediction, likewise
    kept: Array  # the columns of `error`, likewise
    error: Array


def orthonormal_rows(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """(whiten, basis) with basis = whiten matrix orthonormal, leaving out what is round-off against `sizes`."""
    left, values, right = np.linalg.svd(matrix / nonzero(sizes)[:, None], full_matrices=False)
    kept = values > LEAST_SINGULAR_VALUE
    return (left[:, kept] / values[kept]).T / nonzero(sizes), right[kept]


class Estimator:
    """The filter's gains and errors, which depend on time and on which readings came, but not on their values."""

    def __init__(self, scenario: Scenario, exact: bool = False) -> None:
        """With `exact`, the state is seen whatever the scenario's sensor."""
        self.scenario = scenario
        self.noise = scenario.noise
        self.n = n = scenario.system.n
        sensor = None if exact else scenario.measurement
        self.sees_state = sensor is None
        self.is_needed = not self.sees_state or self.noise.memory_size > 0  # otherwise the error is always empty
        self.C: Array = np.eye(n) if sensor is None else sensor.C
        self.reads_outputs = sensor is not None and "C" not in scenario.given["measurement"]
        self.offset: Array = np.zeros(n) if sensor is None else sensor.offset
        self.sensor: Array = np.zeros((n, 0)) if sensor is None else sensor.factor
        self._updates: Cache[Hashable, Update] = Cache(KEPT_UPDATES)
        self._transitions: Cache[tuple[int, int], tuple[Array, Array]] = Cache(KEPT_UPDATES)
        self.first_error = self.first_update(self.prior(0, scenario.x0_covariance)).error
        self._latest_error = 0, self.first_error  # that `error_at` found, and its time

    @staticmethod
    def joined(of_state: Array, of_memory: Array) -> Array:
        """The error of a state and a memory that are independent."""
        above = np.pad(of_state, ((0, len(of_memory)), (0, 0)))
        below = np.pad(of_memory, ((len(of_state), 0), (0, 0)))
        return np.hstack([above, below])

    def seeing_state(self) -> "Estimator":
        return Estimator(self.scenario, exact=True)

    def phase(self, t: int) -> tuple[int, int]:
        """Equal for times from which the plant and its noise run alike."""
        return self.scenario.timetable.plant_phase(t), self.noise.phase(t)

    def prior(self, t: int, covariance: Array) -> Array:
        """The error of a filter that starts at time t, with this covariance of the state. A load starts anew."""
        of_memory, own = self.noise.initial, self.noise.source.memory_size
        for time in range(self.noise.source.rhythm.phase(t)):
            step = self.noise.step(time)
            fresh = np.pad(step.write[:own], ((0, len(of_memory) - own), (0, 0)))
            of_memory = np.hstack([step.keep[:, None] * of_memory, fresh])
        return self.joined(psd_factor(covariance), of_memory)

    def first_update(self, prior: Array, missing: Missing = ()) -> Update:
        """What the first observation brings."""
        return self._updates.get_or_make((prior.tobytes(), missing), lambda: _canonical(self.observe(prior, missing)))

    def next_update(self, t: int, error: Array, missing: Missing = ()) -> Update:
        """What the observation at time t + 1 brings, after this error at time t. A settled error stays as it is."""

        def make() -> Update:
            update = _canonical(self.advance(t, error, missing))
            return update._replace(error=error) if _is_settled(error, update.error) else update

        return self._updates.get_or_make((self.phase(t), error.tobytes(), missing), make)

    def error_at(self, t: int) -> Array:
        """Of a filter that has run since time 0."""
        start, error = self._latest_error if self._latest_error[0] <= t else (0, self.first_error)
        for time in range(start, t):
            before, error = error, self.next_update(time, error).error
            if np.array_equal(error, before) and (self.phase(time) == self.phase(time + 1) or not self.is_needed):
                break
        self._latest_error = t, error
        return error

    def transition(self, t: int) -> tuple[Array, Array]:
        """The maps to the next state and memory: from the present ones, and from the step's white noise."""

        def make() -> tuple[Array, Array]:
            step = self.noise.step(t)
            (A,) = self.scenario.timetable.over("A", t, 1)
            of_state = np.block([[A, step.read], [np.zeros((len(step.keep), self.n)), np.diag(step.keep)]])
            return of_state, np.vstack([step.direct, step.write])

        return self._transitions.get_or_make(self.phase(t), make)

    def ahead(self, t: int, error: Array, count: int) -> list[Update]:
        """The updates of the next steps, from this error at time t."""
        updates: list[Update] = []
        for time in range(t, t + count):
            updates.append(self.advance(time, error))
            if self.phase(time) == self.phase(time + 1) and np.array_equal(updates[-1].error, error):
                break
            error = updates[-1].error
        return updates + updates[-1:] * (count - len(updates))

    def advance(self, t: int, error: Array, missing: Missing = ()) -> Update:
        """From t to t + 1."""
        prior = self._predict(t, error)
        if self.sees_state and not error.any() and not missing:
            # Where the state shows all of the step's noise, z is that noise, with its components kept apart.
            live = prior.any(axis=0)
            shown = prior[: self.n, live]
            whiten = left_inverse(shown)
            if np.allclose(whiten @ shown, np.eye(len(whiten)), rtol=0, atol=LEAST_SINGULAR_VALUE):
                sources = np.eye(prior.shape[1])
                return Update(whiten, prior[:, live], sources[live], prior, sources[:0], prior[:, :0])
        return self.observe(prior, missing)

    def observe(self, prior: Array, missing: Missing = ()) -> Update:
        sizes = np.linalg.norm(prior, axis=1)
        seen = np.abs(self.C) @ sizes[: self.C.shape[1]] + np.linalg.norm(self.sensor, axis=1)
        readings = np.hstack([self.C @ prior[: self.C.shape[1]], self.sensor])
        readings[list(missing)] = 0.0
        whiten, basis = orthonormal_rows(readings, seen)
        prior = np.pad(prior, ((0, 0), (0, self.sensor.shape[1])))
        gain = prior @ basis.T
        error = prior - gain @ basis
        left = np.linalg.norm(error, axis=1)
        error[left <= SEEN_EXACTLY * sizes] = 0.0
        kept = orthonormal_rows(error, left)[1]
        return Update(whiten, gain, basis, prior, kept, error @ kept.T)

    def recall(self, t: int, past_noise: Array) -> tuple[Array, Array]:
        """The memory's estimate and the error at time t, given the last disturbances up to w(t-1)."""
        memory = np.zeros(self.noise.memory_size)
        error = self.joined(np.zeros((self.n, 0)), self.noise.initial)
        for time in range(t if len(memory) else 0):
            if time < t - len(past_noise):
                error = self._predict(time, error)
                error[: self.n] = 0.0
            else:
                step = self.noise.step(time)
                update = self.advance(time, error)
                expected = self.scenario.timetable.at("noise_mean", time) + step.read @ memory
                z = apply(update.whiten, past_noise[time - t] - expected)
                memory = step.keep * memory + update.gain[self.n :] @ z
                error = update.error
            error = psd_factor(error @ error.T)
        return memory, error

    def _predict(self, t: int, error: Array) -> Array:
        of_state, of_noise = self.transition(t)
        return np.hstack([of_state @ error, of_noise])


def _canonical(update: Update) -> Update:
    """With the error as Cholesky's factor, so that equal covariances have equal bytes. `kept` is then void.

    Its last bits are rounded off, without which a periodic filter never repeats, and no plan's preparation is reused.
    """
    mantissa, exponent = np.frexp(psd_factor(update.error @ update.error.T))
    return update._replace(error=np.ldexp(np.round(np.ldexp(mantissa, _KEPT_BITS)), exponent - _KEPT_BITS))


def _is_settled(before: Array, after: Array) -> bool:
    size = np.linalg.norm(after, axis=1)
    return bool(np.all(np.abs(after @ after.T - before @ before.T) <= SETTLED * np.outer(size, size)))
